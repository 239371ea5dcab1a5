"""The inputs at which a model's objective is best under its limits, for a batch of models at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfbo.numerics.clouds import shrinking_clouds
from mfbo.numerics.linalg import concatenate, take_rows
from mfbo.numerics.random import cpu_generator
from mfbo.optim.domain import Domain
from mfbo.optim.polish import polish
from mfbo.space.space import Space

OfInputs = Callable[[Tensor], Tensor]
"""A function of `batch x n x d` inputs."""

_LEADERS, _EACH = 4, 32
_PENALTY = 5.0  # What a broken limit counts against a start.
_TIE = 1e-7  # Of the objective's range. A point that gains less than this on a known one gives way to it.


def merit(columns: Tensor) -> Tensor:
    """For a start, an objective less a penalty on its slacks. The optimum may be where limits are just missed."""
    return columns[..., 0] + _PENALTY * columns[..., 1:].clamp_max(0).sum(dim=-1)


def leaders(
    score: OfInputs,
    space: Space,
    known: Tensor,
    radii: Sequence[Tensor | float],
    count: int,
    seed: int,
    spread: int = 256,
) -> Tensor:
    """The inputs with the best scores, among `known` ones, an even spread, and shrinking clouds around the best."""
    each = [[radius] for radius in radii]
    return leaders_of_each(lambda X: score(X).unsqueeze(-1), 1, space, known, each, count, seed, spread)[0]


def leaders_of_each(
    scores: OfInputs,
    columns: int,
    space: Space,
    known: Tensor,
    radii: Sequence[Sequence[Tensor | float]],
    count: int,
    seed: int,
    spread: int = 256,
) -> tuple[Tensor, Tensor]:
    """The `leaders` of several `columns` of scores, from one search, and each column's best score.

    Args:
        radii: For each round of clouds, one for each column.
    """
    generator = cpu_generator(seed)

    def near(best: Tensor, own: Sequence[Tensor | float]) -> Tensor:
        clouds = [space.near(best[..., i::columns, :].tile(_EACH, 1), own[i], generator) for i in range(columns)]
        return torch.cat(clouds, dim=-2)

    pool, ratings = shrinking_clouds(
        lambda X: scores(X).where(space.contains(X).unsqueeze(-1), -torch.inf),
        concatenate([space.survey(spread, seed), known], dim=-2) if spread else known,
        near,
        radii if space.pool is None else (),
        _LEADERS,
        columns,
    )
    usable = int((ratings > -torch.inf).sum(dim=-2).min())
    best, rows = ratings.topk(min(count, usable or 1), dim=-2)
    return take_rows(pool, rows.flatten(-2)), best[..., 0, :]


@dataclass(frozen=True)
class Maximiser:
    """An objective and its limits, in a space.

    Attributes:
        columns: Gives the objectives, and then slacks that must be at least zero. All are of the order of one.
        usable: Whether a point is fit to be an answer.
        is_known: Whether a point is known to meet the limits, whatever its slacks.
        bounds: `2 x d`, in place of the space's.
        tolerance: A local search that ends by less than this beyond the limits, in all, is taken to meet them.
        is_precise: As for `polish`.
    """

    columns: OfInputs
    space: Space
    has_limits: bool
    usable: OfInputs | None = None
    is_known: OfInputs | None = None
    bounds: Tensor | None = None
    tolerance: float = 0.0
    is_precise: bool = False

    def shortfall(self, inputs: Tensor, slacks: Tensor) -> Tensor:
        """By how much each point misses its limits. It is infinite for one that is not usable."""
        missed = (-slacks).relu().sum(dim=-1)
        missed = missed if self.is_known is None else missed * ~self.is_known(inputs)
        return missed if self.usable is None else missed.where(self.usable(inputs), torch.inf)

    def polished(self, start: Tensor, iterations: int = 30, box: Tensor | None = None) -> Tensor:
        """The local optimum from `batch x 1 x d` inputs, within any `batch x 2 x d` box."""
        if self.space.pool is not None:
            return start
        domain = Domain.of_runs(self.space, self.space.inputs.bounds if self.bounds is None else self.bounds, None)
        first = start[..., 0, :].clamp(*(domain.bounds if box is None else box).unbind(-2))
        is_free = not self.has_limits and self.space.region is None
        return polish(
            self.columns, first, domain, iterations, box, is_free=is_free, is_precise=self.is_precise
        ).unsqueeze(-2)

    def maximum(
        self, known: Tensor, radii: Sequence[float], seed: int, spread: int = 256, iterations: int = 30
    ) -> Tensor:
        """The best `batch x 1 x d` inputs that meet the limits, or else the nearest miss. `leaders` gives starts."""
        middle = self.columns(known)[..., :1].median(dim=-2).values
        tie = _TIE**2 if self.is_precise else _TIE

        def rank(inputs: Tensor, tolerance: Tensor | float = 0.0) -> Tensor:
            columns = self.columns(inputs)
            missed, height = self.shortfall(inputs, columns[..., 1:]), (columns[..., 0] - middle).atan() + 2
            return torch.where(
                missed > tolerance, -missed, height + (self.is_known is not None and tie * self.is_known(inputs))
            )

        best = leaders(rank, self.space, known, radii, 1, seed, spread)
        if iterations == 0 or self.space.pool is not None:
            return best
        other = leaders(lambda inputs: merit(self.columns(inputs)), self.space, known, (), 1, seed, spread)
        starts = [best] if other.equal(best) else [best, other]
        pool = torch.cat([best, *(self.polished(start, iterations) for start in starts)], dim=-2)
        return take_rows(
            pool, rank(pool, pool.new_tensor([0.0] + [self.tolerance] * len(starts))).argmax(dim=-1, keepdim=True)
        )
