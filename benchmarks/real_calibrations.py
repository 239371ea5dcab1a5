"""Calibration to public data, from wide priors: python -m benchmarks.real_calibrations

It reads `nist/*.dat` and `lynx_hare.csv` from the folder that `MFBO_DATA` names.
"""

import os
import re
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import integrate, stats

import mfbo
from benchmarks.common import collect, options, pick, table

# Each regression's formula, its unknowns' bounds and its budget.
NIST = {
    "Misra1a": (lambda x, b1, b2: b1 * (1 - np.exp(-b2 * x)), [(100, 600), (1e-4, 1e-3)], 24),
    "Eckerle4": (
        lambda x, b1, b2, b3: b1 / b2 * np.exp(-(((x - b3) / b2) ** 2) / 2),
        [(0.5, 3), (2, 12), (420, 500)],
        40,
    ),
    "Rat42": (lambda x, b1, b2, b3: b1 / (1 + np.exp(b2 - b3 * x)), [(50, 120), (1, 4), (0.03, 0.15)], 40),
    "Chwirut2": (
        lambda x, b1, b2, b3: np.exp(-b1 * x) / (b2 + b3 * x),
        [(0.05, 0.4), (0.001, 0.02), (0.005, 0.03)],
        40,
    ),
}
# The means and the deviations of posteriordb's reference posterior.
LYNX = np.array([[0.547, 0.063], [0.0278, 0.0042], [0.8, 0.089], [0.0241, 0.0035], [34, 2.9], [5.94, 0.53]])


def regression(name, seed, _):
    """A study of one of NIST's as a curve, its simulator, and the certified values and deviations."""
    (formula, bounds, budget), text = NIST[name], Path(os.environ["MFBO_DATA"], "nist", f"{name}.dat").read_text()
    certified = np.array([line.split()[-2:] for line in re.findall(r"^ *b\d =.*", text, re.MULTILINE)], dtype=float)
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    goal = mfbo.Calibrate({"y": y}, float(re.search(r"Residual Standard Deviation: +(\S+)", text)[1]))
    inputs = {f"b{i}": own for i, own in enumerate(bounds, 1)}
    study = mfbo.Study(inputs, outputs={"y": mfbo.Output(size=len(x))}, goal=goal, budget=budget, seed=seed)
    return study, lambda **unknowns: {"y": formula(x, **unknowns)}, certified


def populations(a, b, c, d, hares, lynxes):
    def rates(logarithms, _):
        return [a - b * np.exp(logarithms[1]), d * np.exp(logarithms[0]) - c]

    return dict(
        zip(("hare", "lynx"), np.exp(integrate.odeint(rates, np.log([hares, lynxes]), np.arange(21))).T, strict=True)
    )


def lynx(_, seed, budget):
    """The same for the lynx and the hare, with the published priors."""
    rate, factor = (stats.truncnorm(-mean / std, np.inf, mean, std) for mean, std in ((1, 0.5), (0.05, 0.05)))
    first = stats.lognorm(1, scale=10)
    inputs = {"a": rate, "b": factor, "c": rate, "d": factor, "hares": first, "lynxes": first}
    goal = mfbo.Calibrate(Path(os.environ["MFBO_DATA"], "lynx_hare.csv"), errors="lognormal")
    outputs = dict.fromkeys(("hare", "lynx"), mfbo.Output(size=21))
    return mfbo.Study(inputs, outputs=outputs, goal=goal, budget=budget, seed=seed), populations, LYNX


def errors(name, seed, budget):
    """The worst error of a mean in deviations, that of a deviation as a share, the result's `error`, and seconds."""
    warnings.simplefilter("ignore")
    study, simulator, reference = (regression if name in NIST else lynx)(name, seed, budget)
    start, result = time.process_time(), study.run(simulator, progress=False)
    mean, std = (np.array(list(result.details[key].values())) for key in ("mean", "std"))
    worst = [np.abs(each).max() for each in ((mean - reference[:, 0]) / reference[:, 1], std / reference[:, 1] - 1)]
    return [*worst, result.error, time.process_time() - start]


def main(args):
    cases = [
        (name, seed, args.lynx_budget * (name not in NIST)) for seed in range(args.repetitions) for name in args.only
    ]
    results = collect("real_calibrations", errors, cases, args)
    rows = ([name, *np.max(pick(results, name), axis=0).tolist()] for name in args.only)
    table(["Data", "Worst mean, in deviations", "Worst deviation, as a share", "Largest error", "Most seconds"], rows)


if __name__ == "__main__":
    main(options(__doc__, 5, (*NIST, "lynx"), lynx_budget=110))
