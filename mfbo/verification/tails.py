"""The share of a distribution beyond a boundary, from one run in each of some strata.

The model orders the inputs, from those deepest in the tail to those furthest from it. The strata follow that order.
They are narrow near the boundary and cover everything, so the estimate is unbiased however wrong the order is. This is
a stratified form of metamodel importance sampling (Dubourg, Sudret and Deheeger 2013).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from mfbo.verification.check import Z

_INSIDE = 0.36  # Of the runs, in the model's tail.
_NEAR, _EVEN = 0.25, 0.25  # Of the others: just outside it, and spread evenly. The rest are even in logarithms.
_NEAR_WIDTH = 0.5  # Of the tail's own probability.
_REACH = 2.0  # An error may be so many times the largest that was seen.
_NEIGHBOURS = 2
_LEVELS = 256


def strata(tail: float, count: int) -> np.ndarray:
    """The ends of so many strata, as probabilities from zero to one."""
    inside = max(1, round(_INSIDE * count))
    near, rest = min(_NEAR_WIDTH * tail, 1 - tail), 1 - tail
    beyond = np.concatenate([[0.0], np.geomspace(near / 1000, rest, 2048)])
    logarithmic = np.log1p(beyond / near) / np.log1p(rest / near)
    shares = _NEAR * np.minimum(beyond / near, 1) + _EVEN * beyond / rest + (1 - _NEAR - _EVEN) * logarithmic
    outside = tail + np.interp(np.linspace(0, 1, count - inside + 1), shares, beyond)
    return np.concatenate([np.linspace(0, tail, inside + 1)[:-1], outside])


class Estimated(NamedTuple):
    """A value with its 95% interval, and the narrower one in which it is `likely` if no stratum hides a surprise."""

    value: float
    interval: tuple[float, float]
    likely: tuple[float, float]


def share_above_zero(weights: np.ndarray, predicted: np.ndarray, observed: np.ndarray, error: float = 0.0) -> Estimated:
    """From each stratum's probability, and the model's and the run's margins there. A missing run's is NaN.

    Runs on the wrong side are few, so each side gets the gamma interval of a weighted Poisson count (Fay and Feuer
    1997). That allows for one more such run, in the heaviest stratum that is `_in_doubt`.

    Args:
        error: A further standard error, such as that of the strata's probabilities.
    """
    is_missing, is_inside = np.isnan(observed), predicted > 0
    observed = np.where(is_missing, predicted, observed)
    is_wrong, value = is_inside != (observed > 0), float(weights @ (observed > 0))
    is_close = _at_the_boundary(weights, predicted)

    def interval(in_doubt: np.ndarray) -> tuple[float, float]:
        less, more = [], []
        for side in (is_inside, ~is_inside):
            wrong, doubted = weights[side & is_wrong], weights[side & in_doubt]
            lower, upper = _gamma_interval(wrong, doubted.max(initial=wrong.max(initial=0)))
            less.append(wrong.sum() - lower)
            more.append(upper - wrong.sum() + weights[side & in_doubt & is_missing].sum())
        below, above = np.linalg.norm([[more[0], less[1], Z * error], [less[0], more[1], Z * error]], axis=1)
        return max(value - below, _gamma_interval(weights[(observed > 0) & ~is_missing], 0)[0]), min(value + above, 1.0)

    return Estimated(min(value, 1.0), interval(is_close | _in_doubt(predicted, observed)), interval(is_close))


def quantile_interval(
    weights: np.ndarray, predicted: np.ndarray, observed: np.ndarray, tail: float, error: float = 0.0
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The levels that may have this probability above them, by each of `Estimated`'s two intervals."""
    known = np.concatenate([predicted, observed[~np.isnan(observed)]])
    reach = 1.01 * _REACH * np.nan_to_num(np.abs(observed - predicted)).max()
    levels = np.union1d(known, np.linspace(known.min() - reach, known.max() + reach, _LEVELS))
    shares = [share_above_zero(weights, predicted - level, observed - level, error) for level in levels]

    def ends(intervals: list[tuple[float, float]]) -> tuple[float, float]:
        lower, upper = np.array(intervals).T
        first, last = np.argmax(lower <= tail), np.flatnonzero(upper >= tail).max(initial=-1) + 1
        return float(levels[first]), float(levels[min(last, len(levels) - 1)])

    return ends([each.interval for each in shares]), ends([each.likely for each in shares])


def weighted_quantile(weights: np.ndarray, values: np.ndarray, tail: float) -> float:
    """The value with this probability above it."""
    order = np.argsort(-values, kind="stable")
    return float(np.interp(tail, weights[order].cumsum() - weights[order] / 2, values[order]))


def _at_the_boundary(weights: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The strata on the model's rarer side, and the nearest on the other."""
    is_inside = predicted > 0
    is_rarer = is_inside if weights @ is_inside <= weights @ ~is_inside else ~is_inside
    return is_rarer | (np.arange(len(weights)) == np.where(is_rarer, np.inf, np.abs(predicted)).argmin())


def _in_doubt(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The strata that begin no further from the boundary than the model has erred towards it, there or nearer."""
    order = np.argsort(np.abs(predicted), kind="stable")
    largest = np.maximum.accumulate((np.sign(predicted) * (predicted - observed))[order])
    ranks = order.argsort()
    beginnings = np.abs(predicted)[order][np.maximum(ranks - 1, 0)]
    return beginnings <= _REACH * largest[np.minimum(ranks + _NEIGHBOURS, len(order) - 1)]


def _gamma_interval(weights: np.ndarray, unseen: float) -> tuple[float, float]:
    def end(mean: float, variance: float, share: float) -> float:
        return float(gammaincinv(mean**2 / variance, share) * variance / mean) if variance > 0 else 0.0

    total, squares = weights.sum(), weights @ weights
    return end(total, squares, 0.025), end(total + unseen, squares + unseen**2, 0.975)
