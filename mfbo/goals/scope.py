"""What a goal is told beside its model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import Noise
from mfbo.models import CurveComponents
from mfbo.models.moments import Estimate, estimate
from mfbo.models.outputs.multi_output import joined, members_of
from mfbo.space.distributions import Measure
from mfbo.space.outputs import Limit
from mfbo.space.space import Space


@dataclass(frozen=True)
class Needs:
    """What a goal asks of the runs and of their model, in one space.

    Attributes:
        outputs: Those that it is about, objectives first.
        signs: For each objective, 1 to maximise it and -1 to minimise it.
        thresholds: By output, the values that it is compared with.
        measure: The inputs' distribution, if the question is about one.
        runs_per_input: The default size of the initial design at the cheapest level.
        on_trust: The share of the budget that cheap levels may spend before there is evidence that they help.
        tolerance: If there is one, the study may stop early. So many `confirming_runs` must first bear its answer out.
    """

    outputs: tuple[str, ...]
    signs: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, Limit] = field(default_factory=dict)
    thresholds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    measure: Measure | None = None
    runs_per_input: int = 10
    tolerance: float | None = None
    confirming_runs: int = 0
    on_trust: float = 0.0

    def thresholds_of(self, output: str) -> list[float]:
        """The finite values that an output is compared with. Its warp must be able to take them."""
        return [value for value in self.thresholds.get(output, ()) if math.isfinite(value)]


class Trusted(NamedTuple):
    """The finished runs, as far as the surrogate trusts them. All are on the CPU.

    Attributes:
        inputs: `batch x n x d`.
        codes, at_target: `batch x n`. Each run's fidelity, or zero if there is none, and whether it is the target.
        values: By output, `batch x n`, with a last dimension for a curve. NaN where a run lacks it, or is an outlier.
        is_exact: By output, `batch x n`. Whether the value has no noise.
        steps: `n`, for Monte Carlo runs of one study: the total at each run's inputs.
    """

    inputs: Tensor
    codes: Tensor
    at_target: Tensor
    values: Mapping[str, Tensor]
    is_exact: Mapping[str, Tensor]
    steps: Tensor | None = None

    def each(self) -> list["Trusted"]:
        """Those of each model of a batch."""
        if self.inputs.dim() == 2:
            return [self]

        def row(i: int, columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
            return {name: column[i] for name, column in columns.items()}

        return [
            Trusted(self.inputs[i], self.codes[i], self.at_target[i], row(i, self.values), row(i, self.is_exact))
            for i in range(len(self.inputs))
        ]


class Failing(Protocol):
    """Where the simulator fails. Both methods take a model's `... x d` points."""

    def allowed(self, X: Tensor) -> Tensor:
        """Whether a run there is more likely to finish than to fail."""

    def safe(self, X: Tensor) -> Tensor:
        """Whether a point is fit to be an answer."""


class Closing(NamedTuple):
    """The dearest level's code, and for each model of a batch whether the next run there is the last."""

    level: float
    is_last: Tensor


@dataclass(frozen=True)
class Scope:
    """The space of a question, and the runs behind its model. A user's loop gives a box, and a study more.

    Attributes:
        outputs: The name of each of the model's outputs. A curve's is repeated for each of its components.
        is_noisy: Whether a repeated run can give another value.
        reported: Gives the model that error bars are read from, which is often an ensemble.
        future_noise: From an output, and whether a run gets all the steps that are left, to that run's noise.
        inflation: The model's deviations should be taken to be at least so many times as large.
    """

    space: Space
    needs: Needs
    outputs: tuple[str, ...]
    runs: Trusted
    is_noisy: bool
    reported: Callable[[], Model]
    curves: Mapping[str, CurveComponents] = field(default_factory=dict)
    failures: Failing | None = None
    future_noise: Callable[[str, bool], Noise] | None = None
    closing: Closing | None = None
    inflation: float = 1.0

    def members(self, model: Model, *names: str) -> list[Model]:
        """A model of each of these outputs, or of each component of a curve."""
        every = members_of(model)
        return [every[i] for name in names for i, own in enumerate(self.outputs) if own == name]

    def estimate(self, model: Model, name: str, inputs: Tensor) -> Estimate:
        """An output at `n x d` inputs, at the target fidelity."""
        own, X = joined(self.members(model, name)), self.space.at_target(inputs)
        return self.curves[name].estimate(own, X) if name in self.curves else estimate(own, X)

    def noise_of(self, name: str, all_that_is_left: bool = False) -> Noise:
        """That of the next run, where it is not the model's own."""
        return None if self.future_noise is None else self.future_noise(name, all_that_is_left)

    def noises_of(self, names: Sequence[str]) -> list[Noise] | None:
        return None if self.future_noise is None else [self.noise_of(name) for name in names]

    def contains(self, X: Tensor) -> Tensor:
        """Whether the inputs of a model's `... x d` points may be run."""
        return self.space.contains(self.space.fidelity.inputs_of(X))

    def usable(self, inputs: Tensor) -> Tensor:
        """Whether each of `... x d` inputs is fit to be an answer, whatever its outputs."""
        inside = self.space.contains(inputs)
        return inside if self.failures is None else inside & self.failures.safe(self.space.at_target(inputs))


def among(points: Tensor, others: Tensor) -> Tensor:
    """Whether each of `n x d` points is one of some others."""
    return torch.cat([(block.unsqueeze(-2) == others).all(dim=-1).any(dim=-1) for block in points.split(2048)])
