"""The error that follows from a goal and a problem's truth."""

import functools
import math
import warnings
from collections.abc import Callable

import numpy as np
import torch
from botorch.models.model import Model
from scipy.stats import binomtest
from torch import Tensor

from mfbo.experiments.callbacks import Error
from mfbo.goals import Accuracy, Emulate, Exceedance, Maximize
from mfbo.goals.goal import Goal
from mfbo.goals.optimum import Optimum
from mfbo.numerics.random import forked, on_cpu
from mfbo.problems.base import Problem
from mfbo.problems.search import best_point
from mfbo.report.result import Prediction, Result
from mfbo.space.space import Space
from mfbo.study.encoding import describe

_TEST_POINTS = 1000
_PENALTY = 1e3  # For a broken limit, with every output in its own deviations.
_ROUNDING, _WORTH_SAYING = 1e-9, 1e-3  # Of an output's deviation.
_CHECKING_DRAWS, _INCREDIBLE = 256, 1e-9
_DRAWS, _MOST_DRAWS, _ENOUGH_HITS, _LEAST_HITS = 2**16, 2**22, 10_000, 400


def default_error(problem: Problem, space: Space, goal: Goal) -> tuple[str, Error]:
    """The measure's name, and the measure."""
    is_plain = isinstance(goal, Emulate | Accuracy | Exceedance) or (
        isinstance(goal, Optimum) and not goal.needs(space).aims
    )
    if not is_plain or any(map(space.outputs.size, space.outputs.names)):
        raise ValueError(f"No error follows from this {type(goal).__name__} by itself. Pass error=.")
    needs_truth = not isinstance(goal, Exceedance) or _is_about_the_mean(goal, space)
    if needs_truth and problem.noisy and type(problem).truth is Problem.truth:
        raise ValueError("A noisy problem needs a method truth, or else pass error=.")
    if isinstance(goal, Optimum):
        return "regret", _Regret(problem, space, goal)
    if isinstance(goal, Exceedance):
        return "relative error", _RelativeError(problem, space, goal)
    return "normalised RMSE", _EmulationError(problem, space, goal)


def evaluated(function: Callable[[Tensor], Tensor], X: Tensor, problem: Problem) -> Tensor:
    """One of a problem's methods at `... x d` points. It need only take a table of them."""
    rows = X.reshape(-1, X.shape[-1])
    values = torch.as_tensor(function(rows))
    values = values.squeeze(-1) if problem.outputs is None and values.dim() == 2 else values
    if values.shape[:1] != rows.shape[:1] or values.dim() != (1 if problem.outputs is None else 2):
        wanted = "a value" if problem.outputs is None else "a row of outputs"
        raise ValueError(
            f"The problem's {function.__name__} must give {wanted} for each of {len(rows)} points; got the shape "
            f"{tuple(values.shape)}."
        )
    return values.reshape((*X.shape[:-1], *values.shape[1:]))


def question_of(goal: Goal, space: Space) -> object:
    """Goals that differ only in how they choose runs have the same."""
    if isinstance(goal, Exceedance):
        return goal.needs(space).outputs, goal.threshold, goal.above, goal.latent, describe(goal.distribution, "")
    if isinstance(goal, Optimum):
        return goal.needs(space).signs, goal.needs(space).limits
    if isinstance(goal, Emulate):
        return goal.needs(space).outputs
    return tuple(space.outputs.names) if isinstance(goal, Accuracy) else type(goal)


class _Measure:
    def __init__(self, problem: Problem, space: Space, goal: Goal) -> None:
        self._problem, self._space, self._needs = problem, space, goal.needs(space)
        self._is_checked = False

    def _by_name(self, values: Tensor, name: str) -> np.ndarray:
        outputs = self._space.outputs
        return (values if outputs.given is None else values[..., outputs.names.index(name)]).numpy(force=True)

    def _truth(self, X: Tensor) -> Tensor:
        """At `... x d` inputs in the user's units."""
        if not self._is_checked:
            first, again = (evaluated(self._problem.truth, self._test_points[:4], self._problem) for _ in range(2))
            if not first.allclose(again, 1e-9, 0, equal_nan=True):
                raise ValueError(
                    "The problem's truth differs from call to call. Set noisy = True, and give it a method truth."
                )
            self._is_checked = True
        return evaluated(self._problem.truth, X, self._problem)

    @functools.cached_property
    def _test_points(self) -> Tensor:
        return self._space.inputs.to_user(self._space.sample(_TEST_POINTS, 7))


class _Regret(_Measure):
    """How much worse the truth is at the answer than at the optimum. It is infinite if the answer breaks a limit."""

    def __init__(self, problem: Problem, space: Space, goal: Optimum) -> None:
        super().__init__(problem, space, goal)
        self._sign = -1.0 if isinstance(goal, Maximize) else 1.0
        is_the_problems = (
            problem.maximize == isinstance(goal, Maximize)
            and self._needs.outputs[0] == space.outputs.names[0]
            and self._needs.limits == space.outputs.limits(problem.subject_to)
        )
        self._is_stated = is_the_problems and ("optimum" in vars(problem) or hasattr(type(problem), "optimum"))

    @on_cpu
    def __call__(self, model: Model, answer: list[Result]) -> list[float]:
        points = torch.stack([each.X.cpu().flatten()[: self._space.d] for each in answer if each.X is not None])
        values, scales = self._columns(points), self._scales
        is_feasible = (values[:, 1:] <= _ROUNDING * scales[1:]).all(axis=-1) & np.isfinite(values[:, 0])
        regrets = np.where(is_feasible, values[:, 0] - self._least, math.inf)
        if regrets.min() < -_WORTH_SAYING * scales[0]:
            warnings.warn(
                f"An answer has the value {self._sign * (self._least + regrets.min()):.6g}, which beats the optimum "
                f"of {self._sign * self._least:.6g}. Give the problem its true `optimum`, or regrets are too low.",
                stacklevel=1,
            )
        return regrets.clip(0).tolist()

    def _columns(self, X: Tensor) -> np.ndarray:
        """The objective to be minimised, and by how much each limit is broken."""
        values = self._truth(X)
        excesses = [
            sign * (self._by_name(values, name) - bound)
            for name, limit in self._needs.limits.items()
            for sign, bound in ((-1, limit.lower), (1, limit.upper))
            if math.isfinite(bound)
        ]
        if self._space.region is not None:
            excesses.append(np.where(self._space.contains(self._space.inputs.to_model(X)), 0.0, 1.0))
        return np.stack([self._sign * self._by_name(values, self._needs.outputs[0]), *excesses], axis=-1)

    @functools.cached_property
    def _scales(self) -> np.ndarray:
        deviations = np.nanstd(self._columns(self._test_points[:64]), axis=0)
        return np.where(deviations > 0, deviations, 1.0)

    @functools.cached_property
    def _least(self) -> float:
        if self._is_stated:
            return self._sign * float(getattr(self._problem, "optimum"))  # noqa: B009
        inputs = self._space.inputs

        def at(U: np.ndarray) -> np.ndarray:
            return self._columns(inputs.to_user(inputs.from_unit(torch.tensor(U).clamp(0, 1))))

        return float(at(best_point(lambda U: at(U) / self._scales, len(inputs), _PENALTY))[0])


class _RelativeError(_Measure):
    """Of a probability, as a share of the true one."""

    def __init__(self, problem: Problem, space: Space, goal: Exceedance) -> None:
        super().__init__(problem, space, goal)
        self._goal = goal

    def __call__(self, model: Model, answer: list[Result]) -> list[float]:
        return [abs((each.value or 0.0) / self._probability - 1) for each in answer]

    @functools.cached_property
    @on_cpu
    def _probability(self) -> float:
        problem, goal = self._problem, self._goal
        is_the_problems = goal.distribution is None and getattr(problem, "threshold", None) == goal.threshold
        if is_the_problems and isinstance(stated := getattr(problem, "probability", None), float):
            return self._borne_out(stated if goal.above == problem.above else 1 - stated)
        hits = draws = 0
        while min(hits, draws - hits) < _ENOUGH_HITS and draws < _MOST_DRAWS:
            hits += self._hits(_DRAWS, seed=draws)
            draws += _DRAWS
        if hits < _LEAST_HITS:
            raise ValueError(
                f"Only {hits} of {draws:,} draws pass the threshold, which is too few for a true probability. Give the "
                "problem the attributes threshold, above and probability, or pass error=."
            )
        return hits / draws

    def _borne_out(self, stated: float) -> float:
        """A few draws show a probability that was stated for the other side of the threshold."""
        hits = self._hits(_CHECKING_DRAWS, 0)
        if binomtest(hits, _CHECKING_DRAWS, stated).pvalue < _INCREDIBLE:
            side = "above" if self._goal.above else "below"
            raise ValueError(
                f"By the problem's attributes probability and above, a share of {stated:.3g} is {side} the threshold. "
                f"But {hits} of {_CHECKING_DRAWS} draws are."
            )
        return stated

    def _hits(self, draws: int, seed: int) -> int:
        assert self._needs.measure is not None
        problem, goal, X = (
            self._problem,
            self._goal,
            self._space.inputs.to_user(self._needs.measure.sample(draws, seed)),
        )
        if not problem.noisy or _is_about_the_mean(goal, self._space):
            outputs = self._truth(X)
        else:
            with forked(seed):
                outputs = evaluated(problem.seeded(seed).evaluate, problem.at_target(X), problem)
        values = self._by_name(outputs, self._needs.outputs[0])
        return int((values > goal.threshold if goal.above else values < goal.threshold).sum())


class _EmulationError(_Measure):
    """The root mean squared error over the truth's deviation. Several outputs count equally."""

    @on_cpu
    def __call__(self, model: Model, predict: Callable[[Tensor, str], list[Prediction]]) -> list[float]:
        shares = []
        for name in self._needs.outputs:
            truth = self._by_name(self._test_values, name)
            errors = np.array([each.mean for each in predict(self._test_points, name)]) - truth
            shares.append(np.nanmean(errors**2, axis=-1) / (np.nanvar(truth) or 1.0))
        return np.sqrt(np.mean(shares, axis=0)).tolist()

    @functools.cached_property
    def _test_values(self) -> Tensor:
        return self._truth(self._test_points)


def _is_about_the_mean(goal: Exceedance, space: Space) -> bool:
    return goal.latent or space.fidelity.is_noisy
