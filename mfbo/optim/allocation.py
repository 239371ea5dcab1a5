"""On-line allocation of Monte Carlo steps (Picheny et al., table 2)."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition.rate import log_value
from mfbo.checks import finite
from mfbo.numerics.random import Seed
from mfbo.optim.choose import choose_runs

Point = tuple[float, ...]


@dataclass
class OnlineAllocation:
    """Keeps adding steps at one point until its gain has fallen to `gamma` times what it was, and only then searches.

    Attributes:
        open: The points that it is at, each with the logarithm of its first gain. It is plain data, and can be stored.
    """

    gamma: float = 0.5
    open: list[tuple[list[float], float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not 0 < finite(self.gamma, "gamma") < 1:
            raise ValueError(f"gamma must be between 0 and 1; got {self.gamma!r}.")

    def choose(self, gain: AcquisitionFunction, bounds: Tensor, *, seed: Seed = None) -> Tensor:
        """Where the next steps go, `1 x d`, by a gain such as `ExpectedQuantileImprovement`."""

        @torch.no_grad()
        def logarithms(points: Sequence[Sequence[float]]) -> list[float]:
            return log_value(gain, bounds.new_tensor(points).unsqueeze(-2)).tolist() if points else []

        point = self.still_open(logarithms([point for point, _ in self.open]))
        if point is None:
            point = tuple(choose_runs(gain, bounds, seed=seed)[0].tolist())
            self.begin(point, *logarithms([point]))
        return bounds.new_tensor([point])

    def still_open(
        self, gains: Sequence[float], busy: Collection[Point] = (), closed: Collection[Point] = ()
    ) -> Point | None:
        """An idle point whose log gain has not yet fallen far enough. Those whose has are forgotten. Internal."""
        for entry, gain in zip(list(self.open), gains, strict=False):
            point, least = tuple(entry[0]), entry[1] + math.log(self.gamma)
            if point in busy:
                continue
            if point not in closed and gain > least:
                return point
            self.open.remove(entry)
        return None

    def begin(self, point: Point, gain: float) -> None:
        """Note a point's first log gain. Internal."""
        self.open = [*(entry for entry in self.open if tuple(entry[0]) != point), (list(point), gain)]
