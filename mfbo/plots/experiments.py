"""Errors against cost, over the repetitions of batch experiments."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfbo.checks import known_name
from mfbo.experiments.comparison import Comparison
from mfbo.experiments.curves import Curves
from mfbo.plots.canvas import axes, literal, pyplot

# Okabe and Ito's colours, which the colour-blind can tell apart. The dashes make lines differ in grey too.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_MOST_PANELS, _COLUMNS = 12, 3


def plot_curves(curves: Curves | Mapping[str, Curves], *, share: float = 0.8, ax: Any = None) -> Any:
    """Plot the median error against the cost, for one result of `run_lockstep` or several.

    Args:
        curves: The `Curves` of one experiment, or a dict from labels to those of several.
        share: The central fraction of the repetitions that the band around each median covers.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib figure.

    Examples:
        >>> curves = mfbo.run_lockstep(
        ...     lambda X: (X[..., 0] - 0.3) ** 2, {"x": (0, 1)}, goal=mfbo.Minimize(), budget=5, initial=4,
        ...     repetitions=2, error=lambda model, runs: runs.Y.amin(dim=(-2, -1)), seed=0, progress=False,
        ... )
        >>> mfbo.plots.plot_curves({"default": curves}).axes[0].get_ylabel()
        'median error'
    """
    ax, given = axes(ax), curves if isinstance(curves, Mapping) else {"median": curves}
    named: dict[str, Curves] = {}
    for label, each in given.items():
        if isinstance(each.error, Mapping):
            named |= {name if each is curves else f"{label}, {name}": each[name] for name in each.error}
        else:
            named[label] = each
    _draw(ax, named, list(named), share)
    ax.fill_between([], [], color="0.5", alpha=0.12, linewidth=0, label=f"central {share:.0%} of repetitions")
    ax.set_ylabel("median error")
    ax.legend(fontsize="small", frameon=False)
    return ax.figure


def plot_comparison(found: Comparison, *, problems: Sequence[str] | None = None, share: float = 0.5) -> Any:
    """Plot each method's median error against the cost, in a panel for each problem.

    If there are more than twelve problems and none is chosen, a single panel shows the spread of the final errors over
    the problems instead.

    Args:
        found: The result of `compare`.
        problems: The names of the problems to show. The default is all of them.
        share: The central fraction of the repetitions that the band around each median covers.

    Returns:
        The matplotlib figure.

    Examples:
        >>> found = mfbo.compare(
        ...     {"forrester": mfbo.problems.Forrester()}, ["random"],
        ...     goal=mfbo.Minimize(), budget=4, repetitions=2, seed=0, at=[4], progress=False,
        ... )
        >>> mfbo.plots.plot_comparison(found).axes[0].get_title()
        'forrester'
    """
    found = found.first_measure()
    chosen = [problems] if isinstance(problems, str) else problems or found.curves
    names = [known_name(name, found.curves, "one of the problems") for name in chosen]
    labels = list(dict.fromkeys(label for own in found.curves.values() for label in own))
    if problems is None and len(names) > _MOST_PANELS:
        return _plot_final_errors(found, labels)
    columns = 2 if len(names) == 4 else min(len(names), _COLUMNS)
    rows = math.ceil(len(names) / columns)
    size = (max(3.3 * columns, 4.6), 2.8 * rows + 0.6)
    figure, grid = pyplot().subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    lines: dict[str, Any] = {}
    for ax, name in itertools.zip_longest(grid.flat, names):
        if name is None:
            ax.remove()
            continue
        lines |= _draw(ax, found.curves[name], labels, share)
        ax.set(title=literal(name), ylabel=literal(found.measures[name]))
    columns = min(len(lines), 2 + columns)
    figure.legend(lines.values(), map(literal, lines), loc="outside lower center", ncols=columns, frameon=False)
    return figure


def _plot_final_errors(found: Comparison, labels: list[str]) -> Any:
    ax, rows = axes(), found.rows()
    for label in labels:
        errors = np.sort([row["median"] for row in rows if row["method"] == label])
        shares = np.arange(1, len(errors) + 1) / len(errors)
        ax.step(errors, shares, where="post", label=literal(label), **_style(labels.index(label)))
    measure = literal(" or ".join(dict.fromkeys(found.measures.values())))
    ax.set(xscale="log", ylim=(0, 1.02), xlabel=f"final {measure}", ylabel="share of the problems at or below it")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax.figure


def _draw(ax: Any, named: Mapping[str, Curves], labels: list[str], share: float) -> dict[str, Any]:
    """An error of zero is drawn at the foot of a logarithmic axis, and an infinite one is beyond its top.

    The final errors are marked side by side.
    """
    end = max(each.cost.max() for each in named.values())
    costs = {label: np.linspace(each.first_cost(), end, 400) for label, each in named.items()}
    bands = {label: each.band(costs[label], share) for label, each in named.items()}
    shown = np.concatenate([band.ravel() for band in bands.values()])
    shown = shown[np.isfinite(shown)]
    most, least = shown.max(initial=0.0), shown[shown > 0].min(initial=np.inf)
    is_log = (shown >= 0).all() and 10 * least < most
    floor, lines = max(least, most * 1e-10) / 2 if is_log else -np.inf, {}
    for label, band in bands.items():
        low, middle, high = band.clip(floor)
        style = _style(labels.index(label))
        (lines[label],) = ax.step(costs[label], middle, where="post", label=literal(label), **style)
        ax.fill_between(
            costs[label], low, high.clip(max=most), step="post", color=style["color"], alpha=0.12, linewidth=0
        )
        ends = [[middle[-1] - low[-1]], [min(high[-1], most) - middle[-1]]] if np.isfinite(middle[-1]) else None
        ax.errorbar(end * (1 + 0.015 * labels.index(label)), middle[-1], ends, fmt="o", ms=4, lw=1, c=style["color"])
    ax.set(xlabel="cost", yscale="log" if is_log else "linear")
    ax.spines[["top", "right"]].set_visible(False)
    return lines


def _style(index: int) -> dict[str, object]:
    return {"color": _COLORS[index % len(_COLORS)], "linestyle": _DASHES[index % len(_DASHES)]}
