"""What a stored definition says about its trials, read without building the study."""

import json
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from mfbo.store.trial import SINGLE_OUTPUT, Sizes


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
    def names(self) -> list[str]:
        pool = self._definition.get("candidates")
        inputs = [name for name, _ in self._definition["inputs"]["items"]]
        fidelity = [each["name"] for each in self._parameters]
        return list(dict.fromkeys([*inputs, *fidelity, *(json.loads(pool["columns"]) if pool else ())]))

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
