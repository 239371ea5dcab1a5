"""Slopes that disagree with the values.

Between two neighbouring runs, the mean of their slopes times the step is close to the change in the value. That is the
trapezoidal rule. Slopes are wrong if a slip that people make, once undone, brings the two far closer on many steps.
No model is needed, so none has been bent to fit the wrong slopes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

_FIRST_LOOK, _MOST_STEPS, _MOST_RUNS = 10, 24, 320
_CLOSE = 0.02  # Of the change in the value. A smaller mismatch counts as none.
_ENOUGH, _PER_STEP = 7.0, 0.2  # The logarithm of the factor by which the mismatches shrink, in all and for each step.
_SLIGHT = 1.4  # A factor on a slope that an inexact adjoint could be off by.
_MOST_SLIPS = 3
_BEYOND_CURVATURE, _FEWEST_STEPS, _MOST_OF_THEM = 0.3, 6, 0.75


class WrongSlopes(NamedTuple):
    """Some inputs' slopes, which are not to be trusted.

    Attributes:
        inputs: Their positions, not counting any fidelity.
        slip: "sign", "unit", "order", or "unknown".
        factor: For a unit, how many times too large they are.
    """

    inputs: tuple[int, ...]
    slip: str
    factor: float = 1.0


class _Steps(NamedTuple):
    """Between E pairs of neighbours, the shortest first. All but `changes` are `E x d`.

    Attributes:
        slopes, turns: The mean of each pair's slopes, and their difference. Both are zero where one is unknown.
        is_known: Whether both are known.
    """

    changes: np.ndarray
    moves: np.ndarray
    slopes: np.ndarray
    turns: np.ndarray
    is_known: np.ndarray

    @classmethod
    def among(cls, X: np.ndarray, y: np.ndarray, dY: np.ndarray, side: np.ndarray) -> Self:
        """Those of the shortest tree through the runs."""
        tree = csgraph.minimum_spanning_tree(cdist(X / side, X / side)).tocoo()
        order = tree.data.argsort(kind="stable")[:_MOST_STEPS]
        a, b = tree.row[order], tree.col[order]
        slopes, turns = (dY[a] + dY[b]) / 2, dY[b] - dY[a]
        return cls(y[b] - y[a], X[b] - X[a], np.nan_to_num(slopes), np.nan_to_num(turns), np.isfinite(slopes))

    @property
    def terms(self) -> np.ndarray:
        return self.slopes * self.moves

    def evidence(self, predicted: np.ndarray, is_fitted: bool) -> np.ndarray:
        """For `E x H` predictions of the changes: how much better each is than the slopes as told, and than none.

        Args:
            is_fitted: Each was made to fit one of the steps, which then does not count.
        """
        changes = self.changes[:, None]
        floor = _CLOSE * abs(changes) + np.finfo(float).tiny

        def log_mismatch(each: np.ndarray | float) -> np.ndarray:
            mismatch: np.ndarray = np.log(np.hypot(changes - each, floor))
            return mismatch

        own, totals = log_mismatch(predicted), []
        for rival in (self.terms.sum(axis=1, keepdims=True), 0.0):
            gains = log_mismatch(rival) - own
            totals.append((gains - _PER_STEP).cumsum(axis=0) - is_fitted * np.maximum.accumulate(gains.clip(0), axis=0))
        best: np.ndarray = np.minimum(*totals).max(axis=0)
        return best


def wrong_slopes(X: np.ndarray, y: np.ndarray, dY: np.ndarray, side: np.ndarray, is_exact: bool) -> list[WrongSlopes]:
    """For one level's `n x d` inputs, n values and `n x d` slopes, with NaN where unknown.

    It looks at the first 10, 20, 40 and so on of the runs as well as at all, so what was found once stays found.
    """
    has_slopes = np.isfinite(dY).any(axis=1)
    X, y, dY = (each[has_slopes][:_MOST_RUNS] for each in (X, y, dY))
    found, dY = list[WrongSlopes](), dY.copy()
    for _ in range(_MOST_SLIPS):
        looks = list(_looks(X, y, dY, side))
        evidence, slip, mended = max(
            (each for steps in looks for each in _likeliest_slips(steps, dY)), key=lambda each: each[0], default=_NONE
        )
        if evidence < _ENOUGH:
            if is_exact and any(map(_contradict, looks)):
                return [WrongSlopes(_sloped(dY), "unknown")]
            break
        found.append(slip)
        dY = mended
    return found


_Slip = tuple[float, WrongSlopes, np.ndarray]
"""The evidence for a slip, the slip, and the slopes without it."""

_NONE: _Slip = (-math.inf, WrongSlopes((), "unknown"), np.empty(0))


def _sloped(dY: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(np.isfinite(dY).any(axis=0)).tolist())


def _looks(X: np.ndarray, y: np.ndarray, dY: np.ndarray, side: np.ndarray) -> Iterator[_Steps]:
    """Values of one sign are tried in logarithms too, where the rule is far more exact for a power law."""
    count = _FIRST_LOOK
    while len(y) > 2:
        first = slice(count)
        looks = [_Steps.among(X[first], y[first], dY[first], side)]
        if (y[first] > 0).all() or (y[first] < 0).all():
            looks.append(_Steps.among(X[first], np.log(abs(y[first])), dY[first] / y[first, None], side))
        yield from (steps for steps in looks if len(steps.changes))
        if count >= len(y):
            return
        count *= 2


def _likeliest_slips(steps: _Steps, dY: np.ndarray) -> Iterator[_Slip]:
    """The likeliest of each kind. A kind that has more members needs more evidence."""
    terms, every = steps.terms, _sloped(dY)
    total, d = terms.sum(axis=1, keepdims=True), terms.shape[1]
    singles, pairs = [(j,) for j in every], [(i, j) for i in every for j in every if i < j]

    def scaled(groups: list[tuple[int, ...]], is_fitted: bool) -> _Slip:
        parts = np.stack([terms[:, group].sum(axis=1) for group in groups], axis=1)
        with np.errstate(all="ignore"):
            factors = 1 + (steps.changes[:, None] - total) / parts if is_fitted else -np.ones((1, len(groups)))
            factors = np.where(
                np.isfinite(1 / factors + factors) & (abs(np.log(factors.clip(0))) > math.log(_SLIGHT)), factors, 1
            )
        predicted = (total[..., None] + (factors - 1) * parts[:, None]).reshape(len(total), -1)
        evidence = steps.evidence(predicted, is_fitted)
        group, factor = groups[evidence.argmax() % len(groups)], float(factors.flat[evidence.argmax()])
        slip = WrongSlopes(group, "sign") if 1 / _SLIGHT < -factor < _SLIGHT else WrongSlopes(group, "unit", 1 / factor)
        return evidence.max() - math.log(len(groups)), slip, dY * np.where(np.isin(range(d), group), factor, 1)

    for groups in ([every], singles):
        yield from (scaled(groups, is_fitted) for is_fitted in (False, True))
    if not pairs:
        return
    yield scaled(list(pairs), False)
    i, j = np.transpose(pairs)
    swapped = total - (steps.slopes[:, i] - steps.slopes[:, j]) * (steps.moves[:, i] - steps.moves[:, j])
    evidence = steps.evidence(swapped, False)
    pair = pairs[evidence.argmax()]
    yield evidence.max() - math.log(len(pairs)), WrongSlopes(pair, "order"), _moved(dY, pair, pair[::-1])
    for order in (every[::-1], every[1:] + every[:1], every[-1:] + every[:-1]) if len(every) > 2 else ():
        predicted = (_moved(steps.slopes, every, order) * steps.moves).sum(axis=1, keepdims=True)
        yield float(steps.evidence(predicted, False)[0]), WrongSlopes(every, "order"), _moved(dY, every, order)


def _moved(slopes: np.ndarray, places: tuple[int, ...], sources: tuple[int, ...]) -> np.ndarray:
    moved = slopes.copy()
    moved[:, places] = slopes[:, sources]
    return moved


def _contradict(steps: _Steps) -> bool:
    """Whether the values contradict the slopes on most of the steps that are too short for curvature to explain it.

    Where a value changes by far more than any slope would have it, that is numerical noise, and says nothing.
    """
    size, bend = abs(steps.terms).sum(axis=1), abs(steps.turns * steps.moves).sum(axis=1)
    is_whole = (steps.is_known | (steps.moves == 0)).all(axis=1)
    counts = is_whole & (bend < _BEYOND_CURVATURE * size) & (abs(steps.changes) < 2 * size)
    is_off = abs(steps.changes - steps.terms.sum(axis=1)) > bend + _BEYOND_CURVATURE * size
    return bool((counts & is_off).sum() >= max(_FEWEST_STEPS, _MOST_OF_THEM * counts.sum()))
