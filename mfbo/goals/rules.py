"""The numbers of the rules by which the default chooses its runs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rules:
    """A benchmark weighs a rule by passing other numbers as a study's `acquisition`. `None` or zero takes a rule out.

    Attributes:
        nearby: Of the best improvement anywhere. A trust region that promises more gets the next run.
        converged: Of the objective's range. Once no place promises more, an optimisation looks for another basin.
        apart: Of the widest gap between dear runs. Its next one then keeps so far from them.
        ending: Whether an optimisation ends with a dear run.
        pace: Runs at the target, beyond which the cheap levels' allowance grows with their square. An optimum
            of exact runs has no allowance.
        checks: Whether a run is made beside one that looks like an outlier.
        cap: On the lengthscales of a difference between levels, when an optimum is placed. In their prior's medians.
        promising: Whether an optimisation's first dear runs are made where its first cheap ones were best.
        probing: The factor on the model's deviations while a study confirms that it has met its tolerance.
        sloped_neighbours: The runs that a trust region reaches to, if they give slopes.
        first_radius: Of that region, as a share of the box, until there are so many.
        sloped_patience: The factor on `nearby` and `converged` with slopes, which finish a basin in a few runs.
    """

    nearby: float | None = 0.1
    converged: float = 1e-6
    apart: float = 0.5
    ending: bool = True
    pace: int | None = 8
    checks: bool = True
    cap: float | None = 2.0
    promising: bool = True
    probing: float = 3.0
    sloped_neighbours: int = 2
    first_radius: float = 0.1
    sloped_patience: float = 1e-3
