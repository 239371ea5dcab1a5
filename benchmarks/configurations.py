"""The ways of answering a generated problem that `compare.py` can set side by side."""

import mfbo
from mfbo.goals.rules import Rules

RULES = {
    "region": {"nearby": None},
    "gaps": {"converged": 0},
    "promising": {"promising": False},
    "ending": {"ending": False},
    "pace": {"pace": None},
    "checks": {"checks": False},
    "cap": {"cap": None},
}
"""The numbers that take each rule of the default out."""

OPTIONS = {
    "forms": {"warp": None, "wild_runs": False, "link": "linear"},
    "hedges": {"hedged": False},
    "wide": {"wide_priors": False},
    "design": {},
}
"""The same for the rules that `model_options` can turn off. `initial` replaces the design."""


def check(name):
    """A configuration is default, release, loop, one-level, or without-RULE with any further -RULE."""
    first, *rules = name.split("-")
    if name not in ("default", "release", "loop", "one-level") and not (
        first == "without" and rules and set(rules) <= {*RULES, *OPTIONS}
    ):
        raise ValueError(f"{check.__doc__} The rules are {', '.join([*RULES, *OPTIONS])}.")
    return name


def keywords(name, problem):
    """Those for `mfbo.compare`."""
    parts = name.split("-")
    rules, options = ({k: v for part in parts for k, v in each.get(part, {}).items()} for each in (RULES, OPTIONS))
    found = {"method": name if name == "one-level" else "default", "inference": "auto", "model_options": options}
    if name == "loop" or "design" in parts:  # The design of the manual's own loop.
        found["initial"] = [2 * problem.d + 2, 3] if problem.fidelity else problem.d + 2
    if name == "loop":
        return found | {"acquisition": lambda model, step: _bare(problem, model, step)}
    return found | ({"acquisition": Rules(**rules)} if rules else {})


def _bare(problem, model, step):
    """The goal's gain per unit of cost, as in a user's own loop. A rare event's model takes normal scores."""
    goal = problem.goal
    if problem.is_rare:
        goal = mfbo.Exceedance(goal.threshold, distribution=[mfbo.Normal(0, 1)] * problem.d)
    return mfbo.acquisition.MaxRateSUR(
        goal.acquisition(model, step.bounds, seed=step.seed, outputs=problem.outputs), step.cost
    )
