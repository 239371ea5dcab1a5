"""EQI with tunable precision, sections 7.1 and 7.2 of the paper: python -m benchmarks.precision"""

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

import mfbo
from benchmarks.common import compared, options, table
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
MEASURES = ("regret", "sd", "points", "steps")


def summaries(model, problem, answer):
    """The regret and the deviation at the best quantile, the distinct points, and the steps at that one."""
    regrets = problem.truth(torch.stack([each.X.cpu() for each in answer])) - problem.optimum
    counts = {name: [each.details[name] for each in answer] for name in ("points", "steps")}
    return {"regret": regrets, "sd": [each.std for each in answer], **counts}


def curve(args):
    kernel = RBFKernel().double()
    kernel.lengthscale = 0.1
    shared = {"initial": 5, "refit": 0, "model_options": {"covar_module": kernel.requires_grad_(False)}}
    methods = {way: shared | {"goal": mfbo.Minimize(allocation=way, initial_steps=5)} for way in ("online", "constant")}
    found = compared(
        "curve", {"curve": TunableCurve()}, methods, args, goal=mfbo.Minimize(), budget=100, error=summaries
    )
    rows = [[way, *(np.median(each.error[name]) for name in MEASURES)] for way, each in found.curves["curve"].items()]
    table(["Section 7.1, medians", "regret", "sd", "points", "steps at the best"], rows)


def configurations(args):
    rows = []
    for name, (function, points, budget, tau, *published) in CONFIGURATIONS.items():
        shared = {"initial": points, "refit": 0, "model_options": "published"}
        methods = {label: shared | {"goal": goal} for label, goal in GOALS.items()}
        problems = {name: function(variance=10 * tau**2)}
        found = compared("table_3", problems, methods, args, goal=mfbo.Minimize(), budget=budget, error=summaries)
        for (label, curves), *theirs in zip(found.curves[name].items(), *published, strict=True):
            regret, sd, *counts = (curves.error[measure] for measure in MEASURES)
            counts = [round(each.mean()) for each in counts]
            rows.append([name, label, np.median(regret), np.median(sd), counts[0], theirs[0], counts[1], theirs[1]])
    header = ["Function, tau", "Method", "Median regret", "Median sd", "Points", "(paper)", "Steps at the best"]
    table([*header, "(paper)"], rows)


def main():
    parts = {"curve": curve, "table": configurations}
    args = options(__doc__, 40, tuple(parts))
    for part in args.only:
        parts[part](args)


if __name__ == "__main__":
    main()
