"""Stepwise uncertainty reduction for a statistic of the response, such as its mean or a quantile."""

from collections.abc import Sequence
from typing import cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import Candidates, Noise
from mfbo.acquisition.climbing import Slopes, slopes_of
from mfbo.acquisition.conventions import LogAcquisition
from mfbo.acquisition.rate import log_value
from mfbo.acquisition.sur import VarianceSUR
from mfbo.core.posterior import Posterior
from mfbo.numerics.arrays import Array, as_array, as_tensor, at_least, module_of
from mfbo.numerics.normal import TINY


class StatisticSUR(VarianceSUR):
    """The drop in the posterior variance of `sum_j a_j f(x_j)`, which is exact for a mean over random inputs.

    Any smooth statistic is such a sum to first order, where `a_j` is its slope in the response at `x_j`.

    Args:
        points: `M x d`, with the fidelity column.
        coefficients: `M`, of either sign, for the response in its own units.
        pointwise: Count the drop at each point, as `(sum_j |a_j|) sum_j |a_j| nu_n(x_j, x_j; X)`. This suits a quantile
            or a probability, whose slopes move with the response, so that errors along a boundary need not cancel.

    The other arguments are those of `VarianceSUR`.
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
        """Today's variance of the sum, or its pointwise bound, not counting pending runs."""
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
