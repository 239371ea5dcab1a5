"""What `compare` gives."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.stats import wilcoxon

from mfbo.checks import known_name
from mfbo.display import Printable, cell, text_table
from mfbo.errors import StudyError
from mfbo.experiments.archive import Archive
from mfbo.experiments.curves import Curves, quantiles
from mfbo.experiments.records import Experiment, Location, check_agreement, merged
from mfbo.extras import import_extra

if TYPE_CHECKING:
    import pandas

Row = dict[str, object]
_MOST_SHOWN = 12  # Problems.


@dataclass(frozen=True, repr=False)
class Comparison(Printable):
    """The result of `compare`: each method's error curves on each problem, and tables that summarise them.

    The tables are about the error at the end of the budget. If there are several measures of error, the tables use the
    first, and `comparison[name]` gives the comparison for another.

    Attributes:
        curves: The `Curves` of each experiment, by problem name and then by method label.
        measures: The name of the error measure of each problem.

    Examples:
        >>> found = mfbo.compare(
        ...     {"forrester": mfbo.problems.Forrester()}, ["random"],
        ...     goal=mfbo.Minimize(), budget=4, repetitions=2, seed=0, at=[4], progress=False,
        ... )
        >>> [(row["problem"], row["method"], row["repetitions"]) for row in found.rows()]
        [('forrester', 'random', 2)]
    """

    curves: dict[str, dict[str, Curves]]
    measures: dict[str, str]

    @classmethod
    def load(cls, *paths: Location) -> Self:
        """Read the finished repetitions from files that `compare` wrote.

        Args:
            *paths: One file or several.

        Returns:
            One comparison with the repetitions of all the files.
        """
        parts: dict[tuple[str, str], list[tuple[Location, Experiment]]] = defaultdict(list)
        curves: dict[str, dict[str, Curves]] = defaultdict(dict)
        measures: dict[str, str] = {}
        tasks: dict[str, object] = {}
        for path in paths:
            archive = Archive.read(path)
            for key, experiment in archive.experiments.items():
                if experiment.records:
                    task = archive.tasks[key[0]]
                    check_agreement(tasks.setdefault(key[0], task), task, f"For {key[0]!r}, {path}")
                    measures[key[0]] = archive.measure_of(key[0])
                    parts[key].append((path, experiment))
        for (problem, method), own in parts.items():
            curves[problem][method] = Curves.of(merged(own))
        if not curves:
            raise StudyError("No repetition has finished in these files. Make the same call again to resume it.")
        return cls(dict(curves), {problem: measures[problem] for problem in curves})

    def __getitem__(self, measure: str) -> Self:
        curves = {name: {label: each[measure] for label, each in own.items()} for name, own in self.curves.items()}
        return type(self)(curves, dict.fromkeys(curves, measure))

    def first_measure(self) -> Self:
        """The same, with one measure of error. Internal."""
        errors = next(iter(next(iter(self.curves.values())).values())).error
        return self[next(iter(errors))] if isinstance(errors, Mapping) else self

    def rows(self, reach: float | Mapping[str, float] | None = None, against: str | None = None) -> list[Row]:
        """Summarise each method on each problem.

        Args:
            reach: The error for the "cost to reach" column, or a dict of them by problem. The default is the middle one
                of the methods' median errors.
            against: The method that the others are tested against, paired by repetition. The default is the first.

        Returns:
            A dict for each problem and method. It has the median and quartiles of the final errors, the cost at which
                half of the repetitions reach the error `reach`, the wins, losses and p-value of Wilcoxon's signed-rank
                test, and the mean time in seconds.
        """
        rows: list[Row] = []
        against = self._reference(against)
        for problem, methods in self.first_measure().curves.items():
            spreads = {
                label: quantiles(_ranked(each.error[:, -1]), [0.25, 0.5, 0.75]) for label, each in methods.items()
            }
            wanted = reach.get(problem) if isinstance(reach, Mapping) else reach
            if wanted is None:
                medians = [float(spread[1]) for spread in spreads.values()]
                wanted = min(statistics.median_high(medians), max(filter(math.isfinite, medians), default=math.nan))
            for label, curves in methods.items():
                lower, median, upper = spreads[label].tolist()
                pairs = _pairs(curves, methods.get(against)) if label != against else np.empty((0, 2))
                rows.append(
                    {"problem": problem, "method": label, "repetitions": len(curves.error)}
                    | {"median": median, "lower quartile": lower, "upper quartile": upper, "reach": float(wanted)}
                    | {"cost to reach": float(statistics.median_low(curves.cost_to_reach(wanted)))}
                    | _tested(pairs)
                    | {"seconds": float(np.mean(curves.seconds))}
                )
        return rows

    def overall(self, against: str | None = None) -> list[Row]:
        """Summarise each method over all the problems.

        Args:
            against: The method that the others are compared with. The default is the first.

        Returns:
            A dict for each method. Its "median ratio" is the median, over the problems, of the method's median error
                divided by that of `against`. Its wins, losses and p-value come from a test in which each problem is one
                pair.
        """
        against, found = self._reference(against), self.first_measure().curves.values()
        rows: list[Row] = []
        for label in self._methods():
            paired = [_pairs(own[label], own.get(against)) for own in found if label in own]
            medians = np.array([quantiles(pairs, [0.5])[0] for pairs in paired if len(pairs)]).reshape(-1, 2)
            with np.errstate(all="ignore"):
                ratios = np.where(medians[:, 0] == medians[:, 1], 1.0, medians[:, 0] / medians[:, 1])
            ratio = float(quantiles(ratios, [0.5])[0]) if len(ratios) else math.nan
            seconds = float(np.mean([np.mean(own[label].seconds) for own in found if label in own]))
            tested = _tested(medians if label != against else medians[:0])
            rows.append(
                {"method": label, "problems": len(medians), "median ratio": ratio, **tested, "seconds": seconds}
            )
        return rows

    def to_dataframe(
        self, reach: float | Mapping[str, float] | None = None, against: str | None = None
    ) -> "pandas.DataFrame":
        """Return `rows(reach, against)` as a pandas DataFrame. This needs the `pandas` extra."""
        return import_extra("pandas", "pandas").DataFrame(self.rows(reach, against))

    def __str__(self) -> str:
        measures, against, blocks = self.first_measure().measures, self._reference(None), []
        rows = self.rows() if len(self.curves) <= _MOST_SHOWN else []
        for problem in dict.fromkeys(str(row["problem"]) for row in rows):
            own = [row for row in rows if row["problem"] == problem]
            blocks.append(f"{problem}: final {measures[problem]}\n{text_table(list(map(_shown, own)))}")
        if len(self.curves) > 1:
            blocks.append(f"All problems: ratio to {against}\n{text_table(list(map(_shown, self.overall())))}")
        if len(self._methods()) > 1:
            blocks.append(
                f"Wins and losses are against {against}, and p is that of Wilcoxon's signed-rank test on log errors."
            )
        return "\n\n".join(blocks)

    def _methods(self) -> list[str]:
        return list(dict.fromkeys(label for own in self.curves.values() for label in own))

    def _reference(self, against: str | None) -> str:
        return self._methods()[0] if against is None else known_name(against, self._methods(), "one of the methods")


def _ranked(errors: np.ndarray) -> np.ndarray:
    """A repetition with no answer is worse than any that has one."""
    return np.where(np.isnan(errors), math.inf, errors)


def _pairs(curves: Curves, other: Curves | None) -> np.ndarray:
    """The `n x 2` final errors of the repetitions that both have."""
    theirs = {} if other is None else dict(zip(other.repetitions, other.error[:, -1], strict=True))
    own = zip(curves.repetitions, curves.error[:, -1], strict=True)
    return _ranked(np.array([(error, theirs[id_]) for id_, error in own if id_ in theirs]).reshape(-1, 2))


def _tested(pairs: np.ndarray) -> Row:
    """The test ranks relative differences, which order positive errors as their ratios do."""
    first, second = pairs[pairs[:, 0] != pairs[:, 1]].clip(-1e300, 1e300).T
    differences = (first - second) / (abs(first) + abs(second))
    p = float(wilcoxon(differences).pvalue) if len(differences) else 1.0 if len(pairs) else math.nan
    counts = {"wins": int((differences < 0).sum()), "losses": int((differences > 0).sum())}
    return {name: count if len(pairs) else math.nan for name, count in counts.items()} | {"p": p}


def _shown(row: Row) -> Row:
    """Three digits, and shorter headings."""
    texts = {
        key: f"{value:.3g}" if isinstance(value, float) and not math.isnan(value) else cell(value)
        for key, value in row.items()
    }
    names = {"repetitions": "n", "lower quartile": "25%", "upper quartile": "75%"}
    names["cost to reach"] = f"cost to {texts.get('reach')}"
    return {names.get(key, key): text for key, text in texts.items() if key not in ("problem", "reach")}
