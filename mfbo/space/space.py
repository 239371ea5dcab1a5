"""A simulator's inputs and its fidelity together."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfbo.checks import known_name
from mfbo.numerics.random import cpu_generator, normals, sobol
from mfbo.space.columns import rounded
from mfbo.space.fidelity import Fidelity, SingleFidelity
from mfbo.space.inputs import Inputs, InputSpec
from mfbo.space.outputs import Outputs, OutputSpec
from mfbo.space.pool import Pool, columns_of, inputs_spanning
from mfbo.space.region import Region, listed_conditions, pulled_back, slacks_for
from mfbo.space.statistics import output_in_whose_units
from mfbo.tables.text import folded


@dataclass(frozen=True)
class Space:
    """Its points have the inputs in model coordinates, and then the fidelity's code if there is one.

    Attributes:
        allowed: The conditions as they were given.
        region: Where they hold. With a pool there is none, since its rows are sifted instead.
    """

    inputs: Inputs
    fidelity: Fidelity
    outputs: Outputs
    allowed: list[Any] | None
    region: Region | None
    pool: Pool | None

    @property
    def d(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    @property
    def names(self) -> list[str]:
        """The simulator's keywords."""
        return self.inputs.names + self.fidelity.names

    @property
    def width(self) -> int:
        """The columns of a run: the inputs, and the fidelity's code if there is one."""
        return self.d + bool(self.fidelity.names)

    @property
    def other_names(self) -> list[str]:
        """The candidates' further columns, which a trial's parameters have too."""
        return [] if self.pool is None else self.pool.others

    @property
    def targets(self) -> dict[int, float]:
        """`{column: value}` of the fidelity that questions are about, in a model's points."""
        return self.fidelity.target_fidelities(self.d)

    @property
    def middle(self) -> dict[str, Any]:
        """The inputs in the middle of the box, which stand in for those that a level does not use."""
        return self.inputs.decode(self.inputs.from_unit(torch.full_like(self.inputs.side, 0.5)))

    def unit_of(self, name: str) -> str | None:
        """That of an input or an output, or of a statistic that is in one output's units."""
        units = self.inputs.units | self.outputs.units
        return units.get(name if name in units else output_in_whose_units(name, self.outputs.names) or "")

    def labelled(self, name: str) -> str:
        """The name, with any unit in brackets."""
        return f"{name} [{unit}]" if (unit := self.unit_of(name)) else name

    def with_unit(self, name: str, number: str) -> str:
        """A value as it is shown, with any unit after it."""
        return f"{number} {unit}" if (unit := self.unit_of(name)) else number

    def at_target(self, inputs: Tensor) -> Tensor:
        """`... x d` inputs as a model's points at that fidelity."""
        return self.fidelity.at_target(inputs)

    def sample(self, n: int, seed: int) -> Tensor:
        """n inputs that may be run, spread evenly, on the CPU. A pool gives no more than it has."""
        if self.pool is not None:
            return self.pool.points[
                torch.randperm(len(self.pool.points), generator=cpu_generator(seed), device="cpu")[:n]
            ]
        return self.inputs.from_unit(sobol(n, self.d, seed)) if self.region is None else self.region.sample(n, seed)

    def survey(self, n: int, seed: int) -> Tensor:
        """The inputs that a search begins with: a `sample`, or the whole of a pool."""
        return self.sample(n, seed) if self.pool is None else self.pool.points

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` inputs may be run."""
        if self.pool is not None:
            return self.pool.contains(X)
        inside = ~self.inputs.outside(X).any(dim=-1)
        return inside if self.region is None else inside & self.region.contains(X)

    def near(self, X: Tensor, radius: Tensor | float, generator: torch.Generator) -> Tensor:
        """For each of `... x n x d` inputs that may be run, another about `radius` away, as a share of the box.

        A category changes with that probability, and one in ten at least. A move that leaves the region stops at its
        edge. A pool's rows stay where they are. A batch may have `batch x 1 x 1` radii.
        """
        if self.pool is not None:
            return X
        low, high = self.inputs.bounds.to(X)
        moved = self.snapped(
            (X + normals(X.shape[-2:], generator).to(X) * (high - low) * radius / self.d**0.5).clamp(low, high)
        )
        for column, count in self.inputs.category_counts.items():
            chance, pick = torch.rand(2, X.shape[-2], generator=generator, dtype=torch.float64, device="cpu").to(X)
            is_changed = ((chance.unsqueeze(-1) < radius) | (chance.unsqueeze(-1) < 0.1)).squeeze(-1)
            moved[..., column] = torch.where(is_changed, (pick * count).floor(), X[..., column])
        if self.region is None:
            return moved
        edge = pulled_back(X.cpu(), moved.cpu(), self.region.contains, 10, self.snapped).to(X)
        return moved.where(self.region.contains(moved).unsqueeze(-1), edge)

    def snapped(self, X: Tensor) -> Tensor:
        """The nearest points whose integers and categories are whole."""
        return rounded(X, self.inputs.integers, self.inputs.whole_logs) if self.inputs.integers else X

    def point(self, params: Mapping[str, Any]) -> list[float]:
        """The simulator's keyword arguments as a point."""
        row = None if self.pool is None else self.pool.row_of(params)
        inputs = self.inputs.encode(params) if row is None or self.pool is None else self.pool.point_of(row)
        return [*inputs, *([self.fidelity.encode(self.fidelity.level_of(params))] if self.fidelity.names else [])]

    def params(self, point: Tensor) -> dict[str, Any]:
        """The inverse of `point`. Inputs alone give inputs alone."""
        inputs = (self.pool and self.pool.params_at(point[: self.d])) or self.inputs.decode(point[: self.d])
        return inputs | (self.fidelity.params_at(float(point[self.d])) if len(point) > self.d else {})

    def in_user_units(self, X: Tensor) -> Tensor:
        """Runs or a model's points, `... x d`, as a simulator of tensors takes them. A label is its position."""
        inputs, codes = X[..., : self.d], X[..., self.d :]
        return torch.cat([self.inputs.to_user(inputs), self.fidelity.in_user_units(codes)], dim=-1)

    def params_at_target(self, inputs: Tensor) -> dict[str, Any]:
        """The simulator's keyword arguments for an answer."""
        return self.params(torch.cat([inputs, inputs.new_tensor(list(self.targets.values()))]))

    def unused_by(self, params: Mapping[str, Any]) -> list[str]:
        """The inputs that the level of a run does not take."""
        fidelity = self.fidelity
        if not fidelity.uses or fidelity.name not in params:
            return []
        used = fidelity.uses.get(fidelity.decode(fidelity.encode(params[fidelity.name])), self.inputs.names)
        return [name for name in self.inputs.names if name not in used]

    def stored(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """A run's parameters, checked and in order, as plain values. The fidelity becomes its code."""
        if isinstance(params, Mapping):
            held = self.inputs.decode(self.inputs.bounds[0]) if self.inputs.is_held.any() else {}
            params = {
                name: value
                for (name, value), is_held in zip(held.items(), self.inputs.is_held, strict=False)
                if is_held
            } | dict(params)
            if unused := self.unused_by(params):
                lacking = [name for name in unused if params.get(name) is None or params[name] != params[name]]
                params |= {name: self.middle[name] for name in lacking}
        if not isinstance(params, Mapping) or set(params) - set(self.other_names) != set(self.names):
            given = list(params) if isinstance(params, Mapping) else params
            raise ValueError(f"params must be a dict with exactly the keys {self.names}; got {given!r}.")
        row = None if self.pool is None else self.pool.row_of(params)
        if row is not None and self.pool is not None:
            return self.pool.params_of(row) | self.fidelity.encoded(params)
        others = {name: str(params[name]) for name in self.other_names if name in params}
        return self.inputs.plain(params) | others | self.fidelity.encoded(params)


def checked_space(
    inputs: InputSpec | Sequence[str],
    fidelity: Fidelity | None,
    outputs: OutputSpec = None,
    allowed: Any = None,
    candidates: Any = None,
) -> Space:
    """The space of these arguments of a study, or an error that names the one at fault."""
    columns = None if candidates is None else columns_of(candidates, list(inputs))
    if columns is not None and isinstance(inputs, list | tuple):
        inputs = inputs_spanning(columns, inputs)
    checked = Inputs(inputs)  # type: ignore[arg-type]
    fidelity = SingleFidelity() if fidelity is None else fidelity
    if not isinstance(fidelity, Fidelity):
        raise TypeError(
            f"fidelity must be Levels, Discretization, Fraction, Precision, a list or None; got {fidelity!r}."
        )
    for name in itertools.chain(*(fidelity.uses or {}).values()):
        known_name(name, checked.names, "an input, but uses names it")
    if both := set(fidelity.names) & {*checked.names, *(columns or ())}:
        raise ValueError(f"{min(both)!r} names both an input, or a column of candidates, and the fidelity.")
    named = Outputs(outputs)
    if shared := [name for name in named.given or () if folded(name) in map(folded, [*checked.names, *fidelity.names])]:
        raise ValueError(f"{shared[0]!r} names both an output and an input or the fidelity.")
    conditions = listed_conditions(allowed)
    slacks = None if conditions is None else slacks_for(conditions, checked)
    if columns is not None:
        return Space(checked, fidelity, named, conditions, None, Pool(columns, checked, slacks))
    return Space(checked, fidelity, named, conditions, slacks and Region(slacks, checked.from_unit, len(checked)), None)
