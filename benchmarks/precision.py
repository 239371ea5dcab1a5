"""EQI with tunable precision, sections 7.1 and 7.2 of the paper: python -m benchmarks.precision"""

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

import mfbo
from benchmarks.common import collect, median, options, pick, table
from mfbo.problems import TunableAckley, TunableCurve, TunableHartmann

# The function, its initial points, the budget and tau; then table 4's distinct points and steps at the best one.
CONFIGURATIONS = {
    "Ackley, 0.05": (TunableAckley, 25, 500, 0.05, (76, 70, 45, 44), (6, 6, 43, 40)),
    "Ackley, 0.2": (TunableAckley, 50, 1000, 0.2, (72, 63, 87, 98), (21, 64, 15, 11)),
    "Hartman, 0.2": (TunableHartmann, 60, 1200, 0.2, (130, 118, 117, 103), (5, 8, 23, 38)),
}
GOALS = {
    "EQI.50": mfbo.Minimize("eqi", beta=0.5, increment=1, initial_steps=10),
    "EQI.90": mfbo.Minimize("eqi", beta=0.9, increment=1, initial_steps=10),
    "AEI": mfbo.Minimize("aei", beta=0.8413, increment=10, initial_steps=10),
    "EI": mfbo.Minimize("ei", beta=0.5, increment=10, initial_steps=10),
}


def summary(problem, study):
    result = study.run(problem, progress=False)
    regret = float(problem.truth(torch.tensor(list(result.params.values())))) - problem.optimum
    return [regret, result.std, result.details["points"], result.details["steps"]]


def curve(allocation, seed, device):
    problem, kernel = TunableCurve(seed=seed), RBFKernel().double()
    kernel.lengthscale = 0.1
    study = mfbo.Study(
        problem.inputs,
        problem.fidelity,
        goal=mfbo.Minimize(allocation=allocation),
        budget=75,
        initial=5,
        refit=0,
        seed=seed,
        device=device,
        model_options={"covar_module": kernel.requires_grad_(False)},
    )
    for x in np.linspace(0, 1, 5):
        study.add({"x": x, "steps": 5}, problem(x=x, steps=5))
    return summary(problem, study)


def configuration(name, method, seed, device):
    function, points, budget, tau, *_ = CONFIGURATIONS[name]
    problem = function(variance=10 * tau**2, seed=seed)
    study = mfbo.Study(
        problem.inputs,
        problem.fidelity,
        goal=GOALS[method],
        budget=budget,
        initial=points,
        refit=0,
        seed=seed,
        device=device,
        model_options={"nu": 2.5},
    )
    return summary(problem, study)


def main():
    args = options(__doc__, 10, ("curve", "table"))
    seeds = range(args.repetitions)
    if "curve" in args.only:
        results = collect(
            "curve", curve, [(a, seed, args.device) for seed in seeds for a in ("online", "constant")], args
        )
        table(
            ["Section 7.1, medians", "regret", "sd", "points", "steps at the best"],
            [[a, *median(results, a)] for a in ("online", "constant")],
        )
    if "table" in args.only:
        cases = [(name, method, seed, args.device) for seed in seeds for name in CONFIGURATIONS for method in GOALS]
        results, rows = collect("table_3", configuration, cases, args), []
        for name, (*_, points, steps) in CONFIGURATIONS.items():
            for i, method in enumerate(GOALS):
                mean = np.mean(pick(results, name, method), axis=0)
                rows.append(
                    [
                        name,
                        method,
                        *median(results, name, method)[:2],
                        round(mean[2]),
                        points[i],
                        round(mean[3]),
                        steps[i],
                    ]
                )
        table(
            [
                "Function, tau",
                "Method",
                "Median regret",
                "Median sd",
                "Points",
                "(paper)",
                "Steps at the best",
                "(paper)",
            ],
            rows,
        )


if __name__ == "__main__":
    main()
