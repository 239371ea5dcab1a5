"""Trials as the rows of a table."""

from collections.abc import Sequence
from typing import Any

from mfbo.store.trial import Trial

_FIELDS = ("state", "value", "variance", "cost", "added", "reason")


def field_names(names: Sequence[str]) -> dict[str, str]:
    """The column for each of a trial's own fields. One that is also among `names` gets the prefix `trial_`."""
    taken = {name.lower() for name in names}
    return {field: f"trial_{field}" if field in taken else field for field in ("id", *_FIELDS)}


def trial_table(names: Sequence[str], trials: Sequence[Trial]) -> tuple[list[str], list[list[Any]]]:
    """Column names, and one row for each trial."""
    first, *rest = field_names(names).values()
    rows = [[t.id, *(t.params[name] for name in names), *(getattr(t, field) for field in _FIELDS)] for t in trials]
    return [first, *names, *rest], rows
