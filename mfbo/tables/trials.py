"""Trials as the rows of a table."""

from collections.abc import Sequence
from typing import Any

from mfbo.store.trial import SINGLE_OUTPUT, Sizes, Trial
from mfbo.tables.slopes import slope_column


def field_names(names: Sequence[str]) -> dict[str, str]:
    """The column for each of a trial's own fields. One that is also among `names` gets the prefix `trial_`."""
    taken = {name.lower() for name in names}
    fields = ("id", "state", "value", "variance", "cost", "added", "reason", "stage_of")
    return {field: f"trial_{field}" if field in taken else field for field in fields}


def output_columns(name: str, size: int | None) -> list[str]:
    """A curve has a column for each of its numbers."""
    return [name] if size is None else [f"{name}[{i}]" for i in range(size)]


def variance_column(name: str) -> str:
    return f"{name}_variance"


def trial_table(names: Sequence[str], sizes: Sizes, trials: Sequence[Trial]) -> tuple[list[str], list[list[Any]]]:
    """Column names, and one row for each trial. A variance or a slope has a column if any was reported."""
    own = field_names([*names, *(sizes or ())])
    with_variance = [name for name in sizes or () if any(name in trial.variances for trial in trials)]

    def results(trial: Trial) -> list[Any]:
        if sizes is None:
            return [trial.value, trial.variance]
        values = [
            trial.values.get(name, [None] * size) if size else [trial.values.get(name)] for name, size in sizes.items()
        ]
        return [*(number for numbers in values for number in numbers), *map(trial.variances.get, with_variance)]

    middle = [column for name, size in (sizes or {}).items() for column in output_columns(name, size)]
    middle = [*middle, *map(variance_column, with_variance)] or [own["value"], own["variance"]]
    header = [own["id"], *names, own["state"], *middle, own["cost"], own["added"], own["reason"]]
    rows = [[t.id, *map(t.params.get, names), t.state, *results(t), t.cost, t.added, t.reason] for t in trials]
    sloped = {(output, name) for trial in trials for output, slopes in trial.gradients.items() for name in slopes}
    slopes = [(output, name) for output in sizes or [SINGLE_OUTPUT] for name in names if (output, name) in sloped]
    header += [slope_column(*each) for each in slopes]
    for row, trial in zip(rows, trials, strict=True):
        row += [trial.gradients.get(output, {}).get(name) for output, name in slopes]
    if all(trial.stage_of is None for trial in trials):
        return header, rows
    return [*header, own["stage_of"]], [[*row, trial.stage_of] for row, trial in zip(rows, trials, strict=True)]
