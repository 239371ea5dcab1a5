"""Whether the intervals of `Study.verify` hold, also where the model is wrong: python -m benchmarks.verification

A study answers a generated problem, and 50 fresh runs then check that answer. To make its model wrong, the study is
given another simulator than the check is: one that is offset, one whose inputs are moved, or an unrelated one.
"""

import warnings

import numpy as np
import torch
from scipy.special import ndtri

import mfbo
from benchmarks.common import collect, options, table
from benchmarks.compare import RANGES
from mfbo.problems import Generated

RUNS = 50
MODELS = ("sound", "offset", "moved", "unrelated")
RARE = 1e-6


def misleading(problem, model):
    """The simulator that the study is given, as a function of tensors."""
    rng = np.random.default_rng([MODELS.index(model), problem.seed])
    offset = (model in ("offset", "unrelated")) * rng.choice([-1, 1]) * rng.uniform(0.2, 1)
    move = torch.from_numpy((model == "moved") * rng.normal(0, 0.1, problem.d))

    def simulator(X):
        inputs = X[..., : problem.d] + move
        inputs = 1 - inputs.roll(1, -1) if model == "unrelated" else inputs
        return problem.evaluate(torch.cat([inputs, X[..., problem.d :]], dim=-1)) + offset

    return simulator


def by_name(function):
    return lambda **params: float(function(torch.tensor([list(params.values())], dtype=torch.float64)))


def verified(kind, seed, model):
    """The truth and its error, the study's interval, and the check's value, interval and verdict."""
    warnings.simplefilter("ignore")
    problem = Generated(kind, seed)
    study = mfbo.Study(problem.inputs, problem.fidelity, goal=problem.goal, budget=problem.budget, seed=seed)
    claimed = study.run(by_name(misleading(problem, model)), progress=False)
    found = study.verify(by_name(problem.evaluate), RUNS, progress=False)
    truth = problem.event[1:] if kind == "probability" else problem.statistic
    return [*truth, *claimed.interval, found.value, *found.interval, found.details["survived"]]


def generated(kind, args):
    seeds = range(args.first_seed, args.first_seed + args.repetitions)
    # An odd seed is a rare event's or a quantile's, so each model gets both.
    results = collect(f"verification_{kind}", verified, [(kind, s, MODELS[s // 2 % len(MODELS)]) for s in seeds], args)
    for model in (*MODELS, "all"):
        own = np.array([row for case, row in results.items() if model in (case[-1], "all")])
        truth, doubt, low, high, _, lower, upper, survived = own.T
        was_right, holds = (
            (a - 2 * doubt <= truth) & (truth <= b + 2 * doubt) for a, b in ((low, high), (lower, upper))
        )
        refuted = [f"{(survived[each] == 0).sum()} of {each.sum()}" for each in (~was_right, was_right)]
        yield [kind, model, f"{holds.sum()} of {len(own)}", *refuted]


def rare_event(d, seed):
    """The relative error and the relative deviation of the check, for a bent limit state whose model is good."""
    warnings.simplefilter("ignore")
    direction = np.random.default_rng(seed).normal(size=d)

    def simulator(**params):
        return float(np.sinh(np.dot(list(params.values()), direction) / np.linalg.norm(direction) / 3))

    inputs, goal = {f"x{i}": mfbo.Normal(0, 1) for i in range(d)}, mfbo.Exceedance(np.sinh(-ndtri(RARE) / 3))
    study = mfbo.Study(inputs, goal=goal, budget=10 * d + 10, seed=seed)
    study.run(simulator, progress=False)
    found = study.verify(simulator, RUNS, progress=False)
    return [abs(found.value / RARE - 1), found.std / RARE]


def main(args):
    rows = (row for kind in args.only if kind != "rare" for row in generated(kind, args))
    table(["Kind", "Model", "Intervals that hold", "Wrong answers refuted", "Right answers refuted"], rows)
    if "rare" in args.only:
        found = collect("verification_rare", rare_event, [(2 + seed % 5, seed) for seed in range(10)], args)
        error, std = np.array(list(found.values())).T
        print(f"For {RARE:g}, the error is {error.max():.0%} at most, and std is {np.median(std):.0%} in the median.")


if __name__ == "__main__":
    main(options(__doc__, 100, ("probability", "statistic", "rare"), first_seed=RANGES["report"]))
