"""What a goal is told beside its model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import Noise
from mfbo.goals.rules import Rules
from mfbo.models import CurveComponents
from mfbo.models.moments import Estimate, estimate
from mfbo.models.outputs.multi_output import joined, members_of
from mfbo.space.columns import with_fidelity
from mfbo.space.distributions import Measure
from mfbo.space.measurements import Measurements
from mfbo.space.outputs import Limit
from mfbo.space.space import Space
from mfbo.space.statistics import Comparison, Requirement, Statistic


@dataclass(frozen=True)
class Needs:
    """What a goal asks of the runs and of their model, in one space.

    Attributes:
        outputs: Those that it is about, objectives first.
        signs: For each objective, 1 to maximise it and -1 to minimise it.
        thresholds: By output, the values that it is compared with.
        measure: The inputs' distribution, if the question is about one.
        runs_per_input: The default size of the initial design at the cheapest level.
        relative: Whether errors count as shares of the outputs, so that these are best modelled in logarithms.
        estimand: The statistic that is to be estimated. It `is_latent` if it is about a run's mean, without its noise.
        designed, aims, requirements: For objectives and limits that are statistics: the columns that are not random,
            the objectives with their signs, and the limits.
        confidence: The least probability that the limits hold at the answer.
        measurements: What a calibration has to explain.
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
    relative: bool = False
    estimand: Statistic | None = None
    is_latent: bool = False
    confidence: float = 0.95
    designed: tuple[int, ...] = ()
    aims: tuple[tuple[Statistic, float], ...] = ()
    requirements: tuple[Requirement, ...] = ()
    measurements: Measurements | None = None

    def is_a_search(self, is_noisy: bool) -> bool:
        """Whether it asks for one optimum of exact runs, with no statistics."""
        return len(self.signs) == 1 and not (self.aims or is_noisy)

    @property
    def threshold(self) -> tuple[str, float, float] | None:
        """If the question is how often one output passes a number: the output, the number, and 1 for above it."""
        event = self.estimand and self.estimand.event
        return event.threshold if isinstance(event, Comparison) else None

    def thresholds_of(self, output: str) -> list[float]:
        """The finite values that an output is compared with. Its warp must be able to take them."""
        return [value for value in self.thresholds.get(output, ()) if math.isfinite(value)]


class Trusted(NamedTuple):
    """The finished runs, as far as the surrogate trusts them. All are on the CPU.

    Attributes:
        inputs: `batch x n x d`.
        codes, at_target: `batch x n`. Each run's fidelity, or zero if there is none, and whether it is the target.
        values: By output, `batch x n`, with a last dimension for a curve. NaN where a run lacks it, or is an outlier.
        told: The same, with the outliers' values too.
        is_exact: By output, `batch x n`. Whether the value has no noise.
        steps: `n`, for Monte Carlo runs of one study: the total at each run's inputs.
    """

    inputs: Tensor
    codes: Tensor
    at_target: Tensor
    values: Mapping[str, Tensor]
    told: Mapping[str, Tensor]
    is_exact: Mapping[str, Tensor]
    steps: Tensor | None = None


class Failing(Protocol):
    """Where the simulator fails. All its methods take a model's `... x d` points."""

    def allowed(self, X: Tensor) -> Tensor:
        """Whether a run there is more likely to finish than to fail."""

    def chance(self, X: Tensor) -> Tensor:
        """The chance that it fails."""

    def safe(self, X: Tensor) -> Tensor:
        """Whether a point is fit to be an answer."""


class Closing(NamedTuple):
    """The dearest level's code, and for each model of a batch whether the next run there is the last."""

    level: float
    is_last: Tensor


class DisagreementError(Exception):
    """The studies of a batch cannot take their next step together. `flags` divides them."""

    def __init__(self, flags: Tensor) -> None:
        super().__init__()
        self.flags: list[bool] = flags.flatten().tolist()


@dataclass(frozen=True)
class Scope:
    """The space of a question, and the runs behind its model. A user's loop gives a box, and a study more.

    Attributes:
        outputs: The name of each of the model's outputs. A curve's is repeated for each of its components.
        is_noisy: Whether a repeated run can give another value.
        reported: Gives the model that error bars are read from, which is often an ensemble.
        future_noise: From an output, and whether a run gets all the steps that are left, to that run's noise.
        inflation: The model's deviations should be taken to be at least so many times as large.
        is_exact_batch: Whether each model of a batch must get just the gain that it would get alone.
        within: From a `2 x d` box to a model of the runs inside it alone, and its scope. Only a study has it.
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
    is_exact_batch: bool = False
    rules: Rules = field(default_factory=Rules)
    within: "Callable[[Tensor], tuple[Model, Scope]] | None" = None

    @property
    def dear_runs(self) -> Tensor:
        """Which of the runs are at the dearest level, `batch x n`."""
        return self.runs.at_target if self.closing is None else self.runs.codes == self.closing.level

    def is_dear(self, X: Tensor) -> Tensor:
        """The same for a model's `... x d` points."""
        if self.closing is None:
            return (self.space.at_target(self.space.fidelity.inputs_of(X)) == X).all(dim=-1)
        return X[..., -1] == self.closing.level

    def agreed(self, flags: Tensor) -> bool:
        """Whether any model of the batch has the flag.

        Raises:
            DisagreementError: If only some have it, and the batch must be exact.
        """
        if (has_any := bool(flags.any())) and self.is_exact_batch and not flags.all():
            raise DisagreementError(flags)
        return has_any

    def members(self, model: Model, *names: str) -> list[Model]:
        """A model of each of these outputs, or of each component of a curve."""
        every = members_of(model)
        return [every[i] for name in names for i, own in enumerate(self.outputs) if own == name]

    def estimate(self, model: Model, name: str, inputs: Tensor) -> Estimate:
        """An output at `n x d` inputs, at the target fidelity.

        If all its runs are positive, it is predicted to be negative only where the model is sure of that.
        """
        own, X = joined(self.members(model, name)), self.space.at_target(inputs)
        found = self.curves[name].estimate(own, X) if name in self.curves else estimate(own, X)
        values = self.runs.values[name]
        if (values <= 0).any() or values.isnan().all() or min(self.needs.thresholds_of(name), default=1) <= 0:
            return found
        mean, lower = (t.where(found.upper <= 0, t.clamp_min(0)) for t in (found.mean, found.lower))
        return found._replace(mean=mean, lower=lower)

    def noise_of(self, name: str, all_that_is_left: bool = False) -> Noise:
        """That of the next run, where it is not the model's own."""
        return None if self.future_noise is None else self.future_noise(name, all_that_is_left)

    def noises_of(self, names: Sequence[str]) -> list[Noise] | None:
        return None if self.future_noise is None else [self.noise_of(name) for name in names]

    def contains(self, X: Tensor) -> Tensor:
        """Whether the inputs of a model's `... x d` points may be run."""
        return self.space.contains(self.space.fidelity.inputs_of(X))

    def chance_of_failing(self, inputs: Tensor) -> Tensor:
        """Of a run at each of `... x d` inputs: at the target if any has finished there, or else where most have."""
        if self.failures is None:
            return torch.zeros_like(inputs[..., 0])
        if self.runs.at_target.any():
            return self.failures.chance(self.space.at_target(inputs))
        return self.failures.chance(with_fidelity(inputs, self.runs.codes.mode().values))

    def finishes(self, inputs: Tensor) -> Tensor:
        """Whether such a run is likelier to finish than to fail."""
        return self.chance_of_failing(inputs) < 0.5

    def failing_share(self) -> float:
        """The chance that a run fails, over the question's inputs."""
        if self.failures is None:
            return 0.0
        return float(self.chance_of_failing((self.needs.measure or self.space).sample(4096, 0)).mean())

    def usable(self, inputs: Tensor) -> Tensor:
        """Whether each of `... x d` inputs is fit to be an answer, whatever its outputs."""
        inside = self.space.contains(inputs) & ~self._is_disputed(inputs)
        return inside if self.failures is None else inside & self.failures.safe(self.space.at_target(inputs))

    def _is_disputed(self, inputs: Tensor) -> Tensor:
        """Whether the model has left out a run at the target there, and so contradicts it.

        One that broke a limit also disputes the inputs up to halfway to the nearest run that the model has.
        """
        runs, side = self.runs, self.space.inputs.side
        is_left_out, broke_a_limit = torch.zeros_like(runs.at_target), torch.zeros_like(runs.at_target)
        for name in self.needs.outputs:
            told, (lower, upper) = runs.told[name], self.needs.limits.get(name, (-math.inf, math.inf))
            own = runs.at_target & told.isfinite() & runs.values[name].isnan()
            is_left_out, broke_a_limit = is_left_out | own, broke_a_limit | (own & ((told < lower) | (told > upper)))
        if not is_left_out.any():
            return torch.zeros_like(inputs[..., 0], dtype=torch.bool)
        places, others = runs.inputs[is_left_out] / side, runs.inputs[runs.at_target & ~is_left_out] / side
        reach = torch.cdist(places, others, p=math.inf).amin(dim=-1) / 2 * broke_a_limit[is_left_out]
        return (torch.cdist(inputs / side, places, p=math.inf) <= reach).any(dim=-1)


def among(points: Tensor, others: Tensor) -> Tensor:
    """Whether each of `batch x n x d` points is one of `batch x m x d` others."""
    blocks = points.unsqueeze(-2).split(2048, dim=-3)
    return torch.cat([(block == others.unsqueeze(-3)).all(dim=-1).any(dim=-1) for block in blocks], dim=-1)
