"""What a study spent, and what it got for it."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfbo.experiments.curves import Curves
from mfbo.goals import Exceedance, Maximize, Minimize
from mfbo.plots.canvas import INK, axes, levels_of, literal
from mfbo.study.study import Study

_RARE = 0.05  # A smaller probability is drawn on a logarithmic axis.
_DASHES = ("-", "--", ":", "-.")  # So that lines differ in grey too.


def plot_spend(study: Study, *, ax: Any = None) -> Any:
    """The cost charged at each level, with the number of runs."""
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
    """The answer and its uncertainty against the cost so far. The model is fitted again at each of `points`."""
    ax = axes(ax)
    costs, results = zip(*study.progress(points), strict=True)
    if results[-1].front is not None:
        ax.plot(costs, [result.details["hypervolume"] for result in results], "o-", color=INK)
        ax.set_ylabel("hypervolume")
    elif results[-1].value is not None and not isinstance(study.goal, Exceedance | Minimize | Maximize):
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
    """The gain of possible next runs against their cost (Stroh et al., figure 1). The steepest is marked."""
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


def plot_curves(curves: Curves | Mapping[str, Curves], *, share: float = 0.8, ax: Any = None) -> Any:
    """The median error against cost of one batch experiment or several, with the central `share` of repetitions."""
    ax, named = axes(ax), curves if isinstance(curves, Mapping) else {"median": curves}
    least, most = np.inf, 0.0
    for (name, each), dashes in zip(named.items(), itertools.cycle(_DASHES)):
        costs = np.linspace(each.cost[:, 0].max(), each.cost.max(), 400)
        low, middle, high = each.band(costs, share)
        (line,) = ax.step(costs, middle, where="post", linestyle=dashes, label=literal(name))
        ax.fill_between(costs, low, high, step="post", color=line.get_color(), alpha=0.12, linewidth=0)
        least, most = min(least, low.min()), max(most, high.max())
    ax.fill_between([], [], color="0.5", alpha=0.12, linewidth=0, label=f"central {share:.0%} of repetitions")
    ax.set(xlabel="cost", ylabel="median error", yscale="log" if 0 < 10 * least < most else "linear")
    ax.legend(fontsize="small", frameon=False)
    return ax.figure
