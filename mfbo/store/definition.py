"""A study's definition as the plain data that is stored, and what that says about its trials.

`study/encoding.py` turns it into objects.
"""

import json
import math
import textwrap
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

from mfbo.store.trial import SINGLE_OUTPUT, Sizes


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
        are_goals = where == "goal" and len(kinds) > 1
        before, now = (side["kind"] if are_goals else textwrap.shorten(str(side), 200) for side in (stored, given))
        yield f"  {where}: stored {before}, given {now}"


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


class Layout:
    """The names of a study's parameters and outputs, and how its fidelity is stored.

    Attributes:
        names: The inputs, the fidelity, and a pool's other columns.
        main_output: The one that is a trial's `value`, or "" for none.
    """

    def __init__(self, definition: dict[str, Any]) -> None:
        self._definition = definition
        fidelity = definition["fidelity"] or {}
        self._parameters = fidelity.get("parameters", [fidelity] if fidelity else [])
        outputs = definition.get("outputs")
        self.sizes: Sizes = outputs and {name: item["size"] for name, item in outputs["items"]}
        self.costs_known = bool(fidelity.get("costs")) or all(
            each.get("costs", True) is not None for each in self._parameters
        )
        self.main_output = main_output(definition["goal"].get("output"), self.sizes) or ""

    @property
    def inputs(self) -> list[str]:
        return [name for name, _ in self._definition["inputs"]["items"]]

    @property
    def names(self) -> list[str]:
        pool = self._definition.get("candidates")
        fidelity = [each["name"] for each in self._parameters]
        return list(dict.fromkeys([*self.inputs, *fidelity, *(json.loads(pool["columns"]) if pool else ())]))

    def resumed_prices(self) -> tuple[str, Callable[[float], float]] | None:
        """If runs resume at listed costs: the fidelity's name, and from its stored value to a whole run's cost."""
        fidelity = self._definition["fidelity"] or {}
        if fidelity.get("resumes") and fidelity["kind"] == "Precision":
            return fidelity["name"], lambda steps: steps * fidelity["step_cost"]
        if not (fidelity.get("resumes") and isinstance(fidelity["costs"], list) and fidelity["values"]):
            return None
        prices = dict(zip(fidelity["values"], fidelity["costs"], strict=True))
        return fidelity["name"], lambda code: prices.get(_decoded(fidelity, code), 0.0)

    def decoded(self, stored: dict[str, Any]) -> dict[str, Any]:
        """A run's stored parameters, with the fidelity as the simulator takes it."""
        return stored | {each["name"]: _decoded(each, stored[each["name"]]) for each in self._parameters}


def _decoded(fidelity: dict[str, Any], code: float) -> Any:
    values = fidelity.get("values") or []
    if fidelity["kind"] == "Precision":
        return round(code)
    if fidelity.get("finer") == "larger":
        return round(1 / code) if code else math.inf
    if all(isinstance(value, Real) for value in values) and isinstance(values, list):
        return next((value for value in values if value == code), code)
    return values[round(code)] if isinstance(values, list) else code


def main_output(of_the_goal: Any, sizes: Sizes) -> str | None:
    """The output that is meant where none is named: the goal's, or the only one."""
    names = list(sizes or [SINGLE_OUTPUT])
    return of_the_goal if of_the_goal in names else names[0] if len(names) == 1 else None
