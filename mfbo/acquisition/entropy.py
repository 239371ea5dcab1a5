"""What a run tells about the value of the optimum, in closed form."""

import math
from collections.abc import Mapping

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.incumbent import IncumbentAcquisition
from mfbo.acquisition.targets import check_target_count
from mfbo.checks import whole
from mfbo.core.bridge import Sloped
from mfbo.numerics.arrays import Array, at_least, at_most, largest, module_of, special_of
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import normal_pairs

_RESOLVED = 6.0  # The optimum lies this many of the nugget's deviations beyond any run, so no run is worth repeating.
_LOWEST_MARGIN = -3.0  # A sample further below a point's own mean shows only that the target points missed it.
_HIGHEST_MARGIN = torch.finfo(torch.float64).max ** (1 / 3)  # Beyond, the gradient would overflow.
_UNCORRELATED = 1e-60  # The least squared correlation.
_NEGLIGIBLE = -300.0  # An exponent. Lower ones would give denormal numbers, which are slow.


class MaxValueEntropySUR(IncumbentAcquisition):
    """A lower bound on the drop in the entropy of the optimal value (GIBBON; Moss et al. 2021).

    It is the mean of `-log(1 - rho^2 r (g + r)) / 2` over samples of the optimal value. Here g is the number of
    standard deviations by which a sample lies beyond the posterior mean at the run's inputs and the target fidelity,
    rho is the correlation between the run and the response there, and `r = phi(g) / Phi(g)`. A cheap run gets the
    fraction `rho^2` of the gain even if it could not improve on the best point by itself, whereas an improvement
    criterion would give it nothing.

    The arguments that are not listed here, and the treatment of batches, are those of `ExpectedQuantileImprovement`.

    Args:
        target_points: `M x d` points, with the fidelity column at its target. A sample of the optimal value is the best
            value of a joint posterior draw at these points, or the best mean at the design if that is better.
        samples: The number of such draws. They are quasi-random, and always the same.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> points = torch.linspace(0, 1, 50, dtype=torch.float64).unsqueeze(-1)
        >>> gain = mfbo.acquisition.MaxValueEntropySUR(model, target_points=points)
        >>> gain(X.new_tensor([[[0.25]], [[0.75]]])).argmax().item()  # the maximum is near 0.25
        0
    """

    def __init__(
        self,
        model: Model,
        target_points: Tensor,
        maximize: bool = True,
        *,
        target_fidelities: Mapping[int, float] | None = None,
        samples: int = 32,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, None, maximize, target_fidelities, log)
        targets = self._points(target_points, "target_points")
        check_target_count(targets)
        z = normal_pairs(whole(samples, "samples", 2) // 2, targets.shape[-2]).to(targets)
        with torch.no_grad():
            points = self._today.project(targets)
            deviations = self._today.deviations(points, z)
        self._maxima = (self._sign * points.mean.unsqueeze(-2) + deviations).amax(dim=-1)
        self._resolution = _RESOLVED * points.nugget.amax(dim=-1, keepdim=True).sqrt()
        self._width = len(z)
        self.set_X_pending(X_pending)

    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        return torch.maximum(self._maxima, mean.amax(dim=-1, keepdim=True)) + self._resolution

    def _log_worth(self, gap: Array, variance: Array, covariance: Array, own: Array, noise: Array) -> Sloped:
        xp, std, total = module_of(gap), variance**0.5, own + noise
        margin = gap / -std
        g = at_most(at_least(margin, _LOWEST_MARGIN), _HIGHEST_MARGIN)
        correlation = covariance / variance * (covariance / total)
        # Far from the optimum phi(g) vanishes, so its largest value is factored out.
        exponent = g * g * -0.5
        highest = largest(exponent)
        scale = xp.exp(highest) / math.sqrt(2 * math.pi)
        scaled_r = xp.exp(at_least(exponent - highest, _NEGLIGIBLE)) / special_of(g).ndtr(g)
        r = scaled_r * scale
        scaled_share = scaled_r * (g + r)
        share = at_least(scaled_share * (scale * correlation), 1e-16)
        summed = (scaled_share * xp.log1p(-share) / -share).sum(-1)[..., None]
        constant = math.log(2 * gap.shape[-1] * math.sqrt(2 * math.pi))

        def partials() -> list[Array]:
            weights = scaled_share / ((1 - share) * summed)
            by_g = weights * (1 / (g + r) - g - 2 * r) * (g == margin)
            by_log_correlation = weights.sum(-1)[..., None] * (correlation > _UNCORRELATED)
            by_log_variance = -(by_g * g).sum(-1)[..., None] / 2 - by_log_correlation
            by_total = -by_log_correlation / total
            by_covariance = 2 * by_log_correlation / at_least(covariance, TINY)
            return [by_g / -std, by_log_variance / variance, by_covariance, by_total, by_total]

        return xp.log(at_least(correlation, _UNCORRELATED) * summed) + highest - constant, partials
