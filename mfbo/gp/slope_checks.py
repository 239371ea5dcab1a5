"""Slopes that disagree with the values.

Between two neighbouring runs, the mean of their slopes times the step is close to the change in the value. That is the
trapezoidal rule. Slopes are wrong if a slip that people make, once undone, brings the two far closer on many steps.
No model is needed, so none has been bent to fit the wrong slopes. One very short step is as telling as many long
ones, so a study makes one at its start.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_SHORT_STEP = 0.003  # Of the box. Over so little the rule is good to about five digits.
_FIRST_LOOK, _MOST_STEPS, _MOST_RUNS = 10, 24, 320
_CLOSE, _OF_THE_BEND = 1e-5, 0.05  # Of the change in the value, and of the `bends`. A smaller mismatch counts as none.
_ENOUGH, _PER_STEP = 4.5, 0.2  # The logarithm of the factor by which the mismatches shrink, in all and for each step.
_ROUNDING = 1e-10  # Of the values.
_LEEWAY = 0.15  # Of the `bends`.
_SLIGHT = 1.4  # A factor on a slope that an inexact adjoint could be off by.
_MOST_SLIPS = 3
_WILD, _WITNESSES = 15.0, 3  # How many times too steep, by the values and the slopes of so many neighbours.
_STRAIGHT, _LACKING = 0.1, 0.01  # Of the changes that the slopes foretell.
_BEYOND_CURVATURE, _FEWEST_STEPS, _MOST_OF_THEM = 0.3, 6, 0.75


def short_step(d: int) -> np.ndarray:
    """Its size along each input, as a share of the box. They all differ, or two swapped slopes might not show."""
    return _SHORT_STEP * (1 - np.arange(d) * (math.sqrt(5) - 1) / 2 % 1 / 2)


class WrongSlopes(NamedTuple):
    """Some inputs' slopes, which are not to be trusted.

    Attributes:
        inputs: Their positions, not counting any fidelity.
        slip: "sign", "unit", "order", "zero", "wild" or "unknown".
        factor: For a unit, how many times too large they are.
        rows: The runs whose slopes are wild. Any other slip is in all the runs.
    """

    inputs: tuple[int, ...]
    slip: str
    factor: float = 1.0
    rows: tuple[int, ...] = ()


class _Steps(NamedTuple):
    """Between E pairs of neighbours, the shortest first. All but `changes` are `E x d`.

    Attributes:
        slopes, turns: The mean of each pair's slopes, and their difference. Both are zero where one is unknown.
        is_known: Whether both are known.
        rounding: A change that is too small to mean anything.
    """

    changes: np.ndarray
    moves: np.ndarray
    slopes: np.ndarray
    turns: np.ndarray
    is_known: np.ndarray
    rounding: float

    @classmethod
    def among(cls, X: np.ndarray, y: np.ndarray, dY: np.ndarray, side: np.ndarray) -> Self:
        """Those of the shortest tree through the runs."""
        tree = csgraph.minimum_spanning_tree(cdist(X / side, X / side)).tocoo()
        order = tree.data.argsort(kind="stable")[:_MOST_STEPS]
        a, b = tree.row[order], tree.col[order]
        slopes, turns = (dY[a] + dY[b]) / 2, dY[b] - dY[a]
        return cls(
            y[b] - y[a],
            X[b] - X[a],
            np.nan_to_num(slopes),
            np.nan_to_num(turns),
            np.isfinite(slopes),
            _ROUNDING * abs(y).max() + np.finfo(float).tiny,
        )

    @property
    def terms(self) -> np.ndarray:
        return self.slopes * self.moves

    @property
    def is_whole(self) -> np.ndarray:
        """Whether each step has the slopes of all the inputs that it moves."""
        return np.asarray((self.is_known | (self.moves == 0)).all(axis=1))

    @property
    def bends(self) -> np.ndarray:
        """The difference between the changes that the slopes at the two ends foretell, `E x 1`."""
        bends: np.ndarray = abs((self.turns * self.moves).sum(axis=1, keepdims=True))
        return bends

    def log_mismatch(self, predicted: np.ndarray | float) -> np.ndarray:
        """Of `E x H` predictions of the changes."""
        changes, bends = self.changes[:, None], self.bends
        share = _CLOSE + _OF_THE_BEND * (bends / (abs(changes) + bends + self.rounding)) ** 2
        mismatch: np.ndarray = np.log(np.hypot(changes - predicted, share * abs(changes) + self.rounding))
        return mismatch

    def refutes(self, mended: Self) -> bool:
        """Whether these steps, all together, agree better with the slopes as told than with the mended ones."""
        told, other = (self.log_mismatch(each.terms.sum(axis=1, keepdims=True)).sum() for each in (self, mended))
        return bool(told < other)

    def evidence(self, predicted: np.ndarray, is_fitted: bool) -> np.ndarray:
        """For `E x H` predictions of the changes: how much better each is than the slopes as told, and than none.

        It is that of as many of the shortest steps as say most.

        Args:
            is_fitted: Each was made to fit one of the steps, which then does not count.
        """
        changes, log_mismatch = self.changes[:, None], self.log_mismatch
        # The rule errs where the response curves, and does so alike on steps that are alike. That is no slip.
        told, leeway = self.terms.sum(axis=1, keepdims=True), _LEEWAY * self.bends
        own, totals = log_mismatch(predicted), []
        for rival in (changes.clip(told - leeway, told + leeway), 0.0):
            gains = log_mismatch(rival) - own
            totals.append((gains - _PER_STEP).cumsum(axis=0) - is_fitted * np.maximum.accumulate(gains.clip(0), axis=0))
        best: np.ndarray = np.minimum(*totals).max(axis=0)
        return best


def wrong_slopes(X: np.ndarray, y: np.ndarray, dY: np.ndarray, side: np.ndarray, is_exact: bool) -> list[WrongSlopes]:
    """For one level's `n x d` inputs, n values and `n x d` slopes, with NaN where unknown.

    It looks at the first 10, 20, 40 and so on of the runs as well as at all, so what was found once stays found.
    """
    rows, found = np.flatnonzero(np.isfinite(dY).any(axis=1)), list[WrongSlopes]()
    if (is_wild := _are_wild(X[rows], y[rows], dY[rows], side)).any():
        found.append(WrongSlopes(_sloped(dY), "wild", rows=tuple(rows[is_wild].tolist())))
    X, y, dY = (each[rows[~is_wild]][:_MOST_RUNS] for each in (X, y, dY))
    zeros = tuple(j for j in _sloped(dY) if not np.nan_to_num(dY[:, j]).any())
    if is_exact and zeros and any(_lack_a_term(steps, zeros) for steps in _looks(X, y, dY, side)):
        found.append(WrongSlopes(zeros, "zero"))
        return found
    for _ in range(_MOST_SLIPS):
        looks = list(_looks(X, y, dY, side))
        slips = sorted((each for steps in looks for each in _likeliest_slips(steps, dY)), key=lambda each: -each[0])
        likely = ((slip, mended) for evidence, slip, mended in slips if evidence > _ENOUGH)
        upheld = (each for each in likely if not any(map(_Steps.refutes, looks, _looks(X, y, each[1], side))))
        if (best := next(upheld, None)) is None:
            return [*found, WrongSlopes(_sloped(dY), "unknown")] if is_exact and any(map(_contradict, looks)) else found
        found.append(best[0])
        dY = best[1]
    return found


_Slip = tuple[float, WrongSlopes, np.ndarray]
"""The evidence for a slip, the slip, and the slopes without it."""


def _sloped(dY: np.ndarray) -> tuple[int, ...]:
    return tuple(np.flatnonzero(np.isfinite(dY).any(axis=0)).tolist())


def _looks(X: np.ndarray, y: np.ndarray, dY: np.ndarray, side: np.ndarray) -> Iterator[_Steps]:
    """Values of one sign are tried in logarithms too, where the rule is far more exact for a power law."""
    count = _FIRST_LOOK
    while len(y) > 1:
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
    singles: list[tuple[int, ...]] = [(j,) for j in every]
    pairs = [(i, j) for i in every for j in every if i < j]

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


def _are_wild(X: np.ndarray, y: np.ndarray, dY: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Whether each run's slopes foretell far larger changes towards its neighbours than their values and slopes do."""
    if len(y) <= _WITNESSES:
        return np.zeros(len(y), dtype=bool)
    _, nearest = KDTree(X / side).query(X / side, _WITNESSES + 1)
    near, slopes = np.asarray(nearest)[:, 1:], np.nan_to_num(dY)
    moves = X[near] - X[:, None]
    own, theirs = (np.linalg.norm(each * moves, axis=-1) for each in (slopes[:, None], slopes[near]))
    is_steeper: np.ndarray = (own > _WILD * np.maximum(theirs, abs(y[near] - y[:, None]))).all(axis=1)
    return is_steeper


def _lack_a_term(steps: _Steps, inputs: tuple[int, ...]) -> bool:
    """Whether most of the straight steps that move these inputs change the value by what no slope foretells."""
    size, bends = abs(steps.terms).sum(axis=1), steps.bends[:, 0]
    is_telling = steps.is_whole & (abs(steps.changes) > steps.rounding)
    counts = is_telling & steps.moves[:, inputs].any(axis=1) & (bends < _STRAIGHT * (size + abs(steps.changes)))
    is_off = abs(steps.changes - steps.terms.sum(axis=1)) > bends + _LACKING * size
    return bool(2 * (counts & is_off).sum() > counts.sum())


def _contradict(steps: _Steps) -> bool:
    """Whether the values contradict the slopes on most of the steps that are too short for curvature to explain it.

    Where a value changes by far more than any slope would have it, that is numerical noise, and says nothing.
    """
    size, bend = abs(steps.terms).sum(axis=1), abs(steps.turns * steps.moves).sum(axis=1)
    counts = steps.is_whole & (bend < _BEYOND_CURVATURE * size) & (abs(steps.changes) < 2 * size)
    is_off = abs(steps.changes - steps.terms.sum(axis=1)) > bend + _BEYOND_CURVATURE * size
    return bool((counts & is_off).sum() >= max(_FEWEST_STEPS, _MOST_OF_THEM * counts.sum()))
