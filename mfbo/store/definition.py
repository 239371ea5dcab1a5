"""A study's definition as the plain data that is stored. `study/encoding.py` makes it, and builds objects from it."""

from collections.abc import Iterator
from typing import Any


def requested(data: Any) -> set[str]:
    """The names of the user's own objects that must be supplied to revive `data`."""
    if isinstance(data, dict):
        return {data["name"]} if data.get("kind") == "supplied" else requested(list(data.values()))
    if isinstance(data, list):
        return {name for item in data for name in requested(item)}
    return set()


def differences(stored: Any, given: Any, where: str = "") -> Iterator[str]:
    """One line for each place where two descriptions differ."""
    if stored == given:
        return
    kinds = {side.get("kind") if isinstance(side, dict) else None for side in (stored, given)}
    if kinds == {"supplied"}:
        # A file of an earlier release has no outline, and nor has a function.
        if "outline" in stored:
            yield from differences(stored["outline"], given.get("outline"), where)
    elif kinds == {"quantiles"} and len(stored["bands"]) == len(given["bands"]):
        if apart := [(a, b) for a, b in zip(stored["bands"], given["bands"], strict=True) if not _overlap(a, b)]:
            before, now = (sum(band) / 2 for band in apart[0])
            yield f"  {where}: stored a distribution with a quantile at {before:.6g}, given one with it at {now:.6g}"
    elif parts := _matching_parts(stored, given):
        for key, pair in parts:
            yield from differences(*pair, f"{where}.{key}".lstrip("."))
    else:
        yield f"  {where}: stored {str(stored)[:200]}, given {str(given)[:200]}"


def _overlap(first: list[float], second: list[float]) -> bool:
    """Whether two intervals meet, but for rounding."""
    gap = max(min(first), min(second)) - min(max(first), max(second))
    return gap <= 1e-12 * abs(first[0])


def _matching_parts(stored: Any, given: Any) -> list[tuple[Any, tuple[Any, Any]]]:
    """The parts of two descriptions side by side, if they have the same ones. In a user's dict, order counts."""
    if not (
        isinstance(stored, dict) and isinstance(given, dict) and stored.get("kind") == given.get("kind") != "tuple"
    ):
        return []
    if stored.get("kind") != "dict":
        return [(key, (stored[key], given[key])) for key in stored] if set(stored) == set(given) else []
    if [key for key, _ in stored["items"]] != [key for key, _ in given["items"]]:
        return []
    pairs = zip(stored["items"], given["items"], strict=True)
    return [(_label(key), (before, now)) for (key, before), (_, now) in pairs]


def _label(key: Any) -> str:
    return str(tuple(key["items"]) if isinstance(key, dict) else key)
