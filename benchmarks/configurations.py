"""The ways of answering a generated problem that `compare.py` can set side by side."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import torch

import mfbo


def _small_design(setting, costs, *others):
    """That of the manual's own loop."""
    return [2 * setting.d + 2, *[3] * (len(costs) - 1)] if costs[1:] else [setting.d + 2]


RULES = {
    "design": ("mfbo.planning.initial.default_sizes", _small_design),
    "pace": ("mfbo.policies.strategy.KeepingPace", lambda inner: inner),
    "trust": ("mfbo.goals.exceedance._ON_TRUST", 0.0),
    "checks": ("mfbo.policies.strategy.CheckingOutliers", lambda inner: inner),
    "ending": ("mfbo.policies.strategy.Ending", lambda inner: inner),
    "cap": ("mfbo.goals.optima.answer.with_capped_lengthscales", lambda model: model),
    "region": ("mfbo.goals.optimum.Improvement.nearby", lambda self: None),
    "inflation": ("mfbo.goals.exceedance._INFLATIONS", (1.0,)),
    "witness": ("mfbo.goals.exceedance._reaching_the_threshold", lambda *arguments: None),
}
"""What stands in for each rule of the default when it is taken out."""

OPTIONS = {
    "forms": {"warp": None, "wild_runs": False, "link": "linear"},
    "hedges": {"hedged": False},
    "wide": {"wide_priors": False},
}
"""The same for the rules that `model_options` can turn off."""


def check(name):
    """A configuration is default, release, loop, one-level, or without-RULE with any further -RULE."""
    first, *rules = name.split("-")
    if name not in ("default", "release", "loop", "one-level") and not (
        first == "without" and rules and set(rules) <= {*RULES, *OPTIONS}
    ):
        raise ValueError(f"{check.__doc__} The rules are {', '.join([*RULES, *OPTIONS])}.")
    return name


def method(name):
    """The keywords for `mfbo.compare`."""
    if name == "loop":
        return lambda problem: {"inference": "auto", "acquisition": lambda model, step: _bare(problem, model, step)}
    options = {key: value for rule in name.split("-") for key, value in OPTIONS.get(rule, {}).items()}
    return {"method": name if name == "one-level" else "default", "inference": "auto", "model_options": options}


def executor_for(name, workers):
    """Processes in which the configuration's rules are taken out."""
    rules = ["design"] if name == "loop" else [rule for rule in name.split("-") if rule in RULES]
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _take_out, (rules,))


def _take_out(rules):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for rule in rules:
        patch(*RULES[rule]).start()


def _bare(problem, model, step):
    """The goal's gain per unit of cost, as in a user's own loop. A rare event's model takes normal scores."""
    goal = problem.goal
    if problem.is_rare:
        goal = mfbo.Exceedance(goal.threshold, distribution=[mfbo.Normal(0, 1)] * problem.d)
    return mfbo.acquisition.MaxRateSUR(
        goal.acquisition(model, step.bounds, seed=step.seed, outputs=problem.outputs), step.cost
    )
