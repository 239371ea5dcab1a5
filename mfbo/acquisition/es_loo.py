"""Pseudo expected improvement of the expected squared leave-one-out error (Kimpton et al. 2023)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.cross_validation import loo_cv
from botorch.models.model import Model
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition, training_points
from mfbo.checks import positive, whole
from mfbo.fitting.fit import fit
from mfbo.kernels import HalfIntegerMaternKernel
from mfbo.kernels.binding import log_scale
from mfbo.models import KrigingGP, MultiLevelGP
from mfbo.models.base import BeliefModel
from mfbo.models.moments import mixture_moments, predicted
from mfbo.numerics.linalg import concatenate, whiten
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
    """On each face of the unit cube, the projection of the nearest of `n x d` points, and `edge_points` more."""
    d = design.shape[-1]
    spread = sobol(edge_points, d, 0).argsort(dim=0).argsort(dim=0).add(1).to(design) / (edge_points + 1)
    on_face = torch.eye(d, dtype=torch.bool, device=design.device)
    faces = []
    for side, nearest in ((0.0, design.argmin(dim=0)), (1.0, design.argmax(dim=0))):
        points = torch.cat([design[nearest].unsqueeze(0), spread.unsqueeze(1).expand(-1, d, -1)])
        faces.append(points.masked_fill(on_face, side).flatten(0, 1))
    return torch.cat(faces)


class _ErrorSurface:
    """A process fitted to the errors at a design, and the repulsion that its correlation defines.

    Everything is in the unit cube.
    """

    def __init__(self, design: Tensor, errors: Tensor, edge_points: int) -> None:
        d = design.shape[-1]
        bound = GreaterThan(SHORTEST_LENGTHSCALE)
        base = HalfIntegerMaternKernel(_NU, ard_num_dims=d, lengthscale_constraint=bound)
        kernel = ScaleKernel(base, outputscale_constraint=log_scale()).to(design)
        kernel.outputscale = errors.var(correction=0) + 1e-6
        box = torch.stack([design.new_zeros(d), design.new_ones(d)])
        # A trace of noise lets replicates keep their different errors.
        noise = torch.full_like(errors, 1e-12).unsqueeze(-1)
        # Neighbours' errors have little in common, and a long lengthscale would make the repulsion push every
        # run to the boundary. So the priors are those of a smaller box.
        process = KrigingGP(design, errors.unsqueeze(-1), noise, kernel, bounds=_PRIOR_REACH * box)
        self.model = fit(process, starts=1, tolerance=0.02)
        self._belief, self._largest = self.model.belief(), errors.max()
        self._lengthscale = base.lengthscale.detach()
        corners = torch.cartesian_prod(*box.T).view(-1, d) if d <= _ALL_CORNERS_UP_TO else design[:0]
        self.repellers = torch.cat([design.unique(dim=0), pseudo_points(design, edge_points), corners])

    def log_value(self, U: Tensor, others: Tensor, counted: Tensor) -> Tensor:
        """Log EI plus log repulsion (eqs. 2 to 4) at `N x q x d` points.

        `others`, `N x p x d`, repel too, where the `N x q x p` mask `counted` says.
        """
        flat, d = U.flatten(0, 1), U.shape[-1]
        points = self._belief.project(flat)
        value = log_expected_improvement(points.mean - self._largest, points.variance.sqrt())
        value = (value + self._log_apart(flat, self.repellers).sum(dim=-1)).view(U.shape[:-1])
        if d > _ALL_CORNERS_UP_TO:
            flips = torch.eye(d + 1, d, dtype=U.dtype, device=U.device)
            near = (U.detach().round().clamp(0, 1).unsqueeze(-2) - flips).abs()
            value = value + self._log_apart(U.unsqueeze(-2), near).sum(dim=(-2, -1))
        return value + (self._log_apart(U, others) * counted).sum(dim=-1)

    def _log_apart(self, a: Tensor, b: Tensor) -> Tensor:
        return (1 - correlation(a / self._lengthscale, b / self._lengthscale, _NU)).clamp_min(1e-15).log()


class _PseudoImprovement(BeliefAcquisition):
    """One error surface for each level. Pending runs, and a batch's earlier ones, repel at their own level."""

    _conditions_on_pending = False
    _surfaces: list[_ErrorSurface]

    def __init__(self, model: Model, bounds: Tensor, d: int, log: bool) -> None:
        super().__init__(model, log)
        if self._batch_shape:
            raise ValueError(f"{type(self).__name__} takes a model without a batch; got {tuple(self._batch_shape)}.")
        if not isinstance(bounds, Tensor) or bounds.shape != (2, d) or not (bounds[0] < bounds[1]).all():
            raise ValueError(f"bounds must be 2 x {d}, lower ones first, without a fidelity column; got {bounds!r}.")
        self._ensemble = False  # The samples are pooled in the errors.
        self._low, self._side = bounds[0].double(), (bounds[1] - bounds[0]).double()
        self._log_costs = self._low.new_zeros(1)
        self._width = 2 ** min(d, _ALL_CORNERS_UP_TO) + d * d

    def _unit(self, inputs: Tensor) -> Tensor:
        return (inputs.double() - self._low) / self._side

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Points in the unit cube, and their levels."""
        return self._unit(X), X.new_zeros(X.shape[:-1], dtype=torch.long)

    def _log_value(self, X: Tensor) -> Tensor:
        others = X if self.X_pending is None else concatenate([self.X_pending.to(X), X], dim=-2)
        (U, level), (others, their_level) = self._split(X), self._split(others)
        q, p = U.shape[-2], others.shape[-2]
        earlier = torch.ones(q, p, dtype=torch.bool, device=X.device).tril(p - q - 1)
        counted = earlier & (level.unsqueeze(-1) == their_level.unsqueeze(-2))
        values = torch.stack([surface.log_value(U, others, counted) for surface in self._surfaces], dim=-1)
        return (values - self._log_costs).gather(-1, level.unsqueeze(-1)).squeeze(-1).logsumexp(dim=-1)


class PseudoExpectedImprovement(_PseudoImprovement):
    """The expected improvement of the ES-LOO error, times the repulsion from the design (eq. 4).

    Args:
        bounds: `2 x d`. Pseudo points on its corners and faces keep runs off the boundary.
        edge_points: How many more pseudo points to put on each face.
        log: Return the logarithm.
        X_pending: Runs under way, which repel.

    Attributes:
        es_loo: The errors at the design, n values.
    """

    def __init__(
        self, model: Model, bounds: Tensor, *, edge_points: int = 0, log: bool = True, X_pending: Tensor | None = None
    ) -> None:
        design, error, variance = _leave_one_out(model)
        super().__init__(model, bounds, design.shape[-1], log)
        self.es_loo = es_loo(error, variance)
        self._surfaces = [_ErrorSurface(self._unit(design), self.es_loo, whole(edge_points, "edge_points", 0))]
        self.set_X_pending(X_pending)


class MultiLevelPseudoExpectedImprovement(_PseudoImprovement):
    """Each level's pseudo expected improvement, divided by the cost of the runs that it needs (eq. 5).

    A level's errors are those of the top level when one of its own values is left out (eq. 6). A
    candidate above the first level stands for two runs: itself and its partner.

    Args:
        bounds: `2 x d`, without the fidelity column.
        costs: Of one run at each level.
        published: As in the paper, add the other levels' zero-mean predictions to each error. The
            choice then changes if a constant is added to the output. By default they add only
            their variances.

    The other arguments are those of `PseudoExpectedImprovement`.

    Attributes:
        es_loo: For each level, the errors at its design.
    """

    def __init__(
        self,
        model: MultiLevelGP,
        bounds: Tensor,
        costs: Sequence[float] | Tensor,
        *,
        published: bool = False,
        edge_points: int = 0,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        if not isinstance(model, MultiLevelGP):
            raise TypeError(f"model must be a MultiLevelGP; got {type(model).__name__}.")
        super().__init__(model, bounds, model.bounds.shape[-1] - 1, log)
        if len(costs) != len(model.levels):
            raise ValueError(f"Give one cost for each of the {len(model.levels)} levels; got {len(costs)}.")
        each = self._low.new_tensor([0, *(positive(cost, "A cost") for cost in costs)])
        self._log_costs, self._levels = (each[1:] + each[:-1]).log(), self._low.new_tensor(model.levels)
        self._dim = model.fidelity_dim
        weights = model.belief().weights[..., -1, :].flatten()
        self.es_loo, self._surfaces = [], []
        for level, part in enumerate(model.parts):
            design, error, variance = _leave_one_out(part)
            error, variance = weights[level] * error, weights[level].square() * variance
            for weight, other in zip(weights, model.parts, strict=True):
                if other is not part:
                    variance = variance + weight.square() * predicted(other, design)[1]
                    error = error + weight * _zero_mean_prediction(other, design) if published else error
            self.es_loo.append(es_loo(error, variance))
            self._surfaces.append(
                _ErrorSurface(self._unit(design), self.es_loo[-1], whole(edge_points, "edge_points", 0))
            )
        self.set_X_pending(X_pending)

    def _split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        inputs, fidelity = split_fidelity(X, self._dim)
        return self._unit(inputs), nearest_level(fidelity, self._levels)


@torch.no_grad()
def _leave_one_out(model: Any) -> tuple[Tensor, Tensor, Tensor]:
    """A model's n training points, and the errors and variances of their leave-one-out predictions."""
    design: Any
    if isinstance(model, BeliefModel):
        design, y, (mean, variance) = model.runs.X, model.runs.y, model.leave_one_out(observation_noise=True)
    else:
        folds: Any = loo_cv(model.eval())
        design, y, mean, variance = (
            training_points(model),
            folds.observed_Y,
            folds.posterior.mean,
            folds.posterior.variance,
        )
    n = design.shape[-2]
    mean, variance = mixture_moments(mean.reshape(-1, n).double(), variance.reshape(-1, n).double())
    return design.double(), mean - y.reshape(-1, n)[0], variance


def _zero_mean_prediction(part: KrigingGP, inputs: Tensor) -> Tensor:
    """`k(x, X) inverse(K) y`, the paper's "error" at another level."""
    core = part.conditioned()
    rows = core.project(inputs).parts[1] @ whiten(core.solved.factor, core.sites.merged.y.unsqueeze(-2)).mT
    return rows.reshape(-1, len(inputs)).mean(dim=0)
