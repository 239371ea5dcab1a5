"""Several fidelity parameters, such as a mesh and a time step."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import positive
from mfbo.fidelities.levelled import LevelledFidelity
from mfbo.fidelities.precision import Precision
from mfbo.models.combined import CombinedGP
from mfbo.space.fidelity import Fidelity, Level, Told
from mfbo.space.inputs import Inputs

MAX_PARAMETERS, MAX_COMBINATIONS = 4, 256
_CHOICES_OF_STEPS = 4

Combination = tuple[float, ...]
"""A code of each parameter."""


class Fidelities(LevelledFidelity):
    """Several fidelity parameters of any kinds, such as a mesh size and a time step.

    A run has one value of each parameter, and the target combines the parameters' own targets. A parameter with a range
    is represented by four of its values. A `Precision` needs `max_steps`, and is represented by four numbers of steps
    up to that. A model sees a single fidelity column, which holds the index of the combination.

    Args:
        parameters: The fidelity parameters, such as `Levels` and `Discretization` objects.
        costs: A function that takes the parameters by name and returns the cost of a run. The default is the product of
            the parameters' own costs. If any parameter has no costs, a study learns the cost.

    Examples:
        >>> parameters = [mfbo.Discretization("h", [0.2, 0.1]), mfbo.Discretization("dt", [0.5, 0.25])]
        >>> fidelity = mfbo.Fidelities(parameters, costs=lambda h, dt: 1 / (h * dt))
        >>> study = mfbo.Study({"x": (0, 1)}, fidelity, goal=mfbo.Emulate(), budget=1000, seed=0)
        >>> list(study.ask()[0].params)
        ['x', 'h', 'dt']
    """

    model_class = CombinedGP

    def __init__(self, parameters: Sequence[Fidelity], costs: Callable[..., float] | None = None) -> None:
        self.parameters, self.costs = _checked(parameters), costs
        if not (costs is None or callable(costs)):
            raise TypeError(f"costs must be a callable of {self.names} by name, or None; got {costs!r}.")
        self.name = f"({', '.join(self.names)})"
        self.is_noisy = any(each.is_noisy for each in self.parameters)
        self._listed = [_runnable(each) for each in self.parameters]
        if (count := math.prod(map(len, self._listed))) > MAX_COMBINATIONS:
            raise ValueError(f"The parameters may have at most {MAX_COMBINATIONS} combinations; got {count}.")
        self._rows: list[Combination] = sorted(itertools.product(*self._listed), key=self._effort)
        self.codes = [float(code) for code in range(count)]
        # Questions can also be about values that cannot be run, such as the exact solution.
        pairs = list(zip(self.parameters, self._listed, strict=True))
        targets = [getattr(each, "target_code", listed[-1]) for each, listed in pairs]
        wanted = [
            [listed[-1], target, *each.exact_codes] for (each, listed), target in zip(pairs, targets, strict=True)
        ]
        self._rows = list(dict.fromkeys([*self._rows, *itertools.product(*wanted)]))
        self.target_code = float(self._rows.index(tuple(targets)))

    def __repr__(self) -> str:
        return f"Fidelities({self.parameters}, costs={self.costs})"

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    @property
    def parts(self) -> list[Fidelity]:
        return self.parameters

    @property
    def costs_known(self) -> bool:
        return self.costs is not None or all(each.costs_known for each in self.parameters)

    def encode(self, value: Level) -> float:
        if not isinstance(value, list | tuple) or len(value) != len(self.parameters):
            raise ValueError(f"A level of {self.name} is a tuple with a value of each; got {value!r}.")
        row = tuple(each.encode(own) for each, own in zip(self.parameters, value, strict=True))
        if row not in self._rows:
            listed = [list(map(each.decode, own)) for each, own in zip(self.parameters, self._listed, strict=True)]
            raise ValueError(f"{self.name}={tuple(value)} is not a combination of {' and '.join(map(str, listed))}.")
        return float(self._rows.index(row))

    def decode(self, code: float) -> Level:
        return tuple(each.decode(own) for each, own in zip(self.parameters, self._rows[round(code)], strict=True))

    def level_of(self, params: Mapping[str, Level]) -> Level:
        return tuple(params[name] for name in self.names)

    def params_at(self, code: float) -> dict[str, Level]:
        return dict(zip(self.names, cast(tuple[Level, ...], self.decode(code)), strict=True))

    def encoded(self, params: Mapping[str, Level]) -> dict[str, float]:
        return dict(zip(self.names, self._rows[round(self.encode(self.level_of(params)))], strict=True))

    def in_user_units(self, codes: Tensor) -> Tensor:
        rows = codes.new_tensor(self._rows)[codes[..., 0].round().long()].unbind(-1)
        return torch.stack([each.in_user_units(own) for each, own in zip(self.parameters, rows, strict=True)], dim=-1)

    def cost(self, code: float) -> float:
        return self._cost(self._rows[round(code)])

    def as_step_sizes(self, codes: Tensor) -> Tensor:
        return codes.new_tensor([1 / self._effort(row) for row in self._rows])[codes.round().long()]

    def may_be_run(self, run: Sequence[float]) -> bool:
        return run[-1] in self.codes

    def model_bounds(self, box: Tensor) -> Tensor:
        return torch.cat([box, box.new_tensor([[0], [len(self._rows) - 1]])], dim=-1)

    def refinements(self) -> dict[str, tuple[float, float]]:
        pairs = zip(self.parameters, self._rows[round(self.target_code)], self._listed, strict=True)
        start = tuple(listed[-1] if code in each.exact_codes else code for each, code, listed in pairs)
        exact = [
            each.exact_codes[0] if each.exact_codes else code for each, code in zip(self.parameters, start, strict=True)
        ]
        ends = {name: (*start[:i], exact[i], *start[i + 1 :]) for i, name in enumerate(self.names)}
        ends = {name: row for name, row in ends.items() if row != start}
        ends |= {self.name: tuple(exact)} if len(ends) > 1 else {}
        return {name: (self._rows.index(start), self._rows.index(row)) for name, row in ends.items()}

    def design_codes(self, count: int | None) -> list[float]:
        """The coarsest combination, and then each parameter alone refined step by step, which shows its order."""
        first = tuple(listed[0] for listed in self._listed)
        rows = [(*first[:i], code, *first[i + 1 :]) for i, listed in enumerate(self._listed) for code in listed[1:4]]
        star = sorted(float(self._rows.index(row)) for row in [first, *rows])
        return list(self.codes) if count == len(self.codes) else star

    def model_arguments(self) -> dict[str, object]:
        columns = torch.tensor(self._rows, dtype=torch.float64, device="cpu").unbind(-1)
        pairs = list(zip(self.parameters, columns, strict=True))
        distances = [each.distances(own) for each, own in pairs if isinstance(each, LevelledFidelity)]
        arguments = {"distances": torch.stack(distances, dim=-1).tolist(), "target": self.target_code}
        for each, steps in pairs:
            if isinstance(each, Precision):
                arguments |= {"noise_shares": (1 / steps).tolist(), "noise_variance": each.variance}
                arguments |= {"warp": None} if each.variance else {}
        return arguments

    def model_runs(self, told: Told, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A stated variance of one Monte Carlo step gives each run its own."""
        for i, each in enumerate(self.parameters):
            if isinstance(each, Precision) and isinstance(each.variance, float):
                steps = told.X.new_tensor(self._rows)[told.X[..., -1].round().long(), i]
                told = told._replace(variance=told.variance.where(~told.variance.isnan(), each.variance / steps))
        return super().model_runs(told, inputs)

    def _cost(self, row: Combination) -> float:
        pairs = list(zip(self.parameters, row, strict=True))
        if self.costs is None:
            return math.prod(each.cost(code) for each, code in pairs)
        params = {each.name: each.decode(code) for each, code in pairs}
        return positive(self.costs(**params), f"The cost at {params}")

    def _effort(self, row: Combination) -> float:
        """A guess at a combination's cost, which rests on no stated one. So its number outlasts a change of costs."""
        ranks = (
            listed.index(code) if code in listed else len(listed)
            for code, listed in zip(row, self._listed, strict=True)
        )
        return 2.0 ** sum(ranks)


def _checked(parameters: Sequence[Fidelity]) -> list[Fidelity]:
    listed = list(parameters) if isinstance(parameters, list | tuple) else [None]
    if not all(isinstance(each, LevelledFidelity | Precision) and each.parts == [each] for each in listed):
        raise TypeError(f"Give a list of Discretization, Fraction, Levels or Precision; got {parameters!r}.")
    own = cast(list[Fidelity], listed)
    if not 2 <= len({each.name for each in own}) == len(own) <= MAX_PARAMETERS:
        raise ValueError(f"Give 2 to {MAX_PARAMETERS} fidelity parameters with different names.")
    steps = [each for each in own if isinstance(each, Precision)]
    if len(steps) > 1 or any(not (each.max_steps and isinstance(each.variance, float | None)) for each in steps):
        raise ValueError(
            "Among several parameters there may be one Precision, with max_steps and one variance or none."
        )
    if any(each.resumes or not getattr(each, "ordered", True) or each.uses for each in own):
        raise ValueError("Among several parameters, none can have resumes=True, ordered=False or uses.")
    return own


def _runnable(parameter: Fidelity) -> list[float]:
    """The codes that a run may have, cheapest first."""
    if not isinstance(parameter, Precision):
        return list(parameter.codes)
    steps = np.ceil((parameter.max_steps or 1) / 4.0 ** np.arange(_CHOICES_OF_STEPS))
    return np.unique(steps).tolist()
