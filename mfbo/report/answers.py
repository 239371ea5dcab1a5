"""What each goal finds, as figures. Tolerances read these, and no sentence."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mfbo.functionals.posterior import Summary
from mfbo.functionals.regions import Region


@dataclass(frozen=True, kw_only=True)
class Answer(ABC):
    """`failing_share` is that of the question's inputs at which runs give no result."""

    failing_share: float = 0.0

    @property
    @abstractmethod
    def error(self) -> float:
        """What a tolerance is compared with."""

    @property
    def value(self) -> float:
        """What must stay put while further runs confirm it."""
        return 1.0


class Extrapolation(NamedTuple):
    """The shares of what a statistic turns on that lie outside the bounds, mostly one input's, and the region.

    `few_points` is the number of sample points, if a tail holds too few of them.
    """

    outside_bounds: float
    input: str
    outside_region: float
    few_points: int | None


class EventFacts(NamedTuple):
    """Where an event happens, and the integrals of its probability's pointwise deviation and variance.

    Attributes:
        without_failing: Its probability if it never happens where runs fail.
        sample_points: How many the distribution rests on, and `sampling_error` what that could move it by.
    """

    regions: list[Region]
    importance: list[float]
    std_bound: float
    uncertainty: float
    without_failing: float
    sample_points: float
    sampling_error: float


@dataclass(frozen=True, kw_only=True)
class Estimation(Answer):
    """A statistic.

    Attributes:
        parts: As for its `Posterior`.
        is_reached: Whether some run has reached each of its events.
        runs_at_the_target: If cheaper levels have runs of their own.
    """

    text: str
    summary: Summary
    mean: float
    parts: dict[str, float]
    is_reached: bool
    runs_at_the_target: int | None = None
    extrapolation: Extrapolation | None = None
    event: EventFacts | None = None

    @property
    def error(self) -> float:
        value, std, _ = self.summary
        return (std and (std / abs(value) if value else math.inf)) if self.is_reached else math.inf

    @property
    def value(self) -> float:
        return self.summary.value


@dataclass(frozen=True)
class Point:
    """One point of a space.

    Attributes:
        summaries: Of each output or statistic there. `extremes` are its runs', which set the digits that are shown.
        feasibility: The probability that the limits hold. It `is_feasible` if that is at least the goal's confidence.
        active: The limits that hold it back.
        reliability: For statistics, the index and the likeliest inputs of each limit on a probability.
    """

    params: dict[str, Any]
    X: Tensor
    summaries: Mapping[str, Summary]
    feasibility: float | None
    is_feasible: bool
    active: list[str]
    extremes: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    reliability: dict[str, dict[str, object]] | None = None
    extrapolation: Extrapolation | None = None


@dataclass(frozen=True, kw_only=True)
class Best(Answer):
    """What an optimum and a front share.

    Attributes:
        limits: Their texts.
        bound: How much better the best may be. Unless the runs are enough that it `can_tell`, this is a guess.
    """

    limits: list[str]
    is_feasible: bool
    bound: float = math.inf
    can_tell: bool = True

    @property
    def error(self) -> float:
        return self.bound if self.can_tell and self.is_feasible else math.inf


@dataclass(frozen=True, kw_only=True)
class BestPoint(Best):
    """An optimum, or the nearest miss.

    Attributes:
        sign: 1 for a maximum, and -1 for a minimum.
        about_the_runs: Further figures, by their names in the result's details.
        closed_off: A point that looks better, where runs fail.
    """

    point: Point
    objective: str
    sign: float
    about_the_runs: Mapping[str, object] = field(default_factory=dict)
    closed_off: Point | None = None
    price_of_safety: float | None = None

    @property
    def value(self) -> float:
        return self.point.summaries[self.objective].value


@dataclass(frozen=True, kw_only=True)
class Front(Best):
    """Its points in order, or the nearest miss alone. A front of statistics has no hypervolume."""

    points: list[Point]
    hypervolume: float | None = None
    reference: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Emulator(Answer):
    """The root mean squared error of each output, and one figure for all.

    Attributes:
        relative: The outputs whose errors are shares of them. Those in `reaching_zero` were meant to be.
    """

    errors: dict[str, float]
    overall: float
    relative: list[str]
    reaching_zero: list[str]

    @property
    def error(self) -> float:
        return self.overall


@dataclass(frozen=True, kw_only=True)
class Bound(Answer):
    """A stacking design's error bound in a norm, and its meshes' order of convergence."""

    bound: float
    norm: str
    alpha: float | None
    is_steady: bool

    @property
    def error(self) -> float:
        return self.bound


class Finding(NamedTuple):
    """Something amiss with a calibration, about one output or one unknown. Its kind says what the figure is.

    Attributes:
        place: Of a reading: its row among the measurements, and its position along any curve.
    """

    kind: str
    name: str
    figure: float = 0.0
    place: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Calibration(Answer):
    """A posterior of the unknowns.

    Attributes:
        shift: How far more runs could move it, in its own deviations.
        figures: By their names in the result's details.
    """

    shift: float
    params: dict[str, Any] = field(default_factory=dict)
    samples: dict[str, np.ndarray] = field(default_factory=dict)
    measurements: int = 0
    has_discrepancy: bool = False
    figures: dict[str, Any] = field(default_factory=dict)
    findings: Sequence[Finding] = ()

    @property
    def error(self) -> float:
        return self.shift
