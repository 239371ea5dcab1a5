"""Constrained optima against smt-optim's MFSEGO and BoTorch's constrained log-EI: python -m benchmarks.constrained"""

import time
import warnings

import numpy as np

import mfbo
from benchmarks.common import collect, options, pick, table, verdict
from benchmarks.constrained_peers import BUDGET, COSTS, OPTIMA, Constrained, log_ei, mfsego

REGRET = 0.01


def own(name, seed):
    """The runs, the seconds of each step, the cost at which the answer is first good enough, and the last answer."""
    problem = Constrained(name)
    study = mfbo.Study(
        {"a": tuple(problem.bounds[0]), "b": tuple(problem.bounds[1])},
        mfbo.Levels("level", [0, 1], COSTS),
        outputs=["f", "g"],
        goal=mfbo.Minimize(output="f", subject_to=["g <= 0"]),
        budget=BUDGET,
        seed=seed,
        inference="map",
    )
    runs, times, answered, looked = [], [], BUDGET + 1, 5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while not runs or max(answered, cost_to_reach(problem, runs)) > BUDGET:
            start = time.perf_counter()
            if not (trials := study.ask()):
                break
            times.append(time.perf_counter() - start)
            runs.append(list(trials[0].params.values()))
            study.tell(trials[0], dict(zip("fg", problem.outputs(runs[-1][:2], runs[-1][2]), strict=True)))
            if answered > BUDGET and study.spent >= min(looked + 1, BUDGET) - 1e-9:
                looked = study.spent
                answered = looked if problem.regret(list(study.result().params.values())[:2]) <= REGRET else answered
        answer = list(study.result().params.values())[:2]
    return runs, [gap for gap in times if gap > 0.01], answer, answered


def cost_to_reach(problem, runs):
    """Up to the first dear run that is feasible and near enough. One more than the budget stands for never."""
    spent = np.cumsum([COSTS[int(run[-1])] for run in runs])
    reached = [cost for cost, (*x, level) in zip(spent, runs, strict=True) if level and problem.regret(x) <= REGRET]
    return min([*reached, BUDGET + 1])


def least_regret(problem, runs):
    """Among the dear runs. A method stops once it is near enough, so smaller regrets count as equal."""
    return max(REGRET, min(problem.regret(x) for *x, level in runs if level))


def main():
    args = options(__doc__, 20, ("mfbo", "log-ei", "mfsego"), mfsego_repetitions=2)
    found = {}
    for part, peer, count in (("log-ei", log_ei, args.repetitions), ("mfsego", mfsego, args.mfsego_repetitions)):
        if part in args.only:
            cases = [(name, seed, REGRET) for seed in range(count) for name in OPTIMA]
            found[part] = collect(f"constrained_{part}", peer, cases, args, peer=True)
    if "mfbo" in args.only:
        cases = [(name, seed) for seed in range(args.repetitions) for name in OPTIMA]
        found["mfbo"] = collect("constrained", own, cases, args)
    problems = {name: Constrained(name) for name in OPTIMA}

    def medians(title, figure):
        each = {
            part: [np.median([figure(problem, row) for row in pick(rows, name)]) for name, problem in problems.items()]
            for part, rows in found.items()
        }
        table([title, *OPTIMA], [[part, *row] for part, row in each.items()])
        return each

    costs = medians(f"Median cost to a regret of {REGRET}", lambda problem, row: cost_to_reach(problem, row[0]))
    medians("Median regret at the end", lambda problem, row: least_regret(problem, row[0]))
    medians("Seconds a step", lambda _, row: np.median(row[1]))
    for part in set(costs) - {"mfbo"} if "mfbo" in costs else ():
        ratios = np.divide(costs["mfbo"], costs[part])
        mean = np.exp(np.log(ratios).mean())
        verdict(
            f"half of {part}'s cost ({mean:.2f}), and never 1.5 times ({ratios.max():.2f})",
            mean <= 0.5 and ratios.max() <= 1.5,
        )
    if "mfbo" in found:
        answers = [np.median([row[3] for row in pick(found["mfbo"], name)]) for name in OPTIMA]
        table(["Median cost", *OPTIMA], [["until mfbo's answer is near enough", *answers]])
        met = [problems[name].regret(row[2][:2]) < np.inf for (name, _), row in found["mfbo"].items()]
        verdict(f"95% of the answers meet their limits ({np.mean(met):.0%})", np.mean(met) >= 0.95)


if __name__ == "__main__":
    main()
