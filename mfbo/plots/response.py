"""The model, and how well it predicts."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import one_of
from mfbo.errors import StudyError
from mfbo.extras import import_extra
from mfbo.goals.optimum import Maximize, Minimize
from mfbo.models.adapter import device_of
from mfbo.models.moments import estimate
from mfbo.plots.answer import limit_in_words
from mfbo.plots.canvas import (
    INK,
    as_table,
    axes,
    label_input,
    levels_of,
    literal,
    output_label,
    output_of,
    pyplot,
    runs_by_level,
    spans_decades,
    varying,
)
from mfbo.space.columns import with_fidelity
from mfbo.study.study import Study

_MOST_CURVES = 4
_MOST_BARS = 12
_PIXELS = 64
_SHADES = "viridis"  # It has no pale end, which would look like the veil over a broken limit.
_LIMIT_COLORS = ("#d1495b", "black", "#2a9d5c", "#8c5a2b")


def plot_model(
    study: Study,
    along: str | None = None,
    *,
    at: Mapping[str, float] | None = None,
    ax: Any = None,
    output: str | None = None,
) -> Any:
    """Plot each level's posterior mean and 95% band along one input, together with the runs.

    With several inputs the runs lie off the slice, and the further off a run is, the fainter it is drawn.

    Args:
        study: A study that has finished runs.
        along: The name of the input. The default is the first one that varies.
        at: Values by name for the other inputs. The default is the optimum, the most likely point of a rare event, or
            else the middle of the inputs' ranges.
        ax: The matplotlib axes to draw on. The default is a new figure.
        output: The name of the output to draw. The default is the goal's first output.

    Returns:
        The matplotlib figure.

    Examples:
        >>> problem = mfbo.problems.Forrester()
        >>> study = mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Emulate(), budget=5, seed=0, inference="map")
        >>> result = study.run(problem, progress=False)
        >>> mfbo.plots.plot_model(study).axes[0].get_xlabel()
        'x'
    """
    ax = axes(ax)
    _draw_slice(study, ax, _column(study, along or varying(study)[0], 0), _center(study, at), output)
    ax.legend(fontsize="small")
    return ax.figure


def plot_slices(
    study: Study,
    *,
    at: Mapping[str, float] | None = None,
    output: str | None = None,
    along: Sequence[str] | None = None,
) -> Any:
    """Draw `plot_model` along each input, in a panel for each. All the slices pass through one point.

    Args:
        study: A study that has finished runs.
        at: Values by name for the inputs at that point. The default is that of `plot_model`.
        output: The name of the output to draw. The default is the goal's first output.
        along: The names of the inputs to show. The default is every input that varies.

    Returns:
        The matplotlib figure.

    Examples:
        >>> study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, goal=mfbo.Emulate(), budget=8, seed=0, inference="map")
        >>> result = study.run(lambda a, b: a + 3 * b**2, progress=False)
        >>> [ax.get_xlabel() for ax in mfbo.plots.plot_slices(study, at={"a": 0.2}).axes]
        ['a', 'b']
    """
    shown, center = [_column(study, name, 0) for name in along or varying(study)], _center(study, at)
    d = len(shown)
    columns = d if d <= 4 else 3 if d <= 6 else 4
    rows = math.ceil(d / columns)
    size = (max(6.4, 3 * columns), 0.7 + 2.6 * rows)
    figure, grid = pyplot().subplots(rows, columns, figsize=size, layout="constrained", sharey=True, squeeze=False)
    for ax in grid.flat[d:]:
        ax.remove()
    for position, (column, ax) in enumerate(zip(shown, grid.flat, strict=False)):
        _draw_slice(study, ax, column, center, output)
        ax.axvline(float(study.space.inputs.to_user(center)[column]), color="0.6", linewidth=0.8)
        ax.set_ylabel("" if position % columns else ax.get_ylabel())
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, fontsize="small", frameon=False
    )
    return figure


def plot_probability(
    study: Study, along: Sequence[str] | None = None, *, at: Mapping[str, float] | None = None, ax: Any = None
) -> Any:
    """Map the probability of passing the threshold over two inputs, with its boundary and the runs projected onto it.

    If only one input varies, the probability is drawn as a curve along that input.

    Args:
        study: A study whose goal is `Exceedance`.
        along: The names of the two inputs. The default is the two that matter most.
        at: Values by name for the other inputs, as for `plot_model`.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib figure.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Exceedance(0.49), budget=5, seed=0, inference="map")
        >>> result = study.run(lambda x: x**2, progress=False)
        >>> mfbo.plots.plot_probability(study).axes[0].get_xlabel()
        'x'
    """
    if study.needs.estimand is None or study.needs.threshold is None:
        raise ValueError("Only an Exceedance study has a probability. Try plot_slices.")
    space, ax, center, groups = (
        study.space,
        axes(ax),
        _center(study, at),
        runs_by_level(study, output_of(study, None)),
    )
    label = literal(study.needs.estimand.text)
    if len(varying(study)) == 1:
        only = _column(study, varying(study)[0], 0)
        X = space.inputs.to_user(_line(study, center, only, 400))
        ax.plot(X[:, only], study.predict(as_table(study, X)).probability, color="black")
        for row, (level, inputs, _) in enumerate(groups):
            ax.plot(inputs[:, only], np.full(len(inputs), -0.05 * (1 + row)), "|", color=level.color, label=level.label)
        label_input(study, ax.xaxis, only)
        ax.set_ylabel(label)
        ax.legend(fontsize="small")
        return ax.figure
    details = study.result().details
    ranked = sorted(varying(study), key=lambda name: -details["importance"][name])
    i, j = (_column(study, name, 0) for name in along or [name for name in space.inputs.names if name in ranked[:2]])
    X = space.inputs.to_user(torch.stack([_line(study, row, j, _PIXELS) for row in _line(study, center, i, _PIXELS)]))
    probability = np.asarray(study.predict(as_table(study, X.flatten(0, 1))).probability).reshape(_PIXELS, _PIXELS)
    x, y = (_plain_line(study, column, _PIXELS) for column in (i, j))
    shading = ax.pcolormesh(x, y, probability.T, cmap=_white_to_blue(), vmin=0, vmax=1, shading="gouraud")
    if probability.min() < 0.5 < probability.max():
        ax.contour(x, y, probability.T, [0.5], colors="black", linewidths=1)
    _scatter_runs(ax, groups, i, j)
    if rare := [region["params"] for region in details["regions"] if region["distance"] > 1]:
        marks = space.inputs.to_user(space.inputs.points(rare))[:, [i, j]].T.numpy()
        ax.plot(*marks, "*", color="#2a9d5c", markersize=13, markeredgecolor="white", label="most likely")
    _finish_map(study, ax, i, j, shading, label)
    return ax.figure


def plot_contour(
    study: Study,
    along: Sequence[str] | None = None,
    *,
    at: Mapping[str, float] | None = None,
    output: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw a contour plot of the model at the target fidelity over two inputs, with the runs projected onto it.

    The region that is not `allowed` is hatched, and the region that breaks a constraint is greyed out.

    Args:
        study: A study that has finished runs.
        along: The names of the two inputs. The default is the two that matter most.
        at: Values by name for the other inputs, as for `plot_model`.
        output: The name of the output to draw. The default is the goal's first output.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib figure.

    Examples:
        >>> study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, goal=mfbo.Emulate(), budget=8, seed=0, inference="map")
        >>> result = study.run(lambda a, b: a + 3 * b**2, progress=False)
        >>> ax = mfbo.plots.plot_contour(study, along=["a", "b"]).axes[0]
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('a', 'b')
    """
    space, ax, center = study.space, axes(ax), _center(study, at)
    output = space.outputs.scalar(output_of(study, output))
    if len(varying(study)) < 2:
        raise ValueError("A contour needs two inputs that vary. Try plot_model.")
    i, j = (_column(study, name, 0) for name in along or ranked_inputs(study, output)[:2])
    grid = torch.stack([_line(study, row, j, _PIXELS // 2) for row in _line(study, center, i, _PIXELS // 2)])
    x, y = (_plain_line(study, column, _PIXELS // 2) for column in (i, j))
    mean = estimate(study.model_of(output), space.fidelity.at_target(grid.flatten(0, 1))).mean
    shading = ax.contourf(
        x, y, mean.view(len(x), -1).T.cpu().numpy(), 14, cmap=_SHADES if study.needs.limits else "GnBu"
    )
    if space.region is not None and not (inside := space.region.contains(grid)).all():
        ax.contourf(x, y, (~inside).T.double().numpy(), [0.5, 2], colors="none", hatches=["///"])
    _draw_limits(study, ax, grid, x, y)
    _scatter_runs(ax, runs_by_level(study, output), i, j)
    if isinstance(study.goal, Minimize | Maximize):
        _mark_the_best(study, ax, center, i, j)
    _finish_map(study, ax, i, j, shading, output_label(study, output))
    return ax.figure


def plot_design(study: Study, along: Sequence[str]) -> Any:
    """An objective that is a statistic over two designed inputs, through the answer, and where its limits hold."""
    ax, center, count, needs = axes(), _center(study, None), _PIXELS // 3, study.needs
    i, j = (_column(study, name, 0) for name in along)
    low, high = study.space.inputs.nominal_bounds
    steps, grid = low.lerp(high, torch.linspace(0, 1, count).to(low).unsqueeze(-1)), center.repeat(count, count, 1)
    grid[..., i], grid[..., j] = steps[:, None, i], steps[:, j]
    values = study.space.inputs.to_user(grid)
    x, y = values[:, 0, i].numpy(), values[0, :, j].numpy()
    objective, *slacks = study.design_map(grid.flatten(0, 1)).view(count, count, -1).numpy().T
    shading = ax.contourf(x, y, objective, 14, cmap=_SHADES)
    if study.space.region is not None and not (inside := study.space.region.contains(grid)).all():
        ax.contourf(x, y, (~inside).T.double().numpy(), [0.5, 2], colors="none", hatches=["///"])
    _draw_margins(ax, x, y, dict(zip((each.text for each in needs.requirements), slacks, strict=True)))
    _mark_the_best(study, ax, center, i, j)
    _finish_map(study, ax, i, j, shading, literal(study.space.labelled(needs.aims[0][0].text)))
    return ax.figure


def _mark_the_best(study: Study, ax: Any, center: Tensor, i: int, j: int) -> None:
    best = study.space.inputs.to_user(center)[[i, j]].tolist()
    ax.plot(*best, "*", color="#d1495b", markersize=14, markeredgecolor="white", label="best", clip_on=False)


def plot_sensitivity(study: Study, *, output: str | None = None, ax: Any = None, rough: bool = False) -> Any:
    """Plot the Sobol' indices of the inputs that matter most, with error bars of two standard deviations.

    Args:
        study: A study that has finished runs.
        output: The name of the output to draw. The default is the goal's first output.
        ax: The matplotlib axes to draw on. The default is a new figure.
        rough: Whether to use the quicker and rougher indices, as for `Study.sensitivity`.

    Returns:
        The matplotlib figure.

    Examples:
        >>> study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, goal=mfbo.Emulate(), budget=8, seed=0, inference="map")
        >>> result = study.run(lambda a, b: a + 3 * b**2, progress=False)
        >>> figure = mfbo.plots.plot_sensitivity(study, rough=True)
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['b', 'a']
    """
    found, ax = study.sensitivity(output_of(study, output), rough=rough), axes(ax)
    names = [name for name in found.ranking if name in varying(study)][:_MOST_BARS]
    bars = (
        (found.total, found.total_std, "with its interactions", INK),
        (found.first, found.first_std, "on its own", "#7fb2dd"),
    )
    for shift, (values, stds, label, color) in zip((-0.2, 0.2), bars, strict=True):
        widths, errors = ([each[name] for name in names] for each in (values, stds))
        ax.barh(
            np.arange(len(names)) + shift,
            widths,
            0.38,
            xerr=2 * np.array(errors),
            color=color,
            ecolor="0.4",
            label=label,
        )
    ax.set_yticks(range(len(names)), list(map(literal, names)))
    ax.set(xlabel="share of the variance", xlim=(0, 1), ylim=(max(len(names), 3) - 0.5, -0.5))
    ax.legend(fontsize="small", loc="lower right")
    return ax.figure


def plot_importance(study: Study) -> Any:
    """The inputs that matter most to the event of an `Exceedance`."""
    shares, ax = study.result().details["importance"], axes()
    names = sorted(varying(study), key=lambda name: -shares[name])[:_MOST_BARS]
    ax.barh(range(len(names)), [shares[name] for name in names], 0.6, color=INK, tick_label=list(map(literal, names)))
    ax.set(xlabel="importance", xlim=(0, 1), ylim=(max(len(names), 3) - 0.5, -0.5))
    return ax.figure


def ranked_inputs(study: Study, output: str) -> list[str]:
    """Those that vary, from the one that matters most. Correlated inputs are ranked by their part in the event."""
    try:
        ranking = study.sensitivity(output, rough=True).ranking
    except (ValueError, StudyError):
        shares = study.result().details.get("importance") or dict.fromkeys(study.inputs, 0.0)
        ranking = sorted(shares, key=lambda name: -shares[name])
    return [name for name in ranking if name in varying(study)]


def plot_leave_one_out(study: Study, *, output: str | None = None) -> Any:
    """Plot each run's value against its leave-one-out prediction, and the errors in standard deviations.

    Args:
        study: A study that has finished runs.
        output: The name of the output to draw. The default is the goal's first output.

    Returns:
        The matplotlib figure.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
        >>> result = study.run(lambda x: (x - 0.3) ** 2, progress=False)
        >>> len(mfbo.plots.plot_leave_one_out(study).axes)
        2
    """
    found, levels = study.diagnose(output_of(study, output)), levels_of(study)
    figure, (left, right) = pyplot().subplots(1, 2, figsize=(10, 4), layout="constrained")
    for i, level in enumerate(levels):
        if (here := found.position == i).any():
            y, mean, std = found.observed[here], found.mean[here], found.std[here]
            left.errorbar(
                y, mean, 1.96 * std, fmt="o", markersize=3.5, elinewidth=0.6, color=level.color, label=level.label
            )
            right.plot(np.flatnonzero(here), (y - mean) / std, "o", markersize=3.5, color=level.color)
    ends = [found.observed.min(), found.observed.max()]
    left.plot(ends, ends, color="0.5", linewidth=0.8)
    if spans_decades(found.observed):
        left.set(xscale="log", yscale="log", ylim=(ends[0] / 3, ends[1] * 3))
    left.set(xlabel="run's value", ylabel="prediction from the others, with 95% interval")
    left.legend(fontsize="small")
    right.axhspan(-1.96, 1.96, color="0.92", zorder=0)
    right.set(xlabel="run", ylabel="error in standard deviations")
    return figure


def _draw_limits(study: Study, ax: Any, grid: Tensor, x: np.ndarray, y: np.ndarray) -> None:
    X, margins = study.space.fidelity.at_target(grid.flatten(0, 1)), {}
    for name, limit in study.needs.limits.items():
        mean = estimate(study.model_of(name), X).mean.view(len(x), -1).T.cpu().numpy()
        margins[f"{name} {limit_in_words(limit)}"] = np.minimum(mean - limit[0], limit[1] - mean)
    _draw_margins(ax, x, y, margins)


def _draw_margins(ax: Any, x: np.ndarray, y: np.ndarray, margins: Mapping[str, np.ndarray]) -> None:
    """A line where the model meets each limit. Only where all of them hold is the map left in colour."""
    for (label, margin), color in zip(margins.items(), itertools.cycle(_LIMIT_COLORS)):
        if margin.min() < 0:
            ax.contourf(x, y, margin, [2 * margin.min(), 0], colors="0.93", alpha=0.88)
            ax.plot([], color=color, label=literal(label))
        if margin.min() < 0 < margin.max():
            ax.contour(x, y, margin, [0], colors=color, linewidths=1.5)


def _scatter_runs(ax: Any, groups: Any, i: int, j: int) -> None:
    for rank, (level, inputs, _) in enumerate(groups, start=1):
        size = 8 + 42 * (rank / len(groups)) ** 2
        ax.scatter(
            inputs[:, i],
            inputs[:, j],
            size,
            [level.color],
            edgecolors="white",
            linewidths=0.4,
            label=level.label,
            clip_on=False,
        )


def _finish_map(study: Study, ax: Any, i: int, j: int, shading: Any, label: str) -> None:
    label_input(study, ax.xaxis, i)
    label_input(study, ax.yaxis, j)
    ax.figure.colorbar(shading, ax=ax, label=label)
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.01),
        ncols=4,
        fontsize="x-small",
        frameon=False,
        columnspacing=0.6,
        handletextpad=0.3,
    )


def _plain_line(study: Study, column: int, count: int) -> np.ndarray:
    """The even steps of `_line` in the user's units, before any category is rounded."""
    inputs = study.space.inputs
    low, high = inputs.bounds
    shares = torch.linspace(0, 1, count, dtype=torch.float64).unsqueeze(-1)
    return inputs.to_user(torch.lerp(low, high, shares))[:, column].numpy()


def _white_to_blue() -> Any:
    colors = import_extra("matplotlib.colors", "plot")
    return colors.LinearSegmentedColormap.from_list("probability", ["white", "#7fb2dd"])


def _column(study: Study, name: str | None, default: int) -> int:
    names = study.space.inputs.names
    if name is not None:
        one_of(name, names, "along")
    return default if name is None else names.index(name)


def _center(study: Study, at: Mapping[str, float] | None) -> Tensor:
    inputs, given = study.space.inputs, dict(at or {})
    for name in given:
        one_of(name, inputs.names, "Each key of at")
    center = inputs.bounds.mean(dim=0)
    if study.needs.estimand and study.needs.measure:
        center = study.needs.measure.sample(1024, 0).mean(dim=0)
    best = study.result().params if isinstance(study.goal, Minimize | Maximize) and len(inputs) > 1 else None
    if study.needs.threshold and len(inputs) > 2:
        best = next((region["params"] for region in study.result().details["regions"] if region["distance"] > 1), None)
    return center.new_tensor(inputs.encode(inputs.decode(study.space.snapped(center)) | (best or {}) | given))


def _line(study: Study, center: Tensor, column: int, count: int) -> Tensor:
    points, (low, high) = center.repeat(count, 1), study.space.inputs.bounds[:, column].tolist()
    points[:, column] = torch.linspace(low, high, count, dtype=points.dtype)
    return study.space.snapped(points) if column in study.space.inputs.categories else points


def _draw_slice(study: Study, ax: Any, column: int, center: Tensor, output: str | None) -> None:
    space = study.space
    output = space.outputs.scalar(output_of(study, output))
    model, groups = study.model_of(output), runs_by_level(study, output)
    line = _line(study, center, column, 300 if space.d == 1 else 100)
    is_category = column in space.inputs.categories
    line = line.unique(dim=0) if is_category else line
    x, run = space.inputs.to_user(line)[:, column].numpy(), [level.code for level, *_ in groups]
    shown = [level for level in levels_of(study) if level.code in run or level.code == getattr(model, "target", None)]
    shown = [level for level in shown if level.code is None or level.code in getattr(model, "levels", [level.code])]
    for i in np.unique(np.linspace(0, len(shown) - 1, _MOST_CURVES).round().astype(int)):
        level, X = shown[i], line.to(device_of(model))
        X = X if level.code is None else with_fidelity(X, level.code)
        mean, _, lower, upper = (t.cpu().numpy() for t in estimate(model, X))
        label = "mean" if level.code is None else level.label
        if is_category:
            shifted = x + 0.3 * (i + 0.5) / len(shown) - 0.15
            ax.vlines(shifted, lower, upper, color=level.color, alpha=0.5)
            ax.plot(shifted, mean, "s", color=level.color, label=label)
        else:
            ax.plot(x, mean, color=level.color, label=label)
            ax.fill_between(x, lower, upper, color=level.color, alpha=0.18, linewidth=0)
    for level, inputs, y in groups:
        offsets = (space.inputs.to_model(torch.from_numpy(inputs)) - center) / space.inputs.side
        offsets[:, column] = 0
        strength = 0.12 + 0.88 * (-8 * offsets.square().sum(dim=-1) / max(space.d - 1, 1) ** 0.5).exp().numpy()
        ax.scatter(
            inputs[:, column], y, 20, [level.color], alpha=strength, edgecolors="white", linewidths=0.4, zorder=3
        )
    if study.needs.threshold and output == study.needs.threshold[0]:
        ax.axhline(study.needs.threshold[1], color="0.3", linestyle="--", linewidth=1, label="threshold")
    for end in filter(math.isfinite, study.needs.limits.get(output, ())):
        ax.axhline(end, color="0.3", linestyle="--", linewidth=1, label="limit")
    label_input(study, ax.xaxis, column)
    ax.set_ylabel(output_label(study, output))
    values = np.concatenate([*(y for *_, y in groups), study.needs.thresholds_of(output)])
    if spans_decades(values):
        ax.set(yscale="log", ylim=(values.min() / 3, values.max() * 3))
