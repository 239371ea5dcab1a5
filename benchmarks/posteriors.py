"""Calibration against MCMC on the simulator itself, and against PyVBMC, which needs `pip install pyvbmc`.

    python -m benchmarks.posteriors

A posterior is right if each mean is within 0.2 of its deviation, and each deviation within 20%. One repetition of all
the parts takes about twenty minutes on one core, so choose some with --only.
"""

import warnings

import numpy as np

import mfbo
from benchmarks.common import collect, options, pick, table
from benchmarks.inverse_problems import PROBLEMS, pyvbmc, reference

BUDGETS = {"banana": 24, "two modes": 40, "heat": 40, "beam": 64, "aquifer": 80}
# The cheap level, the share of the budget, and whether the truth is drawn from the prior.
PARTS = {
    "one level": (None, 1, False),
    "two levels": (0, 1 / 2, False),
    "biased": (-1, 1 / 2, False),
    "coverage": (None, 1 / 4, True),
}


def calibrated(name, part, seed):
    problem, (cheap, share, is_drawn) = PROBLEMS[name], PARTS[part]
    truth = np.random.default_rng([seed, 1]).uniform(*problem.bounds) if is_drawn else np.array(problem.truth)
    observed = problem.measured(truth, seed if is_drawn else 0)

    def named(y):
        return {"curve": y} if problem.is_curve else {f"y{i}": value for i, value in enumerate(y)}

    def simulate(level=1, **x):
        return named(problem.at(np.array([x[name] for name in problem.inputs]), level))

    study = mfbo.Study(
        problem.inputs,
        None if cheap is None else mfbo.Levels("level", [cheap, 1], [0.1, 1]),
        outputs={"curve": mfbo.Output(len(observed))} if problem.is_curve else list(named(observed)),
        goal=mfbo.Calibrate(named(observed), named(problem.noise)),
        budget=share * BUDGETS[name],
        seed=seed,
    )
    with warnings.catch_warnings(action="ignore"):
        result = study.run(simulate, progress=False)
    details = {key: np.array(list(result.details[key].values())) for key in ("mean", "std", "interval")}
    held = (details["interval"][:, 0] <= truth) & (truth <= details["interval"][:, 1])
    return {
        "mean": details["mean"].tolist(),
        "std": details["std"].tolist(),
        "held": held.tolist(),
        "error": result.error,
    }


def errors(mean, std, truth):
    """The worst mean's, in deviations, and the worst deviation's, as a share."""
    return np.max(np.abs(np.subtract(mean, truth["mean"])) / truth["std"]), np.max(
        np.abs(np.divide(std, truth["std"]) - 1)
    )


def is_right(mean, std, truth):
    return all(np.less_equal(errors(mean, std, truth), 0.2))


def runs_needed(steps, truth):
    """When PyVBMC is first right, which flatters it, since a user could not know to stop there."""
    return next((runs for runs, mean, std in steps if is_right(mean, std, truth)), np.inf)


def main():
    args = options(__doc__, 2, ["peer", *PARTS], peer_repetitions=3)
    truths = collect("mcmc", reference, [(name,) for name in PROBLEMS], args, peer=True)
    if "peer" in args.only:
        cases = [(name, seed) for seed in range(args.peer_repetitions) for name in PROBLEMS]
        peer, rows = collect("pyvbmc", pyvbmc, cases, args, peer=True), []
        for name in PROBLEMS:
            runs, truth = pick(peer, name), truths[name,]
            needed, taken = [runs_needed(steps, truth) for steps in runs], [steps[-1][0] for steps in runs]
            right = sum(is_right(*steps[-1][1:], truth) for steps in runs)
            rows.append([name, truth["drift"], np.median(needed), np.median(taken), f"{right} of {len(runs)}"])
        table(["Problem", "MCMC's drift", "PyVBMC first right", "PyVBMC stops", "Right when it stops"], rows)
    parts = [part for part in args.only if part in PARTS]
    cases = [(name, part, seed) for seed in range(args.repetitions) for part in parts for name in PROBLEMS]
    results, rows = collect("posteriors", calibrated, cases, args), []
    for part in parts:
        for name in PROBLEMS:
            runs, truth = pick(results, name, part), truths[name,]
            row = [part, name, PARTS[part][1] * float(BUDGETS[name])]
            if part == "coverage":
                rows.append([*row, "", "", f"{np.mean([run['held'] for run in runs]):.0%} held"])
                continue
            found = np.array([errors(run["mean"], run["std"], truth) for run in runs])
            spans = [f"{np.median(column):.2f} ({column.max():.2f})" for column in found.T]
            rows.append([*row, *spans, f"{(found <= 0.2).all(axis=1).sum()} of {len(runs)}"])
    table(["Part", "Problem", "Cost", "Error of the means: median (worst)", "Of the deviations", "Right"], rows)


if __name__ == "__main__":
    main()
