"""What every mfbo acquisition shares: shapes, pending runs, ensembles, chunks and logarithms."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.acquisition.climbing import Slopes, defined_beside
from mfbo.acquisition.conventions import LogAcquisition
from mfbo.checks import finite
from mfbo.core.bridge import needs_gradient
from mfbo.gp.belief import Belief, Observations, Projection, Updated, as_one_list
from mfbo.gp.runs import check_finite
from mfbo.models.adapter import belief_of, device_of, training_points, warp_of, with_task
from mfbo.models.base import BeliefModel
from mfbo.models.distribution import warped_noise
from mfbo.numerics.devices import chunk_rows
from mfbo.numerics.linalg import broadcast_shapes

Noise = float | Callable[[Tensor], Tensor] | None


class BeliefAcquisition(LogAcquisition):
    """An acquisition computed in logarithms from a model's posterior as it is at construction.

    Subclasses prepare what does not depend on the candidates in `_prepare`, and end their
    constructor with `set_X_pending`, which calls it. One may also write `_with_gradient(core, X)`, which gives `Slopes`
    for one run each with no autograd.

    Attributes:
        _today: The belief given the finished runs.
        _belief: The same, given the pending runs too.
        _width: How many numbers `_log_value` holds at once for each candidate point.
    """

    _width = 1
    _conditions_on_pending = True
    _belief: Belief

    def __init__(self, model: Model, log: bool, noise: Noise = None) -> None:
        super().__init__(model)
        self._future_noise = noise if noise is None or callable(noise) else finite(noise, "The future noise")
        if isinstance(self._future_noise, float) and self._future_noise < 0:
            raise ValueError(f"The future noise is a variance and cannot be negative; got {noise!r}.")
        self._log = bool(log)
        self._ensemble = is_ensemble(model)
        self._marker = torch.empty(0, device=device_of(model))
        with torch.no_grad():
            self._today = belief_of(model)
        self._batch_shape = self._today.batch_shape[: -1 if self._ensemble else None]
        inputs = training_points(model)
        self._runs = 0 if inputs is None else inputs.shape[-2]

    @property
    def _device(self) -> torch.device:
        """Where its beliefs are. A tensor keeps that, so that it follows them when `torch.load` moves them."""
        return self._marker.device

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Condition on runs that were started and have no result yet, `batch x p x d`."""
        super().set_X_pending(X_pending)
        with torch.no_grad():
            self._belief = self._today
            if self._conditions_on_pending and X_pending is not None and X_pending.shape[-2] > 0:
                pending = self._points(X_pending, "X_pending")
                self._belief = Updated(self._today, pending, noise=self._pending_noise(pending))
            self._prepare()

    def log_value(self, X: Tensor) -> Tensor:
        X = with_task(self.model, X)
        if X.device.type == "cpu":  # Elsewhere the check would make every call wait for the device.
            self._check(X, "X")
        width = (
            self._entries(X.shape[-2] * (X.shape[-1] if self._today.has_slopes else 1))
            * self._today.batch_shape.numel()
        )
        return in_chunks(self._averaged, X, self._batch_shape, self._device, width)

    def slopes(self, X: Tensor) -> Slopes | None:
        """As `slopes_of`. Internal."""
        method = defined_beside(self, "_log_value", "_with_gradient")
        if method is None or self._ensemble or X.shape[1:-2] != self._batch_shape:
            return None
        core = self._belief.plain_core(X)
        return None if core is None else method(self, core, X)

    @abstractmethod
    def _log_value(self, X: Tensor) -> Tensor:
        """Map `N x batch x q x d` candidates to `N x batch`, where batch is the belief's."""

    def _prepare(self) -> None:
        """Do the work that is the same for all candidates."""

    def _entries(self, q: int) -> int:
        return q * (self._width + self._runs)

    def _pending_noise(self, X: Tensor) -> Tensor:
        if self._future_noise is None:
            return self._today.noise(X)
        noise = self._future_noise(X) if callable(self._future_noise) else self._future_noise
        noise = torch.as_tensor(noise, dtype=X.dtype, device=X.device)
        noise = (noise.squeeze(-1) if noise.dim() == X.dim() else noise) + X.new_zeros(X.shape[:-1])
        return warped_noise(self._today, warp_of(self.model), X, noise)

    def _averaged(self, X: Tensor) -> Tensor:
        if not self._ensemble:
            return self._log_value(X)
        values = self._log_value(X.unsqueeze(-3))
        return values.logsumexp(dim=-1) - math.log(values.shape[-1])

    def _check(self, X: Tensor, what: str) -> None:
        if isinstance(self.model, BeliefModel):
            self.model.check_points(X, what)

    def _points(self, X: Tensor, what: str) -> Tensor:
        """Check a fixed set of `batch x m x d` points, and give it the belief's dimensions."""
        if not isinstance(X, Tensor) or X.dim() < 2 or X.shape[-2] == 0:
            raise ValueError(f"{what} must be a tensor of one or more points, m x d; got {getattr(X, 'shape', X)}.")
        if X.dim() - 2 > len(self._batch_shape):
            raise ValueError(f"{what} has shape {tuple(X.shape)}, with more batch dimensions than the model.")
        check_finite(X, what)
        self._check(X, what)
        return self._with_sample_dim(with_task(self.model, X.detach()).to(self._device, torch.float64))

    def _with_sample_dim(self, X: Tensor) -> Tensor:
        return X.unsqueeze(-3) if self._ensemble and X.dim() > 2 else X

    def _given_pending(self, points: Projection) -> Projection:
        """Turn a projection by `_today` into one by `_belief`."""
        return points if self._belief is self._today else self._belief.update(points)  # type: ignore[attr-defined]

    def _mean_over_samples(self, value: Tensor) -> Tensor:
        return value.mean(dim=-1) if self._ensemble else value


def in_chunks(
    value: Callable[[Tensor], Tensor], X: Tensor, batch_shape: torch.Size, device: torch.device, width: int
) -> Tensor:
    """A function of `N x batch x q x d` candidates on a device, for candidates of any batch shape and anywhere.

    Args:
        width: How many numbers it holds at once for each of the N, if those have the models' batch shape.
    """
    candidates, shape = X.to(device, torch.float64), X.shape[:-2]
    if shape[1:] != batch_shape or not shape:
        shape = broadcast_shapes(shape, batch_shape)
        own = shape[len(shape) - len(batch_shape) :]
        candidates = candidates.expand(*shape, -1, -1).reshape(-1, *own, *X.shape[-2:])
        width = width * own.numel() // batch_shape.numel()
    if (count := math.ceil(len(candidates) / chunk_rows(max(width, 1), device))) <= 1:
        values = value(candidates)
    else:
        evaluate = functools.partial(_without_graph, value) if needs_gradient(candidates) else value
        values = torch.cat([evaluate(chunk) for chunk in candidates.chunk(count)])
    return (values if values.shape == shape else values.reshape(shape)).to(X.device)


def _without_graph(value: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    # Candidates are independent, so each chunk's gradient can be taken now and its graph freed.
    point = X.detach().requires_grad_()
    values = value(point)
    (gradient,) = torch.autograd.grad(values.sum(), point)
    return values.detach() + ((X - X.detach()) * gradient).sum(dim=(-2, -1))


def design_of(model: Model, user: str) -> Tensor:
    """A model's training points, or an error that says which models `user` takes."""
    design = training_points(model)
    if design is None:
        raise UnsupportedError(
            f"{user} needs a model that keeps its train_inputs, as exact GPs do. A variational GP does too, unless "
            "its input transform is learned or has no inverse. VarianceSUR and KnowledgeGradientSUR do not need them."
        )
    return design


class Candidates:
    """N batches of q points, held as one long list so that each step is one matrix operation.

    Attributes:
        points: Their projection, `batch x Nq`.
    """

    def __init__(self, belief: Belief, X: Tensor, noise: Callable[[Tensor], Tensor] | None = None) -> None:
        self._noise = noise or belief.noise
        self._belief, self._shape = belief, (X.shape[0], X.shape[-2])
        self.points = belief.project(as_one_list(X))

    def grouped(self, rows: Tensor) -> Tensor:
        """Turn `batch x Nq x k` into `N x batch x q x k`."""
        return rows.unflatten(-2, self._shape).movedim(-3, 0)

    def groups(self) -> Projection:
        """The projection as `N x batch x q`."""
        return self.points.map_rows(self.grouped)

    def noise(self) -> Tensor:
        """The noise variance at the points, `N x batch x q`."""
        noise = self._noise(self.points.X).expand_as(self.points.mean)
        return self.grouped(noise.unsqueeze(-1)).squeeze(-1)

    def covariance(self, targets: Projection) -> Tensor:
        """With M fixed points, `N x batch x q x M`."""
        return self.grouped(self._belief.covariance(self.points, targets))

    def loadings(self, targets: Projection) -> Tensor:
        """How far each target's mean moves for one standard deviation of surprise in each run.

        Returns `N x batch x r x M`, with a row for each of the `Observations`. Without slopes r is q.
        """
        return Observations(self._belief, self.groups(), self.noise()).loadings(targets, self.covariance(targets).mT).mT
