"""What a batch experiment gives."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mfbo.checks import known_name
from mfbo.display import Printable, text_table
from mfbo.experiments.records import UNNAMED, Record, merged, read_experiment

_HUGE = 1e300  # Stands in for an infinite error, between which and another no quantile can be interpolated.


@dataclass(frozen=True, repr=False)
class Curves(Printable):
    """The result of `run_lockstep`: the error against the cost, for each repetition of a study.

    If there are several measures of error, `error`, `at` and `band` give dicts by measure, and `curves[name]` gives the
    curves of one measure.

    Attributes:
        cost: A `repetitions x steps` array of the cost so far, starting with the initial design. A repetition that has
            stopped keeps its last value.
        error: The error at each of those costs, in the same shape.
        X: For each repetition, an `n x d` array of its runs, in the user's units and with the fidelity last.
        y: For each repetition, the values of its runs. A failed run has NaN.
        repetitions: The id of each repetition.
        seeds: For each repetition, the seed of the `Study` that makes the same runs.
        seconds: The time that each repetition spent on choosing its runs. Repetitions in one batch share that batch's
            time.

    Examples:
        >>> curves = mfbo.run_lockstep(
        ...     lambda X: (X[..., 0] - 0.3) ** 2, {"x": (0, 1)}, goal=mfbo.Minimize(), budget=5, initial=4,
        ...     repetitions=2, error=lambda model, runs: runs.Y.amin(dim=(-2, -1)), seed=0, progress=False,
        ... )
        >>> curves.cost.tolist(), curves.band([4, 5]).shape
        ([[4.0, 5.0], [4.0, 5.0]], (3, 2))
    """

    cost: np.ndarray
    error: Any
    X: list[np.ndarray]
    y: list[np.ndarray]
    repetitions: list[int] = field(default_factory=list)
    seeds: list[int] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)

    @classmethod
    def load(cls, *paths: str | os.PathLike[str]) -> Self:
        """Read the finished repetitions from files that `run_lockstep` wrote.

        Args:
            *paths: One file, or several files of the same experiment.

        Returns:
            The curves of the repetitions in all the files.
        """
        return cls.of(merged([(path, read_experiment(path)) for path in paths]))

    @classmethod
    def of(cls, records: Sequence[Record]) -> Self:
        """Internal."""
        steps = max(len(record.measured_at) for record in records)
        names = list(dict.fromkeys(name for record in records for errors in record.errors for name in errors))

        def padded(rows: list[list[float]]) -> np.ndarray:
            return np.array([row + (row[-1:] or [np.nan]) * (steps - len(row)) for row in rows], dtype=float)

        measures = {
            name: padded([[errors.get(name, np.nan) for errors in record.errors] for record in records])
            for name in names or [UNNAMED]
        }
        return cls(
            padded([record.measured_at for record in records]),
            measures.get(UNNAMED, measures),
            [np.array(record.X, dtype=float) for record in records],
            [np.array(record.y, dtype=float) for record in records],
            [record.id for record in records],
            [record.seed for record in records],
            [record.seconds for record in records],
        )

    def __getitem__(self, measure: str) -> Self:
        known = self.error if isinstance(self.error, Mapping) else {}
        return replace(self, error=known[known_name(measure, known, "one of several measures of error")])

    def at(self, costs: ArrayLike) -> Any:
        """Look up the error that each repetition had reached at given costs.

        Args:
            costs: A cost, or a sequence of them.

        Returns:
            A `repetitions x len(costs)` array. An entry is NaN if the cost does not cover the initial design.
        """
        if isinstance(self.error, Mapping):
            return {name: self[name].at(costs) for name in self.error}
        steps = (self.cost[:, :, None] <= np.atleast_1d(costs) * (1 + 1e-9)).sum(axis=1) - 1
        return np.where(steps >= 0, np.take_along_axis(self.error, steps, axis=1), np.nan)

    def band(self, costs: ArrayLike, share: float = 0.8) -> Any:
        """Give the median error over the repetitions at given costs, and a band around it.

        Args:
            costs: A cost, or a sequence of them.
            share: The central fraction of the repetitions that the band covers.

        Returns:
            A `3 x len(costs)` array whose rows are the lower end, the median and the upper end.
        """
        if isinstance(self.error, Mapping):
            return {name: self[name].band(costs, share) for name in self.error}
        return quantiles(self.at(costs), [(1 - share) / 2, 0.5, (1 + share) / 2])

    def cost_to_reach(self, error: float) -> np.ndarray:
        """Find the cost from which each repetition's error stays at or below a given value.

        Args:
            error: The error to reach.

        Returns:
            An array with a cost for each repetition. It is infinite for one that ends above `error`.
        """
        if isinstance(self.error, Mapping):
            raise ValueError(f"Choose one of the measures first, as in curves[{next(iter(self.error))!r}].")
        stays = np.logical_and.accumulate(self.error[:, ::-1] <= error, axis=1)[:, ::-1]
        return np.where(stays, self.cost, np.inf).min(axis=1)

    def first_cost(self) -> float:
        """The least cost at which every repetition has an error. Internal."""
        errors = next(iter(self.error.values())) if isinstance(self.error, Mapping) else self.error
        return float(np.where(np.isnan(errors), self.cost[:, -1:], self.cost).min(axis=1).max())

    def __str__(self) -> str:
        if isinstance(self.error, Mapping):
            return "\n\n".join(f"{name}\n{self[name]}" for name in self.error)
        costs = np.linspace(self.first_cost(), self.cost.max(), 5)
        rows = np.vstack([costs, self.band(costs)]).T.tolist()
        return text_table([dict(zip(("cost", "10%", "median", "90%"), row, strict=True)) for row in rows])


def quantiles(values: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Over the first dimension, where some values may be infinite."""
    found = np.quantile(np.minimum(values, _HUGE), shares, axis=0)
    return np.where(found > _HUGE**0.9, np.inf, found)
