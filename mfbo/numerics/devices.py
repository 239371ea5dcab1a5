"""Between the CPU, where a study keeps its books and SciPy works, and the device that holds the model."""

import copy
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

_BLOCK_BYTES = 3 * 2**17  # So much, and a few temporaries of its size, fit in a CPU core's own cache.
_CPU_ENTRIES = 2**19  # For each thread: 4 MB of float64, so that a chain of elementwise steps stays in the cache.
_CPU_LEAST_ROWS = 64  # Fewer rows starve the matrix product...
_CPU_MOST_ENTRIES = 2**21  # ...but memory comes first.
_LIVE_COPIES = 64  # A generous count of the arrays alive at once, with a gradient.
_ASSUMED_BYTES = 2**33  # Of a device that cannot be asked.

Part = TypeVar("Part", bound=torch.nn.Module)

SMALL_WORK = 2**17
"""Entries of covariance matrices: one model of 362 points, or 32 models of 64."""

_REHEARSED_POINTS = 128
# CUDA compiles these when they are first used, with a compiler that an installation may lack.
_COMPILED_ON_USE = (
    torch.exp2,
    torch.sinh,
    torch.asinh,
    torch.erfinv,
    torch.lgamma,
    torch.prod,
    torch.special.erfcx,
    torch.special.ndtr,
    torch.special.ndtri,
    torch.special.log_ndtr,
)


def block_count(tensor: torch.Tensor) -> int:
    """How many blocks to make many passes over, so that each thread's share of one stays in its core's cache."""
    return max(1, round(tensor.numel() * tensor.element_size() / (_BLOCK_BYTES * torch.get_num_threads())))


def chunk_rows(width: int, device: torch.device) -> int:
    """How many rows of `width` float64 numbers to process together on `device`."""
    if device.type != "cpu":
        return max(1, _device_entries(device) // width)
    return max(1, _CPU_ENTRIES * torch.get_num_threads() // width, min(_CPU_LEAST_ROWS, _CPU_MOST_ENTRIES // width))


@functools.cache
def _device_entries(device: torch.device) -> int:
    # Asked once: the allocator keeps what it frees, so later answers would only shrink.
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else _ASSUMED_BYTES
    return max(_CPU_ENTRIES, free // (8 * _LIVE_COPIES))


def working_device(device: str | torch.device | None) -> torch.device:
    """The device, once it has done a model's kind of work. The default is CUDA if that works, and else the CPU."""
    if device is not None:
        if fault := _fault_of(device):
            raise ValueError(f"device={device!r} cannot be used: {fault}")
        return torch.device(device)
    default = _default_device()
    if fault := _fault_of(default):
        warnings.warn(f"The models are on the CPU, because CUDA cannot be used: {fault}", RuntimeWarning, stacklevel=5)
    return torch.device("cpu") if fault else default


def _default_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


def _fault_of(device: str | torch.device) -> str | None:
    """Why a model's kind of work cannot be done there, if it cannot."""
    try:
        if torch.device(device).type == "cpu":
            return None
        if torch.device(device).type == "cuda" and not torch.cuda.is_available():
            return "torch finds no CUDA device."
        _rehearse(device)
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:  # Each backend has its own kind.
        return str(error).strip().partition("\n")[0][:200]
    return None


@torch.enable_grad()
def _rehearse(device: str | torch.device) -> None:
    """A factorisation and the special functions, in float64 and with their gradients."""
    matrix = torch.eye(_REHEARSED_POINTS, dtype=torch.float64, device=device).requires_grad_()
    halves = torch.linalg.cholesky(matrix).diagonal() / 2
    total = torch.stack([function(halves).sum() for function in _COMPILED_ON_USE]).sum()
    torch.autograd.grad(total, matrix)[0].cpu()


def suits_the_cpu(X: Tensor) -> bool:
    """Whether models of `batch x n x d` points are too small a job to send to a device.

    Each of a fit's or a search's many evaluations would be hundreds of launches on tiny matrices, and then a wait.
    """
    return X.shape[:-1].numel() * X.shape[-2] <= SMALL_WORK


def copy_on(module: Part, device: torch.device) -> Part:
    """A model itself if it is on this kind of device, or else a copy there."""
    own = next(itertools.chain(module.parameters(), module.buffers()), None)
    return module if own is None or own.device.type == device.type else copy.deepcopy(module).to(device)


def on_device(function: Callable[[Tensor], Tensor], device: torch.device) -> Callable[[Tensor], Tensor]:
    """A function of the device's `... x q x d` points, for the CPU's. Its value and gradient take one wait together."""

    def from_the_cpu(X: Tensor) -> Tensor:
        if X.requires_grad and torch.is_grad_enabled():
            return _WithGradient.apply(X, function, device)
        return function(X.to(device)).cpu()

    return function if device.type == "cpu" else from_the_cpu


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, function: Callable[[Tensor], Tensor], device: torch.device) -> Tensor:
        with torch.enable_grad():
            points = X.detach().to(device).requires_grad_()
            value = function(points)
            (gradient,) = torch.autograd.grad(value.sum(), points)
        both = torch.cat([value.detach().flatten(), gradient.flatten()]).cpu()
        ctx.gradient = both[value.numel() :].view(X.shape)
        return both[: value.numel()].view(value.shape)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return grads[0][..., None, None] * ctx.gradient, None, None


def as_lists(tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Each tensor's `tolist()`, in one download."""
    if all(tensor.is_cpu for tensor in tensors.values()):
        return {name: tensor.tolist() for name, tensor in tensors.items()}
    joined = torch.cat([tensor.detach().flatten().double() for tensor in tensors.values()]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors.values()])
    return {
        name: part.view(t.shape).to(t.dtype).tolist() for (name, t), part in zip(tensors.items(), parts, strict=True)
    }


def as_bytes(*groups: list[Tensor]) -> tuple[bytes, ...]:
    """For each group, what changes if any of its tensors does, or if they move to a device. It takes one download."""
    if groups[0][0].is_cpu:
        return tuple(b"".join([t.numpy(force=True).tobytes() for t in group]) for group in groups)
    joined = torch.cat([t.detach().reshape(-1).double() for group in groups for t in group]).cpu()
    parts = joined.split([sum(t.numel() for t in group) for group in groups])
    return tuple(b"device" + part.numpy().tobytes() for part in parts)
