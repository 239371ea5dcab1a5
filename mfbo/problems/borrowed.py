"""BoTorch's test functions as problems."""

import contextlib
import copy
import itertools
from collections.abc import Sequence

import torch
from botorch.test_functions import multi_fidelity
from botorch.test_functions.base import BaseTestProblem, ConstrainedBaseTestProblem
from botorch.test_functions.synthetic import SyntheticTestFunction
from torch import Tensor

from mfbo.fidelities import Fidelities, Fraction, Levels
from mfbo.problems.base import Problem
from mfbo.space.fidelity import Fidelity
from mfbo.space.inputs import Integer

_AUGMENTED = {
    multi_fidelity.AugmentedBranin: 1,
    multi_fidelity.AugmentedHartmann: 1,
    multi_fidelity.AugmentedRosenbrock: 2,
}
"""The number of fidelity columns of each."""


def from_botorch(function: BaseTestProblem, fidelity: Fidelity | Sequence[Fidelity] | None = None) -> Problem:
    """Turn a BoTorch test function into a `Problem`, with its bounds, noise, constraints and optimum.

    The inputs are named x1, x2 and so on. With constraints, the outputs are f, c1, c2 and so on, and each c must be at
    least zero. Several objectives are named f1, f2 and so on.

    Args:
        function: An instance of one of BoTorch's test functions.
        fidelity: The fidelity that the function's last column stands for, or a list for its last few columns. A single
            fidelity sets both fidelity columns of `AugmentedRosenbrock`. By default, a function that lists its
            `fidelities` has those at its own costs, an augmented function has a `Fraction` named s that costs
            `0.1 + 0.9 * s`, and any other function has no fidelity.

    Returns:
        The problem.

    Examples:
        >>> from botorch.test_functions import AugmentedBranin
        >>> problem = mfbo.problems.from_botorch(AugmentedBranin())
        >>> list(problem.inputs), round(problem(x1=torch.pi, x2=2.275, s=1), 3)
        (['x1', 'x2'], 0.398)
    """
    if not isinstance(function, BaseTestProblem):
        raise TypeError(f"from_botorch takes one of BoTorch's test functions, such as Branin(); got {function!r}.")
    if isinstance(fidelity, list | tuple):
        fidelity = fidelity[0] if len(fidelity) == 1 else Fidelities(fidelity)
    if not isinstance(fidelity, Fidelity | None):
        raise TypeError(f"fidelity must be Levels, Discretization, Fraction, a list or None; got {fidelity!r}.")
    return Borrowed(function, fidelity or _own_fidelity(function))


class Borrowed(Problem):
    """What `from_botorch` gives."""

    def __init__(self, function: BaseTestProblem, fidelity: Fidelity | None) -> None:
        super().__init__()
        self.function, self.fidelity = copy.deepcopy(function).to("cpu", torch.float64), fidelity
        self._box = self.function.get_buffer("bounds")
        self._columns = max(_augmented_columns(function), len(fidelity.names) if fidelity else 0)
        whole = {*function.discrete_inds, *function.categorical_inds}
        sides = self._box.T.tolist()[: function.dim - self._columns]
        self.inputs = {
            f"x{i + 1}": Integer(round(low), round(high)) if i in whole else (low, high)
            for i, (low, high) in enumerate(sides)
        }
        count = getattr(function, "num_objectives", 1)
        objectives = [f"f{i + 1}" for i in range(count)] if count > 1 else ["f"]
        slacks = [f"c{i + 1}" for i in range(getattr(function, "num_constraints", 0))]
        self.outputs = objectives + slacks if count > 1 or slacks else None
        self.subject_to = [f"{name} >= 0" for name in slacks]
        self._noise = [
            *_deviations(function.noise_std, count),
            *_deviations(getattr(function, "constraint_noise_std", None), len(slacks)),
        ]
        self.noisy, self.maximize = any(self._noise), count == 1 and not function.is_minimization_problem
        if self._target_is_the_functions() and isinstance(function, SyntheticTestFunction):
            with contextlib.suppress(NotImplementedError):
                self.optimum = float(function.optimal_value)

    def __repr__(self) -> str:
        return f"{type(self.function).__name__}, {len(self.inputs)} inputs"

    def facts(self) -> dict[str, object]:
        return super().facts() | {"class": type(self.function).__name__, "noise": self._noise}

    def evaluate(self, X: Tensor) -> Tensor:
        values = self._exact(X)
        if not self.noisy:
            return values
        return values + self._normal(values) * values.new_tensor(self._noise if self.outputs else self._noise[0])

    def truth(self, X: Tensor) -> Tensor:
        return self._exact(self.at_target(X))

    def _exact(self, X: Tensor) -> Tensor:
        rows, d = X.detach().cpu().double().reshape(-1, X.shape[-1]), len(self.inputs)
        inputs = rows[:, :d].clamp(*self._box[:, :d])  # Against rounding, which BoTorch would refuse.
        rows = torch.cat([inputs, rows[:, d:].expand(-1, self._columns)], dim=-1)
        values = self.function(rows, noise=False).reshape(len(rows), -1)
        if isinstance(self.function, ConstrainedBaseTestProblem):
            values = torch.cat([values, self.function.evaluate_slack_true(rows)], dim=-1)
        return values.reshape((*X.shape[:-1], *([-1] if self.outputs else []))).to(X)

    def _target_is_the_functions(self) -> bool:
        """Whether its `optimal_value` holds at the target. Every fidelity is checked against its bounds on the way."""
        if self.fidelity is None:
            return True
        low, high = self._box[:, -self._columns :]
        levels = self.fidelity.in_user_units(low.new_tensor(self.fidelity.codes).unsqueeze(-1))
        if len(levels) == 0 or ((levels < low) | (levels > high)).any():
            raise ValueError(
                f"The fidelity of {type(self.function).__name__} must have values from {low.max():g} to "
                f"{high.min():g}; got {self.fidelity!r}."
            )
        target = self.at_target(self.bounds[0])[len(self.inputs) :]
        return bool(_augmented_columns(self.function)) and bool((target == 1).all())


def _augmented_columns(function: BaseTestProblem) -> int:
    return next((count for kind, count in _AUGMENTED.items() if isinstance(function, kind)), 0)


def _own_fidelity(function: BaseTestProblem) -> Fidelity | None:
    if _augmented_columns(function):
        return Fraction("s", costs=_affine_cost)
    if not isinstance(function, multi_fidelity.WingWeightMultiFidelity | multi_fidelity.BoreholeMultiFidelity):
        return None
    listed = function.fidelities
    costs = {level: float(function.cost(torch.full((1, function.dim), float(level)))) for level in listed}
    levels = sorted(listed, key=lambda level: (costs[level], -level))
    return Levels("level", levels, [costs[level] for level in levels])


def _affine_cost(s: float) -> float:
    return 0.1 + 0.9 * s


def _deviations(given: float | Sequence[float] | None, count: int) -> list[float]:
    return list(given) if isinstance(given, Sequence) else list(itertools.repeat(given or 0.0, count))
