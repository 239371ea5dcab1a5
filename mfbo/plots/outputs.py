"""Fronts, curves and the scatter of outputs."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfbo.goals.pareto import Pareto
from mfbo.numerics.random import sobol_normals
from mfbo.plots.canvas import INK, axes, literal, output_label, output_of, pyplot, runs_by_level
from mfbo.study.study import Study

_MOST_RUNS = 30  # Curves drawn at each level.


def plot_front(study: Study) -> Any:
    """Plot the Pareto front with its 95% intervals, and the runs at the finest level, for each pair of objectives.

    Args:
        study: A study whose goal is `Pareto`.

    Returns:
        The matplotlib figure.

    Examples:
        >>> goal = mfbo.Pareto(minimize=["a", "b"])
        >>> study = mfbo.Study({"x": (0, 1)}, goal=goal, budget=5, outputs=["a", "b"], seed=0, inference="map")
        >>> result = study.run(lambda x: {"a": (x - 0.3) ** 2, "b": (x - 0.7) ** 2}, progress=False)
        >>> mfbo.plots.plot_front(study).axes[0].get_xlabel()
        'a'
    """
    if not isinstance(study.goal, Pareto):
        raise ValueError("Only a Pareto study has a front. Try plot_slices.")
    front, names = study.result().front or [], [*study.goal.minimize, *study.goal.maximize]
    pairs = list(itertools.combinations(names, 2))
    columns = min(len(pairs), 3)
    size = (max(6.4, 3.8 * columns), 4.0 if len(pairs) < 4 else 7.0)
    figure, grid = pyplot().subplots(len(pairs) // columns, columns, figsize=size, layout="constrained", squeeze=False)
    fidelity = study.space.fidelity
    finest = fidelity.params_at(fidelity.codes[-1]) if fidelity.codes else {}
    runs = [t.values for t in study.trials if t.state == "done" and finest.items() <= t.params.items()]
    for ax, (across, up) in zip(grid.flat, pairs, strict=True):
        x, y = (np.array([point.values[name] for point in front]) for name in (across, up))
        for name, other, draw in ((across, y, ax.hlines), (up, x, ax.vlines)):
            draw(
                other,
                *np.array([point.details["intervals"][name] for point in front]).reshape(-1, 2).T,
                color=INK,
                alpha=0.25,
                linewidth=0.8,
            )
        ax.plot(x, y, "o", color=INK, markersize=3, label="front, with 95% intervals")
        ax.plot(
            *([run.get(name, np.nan) for run in runs] for name in (across, up)),
            "x",
            color="#d1495b",
            label="runs at the finest level" if finest else "runs",
        )
        ax.set(xlabel=literal(study.space.labelled(across)), ylabel=literal(study.space.labelled(up)))
    grid[0, 0].legend(fontsize="small")
    return figure


def plot_curve(study: Study, at: Mapping[str, Any] | None = None, *, output: str | None = None, ax: Any = None) -> Any:
    """Plot the predicted curve at one point with its 95% band, over the curves of some of the runs.

    Args:
        study: A study with an output that is a curve.
        at: Values by name for the inputs. The default is the middle of their ranges.
        output: The name of the output to draw. The default is the goal's first output.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib figure.

    Examples:
        >>> outputs = {"decay": mfbo.Output(10)}
        >>> study = mfbo.Study({"k": (1, 2)}, goal=mfbo.Emulate(), budget=4, outputs=outputs, seed=0, inference="map")
        >>> result = study.run(lambda k: {"decay": [1 / (1 + k * t) for t in range(10)]}, progress=False)
        >>> mfbo.plots.plot_curve(study, at={"k": 1.2}).axes[0].get_ylabel()
        'decay'
    """
    space, ax, output = study.space, axes(ax), output_of(study, output)
    if (size := space.outputs.size(output)) is None:
        raise ValueError(f"The output {output!r} is one number, not a curve. Try plot_slices.")
    point = space.inputs.decode(space.inputs.from_unit(space.inputs.bounds.new_full((space.d,), 0.5))) | dict(at or {})
    found = study.predict({name: [value] for name, value in point.items()}, output)
    assert found.lower is not None and found.upper is not None
    for level, _, curves in runs_by_level(study, output):
        ax.plot(curves[:_MOST_RUNS].T, color=level.color, alpha=0.4, linewidth=0.5)[0].set_label(level.label)
    ax.plot(found.mean[0], color="black", label="prediction")
    ax.fill_between(range(size), found.lower[0], found.upper[0], color="black", alpha=0.2, linewidth=0)
    ax.set(xlabel="position in the curve", ylabel=output_label(study, output))
    ax.legend(fontsize="small")
    return ax.figure


def plot_scatter(study: Study) -> Any:
    """The distribution of each of a goal's outputs over the random inputs, at the answer. Noise is left out."""
    needs, inputs, answer = study.needs, study.space.inputs, study.result().X
    assert needs.measure is not None
    scores, designed = sobol_normals(4096, len(inputs), 0), list(needs.designed)
    X = needs.measure.at(scores)
    if answer is not None:
        X[:, designed] = inputs.scattered(inputs.to_model(answer[None, : len(inputs)].cpu()), scores)[:, designed]
    rows = list(map(inputs.decode, X))
    columns = {name: [row[name] for row in rows] for name in inputs.names}
    names = needs.outputs[:4]
    size = (max(5.0, 3.2 * len(names)), 3.0)
    figure, grid = pyplot().subplots(1, len(names), figsize=size, layout="constrained", squeeze=False)
    for ax, name in zip(grid.flat, names, strict=True):
        values = study.predict(columns, name).mean
        room = 1e-4 * abs(values).max()  # An output may not scatter at all.
        ax.hist(values, bins=51, range=(values.min() - room, values.max() + room), density=True, color=INK)
        for threshold in needs.thresholds_of(name):
            ax.axvline(threshold, color="0.3", linestyle="--", linewidth=1)
        ax.set(xlabel=output_label(study, name), yticks=[])
        ax.locator_params("x", nbins=4)
    return figure
