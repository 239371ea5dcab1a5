"""Where the core computes: in NumPy's arrays on the CPU, or in torch's tensors on a device."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mfbo.core.compiled import Compiled, cpu_routines
from mfbo.core.portable import Portable
from mfbo.core.terms import Routines
from mfbo.numerics.arrays import (
    Array,
)

# Portable routines hold a dozen arrays of all the terms' covariances. Beyond so many entries, kernels' own code wins.
_PORTABLE_ENTRIES, _DEVICE_ENTRIES = 2**16, 2**24
_is_on: ContextVar[bool] = ContextVar("core", default=True)


class Place(NamedTuple):
    """A device, and the arrays that the core uses there."""

    device: torch.device

    @property
    def is_cpu(self) -> bool:
        return self.device.type == "cpu"

    @property
    def xp(self) -> ModuleType:
        return np if self.is_cpu else torch

    @property
    def routines(self) -> Routines:
        return cpu_routines() if self.is_cpu else Portable()

    def suits(self, entries: int) -> bool:
        """Whether the core should take a job with so many covariances of single terms."""
        if not self.is_cpu:
            return entries <= _DEVICE_ENTRIES
        return entries <= _PORTABLE_ENTRIES or isinstance(self.routines, Compiled)

    def kept(self, tensor: Tensor) -> Array:
        """A copy in float64, which later changes to the tensor leave alone."""
        if self.is_cpu:
            return tensor.numpy(force=True).astype(np.float64)
        return cast(Array, tensor.detach().to(self.device, torch.float64, copy=True))

    def sent(self, array: np.ndarray) -> Array:
        return array if self.is_cpu else cast(Array, torch.from_numpy(array).to(self.device))


def is_on() -> bool:
    """Whether the core may be used."""
    return _is_on.get()


@contextlib.contextmanager
def through_torch() -> Iterator[None]:
    """Within this, every model computes in torch's own operators, and gets its gradients from autograd."""
    token = _is_on.set(False)
    try:
        yield
    finally:
        _is_on.reset(token)
