"""Input distributions, turned into weighted points that also cover their tails."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from mfbo.numerics.random import cpu_generator, derive, forked, on_cpu, sobol
from mfbo.space.inputs import Inputs


def _array(values: Any) -> np.ndarray:
    """Numbers, tensors on any device, or lists of either."""
    if isinstance(values, list | tuple):
        return np.array([_array(value) for value in values])
    return np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values, dtype=float)


def _on_cpu(value: Any) -> Any:
    """A copy of a torch distribution, or of a part of one, with its tensors on the CPU and without gradients."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if type(value) in (list, tuple):
        return type(value)(map(_on_cpu, value))
    if not isinstance(value, td.Distribution | td.Transform):
        return value
    twin = copy.copy(value)
    vars(twin).update({name: _on_cpu(part) for name, part in vars(twin).items()})
    return twin


class Normal:
    """A normal distribution over one input or several.

    Args:
        mean, std: Numbers, or one for each input.
        correlation: For several inputs, their correlation matrix. The default is independence.
    """

    def __init__(self, mean: Any, std: Any, *, correlation: Any = None) -> None:
        pair = np.broadcast_arrays(np.atleast_1d(_array(mean)), np.atleast_1d(_array(std)))
        self.mean, self.std = map(np.array, pair)
        if self.mean.ndim != 1 or not np.isfinite([self.mean, self.std]).all() or (self.std <= 0).any():
            raise ValueError(f"A Normal needs finite means and positive stds; got {mean!r} and {std!r}.")
        k = len(self.mean)
        self.correlation = np.eye(k) if correlation is None else _array(correlation)
        c = self.correlation
        if c.shape != (k, k) or not np.allclose(c, c.T) or not np.allclose(c.diagonal(), 1):
            raise ValueError(f"correlation must be a symmetric {k} x {k} matrix with ones on its diagonal.")
        if np.linalg.eigvalsh(c)[0] <= 0:
            raise ValueError("correlation must be positive definite.")

    def __repr__(self) -> str:
        return f"Normal({self.mean.tolist()}, {self.std.tolist()}, correlation={self.correlation.tolist()})"


@dataclass(frozen=True)
class _Block:
    """Some inputs, and a map to them from `rank` standard normal variables and a seed."""

    columns: list[int]
    rank: int
    draw: Callable[[Tensor, int], Tensor]
    table: Tensor | None = None


def _gaussian(columns: list[int], mean: Any, covariance: Any) -> _Block:
    center = torch.as_tensor(mean, dtype=torch.float64, device="cpu")
    root = torch.linalg.cholesky(torch.as_tensor(covariance, dtype=torch.float64, device="cpu"))
    return _Block(columns, len(center), lambda z, _: center + z @ root.T)


def _uniforms(z: Tensor) -> Tensor:
    return torch.special.ndtr(z).clamp(1e-15, 1 - 1e-15)


def _from_torch(columns: list[int], source: td.Distribution) -> _Block:
    while isinstance(source, td.Independent):
        source = source.base_dist
    if isinstance(source, td.MultivariateNormal):
        return _gaussian(columns, source.mean, source.covariance_matrix)

    def by_quantiles(z: Tensor, _: int) -> Tensor:
        return source.icdf(_uniforms(z))

    def by_sampling(z: Tensor, seed: int) -> Tensor:
        with forked(seed):
            return source.sample((len(z),)).reshape(len(z), -1).double()

    rank = (source.batch_shape + source.event_shape).numel()
    try:
        by_quantiles(torch.zeros(1, rank, dtype=torch.float64), 0)
    except NotImplementedError:
        return _Block(columns, 0, by_sampling)
    return _Block(columns, rank, by_quantiles)


def _from_table(columns: list[int], source: Any) -> _Block:
    table = torch.from_numpy(_array(source))
    table = table.unsqueeze(-1) if table.dim() == 1 and len(columns) == 1 else table
    if table.dim() != 2 or len(table) == 0 or not table.isfinite().all():
        raise ValueError(f"Sample points must be a finite n x {len(columns)} array; got shape {tuple(table.shape)}.")

    def draw(z: Tensor, seed: int) -> Tensor:
        return table[torch.randperm(max(len(z), len(table)), generator=cpu_generator(seed))[: len(z)] % len(table)]

    return _Block(columns, 0, draw, table)


def _block(columns: list[int], source: Any) -> _Block:
    if isinstance(source, Real):
        return _from_table(columns, [[source] * len(columns)])
    if isinstance(source, Normal):
        return _gaussian(columns, source.mean, source.correlation * np.outer(source.std, source.std))
    if isinstance(source, td.Distribution):
        return _from_torch(columns, _on_cpu(source))
    if quantile := getattr(source, "ppf", None) or getattr(source, "icdf", None):
        return _Block(columns, len(columns), lambda z, _: torch.from_numpy(quantile(_uniforms(z).numpy())))
    if type(source).__name__ == "multivariate_normal_frozen":
        return _gaussian(columns, source.mean, source.cov)
    if hasattr(source, "rvs"):
        return _Block(columns, 0, lambda z, s: torch.tensor(source.rvs(len(z), random_state=s)).reshape(len(z), -1))
    if isinstance(source, Sequence | np.ndarray | Tensor) and not isinstance(source, str):
        return _from_table(columns, source)
    raise TypeError(
        f"Cannot use {source!r} as a distribution. Give mfbo.Normal, a torch or SciPy distribution, "
        "sample points, or a number to hold an input fixed."
    )


def _by_name(source: Any, names: list[str]) -> Mapping[Any, Any]:
    if source is None or isinstance(source, Mapping):
        return source or {}
    if hasattr(source, "columns"):
        return {tuple(source.columns): source.to_numpy()}
    plain = (Real, Sequence, np.ndarray, Tensor)
    if isinstance(source, list | tuple) and not all(isinstance(item, plain) for item in source):
        if len(source) != len(names):
            raise ValueError(f"distribution lists {len(source)} entries for the {len(names)} inputs {names}.")
        return dict(zip(names, source, strict=True))
    return {tuple(names): source}


class Measure:
    """A distribution over a study's inputs. Inputs that it does not mention are uniform."""

    @on_cpu
    def __init__(self, source: Any, inputs: Inputs) -> None:
        self._inputs = inputs
        self._blocks: list[_Block] = []
        self._free = list(range(len(inputs)))
        for key, item in _by_name(source, inputs.names).items():
            names = [key] if isinstance(key, str) else list(key)
            for name in names:
                if name not in inputs.names:
                    raise ValueError(f"distribution names {name!r}, which is not among the inputs {inputs.names}.")
                if inputs.names.index(name) not in self._free:
                    raise ValueError(f"distribution names {name!r} twice.")
                self._free.remove(inputs.names.index(name))
            block = _block([inputs.names.index(name) for name in names], item)
            width = block.draw(torch.zeros(2, block.rank, dtype=torch.float64), 0).shape[-1]
            if width != len(names):
                raise ValueError(f"The distribution of {names} must have {len(names)} dimensions; it has {width}.")
            self._blocks.append(block)

    @property
    def size(self) -> int | None:
        """The number of points, if the distribution is just a set of sample points."""
        sizes = {0 if block.table is None else len(block.table) for block in self._blocks}
        return None if self._free or 0 in sizes or len(sizes - {1}) > 1 else max(sizes)

    @on_cpu
    def points(self, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """Up to n points in model coordinates, and their weights, which sum to one.

        Half of the points come from the distribution and half from a copy with wider tails.
        The weights undo that, so a probability of 1e-4 is resolved by thousands of points.
        """
        n = min(n, self.size or n)
        rank = sum(block.rank for block in self._blocks)
        halves = [sobol(m, rank + len(self._free), derive(seed, i)) for i, m in enumerate((n - n // 2, n // 2))]
        unit = torch.cat(halves)
        z = torch.special.ndtri(unit[:, :rank].clamp(1e-12, 1 - 1e-12))
        widening = 1 + 1.5 / max(rank, 1) ** 0.5
        z[n - n // 2 :] *= widening
        log_ratio = z.square().sum(-1) * (1 - widening**-2) / 2 - rank * np.log(widening)
        weights = torch.sigmoid(-log_ratio)

        X = torch.zeros(n, len(self._inputs), dtype=torch.float64)
        X[:, self._free] = unit[:, rank:]
        X = self._inputs.to_user(self._inputs.from_unit(X))
        parts = z.split([block.rank for block in self._blocks], dim=-1)
        for i, (block, part) in enumerate(zip(self._blocks, parts, strict=True)):
            X[:, block.columns] = block.draw(part, derive(seed, 2 + i)).to(X)
        logs = self._inputs.logs
        X[:, logs] = torch.where(X[:, logs] > 0, X[:, logs], self._inputs.user_bounds[0, logs])
        return self._inputs.to_model(X), weights / weights.sum()
