"""Monte Carlo effort as a fidelity."""

from collections.abc import Callable
from typing import Any

from mfbo.checks import positive, whole
from mfbo.space.fidelity import Fidelity, checked_name


class Precision(Fidelity):
    """Monte Carlo effort: the simulator is told how many steps to take.

    Args:
        name: The simulator's keyword argument for the number of steps.
        variance: The noise variance of one step, so t steps give `variance / t`. A number, a
            callable of the inputs by name, or `None` to estimate it.
        step_cost: The cost of one step.
        max_steps: The most steps that one point may get in all.
        resumes: The simulator continues its own run: it is given the total number of steps at
            that point, and its value replaces the one before. Only the new steps are charged.
        law: For a simulator that resumes, the noise variance after t steps is `variance * law(t)`.
            Any decreasing function; the default is `1 / t`.
    """

    counts_steps = True

    def __init__(
        self,
        name: str,
        variance: float | Callable[..., float] | None = None,
        step_cost: float = 1,
        *,
        max_steps: int | None = None,
        resumes: bool = False,
        law: Callable[[int], float] | None = None,
    ) -> None:
        self.name = checked_name(name)
        self.variance = variance if variance is None or callable(variance) else positive(variance, "variance")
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

    def encode(self, value: Any) -> float:
        return float(whole(value, self.name, 1))

    def decode(self, code: float) -> Any:
        return round(code)

    def cost(self, code: float) -> float:
        return code * self.step_cost

    def relative_variance(self, steps: float) -> float:
        return 1 / steps if self.law is None else positive(self.law(round(steps)), f"law({steps:g})")
