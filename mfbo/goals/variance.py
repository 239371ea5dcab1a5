"""Emulation by MR-SUR on the integrated variance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from mfbo.acquisition import TotalVarianceSUR, VarianceSUR
from mfbo.models import MultiOutputGP
from mfbo.models.base import BeliefModel
from mfbo.models.moments import estimate
from mfbo.numerics.random import derive
from mfbo.planning.history import History, Memory
from mfbo.planning.modelling.lengthscales import with_capped_lengthscales
from mfbo.planning.planner import Criterion, Planner
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting
from mfbo.planning.several import SeveralPlanner


class VariancePlanner(Planner):
    takes_precision = True

    def __init__(self, setting: Setting, levels: Sequence[Any] | None, tolerance: float | None) -> None:
        super().__init__(setting, levels)
        self._tolerance = tolerance

    @property
    def runs_in_lockstep(self) -> bool:
        return super().runs_in_lockstep and self._tolerance is None

    def criterion(self, model: BeliefModel, history: History, memory: Memory) -> Criterion:
        points = self._integration_points(history)
        noise = self.future_noise(model, history)
        return Criterion(VarianceSUR(with_capped_lengthscales(model, self.setting), points, future_noise=noise))

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        return history.X[:0] if self._is_accurate(history, memory) else super().choose(history, memory, n)

    def result(self, history: History, memory: Memory) -> Result:
        return self._verdict(self._error(self.model(history, memory), history))

    def _verdict(self, error: float) -> Result:
        tolerance = self._tolerance
        message = f"The emulator's estimated root mean squared error is {error:.3g}"
        if tolerance is None:
            return Result(error=error, message=message)
        verdict = f", which {'meets' if error <= tolerance else 'does not meet'} the tolerance of {tolerance:g}"
        return Result(error=error, message=message + verdict, details={"met": error <= tolerance})

    def _integration_points(self, history: History) -> Tensor:
        return self._spread(256 if history.finished < 128 and self.setting.d < 4 else 512, self.seed(history, 1))

    def _is_accurate(self, history: History, memory: Memory) -> bool:
        if self._tolerance is None:
            return False
        # The point estimate is asked first, because it is quick and seldom the more cautious.
        models = (self.current_model, self.model)
        return all(self._error(model(history, memory), history) <= self._tolerance for model in models)

    def _error(self, model: BeliefModel, history: History) -> float:
        return float(estimate(model, self._test_points(history)).std.square().mean().sqrt())

    def _test_points(self, history: History) -> Tensor:
        points, failures = self._spread(1024, derive(self.setting.seed, 3)), self.failures(history)
        return points[allowed] if failures is not None and (allowed := failures.allowed(points)).any() else points

    def _spread(self, count: int, seed: int) -> Tensor:
        return self.setting.at_target(self.setting.sample(count, seed))


class TotalVariancePlanner(SeveralPlanner, VariancePlanner):
    """Each output counts in proportion to its own variance. A curve's components share the curve's."""

    takes_precision = False

    def __init__(self, setting: Setting, levels: Sequence[Any] | None, tolerance: float | None) -> None:
        if tolerance is not None and len(setting.modelled) > 1:
            raise ValueError("A tolerance is in one output's units. Pass output= too.")
        VariancePlanner.__init__(self, setting, levels, tolerance)
        self.make_responses()

    def criterion(self, model: Any, history: History, memory: Memory) -> Criterion:
        weights = []
        for response, own, remembered in self.each_output(history, memory):
            columns = [job[1].y for job in response.fits(own, remembered)]
            weights += [1 / (sum(float(column.var(dim=-1, correction=0).mean()) for column in columns) or 1.0)] * len(
                columns
            )
        capped = MultiOutputGP(*(with_capped_lengthscales(member, self.setting) for member in model.models))
        return Criterion(TotalVarianceSUR(capped, self._integration_points(history), weights))

    def result(self, history: History, memory: Memory) -> Result:
        errors, spreads = self._errors(history, memory), {}
        for name, (_, own, _) in zip(errors, self.each_output(history, memory), strict=True):
            spreads[name] = float(own.y.var(dim=0, correction=0).mean().sqrt()) or 1.0
        if len(errors) == 1:
            result = self._verdict(*errors.values())
            return replace(result, details={**result.details, "errors": errors})
        listed = ", ".join(f"{error:.3g} for {name}" for name, error in errors.items())
        relative = float(np.sqrt(np.mean([(errors[name] / spreads[name]) ** 2 for name in errors])))
        message = f"The emulator's estimated root mean squared error is {listed}"
        return Result(error=relative, message=message, details={"errors": errors})

    def _is_accurate(self, history: History, memory: Memory) -> bool:
        return self._tolerance is not None and max(self._errors(history, memory).values()) <= self._tolerance

    def _errors(self, history: History, memory: Memory) -> dict[str, float]:
        self.current_model(history, memory)
        inputs = self._test_points(history)[:256, : self.setting.d]
        stds = (response.predict(*rest, inputs).std for response, *rest in self.each_output(history, memory))
        return {name: float(np.sqrt(np.mean(std**2))) for name, std in zip(self.setting.modelled, stds, strict=True)}
