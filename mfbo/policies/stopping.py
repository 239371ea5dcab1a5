"""Stopping once the goal's tolerance is met."""

from dataclasses import dataclass, replace

from torch import Tensor

from mfbo.numerics.random import derive
from mfbo.planning.failures import nearest_if_failed
from mfbo.planning.memory import State
from mfbo.planning.situation import Situation
from mfbo.policies.policy import Policy, Wrapper


@dataclass
class Met(State):
    """With how many runs the tolerance was first met, and the answer then, if it has been met ever since."""

    key = "stopping"
    runs: int | None = None
    value: float = 0.0


class Stopping(Wrapper):
    """A goal may ask for confirming runs first. They look for what was missed, and the last is a dear one.

    Args:
        probing: For those runs, the model's deviations are taken to be so many times as large.
    """

    def __init__(self, inner: Policy, probing: float) -> None:
        super().__init__(inner)
        self._probing = probing

    def propose(self, situation: Situation, n: int) -> Tensor:
        history, needs, met = situation.history, situation.needs, situation.memory.state(Met)
        value = situation.goal.settled_value(situation.model(), situation.scope(), derive(situation.setting.seed, 3))
        if value is None or _is_beside_a_failure(situation):
            met.runs = None
            return self.inner.propose(situation, n)
        if met.runs is None or abs(value - met.value) > (needs.tolerance or 0) * abs(value):
            met.runs, met.value = history.finished, value
        to_come = met.runs + needs.confirming_runs - history.finished
        if to_come <= 0:
            return history.X[:0]
        if to_come == 1 and len(situation.levels or ()) > 1:
            dearest = situation.dearest_level
            situation = situation.preferring(lambda X, _: X[..., -1] == dearest)
        return self.inner.propose(replace(situation, inflation=self._probing), n)


def _is_beside_a_failure(situation: Situation) -> bool:
    """Whether the answer is a point at which the simulator may not work at all."""
    if not (situation.needs.signs and len(situation.history.failed)):
        return False
    point = situation.answer().X
    return (
        point is not None and nearest_if_failed(situation.setting, situation.history, point.cpu().flatten()) is not None
    )
