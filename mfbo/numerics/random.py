"""Randomness that comes from a seed and leaves the global generators alone."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")
Seed = int | torch.Generator | np.random.Generator | None

_DIGITS = torch.quasirandom.SobolEngine.MAXBIT
_MOST_KEPT = 2**16  # Numbers of a Sobol set. A step asks for the same small ones several times.


def as_integer(seed: Seed) -> int:
    """An integer seed: the one given, one drawn from a generator, or fresh entropy for `None`."""
    if isinstance(seed, torch.Generator):
        return int(torch.randint(2**31, (), generator=seed, device=seed.device))
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError(f"seed must be a non-negative integer, a generator or None; got {seed!r}.")
    return int(seed)


@functools.lru_cache(maxsize=256)
def derive(seed: int, *keys: int) -> int:
    """A seed for the independent stream that `keys` names."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0] >> 1)


def cpu_generator(seed: Seed) -> torch.Generator:
    """A CPU generator, so that a seed gives the same draws whatever device they are moved to."""
    return torch.Generator("cpu").manual_seed(as_integer(seed))


def on_cpu(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function's new tensors on the CPU, where its random numbers are, whatever torch's default device."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.get_default_device().type == "cpu":
            return function(*args, **kwargs)
        with torch.device("cpu"):
            return function(*args, **kwargs)

    return wrapped


def normals(shape: Sequence[int], generator: torch.Generator) -> Tensor:
    """Standard normal numbers, in float64 on the CPU."""
    return torch.randn(tuple(shape), generator=generator, dtype=torch.float64, device="cpu")


def sobol(n: int, d: int, seed: Seed) -> Tensor:
    """The first n points of a scrambled Sobol sequence, `n x d`, in float64 on the CPU."""
    if n == 0 or d == 0:
        return torch.empty(n, d, dtype=torch.float64, device="cpu")
    return _recent(n, d, as_integer(seed)).clone() if n * d <= _MOST_KEPT else _scrambled(n, d, as_integer(seed))


@on_cpu
def _scrambled(n: int, d: int, seed: int) -> Tensor:
    return torch.quasirandom.SobolEngine(d, scramble=True, seed=seed).draw(n, dtype=torch.float64)


_recent = functools.lru_cache(maxsize=16)(_scrambled)


def sobol_sets(n: int, d: int, seed: int, count: int) -> Tensor:
    """So many copies of `sobol`'s points, end to end. Each after the first has its binary digits flipped at random.

    So their errors as quadrature rules are independent, at a tenth of the cost of scrambling each afresh.
    """
    first = sobol(n, d, seed)
    if count == 1:
        return first
    flips = np.random.default_rng(seed).integers(2**_DIGITS, size=(count - 1, 1, d))
    digits = (first.numpy() * 2**_DIGITS).astype(np.int64).clip(max=2**_DIGITS - 1)
    return torch.cat([first, torch.from_numpy((digits ^ flips) / 2**_DIGITS).flatten(0, 1)])


def as_normals(unit: Tensor) -> Tensor:
    """Uniform numbers as standard normal ones."""
    return torch.special.ndtri(unit.clamp(1e-9, 1 - 1e-9))


def sobol_normals(n: int, d: int, seed: Seed) -> Tensor:
    """`sobol` as standard normal numbers."""
    return as_normals(sobol(n, d, seed))


def sobol_in(box: Tensor, n: int, seed: Seed) -> Tensor:
    """n Sobol points in a `batch x 2 x d` box, with its dtype and device."""
    return box[..., :1, :] + box.diff(dim=-2) * sobol(n, box.shape[-1], seed).to(box)


@contextlib.contextmanager
def forked(seed: Seed) -> Iterator[None]:
    """Seed torch's global generators for code that draws from them, and restore them afterwards."""
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices=gpus):
        seed = as_integer(seed)
        for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            generator.manual_seed(seed)
        yield


def normal_pairs(pairs: int, d: int) -> Tensor:
    """`2 pairs x d` fixed quasi-random normal vectors, each with its opposite, on the CPU."""
    z = _fixed_normals(pairs, d)
    return torch.cat([z, -z])


@functools.lru_cache(maxsize=8)
def _fixed_normals(n: int, d: int) -> Tensor:
    return sobol_normals(n, d, 0)
