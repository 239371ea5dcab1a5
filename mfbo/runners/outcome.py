"""What a run returned, checked."""

import math
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mfbo.checks import finite, positive


class Outcome(NamedTuple):
    """`value` is `None` if the run failed, and `reason` then says why."""

    value: float | None
    variance: float | None = None
    cost: float | None = None
    reason: str | None = None
    seconds: float | None = None


class RunFailed(Exception):
    """A failure whose message says it all, so that it is recorded without a traceback."""


def checked(value: Any, variance: Any = None, cost: Any = None) -> Outcome:
    """The arguments of `tell` or `add`, or an error that names the one at fault."""
    try:
        if isinstance(value, str):
            raise TypeError
        number = float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"A run's value must be one number, or NaN if it failed; got {value!r}.") from None
    cost = None if cost is None else positive(cost, "cost")
    if not math.isfinite(number):
        return Outcome(None, None, cost, f"The value was {number}.")
    if variance is not None and (variance := finite(variance, "variance")) < 0:
        raise ValueError(f"variance cannot be negative; got {variance!r}.")
    return Outcome(number, variance, cost)


def from_returned(returned: Any) -> Outcome:
    """What a simulator returned: the value, or a tuple or a dict of the arguments of `checked`."""
    if isinstance(returned, Mapping):
        return checked(**returned)
    return checked(*returned) if isinstance(returned, tuple) else checked(returned)


def call(simulator: Callable[..., Any], trial_id: int, params: dict[str, Any]) -> Outcome:
    """Run the simulator, here or in a worker. The id also keeps an executor's cache from merging replicates."""
    start = time.perf_counter()
    try:
        by_trial = getattr(simulator, "run_trial", None)
        outcome = from_returned(by_trial(trial_id, params) if by_trial else simulator(**params))
    except RunFailed as error:
        outcome = Outcome(None, reason=str(error))
    except (Exception, SystemExit) as error:
        frames = traceback.format_tb(error.__traceback__)[1:][-6:]
        outcome = Outcome(None, reason=f"{type(error).__name__}: {error}\n{''.join(frames)}".strip())
    return outcome._replace(seconds=time.perf_counter() - start)
