"""Emulation by MR-SUR on the integrated variance."""

from typing import TYPE_CHECKING

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition import VarianceSUR
from mfbo.goals.base import Planner
from mfbo.goals.caution import cautious
from mfbo.goals.result import Result
from mfbo.goals.setting import History, Memory, Setting
from mfbo.models.base import BeliefModel
from mfbo.models.moments import predicted
from mfbo.numerics.random import derive, sobol

if TYPE_CHECKING:
    from mfbo.goals.emulate import Emulate


class VariancePlanner(Planner):
    def __init__(self, setting: Setting, goal: "Emulate") -> None:
        super().__init__(setting, goal.levels)
        self._goal = goal

    def gain(self, model: BeliefModel, history: History) -> tuple[AcquisitionFunction, None]:
        count = 256 if history.X.shape[-2] < 128 and self.setting.d < 4 else 512
        return VarianceSUR(cautious(model, self.setting), self._spread(count, self.seed(history, 1))), None

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        return history.X[:0] if self._is_accurate(history, memory) else super().choose(history, memory, n)

    def result(self, history: History, memory: Memory) -> Result:
        error, tolerance = self._error(self.model(history, memory), history), self._goal.tolerance
        message = f"The emulator's estimated root mean squared error is {error:.3g}"
        if tolerance is None:
            return Result(error=error, message=message)
        verdict = f", which {'meets' if error <= tolerance else 'does not meet'} the tolerance of {tolerance:g}"
        return Result(error=error, message=message + verdict, details={"met": error <= tolerance})

    def _is_accurate(self, history: History, memory: Memory) -> bool:
        if self._goal.tolerance is None:
            return False
        # The point estimate is asked first, because it is quick and seldom the more cautious.
        models = (self.current_model, self.model)
        return all(self._error(model(history, memory), history) <= self._goal.tolerance for model in models)

    def _error(self, model: BeliefModel, history: History) -> float:
        points, feasibility = self._spread(1024, derive(self.setting.seed, 3)), self.feasibility(history)
        if feasibility is not None and (allowed := feasibility.allowed(points)).any():
            points = points[allowed]
        return float(predicted(model, points)[1].mean().sqrt())

    def _spread(self, count: int, seed: int) -> Tensor:
        return self.setting.at_target(self.setting.inputs.from_unit(sobol(count, self.setting.d, seed)))
