"""Expected improvements for noisy runs (Picheny et al. 2013)."""

from collections.abc import Mapping
from statistics import NormalDist

from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import Noise
from mfbo.acquisition.incumbent import IncumbentAcquisition
from mfbo.checks import finite
from mfbo.core.bridge import Sloped
from mfbo.models.adapter import device_of
from mfbo.models.moments import rough_means
from mfbo.numerics.arrays import Array, at_least, module_of
from mfbo.numerics.normal import TINY, positive_part


def quantile_factor(beta: float) -> float:
    """`Phi^-1(beta)`, for a beta in the paper's range."""
    if not 0.5 <= finite(beta, "beta") < 1:
        raise ValueError(f"beta must be at least 0.5 and below 1; got {beta!r}.")
    return NormalDist().inv_cdf(beta)


class ExpectedQuantileImprovement(IncumbentAcquisition):
    """Expected quantile improvement (EQI), for noisy runs (Picheny et al., eq. 15).

    It is the expected improvement, after one more run, of the best `beta`-quantile among the design points. With
    posterior variance v and future noise variance t, the future quantile is normally distributed. Its mean is
    `Phi^-1(beta) sqrt(t v / (t + v))` from the posterior mean, on the pessimistic side, and its standard deviation is
    `v / sqrt(t + v)`. On a multi-fidelity model, `MaxRateSUR` of this criterion is EQIE (He et al. 2017).

    Args:
        model: A fitted model with one output and a Gaussian posterior.
        future_noise: The noise variance of the next run: a number, a function from `... x d` points to `...` variances,
            or `None` for the model's own.
        beta: The level of the quantile. With 0.5 it compares means, and it is more cautious the nearer it is to 1.
        maximize: Whether the response is to be maximised, or else minimised.
        target_fidelities: The fidelity at which the quantiles are taken, as `{column: value}`. The default is a
            multi-fidelity model's own target.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way. They are assumed to return the posterior mean.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> eqi = mfbo.acquisition.ExpectedQuantileImprovement(model, future_noise=0.01, maximize=False)
        >>> eqi(X.new_tensor([[[0.25]], [[0.75]]])).argmax().item()  # the minimum is near 0.75
        1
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
        super().__init__(model, future_noise, maximize, target_fidelities, log)
        self._factor = quantile_factor(beta)
        self.set_X_pending(X_pending)

    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        return (mean - self._factor * std).amax(dim=-1, keepdim=True)

    def _log_worth(self, gap: Array, variance: Array, covariance: Array, own: Array, noise: Array) -> Sloped:
        xp, total = module_of(gap), own + noise
        left = (variance * noise + (variance * own - covariance**2)) / total
        spread, moved, least = at_least(left, TINY) ** 0.5, covariance / total**0.5, 1e-30 * variance**0.5
        std = xp.maximum(moved, least)
        z = (gap - self._factor * spread) / std
        value, slope = positive_part(z)

        def partials() -> list[Array]:
            by_left, by_log_std = -self._factor * slope / std * (left > TINY) / (2 * spread), 1 - slope * z
            by_log_moved = by_log_std * (moved > least)
            by_variance = by_left + (by_log_std - by_log_moved) / (2 * variance)
            by_covariance = by_log_moved / at_least(covariance, TINY) - 2 * by_left * covariance / total
            by_total = (by_left * moved**2 - by_log_moved / 2) / total
            return [slope / std, by_variance, by_covariance, by_total, by_total]

        return xp.log(std) + value, partials


class PlugInExpectedImprovement(IncumbentAcquisition):
    """Expected improvement over the best posterior mean among the design points.

    On a multi-fidelity model, the improvement is that of the response at the target fidelity. It is multiplied by the
    correlation between the run and that response (Huang et al. 2006).

    The arguments are those of `ExpectedQuantileImprovement`, without `future_noise` and `beta`.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> ei = mfbo.acquisition.PlugInExpectedImprovement(model)
        >>> ei(X.new_tensor([[[0.25]], [[0.75]]])).argmax().item()  # the maximum is near 0.25
        0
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
        super().__init__(model, None, maximize, target_fidelities, log)
        self.set_X_pending(X_pending)

    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        return mean.amax(dim=-1, keepdim=True)

    def _log_worth(self, gap: Array, variance: Array, covariance: Array, own: Array, noise: Array) -> Sloped:
        return _log_correlated_improvement(gap, variance, covariance, own)


class ImprovementOnRuns(PlugInExpectedImprovement):
    """Expected improvement on the best mean among those of some `batch x n x d` points that count. Internal.

    If only dear runs count, a run at what only cheap ones vouch for is an improvement.
    """

    def __init__(
        self, model: Model, points: Tensor, counts: Tensor, maximize: bool, target_fidelities: Mapping[int, float]
    ) -> None:
        means = rough_means(model, points) * (1 if maximize else -1)
        best = means.where(counts, means.amin(dim=-1, keepdim=True)).amax(dim=-1, keepdim=True)
        self._incumbent = best.to(device_of(model))
        super().__init__(model, maximize, target_fidelities=target_fidelities)

    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        return self._incumbent


class AugmentedExpectedImprovement(IncumbentAcquisition):
    """Augmented expected improvement (AEI), for noisy runs (Huang et al. 2006).

    It is the expected improvement times `1 - sqrt(t / (v + t))`, where t is the noise variance and v is the posterior
    variance. The improvement is over the posterior mean at the design point with the best `beta`-quantile. Fidelities
    are treated as in `PlugInExpectedImprovement`.

    Args:
        model: A fitted model with one output and a Gaussian posterior.
        maximize: Whether the response is to be maximised, or else minimised.
        future_noise: The noise variance of the next run, as for `ExpectedQuantileImprovement`.
        beta: The level of the quantile. The default, about 0.84, is one standard deviation from the mean.
        target_fidelities: The target fidelity, as `{column: value}`. The default is a multi-fidelity model's own
            target.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way. They are assumed to return the posterior mean.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> aei = mfbo.acquisition.AugmentedExpectedImprovement(model)
        >>> aei(X.new_tensor([[[0.25]], [[0.75]]])).argmax().item()  # the maximum is near 0.25
        0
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
        super().__init__(model, future_noise, maximize, target_fidelities, log)
        self._factor = quantile_factor(beta)
        self.set_X_pending(X_pending)

    def _best(self, mean: Tensor, std: Tensor) -> Tensor:
        return mean.gather(-1, (mean - self._factor * std).argmax(dim=-1, keepdim=True))

    def _log_worth(self, gap: Array, variance: Array, covariance: Array, own: Array, noise: Array) -> Sloped:
        total, deviation = (own + noise) ** 0.5, at_least(noise, TINY) ** 0.5
        factor = own / (total * (total + deviation))  # The same, without the subtraction.
        value, improvement = _log_correlated_improvement(gap, variance, covariance, own)

        def partials() -> list[Array]:
            *others, by_own, _ = improvement()
            by_sum = -(1 / total + 1 / (total + deviation)) / (2 * total)
            return [*others, by_own + 1 / own + by_sum, by_sum - (noise > TINY) / (2 * deviation * (total + deviation))]

        return value + module_of(gap).log(factor), partials


def _log_correlated_improvement(gap: Array, variance: Array, covariance: Array, own: Array) -> Sloped:
    std = variance**0.5
    z, correlation = gap / std, covariance / std / own**0.5
    value, slope = positive_part(z)

    def partials() -> list[Array]:
        by_log_correlation = module_of(gap).ones_like(correlation) * (correlation > 1e-30)
        by_variance = (1 - slope * z - by_log_correlation) / (2 * variance)
        by_covariance = by_log_correlation / at_least(covariance, TINY)
        return [slope / std, by_variance, by_covariance, -by_log_correlation / (2 * own), 0 * own]

    return value + module_of(gap).log(std * at_least(correlation, 1e-30)), partials
