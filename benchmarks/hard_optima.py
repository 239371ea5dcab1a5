"""Two hard optima that others set: python -m benchmarks.hard_optima

In `mf2.adjustable.hartmann3(0.5)` the cheap level's basins are shifted. The limits of BoTorch's spring leave a sliver
of its box.
"""

import numpy as np
from botorch.test_functions.synthetic import TensionCompressionString
from scipy.stats import wilcoxon

import mfbo
from benchmarks.common import compared, options, table
from benchmarks.suite import FromMf2
from mfbo.problems import from_botorch

COSTS, FLOOR = [12, 16], 1e-4
SPRINGS = 10


class ShiftedHartmann(FromMf2):
    fidelity, maximize = mfbo.Levels("level", [0, 1], [0.2, 1]), False

    def __init__(self):
        super().__init__("hartmann3", 0.5)


def hartmann(args):
    problems, regrets = {"Hartmann": ShiftedHartmann()}, {}
    for method in ("default", "one-level", "log-ei"):
        shared = {"goal": mfbo.Minimize(), "budget": COSTS[-1], "at": COSTS, "peer": method == "log-ei"}
        curves = compared(f"hartmann3_{method}", problems, [method], args, **shared).curves["Hartmann"][method]
        regrets[method] = np.maximum(curves.at(COSTS), FLOOR)
    rows = []
    for column, cost in enumerate(COSTS):
        own = regrets["default"][:, column]
        for method, each in regrets.items():
            gaps = np.log(own / each[:, column])
            chance = float(wilcoxon(gaps, alternative="greater").pvalue) if gaps.any() else ""
            rows.append(
                [cost, method, float(np.median(each[:, column])), f"{(gaps < 0).sum()} and {(gaps > 0).sum()}", chance]
            )
    table(["Cost", "Method", "Median regret", "The default was better and worse", "p that it is no worse"], rows)


def spring(args):
    problem = from_botorch(TensionCompressionString())
    goal = mfbo.Minimize(output="f", subject_to=problem.subject_to)
    found = compared("spring", {"Spring": problem}, ["default"], args, goal=goal, budget=28, repetitions=SPRINGS)
    shares = np.sort(found.curves["Spring"]["default"].error[:, -1]) / problem.optimum
    print(f"The spring's regret is {np.median(shares):.2%} in the median of {SPRINGS}, and at most {shares[-1]:.2%}.")


if __name__ == "__main__":
    arguments = options(__doc__, 36, ("hartmann", "spring"))
    for part in arguments.only:
        {"hartmann": hartmann, "spring": spring}[part](arguments)
