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
from mfbo.numerics.arrays import Array, as_array, in_double

# Portable routines hold a dozen arrays of all the terms' covariances. Beyond so many entries, kernels' own code wins.
_PORTABLE_ENTRIES, _DEVICE_ENTRIES = 2**16, 2**24
_PORTABLE = Portable()
_is_on: ContextVar[bool] = ContextVar("core", default=True)


class Place(NamedTuple):
    """A device, and the arrays that the core uses there."""

    device: torch.device
    is_cpu: bool

    @classmethod
    def of(cls, tensor: Tensor) -> "Place":
        return cls(tensor.device, tensor.is_cpu)

    @classmethod
    def in_torch(cls, tensor: Tensor) -> "Place":
        """One whose arrays are tensors even on the CPU, so that autograd can follow them."""
        return cls(tensor.device, False)

    @property
    def xp(self) -> ModuleType:
        return np if self.is_cpu else torch

    @property
    def routines(self) -> Routines:
        return cpu_routines() if self.is_cpu else _PORTABLE

    @property
    def is_compiled(self) -> bool:
        return isinstance(self.routines, Compiled)

    def suits(self, entries: int) -> bool:
        """Whether the core should take a job with so many covariances of single terms."""
        return entries <= _PORTABLE_ENTRIES or self.is_compiled or (not self.is_cpu and entries <= _DEVICE_ENTRIES)

    def kept(self, tensor: Tensor) -> Array:
        """A copy in float64, which later changes to the tensor leave alone."""
        own = tensor.detach().to(self.device)
        return in_double(as_array(own) if self.is_cpu else cast(Array, own))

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
