"""Covariances of many points, a block of rows at a time. Each block stays in the cache, and none is kept."""

import torch
from torch import Tensor

from mfbo.kernels.binding import Covariance, Features, rows_of

_CPU_ENTRIES, _DEVICE_ENTRIES = 2**18, 2**24
_LEAST_ROWS = 32


def row_blocks(rows: int, columns: int, like: Tensor) -> list[slice]:
    """How to divide a `rows x columns` matrix on the device of `like`."""
    size = max(_LEAST_ROWS, (_CPU_ENTRIES if like.is_cpu else _DEVICE_ENTRIES) // columns)
    return [slice(start, min(start + size, rows)) for start in range(0, max(rows, 1), size)]


def lower_gram(covariance: Covariance, features: Features, blocks: list[slice]) -> Tensor:
    """The points' covariance matrix, of which only the lower triangle is sure to be filled."""
    if len(blocks) == 1:
        return covariance.cross(features, features)
    matrix, n = None, blocks[-1].stop
    for rows in blocks:
        part = _left_of_the_diagonal(covariance, features, rows)
        matrix = part.new_zeros(*part.shape[:-2], n, n) if matrix is None else matrix
        matrix[..., rows, : rows.stop] = part
    assert matrix is not None
    return matrix


def gram_gradient(
    covariance: Covariance, features: Features, blocks: list[slice], weights: Tensor, variable: Tensor
) -> Tensor:
    """The gradient in `variable` of the covariance matrix's sum, under symmetric `... x n x n` weights."""
    total = torch.zeros_like(variable)
    for rows in blocks:
        part, own = _left_of_the_diagonal(covariance, features, rows), weights[..., rows, : rows.stop].clone()
        own[..., : rows.start] *= 2
        if part.requires_grad:
            total += torch.autograd.grad(part, variable, own.sum_to_size(part.shape), retain_graph=True)[0]
    return total


def _left_of_the_diagonal(covariance: Covariance, features: Features, rows: slice) -> Tensor:
    return covariance.cross(rows_of(features, rows), rows_of(features, slice(rows.stop)))
