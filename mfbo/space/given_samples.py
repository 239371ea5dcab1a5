"""A distribution whose sample points are named: a calibration's posterior, or a file."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from mfbo.checks import known_name
from mfbo.space.cells import parameter_column
from mfbo.space.space import Space
from mfbo.tables.header import NoHeader
from mfbo.tables.table import Table
from mfbo.tables.text import folded

POSTERIOR = "posterior"

LatestPosterior = Callable[[], Mapping[str, np.ndarray] | None]


def names_samples(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def with_samples_read(distribution: object, space: Space, latest: LatestPosterior) -> object:
    """The same distribution, with the rows themselves in place of "posterior" and of any file's path.

    All the inputs that follow the posterior stay together, row by row, however they are grouped.
    """
    if isinstance(distribution, str | os.PathLike):
        names = list(_posterior(latest)) if _is_the_posterior(distribution) else _inputs_in(Path(distribution), space)
        distribution = {tuple(names): distribution}
    if not isinstance(distribution, Mapping):
        return distribution
    read, calibrated = {}, []
    for key, item in distribution.items():
        names = [key] if isinstance(key, str) else list(key)
        if not names_samples(item) or _is_a_label(item, names, space):
            read[key] = item
        elif _is_the_posterior(item):
            calibrated += names
        else:
            read[key] = _rows_in(Path(item), names, space)
    if calibrated:
        samples = _posterior(latest)
        columns = [samples[known_name(name, samples, "an unknown of the latest calibration")] for name in calibrated]
        read[tuple(calibrated)] = _rows([column.tolist() for column in columns])
    return read if any(map(names_samples, distribution.values())) else distribution


def _is_the_posterior(item: object) -> bool:
    return isinstance(item, str) and folded(item) == POSTERIOR


def _is_a_label(item: object, names: Sequence[str], space: Space) -> bool:
    """Text for a categorical input is one of its values, unless it is plainly something else."""
    inputs = space.inputs
    category = (
        inputs.categories.get(inputs.names.index(names[0])) if len(names) == 1 and names[0] in inputs.names else None
    )
    if category is None or not isinstance(item, str):
        return False
    return item in category.values or not (_is_the_posterior(item) or os.path.isfile(item))


def _posterior(latest: LatestPosterior) -> Mapping[str, np.ndarray]:
    if (samples := latest()) is None:
        raise ValueError(
            'The distribution names the "posterior", but no calibration comes before this question. Run a study '
            "whose goal is Calibrate, and then amend it with the new goal."
        )
    return samples


def _inputs_in(path: Path, space: Space) -> list[str]:
    for name in space.inputs.names:
        try:
            return list(filter(_table(path, [name]).has, space.inputs.names))
        except NoHeader:
            continue
    raise ValueError(f"{path} has a column for none of the inputs {space.inputs.names}.")


def _table(path: Path, names: Sequence[str]) -> Table:
    if not path.is_file():
        raise ValueError(f'The distribution names {str(path)!r}, which is neither a file nor "posterior".')
    return Table.of_file(path, names, has_options=False)


def _rows_in(path: Path, names: Sequence[str], space: Space) -> list[list[object]]:
    table = _table(path, [known_name(name, space.inputs.names, "an input") for name in names])
    return _rows([parameter_column(space, table, name) for name in names])


def _rows(columns: Sequence[Sequence[object]]) -> list[list[object]]:
    return [list(row) for row in zip(*columns, strict=True)]
