"""EQI with tunable precision, sections 7.1 and 7.2 of the paper: python -m benchmarks.precision"""

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

import mfbo
from benchmarks.common import collect, options, table
from mfbo.acquisition.improvement import quantile_factor
from mfbo.models.moments import predicted
from mfbo.numerics.linalg import take_rows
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


def summaries(problem, goal, repetitions, device, **arguments):
    """For each repetition, the regret and the deviation at its best quantile, its points, and the steps at that one."""
    models = []

    def keep(model):
        models[:] = [model]
        return torch.zeros(repetitions)

    arguments |= {"goal": goal, "repetitions": repetitions, "error": keep, "refit": 0, "seed": 0, "device": device}
    curves = mfbo.run_lockstep(problem.evaluate, problem.inputs, problem.fidelity, **arguments)
    X = torch.tensor(np.stack(curves.X))
    mean, variance = predicted(models[0], X[..., :-1])
    best = (mean + quantile_factor(goal.beta) * variance.sqrt()).argmin(dim=-1, keepdim=True)
    answer = take_rows(X[..., :-1], best)
    steps = (X[..., -1] * (X[..., :-1] == answer).all(dim=-1)).sum(dim=-1)
    points = X.new_tensor([len(runs[:, :-1].unique(dim=0)) for runs in X])
    columns = (problem.truth(answer)[:, 0] - problem.optimum, variance.gather(-1, best)[:, 0].sqrt(), points, steps)
    return torch.stack(columns, dim=-1).tolist()


def curve(allocation, repetitions, device):
    kernel = RBFKernel().double()
    kernel.lengthscale = 0.1
    goal, options = (
        mfbo.Minimize(allocation=allocation, initial_steps=5),
        {"covar_module": kernel.requires_grad_(False)},
    )
    return summaries(TunableCurve(seed=0), goal, repetitions, device, budget=100, initial=5, model_options=options)


def configuration(name, method, repetitions, device):
    function, points, budget, tau, *_ = CONFIGURATIONS[name]
    problem = function(variance=10 * tau**2, seed=0)
    return summaries(
        problem, GOALS[method], repetitions, device, budget=budget, initial=points, model_options={"nu": 2.5}
    )


def main():
    args = options(__doc__, 60, ("curve", "table"))
    if "curve" in args.only:
        results = collect("curve", curve, [(a, args.repetitions, args.device) for a in ("online", "constant")], args)
        rows = [[case[0], *np.median(each, axis=0)] for case, each in results.items()]
        table(["Section 7.1, medians", "regret", "sd", "points", "steps at the best"], rows)
    if "table" in args.only:
        cases = [(name, method, args.repetitions, args.device) for name in CONFIGURATIONS for method in GOALS]
        rows = []
        for (name, method, *_), each in collect("table_3", configuration, cases, args).items():
            points, steps = (column[list(GOALS).index(method)] for column in CONFIGURATIONS[name][-2:])
            means = np.mean(each, axis=0).round().astype(int)
            rows.append([name, method, *np.median(each, axis=0)[:2], means[2], points, means[3], steps])
        header = ["Function, tau", "Method", "Median regret", "Median sd", "Points", "(paper)", "Steps at the best"]
        table([*header, "(paper)"], rows)


if __name__ == "__main__":
    main()
