"""Least squares on warped values, which finds a warp's numbers far sooner than a Gaussian process would."""

import numpy as np
import torch
from torch import Tensor

from mfbo.numerics.fitted import FITTED
from mfbo.numerics.normal import TINY

_GAPS = np.geomspace(1e-7, 10, 41)  # From the nearest value to a logarithm's centre, as shares of the values' range.
_ZOOMS, _EXACT = 4, 1e-12
_ROUNDING = 16  # Units in the last place. A gap must outlast the values' own rounding.


def profile_likelihood(z: Tensor, slope: Tensor, regressors: Tensor) -> float:
    """The log likelihood of warped values as a linear function plus normal errors, Jacobian included.

    That is Box and Cox's (1964), with the regression integrated out. A batch gives its mean.
    """
    values, slopes, basis = (each.double().numpy(force=True) for each in (z, slope, regressors))
    return float(_likelihoods(values[..., None], np.log(slopes)[..., None], _Projection(basis)).mean())


def best_shift(y: Tensor, regressors: Tensor) -> tuple[float, float]:
    """The centre and the sign for which `log(sign (y - center))` is likeliest, with a flat prior on the centre."""
    values, projection = y.double().numpy(force=True), _Projection(regressors.double().numpy(force=True))
    spread, found = np.ptp(values) or 1.0, []
    rounding = _ROUNDING * torch.finfo(y.dtype).eps * np.abs(values).max()
    for sign in (1.0, -1.0):
        least, gaps = (sign * values).min(), _GAPS * spread + rounding
        for _ in range(_ZOOMS):
            z = np.log((sign * values - least)[:, None] + gaps)
            heights = _likelihoods(z, -z, projection) + np.log(gaps / (gaps + spread))
            best = int(heights.argmax())
            peak = (heights[best], sign * (least - gaps[best]), sign)
            gaps = np.geomspace(gaps[max(best - 1, 0)], gaps[min(best + 1, len(gaps) - 1)], 21)
        found.append(peak)
    return max(found)[1:]


def explained_share(z: Tensor, regressors: Tensor) -> float:
    """The adjusted R² of n values on `n x p` regressors that span a constant."""
    values, projection = z.numpy(force=True), _Projection(regressors.numpy(force=True))
    spare, misfit = len(values) - projection.rank.item(), np.square(projection.residuals(values[:, None])).sum()
    return 1 - misfit / spare / (values.var(ddof=1) + TINY) if spare > 0 else 0.0


def range_of_a_plane(z: Tensor, regressors: Tensor, levels: int) -> tuple[float, float]:
    """How low and how high a plane through the values surely goes within the box.

    Args:
        regressors: `n x p`: whether each run is at each of the `levels`, and then its inputs, from -1/2 to 1/2.
    """
    values, basis = z.numpy(force=True), regressors.numpy(force=True)
    inverse, spare = np.linalg.pinv(basis), len(values) - np.linalg.matrix_rank(basis)
    if spare < 2:
        return float(values.min()), float(values.max())
    coefficients = inverse @ values
    deviation = np.sqrt(np.square(values - basis @ coefficients).sum() / spare)
    present = np.eye(levels)[basis[:, :levels].any(axis=0)]

    def sure(side: float) -> float:
        corners = np.hstack([present, np.tile(side * np.sign(coefficients[levels:]) / 2, (len(present), 1))])
        doubts = deviation * np.sqrt(1 + np.square(corners @ inverse).sum(axis=1))
        return side * float(np.max(side * corners @ coefficients - FITTED["warp_sure"] * doubts))

    most = FITTED["warp_furthest"] * np.ptp(values)  # Inputs that depend on each other never reach the corners.
    return max(sure(-1.0), values.min() - most), min(sure(1.0), values.max() + most)


class _Projection:
    """Onto the span of `... x n x p` regressors, which may be dependent."""

    def __init__(self, regressors: np.ndarray) -> None:
        left, sizes, _ = np.linalg.svd(regressors, full_matrices=False)
        counts = sizes > 1e-9 * sizes[..., :1]
        self._basis, self.rank = left * counts[..., None, :], counts.sum(axis=-1, keepdims=True)

    def residuals(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._basis @ (self._basis.swapaxes(-1, -2) @ columns)


def _likelihoods(z: np.ndarray, log_slopes: np.ndarray, projection: _Projection) -> np.ndarray:
    """For each of the k columns of `... x n x k` warped values."""
    spare = np.maximum(z.shape[-2] - projection.rank, 0)
    misfit = np.square(projection.residuals(z)).mean(axis=-2) + _EXACT * z.var(axis=-2) + TINY
    return spare * (log_slopes.mean(axis=-2) - np.log(misfit) / 2)
