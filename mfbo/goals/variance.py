"""Emulation by MR-SUR on the integrated variance."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mfbo.acquisition import VarianceSUR
from mfbo.models.base import BeliefModel
from mfbo.models.moments import estimate
from mfbo.numerics.random import derive, sobol
from mfbo.planning.history import History, Memory
from mfbo.planning.modelling.lengthscales import with_capped_lengthscales
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting


class VariancePlanner(Planner):
    takes_precision = True

    def __init__(self, setting: Setting, levels: Sequence[Any] | None, tolerance: float | None) -> None:
        super().__init__(setting, levels)
        self._tolerance = tolerance

    @property
    def runs_in_lockstep(self) -> bool:
        return super().runs_in_lockstep and self._tolerance is None

    def criterion(self, model: BeliefModel, history: History, memory: Memory) -> Criterion:
        count = 256 if history.finished < 128 and self.setting.d < 4 else 512
        points = self._spread(count, self.seed(history, 1))
        noise = self.future_noise(model, history)
        return Criterion(VarianceSUR(with_capped_lengthscales(model, self.setting), points, future_noise=noise))

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        return history.X[:0] if self._is_accurate(history, memory) else super().choose(history, memory, n)

    def result(self, history: History, memory: Memory) -> Result:
        error = self._error(self.model(history, memory), history)
        tolerance = self._tolerance
        message = f"The emulator's estimated root mean squared error is {error:.3g}"
        if tolerance is None:
            return Result(error=error, message=message)
        verdict = f", which {'meets' if error <= tolerance else 'does not meet'} the tolerance of {tolerance:g}"
        return Result(error=error, message=message + verdict, details={"met": error <= tolerance})

    def _is_accurate(self, history: History, memory: Memory) -> bool:
        if self._tolerance is None:
            return False
        # The point estimate is asked first, because it is quick and seldom the more cautious.
        models = (self.current_model, self.model)
        return all(self._error(model(history, memory), history) <= self._tolerance for model in models)

    def _error(self, model: BeliefModel, history: History) -> float:
        points = self._spread(1024, derive(self.setting.seed, 3))
        failures = self.failures(history)
        if failures is not None and (allowed := failures.allowed(points)).any():
            points = points[allowed]
        return float(estimate(model, points).std.square().mean().sqrt())

    def _spread(self, count: int, seed: int) -> Tensor:
        return self.setting.at_target(self.setting.inputs.from_unit(sobol(count, self.setting.d, seed)))
