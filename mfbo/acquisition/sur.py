"""Stepwise uncertainty reduction, for the whole response, a statistic of it and a probability of exceedance."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition, Candidates, Noise
from mfbo.acquisition.climbing import Slopes, against, slopes_of, through
from mfbo.acquisition.conventions import LogAcquisition
from mfbo.acquisition.rate import log_value
from mfbo.core.posterior import Posterior
from mfbo.gp.belief import Projection, as_one_list
from mfbo.models.adapter import warp_of
from mfbo.numerics.arrays import Array, as_array, as_tensor, at_least, module_of, moved
from mfbo.numerics.exceedance import GainSum, log_gain, standard_margin
from mfbo.numerics.linalg import NUGGET, scaled
from mfbo.numerics.normal import TINY
from mfbo.numerics.resampling import running_sum
from mfbo.numerics.screening import is_screening, keeps_single_precision

MAX_POINTS = 100_000
_LEFT_OUT = -1e30  # The log weight of a point that only other models of a batch keep.
_LEAST_SHARE = 1e-4  # Of the prior variance, for float32 to leave two digits of a covariance.


class _IntegralSUR(BeliefAcquisition):
    """A gain summed over weighted points, which depends on how far each one's variance falls."""

    _targets: Projection
    _is_well_posed: bool | None = None

    def __init__(
        self, model: Model, integration_points: Tensor, weights: Tensor | None, future_noise: Noise, log: bool
    ) -> None:
        super().__init__(model, log, future_noise)
        points = self._points(integration_points, "integration_points")
        count = points.shape[-2]
        if count > MAX_POINTS:
            raise ValueError(f"At most {MAX_POINTS:,} integration points are supported; got {count:,}.")
        self._dtype = integration_points.dtype
        self._weights = points.new_full((count,), 1 / count) if weights is None else self._checked(weights, points)
        with torch.no_grad():
            self._all = self._today.project(points)

    def _checked(self, weights: Tensor, points: Tensor) -> Tensor:
        weights = torch.as_tensor(weights, dtype=torch.float64).detach()
        if weights.shape[-1:] != points.shape[-2:-1]:
            raise ValueError(f"weights must have one entry for each of {points.shape[-2]} points; got {weights.shape}.")
        if not (weights.isfinite().all() and (weights >= 0).all() and (weights.sum(dim=-1) > 0).all()):
            raise ValueError("weights must be finite and not negative, with at least one above zero.")
        weights = weights.to(points.device)
        return weights.unsqueeze(-2) if self._ensemble and weights.dim() > 1 else weights

    def _bears_single(self) -> bool:
        """A posterior variance is what a subtraction leaves of the prior's, and must be well above its rounding."""
        if not keeps_single_precision(self._device):
            return False
        targets = self._targets
        if self._belief.batch_shape or self._belief.in_single(targets.map_rows(lambda rows: rows[:1])) is None:
            return False
        if self._is_well_posed is None:
            self._is_well_posed = bool((targets.variance / targets.nugget).median() > _LEAST_SHARE / NUGGET)
        return self._is_well_posed

    def _summed_with_gradient(
        self, core: Posterior, X: Tensor, total: Callable[[Array], tuple[Array, Array] | None]
    ) -> Slopes | None:
        """`total` takes `batch x N x M` loadings to the `batch x N` log gains, and their slopes in those."""
        noise = self._pending_noise(X)
        loadings, back = against(core, as_array(X), self._targets, as_array(noise))
        if (summed := total(loadings)) is None:
            return None
        by_runs, by_noise = back(summed[1])
        return Slopes(moved(summed[0], -1, 0), by_runs + through(noise, X, by_noise))

    def _variance_drop(self, X: Tensor) -> Tensor:
        """`nu_n(x, x; X)` of Proposition 1 at the targets, `batch x N x M`."""
        if X.shape[-2] > 1 or self._belief.has_slopes:
            loadings = Candidates(self._belief, X, self._pending_noise).loadings(self._targets)
            return (loadings.square() if loadings.requires_grad else loadings.square_()).sum(dim=-2).movedim(0, -2)
        runs = as_one_list(X)
        if X.dim() == 3 and not X.requires_grad and is_screening(self._bears_single):
            points = self._belief.project(runs)
            single, targets = (self._belief.in_single(each) for each in (points, self._targets))
            assert single is not None and targets is not None
            variance, nugget, covariance = points.variance, points.nugget, self._belief.covariance(single, targets)
        else:
            (_, variance, nugget), covariance = self._belief.against(runs, self._targets)
        spread = (variance + nugget + self._pending_noise(runs)).rsqrt().unsqueeze(-1).to(covariance.dtype)
        loadings = scaled(covariance, spread)
        return loadings.square() if loadings.requires_grad else loadings.square_()


class VarianceSUR(_IntegralSUR):
    """The drop in the integrated posterior variance that runs at the candidates would bring.

    It is `sum_j w_j nu_n(x_j, x_j; X)`, where `nu_n(x_j, x_j; X)` is the variance that the candidates X would remove at
    the integration point `x_j`. For a warped model, each point's drop is scaled to the output's units.

    Args:
        model: A fitted model with one output and a Gaussian posterior.
        integration_points: The `M x d` points `x_j`, including the fidelity column.
        weights: The M weights `w_j`. The default is `1 / M` each.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way. The value is then what the candidates add to the gain of those runs.
        future_noise: The noise variance of the candidates and of the pending runs, as for
            `ExpectedQuantileImprovement`.
        relative: Whether to leave the drop on the warped scale. With a logarithmic warp, it is then the drop in the
            squared relative error.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> points = torch.linspace(0, 1, 50, dtype=torch.float64).unsqueeze(-1)
        >>> gain = mfbo.acquisition.VarianceSUR(model, points, log=False)
        >>> bool(0 < gain(X.new_tensor([[[0.5]]])) < gain.uncertainty())  # a run removes some of the variance
        True
    """

    def __init__(
        self,
        model: Model,
        integration_points: Tensor,
        weights: Tensor | None = None,
        *,
        log: bool = True,
        X_pending: Tensor | None = None,
        future_noise: Noise = None,
        relative: bool = False,
    ) -> None:
        super().__init__(model, integration_points, weights, future_noise, log)
        self._width = self._all.X.shape[-2]
        if (warp := warp_of(model)).name is not None and not relative:
            self._weights = self._weights * warp.secant(self._all.mean, self._all.variance).square()
        self.set_X_pending(X_pending)

    def uncertainty(self) -> Tensor:
        """Return the current integrated variance. Pending runs are ignored."""
        return self._mean_over_samples((self._weights * self._all.variance).sum(dim=-1)).to(self._dtype)

    def _prepare(self) -> None:
        self._targets = self._given_pending(self._all)

    def _log_value(self, X: Tensor) -> Tensor:
        drops = self._variance_drop(X)
        total = (drops @ self._weights.to(drops.dtype).unsqueeze(-1)).squeeze(-1).double()
        return total.clamp_min(TINY).log().movedim(-1, 0)

    def _with_gradient(self, core: Posterior, X: Tensor) -> Slopes | None:
        return self._summed_with_gradient(core, X, self._log_total)

    def _log_total(self, loadings: Array) -> tuple[Array, Array]:
        weights = as_array(self._weights)
        total = at_least((loadings * loadings) @ weights[..., None], TINY)
        return module_of(total).log(total[..., 0]), 2 * loadings * (weights[..., None, :] * (total > TINY) / total)


class ExceedanceSUR(_IntegralSUR):
    """Stepwise uncertainty reduction for the probability of exceeding a threshold (Stroh et al., Proposition 1).

    The gain of the candidates X is the expected drop in the integrated variance of `P(run > threshold)`, which is
    `sum_j w_j (Phi2(a_j, a_j; r_j(X)) - Phi(a_j)^2)`. At each integration point, `a = (m - threshold) / sqrt(v)`, where
    m and v are the mean and variance of a run there, and r is the fraction of v that X would explain. The gain is the
    same for the probability of staying below the threshold.

    The arguments that are not listed here are those of `VarianceSUR`.

    Args:
        threshold: The threshold, in the output's units.
        latent: Whether to ask where the mean exceeds the threshold, instead of a noisy run.
        prune: The fraction of the uncertainty that may be ignored, to save time. Integration points that together hold
            less than this are dropped, so the gain is too low by at most that much.

    Attributes:
        kept_share: The fraction of the integration points that were not dropped.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> points = torch.linspace(0, 1, 50, dtype=torch.float64).unsqueeze(-1)
        >>> gain = mfbo.acquisition.ExceedanceSUR(model, threshold=-0.5, integration_points=points)
        >>> gain(X.new_tensor([[[0.2]], [[0.6]]])).argmax().item()  # the response crosses -0.5 near 0.6
        1
    """

    def __init__(
        self,
        model: Model,
        threshold: float | Tensor,
        integration_points: Tensor,
        weights: Tensor | None = None,
        latent: bool = False,
        *,
        log: bool = True,
        X_pending: Tensor | None = None,
        prune: float = 1e-12,
        future_noise: Noise = None,
    ) -> None:
        super().__init__(model, integration_points, weights, future_noise, log)
        points = self._all
        if not 0 <= prune < 1:
            raise ValueError(f"prune must be at least 0 and below 1; got {prune!r}.")
        self._prune = prune
        with torch.no_grad():
            self._run_variance = points.variance if latent else points.variance + self._today.noise(points.X)
        self._a = self._margins(threshold)
        self.set_X_pending(X_pending)

    def uncertainty(self) -> Tensor:
        """Return the current integrated variance of the probability, the paper's `H_n`. Pending runs are ignored."""
        terms = log_gain(self._a, torch.zeros_like(self._a), self._all.variance / self._run_variance).exp()
        return self._mean_over_samples((self._weights * terms).sum(dim=-1)).to(self._dtype)

    def _margins(self, threshold: float | Tensor) -> Tensor:
        level, warp = torch.as_tensor(threshold, dtype=torch.float64, device="cpu"), warp_of(self.model)
        if level.numel() != 1 or not level.isfinite():
            raise ValueError(f"threshold must be one finite number; got {threshold!r}.")
        warp.check(level, "the threshold")
        return standard_margin(self._all.mean - warp(level.reshape(()).to(self._device)), self._run_variance)

    def _prepare(self) -> None:
        targets = self._given_pending(self._all)
        start = (self._all.variance - targets.variance) / self._run_variance
        most = targets.variance / self._run_variance
        log_weights = self._weights.clamp_min(TINY).log().expand_as(most)
        shares, order = (log_gain(self._a, start, most) + log_weights).softmax(dim=-1).sort(dim=-1)
        counts = running_sum(shares) >= self._prune
        self._width = int(counts.sum(dim=-1).max())
        self.kept_share = self._width / order.shape[-1]
        kept = order[..., -self._width :]
        self._targets = targets.take(kept)
        a, start, most, log_weights, variance = (
            t.gather(-1, kept) for t in (self._a, start, most, log_weights, self._run_variance)
        )
        log_weights = log_weights.where(counts[..., -self._width :], _LEFT_OUT)
        self._gains = GainSum(a, start, most, log_weights, variance)
        self._width *= self._gains.width

    def _log_value(self, X: Tensor) -> Tensor:
        return self._gains(self._variance_drop(X)).movedim(-1, 0)

    def _with_gradient(self, core: Posterior, X: Tensor) -> Slopes | None:
        return self._summed_with_gradient(core, X, self._log_total)

    def _log_total(self, loadings: Array) -> tuple[Array, Array] | None:
        found = self._gains.with_slopes(loadings * loadings)
        return found and (found[0], 2 * loadings * found[1])


class ExceedanceAtMargins(ExceedanceSUR):
    """`ExceedanceSUR` that is given each point's standard margin in place of the threshold. Internal."""

    def _margins(self, threshold: float | Tensor) -> Tensor:
        margins = torch.as_tensor(threshold).to(self._all.mean)
        return (margins.unsqueeze(-2) if self._ensemble and margins.dim() > 1 else margins).expand_as(self._all.mean)


class StatisticSUR(VarianceSUR):
    """The drop in the posterior variance of a weighted sum of the response, `sum_j a_j f(x_j)`.

    A mean over random inputs is exactly such a sum. Any smooth statistic is one to first order, where `a_j` is its
    derivative with respect to the response at `x_j`.

    The arguments that are not listed here are those of `VarianceSUR`.

    Args:
        points: The `M x d` points `x_j`, including the fidelity column.
        coefficients: The M coefficients `a_j`, of either sign, for the response in its own units.
        pointwise: Whether to add up the drops in variance at the separate points instead, as
            `(sum_j |a_j|) sum_j |a_j| nu_n(x_j, x_j; X)`. This suits a quantile or a probability. Their derivatives
            change with the response, so errors along a boundary need not cancel.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> points = torch.linspace(0, 1, 50, dtype=torch.float64).unsqueeze(-1)
        >>> gain = mfbo.acquisition.StatisticSUR(model, points, torch.full((50,), 1 / 50), log=False)  # the mean
        >>> bool(0 < gain(X.new_tensor([[[0.5]]])) < gain.uncertainty())
        True
    """

    def __init__(
        self,
        model: Model,
        points: Tensor,
        coefficients: Tensor,
        *,
        pointwise: bool = False,
        log: bool = True,
        X_pending: Tensor | None = None,
        future_noise: Noise = None,
    ) -> None:
        sizes = coefficients.detach().double().abs().clamp_min(TINY**0.25)
        weights = sizes * sizes.sum(dim=-1, keepdim=True) if pointwise else sizes.square()
        super().__init__(model, points, weights, log=log, X_pending=X_pending, future_noise=future_noise)
        signs = coefficients.detach().sign().to(self._weights)
        self._slopes = None
        if not pointwise:
            self._slopes = self._weights.sqrt() * (signs.unsqueeze(-2) if self._ensemble and signs.dim() > 1 else signs)

    def uncertainty(self) -> Tensor:
        """Return the current variance of the sum, or its bound if `pointwise`. Pending runs are ignored."""
        if self._slopes is None:
            return super().uncertainty()
        variance = self._slopes.unsqueeze(-2) @ self._today.joint(self._all) @ self._slopes.unsqueeze(-1)
        return self._mean_over_samples(variance[..., 0, 0]).to(self._dtype)

    def _log_value(self, X: Tensor) -> Tensor:
        if self._slopes is None:
            return super()._log_value(X)
        loadings = Candidates(self._belief, X, self._pending_noise).loadings(self._targets)
        return (loadings @ self._slopes.unsqueeze(-1)).square().sum(dim=(-2, -1)).clamp_min(TINY).log()

    def _with_gradient(self, core: Posterior, X: Tensor) -> Slopes | None:
        if self._slopes is None:
            return super()._with_gradient(core, X)
        return self._summed_with_gradient(core, X, self._log_square)

    def _log_square(self, loadings: Array) -> tuple[Array, Array]:
        slopes = as_array(cast(Tensor, self._slopes))[..., None, :]
        total = (loadings * slopes).sum(-1)[..., None]
        square = at_least(total * total, TINY)
        return module_of(square).log(square[..., 0]), 2 * total * slopes / square


class SumOfGains(LogAcquisition):
    """The logarithm of the sum of several gains, which share their pending runs. Internal."""

    def __init__(self, model: Model, gains: Sequence[AcquisitionFunction]) -> None:
        super().__init__(model)
        self._gains = tuple(gains)
        self._submodules = torch.nn.ModuleList(gains)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        for gain in self._gains:
            gain.set_X_pending(X_pending)

    def log_value(self, X: Tensor) -> Tensor:
        return torch.stack([log_value(gain, X) for gain in self._gains]).logsumexp(dim=0)

    def slopes(self, X: Tensor) -> Slopes | None:
        """As `slopes_of`."""
        found = [own for gain in self._gains if (own := slopes_of(gain, X)) is not None]
        if len(found) < len(self._gains):
            return None
        values, gradients = (torch.stack(list(map(as_tensor, part))) for part in zip(*found, strict=True))
        gradient = (values.softmax(dim=0)[..., None, None] * gradients).sum(dim=0)
        return Slopes(as_array(values.logsumexp(dim=0)), as_array(gradient))
