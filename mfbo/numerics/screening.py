"""Screening many candidates in single precision, and deciding among the best in double."""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

LEAST_SCREENED = 256  # Candidates. With fewer, scoring the best again costs what screening saves.
_AGREEMENT = 0.01  # Of logarithms.
_LEADERS = 8


class Screen:
    """What a screening tells the criteria, and hears from them."""

    was_used = False


_current: ContextVar[Screen | None] = ContextVar("screen", default=None)


def is_screening(is_able: Callable[[], bool] = lambda: True) -> bool:
    """Whether a criterion should give rough values. `is_able` may wait for a device, so it is asked only if they do."""
    if (screen := _current.get()) is None or not is_able():
        return False
    screen.was_used = True
    return True


def screened(score: Callable[[Tensor], Tensor], X: Tensor, groups: Tensor | None = None) -> Tensor:
    """The logarithms that `score` gives N candidates. The best few, in all and of each of the N `groups`, are exact.

    Rounding adds to a gain, so a candidate that it spoils rises to the top. If any of the best turns out to have been
    off, all are scored again.
    """
    if len(X) < LEAST_SCREENED:
        return score(X)
    with _screening() as screen:
        rough = score(X)
    if not screen.was_used:
        return rough
    if rough.isnan().any():
        return score(X)
    is_leader = rough >= rough.topk(_LEADERS).values[-1] - 2 * _AGREEMENT
    for group in () if groups is None else groups.unique():
        own = rough.where(groups == group, -math.inf)
        is_leader |= own >= own.max() - 2 * _AGREEMENT
    exact = score(X[is_leader])
    if not torch.isclose(exact, rough[is_leader], rtol=0, atol=_AGREEMENT).all():
        return score(X)
    return rough.masked_scatter(is_leader, exact)


def keeps_single_precision(device: torch.device) -> bool:
    """Whether its float32 products have all their digits. With TF32's three, every screening would be done again."""
    if device.type == "cpu":
        return True
    options = torch.backends.cuda.matmul
    precision = getattr(options, "fp32_precision", None)  # Where torch has this, `allow_tf32` may raise.
    return not options.allow_tf32 if precision is None else precision != "tf32"


@contextlib.contextmanager
def _screening() -> Iterator[Screen]:
    token = _current.set(screen := Screen())
    try:
        yield screen
    finally:
        _current.reset(token)
