"""The ways of answering a problem that `compare.py` can set side by side."""

import contextlib
import importlib.util
import time
import warnings
from unittest.mock import patch

import torch

import mfbo
from benchmarks import scores, suite
from benchmarks.generated import SCATTER, Generated
from benchmarks.loop import loop

NAMED = [*suite.DESIGN, *suite.HELD_OUT]
RATIOS = (2, 4, 8)  # Of cheap runs to dear ones, in a one-shot design.


def _small_design(setting, costs, *others):
    """That of `loop`."""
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
    """A configuration is default, release, loop, one-shot, or without-RULE with any further -RULE."""
    first, *rules = name.split("-")
    if name not in ("default", "release", "loop", "one-shot") and not (
        first == "without" and rules and set(rules) <= {*RULES, *OPTIONS}
    ):
        raise ValueError(f"{check.__doc__} The rules are {', '.join([*RULES, *OPTIONS])}.")
    return name


def described(kind, seed):
    return f"{NAMED[seed % len(NAMED)]}, seed {seed // len(NAMED)}" if "named" in kind else str(Generated(kind, seed))


def scored(name, kind, seed):
    """The answer's scores, with the number of runs and the processor's seconds."""
    if name == "release" and importlib.util.find_spec("mfbo.core"):
        raise RuntimeError(f"The release has no saved result for {kind} {seed}. Run it with that release installed.")
    warnings.simplefilter("ignore")
    start = time.process_time()
    if name == "loop":
        outcome = _by_loop(Generated(kind, seed))
    elif name == "one-shot":
        outcome = min((_by_study(kind, seed, {}, ratio) for ratio in RATIOS), key=lambda each: each["error"])
    else:
        rules, options = name.split("-")[1:], {}
        with contextlib.ExitStack() as patches:
            for rule in rules:
                options |= OPTIONS.get(rule, {})
                if rule in RULES:
                    patches.enter_context(patch(*RULES[rule]))
            outcome = _by_study(kind, seed, options)
    return outcome | {"seconds": time.process_time() - start}


def _by_study(kind, seed, model_options, ratio=None):
    """With a `ratio`, the initial design takes the whole budget."""
    if "named" in kind:
        problem = suite.problem_named(NAMED[seed % len(NAMED)])
        goal = mfbo.Emulate if kind == "named emulation" else mfbo.Maximize if problem.maximize else mfbo.Minimize
        options = {"initial": ratio and suite.one_shot_sizes(problem, ratio), "model_options": model_options}
        study, result = suite.run_study(problem, goal(), seed // len(NAMED), False, **options)
    else:
        problem = Generated(kind, seed)
        options = {"goal": problem.goal, "budget": problem.budget, "outputs": problem.outputs, "seed": seed}
        initial = ratio and (
            suite.one_shot_sizes(problem, ratio, problem.budget) if problem.fidelity else problem.budget
        )
        study = mfbo.Study(problem.inputs, problem.fidelity, initial=initial, model_options=model_options, **options)
        result = study.run(problem, progress=False)

    def predict(X):
        found = study.predict(X)
        return found.mean, found.lower, found.upper

    found = (
        scores.of_named(kind, problem, result, predict)
        if "named" in kind
        else scores.of_generated(problem, result, predict)
    )
    return found | {"runs": len(study.trials), "warned": float(bool(result.warnings))}


def _by_loop(problem):
    """A rare event's runs are made within five deviations."""
    levels, costs = ([0, 1], problem.fidelity.costs) if problem.fidelity else ([1], [1.0])
    reach, goal = 5 * SCATTER if problem.is_rare else 0.5, problem.goal
    bounds = torch.tensor([[0.5 - reach] * problem.d + [0], [0.5 + reach] * problem.d + [1]], dtype=torch.float64)
    if problem.is_rare:
        goal = mfbo.Exceedance(goal.threshold, distribution=list(problem.inputs.values()))
    if problem.kind == "limits":
        goal = mfbo.Minimize(output="y0", subject_to=[f"y{i} <= 0" for i in range(1, len(problem.outputs))])
    model, result, runs = loop(
        lambda X: torch.tensor(problem.evaluate(X.numpy())),
        goal,
        bounds,
        levels,
        lambda X: torch.ones_like(X[..., -1]).where(X[..., -1] == 1, costs[0]),
        problem.budget,
        problem.seed,
    )

    def predict(X):
        """Its posterior at the target level, as the manual says to read it."""
        mfbo.fit(model, "smc", samples=64, seed=problem.seed)
        with torch.no_grad():
            posterior = model.posterior(torch.nn.functional.pad(X, (0, 1), value=1).unsqueeze(-2))
            return [posterior.quantile(X.new_tensor(share)).flatten().numpy() for share in (0.5, 0.025, 0.975)]

    return scores.of_generated(problem, result, predict) | {"runs": runs}
