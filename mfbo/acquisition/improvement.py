"""Expected improvements for noisy runs (Picheny et al. 2013)."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from statistics import NormalDist

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition, training_points
from mfbo.models.belief import Belief, Projection, Updated
from mfbo.numerics.linalg import concatenate
from mfbo.numerics.normal import TINY, log_expected_improvement
from mfbo.space.checks import finite

Noise = float | Callable[[Tensor], Tensor] | None


def quantile_factor(beta: float) -> float:
    """`Phi^-1(beta)`, for a beta in the paper's range."""
    if not 0.5 <= finite(beta, "beta") < 1:
        raise ValueError(f"beta must be at least 0.5 and below 1; got {beta!r}.")
    return NormalDist().inv_cdf(beta)


class _Improvement(BeliefAcquisition):
    """An improvement on the best design point, at the target fidelity.

    A pending run is believed: it lowers variances, leaves means alone, and joins the design. A
    batch is worth the sum of its runs' values, each with the earlier ones pending.
    """

    def __init__(
        self,
        model: Model,
        noise: Noise,
        beta: float,
        maximize: bool,
        target_fidelities: Mapping[int, float] | None,
        log: bool,
        X_pending: Tensor | None,
    ) -> None:
        super().__init__(model, log)
        self._future_noise = noise if noise is None or callable(noise) else finite(noise, "The future noise")
        if isinstance(self._future_noise, float) and self._future_noise < 0:
            raise ValueError(f"The future noise is a variance and cannot be negative; got {noise!r}.")
        self._factor, self._sign = quantile_factor(beta), 1.0 if maximize else -1.0
        design = training_points(model)
        if design is None:
            raise UnsupportedError(f"{type(self).__name__} needs a model that keeps its train_inputs.")
        targets = getattr(model, "target_fidelities", {}) if target_fidelities is None else target_fidelities
        self._has_target = bool(targets)
        self._target = design.new_full(design.shape[-1:], math.nan, dtype=torch.float64)
        for column, value in targets.items():
            self._target[column] = value
        self._design = self._at_target(self._points(design, "train_X"))
        self._check(self._design, "target_fidelities")
        self.set_X_pending(X_pending)

    @abstractmethod
    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        """What is to be improved on, `... x 1`, from the design's means (larger is better) and deviations."""

    @abstractmethod
    def _log_improvement(self, gap: Tensor, variance: Tensor, covariance: Tensor, own: Tensor, noise: Tensor) -> Tensor:
        """From the target's mean less `_best`, its variance, its covariance with the run, and the run's variances."""

    def _pending_noise(self, X: Tensor) -> Tensor:
        if self._future_noise is None:
            return self._today.noise(X)
        noise = self._future_noise(X) if callable(self._future_noise) else self._future_noise
        noise = torch.as_tensor(noise, dtype=X.dtype, device=X.device)
        return (noise.squeeze(-1) if noise.dim() == X.dim() else noise) + X.new_zeros(X.shape[:-1])

    def _prepare(self) -> None:
        design = self._design
        if self.X_pending is not None and self.X_pending.shape[-2]:
            design = concatenate([design, self._at_target(self._points(self.X_pending, "X_pending"))], dim=-2)
        self._incumbents = self._belief.project(design)
        self._to_beat = self._best(*self._signed(self._incumbents))

    def _log_value(self, X: Tensor) -> Tensor:
        values = [self._single(self._belief, X[..., :1, :], self._to_beat)]
        for j in range(1, X.shape[-2]):
            earlier = X[..., :j, :]
            belief = Updated(self._belief, earlier, noise=self._pending_noise(earlier))
            groups = (belief.update(self._incumbents), belief.project(self._at_target(earlier)))
            mean, std = (concatenate(list(parts), dim=-1) for parts in zip(*map(self._signed, groups), strict=True))
            values.append(self._single(belief, X[..., j : j + 1, :], self._best(mean, std)))
        return values[0].squeeze(-1) if len(values) == 1 else torch.cat(values, dim=-1).logsumexp(dim=-1)

    def _single(self, belief: Belief, X: Tensor, best: Tensor) -> Tensor:
        # The run and its target go through the model together.
        points = belief.project(torch.cat([X, self._at_target(X)], dim=-2) if self._has_target else X)
        own, variance = points.variance[..., :1], points.variance[..., -1:]
        covariance = own
        if self._has_target:
            covariance = torch.minimum(belief.covariance(points, points)[..., 0, 1:].abs(), (own * variance).sqrt())
        gap = self._sign * points.mean[..., -1:] - best
        return self._log_improvement(gap, variance, covariance, own, self._pending_noise(X))

    def _signed(self, points: Projection) -> tuple[Tensor, Tensor]:
        # At an exact run the variance is the nugget's, which is no uncertainty.
        return self._sign * points.mean, (points.variance - points.nugget).clamp_min(TINY).sqrt()

    def _at_target(self, X: Tensor) -> Tensor:
        return torch.where(self._target.isnan(), X, self._target) if self._has_target else X


class ExpectedQuantileImprovement(_Improvement):
    """The expected improvement of the design's best beta-quantile after one more run (Picheny et al., eq. 15).

    With variance v and future noise t, the future quantile is normal, `Phi^-1(beta) sqrt(t v / (t + v))`
    on the cautious side of the mean and with standard deviation `v / sqrt(t + v)`.

    Args:
        future_noise: The next run's noise variance: a number, a callable from `... x d` points to
            `...`, or `None` for the model's own.
        beta: From 0.5, which compares means, up to 1, which is cautious.
        target_fidelities: `{column: value}`, where the quantiles are taken. The default is a
            multi-fidelity model's own target. `MaxRateSUR` over this is EQIE (He et al. 2017).
        log: Return the logarithm.
        X_pending: Runs under way. They are taken to return the posterior mean.
    """

    def __init__(
        self,
        model: Model,
        future_noise: Noise,
        beta: float = 0.9,
        maximize: bool = True,
        target_fidelities: Mapping[int, float] | None = None,
        *,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, future_noise, beta, maximize, target_fidelities, log, X_pending)

    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        return (mean - self._factor * std).amax(dim=-1, keepdim=True)

    def _log_improvement(self, gap: Tensor, variance: Tensor, covariance: Tensor, own: Tensor, noise: Tensor) -> Tensor:
        left = (variance * noise + (variance * own - covariance.square())) / (own + noise)
        std = torch.maximum(covariance * (own + noise).rsqrt(), 1e-30 * variance.sqrt())
        return log_expected_improvement(gap - self._factor * left.clamp_min(TINY).sqrt(), std)


class PlugInExpectedImprovement(_Improvement):
    """Expected improvement on the best posterior mean among the design points.

    On a multi-fidelity model it is taken at the target, and multiplied by the run's correlation
    with that (Huang et al. 2006). The arguments are those of `ExpectedQuantileImprovement`.
    """

    def __init__(
        self,
        model: Model,
        maximize: bool = True,
        *,
        target_fidelities: Mapping[int, float] | None = None,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, None, 0.5, maximize, target_fidelities, log, X_pending)

    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        return mean.amax(dim=-1, keepdim=True)

    def _log_improvement(self, gap: Tensor, variance: Tensor, covariance: Tensor, own: Tensor, noise: Tensor) -> Tensor:
        return _log_correlated_improvement(gap, variance, covariance, own)


class AugmentedExpectedImprovement(_Improvement):
    """Expected improvement times `1 - sqrt(t / (v + t))`, for noise t and variance v (Huang et al. 2006).

    The improvement is on the mean at the design point with the best quantile, one standard
    deviation out by default. Fidelities are treated as in `PlugInExpectedImprovement`.
    """

    def __init__(
        self,
        model: Model,
        maximize: bool = True,
        *,
        future_noise: Noise = None,
        beta: float = NormalDist().cdf(1),
        target_fidelities: Mapping[int, float] | None = None,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, future_noise, beta, maximize, target_fidelities, log, X_pending)

    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        return mean.gather(-1, (mean - self._factor * std).argmax(dim=-1, keepdim=True))

    def _log_improvement(self, gap: Tensor, variance: Tensor, covariance: Tensor, own: Tensor, noise: Tensor) -> Tensor:
        total = (own + noise).sqrt()
        factor = own / (total * (total + noise.clamp_min(TINY).sqrt()))  # The same, without the subtraction.
        return _log_correlated_improvement(gap, variance, covariance, own) + factor.log()


def _log_correlated_improvement(gap: Tensor, variance: Tensor, covariance: Tensor, own: Tensor) -> Tensor:
    correlation = covariance * variance.rsqrt() * own.rsqrt()
    return log_expected_improvement(gap, variance.sqrt()) + correlation.clamp_min(1e-30).log()
