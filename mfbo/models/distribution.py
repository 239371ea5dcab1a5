"""A belief at some points, as the GPyTorch distribution that BoTorch expects."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from mfbo.gp.belief import Belief
from mfbo.gp.warp import Warp

_DENSE_UP_TO = 256


class UnflooredNormal(MultivariateNormal):
    """GPyTorch rounds variances up to a fixed floor, which would make results depend on units."""

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(self.mean.shape)


class _Deferred(LinearOperator):
    """A covariance whose diagonal is at hand, and whose other entries are computed if asked for."""

    def __init__(self, variance: Tensor, compute: Callable[[], Tensor]) -> None:
        super().__init__(variance, compute=compute)
        self._variance, self._compute = variance, compute

    def to_dense(self) -> Tensor:
        return self._compute().to(self._variance)

    def _size(self) -> torch.Size:
        return self._variance.shape + self._variance.shape[-1:]

    def _diagonal(self) -> Tensor:
        return self._variance

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: Any) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())._expand_batch(batch_shape)

    def _getitem(self, *indices: Any) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())._getitem(*indices)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return DenseLinearOperator(self.to_dense())._unsqueeze_batch(dim)


def distribution(
    belief: Belief, X: Tensor, noise: Tensor | None, dtype: torch.dtype, device: torch.device
) -> MultivariateNormal:
    """The joint distribution at `... x q x d` points, plus independent `noise` of shape `... x q`.

    The points and the noise are on the belief's device, and the result is on `device`.
    """
    points = belief.project(X)
    mean = points.mean.expand(torch.broadcast_shapes(points.mean.shape, (*belief.batch_shape, 1)))
    variance = (points.variance if noise is None else points.variance + noise).expand(mean.shape)

    @cache
    def covariance() -> Tensor:
        matrix = belief.joint(points) + torch.diag_embed(variance - points.variance)
        return ((matrix + matrix.mT) / 2).to(device, dtype)

    if X.shape[-2] <= _DENSE_UP_TO or variance.requires_grad:
        return UnflooredNormal(mean.to(device, dtype), DenseLinearOperator(covariance()))
    return UnflooredNormal(mean.to(device, dtype), _Deferred(variance.to(device, dtype), covariance))


def moved(normal: MultivariateNormal, device: torch.device) -> MultivariateNormal:
    """The same distribution on a device."""
    if normal.mean.device == device:
        return normal
    return UnflooredNormal(normal.mean.to(device), DenseLinearOperator(normal.covariance_matrix.to(device)))


def warped_noise(belief: Belief, warp: Warp, X: Tensor, noise: Tensor) -> Tensor:
    """Noise variances at `... x q x d` points, from the output's units to the warped scale."""
    return noise if warp.name is None else noise * warp.slope(warp.inverse(belief.project(X).mean)).square()


def noise_in_output_units(belief: Belief, warp: Warp, X: Tensor) -> Tensor:
    """The belief's own noise variances at `... x q x d` points."""
    noise = belief.noise(X)
    return noise / warped_noise(belief, warp, X, torch.ones_like(noise))


def in_output_units(normal: MultivariateNormal, warp: Warp) -> MultivariateNormal:
    """A Gaussian in the output's units, with the medians and the widths of one on the warped scale."""
    if warp.name is None:
        return normal
    variance = normal.variance
    secant = warp.secant(normal.mean, variance)

    def covariance() -> Tensor:
        return secant.unsqueeze(-1) * normal.lazy_covariance_matrix.to_dense() * secant.unsqueeze(-2)

    is_deferred = isinstance(normal.lazy_covariance_matrix, _Deferred)
    matrix = _Deferred(variance * secant.square(), covariance) if is_deferred else DenseLinearOperator(covariance())
    return UnflooredNormal(warp.inverse(normal.mean), matrix)


class _WarpedPosterior(GPyTorchPosterior):
    """Its samples and quantiles are exact. Its `distribution` is Gaussian, for the criteria that need one."""

    def __init__(self, normal: MultivariateNormal, warp: Warp) -> None:
        super().__init__(in_output_units(normal, warp))
        self._warped = GPyTorchPosterior(normal)
        self._warp = warp

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        return self._unwarped(self._warped.rsample_from_base_samples(sample_shape, base_samples))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._unwarped(self._warped.rsample(sample_shape))

    def quantile(self, value: Tensor) -> Tensor:
        return self._unwarped(self._warped.quantile(value))

    def _unwarped(self, columns: Tensor) -> Tensor:
        return self._warp.inverse(columns.squeeze(-1)).unsqueeze(-1)


class _WarpedMixturePosterior(_WarpedPosterior, GaussianMixturePosterior):
    def quantile(self, value: Tensor) -> Tensor:
        return self._unwarped(GaussianMixturePosterior(self._warped.distribution).quantile(value))


def posterior_of(normal: MultivariateNormal, warp: Warp, is_ensemble: bool) -> GPyTorchPosterior:
    """BoTorch's posterior, in the output's units, for a distribution on the warped scale."""
    if warp.name is None:
        return GaussianMixturePosterior(normal) if is_ensemble else GPyTorchPosterior(normal)
    return _WarpedMixturePosterior(normal, warp) if is_ensemble else _WarpedPosterior(normal, warp)
