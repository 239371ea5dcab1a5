"""What all the methods of a comparison are given for one problem."""

from functools import partial
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from mfbo.checks import positive
from mfbo.experiments.archive import outline
from mfbo.experiments.callbacks import Error, parameters_of
from mfbo.experiments.lockstep import checked_costs
from mfbo.experiments.methods import changed
from mfbo.experiments.scoring import default_error, question_of
from mfbo.fidelities import Fidelities
from mfbo.goals.goal import Goal
from mfbo.goals.optimum import Optimum
from mfbo.numerics.random import on_cpu
from mfbo.problems.base import Problem
from mfbo.space.space import Space, checked_space
from mfbo.study.encoding import describe


class Task(NamedTuple):
    """A problem, a question about it and a budget.

    Attributes:
        at: The costs at which errors are measured, which end with the budget. With `None` each method has its own.
        measure: What the error is called, or `None` if it is the user's own.
    """

    problem: Problem
    goal: Goal
    budget: float
    seed: int
    repetitions: list[int]
    q: int
    at: list[float] | None
    error: Error
    measure: str | None

    @classmethod
    @on_cpu
    def checked(
        cls,
        problem: Problem,
        goal: Goal,
        budget: float,
        seed: int,
        repetitions: list[int],
        q: int,
        at: ArrayLike | None,
        error: Error | None,
    ) -> "Task":
        if isinstance(listed := problem.fidelity, list | tuple):
            problem = problem.seeded(0)
            problem.fidelity = listed[0] if len(listed) == 1 else Fidelities(listed)
        goal, budget, measure = _completed(goal, problem), positive(budget, "budget"), None
        if error is None:
            measure, error = default_error(problem, _space_of(problem), goal)
        elif callable(error) and "problem" in parameters_of(error):
            error = partial(error, problem=problem)
        costs = checked_costs(at)
        costs = costs and [*(cost for cost in costs if cost < budget * (1 - 1e-9)), budget]
        return cls(problem, goal, budget, seed, repetitions, q, costs, error, measure)

    def space(self) -> Space:
        return _space_of(self.problem)

    def arguments(self) -> dict[str, Any]:
        """Those of `Study` that do not depend on the method."""
        own = {name: getattr(self.problem, name) for name in ("inputs", "fidelity", "outputs", "noisy", "allowed")}
        return own | {"goal": self.goal, "budget": self.budget, "seed": self.seed, "device": "cpu"}

    def definition(self) -> dict[str, Any]:
        """What stored methods must have in common with new ones, to stand in one table."""
        arguments = {name: describe(value, name) for name, value in self.arguments().items() if name != "device"}
        return arguments | {"problem": self.problem.facts(), "error": outline(self.error), "measure": self.measure}

    def same_question(self, goal: Goal) -> Goal:
        """A method's own goal, if its answers can be judged as the others' are."""
        goal, space = _completed(goal, self.problem), self.space()
        if self.measure is not None and question_of(goal, space) != question_of(self.goal, space):
            raise ValueError("Its goal asks another question than the call's, so their errors are unlike. Pass error=.")
        return goal


def _space_of(problem: Problem) -> Space:
    return checked_space(problem.inputs, problem.fidelity, problem.outputs, problem.allowed)


def _completed(goal: Goal, problem: Problem) -> Goal:
    """An optimum with no limits of its own has the problem's, and is about its first output unless it names another."""
    if not isinstance(goal, Goal):
        raise TypeError(f"goal must be a goal such as mfbo.Minimize() or mfbo.Exceedance(threshold); got {goal!r}.")
    if not (isinstance(goal, Optimum) and problem.outputs and problem.subject_to and goal.subject_to is None):
        return goal
    return changed(goal, output=goal.output or problem.outputs[0], subject_to=problem.subject_to)
