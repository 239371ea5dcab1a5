"""A calibration's posterior, and its fit to the measurements."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from mfbo.checks import known_name
from mfbo.errors import StudyError
from mfbo.plots.canvas import INK, as_table, axes, label_input, literal, output_of, pyplot
from mfbo.space.measurements import Measurements
from mfbo.study.study import Study

_MOST_UNKNOWNS, _BINS = 8, 30


def plot_pairs(study: Study, inputs: list[str] | None = None) -> Any:
    """Plot the posterior samples for each pair of unknowns, and a histogram of each unknown.

    Args:
        study: A study whose goal is `Calibrate`.
        inputs: The names of the unknowns to show. The default is the first eight.

    Returns:
        The matplotlib figure.

    Examples:
        >>> goal = mfbo.Calibrate({"value": 1.0}, noise=0.2)
        >>> study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, goal=goal, budget=8, seed=0, inference="map")
        >>> result = study.run(lambda a, b: a + b, progress=False)
        >>> len(mfbo.plots.plot_pairs(study).axes)  # two histograms and one pair
        3
    """
    _measurements(study)
    return pairs_of(study, study.result().samples or {}, inputs)


def pairs_of(study: Study, samples: Mapping[str, np.ndarray], inputs: list[str] | None = None) -> Any:
    """The same for the samples of any of the study's calibrations."""
    own = study.space.inputs
    names = [known_name(name, samples, "an unknown") for name in inputs or list(samples)[:_MOST_UNKNOWNS]]
    columns = [own.names.index(name) for name in names]
    values = [
        np.array([own.coordinate(i, label) for label in samples[name]]) if i in own.categories else samples[name]
        for name, i in zip(names, columns, strict=True)
    ]
    side = max(4.0, min(1.9 * len(names), 11))
    figure, grid = pyplot().subplots(
        len(names), len(names), figsize=(side, side), sharex="col", squeeze=False, layout="constrained"
    )
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.remove()
            continue
        if column == row:
            ax.hist(values[row], _edges(values[row], columns[row] in own.logs), color=INK)
            ax.set_yticks([])
        else:
            ax.plot(values[column], values[row], ".", color=INK, alpha=0.2, markersize=3, markeredgewidth=0)
            _label(study, ax.yaxis, columns[row], values[row])
        _label(study, ax.xaxis, columns[column], values[column])
        ax.label_outer()
    return figure


def plot_fit(study: Study, output: str | None = None, ax: Any = None) -> Any:
    """Plot the measurements of an output beside its prediction under the posterior of the unknowns.

    The prediction's 95% band does not include the measurement noise.

    Args:
        study: A study whose goal is `Calibrate`.
        output: The name of the output to draw. The default is the goal's first output.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib figure.

    Examples:
        >>> goal = mfbo.Calibrate({"t": [0.2, 0.8], "value": [0.6, 1.2]}, noise=0.05)
        >>> study = mfbo.Study({"k": (0, 1), "t": (0, 1)}, goal=goal, budget=8, seed=0, inference="map")
        >>> result = study.run(lambda k, t: k + t, progress=False)
        >>> mfbo.plots.plot_fit(study).axes[0].get_xlabel()
        't'
    """
    measurements, name, ax = _measurements(study), output_of(study, output), axes(ax)
    measured, inputs = (
        measurements.outputs[known_name(name, measurements.outputs, "a measured output")],
        study.space.inputs,
    )
    X = inputs.to_user(measurements.at_settings(inputs.bounds[0], measurements.settings[measured.rows]))
    table = {inputs.names[i]: as_table(study, X)[inputs.names[i]] for i in measurements.known}
    found = study.predict(table, name)
    mean, lower, upper = (
        np.asarray(part).reshape(measured.mean.shape) for part in (found.mean, found.lower, found.upper)
    )
    y = measured.mean.where(measured.weight > 0, torch.nan).numpy()
    if study.space.outputs.size(name):
        for row in range(len(y)):
            label = ", ".join(f"{literal(key)} = {literal(column[row])}" for key, column in table.items())
            (line,) = ax.plot(mean[row], label=label or "posterior", color=INK if len(y) == 1 else None)
            ax.fill_between(range(y.shape[1]), lower[row], upper[row], color=line.get_color(), alpha=0.25, linewidth=0)
            ax.plot(y[row], ".", color="black", markersize=4, label="measured" if row == len(y) - 1 else None)
        ax.set_xlabel("position along the curve")
    else:
        along = measurements.known[0] if len(measurements.known) == 1 else None
        x = np.arange(1, len(y) + 1) if along is None else X[:, along].numpy()
        spans = np.abs([mean - lower, upper - mean])[..., 0]
        ax.errorbar(x, mean[:, 0], spans, fmt="_", color=INK, capsize=3, label="posterior")
        bars = (
            measured.weight[:, 0].rsqrt().numpy() * 2
            if measured.noise_is_known and measured.errors in ("normal", "student")
            else None
        )
        ax.errorbar(x, y[:, 0], bars, fmt=".", color="black", elinewidth=0.5, label="measured")
        if along is None:
            ax.set(xlabel="experiment", xticks=x[:: math.ceil(len(x) / 15)])
        else:
            label_input(study, ax.xaxis, along)
    ax.set_ylabel(literal(study.space.labelled(name)))
    ax.legend(fontsize="small", ncols=1 + len(table) * len(y) // 9 * bool(study.space.outputs.size(name)))
    return ax.figure


def _measurements(study: Study) -> Measurements:
    if study.needs.measurements is None:
        raise StudyError("This plot needs a study whose goal is Calibrate.")
    return study.needs.measurements


def _edges(values: np.ndarray, is_log: bool) -> Any:
    return np.geomspace(values.min(), values.max(), _BINS) if is_log and np.ptp(values) else _BINS


def _label(study: Study, axis: Any, column: int, values: np.ndarray) -> None:
    """A posterior may be far narrower than its input's bounds, so its own range decides the scale."""
    inputs = study.space.inputs
    if column in inputs.categories or (column in inputs.logs and values.max() > 10 * values.min()):
        label_input(study, axis, column)
    else:
        axis.set_label_text(literal(study.space.labelled(inputs.names[column])))
        axis.get_major_locator().set_params(nbins=3, integer=column in inputs.integers)
