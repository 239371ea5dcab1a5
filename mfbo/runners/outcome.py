"""What a run returned, checked."""

import contextlib
import difflib
import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from mfbo.checks import finite, known_name, positive
from mfbo.errors import DataWarning
from mfbo.runners.gradients import GRADIENT, by_input, read_gradient
from mfbo.store.trial import SINGLE_OUTPUT, Sizes
from mfbo.tables.status import claims, field_named

_PARTS = ("value", "variance", "cost")
_FURTHER = ("stages", GRADIENT)
T = TypeVar("T")


class Outcome(NamedTuple):
    """The values and their noise variances by output. A run that failed has none, and `reason` says why.

    Attributes:
        missing: The outputs that were given as NaN.
        misspelt: For an output that the run did not give, the name that it gave and may have meant.
        stages: The fidelities that it passed on its way, each with the values and then the variances there.
        doubts: Warnings, to be given once the result is stored.
        gradients: By output, as `read_gradient` gives them, and after `with_named_slopes` as a trial has them.
    """

    values: dict[str, Any]
    variances: dict[str, Any]
    cost: float | None = None
    reason: str | None = None
    seconds: float | None = None
    missing: Sequence[str] = ()
    misspelt: Mapping[str, str] = {}
    stages: Sequence[Sequence[Any]] = ()
    doubts: Sequence[str] = ()
    gradients: dict[str, Any] = {}


@dataclass(frozen=True)
class Disowned:
    """What stands for the value of a run that says that it failed, with any cost that it reported."""

    reason: str
    cost: object = None


class Printed(dict[str, Any]):
    """The outputs that a program printed, by name. `misspelt` is as for `Outcome`."""

    def __init__(self, values: Mapping[str, Any], misspelt: Mapping[str, str]) -> None:
        super().__init__(values)
        self.misspelt = dict(misspelt)


class Interrupted(Exception):
    """A run was cut short by something other than the simulator, so it stays pending."""


def failure(reason: str, seconds: float | None = None, cost: float | None = None) -> Outcome:
    return Outcome({}, {}, cost, reason, seconds)


class _Faults:
    """Raises the error about a part of a result, or keeps it and lets the rest be read."""

    def __init__(self, is_tolerant: bool) -> None:
        self._is_tolerant = is_tolerant
        self.errors: list[Exception] = []

    @property
    def warnings(self) -> list[str]:
        return [f"Part of a run's result is left out, and the rest is kept. {error}" for error in self.errors]

    @contextlib.contextmanager
    def of_a_part(self, is_tolerated: bool = False) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            if not (self._is_tolerant or is_tolerated):
                raise
            self.errors.append(error)


def checked(
    sizes: Sizes,
    value: Any,
    variance: Any = None,
    cost: Any = None,
    gradient: Any = None,
    *,
    inputs: Collection[str] = (),
    is_final: bool = False,
    is_gradient_final: bool = False,
) -> Outcome:
    """A run's result, or an error that names the part at fault. An output that is NaN or masked is left out.

    `value` may be whatever a simulator may return, so it may hold the variance, the cost, a gradient, stages and a
    status too. A variance that is NaN was not reported.

    Args:
        inputs: The study's. A key that is one of them is no status.
        is_final: Nobody could mend the result and give it again. So a faulty part only gets a warning.
        is_gradient_final: The same holds for the gradient alone.
    """
    faults, fields = _Faults(is_final), _fields(sizes, value)
    said = claims(fields, [*(sizes or ()), *inputs])
    if said.failure is not None:
        value = Disowned(said.failure, None if "cost" in (sizes or ()) else fields.get("cost"))
    if isinstance(value, Disowned):
        amount = _as_float(value.cost if cost is None else cost)
        return failure(value.reason, cost=amount if 0 < amount < math.inf else None)
    stages, doubts = [], said.doubts
    if further := {key: fields[key] for key in _FURTHER if key in fields and key not in (sizes or ())}:
        rest = {key: item for key, item in fields.items() if key not in further}
        rest = Printed(rest, value.misspelt) if isinstance(value, Printed) else rest
        value = (rest, *value[1:]) if isinstance(value, tuple) and not _is_named(sizes, value) else rest
        stages = _checked_stages(sizes, further.get("stages"), doubts)
    outcome = _checked_parts(sizes, value, variance, cost, faults)
    if faults.errors and not outcome.values:
        raise faults.errors[0]
    gradient = _given_once(gradient, further.get(GRADIENT), GRADIENT)
    with faults.of_a_part(is_gradient_final):
        outcome = outcome._replace(gradients=read_gradient(sizes, gradient) if outcome.values else {})
    return outcome._replace(stages=stages if outcome.values else (), doubts=[*doubts, *faults.warnings])


def with_named_slopes(outcome: Outcome, inputs: Sequence[str], is_final: bool = False) -> Outcome:
    """The same, with its slopes checked against the study's inputs. `is_final` is as for `checked`."""
    faults, gradients = _Faults(is_final), {}
    with faults.of_a_part():
        gradients = by_input(outcome.gradients, inputs)
    return outcome._replace(gradients=gradients, doubts=[*outcome.doubts, *faults.warnings])


def _checked_parts(sizes: Sizes, value: Any, variance: Any, cost: Any, faults: _Faults) -> Outcome:
    misspelt = value.misspelt if isinstance(value, Printed) else {}
    value, own_variance, own_cost = _parts(sizes, value)
    variance, cost = _given_once(variance, own_variance, "variance"), _given_once(cost, reported_cost(own_cost), "cost")
    read, amount = {}, None
    for name, item in _by_output(sizes, value, "value", faults).items():
        with faults.of_a_part():
            read[name] = _read(item, (sizes or {}).get(name), _subject(sizes, name))
    with faults.of_a_part():
        amount = None if cost is None else positive(cost, "cost")
    values = {name: item for name, item in read.items() if all(map(math.isfinite, _listed(item)))}
    missing = [name for name in read if name not in values]
    if not values:
        reason = f"The value was {read.get(SINGLE_OUTPUT)}." if sizes is None else "No output has a finite value."
        return Outcome({}, {}, amount, reason, missing=missing)
    given, variances = {}, {}
    with faults.of_a_part():
        given = {} if variance is None else _by_output(sizes, variance, "variance", faults)
    for name, item in given.items():
        with faults.of_a_part():
            if name in values and not math.isnan(_as_float(item)):
                variances[name] = _checked_variance(name, item, (sizes or {}).get(name))
    return Outcome(values, variances, amount, missing=missing, misspelt=misspelt)


def _checked_variance(name: str, item: Any, size: int | None) -> float:
    if size:
        raise ValueError(f"The curve {name!r} takes no variance. With noisy=True its noise is inferred.")
    if isinstance(item, Mapping | list) or math.prod(getattr(item, "shape", ())) > 1:
        raise TypeError(
            f"variance must be a finite number; got {repr(item)[:200]}. Give slopes as {GRADIENT!r}, by name."
        )
    if (variance := finite(item, "variance")) < 0:
        raise ValueError(f"variance cannot be negative; got {item!r}.")
    return variance


def _checked_stages(sizes: Sizes, stages: object, doubts: list[str]) -> list[Sequence[Any]]:
    """The stages that can be read. Each of the others adds to `doubts`."""
    if stages is None:
        return []
    if not hasattr(stages, "items"):
        doubts.append(f"A run's stages are skipped: they must be a dict by fidelity; got {repr(stages)[:200]}.")
        return []
    kept: list[Sequence[Any]] = []
    for level, value in stages.items():
        try:
            stage = checked(sizes, value)
            kept.append((level if isinstance(level, str) else finite(level, "Its key"), stage.values, stage.variances))
            doubts += [f"The gradient of a run's stage {level!r} is skipped. Only the run's own is kept."] * bool(
                stage.gradients
            )
        except (TypeError, ValueError) as error:
            doubts.append(f"A run's stage {level!r} is skipped. {error}")
    return kept


def _fields(sizes: Sizes, returned: Any) -> Mapping[Any, Any]:
    """A result's parts by name, if they have names."""
    if isinstance(returned, tuple):
        is_named = _is_named(sizes, returned)
        return cast(NamedTuple, returned)._asdict() if is_named else _fields(sizes, next(iter(returned), None))
    return {key: returned[key] for key in returned.keys()} if hasattr(returned, "keys") else {}  # noqa: SIM118


def _is_named(sizes: Sizes, items: tuple[Any, ...]) -> bool:
    """Whether a tuple's fields have names that a dict of a run's results could have."""
    names = getattr(items, "_fields", None)
    return names is not None and all(
        name in (*_PARTS, *_FURTHER, *(sizes or ())) or field_named(name) for name in names
    )


def reported_cost(cost: T) -> T | None:
    """The cost that a simulator gave. NaN is none, and nor is 0, which a coarse clock gives."""
    return None if math.isnan(_as_float(cost)) or _as_float(cost) == 0 else cost


def _parts(sizes: Sizes, returned: Any) -> tuple[Any, Any, Any]:
    """The value, the variance and the cost, from the value alone or from a tuple or a dict of them.

    A dict of named outputs may hold `variance` and `cost` too.
    """
    names = set(sizes or ())
    if isinstance(returned, tuple) and _is_named(sizes, returned):
        returned = _fields(sizes, returned)
    if isinstance(returned, tuple) and not _is_the_curve(sizes, returned):
        if not 1 <= len(returned) <= len(_PARTS):
            raise TypeError(f"A tuple must hold a run's value, then its variance and cost; got {repr(returned)[:200]}.")
        value, variance, cost, *_ = *returned, None, None
        return value, variance, cost
    keys = list(returned.keys()) if hasattr(returned, "keys") else []
    if "value" in keys and (names.isdisjoint(keys) or isinstance(returned["value"], Mapping)):
        for key in set(keys) - set(_PARTS):
            if near := difflib.get_close_matches(str(key).casefold(), {*_PARTS, GRADIENT} - set(keys), 1, 0.8):
                warnings.warn(f"A run's key {key!r} is ignored. Did you mean {near[0]!r}?", DataWarning, stacklevel=4)
        value, variance, cost = (returned[key] if key in keys else None for key in _PARTS)
        return value, variance, cost
    if sizes is None and isinstance(returned, Mapping):
        raise TypeError(f"A run gave the keys {keys}, and no 'value'. To name its outputs, give the study outputs=.")
    extras = {key: returned[key] for key in _PARTS[1:] if key in keys and key not in names}
    if sizes is None or not extras:
        return returned, None, None
    return {key: returned[key] for key in keys if key not in extras}, extras.get("variance"), extras.get("cost")


def _is_the_curve(sizes: Sizes, items: tuple[Any, ...]) -> bool:
    """Whether a tuple holds the numbers of a study's only output, as opposed to a value, a variance and a cost."""
    size, *others = (sizes or {SINGLE_OUTPUT: None}).values()
    if size is None or others or not items or getattr(items[0], "ndim", hasattr(items[0], "__len__")):
        return False
    return len(items) == size or not _marks_a_failure(items[0])


def _given_once(argument: Any, in_the_value: Any, what: str) -> Any:
    given = [item for item in (argument, in_the_value) if item is not None and not _is_masked(item)]
    if len(given) > 1:
        raise TypeError(f"{what} is given twice: as {argument!r}, and with the value as {in_the_value!r}.")
    return given[0] if given else None


def _is_masked(item: Any) -> bool:
    """Whether this is one entry that NumPy or pandas marks as holding no data, bare or in an array of its own."""
    if (pandas := sys.modules.get("pandas")) and (item is pandas.NA or item is pandas.NaT):
        return True
    if getattr(item, "size", None) != 1 or hasattr(item, "keys"):
        return False
    return bool(np.ma.is_masked(item)) or (hasattr(item, "item") and _is_masked(item.item()))


def _as_float(item: Any) -> float:
    """An amount that may not have been reported. One that is no number is infinite, and so is refused later."""
    try:
        return _number(item)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        return math.inf


def _marks_a_failure(item: Any) -> bool:
    """Whether this is a lone NaN, infinity or masked entry, which may stand for a curve or for all outputs."""
    is_number = isinstance(item, float) or getattr(item, "ndim", None) == 0
    return _is_masked(item) or (is_number and not math.isfinite(item))


def _by_output(sizes: Sizes, given: Any, what: str, faults: _Faults) -> dict[str, Any]:
    if sizes is None:
        if isinstance(given, Mapping):
            raise TypeError(f"A run's {what} must be one number; got {given!r}. For several, give the study outputs=.")
        return {SINGLE_OUTPUT: given}
    if hasattr(given, "keys"):
        keys = list(given.keys())
        # A further key is taken for a slip only if an output is lacking.
        for key in () if what == "value" and set(sizes) <= set(keys) else keys:
            with faults.of_a_part():
                if not field_named(key):
                    known_name(key, sizes, "one of the outputs")
        return {name: given[name] for name in sizes if name in keys and given[name] is not None}
    if _marks_a_failure(given) if what == "value" else math.isnan(_as_float(given)):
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
            return _number(item)
        if _marks_a_failure(item):
            return math.nan
        entries = item.tolist() if hasattr(item, "tolist") else item  # A masked entry becomes None.
        numbers = [math.nan if entry is None else _number(entry) for entry in entries]
    except (TypeError, ValueError, RuntimeError, OverflowError):
        wanted = "one number" if size is None else f"a list of {size} numbers"
        raise TypeError(f"{subject} must be {wanted}, or NaN if it failed; got {repr(item)[:200]}.") from None
    if len(numbers) != size:
        raise ValueError(f"{subject} must have {size} numbers; got {len(numbers)}.")
    return numbers


def _number(item: Any) -> float:
    plain = item.item() if hasattr(item, "item") and not _is_masked(item) else item
    return math.nan if _is_masked(plain) else float(plain)


def _listed(item: float | list[float]) -> list[float]:
    return item if isinstance(item, list) else [item]


class Order(NamedTuple):
    """One run to be made. `stamp` tells it from an earlier try at the trial, or from another study's.

    Attributes:
        unused: The inputs that its level does not take.
        resumed: The id and the stamp of the run that it goes on from.
    """

    id: int
    params: dict[str, Any]
    stamp: str
    unused: Sequence[str] = ()
    resumed: tuple[int, str] | None = None


Run = Callable[[Order], Outcome]


def call(simulator: Callable[..., Any], keywords: Sequence[str], sizes: Sizes, order: Order) -> Outcome:
    """Run the simulator, here or in a worker. The order's id also keeps an executor's cache from merging replicates."""
    start = time.perf_counter()
    try:
        params = {name: order.params[name] for name in keywords if name not in order.unused}
        outcome = checked(sizes, simulator(**params), inputs=keywords, is_final=True)
    except (Exception, SystemExit) as error:
        frames = traceback.format_tb(error.__traceback__)[1:][-6:]
        outcome = failure(f"{type(error).__name__}: {error}\n{''.join(frames)}".strip())
    return outcome._replace(seconds=time.perf_counter() - start)
