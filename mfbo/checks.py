"""Checks on the numbers and names that users pass."""

import difflib
import math
from collections.abc import Collection
from typing import Any


def finite(value: Any, what: str) -> float:
    """Return `value` as a float, or raise an error that names `what`."""
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{what} must be a finite number; got {value!r}.")
    return number


def checked_unit(unit: object) -> str | None:
    if not isinstance(unit, str | None):
        raise TypeError(f'unit must be text, such as "mm"; got {unit!r}.')
    return " ".join((unit or "").split()) or None


def positive(value: Any, what: str) -> float:
    """Return `value` as a float above zero, or raise an error that names `what`."""
    number = finite(value, what)
    if number <= 0:
        raise ValueError(f"{what} must be positive; got {value!r}.")
    return number


def whole(value: Any, what: str, minimum: float = -math.inf) -> int:
    """Return `value` as an integer of at least `minimum`, or raise an error that names `what`."""
    number = finite(value, what)
    if number != round(number):
        raise ValueError(f"{what} must be a whole number; got {value!r}.")
    if number < minimum:
        raise ValueError(f"{what} must be at least {minimum}; got {value!r}.")
    return round(number)


def known_name(name: Any, names: Collection[str], what: str) -> str:
    """Return `name`, or raise an error that gives the nearest of `names`."""
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"{name!r} is not {what}. {suggestion(name, names)}")
    return name


def suggestion(name: Any, names: Collection[str]) -> str:
    """A sentence with the nearest of `names`, or with them all."""
    spelled = {other.casefold(): other for other in names}
    near = difflib.get_close_matches(str(name).casefold(), list(spelled), 1)
    return f"Did you mean {spelled[near[0]]!r}?" if near else f"The names are {', '.join(list(names)[:30])}."


def one_of(value: Any, options: Collection[Any], what: str) -> None:
    """Raise an error that lists the options unless `value` is among them."""
    if value not in tuple(options):
        raise ValueError(f"{what} must be one of {', '.join(map(repr, options))}; got {value!r}.")
