"""Draws of several inputs that belong together, row by row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfbo.checks import suggestion
from mfbo.tables.text import matching


class _Rows(np.ndarray):
    """The table behind some `Samples`."""


class Samples(dict[str, np.ndarray]):
    """An array for each input. They are columns of one table, so `with_joint_samples` finds them in any other dict."""

    def __init__(self, columns: Mapping[str, np.ndarray]) -> None:
        count = len(next(iter(columns.values())))
        table = np.asarray(_Rows(count, [(name, column.dtype) for name, column in columns.items()]))
        for name, column in columns.items():
            table[name] = column
        super().__init__({name: table[name] for name in columns})

    def __reduce__(self) -> tuple[type["Samples"], tuple[dict[str, np.ndarray]]]:
        return Samples, (dict(self),)


def with_joint_samples(source: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """The same distributions, with columns of the same `Samples` as one joint distribution, so they stay correlated.

    A DataFrame becomes the array of the columns that its key names.
    """
    source = {key: _named_columns(item, key) if hasattr(item, "columns") else item for key, item in source.items()}
    together: dict[tuple[int, int], list[Any]] = {}
    for name, item in source.items():
        table = item
        while isinstance(table, np.ndarray) and not isinstance(table, _Rows):
            table = table.base
        if isinstance(table, _Rows) and item.ndim == 1:
            together.setdefault((id(table), len(item)), []).append(name)
    joint = {tuple(names): np.column_stack([source[name] for name in names]) for names in together.values()}
    return {name: item for name, item in source.items() if not any(name in names for names in joint)} | joint


def _named_columns(frame: Any, key: str | tuple[str, ...]) -> np.ndarray:
    """Labels that are text are matched with the names, and never read by position."""
    labels, names = [label for label in frame.columns if isinstance(label, str)], [key] if isinstance(key, str) else key
    if not labels:
        return np.asarray(frame)
    for name in names:
        if matching(name, labels) is None:
            raise ValueError(f"The table of samples has no column {name!r}. {suggestion(name, labels)}")
    return np.asarray(frame[[matching(name, labels) for name in names]])
