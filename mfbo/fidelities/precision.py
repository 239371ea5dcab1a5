"""Monte Carlo effort as a fidelity."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from mfbo.checks import positive, whole
from mfbo.fidelities.levelled import checked_name
from mfbo.space.fidelity import Fidelity, Level, Told
from mfbo.space.inputs import Inputs

Point = tuple[float, ...]
Variance = float | Callable[..., float] | None


class Precision(Fidelity):
    """A fidelity parameter that is the number of Monte Carlo steps that the simulator takes.

    Args:
        name: The keyword argument through which the simulator receives the number of steps.
        variance: The noise variance of one step, so that t steps have the variance `variance / t`. It is a number, a
            function that takes the inputs by name, or `None` to estimate it. A dict gives one for each output.
        step_cost: The cost of one step.
        max_steps: The most steps that one point may get in total.
        resumes: Whether the simulator continues its earlier run at a point. It is then given the total number of steps
            at that point, and its value replaces the earlier one. Only the new steps are charged.
        law: For a simulator that resumes, a decreasing function such that the noise variance after t steps is
            `variance * law(t)`. The default is `1 / t`.

    Examples:
        >>> precision = mfbo.Precision("steps", variance=0.1, step_cost=0.5)
        >>> study = mfbo.Study({"x": (0, 1)}, precision, goal=mfbo.Minimize(initial_steps=10), budget=200, seed=0)
        >>> (trial,) = study.ask()
        >>> trial.params["steps"], trial.cost
        (10, 5.0)
    """

    is_noisy = True

    def __init__(
        self,
        name: str,
        variance: Variance | Mapping[str, Variance] = None,
        step_cost: float = 1,
        *,
        max_steps: int | None = None,
        resumes: bool = False,
        law: Callable[[int], float] | None = None,
    ) -> None:
        self.name = checked_name(name)
        self.variance = (
            {output: _checked_variance(each) for output, each in variance.items()}
            if isinstance(variance, Mapping)
            else _checked_variance(variance)
        )
        self.step_cost = positive(step_cost, "step_cost")
        self.max_steps = None if max_steps is None else whole(max_steps, "max_steps", 1)
        self.resumes = bool(resumes)
        self.law = law
        if law is not None and not resumes:
            raise ValueError("The mean of fresh steps always has variance / t. A law needs resumes=True.")
        checks = [self.relative_variance(t) for t in (1, 2, 5, 10)]
        if any(later >= earlier for earlier, later in zip(checks, checks[1:], strict=False)):
            raise ValueError(f"law must decrease with the steps; at 1, 2, 5 and 10 it gives {checks}.")

    def __repr__(self) -> str:
        return f"Precision({self.name!r}, variance={self.variance}, step_cost={self.step_cost})"

    def encode(self, value: Level) -> float:
        return float(whole(value, self.name, 1))

    def decode(self, code: float) -> int:
        return round(code)

    def cost(self, code: float) -> float:
        return code * self.step_cost

    def relative_variance(self, steps: float) -> float:
        return 1 / steps if self.law is None else positive(self.law(round(steps)), f"law({steps:g})")

    def relative_variances(self, steps: Tensor) -> Tensor:
        distinct, position = steps.unique(return_inverse=True)
        return steps.new_tensor([self.relative_variance(t) for t in distinct.tolist()])[position]

    def stated_variance(self, output: str, inputs: Inputs) -> Callable[[Tensor], Tensor] | None:
        """An output's variance for one step, as a function of `... x d` points, if it was stated."""
        variance = self.variance.get(output) if isinstance(self.variance, dict) else self.variance

        def at(X: Tensor) -> Tensor:
            if not callable(variance):
                return X.new_full(X.shape[:-1], variance or 0.0)
            params = [inputs.decode(x) for x in X.detach().reshape(-1, X.shape[-1]).cpu()]
            return X.new_tensor([positive(variance(**p), f"The variance at {p}") for p in params]).view(X.shape[:-1])

        return None if variance is None else at

    def steps_by_point(self, *runs: Tensor) -> dict[Point, float]:
        """The total steps at each distinct point of some sets of `n x (d + 1)` runs."""
        steps: dict[Point, float] = {}
        for *point, count in torch.cat(runs).tolist():
            before = steps.get(tuple(point), 0.0)
            steps[tuple(point)] = max(before, count) if self.resumes else before + count
        return steps

    def charges(self, runs: Tensor, finished: Tensor, pending: Tensor) -> list[float]:
        if not self.resumes:
            return super().charges(runs, finished, pending)
        steps, charges = self.steps_by_point(finished, pending), []
        for *point, count in runs.tolist():
            charges.append(self.cost(max(count - steps.get(tuple(point), 0.0), 0.0)))
            steps[tuple(point)] = count
        return charges

    def model_arguments(self) -> dict[str, object]:
        return {"wild_runs": False}

    def model_runs(self, told: Told, inputs: Inputs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The steps become a variance. A run that was resumed gives way to the longer one."""
        X, y, reported = told.X, told.y, told.variance
        if self.resumes:
            latest = {tuple(X[i, :-1].tolist()): i for i in X[:, -1].argsort(stable=True).tolist()}
            X, y, reported = (t[sorted(latest.values())] for t in (X, y, reported))
        law = self.relative_variances(X[..., -1])
        if stated := self.stated_variance(told.output, inputs):
            reported = reported.where(~reported.isnan(), stated(X[..., :-1]) * law)
        return X[..., :-1], y, reported.nan_to_num(0.0), law * reported.isnan()


def _checked_variance(variance: Variance) -> Variance:
    return variance if variance is None or callable(variance) else positive(variance, "variance")
