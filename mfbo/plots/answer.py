"""A study's answer as tables."""

import math
from collections.abc import Iterator
from typing import Any

from mfbo.display import beside
from mfbo.report.phrases import chosen_first
from mfbo.report.result import Result
from mfbo.space.inputs import Inputs
from mfbo.space.outputs import Limit
from mfbo.study.study import Study

_NEAR = 1e-3  # Of an input's range, to be at its bound.

Rows = list[dict[str, Any]]


def answer_tables(study: Study, result: Result) -> Iterator[Rows]:
    """Its inputs, its figures and its outputs, as far as it has any. A front and a posterior have their own."""
    if result.front is not None or result.samples is not None:
        return
    inputs, params = study.space.inputs, result.params or {}
    tables = [
        [_input(study, name, params[name]) for name in chosen_first(params, study.space) if name in inputs.names],
        _figures(study, result),
        [_output(study, result, name) for name in result.values if study.needs.limits],
    ]
    yield from filter(None, tables)


def binding_outputs(study: Study, result: Result) -> list[str]:
    """Those whose limits the answer breaks, or is held back by."""
    return [name for name in study.needs.limits if name in result.values and _state(study, result, name) != "has room"]


def limit_in_words(limit: Limit) -> str:
    ends = zip(("\u2265", "\u2264"), limit, strict=True)
    return " and ".join(f"{sign} {end:g}" for sign, end in ends if math.isfinite(end))


def _figures(study: Study, result: Result) -> Rows:
    name = study.needs.outputs[0]

    def shown(value: float) -> str:
        return _shown(study, name, value) if result.params else f"{value:.6g}"

    label = name if study.outputs and study.needs.signs else "value"
    label = study.space.labelled(study.needs.aims[0][0].text if study.needs.aims else label)
    figures = {
        label: None if result.value is None else shown(result.value),
        "standard deviation": result.std,
        "95% interval": result.interval and " to ".join(map(shown, result.interval)),
        "chance that the limits hold": result.feasibility,
        "estimated error": result.error if result.value is None else None,
    }
    return [{"answer": what, "": figure} for what, figure in figures.items() if figure is not None]


def _shown(study: Study, output: str, value: float) -> str:
    return beside(value, (trial.values.get(output) for trial in study.trials))


def _input(study: Study, name: str, value: Any) -> dict[str, Any]:
    inputs = Inputs(study.inputs)  # As they were given, before any scatter widened them.
    column = inputs.names.index(name)
    note = "held" if inputs.is_held[column] else ""
    low, high = (inputs.shown(name, end) for end in inputs.user_bounds[:, column].tolist())
    has_a_range = column not in inputs.categories and not inputs.is_held[column]
    for end, word in zip(inputs.bounds[:, column], ("lower", "upper"), strict=True):
        if has_a_range and abs(inputs.coordinate(column, value) - end) <= _NEAR * inputs.side[column]:
            note = f"at its {word} bound"
    return {
        "input": study.space.labelled(name),
        "value": inputs.shown(name, value),
        "range": f"{low} to {high}" * has_a_range,
        "": note,
    }


def _output(study: Study, result: Result, name: str) -> dict[str, Any]:
    limit = study.needs.limits.get(name)
    row = {
        "output": study.space.labelled(name),
        "value": _shown(study, name, result.values[name]),
        "limit": limit_in_words(limit) if limit else "",
    }
    return row | {"": _state(study, result, name) if limit else ""}


def _state(study: Study, result: Result, name: str) -> str:
    (lower, upper), value = study.needs.limits[name], result.values[name]
    if min(value - lower, upper - value) < -1e-9 * abs(value):
        return "is broken"
    return "binds" if any(f" {name} " in f" {text} " for text in result.details.get("active", ())) else "has room"
