"""The formula of `ConstrainedImprovement` on arrays, with its partial derivatives."""

from torch import Tensor

from mfbo.acquisition.outputs.limits import FAR, Limits
from mfbo.core.bridge import Sloped
from mfbo.gp.belief import Pair
from mfbo.numerics.arrays import Array, as_array, at_least, largest, module_of, side_by_side, transposed
from mfbo.numerics.normal import positive_part

_NOTHING_SETTLED = 1e-60


def log_constrained_improvement(
    sign: float, limits: Limits | None, lower: Tensor, inflation: Tensor, numbers: Array, noise: Array
) -> Sloped:
    """The `... x 1 x 1` value, from the outputs' `... x m x 5` pairs and `... x m x 1` noise. The objective is first.

    Args:
        lower, inflation: What is to be beaten, `... x 1 x 1`, and the factor on the objective's deviation, `... x 1`.
    """
    xp, (mean, variance, covariance, own, nugget) = module_of(numbers), Pair.of(numbers)
    std, observed, is_capped = variance**0.5, own + nugget + noise, covariance**2 >= own * variance
    shares = xp.where(is_capped, own, covariance**2 / variance) / observed
    spread = std[..., :1, :] * as_array(inflation)[..., None]
    standard = (sign * mean[..., :1, :] - as_array(lower)) / spread
    z = at_least(standard, -FAR)
    log_volume, slope = positive_part(z)
    value, weights = log_volume + xp.log(spread), xp.ones_like(shares)
    if limits is not None:
        log_inside, log_slopes, by_limits = limits.with_slopes(mean, std)
        of_the_objective = xp.logaddexp(log_slopes[..., :1, :], xp.log(slope))
        through_the_volume = xp.exp(xp.log(slope) - of_the_objective)
        log_slopes[..., :1, :] = of_the_objective
        weights = xp.exp(2 * (log_slopes - largest(transposed(log_slopes))))
        value, weights = value + _over_outputs(log_inside), weights / _over_outputs(weights)
    settled = _over_outputs(weights * shares)

    def partials() -> list[Array]:
        by_shares = weights * (settled > _NOTHING_SETTLED) / at_least(settled, _NOTHING_SETTLED)
        by_z, by_mean, by_log_std = slope, xp.zeros_like(shares), xp.zeros_like(shares)
        if limits is not None:
            by_log_slopes = 2 * by_shares * (shares - settled)
            by_log_slope = by_log_slopes[..., :1, :] * through_the_volume
            by_log_slopes[..., :1, :] -= by_log_slope
            by_mean, by_log_std = by_limits(by_log_slopes)
            # The slope is `Phi / Psi`, and `Psi = phi + z Phi`, so `phi / Phi` is its reciprocal less z.
            by_z = slope + by_log_slope * (1 / slope - z - slope)
        by_z = by_z * (standard == z)
        by_mean[..., :1, :] += sign * by_z / spread
        by_log_std[..., :1, :] += 1 - by_z * z
        by_observed, by_explained = -by_shares * shares / observed, by_shares / observed
        by_square = by_explained * ~is_capped / variance
        by_variance = (by_log_std / 2 - by_square * covariance**2) / variance
        columns = [
            by_mean,
            by_variance,
            2 * by_square * covariance,
            by_observed + by_explained * is_capped,
            by_observed,
        ]
        return [side_by_side(columns), by_observed]

    return value + xp.log(at_least(settled, _NOTHING_SETTLED)), partials


def _over_outputs(array: Array) -> Array:
    return array.sum(-2)[..., None, :]
