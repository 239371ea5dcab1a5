"""Cholesky factors and triangular solves over arbitrary batch shapes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

NUGGET = 1e-12
"""The first nugget tried, relative to the prior variance. It sets how exactly a model interpolates."""

LARGEST_NUGGET = 1e-4
_FEW_PRODUCTS = 64


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As `torch.broadcast_shapes`, which costs as much as ten small tensor operations."""
    return torch.Size(np.broadcast_shapes(*shapes))


class Cholesky(NamedTuple):
    """A lower factor, `... x n x n`, and the relative nugget that it needed, `...`."""

    factor: Tensor
    nugget: Tensor


def cholesky_with_nugget(matrix: Tensor, noise: Tensor, patient: bool = True) -> Cholesky:
    """Factorise `matrix + diag(noise)` with the smallest relative nugget that works.

    Each batch entry gets its own nugget. One that fails even with the largest comes back as NaN.

    Args:
        matrix: `... x n x n`. Only its lower triangle is read.
        noise: `... x n`.
        patient: Otherwise only the first nugget is tried, so that nothing waits for the device.
    """
    shape = broadcast_shapes(matrix.shape[:-1], noise.shape)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    nugget = matrix.new_full(shape[:-1], NUGGET)
    work = matrix.expand(*shape, -1).clone()
    while True:
        work.diagonal(dim1=-2, dim2=-1).copy_(diagonal * (1 + nugget.unsqueeze(-1)) + noise)
        factor, info = torch.linalg.cholesky_ex(work)
        failed = _has_failed(factor, info)
        if patient and not failed.any():
            return Cholesky(factor, nugget)
        if not patient or nugget.max() >= LARGEST_NUGGET:
            return Cholesky(factor.masked_fill(failed[..., None, None], torch.nan), nugget)
        nugget = torch.where(failed, nugget * 10, nugget)
        del factor  # It is as large as the matrix.


def _has_failed(factor: Tensor, info: Tensor) -> Tensor:
    """For each of a batch. CUDA's solver may run into NaN and still report success."""
    failed = info != 0
    return failed if factor.is_cpu else failed | factor.diagonal(dim1=-2, dim2=-1).isnan().any(dim=-1)


def extended(head: Cholesky, rows: Tensor, noise: Tensor) -> Cholesky:
    """The factor of a matrix whose first m rows have the factor `head`. It holds NaN if that one's nugget is too small.

    Args:
        rows, noise: The matrix's further k rows, `... x k x (m + k)`, and what is added to their diagonal.
    """
    m = head.factor.shape[-1]
    below, corner = whiten(head.factor, rows[..., :m]), rows[..., m:]
    added = corner.diagonal(dim1=-2, dim2=-1) * head.nugget.unsqueeze(-1) + noise
    tail, info = torch.linalg.cholesky_ex(corner + torch.diag_embed(added) - below @ below.mT)
    # By columns, as LAPACK leaves a factor and wants it.
    factor = tail.new_zeros(*tail.shape[:-2], rows.shape[-1], rows.shape[-1]).mT
    factor[..., :m, :m] = head.factor
    factor[..., m:, :m] = below
    factor[..., m:, m:] = tail.masked_fill(_has_failed(tail, info)[..., None, None], torch.nan)
    return Cholesky(factor, head.nugget)


def small_cholesky(matrix: Tensor, floor: Tensor) -> Tensor:
    """Factorise a `... x q x q` posterior covariance, keeping each squared pivot at or above `floor`.

    Rounding can leave such a matrix slightly indefinite. This never fails, never waits for the
    device, and has finite gradients. It takes q steps, so it is for batches and pending runs only.
    """
    if matrix.shape[-1] == 1:
        return torch.maximum(matrix, floor.unsqueeze(-1)).sqrt()
    rows = torch.arange(matrix.shape[-1], device=matrix.device)
    columns = []
    for j in range(matrix.shape[-1]):
        pivot = torch.maximum(matrix[..., j, j], floor[..., j]).sqrt().unsqueeze(-1)
        column = torch.where(rows == j, pivot, matrix[..., j] / pivot * (rows > j))
        matrix = matrix - column.unsqueeze(-1) * column.unsqueeze(-2)
        columns.append(column)
    return torch.stack(columns, dim=-1)


def whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """Return `rows @ inverse(factor).T`, for a `... x n x n` lower factor and `... x m x n` rows.

    Leading dimensions that only `rows` has are folded into one solve, so the factor is not copied.
    """
    extra = rows.dim() - factor.dim()
    if extra <= 0 or rows.numel() == 0:
        return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)
    leading = rows.shape[:extra]
    folded = rows.flatten(0, extra - 1).movedim(0, -3)
    solved = whiten(factor, folded.flatten(-3, -2)).unflatten(-2, folded.shape[-3:-1])
    return solved.movedim(-3, 0).unflatten(0, leading)


def inverse_from(factor: Tensor) -> Tensor:
    """`inverse(L L')`. On a device `cholesky_inverse` would wait to check its result, and two solves do not."""
    if factor.is_cpu:
        return torch.cholesky_inverse(factor)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mT @ root


def concatenate(tensors: list[Tensor], dim: int) -> Tensor:
    """`torch.cat` along a negative `dim`, broadcasting the dimensions before it."""
    batch = broadcast_shapes(*(t.shape[:dim] for t in tensors))
    return torch.cat([t.expand(*batch, *t.shape[dim:]) for t in tensors], dim=dim)


def take_rows(X: Tensor, index: Tensor) -> Tensor:
    """The rows of `batch x n x d` points at a `batch x m` index."""
    return X.expand(*index.shape[:-1], -1, -1).take_along_dim(index.unsqueeze(-1), dim=-2)


def row_products(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right.T`. For a few rows it rounds alike in a batch and alone, which torch's product does not."""
    if left.shape[-2] * right.shape[-2] > _FEW_PRODUCTS:
        return left @ right.mT
    return (left.contiguous().unsqueeze(-2) * right.contiguous().unsqueeze(-3)).sum(dim=-1)


def subtract_product(matrix: Tensor, left: Tensor, right: Tensor, fresh: bool = False) -> Tensor:
    """Return `matrix - left @ right.T`, in one fused operation where the shapes allow.

    With `fresh`, nothing else refers to `matrix`, so its memory is reused if no gradient is wanted.
    """
    reuse = fresh and not (matrix.requires_grad or left.requires_grad or right.requires_grad)
    if matrix.dim() == left.dim() == right.dim() == 2:
        return (matrix.addmm_ if reuse else matrix.addmm)(left, right.mT, alpha=-1)
    if matrix.dim() == 3 and matrix.shape[:-2] == left.shape[:-2] == right.shape[:-2]:
        return (matrix.baddbmm_ if reuse else matrix.baddbmm)(left, right.mT, alpha=-1)
    return matrix - left @ right.mT


def with_entries(fresh: Tensor, index: tuple[Tensor, Tensor], values: Tensor) -> Tensor:
    """Matrices that nothing else refers to, with new values at some rows and columns. Those may add to the batch."""
    batch = values.shape[: values.dim() - index[0].dim()]
    if fresh.requires_grad or batch != fresh.shape[:-2]:
        fresh = fresh.expand(*batch, -1, -1).clone()
    fresh[..., index[0], index[1]] = values
    return fresh


def scaled(fresh: Tensor, factor: Tensor) -> Tensor:
    """`fresh * factor`, for a tensor that nothing else refers to. Where no gradient is wanted its memory is reused."""
    if fresh.requires_grad or factor.requires_grad or broadcast_shapes(fresh.shape, factor.shape) != fresh.shape:
        return fresh * factor
    return fresh.mul_(factor)


def add_product(fresh: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`fresh + left * right`, on the same terms as `scaled`."""
    wants_gradient = fresh.requires_grad or left.requires_grad or right.requires_grad
    if wants_gradient or broadcast_shapes(fresh.shape, left.shape, right.shape) != fresh.shape:
        return torch.addcmul(fresh, left, right)
    return fresh.addcmul_(left, right)


def stack_ragged(parts: Sequence[Tensor], fill: float | None = None) -> Tensor:
    """Tensors of unequal lengths as one. The shorter ones go on with `fill`, or with their last row."""
    if fill is not None:
        return torch.nn.utils.rnn.pad_sequence(list(parts), batch_first=True, padding_value=fill)
    rows = torch.arange(max(map(len, parts)), device="cpu")
    return torch.stack([part[rows.clamp_max(len(part) - 1)] for part in parts])
