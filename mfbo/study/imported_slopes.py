"""The gradients in a table of runs."""

import math
import warnings
from collections.abc import Mapping

from mfbo.errors import DataWarning
from mfbo.space.cells import number_column
from mfbo.space.space import Space
from mfbo.store.trial import SINGLE_OUTPUT, Gradients
from mfbo.tables.slopes import looks_like_a_slope, slope_columns
from mfbo.tables.table import Table
from mfbo.tables.text import folded


def named_like_slopes(space: Space, table: Table) -> dict[str, tuple[str | None, str]]:
    """As `slope_columns`, among the columns that are none of the study's own."""
    return slope_columns(table.others([*space.names, *space.other_names, *space.outputs.names]), space.inputs.names)


def gradients_in(space: Space, table: Table, output_column: str) -> list[Gradients]:
    """Each row's. An empty cell is an unknown slope.

    Args:
        output_column: That of a study's only output, if it has no name.
    """
    names = [name for name in space.outputs.names if not space.outputs.size(name)]
    outputs: dict[str | None, str] = {folded(name): name for name in names}
    if len(space.outputs.names) == 1 == len(names):
        outputs |= dict.fromkeys([None, folded(output_column), SINGLE_OUTPUT], names[0])
    columns = _of_the_outputs(named_like_slopes(space, table), outputs, table.others([output_column]), table.header)
    spare = table.others(
        [*space.names, *space.other_names, *space.outputs.names, output_column, *named_like_slopes(space, table)]
    )
    if unread := [column for column in spare if looks_like_a_slope(column)]:
        message = f"The columns {unread[:30]} look like slopes, but name none of the inputs, so they are not used."
        warnings.warn(message, DataWarning, stacklevel=4)
    rows: list[Gradients] = [{} for _ in table.rows]
    for (output, input_), column in columns.items():
        for row, slope in zip(rows, number_column(table, column), strict=True):
            if math.isfinite(slope):
                row.setdefault(output, {})[input_] = slope
    return rows


def _of_the_outputs(
    found: Mapping[str, tuple[str | None, str]], outputs: Mapping[str | None, str], free: list[str], header: list[str]
) -> dict[tuple[str, str], str]:
    """The column for each output and input. The slopes of the table's other columns are no concern of the study's."""
    columns: dict[tuple[str, str], str] = {}
    for column, (output, input_) in found.items():
        if column in free and output in outputs and columns.setdefault((outputs[output], input_), column) != column:
            raise ValueError(f"Both {columns[outputs[output], input_]!r} and {column!r} are named as the same slope.")
    if strangers := [
        column for column, (output, _) in found.items() if column in free and output not in (*outputs, *header)
    ]:
        message = f"The columns {strangers[:30]} look like slopes, but name none of the outputs, so they are not used."
        warnings.warn(message, DataWarning, stacklevel=5)
    return columns
