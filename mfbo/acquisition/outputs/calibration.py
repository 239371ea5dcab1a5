"""What a run tells about the posterior of a simulator's unknowns."""

from collections.abc import Sequence
from functools import partial

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition, Candidates, Noise
from mfbo.acquisition.outputs.beliefs import checked_noises, output_models
from mfbo.acquisition.outputs.variance import OutputGains
from mfbo.gp.runs import check_finite
from mfbo.models.adapter import warp_of
from mfbo.models.outputs.stacking import grouped
from mfbo.numerics.devices import chunk_rows
from mfbo.numerics.normal import TINY


class CalibrationSUR(OutputGains):
    """The information that runs are expected to give about a simulator's unknown inputs, in nats and to first order.

    A run changes the emulator's mean, and so changes the log likelihood of each posterior sample of the unknowns. A
    change that is the same for all the samples leaves the posterior as it was. The value is therefore half the variance
    of the change over the samples, in expectation over the run's result. That is the expected Kullback-Leibler
    divergence from the current posterior to the next one, and it does not depend on how narrow the posterior is
    compared with the prior.

    Args:
        model: A fitted model of the m outputs that were measured.
        points: `S x E x d` points, including the fidelity column. They are S samples of the posterior, each combined
            with the settings of E experiments.
        slopes: The `S x E x m` derivatives of each sample's log likelihood with respect to the mean of each output at
            each point, on the warped scale if there is a warp. For a measurement y with noise standard deviation s, and
            a prediction with mean f and variance v, the derivative is `(y - f) / (s**2 + v)`. It is zero for anything
            that was not measured.
        future_noise: For each output, the noise variance of the next run, as for `VarianceSUR`.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way. The value is then what the candidates add to the gain of those runs.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> points = torch.linspace(0.48, 0.56, 16, dtype=torch.float64).view(16, 1, 1)  # posterior samples
        >>> posterior = model.posterior(points)
        >>> slopes = ((0.0 - posterior.mean) / (0.1**2 + posterior.variance)).detach()  # 0.0 was measured
        >>> mfbo.acquisition.CalibrationSUR(model, points, slopes)(X.unsqueeze(-2)).shape
        torch.Size([8])
    """

    def __init__(
        self,
        model: Model,
        points: Tensor,
        slopes: Tensor,
        *,
        future_noise: Sequence[Noise] | None = None,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        members = output_models(model, range(model.num_outputs))
        if points.dim() < 3 or points.shape[-3] < 2 or slopes.shape != (*points.shape[:-1], len(members)):
            raise ValueError(
                f"points must be S x E x d with two samples or more, and slopes S x E x {len(members)}; got "
                f"{tuple(points.shape)} and {tuple(slopes.shape)}."
            )
        check_finite(slopes, "slopes")
        noises = [None] * len(members) if future_noise is None else checked_noises(future_noise, model)
        groups = grouped(members, [future_noise is None and warp_of(member).name is None for member in members])
        parts = [
            _OneOutput(group.model, points.unsqueeze(-4), slopes[..., group.outputs].movedim(-1, -3), None)
            if group.is_stacked
            else _OneOutput(group.model, points, slopes[..., group.outputs[0]], noises[group.outputs[0]])
            for group in groups
        ]
        super().__init__(model, groups, parts, [1.0] * len(members), log, X_pending)
        self._parts = parts

    def uncertainty(self) -> Tensor:
        """Return the information that exact knowledge of the simulator would give. Pending runs are ignored."""
        parts = zip(self._parts, self._is_stacked, strict=True)
        each = [part.uncertainty().sum(dim=-1) if is_stacked else part.uncertainty() for part, is_stacked in parts]
        return torch.stack(each).sum(dim=0)


class _OneOutput(BeliefAcquisition):
    def __init__(self, model: Model, points: Tensor, slopes: Tensor, noise: Noise) -> None:
        super().__init__(model, True, noise)
        with torch.no_grad():
            self._all = self._today.project(self._points(points.flatten(-3, -2), "points"))
        self._slopes = self._with_sample_dim(slopes.detach().to(self._device, torch.float64))
        self._width = self._all.X.shape[-2]
        self.set_X_pending(None)

    @torch.no_grad()
    def uncertainty(self) -> Tensor:
        settings = self._slopes.shape[-1]
        step = settings * chunk_rows(settings * self._width * self._today.batch_shape.numel(), self._device)
        blocks = (self._all.map_rows(partial(_rows, start=i, count=step)) for i in range(0, self._width, step))
        moves = torch.cat([self._moves(self._today.covariance(block, self._all)) for block in blocks], dim=-2)
        by_sample = self._moves(moves.mT)
        spread = by_sample.diagonal(dim1=-2, dim2=-1).mean(dim=-1) - by_sample.mean(dim=(-2, -1))
        if self._ensemble:  # Its members also disagree about the mean.
            apart = self._all.mean - self._all.mean.mean(dim=-2, keepdim=True)
            spread = spread + self._moves(apart.unsqueeze(-2)).squeeze(-2).var(dim=-1, correction=0)
        return self._mean_over_samples(spread.clamp_min(0) / 2)

    def _prepare(self) -> None:
        self._targets = self._given_pending(self._all)

    def _log_value(self, X: Tensor) -> Tensor:
        moves = self._moves(Candidates(self._belief, X, self._pending_noise).loadings(self._targets))
        return (moves.var(dim=-1, correction=0).sum(dim=-1) / 2).clamp_min(TINY).log()

    def _moves(self, rows: Tensor) -> Tensor:
        """From `... x k x SE` moves of the mean to `... x k x S` of the log likelihood."""
        return (rows.unflatten(-1, self._slopes.shape[-2:]) * self._slopes.unsqueeze(-3)).sum(dim=-1)


def _rows(matrix: Tensor, start: int, count: int) -> Tensor:
    return matrix[..., start : start + count, :]
