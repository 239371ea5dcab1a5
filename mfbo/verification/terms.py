"""One term of a statistic, from fresh runs. The model's value is a control variate, and the runs correct it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mfbo.space.statistics import Event, Junction, Term
from mfbo.verification.check import Values, Z, margin_of_error
from mfbo.verification.tails import Estimated, quantile_interval, share_above_zero, weighted_quantile

_TIE = 1e-300
_SURE = 3.0  # Of the model's deviations.


@dataclass
class Sample:
    """The runs that serve one term.

    Attributes:
        rows, weights: Their positions among all the check's runs, and the probability that each stands for.
        predicted: The model's values there, by output.
        modelled, error: The term under the model, and the standard error of that quadrature and of any sample points.
        sureness: For an event, how many of the model's deviations each run is from the boundary.
    """

    rows: list[int]
    weights: list[float]
    predicted: dict[str, list[float]]
    modelled: float
    error: float
    sureness: list[float]

    def estimated(self, term: Term, values: Values, units: Mapping[str, float]) -> Estimated:
        """The term, from all the check's runs. An event's outputs are compared in these units."""
        weights, (predicted, observed) = np.array(self.weights), self._subjects(term, values, units)
        if term.kind == "P":
            return share_above_zero(weights, predicted, observed, self.error)
        if term.kind in ("quantile", "cvar"):
            return self._of_a_tail(term, weights, predicted, observed)
        errors, predicted = (each[~np.isnan(observed)] for each in (observed - predicted, predicted))
        if len(errors) == 0:
            return _around(self.modelled, math.inf)
        if term.kind == "std":
            return self._deviation(predicted, predicted + errors)
        is_exact = term.kind == "nominal" and len(self.rows) == 1
        margin = 0.0 if is_exact else margin_of_error((errors - errors.mean()) / len(errors))
        return _around(self.modelled + errors.mean(), math.hypot(margin, Z * self.error))

    def surprises(self, term: Term, values: Values, units: Mapping[str, float]) -> int:
        """How many runs came over halfway to an event's boundary, from where the model was sure that they would not."""
        if term.kind != "P":
            return 0
        predicted, observed = self._subjects(term, values, units)
        with np.errstate(over="ignore"):
            way = 1 - observed / predicted
        return int(((way > 0.5) & (way.clip(max=1) * np.abs(self.sureness) > _SURE)).sum())

    def _subjects(self, term: Term, values: Values, units: Mapping[str, float]) -> tuple[np.ndarray, np.ndarray]:
        predicted = {name: np.array(own) for name, own in self.predicted.items()}
        observed = {name: values[name][self.rows] for name in predicted}
        return term.sign * _subject(term.subject, predicted, units), term.sign * _subject(term.subject, observed, units)

    def _deviation(self, predicted: np.ndarray, observed: np.ndarray) -> Estimated:
        changes = np.square(observed - observed.mean()) - np.square(predicted - predicted.mean())
        variance = self.modelled**2 + changes.sum() / max(len(changes) - 1, 1)
        margin = math.hypot(
            margin_of_error((changes - changes.mean()) / len(changes)), 2 * Z * self.modelled * self.error
        )
        lower, value, upper = np.sqrt(np.maximum([variance - margin, variance, max(variance, 0) + margin], 0)).tolist()
        return Estimated(value, (lower, upper), (lower, upper))

    def _of_a_tail(self, term: Term, weights: np.ndarray, predicted: np.ndarray, observed: np.ndarray) -> Estimated:
        interval, likely = quantile_interval(
            weights, predicted, observed, term.tail, self.error * (term.kind == "quantile")
        )
        observed = np.where(np.isnan(observed), predicted, observed)
        before, after = (weighted_quantile(weights, each, term.tail) for each in (predicted, observed))
        if term.kind == "quantile":
            return Estimated(float(np.clip(self.modelled + after - before, *likely)), interval, likely)
        changes = weights * (np.maximum(observed - after, 0) - np.maximum(predicted - before, 0)) / term.tail
        value = self.modelled + after - before + changes.sum()
        margin = math.hypot(margin_of_error(changes), Z * self.error)

        def widened(ends: tuple[float, float]) -> tuple[float, float]:
            return value - math.hypot(margin, after - ends[0]), value + math.hypot(margin, ends[1] - after)

        return Estimated(value, widened(interval), widened(likely))


def _around(value: float, margin: float) -> Estimated:
    return Estimated(value, (value - margin, value + margin), (value - margin, value + margin))


def _subject(subject: str | Event, values: Values, units: Mapping[str, float]) -> np.ndarray:
    """An output, or a margin that is above zero just where an event happens."""
    if isinstance(subject, str):
        return values[subject]
    if isinstance(subject, Junction):
        return (np.max if subject.is_any else np.min)([_subject(part, values, units) for part in subject.parts], axis=0)
    larger, smaller = (values[side] if isinstance(side, str) else np.array(side) for side in subject[:2])
    gap = (larger - smaller) / max(units[side] for side in subject[:2] if isinstance(side, str))
    return np.where(gap == 0, -_TIE if subject.is_strict else _TIE, gap)
