"""Fronts, curves and the cost of several outputs: python -m benchmarks.outputs"""

import csv
import os
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective.hypervolume_knowledge_gradient import (
    _get_hv_value_function,
    qMultiFidelityHypervolumeKnowledgeGradient,
)
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective_multi_fidelity import MOMFBraninCurrin, MOMFPark
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning, FastNondominatedPartitioning
from botorch.utils.multi_objective.pareto import is_non_dominated
from gpytorch.mlls import SumMarginalLogLikelihood

import mfbo
from benchmarks.common import collect, median, options, pick, table, verdict

FRONTS = {"MOMFBraninCurrin": MOMFBraninCurrin(negate=True), "MOMFPark": MOMFPark(negate=True)}
BUDGET = 4.0  # In runs at the target. As in BoTorch's tutorial, a run at the fidelity s costs exp(4.8 s).
LOWEST_FOR_HVKG = 0.5  # Left free, it makes hundreds of the cheapest runs, and one repetition takes hours.


def cost(s):
    return np.exp(4.8 * (s - 1)) if isinstance(s, float) else (4.8 * (s - 1)).exp()


def true_volume(problem, inputs):
    values = problem(torch.nn.functional.pad(inputs, (0, 1), value=1.0))
    return float(DominatedPartitioning(values.new_zeros(2), values).compute_hypervolume())


def own_front(name, seed):
    """The fidelity is given as the distance `1 - s` from the target."""
    problem = FRONTS[name]
    names = [f"x{i}" for i in range(problem.dim - 1)]
    gaps = [1.0, 0.75, 0.5, 0.25, 0.0]
    study = mfbo.Study(
        dict.fromkeys(names, (0, 1)),
        mfbo.Discretization("gap", gaps, [cost(1 - gap) for gap in gaps]),
        outputs=["a", "b"],
        goal=mfbo.Pareto(maximize=["a", "b"], reference=[0, 0]),
        budget=BUDGET,
        seed=seed,
    )
    times = []
    while True:
        start = time.perf_counter()
        if not (trials := study.ask(1 + len(study.trials) // 40)):
            break
        times.append((time.perf_counter() - start) / len(trials))
        for trial in trials:
            *x, gap = trial.params.values()
            study.tell(
                trial, dict(zip("ab", problem(torch.tensor([*x, 1 - gap], dtype=torch.float64)).tolist(), strict=True))
            )
    inputs = torch.tensor(
        [[point.params[name] for name in names] for point in study.result().front], dtype=torch.float64
    )
    return [true_volume(problem, inputs), float(np.median([gap for gap in times if gap > 0.01])), len(study.trials)]


def peer_front(method, name, seed):
    """As in BoTorch's tutorial. The front is that of the posterior mean at the target, among 8,192 Sobol points."""
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    problem, times = FRONTS[name], []
    d = problem.dim
    box, zero = problem.bounds.double(), torch.zeros(2, dtype=torch.float64)
    X = box.new_empty(0, d)
    while cost(X[:, -1]).sum() < BUDGET / 4 or len(X) < 2 * d:
        run = torch.rand(1, d, dtype=torch.float64)
        run[:, -1] = -(1 - run[:, -1] * (1 - np.exp(-4.8))).log() / 4.8  # In inverse proportion to the cost.
        X = torch.cat([X, run])

    def fitted(with_trust=False):
        Y = torch.cat([problem(X), X[:, -1:]], dim=-1) if with_trust else problem(X)
        model = ModelListGP(*(SingleTaskGP(X, y, torch.full_like(y, 1e-6)) for y in Y.split(1, dim=-1)))
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        return model, Y

    search = {"bounds": box, "num_restarts": 4, "raw_samples": 256, "options": {"maxiter": 100}}
    while cost(X[:, -1]).sum() < BUDGET:
        start = time.perf_counter()
        model, Y = fitted(method == "MOMF")
        if method == "MOMF":
            reference = box.new_zeros(3)
            gain = MOMF(
                model, reference, FastNondominatedPartitioning(reference, Y), cost_call=lambda X: cost(X[..., -1:])
            )
            run = optimize_acqf(gain, q=1, **search)[0]
        else:
            value = _get_hv_value_function(model, zero, use_posterior_mean=True)
            today = optimize_acqf(value, q=10, fixed_features={d - 1: 1.0}, **search)[1]
            gain = qMultiFidelityHypervolumeKnowledgeGradient(
                model,
                zero,
                {d - 1: 1.0},
                current_value=today,
                cost_aware_utility=InverseCostWeightedUtility(GenericDeterministicModel(lambda X: cost(X[..., -1:]))),
                project=lambda X: project_to_target_fidelity(X, {d - 1: 1.0}, d),
            )
            limited = box.clone()
            limited[0, -1] = LOWEST_FOR_HVKG
            run = optimize_acqf(gain, q=1, **search | {"num_restarts": 1, "bounds": limited})[0]
        times.append(time.perf_counter() - start)
        X = torch.cat([X, run.detach()])
    inputs = torch.quasirandom.SobolEngine(d - 1, True, 0).draw(8192, dtype=torch.float64)
    model = fitted()[0]
    with torch.no_grad():
        means = model.posterior(torch.nn.functional.pad(inputs, (0, 1), value=1.0).unsqueeze(-2)).mean[:, 0]
    return [true_volume(problem, inputs[is_non_dominated(means)]), float(np.median(times)), len(X)]


def spectrum(seed):
    """The mean relative error of the power, the coverage, and the seconds for all bins and for the middle one."""
    folder = Path(os.environ["MFBO_DATA"])
    rows = list(csv.DictReader((folder / "matter_power.csv").open()))
    inputs = {
        row["input"]: (float(row["low"]), float(row["high"]))
        for row in csv.DictReader((folder / "matter_power_bounds.csv").open())
    }
    points = np.array([[float(row[name]) for name in inputs] for row in rows])
    curves = np.array([[float(row[f"bin{i:02d}"]) for i in range(49)] for row in rows])
    sets = np.array([row["set"] for row in rows])
    known, seconds = sets != "test", []
    for output, values in ((mfbo.Output(), curves[:, 24]), (mfbo.Output(49), curves)):
        start = time.perf_counter()
        study = mfbo.Study(
            inputs,
            mfbo.Levels("set", ["cheap", "dear"], [1, 50]),
            outputs={"power": output},
            goal=mfbo.Emulate(),
            budget=1,
            seed=seed,
        )
        study.add_table({**dict(zip(inputs, points[known].T, strict=True)), "set": sets[known], "power": values[known]})
        found = study.predict(points[~known])
        seconds.append(time.perf_counter() - start)
    truth = curves[~known]
    return [
        float(np.abs(10 ** (found.mean - truth) - 1).mean()),
        float(((found.lower <= truth) & (truth <= found.upper)).mean()),
        *seconds[::-1],
    ]


def step_seconds(count, seed):
    """The median step of a two-level optimisation of Hartmann's function in three inputs, with `count - 1` limits."""
    problem = mfbo.problems.Hartmann(3)
    limits = ["g <= 1.2", "h >= -0.5"][: count - 1]
    goal = mfbo.Minimize(output="f", subject_to=limits)
    study = mfbo.Study(problem.inputs, problem.fidelity, outputs=["f", "g", "h"], goal=goal, budget=20, seed=seed)
    times = []
    for _ in range(55):
        start = time.perf_counter()
        if not (trials := study.ask()):
            break
        times.append(time.perf_counter() - start)
        a, b, c, level = trials[0].params.values()
        study.tell(
            trials[0],
            {
                "f": problem(**trials[0].params),
                "g": a + b**2 + np.sin(3 * c) + level / 20,
                "h": np.cos(3 * a + b) * c - level * a / 20,
            },
        )
    return float(np.median([gap for gap in times if gap > 0.01]))


def main():
    args = options(__doc__, 20, ("fronts", "spectrum", "step"), momf_repetitions=4, hvkg_repetitions=2)
    if "fronts" in args.only:
        found = {
            "mfbo": collect(
                "fronts", own_front, [(name, seed) for seed in range(args.repetitions) for name in FRONTS], args
            )
        }
        for method, count in (("MOMF", args.momf_repetitions), ("HVKG", args.hvkg_repetitions)):
            rows = collect(
                "fronts",
                peer_front,
                [(method, name, seed) for seed in range(count) for name in FRONTS],
                args,
                peer=True,
            )
            found[method] = {case[1:]: row for case, row in rows.items()}
        rows = [
            [method, name, len(pick(each, name)), *median(each, name)]
            for name in FRONTS
            for method, each in found.items()
            if each
        ]
        table(["Method", "problem", "seeds", "true hypervolume", "seconds a run", "runs"], rows)
    if "spectrum" in args.only:
        error, coverage, all_bins, one = median(
            collect("spectrum", spectrum, [(seed,) for seed in range(args.repetitions)], args)
        )
        table(["Mean relative error", "coverage", "seconds", "for one bin"], [[error, coverage, all_bins, one]])
        verdict("0.6%, 85% and five times one bin's time", error <= 0.006 and coverage >= 0.85 and all_bins <= 5 * one)
    if "step" in args.only:
        one, three = np.median([[step_seconds(count, seed) for count in (1, 3)] for seed in range(3)], axis=0)
        verdict(f"three outputs take at most twice one's step ({three:.2f} s and {one:.2f} s)", three <= 2 * one)


if __name__ == "__main__":
    main()
