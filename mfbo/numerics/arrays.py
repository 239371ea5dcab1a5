"""What NumPy's arrays and torch's tensors have in common, so that one formula serves the CPU and a device."""

from collections.abc import Sequence
from types import ModuleType
from typing import cast

import numpy as np
import scipy.special
import torch
from torch import Tensor

Array = np.ndarray
"""Off the CPU it is a tensor, of which only what the two have in common is used."""


def module_of(array: object) -> ModuleType:
    """NumPy or torch."""
    return torch if isinstance(array, Tensor) else np


def special_of(array: object) -> ModuleType:
    """SciPy's special functions or torch's."""
    return torch.special if isinstance(array, Tensor) else scipy.special


def as_array(tensor: Tensor) -> Array:
    """It shares the tensor's memory."""
    return tensor.numpy(force=True) if tensor.is_cpu else cast(Array, tensor.detach())


def as_tensor(array: Array) -> Tensor:
    """It shares the array's memory."""
    return array.detach() if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))


def in_double(array: Array) -> Array:
    """A copy in float64."""
    return array.to(torch.float64, copy=True) if isinstance(array, Tensor) else np.array(array, np.float64)


def transposed(array: Array) -> Array:
    return array.swapaxes(-1, -2)


def times(rows: Array, matrix: Array) -> Array:
    """`... x k` rows times `... x k x m` matrices, one by one, so that no row's rounding depends on the others."""
    return (rows[..., None, :] @ matrix)[..., 0, :]


def moved(array: Array, source: int, destination: int) -> Array:
    """`moveaxis`, of which NumPy's takes ten times as long."""
    if isinstance(array, Tensor):
        return array.movedim(source, destination)
    axes = list(range(array.ndim))
    axes.insert(destination % array.ndim, axes.pop(source))
    return array.transpose(axes)


def at_least(array: Array, floor: float) -> Array:
    """NumPy's `clip` takes four times as long on a small array."""
    return array.clamp_min(floor) if isinstance(array, Tensor) else np.maximum(array, floor)


def at_most(array: Array, ceiling: float) -> Array:
    return array.clamp_max(ceiling) if isinstance(array, Tensor) else np.minimum(array, ceiling)


def largest(array: Array) -> Array:
    """In the last dimension, which is kept."""
    return array.amax(-1, keepdim=True) if isinstance(array, Tensor) else array.max(-1, keepdims=True)


def column_products(a: Array, b: Array) -> Array:
    """The inner product of each column of a with the same column of b."""
    return (a * b).sum(-2) if isinstance(a, Tensor) else np.einsum("...ij,...ij->...j", a, b)


def side_by_side(arrays: Sequence[Array]) -> Array:
    """Joined in their last dimension, with the others broadcast."""
    xp = module_of(arrays[0])
    if len(shapes := {array.shape[:-1] for array in arrays}) > 1:
        shape = np.broadcast_shapes(*shapes)
        arrays = [
            array if array.shape[:-1] == shape else xp.broadcast_to(array, (*shape, array.shape[-1]))
            for array in arrays
        ]
    return cast(Array, xp.concatenate(arrays, -1))
