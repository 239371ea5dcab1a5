"""Emulation on the suite, and ES-LOO on section 5 of its paper: python -m benchmarks.emulation"""

from functools import partial

import numpy as np
import torch
from scipy.stats import gmean

import mfbo
from benchmarks import suite
from benchmarks.common import compared, options, table, verdict
from mfbo.problems import Waves

ES_LOO = {"goal": mfbo.Emulate("es-loo"), "initial": [8, 4]}
EXAMPLE = {
    "variance": {"initial": [8, 4]},
    "ES-LOO": ES_LOO,
    "ES-LOO, batches of 5": ES_LOO | {"q": 5},
    "ES-LOO, 3 edge points": ES_LOO | {"goal": mfbo.Emulate("es-loo", edge_points=3)},
    "ES-LOO as published": ES_LOO | {"goal": mfbo.Emulate("es-loo", published=True)},
    "ES-LOO, dear level alone": ES_LOO | {"fidelity": None, "initial": 5},
}
ONE_SHOT_RATIOS = (2, 4, 8)
COST_RATIOS = (1, 5, 20, 100, 500)


def nrmse(model, problem, predict):
    """The paper's, which is over the response's range."""
    ticks = torch.linspace(0, 1, 38, dtype=torch.float64)
    X = torch.cartesian_prod(ticks, ticks)
    truth = problem.truth(X).numpy()
    return [np.sqrt(np.mean((each.mean - truth) ** 2)) / np.ptp(truth) for each in predict(X)]


def dear_runs(curves):
    return np.median([(runs[:, -1] == 2).sum() for runs in curves.X])


def one_shot(ratio, problem):
    return {"initial": suite.one_shot_sizes(problem, ratio)}


def half_of_suite(half, args):
    methods = {"default": "default", "alone": "one-level"} | {f"1:{r}": partial(one_shot, r) for r in ONE_SHOT_RATIOS}
    problems = {name: suite.problem_named(name) for name in suite.HALVES[half]}
    found = compared("emulation", problems, methods, args, goal=mfbo.Emulate(), budget=suite.budget)
    errors = {name: [np.median(each.error) for each in own.values()] for name, own in found.curves.items()}
    rows = {name: [default, alone, min(one_shots)] for name, (default, alone, *one_shots) in errors.items()}
    table(
        [f"{half}: median NRMSE", "Default", "No cheap level", "Best one-shot design"],
        [[name, *(f"{error:.2g}" for error in row)] for name, row in rows.items()],
    )
    behind = {name: round(float(row[0] / row[1]), 2) for name, row in rows.items() if row[0] > 1.3 * row[1]}
    verdict(f"{half}: at most 1.3 times the error with no cheap level (not on {behind})", not behind)
    ratio = gmean([row[0] / row[1] for name, row in rows.items() if name not in suite.MISLEADING])
    verdict(f"{half}: at most half of it where the cheap level is honest ({ratio:.2f})", ratio <= 0.5)
    lost = {name: round(float(row[0] / row[2]), 2) for name, row in rows.items() if row[0] > row[2]}
    overall = gmean([row[0] / row[2] for row in rows.values()])
    verdict(f"{half}: no worse than the best one-shot design ({overall:.2f} times overall; not on {lost})", not lost)


def example(args):
    """ES-LOO's initial design costs 44, with its partners, and the paper adds 86."""
    found = compared("waves", {"Waves": Waves()}, EXAMPLE, args, goal=mfbo.Emulate(), budget=130, error=nrmse)
    rows = [[name, np.median(each.error), dear_runs(each)] for name, each in found.curves["Waves"].items()]
    table(["At a cost of 130", "Median NRMSE", "Dear runs"], rows)
    verdict("the default is at most 0.15", rows[0][1] <= 0.15)
    verdict("ES-LOO is at most 0.18", rows[1][1] <= 0.18)


def ratios(args):
    """With no random choices. The budget buys the initial design, and 20 cheap runs and 10 dear ones."""
    problems = {f"1:{ratio}": Waves(costs=(1, ratio)) for ratio in COST_RATIOS}
    method = {"ES-LOO": {"goal": mfbo.Emulate("es-loo", random_every=0), "initial": [8, 4]}}
    shared = {"goal": mfbo.Emulate(), "budget": lambda problem: 32 + 14 * problem.fidelity.costs[1], "error": nrmse}
    found = compared("waves_ratios", problems, method, args, **shared).curves
    rows = [[name, dear_runs(own["ES-LOO"]), np.median(own["ES-LOO"].error)] for name, own in found.items()]
    table(["Cost ratio", "Dear runs", "Median NRMSE"], rows)


if __name__ == "__main__":
    parts = {"example": example, "ratios": ratios} | {half: partial(half_of_suite, half) for half in suite.HALVES}
    args = options(__doc__, 20, tuple(parts))
    for part in args.only:
        parts[part](args)
