"""What a study is asking: in words, and whether an amendment changes it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mfbo.goals import GOALS, Calibrate, Emulate, Pareto
from mfbo.goals.optimum import Maximize, Optimum
from mfbo.policies.strategy import Strategy
from mfbo.report.result import Result
from mfbo.study.definition import described

# A goal's arguments that say how to look for the answer, and an input's that only labels it.
_NOT_THE_QUESTION = ("tolerance", "levels", "method", "allocation", "gamma", "increment", "initial_steps", "unit")


class Asked(NamedTuple):
    """A question in words and its answer. After a screening, it has each input's `importance` by output."""

    question: str
    answer: Result
    importance: Mapping[str, Mapping[str, float]]


def in_words(strategy: Strategy) -> str:
    goal, needs, setting = strategy.goal, strategy.needs, strategy.setting
    outputs = ", ".join(map(setting.outputs.label, needs.outputs))
    limits = f", subject to {' and '.join(texts)}" if (texts := getattr(goal, "subject_to", None)) else ""
    if isinstance(goal, Optimum):
        return f"{'Maximise' if isinstance(goal, Maximize) else 'Minimise'} {goal.output or 'the output'}{limits}"
    if isinstance(goal, Pareto):
        return f"Trade off {', '.join([*goal.minimize, *goal.maximize])}{limits}"
    if isinstance(goal, Calibrate) and needs.measurements:
        unknowns = ", ".join(setting.inputs.names[column] for column in needs.measurements.unknown)
        return f"Calibrate {unknowns} to measurements of {outputs}"
    if needs.estimand:
        return f"Estimate {needs.estimand.text}"
    return f"Emulate {outputs}" if isinstance(goal, Emulate) else type(goal).__name__


def changes(before: Strategy, after: Strategy) -> set[str]:
    """Which of the "goal", the "inputs", what is "allowed", the "candidates", the "outputs" and the "target" differ."""
    old, new = (described(each.setting, each.goal) for each in (before, after))
    changed = {key for key in ("goal", "inputs", "allowed", "candidates") if _essence(old[key]) != _essence(new[key])}
    if before.needs.outputs != after.needs.outputs:
        changed.add("outputs")
    if type(after.goal) not in GOALS and after.goal is not before.goal:
        changed.add("goal")
    targets = (
        each.setting.fidelity.params_at(code) for each in (before, after) for code in each.setting.targets.values()
    )
    return changed | ({"target"} if len({tuple(own.values()) for own in targets}) > 1 else set())


def _essence(data: Any) -> Any:
    if isinstance(data, list):
        return list(map(_essence, data))
    if isinstance(data, dict):
        return {key: _essence(value) for key, value in data.items() if key not in _NOT_THE_QUESTION}
    return data
