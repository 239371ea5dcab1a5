"""What a study spent, and what it got for it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mfbo.goals.accuracy import Accuracy
from mfbo.goals.result import Result
from mfbo.optim.domain import Domain
from mfbo.plots.canvas import INK, axes, levels_of, literal
from mfbo.study import definition, summary
from mfbo.study.lockstep import Curves
from mfbo.study.study import Study


def plot_spend(study: Study, *, ax: Any = None) -> Any:
    """The cost charged at each level, with the number of runs."""
    ax, ladder, trials = axes(ax), study._setting.ladder, study.trials
    spend = summary.spend(study._setting, trials) or {"all runs": (len(trials), study.spent)}
    palette = {level.code: level.color for level in levels_of(study)}
    colors = [INK if ladder is None or not trials else palette.get(ladder._encode(value), INK) for value in spend]
    runs, costs = zip(*spend.values(), strict=True)
    bars = ax.barh(
        range(len(spend)), costs if any(costs) else runs, color=colors, tick_label=[literal(v) for v in spend]
    )
    ax.bar_label(bars, [f"{n} run{'s' * (n != 1)}" for n in runs], padding=3, fontsize="small")
    ax.set(
        xlabel="cost" if any(costs) else "runs, none of them charged",
        ylabel="" if ladder is None else literal(ladder.name),
    )
    ax.invert_yaxis()
    ax.margins(x=0.28)
    return ax.figure


def plot_progress(study: Study, *, points: int = 10, ax: Any = None) -> Any:
    """The answer and its uncertainty against the cost so far. The model is fitted again at each of `points`."""
    ax, (costs, results) = axes(ax), _replay(study, points)
    if results[-1].value is None:
        ax.semilogy(costs, [result.error for result in results], "o-", color=INK)
        ax.set_ylabel("estimated error")
        if tolerance := getattr(study.goal, "tolerance", None):
            ax.axhline(tolerance, color="0.3", linestyle="--", linewidth=1)
    else:
        value, std = np.array([[result.value, result.std] for result in results]).T
        name, limits = ("probability", (0.0, 1.0)) if results[-1].params is None else ("optimum", (-np.inf, np.inf))
        ax.plot(costs, value, "o-", color=INK)
        ax.fill_between(
            costs, *np.clip([value - 2 * std, value + 2 * std], *limits), color=INK, alpha=0.18, linewidth=0
        )
        ax.set_ylabel(f"{name}, with two standard deviations")
    ax.set_xlabel("cost")
    return ax.figure


def plot_pareto(study: Study, *, ax: Any = None) -> Any:
    """The gain of possible next runs against their cost (Stroh et al., figure 1). The steepest is marked."""
    planner, (history, memory), setting = study._planner, study._snapshot(), study._setting
    if not planner.takes_batches or setting.ladder is None:
        raise ValueError("The Pareto front needs Levels or a Discretization, and a goal that divides a gain by a cost.")
    ax, (criterion, starts) = axes(ax), planner.gain(planner.surrogate.fitted(history, memory)[0], history)
    domain = Domain(setting.bounds, planner.levels, -1, setting.inputs.integers)
    pool = domain.spread(planner.raw_samples, planner.seed(history))
    pool = pool if starts is None else torch.cat([pool, planner.at_every_level(starts)])
    with torch.no_grad():
        cost, gain = (t.cpu().numpy() for t in (planner.tariff(history).expected(pool), criterion(pool[:, None]).exp()))
    order = np.lexsort((-gain, cost))
    front, best = order[gain[order] >= np.maximum.accumulate(gain[order])], np.argmax(gain / cost)
    ax.plot(cost, gain, ".", color="0.7", markersize=3, label="candidates")
    ax.plot(cost[front], gain[front], "o-", color=INK, markersize=4, label="Pareto front")
    ax.plot(cost[best], gain[best], "s", color="#d1495b", markersize=9, label="most gain per cost")
    ax.set(xlabel="cost of the run", ylabel="expected gain", xscale="log" if cost.max() > 20 * cost.min() else "linear")
    ax.legend(fontsize="small")
    return ax.figure


def plot_curves(curves: Curves | Mapping[str, Curves], *, share: float = 0.8, ax: Any = None) -> Any:
    """The median error against cost of one batch experiment or several, with the central `share` of repetitions."""
    ax, named = axes(ax), curves if isinstance(curves, Mapping) else {"median": curves}
    for name, each in named.items():
        costs = np.linspace(each.cost[:, 0].max(), each.cost.max(), 100)
        low, middle, high = each.band(costs, share)
        (line,) = ax.plot(costs, middle, label=literal(name))
        ax.fill_between(costs, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
    ax.set(xlabel="cost", ylabel="error")
    ax.legend(fontsize="small")
    return ax.figure


def _replay(study: Study, points: int) -> tuple[list[float], list[Result]]:
    """The results that the study's first trials give, by point estimates."""
    setting = replace(study._setting, inference="map" if study._setting.inference != "mle" else "mle")
    planner, trials = study.goal._planner(setting), study.trials
    done = [i + 1 for i, trial in enumerate(trials) if trial.state == "done"] or [0]
    memory = study._snapshot()[1] if isinstance(study.goal, Accuracy) else {}
    first, last = sum(planner.initial.sizes) - 1, len(done) - 1
    costs, results = [], []
    for i in np.unique(np.linspace(first if 0 <= first < last else (last + 1) // 2, last, points).round().astype(int)):
        history = definition.history_of(setting, setting.budget, trials[: done[i]], {})
        if not isinstance(study.goal, Accuracy):
            planner.current_model(history, memory)
        costs.append(sum(trial.cost for trial in trials[: done[i]]))
        results.append(planner.result(history, memory))
    return costs, results
