"""Which of the runs' slopes a surrogate uses: those that agree with the values, and as many as it can afford."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from torch import Tensor

from mfbo.gp.runs import Runs, label_rows
from mfbo.gp.slope_checks import WrongSlopes, wrong_slopes
from mfbo.gp.vecchia import MANY_SITES
from mfbo.models.base import BeliefModel
from mfbo.numerics.normal import TINY

MOST_SLOPES, MOST_NEAR_THE_BEST = 2000, 600
"""Of one output: in all, and in a search for an optimum."""


@dataclass(frozen=True)
class ToldSlopes:
    """One output's.

    Attributes:
        dY: `batch x n x d`, with NaN where unknown.
        leaders: In a search, the rows near which slopes matter most.
        gives_slopes: Whether each fidelity's runs will, as far as that is known beforehand.
    """

    dY: Tensor
    leaders: Sequence[int] = ()
    gives_slopes: Mapping[float, bool] = field(default_factory=dict)

    def equals(self, other: "ToldSlopes | None") -> bool:
        is_alike = other is not None and (other.dY.shape, other.leaders) == (self.dY.shape, self.leaders)
        return is_alike and other is not None and self.dY.allclose(other.dY, rtol=0, atol=0, equal_nan=True)


@dataclass(frozen=True)
class UsedSlopes:
    """Those that are trusted.

    Attributes:
        ranked: The rows that have any, the most important first.
        most: How many slopes a model gets.
    """

    told: ToldSlopes
    wrong: Sequence[WrongSlopes]
    ranked: Sequence[int]
    most: int

    @classmethod
    def of(cls, told: ToldSlopes, runs: Runs, side: Tensor, fidelity_columns: Sequence[int]) -> Self:
        """A slope that is wrong at one level is trusted at none, since the same code often gives them all.

        Args:
            side: Of the box, for all the columns.
        """
        inputs = [column for column in range(runs.X.shape[-1]) if column not in fidelity_columns]
        X, dY, side = runs.X.cpu().double(), told.dY.cpu().double().clone(), side.cpu().double()[..., inputs]
        levels = label_rows([X[..., list(fidelity_columns)], X[..., :1] * 0])[1]
        wrong: list[WrongSlopes] = []
        for rows in (np.flatnonzero(levels == level) for level in np.unique(levels) if X.dim() == 2):
            own = runs.rows(rows.tolist())
            arrays = (each.double().numpy(force=True).tobytes() for each in (X[rows][:, inputs], own.y, dY[rows], side))
            for each in _wrong(*arrays, not (own.known + own.share).any()):
                each = each._replace(rows=tuple(rows[list(each.rows)].tolist()))
                wrong += [each] * (each not in wrong)
        for each in wrong:
            dY[list(each.rows) or slice(None), slice(None) if each.rows else list(each.inputs)] = math.nan
        if runs.y.shape[-1] > MANY_SITES:
            dY[...] = math.nan
        points = (X[..., inputs] / side.unsqueeze(-2)).reshape(-1, X.shape[-2], len(inputs))[0].numpy()
        has_slopes = dY.isfinite().any(dim=-1).reshape(-1, X.shape[-2]).any(dim=0).numpy()
        ranked = [row for row in _by_importance(points, levels, has_slopes, told.leaders) if has_slopes[row]]
        return cls(replace(told, dY=dY.to(told.dY)), wrong, ranked, MOST_NEAR_THE_BEST if told.leaders else MOST_SLOPES)

    @property
    def count(self) -> int:
        """Of those that a model gets."""
        return min(self.most, int(self.told.dY.isfinite().sum()) // self.told.dY.shape[:-2].numel())

    @property
    def used_rows(self) -> Sequence[int]:
        inputs = int(self.told.dY.isfinite().flatten(0, -2).any(dim=0).sum())
        return self.ranked[: max(2, self.most // max(inputs, 1))]

    def of_rows(self, rows: Sequence[int]) -> "UsedSlopes":
        position = {row: i for i, row in enumerate(rows)}
        ranked = [position[row] for row in self.used_rows if row in position]
        return replace(self, told=replace(self.told, dY=self.told.dY[..., list(rows), :]), ranked=ranked)

    def log_volume(self, wild: Sequence[int]) -> float:
        """Of the box in which some wild runs' slopes could have been, if each is as far out as it is on either side."""
        rows, others = ([row for row in self.used_rows if (row in wild) == flag] for flag in (True, False))
        if not (rows and others):
            return 0.0
        usual = self.told.dY[others].double().nan_to_num(0.0)
        reach = (self.told.dY[rows] - usual.median(dim=0).values).abs() + usual.amax(dim=0) - usual.amin(dim=0)
        return float((2 * reach + TINY).log().nansum())

    def hand_to(self, model: BeliefModel) -> None:
        """Tell a model that was built with all of these which to use."""
        model.wrong_slopes = self.wrong
        if model.slopes is not None:
            model.keep_slopes(self.used_rows)
            model.slopes.expect(self.told.gives_slopes)


@functools.lru_cache(maxsize=64)
def _wrong(X: bytes, y: bytes, dY: bytes, side: bytes, is_exact: bool) -> list[WrongSlopes]:
    """A step asks about the same runs several times, and most steps add to one level alone."""
    values, shape = np.frombuffer(y), (-1, len(np.frombuffer(side)))
    return wrong_slopes(
        np.frombuffer(X).reshape(shape), values, np.frombuffer(dY).reshape(shape), np.frombuffer(side), is_exact
    )


def _by_importance(points: np.ndarray, levels: np.ndarray, has_slopes: np.ndarray, leaders: Sequence[int]) -> list[int]:
    """The levels take turns. Within each, the nearest to a leader come first, or with no leader any."""
    remoteness = np.random.default_rng(0).random(len(points))
    if leaders:
        remoteness = np.square(points[:, None] - points[list(leaders)]).sum(axis=-1).min(axis=-1)
    turns = np.zeros(len(points))
    for level in np.unique(levels):
        own = np.flatnonzero((levels == level) & has_slopes)
        turns[own[remoteness[own].argsort(kind="stable")]] = range(len(own))
    order: list[int] = np.lexsort([remoteness, turns]).tolist()
    return order
