"""What the plots share."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.display import cell
from mfbo.extras import import_extra
from mfbo.space.distributions import Measure
from mfbo.study.study import Study

INK = "#1f4e79"


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def axes(ax: Any = None) -> Any:
    """The axes given, or those of a new figure."""
    return pyplot().subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax


def literal(value: Any) -> str:
    """A user's text as a label that matplotlib does not take for mathematics."""
    return cell(value).replace("$", r"\$")


def spans_decades(values: np.ndarray) -> bool:
    """Whether a linear axis would squeeze most of these values against zero."""
    return bool(values.min() > 0 and values.max() > 100 * values.min() and values.max() > 10 * np.median(values))


class Level(NamedTuple):
    """How a level is drawn. `code` is `None` for a single fidelity."""

    code: float | None
    label: str
    color: Any


def goal_outputs(study: Study) -> list[str]:
    """The outputs that the goal is about, with its own or its objectives first."""
    return list(study.needs.outputs)


def output_of(study: Study, output: str | None) -> str:
    """The output that is named, or else the goal's first."""
    return goal_outputs(study)[0] if output is None else study.space.outputs.named(output)


def output_label(study: Study, output: str) -> str:
    """With its unit."""
    return literal(study.space.labelled(study.space.outputs.label(output)))


def levels_of(study: Study) -> list[Level]:
    """From the cheapest, which is pale, to the finest, which is dark; then the target, if it is not among them."""
    space = study.space
    fidelity = space.fidelity
    if not fidelity.codes:
        return [Level(None, "runs", INK)]
    target = float(fidelity.at_target(space.inputs.bounds)[0, -1])
    codes = list(dict.fromkeys([*fidelity.codes, target]))
    colors = pyplot().get_cmap("plasma")(np.linspace(0.82, 0.02, len(codes)))
    labels = [literal(f"{fidelity.name} = {cell(fidelity.decode(code))}") for code in codes]
    return [Level(*fields) for fields in zip(codes, labels, colors, strict=True)]


def runs_by_level(study: Study, output: str) -> list[tuple[Level, np.ndarray, np.ndarray]]:
    """The finished runs' inputs, in the user's units, and their values, at the level nearest to each."""
    space, levels = study.space, levels_of(study)
    done = [trial for trial in study.trials if trial.state == "done" and output in trial.values]
    runs = np.array([space.point(trial.params) for trial in done]).reshape(len(done), space.width)
    X, y = (
        space.inputs.to_user(torch.from_numpy(runs[:, : space.d])).numpy(),
        np.array([trial.values[output] for trial in done]),
    )
    if not space.fidelity.codes:
        return [(levels[0], X, y)]
    nearest = np.abs(runs[:, -1:] - [level.code for level in levels]).argmin(axis=1)
    return [(level, X[nearest == i], y[nearest == i]) for i, level in enumerate(levels) if (nearest == i).any()]


def varying(study: Study) -> list[str]:
    """The inputs that are held neither in the study nor in its question."""
    inputs, distribution = study.space.inputs, getattr(study.goal, "distribution", None)
    is_held = inputs.is_held
    if distribution is not None:
        sample = Measure(distribution, inputs).sample(256, 0)
        is_held = is_held | (sample == sample[0]).all(dim=0)
    return [name for name, held in zip(inputs.names, is_held, strict=True) if not held] or inputs.names


def as_table(study: Study, X: Tensor) -> dict[str, list[Any]]:
    """`n x d` points in the user's units, with a category as its position, as `predict` takes them."""
    inputs = study.space.inputs
    return {
        name: [inputs.value_of(i, number) for number in column] if i in inputs.categories else column
        for i, (name, column) in enumerate(zip(inputs.names, X.T.tolist(), strict=True))
    }


def label_input(study: Study, axis: Any, column: int) -> None:
    """Name an x or y axis after an input, and give it that input's scale."""
    inputs = study.space.inputs
    axis.set_label_text(literal(study.space.labelled(inputs.names[column])))
    if column in inputs.logs or (column in inputs.scored and inputs.user_bounds[0, column] > 0):
        getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
        # Within about a decade, matplotlib labels every minor tick, and the labels overprint.
        ticker = import_extra("matplotlib.ticker", "plot")
        decades = float(inputs.user_bounds[:, column].log10().diff())
        axis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if decades < 1.5 else (1,), numticks=5)
            if decades > 0.6
            else ticker.MaxNLocator(3)
        )
        axis.set_major_formatter(
            ticker.FuncFormatter(lambda value, _: f"{value:.3g}".replace("e-0", "e-").replace("e+0", "e"))
        )
        axis.set_minor_formatter(ticker.NullFormatter())
    elif column in inputs.integers:
        axis.get_major_locator().set_params(integer=True)
    if column in inputs.categories:
        values = inputs.categories[column].values
        axis.set_ticks(range(len(values)), list(map(literal, values)))
