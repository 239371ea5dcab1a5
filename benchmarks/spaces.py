"""Pools, categories, regions and Sobol' indices: python -m benchmarks.spaces"""

import math
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP
from botorch.optim import optimize_acqf_mixed_alternating
from gpytorch.mlls import ExactMarginalLogLikelihood

import mfbo
from benchmarks.common import collect, median, options, pick, table, verdict

POOLS = {"cofs": 0.065, "freesolv": 0.1}
POOL_BUDGET = 40


def screening(name, seed):
    """The cost at which the best row is run at the dear level. One more than the budget stands for never."""
    rows = pd.read_csv(Path(os.environ["MFBO_DATA"]) / f"{name}.csv")
    label, *features, _, _ = rows.columns
    levels = mfbo.Levels("level", ["cheap", "dear"], [POOLS[name], 1])
    study = mfbo.Study(
        features, levels, candidates=rows[[label, *features]], goal=mfbo.Maximize(), budget=POOL_BUDGET, seed=seed
    )
    values = rows.set_index(label)
    while trials := study.ask():
        level, row = trials[0].params["level"], trials[0].params[label]
        if level == "dear" and row == values["dear"].idxmax():
            return [study.spent, len(study.trials)]
        study.tell(trials[0], values.loc[row, level])
    return [POOL_BUDGET + 1, len(study.trials)]


def branin(x, c):
    a, b = 15 * x[0] - 5, 15 * x[1]
    value = (
        (b - 5.1 / (4 * math.pi**2) * a**2 + 5 / math.pi * a - 6) ** 2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(a) + 10
    )
    return [1.0, 0.6, 1.4, 0.9][c[0]] * value + [6, 12, 0, 3][c[0]] + 4 * c[0] * x[0]


def wells(x, c):
    center = [[0.2, 0.7, 0.45][c[0]], [0.8, 0.3, 0.55, 0.1][c[1]], 0.5]
    depth = [1.0, 1.3, 0.8][c[0]] + [0.1, 0.0, 0.3, 0.2][c[1]]
    return -depth * math.exp(-3 * sum((a - b) ** 2 for a, b in zip(x, center, strict=True)))


def alloys(x, c):
    offsets = [[0.4, 0.0, 0.9, 0.2, 0.6], [0.3, 0.8, 0.0], [0.0, 0.5, 0.25, 0.7]]
    shift = sum(each[i] for each, i in zip(offsets, c, strict=True))
    return shift + 3 * (x[0] - 0.3 - shift / 5) ** 2 + math.sin(5 * x[1] + c[1]) / 2


# Each has its function, its continuous inputs, its categories' counts and its budget.
MIXED = {"Branin": (branin, 2, [4], 24), "Wells": (wells, 3, [3, 4], 30), "Alloys": (alloys, 2, [5, 3, 4], 30)}


def least(name):
    from scipy.optimize import minimize

    function, d, counts, _ = MIXED[name]
    starts = np.random.default_rng(0).random((6, d))
    return min(minimize(function, x, (c,), bounds=[(0, 1)] * d).fun for c in np.ndindex(*counts) for x in starts)


def mixed(method, name, seed):
    """The regret of the best run. All methods have one fidelity."""
    warnings.simplefilter("ignore")
    function, d, counts, budget = MIXED[name]
    xs, cs = [f"x{i}" for i in range(d)], [f"c{i}" for i in range(len(counts))]
    if method == "mfbo":
        inputs = dict.fromkeys(xs, (0, 1)) | {
            c: mfbo.Categorical(range(count)) for c, count in zip(cs, counts, strict=True)
        }
        study = mfbo.Study(inputs, goal=mfbo.Minimize(), budget=budget, seed=seed)
        while trials := study.ask():
            study.tell(trials[0], function(*([trials[0].params[key] for key in keys] for keys in (xs, cs))))
        return min(trial.value for trial in study.trials) - least(name)
    if method == "Optuna":
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        peer = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, deterministic_objective=True))
        peer.optimize(
            lambda t: function(
                [t.suggest_float(x, 0, 1) for x in xs],
                [t.suggest_categorical(c, range(n)) for c, n in zip(cs, counts, strict=True)],
            ),
            budget,
        )
        return peer.best_value - least(name)
    torch.manual_seed(seed)
    X = torch.quasirandom.SobolEngine(d + len(counts), True, seed).draw(10, dtype=torch.float64)
    X[:, d:] = (X[:, d:] * torch.tensor(counts)).floor()
    box = X.new_tensor([[0] * X.shape[1], [1] * d + [count - 1 for count in counts]])
    categories = {d + i: list(map(float, range(count))) for i, count in enumerate(counts)}
    while True:
        Y = X.new_tensor([[-function(row[:d], list(map(round, row[d:])))] for row in X.tolist()])
        if len(X) == budget:
            return -float(Y.max()) - least(name)
        model = MixedSingleTaskGP(X, Y, list(categories), 1e-6 * Y.var().expand_as(Y))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        gain = LogExpectedImprovement(model, Y.max())
        X = torch.cat(
            [X, optimize_acqf_mixed_alternating(gain, box, cat_dims=categories, raw_samples=256, num_restarts=4)[0]]
        )


def ishigami(seed):
    """The largest error of the six indices, and the share of them that are within two reported deviations."""
    study = mfbo.Study(dict.fromkeys("abc", (-math.pi, math.pi)), goal=mfbo.Emulate(), budget=100, seed=seed)
    while trials := study.ask(5):
        for trial in trials:
            a, b, c = trial.params.values()
            study.tell(trial, math.sin(a) * (1 + 0.1 * c**4) + 7 * math.sin(b) ** 2)
    found = study.sensitivity()
    errors = np.abs(
        np.array([*found.first.values(), *found.total.values()]) - [0.3139, 0.4424, 0, 0.5576, 0.4424, 0.2437]
    )
    return [errors.max(), np.mean(errors <= 2 * np.array([*found.first_std.values(), *found.total_std.values()]))]


def step_seconds(kind, seed):
    """The median step in five inputs. The optimum is on the region's edge."""
    inputs = dict.fromkeys("abcde", (0, 1)) | (
        {name: mfbo.Categorical(range(4)) for name in "de"} if kind == "categories" else {}
    )
    allowed = ["a + b <= 0.7", "c**2 + d**2 <= 0.5"] if kind == "region" else None
    study = mfbo.Study(
        inputs, mfbo.Levels("level", [0, 1], [0.2, 1]), goal=mfbo.Minimize(), budget=30, seed=seed, allowed=allowed
    )
    times = []
    for _ in range(60):
        start = time.perf_counter()
        (trial,) = study.ask()
        times.append(time.perf_counter() - start)
        *x, level = trial.params.values()
        study.tell(
            trial,
            sum(math.sin(3 * u + i) * (u - 0.6) ** 2 + (u - 0.6) ** 2 for i, u in enumerate(x))
            + (1 - level) * x[0] / 5,
        )
    return float(np.median([gap for gap in times if gap > 0.01]))


def main():
    args = options(__doc__, 20, ("cofs", "freesolv", "mixed", "ishigami", "step"), peer_repetitions=5)
    seeds = range(args.repetitions)
    for name in set(POOLS) & set(args.only):
        costs = np.array(pick(collect("pools", screening, [(name, seed) for seed in seeds], args)))[:, 0]
        table(
            [name, "mean cost", "median", "found"],
            [[len(costs), costs.mean(), np.median(costs), int((costs <= POOL_BUDGET).sum())]],
        )
    if "mixed" in args.only:
        found = collect("mixed", mixed, [("mfbo", name, seed) for seed in seeds for name in MIXED], args)
        cases = [
            (method, name, seed)
            for seed in range(args.peer_repetitions)
            for name in MIXED
            for method in ("Optuna", "BoTorch")
        ]
        found |= collect("mixed", mixed, cases, args, peer=True)
        rows = [[name, *(median(found, method, name) for method in ("mfbo", "BoTorch", "Optuna"))] for name in MIXED]
        table(["Median regret", "mfbo", "BoTorch", "Optuna"], rows)
        verdict("below both peers", all(row[1] < min(row[2:]) for row in rows))
    if "ishigami" in args.only:
        errors, inside = np.array(pick(collect("ishigami", ishigami, [(seed,) for seed in seeds], args))).T
        verdict(
            f"within 0.03 (the worst is {errors.max():.3f}); {inside.mean():.0%} within two deviations",
            errors.max() <= 0.03,
        )
    if "step" in args.only:
        kinds = ("plain", "region", "categories")
        plain, *others = np.median([[step_seconds(kind, seed) for kind in kinds] for seed in range(2)], axis=0)
        verdict(f"at most twice a plain step of {plain:.2f} s: {np.round(others / plain, 2)}", max(others) <= 2 * plain)


if __name__ == "__main__":
    main()
