"""What the rest of mfbo asks of a fidelity. The kinds are in `mfbo.fidelities`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import torch
from torch import Tensor

from mfbo.space.inputs import Inputs

if TYPE_CHECKING:
    from botorch.models.model import Model

Level = float | str | tuple["Level", ...]
"""A fidelity's value, as the simulator takes it. Several parameters have a tuple."""


class Told(NamedTuple):
    """One output's runs as they were told: `batch x n x D` runs, and `batch x n` values and variances.

    Attributes:
        variance: NaN where none was reported.
        is_noisy: Whether a run with no reported variance has noise.
    """

    output: str
    X: Tensor
    y: Tensor
    variance: Tensor
    is_noisy: bool


class Fidelity:
    """A kind of fidelity, which owns its columns, its target, its choices, its costs and how its runs enter a model.

    A *run* has the inputs, and then a column with the fidelity's *code*, which is a number. A model's *point* has
    only the columns that change the response. The answers here are those of a fidelity that changes none.

    Attributes:
        codes: The levels that give different responses, cheapest first. A range is represented by a few.
        model_class: What models its runs, if plain kriging does not.
        is_noisy: Whether every run has noise, whatever the study was told.
        resumes: Whether the simulator goes on from an earlier run at the same inputs.
        uses: For each value that takes only some of the inputs, their names.
        exact_codes: The one at which it has no error, if no run can have that.
    """

    name: str
    codes: Sequence[float] = ()
    model_class: "type[Model] | None" = None
    is_noisy = False
    resumes = False
    uses: Mapping[Any, list[str]] | None = None
    exact_codes: Sequence[float] = ()

    @property
    def names(self) -> list[str]:
        """The keywords that it adds to the simulator's."""
        return [self.name]

    @property
    def parts(self) -> list["Fidelity"]:
        """The fidelity of each of those keywords."""
        return [self] if self.names else []

    @property
    def choices(self) -> list[float] | None:
        """The codes that a run may have, or `None` if there is no such list."""
        return None

    @property
    def separate_levels(self) -> list[float]:
        """The codes that a model can know only from runs of their own."""
        return []

    @property
    def costs_known(self) -> bool:
        return True

    @property
    def cheapest(self) -> float:
        """The cost of the cheapest run, or zero if that is not known."""
        return self.cost(1)

    def encode(self, value: Level) -> float:
        """The code of a value that a user gave, or an error."""
        raise NotImplementedError

    def decode(self, code: float) -> Level:
        """The inverse of `encode`."""
        raise NotImplementedError

    def cost(self, code: float) -> float:
        """The stated cost of one run."""
        raise NotImplementedError

    def charges(self, runs: Tensor, finished: Tensor, pending: Tensor) -> list[float]:
        """The stated cost of each of `n x D` runs, if they follow these others."""
        return [self.cost(code) for code in runs[:, -1].tolist()]

    def cost_function(self, like: Tensor) -> Callable[[Tensor], Tensor]:
        """From a model's `... x d` points to their `...` stated costs, with a gradient."""
        return lambda X: X.new_ones(X.shape[:-1])

    def level_of(self, params: Mapping[str, Level]) -> Level:
        """Its value among a run's parameters."""
        return params[self.name]

    def params_at(self, code: float) -> dict[str, Level]:
        """The simulator's keyword arguments for a code."""
        return {name: self.decode(code) for name in self.names}

    def encoded(self, params: Mapping[str, Level]) -> dict[str, float]:
        """The fidelity among a run's parameters as it is stored, which is a code by name."""
        return {name: self.encode(params[name]) for name in self.names}

    def decoded(self, stored: Mapping[str, Level]) -> dict[str, Level]:
        """A run's stored parameters, with the fidelity as the simulator takes it."""
        return {**stored, **{part.name: part.decode(cast(float, stored[part.name])) for part in self.parts}}

    def in_user_units(self, codes: Tensor) -> Tensor:
        """Codes as the numbers that a simulator of tensors takes."""
        return codes

    def may_be_run(self, run: Sequence[float]) -> bool:
        """Whether a run's fidelity is one that the simulator offers."""
        return True

    def target_fidelities(self, d: int) -> dict[int, float]:
        """`{column: value}` of the fidelity that questions are about, in the points of a model of d inputs."""
        return {}

    def at_target(self, inputs: Tensor) -> Tensor:
        """`... x d` inputs as a model's points at that fidelity."""
        return inputs

    def inputs_of(self, points: Tensor) -> Tensor:
        """A model's `... x d` points without their fidelity."""
        return points

    def model_bounds(self, box: Tensor) -> Tensor:
        """The inputs' `2 x d` box as a model's."""
        return box

    def model_arguments(self) -> dict[str, object]:
        """The keywords for `model_class`."""
        return {}

    def model_runs(self, told: Told, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A model's points, their values, their known variances, and their multiples of an inferred variance."""
        share = torch.logical_and(told.variance.isnan(), torch.tensor(told.is_noisy, device="cpu")).to(told.y)
        return told.X, told.y, told.variance.nan_to_num(0.0), share

    def design_codes(self, count: int | None) -> list[float]:
        """The fidelities of an initial design that was given `count` sizes, or none."""
        return list(self.codes)


class SingleFidelity(Fidelity):
    """A simulator with no fidelity to choose. It has no column, and each run costs one."""

    @property
    def names(self) -> list[str]:
        return []

    def cost(self, code: float) -> float:
        return 1.0
