"""The numbers of the rules by which the default chooses its runs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    """A benchmark weighs a rule by passing other numbers as a study's `acquisition`. `None` takes a rule out.

    Attributes:
        local_every: An optimum's every so many-th run is made in its trust region.
        converged: Of the objective's range. A trust region that promises less is left alone.
        ending: Whether an optimisation ends with a dear run.
        pace: Runs at the target, beyond which the cheap levels' allowance grows with their square.
        checks: Whether a run is made beside one that looks like an outlier.
        cap: On the lengthscales of a difference between levels, when an optimum is placed. In their prior's medians.
        probing: The factor on the model's deviations while a study confirms that it has met its tolerance.
    """

    local_every: int | None = 2
    converged: float = 1e-5
    ending: bool = True
    pace: int | None = 8
    checks: bool = True
    cap: float | None = 2.0
    probing: float = 3.0
