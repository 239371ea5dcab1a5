"""A belief at some points, as the GPyTorch distribution that BoTorch expects."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from mfbo.gp.belief import Belief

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


def distribution(belief: Belief, X: Tensor, noise: Tensor | None, dtype: torch.dtype) -> MultivariateNormal:
    """The joint distribution at `... x q x d` points, plus independent `noise` of shape `... x q`."""
    points = belief.project(X)
    mean = points.mean.expand(torch.broadcast_shapes(points.mean.shape, (*belief.batch_shape, 1)))
    variance = (points.variance if noise is None else points.variance + noise).expand(mean.shape)

    @cache
    def covariance() -> Tensor:
        matrix = belief.joint(points) + torch.diag_embed(variance - points.variance)
        return ((matrix + matrix.mT) / 2).to(dtype)

    if X.shape[-2] <= _DENSE_UP_TO or variance.requires_grad:
        return UnflooredNormal(mean.to(dtype), DenseLinearOperator(covariance()))
    return UnflooredNormal(mean.to(dtype), _Deferred(variance.to(dtype), covariance))
