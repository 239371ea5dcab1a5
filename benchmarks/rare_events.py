"""Failure probabilities against their truths: python -m benchmarks.rare_events"""

import bisect
import math

import numpy as np
from scipy import stats

import mfbo
from benchmarks.common import compared, options, table, verdict
from mfbo import problems
from mfbo.space.marginals import with_moments


class Formula(problems.Problem):
    """A design problem. Its cheap level is a scaled copy with a smooth error."""

    fidelity, threshold = problems.FourBranch.fidelity, 0.0

    def __init__(self, inputs, formula, error, probability):
        super().__init__()
        self.inputs = {f"x{i}": each for i, each in enumerate(inputs)}
        self.formula, self.error, self.probability = formula, error, probability

    def evaluate(self, X):
        runs = [(run[:-1], run[-1]) for run in X.numpy(force=True)]
        return X.new_tensor(
            [self.formula(x) if level == 2 else 0.8 * self.formula(x) + self.error(x) for x, level in runs]
        )


def shaft(x):
    return x[0] - 32 / (math.pi * x[1] ** 3) * np.sqrt(x[2] ** 2 * x[3] ** 2 / 16 + x[4] ** 2)


NORMAL = stats.norm()
SHAFT = [
    stats.uniform(70, 10),
    stats.norm(39, 0.1),
    with_moments("gumbel", 1500, 350),
    stats.norm(400, 0.1),
    stats.norm(25e4, 35e3),
]
# Each has its problem and its number of runs. The defaults were chosen on these.
DESIGN = {
    "Shaft": (Formula(SHAFT, shaft, lambda x: 5 + x[2] / 1000, 7.73e-4), 40),
    "Hyperbolas": (Formula([NORMAL] * 2, lambda x: 12.5 - abs(x[0] * x[1]), lambda x: 1 + x[0] / 5, 8.04e-7), 60),
    "Waves": (
        Formula(
            [stats.norm(1.5), stats.norm(2.5)],
            lambda x: math.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
            lambda x: x[0] / 5,
            3.13e-2,
        ),
        40,
    ),
    "Parabola": (
        Formula(
            [NORMAL] * 4,
            lambda x: 5 - x[0] - 0.3 * x[1] ** 2 + 0.1 * x[2] ** 2 + math.sin(x[3]) / 3,
            lambda x: 0.5 + x[1] / 9,
            2.049e-4,
        ),
        50,
    ),
    "Exponentials": (
        Formula([stats.expon()] * 20, lambda x: x.sum() - 5.5, lambda x: 0.5 + x[0] / 5, stats.gamma(20).cdf(5.5)),
        100,
    ),
    "Bowl": (
        Formula(
            [stats.uniform()] * 2,
            lambda x: math.sin(5 * x[0]) + 2 * (x[1] - 0.4) ** 2 + 0.6,
            lambda x: 0.3 * x[0],
            0.1748,
        ),
        20,
    ),
}
# Each has its problem and its published number of runs, or 60.
STANDARD = {
    "Four branches": (problems.FourBranch(), 126),
    "Four branches, rare": (problems.FourBranch(rare=True), 60),
    "Gayton's hat": (problems.GaytonHat(), 26),
    "Oscillator": (problems.NonlinearOscillator(), 58),
    "Oscillator, 9e-6": (problems.NonlinearOscillator(0.6), 67),
    "Oscillator, 2e-8": (problems.NonlinearOscillator(0.45), 67),
    "Sum of 10": (problems.NormalSum(), 60),
    "Damped oscillator": (problems.DampedOscillator(), 680),
}
CASES = DESIGN | STANDARD


def scores(model, problem, answer):
    """The relative error, the error in reported deviations, and whether the interval holds the truth."""
    truth = problem.probability
    return {
        "error": [abs(each.value / truth - 1) for each in answer],
        "deviations": [(each.value - truth) / each.std for each in answer],
        "covered": [each.interval[0] <= truth <= each.interval[1] for each in answer],
    }


LADDER = (2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64)
# The damped oscillator's published 680 runs would take too long, so it gets half, and no ladder.
LONGEST = 340


def main():
    args = options(__doc__, 20, ("published", "tolerance", "ladder", "design"))
    short = [name for name, (_, runs) in STANDARD.items() if runs <= LONGEST]

    def figures(name, budget, cheap=False, tolerance=None):
        problem, label = CASES[name][0], f"{name}, {budget}, {tolerance}"
        goal = mfbo.Exceedance(problem.threshold, above=False, tolerance=tolerance)
        # Long studies choose several runs at once, to keep the benchmark short.
        method = {"method": "default" if cheap else "one-level", "inference": "auto", "q": 1 + budget // 101}
        found = compared(
            "rare_events", {label: problem}, {method["method"]: method}, args, goal=goal, budget=budget, error=scores
        )
        curves = found.curves[label][method["method"]]
        return {key: each[:, -1] for key, each in curves.error.items()} | {"runs": np.array(list(map(len, curves.X)))}

    def wanted(name):
        return 0.1 if CASES[name][0].probability < 1e-6 else 0.05

    def summary(found):
        spread = math.sqrt(np.mean(found["deviations"] ** 2))
        return [np.median(found["error"]), max(found["error"]), found["covered"].mean(), spread]

    def joined(groups):
        return {key: np.concatenate([group[key] for group in groups]) for key in groups[0]}

    columns = ["median error", "largest", "coverage", "errors in deviations"]
    for part, cases in (("published", STANDARD), ("design", DESIGN)):
        if part in args.only:
            found = {name: figures(name, min(runs, LONGEST)) for name, (_, runs) in cases.items()}
            rows = [[name, CASES[name][0].probability, each["runs"][0], *summary(each)] for name, each in found.items()]
            overall = summary(joined(list(found.values())))
            table(["Case", "truth", "runs", *columns], [*rows, ["All", "-", "-", *overall]])
            verdict("median errors", all(row[3] <= wanted(row[0]) for row in rows))
            verdict("coverage", overall[2] >= 0.9 and min(row[5] for row in rows) >= 0.75)
            verdict("errors of 0.5 to 1.5 deviations", 0.5 <= overall[3] <= 1.5)
    if "tolerance" in args.only:
        found = {name: figures(name, 100, tolerance=0.05) for name in short}
        found["All"] = joined(list(found.values()))
        rows = [[name, np.median(f["runs"]), np.mean(f["error"] <= 0.1), *summary(f)] for name, f in found.items()]
        table(["With tolerance=0.05", "runs", "within 10%", *columns], rows)
        verdict("nine in ten stop within 10%", rows[-1][2] >= 0.9)
    if "ladder" in args.only:
        rows = []
        for name in short:
            least = []
            for cheap in (False, True):
                ladder = [budget for budget in LADDER if budget < min([*least, 64]) + 1]

                def suffices(budget, name=name, cheap=cheap):
                    return np.median(figures(name, budget, cheap)["error"]) <= wanted(name)

                least.append([*ladder, math.inf][bisect.bisect_left(ladder, True, key=suffices)])
            there = [
                summary(figures(name, cost, cheap))[2] if cost < math.inf else "-"
                for cheap, cost in zip((False, True), least, strict=True)
            ]
            rows.append([name, STANDARD[name][1], *least, least[1] / least[0], *there])
        table(["Cost that reaches the error", "published", "one level", "two", "ratio", "coverage, one", "two"], rows)
        verdict("a cheap level halves the cost", all(row[4] <= 0.5 for row in rows))


if __name__ == "__main__":
    main()
