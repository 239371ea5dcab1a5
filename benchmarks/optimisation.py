"""Regret at equal cost, against no cheap level and against peers: python -m benchmarks.optimisation"""

import numpy as np
import torch
from scipy.stats import gmean

import mfbo
from benchmarks import optuna_peer, suite
from benchmarks.common import collect, compared, median, options, table, verdict

# The inference changes the error bar on the answer, and not where it is.
OWN = {"Default": {"inference": "auto"}, "No cheap level": "one-level"}
FLOOR = 1e-4  # Of the response's range. Smaller regrets count as equal.


def outcome(model, problem, answer):
    """The regret as a share of the range, and the error of the reported value in its deviations."""
    truth = problem.truth(torch.stack([each.X[: len(problem.inputs)].cpu() for each in answer])).numpy()
    return {
        "regret": abs(truth - problem.optimum) / suite.response_range(problem),
        "deviations": [abs(y - each.value) / max(each.std, 1e-12) for y, each in zip(truth, answer, strict=True)],
    }


def report(half, args):
    problems = {name: suite.problem_named(name) for name in suite.HALVES[half]}
    shared = {
        "goal": lambda p: mfbo.Maximize() if p.maximize else mfbo.Minimize(),
        "budget": suite.budget,
        "error": outcome,
    }
    own = compared("optimisation", problems, OWN, args, **shared)
    log_ei = compared("optimisation_log_ei", problems, {"log-EI": "log-ei"}, args, peer=True, **shared)
    cases = [(name, seed) for seed in range(args.repetitions) for name in problems]
    optuna = collect("optimisation_optuna", optuna_peer.regret, cases, args, peer=True)
    regrets = {
        name: {
            label: np.median(each.error["regret"]) for label, each in (own.curves[name] | log_ei.curves[name]).items()
        }
        | {"Optuna": median(optuna, name) / suite.response_range(problem)}
        for name, problem in problems.items()
    }
    beyond = {name: np.mean(own.curves[name]["Default"].error["deviations"] > 3) for name in problems}
    rows = [
        [name, *(f"{regret:.1e}" for regret in row.values()), f"{beyond[name]:.0%}"] for name, row in regrets.items()
    ]
    table([f"{half}: median regret over the range", *OWN, "log-EI", "Optuna", "Beyond 3 deviations"], rows)
    behind = [name for name, row in regrets.items() if row["Default"] > max(FLOOR, 1.5 * row["No cheap level"])]
    verdict(f"{half}: at most 1.5 times the regret with no cheap level (not on {behind})", not behind)
    honest = [row for name, row in regrets.items() if name not in suite.MISLEADING]
    ratio = gmean([max(row["Default"], FLOOR) / max(row["No cheap level"], FLOOR) for row in honest])
    verdict(f"{half}: at most half of it where the cheap level is honest ({ratio:.2f})", ratio <= 0.5)
    lost = [
        (n, peer)
        for n, row in regrets.items()
        for peer in ("log-EI", "Optuna")
        if row["Default"] > max(FLOOR, row[peer])
    ]
    verdict(f"{half}: level with or ahead of each peer (not on {lost})", not lost)
    share = np.mean(list(beyond.values()))
    verdict(f"{half}: at most 5% of the optima are beyond three deviations ({share:.1%})", share <= 0.05)


if __name__ == "__main__":
    args = options(__doc__, 20, tuple(suite.HALVES))
    for half in args.only:
        report(half, args)
