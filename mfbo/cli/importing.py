"""From a table's columns to a study's runs."""

import math
from collections.abc import Callable
from typing import Any

from mfbo.cli.tables import Table, unguarded
from mfbo.cli.text import folded
from mfbo.goals.setting import Setting
from mfbo.space.checks import finite
from mfbo.space.inputs import Inputs
from mfbo.study import summary
from mfbo.study.outcome import Outcome, checked

_MISSING = ("", "na", "n/a", "#n/a", "null", "none")


def parameter_column(setting: Setting, table: Table, name: str) -> list[Any]:
    """The checked values of an input or of the fidelity."""
    fidelity = setting.fidelity
    if fidelity is None or name != fidelity.name:
        alone = Inputs({name: setting.inputs.items[name]})
        return table.column(name, lambda cell: (alone.encode({name: table.number(cell)}), table.number(cell))[1])
    labels = [value for value in getattr(fidelity, "values", None) or [] if isinstance(value, str)]

    def read(cell: str) -> Any:
        alike = [label for label in labels if folded(label) == folded(unguarded(cell))]
        value = alike[0] if len(alike) == 1 else unguarded(cell) if labels else table.number(cell)
        return fidelity._decode(fidelity._encode(value))

    return table.column(name, read)


def read_runs(
    setting: Setting, table: Table, output: str | None, cost: str | None
) -> tuple[list[tuple[dict[str, Any], Outcome]], str]:
    """The runs, and the name of the column that was taken for the output.

    With no `output` that is the column "value", or else the only one that has no other use.
    """
    own = summary.field_names(setting)
    if table.has(own["state"]) and table.has(own["added"]):  # An export, whose pending runs have no result to add.
        states = table.column(own["state"], folded)
        table.rows = [row for row, state in zip(table.rows, states, strict=True) if state != "pending"]
        output = own["value"]
    if output is None:
        others = (
            [own["value"]] if table.has(own["value"]) else table.others([*setting.names, *own.values(), cost or ""])
        )
        if len(others) != 1:
            raise ValueError(
                f"Which of the columns {others} is the output? Pass --value, or set output in the study's file."
            )
        output = others[0]

    def optional(name: str, required: bool = False) -> list[float | None]:
        there = required or (table.has(name) and folded(name) != folded(output))
        return table.column(name, _amount(table)) if there else [None] * len(table.rows)

    values = table.column(output, lambda cell: math.nan if folded(cell) in _MISSING else table.number(cell))
    costs = [amount or None for amount in optional(cost or own["cost"], required=cost is not None)]
    columns = [parameter_column(setting, table, name) for name in setting.names]
    rows = zip(*columns, map(checked, values, optional(own["variance"]), costs), strict=True)
    return [(dict(zip(setting.names, row, strict=True)), result) for *row, result in rows], output


def _amount(table: Table) -> Callable[[str], float | None]:
    def read(cell: str) -> float | None:
        value = None if folded(cell) in (*_MISSING, "nan") else finite(table.number(cell), "It")
        if value is not None and value < 0:
            raise ValueError(f"{value:g} is negative")
        return value

    return read
