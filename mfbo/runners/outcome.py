"""What a run returned, checked."""

import math
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from mfbo.checks import finite, known_name, positive
from mfbo.store.trial import SINGLE_OUTPUT, Sizes


class Outcome(NamedTuple):
    """The values and their noise variances by output. A run that failed has none, and `reason` says why.

    `missing` lists the outputs that were given as NaN.
    """

    values: dict[str, Any]
    variances: dict[str, Any]
    cost: float | None = None
    reason: str | None = None
    seconds: float | None = None
    missing: Sequence[str] = ()


class Interrupted(Exception):
    """A run was cut short by something other than the simulator, so it stays pending."""


def failure(reason: str, seconds: float | None = None, cost: float | None = None) -> Outcome:
    return Outcome({}, {}, cost, reason, seconds)


def checked(sizes: Sizes, value: Any, variance: Any = None, cost: Any = None) -> Outcome:
    """The arguments of `tell` or `add`, or an error that names the one at fault. An output that is NaN is left out."""
    cost = None if cost is None else positive(cost, "cost")
    given = _by_output(sizes, value, "value")
    read = {name: _read(item, (sizes or {}).get(name), _subject(sizes, name)) for name, item in given.items()}
    values = {name: item for name, item in read.items() if all(map(math.isfinite, _listed(item)))}
    if not values:
        return failure(
            f"The value was {read[SINGLE_OUTPUT]}." if sizes is None else "No output has a finite value.", cost=cost
        )
    variances = {}
    for name, item in ({} if variance is None else _by_output(sizes, variance, "variance")).items():
        if name in values:
            if (sizes or {}).get(name):
                raise ValueError(f"The curve {name!r} takes no variance. With noisy=True its noise is inferred.")
            variances[name] = finite(item, "variance")
            if variances[name] < 0:
                raise ValueError(f"variance cannot be negative; got {item!r}.")
    return Outcome(values, variances, cost, missing=[name for name in read if name not in values])


def _by_output(sizes: Sizes, given: Any, what: str) -> dict[str, Any]:
    if sizes is None:
        if isinstance(given, Mapping):
            raise TypeError(f"A run's {what} must be one number; got {given!r}. For several, give the study outputs=.")
        return {SINGLE_OUTPUT: given}
    if hasattr(given, "keys"):
        named = {known_name(name, sizes, "one of the outputs"): given[name] for name in list(given.keys())}
        return {name: named[name] for name in sizes if named.get(name) is not None}
    if isinstance(given, float) and not math.isfinite(given) and what == "value":
        return {}
    if len(sizes) > 1:
        raise TypeError(f"A run's {what} must be a dict with the keys {list(sizes)}; got {given!r}.")
    return dict.fromkeys(sizes, given)


def _subject(sizes: Sizes, name: str) -> str:
    return "A run's value" if sizes is None else f"The output {name!r}"


def _read(item: Any, size: int | None, subject: str) -> float | list[float]:
    try:
        if isinstance(item, str | bytes):
            raise TypeError
        if size is None:
            return float(item.item() if hasattr(item, "item") else item)
        if isinstance(item, float) and math.isnan(item):
            return item
        numbers = [float(number) for number in (item.tolist() if hasattr(item, "tolist") else item)]
    except (TypeError, ValueError, RuntimeError):
        wanted = "one number" if size is None else f"a list of {size} numbers"
        raise TypeError(f"{subject} must be {wanted}, or NaN if it failed; got {repr(item)[:200]}.") from None
    if len(numbers) != size:
        raise ValueError(f"{subject} must have {size} numbers; got {len(numbers)}.")
    return numbers


def _listed(item: float | list[float]) -> list[float]:
    return item if isinstance(item, list) else [item]


def from_returned(sizes: Sizes, returned: Any) -> Outcome:
    """What a simulator returned: the value, or a tuple or a dict of the arguments of `checked`.

    A dict of named outputs may hold `variance` and `cost` too. Other keys are ignored, unless an output is missing.
    """
    is_curve = sizes is not None and len(sizes) == 1 and isinstance(returned, tuple) and len(returned) in sizes.values()
    if isinstance(returned, tuple) and not (is_curve and not hasattr(returned[0], "__len__")):
        return checked(sizes, *returned)
    if not isinstance(returned, Mapping):
        return checked(sizes, returned)
    if sizes is None and "value" not in returned:
        raise TypeError(
            f"The simulator returned the keys {list(returned)}. To name its outputs, give the study outputs=."
        )
    if (
        sizes is None
        or isinstance(returned.get("value"), Mapping)
        or ("value" in returned and not set(sizes) & set(returned))
    ):
        return checked(sizes, **returned)
    extras = {key: returned[key] for key in ("variance", "cost") if key in returned and key not in sizes}
    kept = sizes if set(sizes) <= set(returned) else [key for key in returned if key not in extras]
    return checked(sizes, {name: returned[name] for name in kept}, **extras)


class Order(NamedTuple):
    """One run to be made. `stamp` tells it from an earlier try at the trial, or from another study's."""

    id: int
    params: dict[str, Any]
    stamp: str


Run = Callable[[Order], Outcome]


def call(simulator: Callable[..., Any], keywords: Sequence[str], sizes: Sizes, order: Order) -> Outcome:
    """Run the simulator, here or in a worker. The order's id also keeps an executor's cache from merging replicates."""
    start = time.perf_counter()
    try:
        outcome = from_returned(sizes, simulator(**{name: order.params[name] for name in keywords}))
    except (Exception, SystemExit) as error:
        frames = traceback.format_tb(error.__traceback__)[1:][-6:]
        outcome = failure(f"{type(error).__name__}: {error}\n{''.join(frames)}".strip())
    return outcome._replace(seconds=time.perf_counter() - start)
