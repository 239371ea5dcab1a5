"""A table's cells, as the values of a study's inputs, fidelity and outputs."""

import math
import re
from collections.abc import Sequence
from typing import Any

from mfbo.space.fidelity import Fidelity
from mfbo.space.space import Space
from mfbo.tables.table import Table
from mfbo.tables.text import MISSING, folded, matching


def parameter_column(space: Space, table: Table, name: str) -> list[Any]:
    """The checked values of an input or of the fidelity."""
    if name in space.fidelity.names:
        fidelity = space.fidelity.parts[space.fidelity.names.index(name)]
        return table.column(name, lambda cell: _fidelity_value(fidelity, table, cell))
    column = space.inputs.names.index(name)
    if space.inputs.is_held[column] and not table.has(name):
        return [space.inputs.decode(space.inputs.bounds[0])[name]] * len(table.rows)

    def read(cell: str) -> Any:
        category = space.inputs.categories.get(column)
        value = table.number(cell) if category is None else _category(category.values, table, cell)
        space.inputs.coordinate(column, value)
        return value

    return table.column(name, read)


def curve_columns(table: Table, name: str, size: int) -> list[str]:
    """Those that are the name and a number, such as `power[3]` or `power_03`, in the order of their numbers."""
    pattern = re.compile(re.escape(folded(name)) + r"[ _.\[]?(\d+)\]?")
    numbered = sorted((int(match[1]), match[0]) for match in map(pattern.fullmatch, table.header) if match)
    if numbered and [number - numbered[0][0] for number, _ in numbered] != list(range(size)):
        raise ValueError(
            f"The curve {name!r} needs {size} columns numbered in a row, but the table has {len(numbered)}: "
            f"{numbered[0][1]} to {numbered[-1][1]}."
        )
    return [column for _, column in numbered]


def number_column(table: Table, name: str) -> list[float]:
    return table.column(name, lambda cell: math.nan if folded(cell) in MISSING else table.number(cell))


def _category(values: Sequence[Any], table: Table, cell: str) -> Any:
    spelled = {"" if value is None else str(value): value for value in values}
    if (label := matching(table.text(cell), spelled)) is not None:
        return spelled[label]
    return cell.strip() if any(isinstance(value, str) for value in values) else table.number(cell)


def _fidelity_value(fidelity: Fidelity, table: Table, cell: str) -> Any:
    if any(isinstance(fidelity.decode(code), str) for code in fidelity.codes):
        level = level_named(fidelity, table.text(cell))
        return fidelity.decode(fidelity.encode(table.text(cell) if level is None else level))
    number = table.number(cell)
    level = _rounded_level(fidelity, number)
    return fidelity.decode(fidelity.encode(number if level is None else level))


def level_named(fidelity: Fidelity, text: str) -> Any:
    levels = {str(level): level for level in map(fidelity.decode, fidelity.choices or ())}
    if (label := matching(text.strip(), levels)) is not None:
        return levels[label]
    try:
        return _rounded_level(fidelity, float(text.replace(",", ".")))
    except ValueError:
        return None


def _rounded_level(fidelity: Fidelity, number: float) -> Any:
    """The level that a number is, or is to three significant digits or more, as 0.333 is a third."""
    levels = [level for level in map(fidelity.decode, fidelity.choices or ()) if isinstance(level, int | float)]
    if number in levels:
        return levels[levels.index(number)]
    alike = [
        level
        for level in levels
        if isinstance(level, float) and any(float(f"{level:.{digits}g}") == number for digits in range(3, 17))
    ]
    return alike[0] if len(alike) == 1 else None
