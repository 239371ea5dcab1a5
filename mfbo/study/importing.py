"""From a table's columns to a study's runs."""

import difflib
import itertools
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from mfbo.checks import finite, known_name, suggestion
from mfbo.errors import DataWarning
from mfbo.runners.outcome import Outcome, checked, failure
from mfbo.space.cells import curve_columns, level_named, number_column, parameter_column
from mfbo.space.space import Space
from mfbo.store.trial import SINGLE_OUTPUT
from mfbo.study.imported_slopes import gradients_in, named_like_slopes
from mfbo.tables.sifting import is_a_status, sift
from mfbo.tables.status import field_named
from mfbo.tables.table import Table
from mfbo.tables.text import MISSING, folded, matching
from mfbo.tables.trials import field_names, variance_column

_FAR = 1.0  # Of an input's range, beyond its bounds.
_ROW_INDEX = re.compile(r"index|level_\d+|unnamed: \d+(\.\d+)?")
_BOOKKEEPING = re.compile(
    r"((wall|cpu|run)[ _]?)?time|elapsed|seconds|duration|date|timestamp|status|(exit|return)[ _]?code|converged|seed|"
    r"run|row|case|trial|iter(ations?)?|.*[ _]id"
)
_SPREAD = re.compile(r"[\[(] *(std|sd|st\.? ?dev|s\.?e\.?m?|err(or)?|var(iance)?|sigma|uncertainty|ci|\u00b1|\+/-)\W*$")

Run = tuple[dict[str, Any], Outcome]


def required_inputs(space: Space) -> list[str]:
    """Those that a table must have. A held input may be left out."""
    return [name for i, name in enumerate(space.inputs.names) if not space.inputs.is_held[i]] or space.inputs.names


def table_of(
    space: Space,
    source: Any,
    decimal: str | None,
    columns: Mapping[Any, str] | None,
    sheet: str | None,
    required: list[str] | None = None,
) -> Table:
    """A file, a DataFrame or a dict of columns.

    Args:
        columns: From a study's names to the table's, or the other way round. A level counts as a name.
        required: The columns that it must have. The default is the inputs.
    """
    own = [*space.names, *space.outputs.names, *space.other_names, "variance", "cost", *map(str, _levels(space))]
    own += [variance_column(name) for name in space.outputs.names]
    renamed = {}
    for pair in (columns or {}).items():
        name, column = map(str, pair if matching(str(pair[0]), own) or not matching(str(pair[1]), own) else pair[::-1])
        renamed[column] = known_name(matching(name, own) or name, own, "a name in this study")
    if isinstance(source, str | os.PathLike):
        table = Table.of_file(Path(source), required or required_inputs(space), decimal, renamed, sheet)
    else:
        table = Table.of_columns(source, required or required_inputs(space), renamed)
    for column, name in renamed.items():
        if not table.has(name):
            raise ValueError(
                f"The table has no column {column!r} to take for {name!r}. {suggestion(column, table.header)}"
            )
    return table


def warn_if_far_outside(space: Space, points: Tensor, what: str) -> None:
    """Values far beyond their bounds are often in other units."""
    inputs = space.inputs
    low, high = inputs.bounds
    far = ((points < low - _FAR * inputs.side) | (points > high + _FAR * inputs.side)) & ~inputs.is_held
    for i in far.any(dim=0).nonzero()[:, 0].tolist():
        values, (least, most) = inputs.to_user(points)[far[:, i], i], inputs.user_bounds[:, i]
        warnings.warn(
            f"{len(values)} of {len(points)} {what} have {inputs.names[i]!r} from {values.min():g} to "
            f"{values.max():g}, "
            f"far outside its bounds of {least:g} to {most:g}. Check the units.",
            DataWarning,
            stacklevel=3,
        )


def _levels(space: Space) -> list[Any]:
    return list(map(space.fidelity.decode, space.fidelity.choices or ()))


def _level_of_column(space: Space, column: str, output: str) -> Any:
    """The level in a name such as `fine`, `mesh=fine` or `fine_drag`. A level's own name may begin as the others do."""
    around = rf"(?:(?:{re.escape(output)}|{re.escape(folded(space.fidelity.name))})[ _=@-]*)"
    for count, ending in itertools.product(range(3), ("", rf"[ _]{re.escape(output)}")):
        match = re.fullmatch(rf"{around}{{{count}}}(.+){ending}", column)
        if match and (level := level_named(space.fidelity, match[1])) is not None:
            return level
    return None


def _unstacked(space: Space, table: Table, output: str | None) -> None:
    """Turn a table with a column for each level into one with a row for each run. An empty cell is no run."""
    fidelity = space.fidelity
    found: dict[Any, Any] = {}
    if slopes := list(named_like_slopes(space, table)):
        message = f"The slopes in {slopes[:30]} are not used, since the table has no column {fidelity.name!r}."
        warnings.warn(message, DataWarning, stacklevel=5)
    stems = {name: [name] for name in space.outputs.given or ()} or {SINGLE_OUTPUT: [output or SINGLE_OUTPUT]}
    for column in table.others(space.inputs.names):
        for name, (stem,) in stems.items():
            if len(stems) == 1 or folded(stem) in column:
                level = _level_of_column(space, column, folded(stem))
                if level is not None and found.setdefault((level, name), column) != column:
                    raise ValueError(f"Both {found[level, name]!r} and {column!r} are named after the level {level!r}.")
    if not found:
        raise ValueError(
            f"The table has no column named {fidelity.name!r}, and none named after a level; it has "
            f"{table.header[:30]}."
        )
    kept = [
        name
        for name in dict.fromkeys((*space.inputs.names, *space.other_names, *filter(field_named, table.header)))
        if table.has(name) and folded(name) not in found.values()
    ]
    absent = [level for level in _levels(space) if level not in {own for own, _ in found}]
    if absent and (unused := table.others([*kept, *found.values()])):
        message = f"No column is named after the level {absent[0]!r}, and the columns {unused[:30]} are not used."
        warnings.warn(message, DataWarning, stacklevel=5)
    cells = {name: table.column(name, str) for name in (*kept, *found.values())}
    rows = []
    for level in dict.fromkeys(level for level, _ in found):
        for i, (line, _) in enumerate(table.rows):
            values = [cells[found[level, name]][i] if (level, name) in found else "" for name in stems]
            if any(folded(value) not in (*MISSING, "nan") for value in values):
                rows.append((line, [*(cells[name][i] for name in kept), table.spelled(level), *values]))
    table.restack(
        [*map(folded, (*kept, fidelity.name)), *(folded(stem) for (stem,) in stems.values())],
        rows,
    )


def _warn_of_unlisted(space: Space, table: Table) -> None:
    fidelity = space.fidelity
    if (
        len(fidelity.names) == 1
        and fidelity.choices
        and (unlisted := [v for v in parameter_column(space, table, fidelity.name) if v not in _levels(space)])
    ):
        warnings.warn(
            f"{len(unlisted)} run(s) have {fidelity.name} = {', '.join(f'{v:g}' for v in sorted(set(unlisted))[:5])}, "
            f"which the study does not list, so each counts as a size of its own. It lists {_levels(space)}.",
            DataWarning,
            stacklevel=4,
        )


def read_runs(space: Space, table: Table, output: str | None, cost: str | None) -> tuple[list[Run], str]:
    """The runs, and the name of the column that was taken for the output.

    With no `output` that is the column "value", or else the only one that has no other use.
    """
    sizes = space.outputs.sizes
    if len(space.fidelity.names) == 1 and not table.has(space.fidelity.name):
        _unstacked(space, table, output)
    own = field_names([*space.names, *(sizes or ())])
    is_export = table.has(own["state"]) and table.has(own["added"])
    if sizes is None:
        output = own["value"] if is_export else output or _only_output(space, table, own, cost)
    used = [*space.names, *space.other_names, *(sizes or [output or ""]), cost or ""]
    reasons = sift(table, [own["state"]] if is_export else table.others(used), is_export)
    # A run that failed may have anything in place of its results.
    results = [column for name, size in (sizes or {}).items() if size for column in curve_columns(table, name, size)]
    _blank(table, [*results, *(sizes or [output or ""]), *named_like_slopes(space, table)], reasons)
    if sizes is None:
        assert output is not None
        values: list[Any] = number_column(table, output)
        variances: list[Any] = _amounts(table, own["variance"], folded(own["variance"]) != folded(output))
    else:
        if output is not None:
            raise ValueError(f"The outputs {list(sizes)} are matched with columns by name, so none is to be named.")
        output, (values, variances) = ", ".join(sizes), _named_outputs(space, table)
    if cost is not None and not table.has(cost):
        table.column(cost, str)
    costs = _amounts(table, cost or own["cost"], cost is not None or folded(own["cost"]) != folded(output))
    columns = _parameters(space, table)
    _warn_of_unlisted(space, table)
    rows = zip(values, variances, costs, strict=True)
    outcomes = [checked(sizes, value, variance, amount or None) for value, variance, amount in rows]
    outcomes = [
        failure(reason, cost=outcome.cost) if reason else outcome._replace(gradients=gradients)
        for reason, outcome, gradients in zip(reasons, outcomes, gradients_in(space, table, output), strict=True)
    ]
    # Of a pool's other columns, only text can be told to be the same as the table's.
    others = [name for name in space.other_names if table.has(name) and space.pool and space.pool.names_rows(name)]
    columns += [table.column(name, table.text) for name in others]
    params = (dict(zip([*space.names, *others], row, strict=True)) for row in zip(*columns, strict=True))
    runs = list(zip(params, outcomes, strict=True))
    return _with_their_stages(space, table, own, runs) if is_export and table.has(own["stage_of"]) else runs, output


def _blank(table: Table, names: list[str], reasons: list[str | None]) -> None:
    """Empty these columns' cells in the rows that failed."""
    columns = {table.position(name) for name in names if table.has(name)}
    table.rows = [
        (line, ["" if i in columns else cell for i, cell in enumerate(cells)] if reason else cells)
        for (line, cells), reason in zip(table.rows, reasons, strict=True)
    ]


def _parameters(space: Space, table: Table) -> list[list[Any]]:
    """The columns of the inputs and the fidelity. An input that a row's level does not use may have an empty cell."""
    fidelity = space.fidelity
    if not fidelity.uses:
        return [parameter_column(space, table, name) for name in space.names]
    levels, middle = parameter_column(space, table, fidelity.name), space.middle
    unused = {level: space.unused_by({fidelity.name: level}) for level in set(levels)}
    for name in filter(table.has, space.inputs.names):
        column = table.position(name)
        for (_, cells), level in zip(table.rows, levels, strict=True):
            if name in unused[level] and folded(cells[column]) in (*MISSING, "nan", "-"):
                cells[column] = table.spelled(middle[name])
    return [*(parameter_column(space, table, name) for name in space.inputs.names), levels]


def _with_their_stages(space: Space, table: Table, own: dict[str, str], runs: list[Run]) -> list[Run]:
    """In an export, a stage's row names its run. It goes with that run, and is left out if that is.

    Joined exports repeat their ids, so a run is known by its id and its inputs together.
    """
    ids, origins = _amounts(table, own["id"]), _amounts(table, own["stage_of"])
    stages: dict[object, list[Any]] = defaultdict(list)
    whole = []
    for id_, origin, (params, outcome) in zip(ids, origins, runs, strict=True):
        inputs = tuple(params[name] for name in space.inputs.names)
        if origin is None:
            whole.append(((id_, inputs), params, outcome))
        else:
            stages[origin, inputs].append((space.fidelity.level_of(params), outcome.values, outcome.variances))
    if lost := sum(len(stages[key]) for key in stages.keys() - {key for key, _, _ in whole}):
        warnings.warn(
            f"{lost} row(s) are left out, as stages of runs that the table does not have at the same inputs. To keep "
            f"them as runs of their own, drop the column {own['stage_of']!r}.",
            DataWarning,
            stacklevel=5,
        )
    return [
        (params, outcome._replace(stages=stages.get(key, ()) if outcome.values else ()))
        for key, params, outcome in whole
    ]


def _only_output(space: Space, table: Table, own: dict[str, str], cost: str | None) -> str:
    others = (
        [own["value"]]
        if table.has(own["value"])
        else table.others([*space.names, *space.other_names, *own.values(), cost or ""])
    )
    others = [name for name in others if not _is_row_index(table, name)]
    others = [name for name in others if name not in named_like_slopes(space, table)] or others
    others = [name for name in others if not is_a_status(table, name)] or others
    advice = "Pass --value or set output in the study's file, or in Python pass value=."
    if not others:
        raise ValueError(f"The table has no column for the output; it has {table.header[:30]}. Add one named 'value'.")
    if len(others) > 1:
        raise ValueError(f"Which of the columns {others} is the output? {advice}")
    title = dict(zip(table.header, table.titles, strict=False)).get(others[0], others[0])
    if _BOOKKEEPING.fullmatch(others[0]) or _SPREAD.search(folded(title)):
        message = f"The column {title!r} is taken for the output, though its name suggests otherwise. {advice}"
        warnings.warn(message, DataWarning, stacklevel=4)
    return others[0]


def _is_row_index(table: Table, name: str) -> bool:
    """Whether pandas added a column, as `reset_index` and `read_csv` do."""
    return bool(_ROW_INDEX.fullmatch(name)) and (
        name != "index" or all(map(str.isdigit, table.column(name, str.strip)))
    )


def _named_outputs(space: Space, table: Table) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Each row's values and variances. An output may have no column, unless another looks like a misspelling of it."""
    values: dict[str, list[Any]] = {}
    variances: dict[str, list[Any]] = {}
    spare = table.others([*space.names, *space.outputs.names])
    for name in space.outputs.names:
        size = space.outputs.size(name)
        if size is None and table.has(name):
            values[name] = number_column(table, name)
            variances[name] = _amounts(table, variance_column(name))
        elif size is not None and (columns := curve_columns(table, name, size)):
            values[name] = [
                list(row) for row in zip(*(number_column(table, column) for column in columns), strict=True)
            ]
        elif near := difflib.get_close_matches(folded(name), spare, 1, 0.75):
            raise ValueError(f"The table has no column for the output {name!r}, but has {near[0]!r}. Rename it.")
    if not values:
        raise ValueError(f"The table has a column for none of the outputs {space.outputs.names}; it has {spare[:30]}.")
    if absent := [name for name in space.outputs.names if name not in values]:
        warnings.warn(f"The table has no column for {absent}, so its runs lack them.", DataWarning, stacklevel=4)
    rows = range(len(table.rows))
    return tuple([{name: column[row] for name, column in each.items()} for row in rows] for each in (values, variances))  # type: ignore[return-value]


def _amounts(table: Table, name: str, wanted: bool = True) -> list[float | None]:
    """A column of costs or variances, if there is one."""
    return table.column(name, _amount(table)) if wanted and table.has(name) else [None] * len(table.rows)


def _amount(table: Table) -> Callable[[str], float | None]:
    def read(cell: str) -> float | None:
        value = None if folded(cell) in (*MISSING, "nan") else finite(table.number(cell), "It")
        if value is not None and value < 0:
            raise ValueError(f"{value:g} is negative")
        return value

    return read
