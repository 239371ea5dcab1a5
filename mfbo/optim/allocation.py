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
    """A rule for spending Monte Carlo steps that stays at one point for as long as that point is still promising.

    It keeps adding steps at a point until the gain there has fallen to `gamma` times its first value. Only then does it
    search for a new point.

    Attributes:
        gamma: The fraction of its first gain, between 0 and 1, at which a point is left.
        open: The points that are still getting steps, each with the logarithm of its first gain. This is plain data,
            and can be stored.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> gain = mfbo.acquisition.ExpectedQuantileImprovement(model, future_noise=0.01)
        >>> allocation, bounds = mfbo.optim.OnlineAllocation(gamma=0.5), X.new_tensor([[0], [1]])
        >>> first = allocation.choose(gain, bounds, seed=0)
        >>> torch.equal(allocation.choose(gain, bounds, seed=1), first)  # its gain has not fallen
        True
    """

    gamma: float = 0.5
    open: list[tuple[list[float], float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not 0 < finite(self.gamma, "gamma") < 1:
            raise ValueError(f"gamma must be between 0 and 1; got {self.gamma!r}.")

    def choose(self, gain: AcquisitionFunction, bounds: Tensor, *, seed: Seed = None) -> Tensor:
        """Choose the point that gets the next steps.

        Args:
            gain: An acquisition function on the current model, such as `ExpectedQuantileImprovement`.
            bounds: The `2 x d` bounds of the search.
            seed: The seed of the search.

        Returns:
            The point, `1 x d`.
        """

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
