"""A study's trials, summed up for people."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mfbo.fidelities.levelled import LevelledFidelity
from mfbo.goals.goal import Goal
from mfbo.planning.history import LARGEST_VALUE, history_of, overflowing
from mfbo.planning.memory import Memory
from mfbo.planning.setting import Setting
from mfbo.policies.strategy import Strategy
from mfbo.report.result import Result
from mfbo.space.fidelity import Fidelity
from mfbo.space.space import Space
from mfbo.store.trial import Trial, spent
from mfbo.study.reading import answer


def spend(fidelity: Fidelity, trials: Sequence[Trial]) -> dict[Any, tuple[int, float]]:
    """The runs and the charges at each level, cheapest first."""
    if not isinstance(fidelity, LevelledFidelity):
        return {}
    charges: dict[float, list[float]] = defaultdict(list)
    for trial in trials:
        code = fidelity.nearest_code(fidelity.encode(fidelity.level_of(trial.params)))
        charges[code].append(0.0 if trial.added else trial.cost)
    order = sorted(charges, reverse=fidelity.codes[0] > fidelity.codes[-1])
    if fidelity.separate_levels:
        order.sort(key=fidelity.codes.index)
    return {fidelity.decode(code): (len(charges[code]), math.fsum(charges[code])) for code in order}


def status(space: Space, goal: Goal, trials: Sequence[Trial], budget: float) -> str:
    """Two lines, which need no model."""
    states: Counter[str] = Counter(trial.state for trial in trials)
    counts = ", ".join(
        f"{states[state]} {state}" for state in ("done", "pending", "failed", *{"abandoned"} & set(states))
    )
    fidelity = f", with the fidelity {space.fidelity.name}" if space.fidelity.names else ""
    return (
        f"{type(goal).__name__} over {', '.join(space.inputs.names)}{fidelity}\n"
        f"Spent {spent(budget, trials):.6g} of {budget:.6g}. Runs: {counts}"
    )


def overflows(setting: Setting, trials: Sequence[Trial], outputs: Sequence[str]) -> list[str]:
    """A warning for each value of these outputs that is too large to be modelled."""
    return [
        f"Trial {trial.id} is wild: its {setting.outputs.label(name)} is beyond {LARGEST_VALUE:g} in size, so the "
        "model leaves it out. If that value is right, return its logarithm or use other units."
        for trial in trials
        if trial.state == "done"
        for name in overflowing(setting, trial)
        if name in outputs
    ]


def progress(
    setting: Setting, goal: Goal, trials: Sequence[Trial], memory: Memory, points: int
) -> list[tuple[float, Result]]:
    """The cost and the answer after each of some beginnings of the trials, from the initial design on."""
    strategy = Strategy(replace(setting, inference="mle" if setting.inference == "mle" else "map"), goal)
    ends = [i + 1 for i, trial in enumerate(trials) if trial.state == "done"] or [0]
    first, last = sum(strategy.design.sizes) - 1, len(ends) - 1
    if not 0 <= first < last:
        first = len(ends) // 2
    beginnings = [trials[: ends[i]] for i in np.unique(np.linspace(first, last, points).round().astype(int))]
    histories = [history_of(setting, setting.budget, some, {}) for some in beginnings]
    early, memory = sum(not history.has_every_output for history in histories[:-1]), memory.without_fits()
    return [
        (sum(trial.cost for trial in some), answer(strategy, strategy.situation(history, memory)))
        for some, history in zip(beginnings[early:], histories[early:], strict=True)
    ]
