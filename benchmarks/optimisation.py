"""Regret at equal cost, against no cheap level and against peers: python -m benchmarks.optimisation"""

import warnings

import numpy as np
import torch
from scipy.stats import gmean

import mfbo
from benchmarks import suite
from benchmarks.common import collect, median, options, pick, table, verdict
from benchmarks.optimisation_peers import entropy_search, log_ei, optuna_gp

# BoTorch's entropy search takes minutes for each study, so it is run on the first six problems alone.
ENTROPY_SEARCHED = list(suite.DESIGN)[:6]
FLOOR = 1e-4  # Of the response's range. Smaller regrets count as equal.


def outcome(problem, seed, device, alone=False, inference="auto"):
    """The regret as a share of the range, the error of the reported value in deviations, and whether it warned."""
    warnings.simplefilter("ignore")
    goal = (mfbo.Maximize if problem.maximize else mfbo.Minimize)()
    result = suite.run_study(problem, goal, seed, alone, device=device, inference=inference)[1]
    truth = float(problem.truth(torch.tensor([result.params[name] for name in problem.inputs], dtype=torch.float64)))
    regret = abs(truth - problem.optimum) / suite.response_range(problem)
    return [regret, abs(truth - result.value) / max(result.std, 1e-12), bool(result.warnings)]


def on_suite(who, name, seed, device):
    # The inference changes the error bar on the answer, and not where it is.
    alone = who == "alone"
    return outcome(suite.problem_named(name), seed, device, alone=alone, inference="map" if alone else "auto")


def report(half, names, results, peers):
    own = {name: np.array(pick(results, "default", name)) for name in names}
    regrets = {
        name: {
            "Default": np.median(own[name][:, 0]),
            "No cheap level": median(results, "alone", name)[0],
            **{
                peer: median(found, name) / suite.response_range(suite.problem_named(name))
                for peer, found in peers.items()
                if pick(found, name)
            },
        }
        for name in names
    }
    columns = ["Default", "No cheap level", *peers]
    rows = [
        [
            name,
            *(f"{row[c]:.1e}" if c in row else "-" for c in columns),
            *(f"{np.mean(v):.0%}" for v in (own[name][:, 1] > 3, own[name][:, 2])),
        ]
        for name, row in regrets.items()
    ]
    table([f"{half}: median regret over the range", *columns, "Beyond 3 deviations", "Warned"], rows)
    behind = [name for name, row in regrets.items() if row["Default"] > max(FLOOR, 1.5 * row["No cheap level"])]
    verdict(f"{half}: at most 1.5 times the regret with no cheap level (not on {behind})", not behind)
    honest = [row for name, row in regrets.items() if name not in suite.MISLEADING]
    ratio = gmean([max(row["Default"], FLOOR) / max(row["No cheap level"], FLOOR) for row in honest])
    verdict(f"{half}: at most half of it where the cheap level is honest ({ratio:.2f})", ratio <= 0.5)
    lost = [
        (n, peer) for n, row in regrets.items() for peer in peers if row["Default"] > max(FLOOR, row.get(peer, np.inf))
    ]
    verdict(f"{half}: level with or ahead of each peer (not on {lost})", not lost)
    beyond = np.mean([own[name][:, 1] > 3 for name in names])
    verdict(f"{half}: at most 5% of the optima are beyond three deviations ({beyond:.1%})", beyond <= 0.05)


def main():
    args = options(__doc__, 20, tuple(suite.HALVES))
    seeds = range(args.repetitions)
    for half in (half for half in suite.HALVES if half in args.only):
        names = list(suite.HALVES[half])
        cases = [(who, name, seed, args.device) for seed in seeds for name in names for who in ("default", "alone")]
        searches = {
            "log-EI": ("log_ei", log_ei, names),
            "Optuna": ("optuna", optuna_gp, names),
            "Entropy search": ("entropy", entropy_search, [name for name in names if name in ENTROPY_SEARCHED]),
        }
        peers = {
            peer: collect(f"optimisation_{key}", search, [(name, s) for s in seeds for name in some], args, peer=True)
            for peer, (key, search, some) in searches.items()
        }
        report(half, names, collect("optimisation", on_suite, cases, args), peers)


if __name__ == "__main__":
    main()
