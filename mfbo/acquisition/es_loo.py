"""Pseudo expected improvement of the expected squared leave-one-out error (Kimpton et al. 2023)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import MultiTaskGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.model import Model
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition, design_of
from mfbo.checks import positive, whole
from mfbo.fitting.fit import fit
from mfbo.fitting.stages import MANY_POINTS
from mfbo.gp.runs import ABSENT
from mfbo.kernels import HalfIntegerMaternKernel
from mfbo.kernels.constraints import LogScale
from mfbo.models import KrigingGP, MultiLevelGP
from mfbo.models.adapter import only_member, output_task_of, training_points, with_task
from mfbo.models.base import BeliefModel
from mfbo.models.moments import mixture_moments, predicted
from mfbo.numerics.devices import suits_the_cpu
from mfbo.numerics.linalg import concatenate, take_rows, whiten
from mfbo.numerics.matern import correlation
from mfbo.numerics.normal import TINY, log_expected_improvement
from mfbo.numerics.random import sobol
from mfbo.space.columns import nearest_level, split_fidelity

SHORTEST_LENGTHSCALE = math.sqrt(-0.5 / math.log(1e-8))
_NU = 1.5
_PRIOR_REACH = 0.1
_ALL_CORNERS_UP_TO = 8  # In more dimensions, a candidate is repelled by its nearest corner and that one's neighbours.


def es_loo(error: Tensor, variance: Tensor) -> Tensor:
    """`E[Z^2] / sqrt(Var[Z^2]) = (s^2 + e^2) / sqrt(2 s^4 + 4 s^2 e^2)` for `Z ~ N(e, s^2)` (eq. 6)."""
    ratio = error.square() / variance.clamp_min(TINY)
    return (1 + ratio) / (2 + 4 * ratio).sqrt()


def pseudo_points(design: Tensor, edge_points: int = 0) -> Tensor:
    """On each face of the unit cube, the projection of the nearest of `batch x n x d` points, and some more."""
    d = design.shape[-1]
    spread = sobol(edge_points, d, 0).argsort(dim=0).argsort(dim=0).add(1).to(design) / (edge_points + 1)
    on_face = torch.eye(d, dtype=torch.bool, device=design.device)
    faces = []
    for side, nearest in ((0.0, design.argmin(dim=-2)), (1.0, design.argmax(dim=-2))):
        points = concatenate([take_rows(design, nearest).unsqueeze(-3), spread.unsqueeze(1).expand(-1, d, -1)], dim=-3)
        faces.append(points.masked_fill(on_face, side).flatten(-3, -2))
    return torch.cat(faces, dim=-2)


class _ErrorSurface:
    """A process fitted to the errors at a design, and the repulsion that its correlation defines.

    Everything is in the unit cube. `design` is `batch x n x d`, and `errors` and `present` are `batch x n`.
    """

    def __init__(self, design: Tensor, errors: Tensor, present: Tensor, edge_points: int) -> None:
        device, (d, batch) = design.device, (design.shape[-1], design.shape[:-2])
        # It is set up on the CPU, where its checks make nothing wait.
        design, errors, present = (
            torch.cat([design, errors[..., None], present[..., None]], -1).cpu().split([d, 1, 1], -1)
        )
        present = present > 0
        first = present.int().argmax(dim=-2)
        design, errors = (t.where(present, take_rows(t, first)) for t in (design, errors))
        bound = GreaterThan(SHORTEST_LENGTHSCALE)
        base = HalfIntegerMaternKernel(_NU, ard_num_dims=d, lengthscale_constraint=bound, batch_shape=batch)
        kernel = ScaleKernel(base, outputscale_constraint=LogScale(), batch_shape=batch).to(design)
        kernel.outputscale = errors.var(dim=(-2, -1), correction=0) + 1e-6
        box = torch.stack([design.new_zeros(d), design.new_ones(d)])
        # A trace of noise lets replicates keep their different errors.
        noise = torch.full_like(errors, 1e-12).where(present, ABSENT)
        # Neighbours' errors have little in common, and a long lengthscale would make the repulsion push every
        # run to the boundary. So the priors are those of a smaller box.
        process = KrigingGP(design, errors, noise, kernel, bounds=_PRIOR_REACH * box)
        process = process if suits_the_cpu(design) else process.to(device)
        self.model = fit(process, starts=1, tolerance=0.02, most_points=MANY_POINTS).to(device)
        self._belief, self._largest = self.model.belief(), errors.amax(dim=-2).to(device)
        self._lengthscale = base.lengthscale.detach()
        corners = torch.cartesian_prod(*box.T).view(-1, d) if d <= _ALL_CORNERS_UP_TO else box[:0]
        distinct = design.unique(dim=-2)
        self.repellers = concatenate([distinct, pseudo_points(design, edge_points), corners], dim=-2).to(device)
        # In a batch, a row can be a repeat in one model and not in another.
        is_repeat = (
            (torch.cdist(distinct, distinct, p=1) == 0).tril(-1).any(dim=-1) if batch else distinct[:, 0].isnan()
        )
        self._repels = torch.nn.functional.pad(
            ~is_repeat, (0, self.repellers.shape[-2] - is_repeat.shape[-1]), value=True
        )
        self._repels = self._repels.unsqueeze(-2).to(device)

    def log_value(self, U: Tensor, others: Tensor, counted: Tensor) -> Tensor:
        """Log EI plus log repulsion (eqs. 2 to 4) at `N x batch x q x d` points.

        `others`, `N x batch x p x d`, repel too, where the `N x batch x q x p` mask `counted` says.
        """
        flat, d = U.movedim(0, -3).flatten(-3, -2), U.shape[-1]
        points = self._belief.project(flat)
        value = log_expected_improvement(points.mean - self._largest, points.variance.sqrt())
        value = value + (self._log_apart(flat, self.repellers) * self._repels).sum(dim=-1)
        value = value.unflatten(-1, (len(U), -1)).movedim(-2, 0)
        if d > _ALL_CORNERS_UP_TO:
            flips, each = torch.eye(d + 1, d, dtype=U.dtype, device=U.device), U.movedim(-2, 0).unsqueeze(-2)
            near = (each.detach().round().clamp(0, 1) - flips).abs()
            value = value + self._log_apart(each, near).sum(dim=(-2, -1)).movedim(0, -1)
        return value if others.shape[-2] == 1 else value + (self._log_apart(U, others) * counted).sum(dim=-1)

    def _log_apart(self, a: Tensor, b: Tensor) -> Tensor:
        return (1 - correlation(a / self._lengthscale, b / self._lengthscale, _NU)).clamp_min(1e-15).log()


class _PseudoImprovement(BeliefAcquisition):
    """One error surface for each level. Pending runs, and a batch's earlier ones, repel at their own level."""

    _conditions_on_pending = False
    _surfaces: list[_ErrorSurface]

    def __init__(self, model: Model, bounds: Tensor, d: int, log: bool) -> None:
        super().__init__(model, log)
        if self._batch_shape and (self._ensemble or not isinstance(model, BeliefModel)):
            raise ValueError(f"In a batch, {type(self).__name__} takes only mfbo's models, with point estimates.")
        if not isinstance(bounds, Tensor) or bounds.shape != (2, d) or not (bounds[0] < bounds[1]).all():
            raise ValueError(f"bounds must be 2 x {d}, lower ones first, without a fidelity column; got {bounds!r}.")
        self._ensemble = False  # The samples are pooled in the errors.
        self._low, self._side = (t.to(self._device, torch.float64) for t in (bounds[0], bounds[1] - bounds[0]))
        self._log_costs = self._low.new_zeros(1)
        self._width = 2 ** min(d, _ALL_CORNERS_UP_TO) + d * d

    def _unit(self, inputs: Tensor) -> Tensor:
        return (inputs.double() - self._low) / self._side

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Points in the unit cube, and their levels."""
        return self._unit(X), X.new_zeros(X.shape[:-1], dtype=torch.long)

    def _log_value(self, X: Tensor) -> Tensor:
        others = X if self.X_pending is None else concatenate([with_task(self.model, self.X_pending.to(X)), X], dim=-2)
        (U, level), (others, their_level) = self._split(X), self._split(others)
        q, p = U.shape[-2], others.shape[-2]
        earlier = torch.ones(q, p, dtype=torch.bool, device=X.device).tril(p - q - 1)
        counted = earlier & (level.unsqueeze(-1) == their_level.unsqueeze(-2))
        values = torch.stack([surface.log_value(U, others, counted) for surface in self._surfaces], dim=-1)
        return (values - self._log_costs).gather(-1, level.unsqueeze(-1)).squeeze(-1).logsumexp(dim=-1)


class PseudoExpectedImprovement(_PseudoImprovement):
    """The pseudo expected improvement of the expected squared leave-one-out error, ES-LOO (Kimpton et al. 2023).

    It is the expected improvement of that error, times a factor that repels candidates from the design (eq. 4).

    Args:
        model: A fitted model with one output and a Gaussian posterior.
        bounds: The `2 x d` bounds. Pseudo points on their corners and faces keep runs off the boundary. For a
            `MultiTaskGP`, leave out the task column. The design is then that of the model's output task, whatever the
            task of a candidate.
        edge_points: The number of extra pseudo points to put on each face.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way. They repel candidates too.

    Attributes:
        es_loo: The ES-LOO errors at the n design points.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> gain = mfbo.acquisition.PseudoExpectedImprovement(model, X.new_tensor([[0], [1]]))
        >>> gain.es_loo.shape, bool(gain(X.new_tensor([[[0.5]]])) > gain(X[None, 3:4]))  # a run repels
        (torch.Size([8]), True)
    """

    def __init__(
        self, model: Model, bounds: Tensor, *, edge_points: int = 0, log: bool = True, X_pending: Tensor | None = None
    ) -> None:
        d, task = design_of(model, type(self).__name__).shape[-1], output_task_of(model)
        self._task = task if isinstance(bounds, Tensor) and bounds.shape == (2, d - 1) else {}
        super().__init__(model, bounds, d - len(self._task), log)
        design, error, variance, present = _leave_one_out(only_member(model))
        for column, value in self._task.items():
            rows = design[:, column] == value
            if not rows.any():
                raise ValueError(f"{type(self).__name__} needs runs of the output task, {value:g}.")
            design, error, variance, present = (t[rows] for t in (design, error, variance, present))
        self.es_loo = es_loo(error, variance)
        self._surfaces = [
            _ErrorSurface(self._split(design)[0], self.es_loo, present, whole(edge_points, "edge_points", 0))
        ]
        self.set_X_pending(X_pending)

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return super()._split(split_fidelity(X, *self._task)[0] if self._task else X)


class MultiLevelPseudoExpectedImprovement(_PseudoImprovement):
    """The pseudo expected improvement of a level, divided by the cost of its runs (Kimpton et al. 2023, eq. 5).

    A level's errors are the errors at the top level when one of that level's own values is left out (eq. 6). A
    candidate above the first level stands for two runs: itself, and its partner one level down.

    The arguments that are not listed here are those of `PseudoExpectedImprovement`.

    Args:
        model: A fitted `MultiLevelGP`.
        bounds: The `2 x d` bounds, without the fidelity column.
        costs: The cost of one run at each level. With `None`, the value is not divided by a cost.
        published: Whether to add the other levels' zero-mean predictions to each error, as the paper does. The choice
            of run then changes if a constant is added to the output. By default the other levels add only their
            variances.

    Attributes:
        es_loo: For each level, a tensor of the ES-LOO errors at its design points.

    Examples:
        >>> X = torch.tensor([[0, 1], [0.3, 1], [0.6, 1], [1, 1], [0, 2], [0.6, 2], [1, 2]], dtype=torch.float64)
        >>> Y = mfbo.problems.Forrester().evaluate(X).unsqueeze(-1)
        >>> model = mfbo.fit(mfbo.models.MultiLevelGP(X, Y, levels=[1, 2]))
        >>> gain = mfbo.acquisition.MultiLevelPseudoExpectedImprovement(model, X.new_tensor([[0], [1]]), costs=[1, 4])
        >>> gain(X.new_tensor([[[0.8, 1]], [[0.8, 2]]])).shape, [len(errors) for errors in gain.es_loo]
        (torch.Size([2]), [4, 3])
    """

    def __init__(
        self,
        model: MultiLevelGP,
        bounds: Tensor,
        costs: Sequence[float] | Tensor | None,
        *,
        published: bool = False,
        edge_points: int = 0,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        if not isinstance(model, MultiLevelGP):
            raise TypeError(f"model must be a MultiLevelGP; got {type(model).__name__}.")
        super().__init__(model, bounds, model.bounds.shape[-1] - 1, log)
        if costs is not None and len(costs) != len(model.levels):
            raise ValueError(f"Give one cost for each of the {len(model.levels)} levels; got {len(costs)}.")
        self._levels = self._low.new_tensor(model.levels)
        if costs is not None:
            each = self._low.new_tensor([0, *(positive(cost, "A cost") for cost in costs)])
            self._log_costs = (each[1:] + each[:-1]).log()
        self._dim = model.fidelity_dim
        weights = model.belief().weights[..., -1, :].reshape(*self._batch_shape, -1, 1).unbind(-2)
        self.es_loo, self._surfaces = [], []
        for level, part in enumerate(model.parts):
            design, error, variance, present = _leave_one_out(part)
            error, variance = weights[level] * error, weights[level].square() * variance
            for weight, other in zip(weights, model.parts, strict=True):
                if other is not part:
                    variance = variance + weight.square() * predicted(other, design)[1]
                    error = error + weight * _zero_mean_prediction(other, design) if published else error
            self.es_loo.append(es_loo(error, variance))
            self._surfaces.append(
                _ErrorSurface(self._unit(design), self.es_loo[-1], present, whole(edge_points, "edge_points", 0))
            )
        self.set_X_pending(X_pending)

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        inputs, fidelity = split_fidelity(X, self._dim)
        return self._unit(inputs), nearest_level(fidelity, self._levels)


@torch.no_grad()
def _leave_one_out(model: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A model's n training points, the errors and variances of their leave-one-out predictions, and which are runs."""
    design: Any
    if isinstance(model, BeliefModel):
        design, y, (mean, variance) = model.runs.X, model.runs.y, model.leave_one_out(observation_noise=True)
    elif isinstance(model, MultiTaskGP | ApproximateGPyTorchModel):
        design, (y, mean, variance) = training_points(model), _left_out_of_prior(model.eval())
    else:
        folds: Any = loo_cv(model.eval())
        design, y, mean, variance = (
            training_points(model),
            folds.observed_Y,
            folds.posterior.mean,
            folds.posterior.variance,
        )
    shape = (-1, *design.shape[:-1])
    mean, variance = mixture_moments(mean.reshape(shape).double(), variance.reshape(shape).double())
    present = model.runs.present if isinstance(model, BeliefModel) else torch.ones_like(mean, dtype=torch.bool)
    return design.double(), mean - y.reshape(shape)[0], variance, present


def _left_out_of_prior(model: MultiTaskGP | ApproximateGPyTorchModel) -> tuple[Tensor, Tensor, Tensor]:
    """The outputs y, and their leave-one-out means `y - inverse(K) (y - m) / k` and variances `1 / k`.

    Here m and K are the runs' prior mean and covariance with noise, and k is the diagonal of `inverse(K)` (Rasmussen
    and Williams, eq. 5.12). BoTorch's `loo_cv` cannot read these models. A variational GP's errors are thus those of
    the exact GP with its hyperparameters. They are on the model's inner scale, which ES-LOO does not depend on.
    """
    process: Any = model if isinstance(model, MultiTaskGP) else model.model
    X, y = process.train_inputs[0], getattr(process, "train_targets", None)
    if y is None or not (process is model or isinstance(model.likelihood, GaussianLikelihood)):
        raise UnsupportedError("Leave-one-out errors need a variational GP built with train_Y and Gaussian noise.")
    prior = model.likelihood(process.forward(X), X)
    precision = torch.cholesky_inverse(psd_safe_cholesky(prior.covariance_matrix.double()))
    variance = precision.diagonal(dim1=-2, dim2=-1).reciprocal()
    return y, y - variance * (precision @ (y - prior.mean).double().unsqueeze(-1)).squeeze(-1), variance


def _zero_mean_prediction(part: KrigingGP, inputs: Tensor) -> Tensor:
    """`k(x, X) inverse(K) y`, the paper's "error" at another level."""
    core = part.conditioned()
    y, slopes = core.sites.merged.y, core.sites.slopes
    y = y if slopes is None else torch.cat([y, slopes.picked(slopes.values.nan_to_num(0.0).flatten(-2))], dim=-1)
    rows = core.project(inputs).parts[1] @ whiten(core.solved.factor, y.unsqueeze(-2)).mT
    return rows.reshape(-1, *inputs.shape[:-1]).mean(dim=0)
