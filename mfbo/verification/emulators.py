"""The check of an emulator, at random points."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from mfbo.functionals.posterior import Summary
from mfbo.goals.emulate import has_shares
from mfbo.goals.goal import Goal
from mfbo.goals.scope import Needs, Scope
from mfbo.report.result import Result
from mfbo.report.verdicts import Figure, Verdict
from mfbo.space.space import Space
from mfbo.verification.check import (
    Check,
    Params,
    Values,
    check_runs,
    immaterial,
    margin_of_error,
    summary_of,
    with_interval,
)

_FEWEST_POINTS = 4
_LEEWAY = 1.5  # On the estimated error, which has no interval of its own.
_LEAST_COVERAGE, _UNLIKELY = 0.85, 0.025


@dataclass
class Predictions:
    """One output's means, lower ends and upper ends at the points, and its estimated error."""

    output: str
    table: list[list[float]]
    error: float
    is_relative: bool
    room: float


@dataclass
class EmulatorCheck(Check):
    """A noisy simulator is run twice at each point. The product of the two errors then leaves the noise out."""

    outputs: list[Predictions]
    repeats: int

    @classmethod
    def planned(cls, goal: Goal, scope: Scope, answer: Result, runs: int, seed: int) -> tuple[Self, list[Params]]:
        repeats, outputs = 1 + scope.is_noisy, []
        check_runs(runs, repeats * _FEWEST_POINTS, "this emulator")
        inputs = scope.space.sample(runs // repeats, seed)
        for name in scope.needs.outputs:
            mean, _, lower, upper = scope.estimate(scope.reported(), name, inputs)
            table, error = (
                [own.flatten().tolist() for own in (mean, lower, upper)],
                answer.details.get("errors", {}).get(name, answer.error),
            )
            outputs.append(Predictions(name, table, error, has_shares(scope, name), immaterial(scope, name)))
        return cls(outputs, repeats), [scope.space.params_at_target(x) for x in inputs for _ in range(repeats)]

    def judged(self, goal: Goal, space: Space, needs: Needs, values: Values) -> Verdict:
        figures, faults, coverages = [], [], {}
        for own in self.outputs:
            label = space.outputs.label(own.output)
            observed = values[own.output].reshape(-1, self.repeats, space.outputs.size(own.output) or 1)
            is_whole = ~np.isnan(observed).any(axis=(1, 2))
            if (count := int(is_whole.sum())) < 2:
                faults.append(f"Too few of the runs gave the {label} to judge its emulator.")
                continue
            mean, lower, upper = np.reshape(own.table, (3, len(observed), 1, -1))[:, is_whole]
            observed = observed[is_whole]
            errors = (observed - mean) / (np.abs(mean) if own.is_relative else 1)
            found = self._root_mean((errors[:, 0] * errors[:, -1]).mean(axis=-1))
            agrees = found.interval[0] <= _LEEWAY * own.error + own.room * (not own.is_relative)
            name = f"{'relative ' * own.is_relative}RMSE of the {label}"
            figures.append(Figure(name, found, summary_of([own.error] * 3), agrees))
            if self.repeats == 1:
                coverages[own.output] = float(((lower <= observed) & (observed <= upper)).mean())
                held = ((lower - own.room <= observed) & (observed <= upper + own.room)).mean()
                if stats.binom.cdf(round(held * count), count, _LEAST_COVERAGE) < _UNLIKELY:
                    faults.append(f"Only {coverages[own.output]:.0%} of the runs have the {label} in its 95% interval.")
        return Verdict(figures, faults=faults, details={"coverage": coverages}, is_of_errors=True)

    def _root_mean(self, squares: np.ndarray) -> Summary:
        """An emulator errs most in a few places, so squared errors are skewed, as a chi-squared variable is."""
        mean, count = float(squares.mean()), len(squares)
        if self.repeats > 1 or squares.std() == 0:
            margin = margin_of_error((squares - mean) / count)
            ends = [mean - margin, max(mean, 0) + margin]
        else:
            freedom = min(count * mean**2 / squares.var(ddof=1), count)
            ends = [mean * freedom / float(stats.chi2.ppf(share, freedom)) for share in (0.975, 0.025)]
        return with_interval(*(math.sqrt(max(each, 0)) for each in (mean, *ends)))
