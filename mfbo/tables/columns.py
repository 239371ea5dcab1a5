"""Columns that are held in memory, as arrays, Series, dicts or lists."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from mfbo.errors import DataWarning


def aligned(columns: Iterable[tuple[Hashable, Any]]) -> list[tuple[Hashable, list[Any]]]:
    """Each named column as a list. The rows of dicts and Series are paired by their labels, where they share them."""
    pairs = list(columns)
    labels = {i: list(column.keys()) for i, (_, column) in enumerate(pairs) if hasattr(column, "keys")}
    cells = [_cells(column) for _, column in pairs]
    first = next(iter(labels), 0)
    for i, own in labels.items():
        if own == labels[first] or repr(own) == repr(labels[first]):  # A label may be NaN.
            continue
        text = f"The columns {pairs[first][0]!r} and {pairs[i][0]!r} label their rows differently"
        if set(own) == set(labels[first]) and len(set(own)) == len(labels[first]) and len(labels) == len(pairs):
            by_label = dict(zip(own, cells[i], strict=True))
            if len(by_label) == len(own):
                cells[i] = [by_label[label] for label in labels[first]]
                continue
        if isinstance(pairs[i][1], Mapping) or not set(own).isdisjoint(labels[first]):
            raise ValueError(f"{text}. Join them in a DataFrame, or to pair them by position, pass lists.")
        warnings.warn(f"{text}, and are paired by position. If that is right, pass lists.", DataWarning, stacklevel=2)
    return [(name, column) for (name, _), column in zip(pairs, cells, strict=True)]


def flattened(columns: Iterable[tuple[Hashable, Any]]) -> tuple[list[str], list[list[Any]]]:
    """The names and the cells of columns of one length. A column of lists becomes a column for each position."""
    plain, curves = [], []
    for name, rows in aligned(columns):
        size = max((len(row) for row in rows if hasattr(row, "__len__") and not isinstance(row, str)), default=0)
        if size:
            padded = [[*row, *[None] * size] if hasattr(row, "__len__") else [None] * size for row in rows]
            curves += [(f"{name}[{i}]", [curve[i] for curve in padded]) for i in range(size)]
        else:
            plain.append((str(name), rows))
    header, cells = [name for name, _ in plain + curves], [rows for _, rows in plain + curves]
    if len(set(map(len, cells))) > 1:
        raise ValueError(f"The columns differ in length: {dict(zip(header, map(len, cells), strict=True))}.")
    return header, cells


def row_labels(columns: Iterable[tuple[Hashable, Any]]) -> list[str]:
    """The index of a DataFrame or of the first Series or dict, as text. It is empty if it only repeats a column."""
    pairs = list(columns)
    index = next((column.keys() for _, column in pairs if hasattr(column, "keys")), ())
    if getattr(index, "name", None) in [name for name, _ in pairs]:
        return []
    return [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index]


def _cells(column: Any) -> list[Any]:
    """NumPy's durations and dates become text, since as numbers they would count in an unstated unit."""
    if isinstance(column, Mapping):
        column = column.values()
    cells = column.tolist() if hasattr(column, "tolist") and not _is_time(column) else column
    return [str(cell) if _is_time(cell) else cell for cell in cells]


def _is_time(item: object) -> bool:
    return getattr(getattr(item, "dtype", None), "kind", None) in ("m", "M")
