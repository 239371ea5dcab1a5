"""What a study spent, and what it got for it."""

from typing import Any

import numpy as np

from mfbo.goals import Maximize, Minimize
from mfbo.plots.canvas import INK, axes, levels_of, literal
from mfbo.study.study import Study

_RARE = 0.05  # A smaller probability is drawn on a logarithmic axis.


def plot_spend(study: Study, *, ax: Any = None) -> Any:
    """Draw a bar for the cost that was charged at each level, labelled with the number of runs.

    Args:
        study: The study.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib figure.

    Examples:
        >>> problem = mfbo.problems.Forrester()
        >>> study = mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Emulate(), budget=5, seed=0, inference="map")
        >>> result = study.run(problem, progress=False)
        >>> len(mfbo.plots.plot_spend(study).axes[0].patches)  # a bar for each level
        2
    """
    ax, fidelity = axes(ax), study.space.fidelity
    spend = study.spend
    palette = {level.code: level.color for level in levels_of(study)}
    colors = [palette.get(fidelity.encode(value), INK) for value in spend] or [INK]
    spend = spend or {"all runs": (len(study.trials), study.spent)}
    runs, costs = zip(*spend.values(), strict=True)
    bars = ax.barh(
        range(len(spend)), costs if any(costs) else runs, color=colors, tick_label=[literal(v) for v in spend]
    )
    ax.bar_label(bars, [f"{n} run{'s' * (n != 1)}" for n in runs], padding=3, fontsize="small")
    ax.set(
        xlabel="cost" if any(costs) else "runs, none of them charged",
        ylabel=literal(fidelity.name) if fidelity.codes else "",
    )
    ax.invert_yaxis()
    ax.margins(x=0.28)
    return ax.figure


def plot_progress(study: Study, *, points: int = 10, ax: Any = None) -> Any:
    """Plot the answer and its uncertainty against the cost so far.

    Args:
        study: A study that has finished runs.
        points: The number of stages of the study to show. The model is fitted again for each.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib figure.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
        >>> result = study.run(lambda x: (x - 0.3) ** 2, progress=False)
        >>> mfbo.plots.plot_progress(study, points=2).axes[0].get_xlabel()
        'cost'
    """
    ax = axes(ax)
    costs, results = zip(*study.progress(points), strict=True)
    if results[-1].front is not None:
        ax.plot(costs, [result.details["hypervolume"] for result in results], "o-", color=INK)
        ax.set_ylabel("hypervolume")
    elif results[-1].value is not None and not (study.needs.threshold or isinstance(study.goal, Minimize | Maximize)):
        ax.errorbar(costs, [r.value for r in results], [1.96 * (r.std or 0) for r in results], fmt="o-", color=INK)
        ax.set_ylabel("answer")
    elif results[-1].value is None:
        ax.semilogy(costs, [result.error for result in results], "o-", color=INK)
        ax.set_ylabel("estimated error")
        if tolerance := getattr(study.goal, "tolerance", None):
            ax.axhline(tolerance, color="0.3", linestyle="--", linewidth=1)
    else:
        value, lower, upper = np.array([[result.value, *(result.interval or ())] for result in results]).T
        is_probability = results[-1].params is None
        ax.plot(costs, value, "o-", color=INK)
        if is_probability and 0 < value[-1] < _RARE:
            # Early answers can be anywhere, so the axis keeps to the decades around the last.
            least = max(lower.min() / 2, value[-1] / 1e3)
            ax.set(yscale="log", ylim=(least, min(2 * upper.max(), max(value[-1] * 1e3, 2 * upper[-1]), 1)))
            lower = lower.clip(least)
        ax.fill_between(costs, lower, upper, color=INK, alpha=0.18, linewidth=0)
        ax.set_ylabel(f"{'probability' if is_probability else 'optimum'}, with its 95% interval")
    ax.set_xlabel("cost")
    return ax.figure


def plot_pareto(study: Study, *, ax: Any = None) -> Any:
    """Plot the expected gain of possible next runs against their cost (Stroh et al., figure 1).

    The run with the most gain per unit of cost is marked. For the front of a `Pareto` goal, use `plot_front`.

    Args:
        study: A study with `Levels` or a `Discretization`, whose goal divides a gain by a cost.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The matplotlib figure.

    Examples:
        >>> problem = mfbo.problems.Forrester()
        >>> study = mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Emulate(), budget=5, seed=0, inference="map")
        >>> result = study.run(problem, progress=False)
        >>> mfbo.plots.plot_pareto(study).axes[0].get_ylabel()
        'expected gain'
    """
    if (found := study.gains()) is None:
        raise ValueError("The Pareto front needs Levels or a Discretization, and a goal that divides a gain by a cost.")
    ax = axes(ax)
    cost, gain = found
    order = np.lexsort((-gain, cost))
    front = order[gain[order] >= np.maximum.accumulate(gain[order])]
    best = np.argmax(gain / cost)
    ax.plot(cost, gain, ".", color="0.7", markersize=3, label="candidates")
    ax.plot(cost[front], gain[front], "o-", color=INK, markersize=4, label="Pareto front")
    ax.plot(cost[best], gain[best], "s", color="#d1495b", markersize=9, label="most gain per cost")
    ax.set(xlabel="cost of the run", ylabel="expected gain", xscale="log" if cost.max() > 20 * cost.min() else "linear")
    ax.legend(fontsize="small")
    return ax.figure
