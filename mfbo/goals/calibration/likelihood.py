"""The chance of one output's measurements, given an emulator's prediction of them.

What separates a measurement from the prediction is normal: the emulator's error, what a curve's components leave out,
any discrepancy, and the noise. All but the noise have few dimensions, so the Woodbury identity applies.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.models.outputs.curve import Expansion
from mfbo.space.measurements import Measured

# Two lognormal priors: the median as a share of the measurements' spread, and the deviation of the logarithm.
_NOISE_PRIOR, _DISCREPANCY_PRIOR = (0.03, 2.5), (0.1, 1.5)
_LEAST_NOISE = 1e-6  # Of the spread. Below it, rounding would swamp the likelihood.
_LENGTHSCALE = 0.5  # Of a discrepancy, as a share of a setting's range or of a curve's length.
_KNOTS, _FEATURES = 256, 32


class Discrepancy:
    """A Matérn 5/2 process of unit variance over the settings and along a curve, by its leading eigenfunctions.

    Args:
        settings: `E x k`, as shares of their ranges.
    """

    def __init__(self, settings: Tensor, size: int) -> None:
        self._size = size
        cells = self._cells(settings).flatten(0, 1)
        self._knots = cells[torch.linspace(0, len(cells) - 1, min(len(cells), _KNOTS)).round().long()]
        values, vectors = torch.linalg.eigh(self._correlation(self._knots))
        count = min(_FEATURES, int((values > 1e-10 * values[-1]).sum()))
        self._weights = vectors[:, -count:] / values[-count:].sqrt()

    def features(self, settings: Tensor) -> Tensor:
        """`n x size x m`. With standard normal weights, their sum is the process."""
        return self._correlation(self._cells(settings)) @ self._weights

    def _cells(self, settings: Tensor) -> Tensor:
        along = torch.linspace(0, 1, self._size, dtype=torch.float64).expand(len(settings), -1)
        return torch.cat([settings.unsqueeze(1).expand(-1, self._size, -1), along.unsqueeze(-1)], dim=-1)

    def _correlation(self, cells: Tensor) -> Tensor:
        r = math.sqrt(5) * torch.cdist(cells, self._knots) / _LENGTHSCALE
        return (1 + r + r.square() / 3) * (-r).exp()


class Fit(NamedTuple):
    """How each of some samples of the unknowns fits one output.

    Attributes:
        misfit: The squared length of the residuals, in their own deviations. It is chi-squared if the model holds.
        slopes: `... x E x k`, the derivatives of the log likelihood by the emulator's means.
        left: `... x E x size`, what is taken for noise, in its deviations.
        shift, shift_factor: The mean of the discrepancy's weights, and F such that their covariance is `F @ F.T`.
    """

    log_likelihood: Tensor
    misfit: Tensor
    slopes: Tensor
    left: Tensor
    shift: Tensor
    shift_factor: Tensor


class Likelihood:
    """One output's. It has a normal score for its noise if that is unknown, and then one for any discrepancy's size.

    Args:
        spread: How much the output varies, in its units.
        settings: For a discrepancy, those of its measurements as shares of their ranges.
    """

    def __init__(self, measured: Measured, expansion: Expansion, spread: float, settings: Tensor | None) -> None:
        self.measured, self.expansion, self._spread = measured, expansion, spread
        self.discrepancy = None if settings is None else Discrepancy(settings, measured.mean.shape[-1])
        self.scores = (not measured.noise_is_known) + (settings is not None)
        self._present = measured.weight > 0
        self._rows = torch.cat([expansion.basis, expansion.shapes])
        self._features = measured.mean.new_zeros(*measured.mean.shape, 0)
        if self.discrepancy and settings is not None:
            self._features = self.discrepancy.features(settings)
        warped = expansion.warp(measured.mean)
        self._warped = warped.where(expansion.warp.inverse(warped).isclose(measured.mean) & self._present, torch.nan)
        columns = len(measured.rows) * len(self._rows) + self._features.shape[-1]
        self.width = 4 * columns**2 + measured.mean.numel() * (8 + len(self._rows) + self._features.shape[-1])

    def noise(self, scores: Tensor) -> Tensor:
        """The deviation of a measurement of unit weight."""
        if self.measured.noise_is_known:
            return scores.new_ones(scores.shape[:-1])
        return self._deviation(_NOISE_PRIOR, scores[..., 0])

    def amplitude(self, scores: Tensor) -> Tensor:
        """The discrepancy's deviation."""
        if self.discrepancy is None:
            return scores.new_zeros(scores.shape[:-1])
        return self._deviation(_DISCREPANCY_PRIOR, scores[..., -1])

    def log_likelihood(self, mean: Tensor, covariance: Tensor, scores: Tensor) -> Tensor:
        """Up to a constant, from the emulator's `... x k x E` means and `... x k x E x E` covariances."""
        return self._solved(mean, covariance, scores).log_likelihood

    def fit(self, mean: Tensor, covariance: Tensor, scores: Tensor) -> Fit:
        solved = self._solved(mean, covariance, scores)
        own, shape = len(self._rows) * mean.shape[-1], (len(self._rows), mean.shape[-1])
        root = torch.linalg.solve_triangular(solved.factor, solved.prior.mT, upper=False).mT
        weights = (root @ solved.whitened).squeeze(-1)
        explained = solved.secant * (weights[..., :own].unflatten(-1, shape).mT @ self._rows)
        explained = explained + (self._features @ weights[..., None, own:, None]).squeeze(-1)
        left = solved.residual - explained
        slopes = (solved.precision * left * solved.secant) @ self.expansion.basis.T
        left = left * solved.precision.sqrt()
        return Fit(solved.log_likelihood, solved.misfit, slopes, left, weights[..., own:], root[..., own:, :])

    def _deviation(self, prior: tuple[float, float], score: Tensor) -> Tensor:
        return self._spread * (prior[0] * (prior[1] * score).exp() + _LEAST_NOISE)

    def _linearised(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals, and the slope that carries a warped prediction to its measurement."""
        warp = self.expansion.warp
        warped = self.expansion.center + mean.mT @ self.expansion.basis
        predicted = warp.inverse(warped)
        residual = (self.measured.mean - predicted).where(self._present, 0)
        if warp.name is None:
            return residual, residual.new_ones(1, 1)
        distance = self._warped - warped
        return residual, (residual / distance).where(distance.abs() > 1e-6, 1 / warp.slope(predicted))

    def _solved(self, mean: Tensor, covariance: Tensor, scores: Tensor) -> "_Solved":
        measured, noise = self.measured, self.noise(scores)
        residual, secant = self._linearised(mean)
        variance = (noise[..., None, None].square() / measured.weight).clamp_min((_LEAST_NOISE * self._spread) ** 2)
        precision = 1 / (variance + secant.square() * self.expansion.scatter)
        gram, pull = self._normal_equations(precision, secant, residual)
        prior = self._prior_factor(covariance, self.amplitude(scores))
        inner = prior.mT @ gram @ prior + torch.eye(prior.shape[-1], dtype=prior.dtype)
        factor, failed = torch.linalg.cholesky_ex(inner)
        whitened = torch.linalg.solve_triangular(factor, prior.mT @ pull.unsqueeze(-1), upper=False)
        misfit = (precision * residual.square()).sum(dim=(-2, -1)) - whitened.square().sum(dim=(-2, -1))
        misfit = misfit.clamp_min(0) + measured.scatter / noise.square()
        repeats = measured.total - int(self._present.sum())
        log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1) + repeats * noise.log()
        log_volume = log_volume - precision.where(self._present, 1).log().sum(dim=(-2, -1)) / 2
        value = (-misfit / 2 - log_volume).where(failed == 0, -math.inf)
        return _Solved(value, misfit, residual, secant, precision, prior, factor, whitened)

    def _normal_equations(self, precision: Tensor, secant: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """`A' P A` and `A' P r`, where A's columns are the expansion's rows in each experiment, and the features."""
        weighted = (precision * secant).unsqueeze(-2) * self._rows
        blocks = (weighted * secant.unsqueeze(-2)) @ self._rows.T
        gram = blocks.movedim(-3, -1).diag_embed().transpose(-3, -2).flatten(-4, -3).flatten(-2)
        pull = (weighted * residual.unsqueeze(-2)).sum(dim=-1).mT.flatten(-2)
        if self.discrepancy is None:
            return gram, pull
        features = self._features.flatten(0, 1)
        cross = torch.einsum("...eks,esm->...kem", weighted, self._features).flatten(-3, -2)
        own = (precision.flatten(-2).unsqueeze(-2) * features.T) @ features
        gram = torch.cat([torch.cat([gram, cross], dim=-1), torch.cat([cross.mT, own], dim=-1)], dim=-2)
        return gram, torch.cat([pull, (precision * residual).flatten(-2) @ features], dim=-1)

    def _prior_factor(self, covariance: Tensor, amplitude: Tensor) -> Tensor:
        """A factor of the covariance of those columns' weights."""
        k, count = covariance.shape[-3:-1]
        own = len(self._rows) * count
        diagonal = covariance.new_ones(*covariance.shape[:-3], own + self._features.shape[-1])
        diagonal[..., own:] = amplitude.unsqueeze(-1)
        factor, roots = diagonal.diag_embed(), _root(covariance)
        for i in range(k):
            factor[..., i * count : (i + 1) * count, i * count : (i + 1) * count] = roots[..., i, :, :]
        return factor


class _Solved(NamedTuple):
    log_likelihood: Tensor
    misfit: Tensor
    residual: Tensor
    secant: Tensor
    precision: Tensor
    prior: Tensor
    factor: Tensor
    whitened: Tensor


def _root(covariance: Tensor) -> Tensor:
    """A factor of covariances that rounding may have left with eigenvalues below zero."""
    if covariance.shape[-1] == 1:
        return covariance.clamp_min(0).sqrt()
    jitter = 1e-8 * covariance.diagonal(dim1=-2, dim2=-1)
    factor, failed = torch.linalg.cholesky_ex(covariance + jitter.diag_embed())
    if failed.any():
        values, vectors = torch.linalg.eigh(covariance[failed > 0].nan_to_num())
        factor[failed > 0] = vectors * values.clamp_min(0).sqrt().unsqueeze(-2)
    return factor
