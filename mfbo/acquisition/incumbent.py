"""What the criteria share that compare one point with the best of the design."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition, Noise, design_of
from mfbo.acquisition.climbing import Slopes, through, with_targets
from mfbo.core.bridge import Sloped, pointwise
from mfbo.core.posterior import Posterior
from mfbo.gp.belief import Belief, Pair, Projection, Updated
from mfbo.models.adapter import resolved_targets
from mfbo.numerics.arrays import Array, as_array, module_of, side_by_side
from mfbo.numerics.linalg import concatenate, take_rows
from mfbo.numerics.normal import TINY

_MANY, _LEADERS = 256, 32


class IncumbentAcquisition(BeliefAcquisition):
    """A run's worth, from how its point at the target fidelity compares with the best so far.

    A pending run is believed: it lowers variances, leaves means alone, and joins the design. A
    batch is worth the sum of its runs' values, each with the earlier ones pending.

    Attributes:
        _factor: The incumbent is the best of the means less so many deviations.
    """

    _factor = 0.0

    def __init__(
        self, model: Model, noise: Noise, maximize: bool, target_fidelities: Mapping[int, float] | None, log: bool
    ) -> None:
        super().__init__(model, log, noise)
        self._sign = 1.0 if maximize else -1.0
        design = design_of(model, type(self).__name__)
        targets = resolved_targets(model, target_fidelities, design.shape[-1])
        self._has_target = bool(targets)
        self._target = design.new_full(design.shape[-1:], math.nan, dtype=torch.float64)
        for column, value in targets.items():
            self._target[column] = value
        self._is_free = self._target.isnan()
        self._design = self._at_target(self._with_sample_dim(design.detach().double()))
        if target_fidelities is not None:
            self._check(self._design, "target_fidelities")
        self._contenders: Tensor | None = None

    def keep_to(self, contains: Callable[[Tensor], Tensor], stand_in: Tensor) -> None:
        """Design points that could not be the answer are no incumbents. `stand_in` is a point that could. Internal."""
        self._design = self._design.where(contains(self._design).unsqueeze(-1), stand_in.to(self._design))
        self._contenders = None
        self.set_X_pending(self.X_pending)

    @abstractmethod
    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        """What is to be beaten, `... x k`, from the design's means (larger is better) and deviations."""

    @abstractmethod
    def _log_worth(self, gap: Array, variance: Array, covariance: Array, own: Array, noise: Array) -> Sloped:
        """The logarithm of a run's worth, `... x 1`, with its partial derivatives.

        Args:
            gap: The target's mean less `_best`.
            variance, covariance: The target's variance, and its covariance with the run.
            own, noise: The run's variance without its noise, and that noise.
        """

    def _prepare(self) -> None:
        if self._contenders is None:
            self._contenders = self._within_reach(self._design)
        design = self._contenders
        if self.X_pending is not None and self.X_pending.shape[-2]:
            design = concatenate([design, self._at_target(self._points(self.X_pending, "X_pending"))], dim=-2)
        self._incumbents = self._belief.project(design)
        self._to_beat = self._best(*self._signed(self._incumbents))

    def _within_reach(self, design: Tensor) -> Tensor:
        """Of many points, those whose mean reaches the best quantile of the leaders. No other can be the incumbent."""
        if design.shape[-2] <= _MANY:
            return design
        means = self._today.mean(design)
        heights, order = self._signed(Projection(design, means, 0 * means, 0 * means))[0].sort(descending=True)
        mean, std = self._signed(self._today.project(take_rows(design, order[..., :_LEADERS])))
        reaching = heights >= (mean - self._factor * std).amax(dim=-1, keepdim=True)
        return take_rows(design, order[..., : max(_LEADERS, int(reaching.sum(dim=-1).max()))])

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
        if self._has_target:
            numbers = belief.pairs(torch.cat([X, self._at_target(X)], dim=-2))
        else:
            mean, variance, nugget = belief.moments(X)
            numbers = torch.cat([mean, variance, variance, variance, nugget], dim=-1)
        return pointwise(self._of_a_pair, numbers, best, self._pending_noise(X))

    def _with_gradient(self, core: Posterior, X: Tensor) -> Slopes:
        (numbers, back), noise = with_targets(core, as_array(X), as_array(self._target)), self._pending_noise(X)
        values, partials = self._of_a_pair(numbers, as_array(self._to_beat), as_array(noise))
        by_numbers, _, by_noise = partials()
        return Slopes(values[..., 0], back(by_numbers) + through(noise, X, by_noise))

    def _of_a_pair(self, numbers: Array, best: Array, noise: Array) -> Sloped:
        xp, (mean, variance, covariance, own, _) = module_of(numbers), Pair.of(numbers)
        most = (own * variance) ** 0.5  # Rounding may take a covariance beyond it.
        value, partials = self._log_worth(
            self._sign * mean - best, variance, xp.minimum(abs(covariance), most), own, noise
        )

        def chained() -> list[Array]:
            by_gap, by_variance, by_size, by_own, by_noise = partials()
            by_covariance = by_size * (abs(covariance) < most)
            by_log_variances = (by_size - by_covariance) * most / 2
            columns = [
                self._sign * by_gap.sum(-1)[..., None],
                by_variance + by_log_variances / variance,
                by_covariance * xp.sign(covariance),
                by_own + by_log_variances / own,
                0 * own,
            ]
            return [side_by_side(columns), -by_gap, by_noise]

        return value, chained

    def _signed(self, points: Projection) -> tuple[Tensor, Tensor]:
        # At an exact run the variance is the nugget's, which is no uncertainty.
        return self._sign * points.mean, (points.variance - points.nugget).clamp_min(TINY).sqrt()

    def _at_target(self, X: Tensor) -> Tensor:
        return torch.where(self._is_free, X, self._target) if self._has_target else X
