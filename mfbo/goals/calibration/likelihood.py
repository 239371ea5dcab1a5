"""The chance of one output's measurements, given an emulator's prediction of them.

A measurement differs from the prediction by the emulator's error, what a curve's components leave out, any discrepancy,
and the noise. All but the noise are normal and have few dimensions, so the Woodbury identity applies.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.goals.calibration.errors import Errors, Pooled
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
        fitted: The same shape. The prediction, with what the emulator's error and any discrepancy explain.
        shift, shift_factor: The mean of the discrepancy's weights, and F such that their covariance is `F @ F.T`.
    """

    log_likelihood: Tensor
    misfit: Tensor
    slopes: Tensor
    left: Tensor
    fitted: Tensor
    shift: Tensor
    shift_factor: Tensor


class Likelihood:
    """One output's. It has a normal score for its noise if that is unknown, and then one for any discrepancy's size.

    Args:
        expansion: A curve's, or how a number at all its settings follows from that at those where it is emulated.
        spread: How much the output varies, in its units.
        settings: For a discrepancy, those of its measurements as shares of their ranges.
        scatter: `batch x k`, the variances of one run's modelled numbers, if each reading is such a draw.
    """

    def __init__(
        self,
        measured: Measured,
        expansion: Expansion,
        spread: float,
        settings: Tensor | None,
        scatter: Tensor | None = None,
    ) -> None:
        self.measured, self.expansion, self.spread, self._scatter = measured, expansion, spread, scatter
        self.errors = errors = Errors(measured, _LEAST_NOISE * spread)
        self.discrepancy = None if settings is None else Discrepancy(settings, measured.mean.shape[-1])
        self.scores = (not measured.noise_is_known) + (settings is not None)
        self._rows = torch.cat([expansion.basis, expansion.shapes])
        self._features = errors.mean.new_zeros(*errors.mean.shape, 0)
        if self.discrepancy and settings is not None:
            self._features = self.discrepancy.features(settings).view(*errors.mean.shape, -1)
        self._rotated_features = errors.rotated(self._features.mT).mT
        warped, is_present = expansion.warp(errors.mean), errors.grouped(measured.weight) > 0
        self._warped = warped.where(expansion.warp.inverse(warped).isclose(errors.mean) & is_present, torch.nan)
        # A rotation mixes the cells, so its slopes are the fixed ones at the measurements.
        self._slopes = (1 / expansion.warp.slope(errors.mean)).where(self._warped.isfinite(), 1.0)
        fixed = torch.ones_like(errors.mean) if errors.rotation is None else self._slopes
        self._loadings = errors.rotated(fixed.unsqueeze(-2) * self._rows).mT
        self._products = (self._loadings.unsqueeze(-1) * self._loadings.unsqueeze(-2)).flatten(-2)
        columns = len(errors.mean) * len(self._rows) + self._features.shape[-1]
        per_cell = 8 + (len(self._rows) + self._features.shape[-1]) * (settings is not None)
        self.width = 4 * columns**2 + measured.mean.numel() * per_cell + 4 * measured.values.numel()

    def noise(self, scores: Tensor) -> Tensor:
        """The deviation of a measurement of unit weight."""
        if self.measured.noise_is_known:
            return scores.new_ones(scores.shape[:-1])
        return self._deviation(_NOISE_PRIOR, scores[..., 0]) / (self.spread if self.measured.is_relative else 1)

    def amplitude(self, scores: Tensor) -> Tensor:
        """The discrepancy's deviation."""
        if self.discrepancy is None:
            return scores.new_zeros(scores.shape[:-1])
        return self._deviation(_DISCREPANCY_PRIOR, scores[..., -1])

    def log_likelihood(self, mean: Tensor, covariance: Tensor, scores: Tensor) -> Tensor:
        """Up to a constant, from the emulator's `... x k x E` means and `... x k x E x E` covariances."""
        return self._solved(mean, covariance, scores).log_likelihood

    def fit(self, mean: Tensor, covariance: Tensor, scores: Tensor) -> Fit:
        solved, errors = self._solved(mean, covariance, scores), self.errors
        own, precision = len(self._rows) * len(errors.mean), solved.pooled.precision
        root = torch.linalg.solve_triangular(solved.factor, solved.prior.mT, upper=False).mT
        weights = (root @ solved.whitened).squeeze(-1)
        explained = solved.secant * (weights[..., :own].unflatten(-1, (len(self._rows), -1)).mT @ self._rows)
        explained = explained + (self._features @ weights[..., None, own:, None]).squeeze(-1)
        left = solved.pooled.residual - errors.rotated(explained.unsqueeze(-2)).squeeze(-2)
        slopes = _by_group(precision * left * self._factor(solved.secant), self._loadings)
        slopes = slopes[..., : len(self.expansion.basis)]
        by_setting = map(errors.grouped, (slopes, left * precision.sqrt(), solved.predicted + explained))
        return Fit._make([solved.log_likelihood, solved.misfit, *by_setting, weights[..., own:], root[..., own:, :]])

    def standard_residuals(self, fitted: Tensor, scores: Tensor) -> Tensor:
        """Of each reading from a `Fit`'s values, `... x n x size`, in deviations of its noise."""
        measured, noise = self.measured, self.noise(scores)
        precisions = self.errors.precisions(self.errors.grouped(fitted), noise)
        if measured.errors == "student":
            precisions = measured.weights / noise[..., None, None].square()
        return (measured.values - fitted[..., measured.which, :]) * precisions.sqrt()

    def _deviation(self, prior: tuple[float, float], score: Tensor) -> Tensor:
        return self.spread * (prior[0] * (prior[1] * score).exp() + _LEAST_NOISE)

    def _linearised(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions at the cells, and the slope that carries a warped one to its measurement."""
        warp = self.expansion.warp
        warped = self.expansion.center + self.errors.grouped(mean.mT) @ self.expansion.basis
        predicted = warp.inverse(warped)
        if warp.name is None or self.errors.rotation is not None:
            return predicted, self._slopes
        distance = self._warped - warped
        secant = (self.errors.mean - predicted) / distance
        return predicted, secant.where(distance.abs() > 1e-6, 1 / warp.slope(predicted))

    def _solved(self, mean: Tensor, covariance: Tensor, scores: Tensor) -> "_Solved":
        predicted, secant = self._linearised(mean)
        covariance, own = self._with_scatter(covariance, secant)
        pooled = self.errors.pooled(predicted, self.noise(scores), own, secant.square() * self.expansion.scatter)
        gram, pull = self._normal_equations(pooled.precision, self._factor(secant), pooled.residual)
        prior = self._prior_factor(covariance, self.amplitude(scores))
        inner = prior.mT @ gram @ prior + torch.eye(prior.shape[-1], dtype=prior.dtype)
        factor, failed = torch.linalg.cholesky_ex(inner)
        whitened = torch.linalg.solve_triangular(factor, prior.mT @ pull.unsqueeze(-1), upper=False)
        misfit = (pooled.precision * pooled.residual.square()).sum(dim=(-2, -1)) - whitened.square().sum(dim=(-2, -1))
        misfit = misfit.clamp_min(0) + pooled.scatter
        log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1) + pooled.log_volume
        value = (-misfit / 2 - log_volume).where(failed == 0, -math.inf)
        return _Solved(value, misfit, predicted, secant, pooled, prior, factor, whitened)

    def _with_scatter(self, covariance: Tensor, secant: Tensor) -> tuple[Tensor, Tensor | None]:
        """The covariance of the modelled numbers, and any variance that each reading has by itself at each cell.

        A random curve's scatter is correlated along it, so it counts among the first. Only repeats need the second.
        """
        if self._scatter is None:
            return covariance, None
        if not self.measured.is_a_curve:
            return covariance, secant.square() * self._scatter.unsqueeze(-1)
        repeats = self.measured.summed((self.measured.weights > 0).any(dim=-1, keepdim=True).double())[:, 0]
        own = secant.square() * (self._scatter @ self.expansion.basis.square()) * (repeats > 1).unsqueeze(-1)
        return covariance + (self._scatter.unsqueeze(-1) / repeats).diag_embed(), own

    def _factor(self, secant: Tensor) -> Tensor | float:
        """What multiplies the loadings at each cell."""
        return secant if self.errors.rotation is None else 1.0

    def _normal_equations(self, precision: Tensor, factor: Tensor | float, residual: Tensor) -> tuple[Tensor, Tensor]:
        """`A' P A` and `A' P r`, where A's columns are the loadings in each group of cells, and the features."""
        weights = precision * factor
        blocks = _by_group(weights * factor, self._products).unflatten(-1, (len(self._rows), -1))
        gram = blocks.movedim(-3, -1).diag_embed().transpose(-3, -2).flatten(-4, -3).flatten(-2)
        pull = _by_group(weights * residual, self._loadings).mT.flatten(-2)
        if self.discrepancy is None:
            return gram, pull
        features = self._rotated_features.flatten(0, 1)
        weighted = weights.unsqueeze(-2) * self._loadings.mT
        cross = torch.einsum("...eks,esm->...kem", weighted, self._rotated_features).flatten(-3, -2)
        own = (precision.flatten(-2).unsqueeze(-2) * features.T) @ features
        gram = torch.cat([torch.cat([gram, cross], dim=-1), torch.cat([cross.mT, own], dim=-1)], dim=-2)
        return gram, torch.cat([pull, (precision * residual).flatten(-2) @ features], dim=-1)

    def _prior_factor(self, covariance: Tensor, amplitude: Tensor) -> Tensor:
        """A factor of the covariance of those columns' weights."""
        k, count = covariance.shape[-3:-1]
        own = len(self._rows) * len(self.errors.mean)
        diagonal = covariance.new_ones(*covariance.shape[:-3], own + self._features.shape[-1])
        diagonal[..., own:] = amplitude.unsqueeze(-1)
        factor, roots = diagonal.diag_embed(), _root(covariance)
        for i in range(k):
            factor[..., i * count : (i + 1) * count, i * count : (i + 1) * count] = roots[..., i, :, :]
        return factor


class _Solved(NamedTuple):
    log_likelihood: Tensor
    misfit: Tensor
    predicted: Tensor
    secant: Tensor
    pooled: Pooled
    prior: Tensor
    factor: Tensor
    whitened: Tensor


def _by_group(weights: Tensor, columns: Tensor) -> Tensor:
    """The sums over each group's cells of `... x G x C` weights times `G x C x m` columns."""
    return torch.einsum("...gc,gcm->...gm", weights, columns)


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
