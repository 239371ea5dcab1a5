"""Regret at equal cost, against BoTorch: python -m benchmarks.optimisation"""

import numpy as np

import mfbo
from benchmarks.common import collect, median, options, table, verdict
from benchmarks.optimisation_peers import PROBLEMS, budget, entropy_search, log_ei

METHODS = ("knowledge-gradient", "eqi")
NAMES = [name for name in PROBLEMS if name != "Hartmann 6"]  # Whose entropy searches take over an hour.


NOISY = "Hartmann 3, noise sd 0.1"


def regret(method, name, seed, device):
    problem, noisy, rng = PROBLEMS[name.split(",")[0]](), name == NOISY, np.random.default_rng(seed)
    goal = (mfbo.Maximize if problem.maximize else mfbo.Minimize)(method)
    # The inference changes the error bar on the answer, not where it is.
    study = mfbo.Study(
        problem.inputs,
        problem.fidelity,
        goal=goal,
        budget=budget(problem),
        noisy=noisy,
        seed=seed,
        device=device,
        inference="map",
    )
    result = study.run(lambda **params: problem(**params) + 0.1 * noisy * rng.normal(), progress=False)
    return abs(problem(**result.params) - problem.optimum)


def main():
    args = options(__doc__, 10, METHODS)
    cases = [(name, seed) for seed in range(args.repetitions) for name in NAMES]
    ours = collect("optimisation", regret, [(m, *case, args.device) for case in cases for m in args.only], args)
    single = collect("optimisation_log_ei", log_ei, cases, args, peer=True)
    entropy = collect("optimisation_entropy", entropy_search, cases, args, peer=True)
    rows = {
        name: [*(median(ours, m, name) for m in args.only), median(single, name), median(entropy, name)]
        for name in NAMES
    }
    table(["Median regret", *args.only, "log-EI", "entropy search"], [[name, *row] for name, row in rows.items()])
    noisy = collect(
        "optimisation", regret, [(m, NOISY, s, args.device) for s in range(args.repetitions) for m in args.only], args
    )
    table(["Median regret", *args.only], [[NOISY, *(median(noisy, m) for m in args.only)]])
    for i, method in enumerate(args.only):
        verdict(f"{method}: below log-EI on all", all(row[i] < row[-2] for row in rows.values()))
        verdict(
            f"{method}: no higher than entropy search on four", sum(row[i] <= row[-1] for row in rows.values()) >= 4
        )
        verdict(f"{method}: within twice log-EI where misled", rows["Misleading"][i] <= 2 * rows["Misleading"][-2])


if __name__ == "__main__":
    main()
