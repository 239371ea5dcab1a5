"""Emulation on the suite, and ES-LOO on section 5 of its paper: python -m benchmarks.emulation"""

import warnings

import numpy as np
import torch
from scipy.stats import gmean

import mfbo
from benchmarks import suite
from benchmarks.common import collect, median, options, table, verdict
from mfbo.models.moments import rough_means
from mfbo.numerics.random import sobol, sobol_in
from mfbo.problems import Waves

GOALS = {
    "variance": mfbo.Emulate("variance"),
    "ES-LOO": mfbo.Emulate("es-loo"),
    "ES-LOO, batches of 5": mfbo.Emulate("es-loo"),
    "ES-LOO, 3 edge points": mfbo.Emulate("es-loo", edge_points=3),
    "ES-LOO as published": mfbo.Emulate("es-loo", published=True),
    "ES-LOO, dear level alone": mfbo.Emulate("es-loo"),
}
ONE_SHOT_RATIOS = (2, 4, 8)
RATIOS = (1, 5, 20, 100, 500)


def held_out(problem):
    low, high = problem.bounds
    ticks = torch.linspace(0, 1, 100, dtype=torch.float64)
    return torch.cartesian_prod(ticks, ticks) if len(low) == 2 else low + (high - low) * sobol(2000, len(low), 99)


def nrmse(problem, X, mean):
    truth = problem.truth(X)
    return (mean - truth).square().mean(dim=-1).sqrt() / (truth.max() - truth.min())


def study_error(problem, study):
    X = held_out(problem)
    return float(nrmse(problem, X, torch.tensor(study.predict(X).mean)))


def example(name, repetitions, device):
    """The error at an added cost of 86, and the dear runs, of each repetition.

    ES-LOO's initial design costs 44, with its partners. A nested one costs 40.
    """
    problem, X = Waves(), held_out(Waves())[::7]
    arguments = {"goal": GOALS[name], "budget": 86 + (40 if name == "variance" else 44), "initial": [8, 4]}
    arguments |= {"inputs": problem.inputs, "fidelity": problem.fidelity, "device": device, "inference": "map"}
    if "batches" in name:  # Lockstep makes one choice at a time.
        return [in_batches(problem, mfbo.Study(**arguments, seed=seed)) for seed in range(min(repetitions, 20))]

    def error(model):
        at_target = X if model.fidelity_dim is None else torch.nn.functional.pad(X, (0, 1), value=2)
        return nrmse(problem, X, rough_means(model, at_target))

    simulator = problem.evaluate
    if "alone" in name:
        simulator, arguments = problem.truth, arguments | {"fidelity": None, "budget": 130 // 8, "initial": 5}
    curves = mfbo.run_lockstep(simulator, **arguments, repetitions=repetitions, error=error, seed=0)
    dear = [len(runs) if "alone" in name else int((runs[:, -1] == 2).sum()) for runs in curves.X]
    return list(zip(curves.error[:, -1].tolist(), dear, strict=True))


def in_batches(problem, study):
    while trials := study.ask(5):
        for trial in trials:
            study.tell(trial, problem(**trial.params))
    return [study_error(problem, study), sum(trial.params["level"] == 2 for trial in study.trials)]


def by_ratio(ratio, seed, device):
    """The dear runs among ES-LOO's first 20 choices, with no random ones."""
    problem, goal = Waves(costs=(1, ratio)), mfbo.Emulate("es-loo", random_every=0)
    study = mfbo.Study(
        problem.inputs,
        problem.fidelity,
        goal=goal,
        budget=1e6,
        initial=[8, 4],
        seed=seed,
        device=device,
        inference="map",
    )
    dear = 0
    while len(study.trials) - dear < 8 + 4 + 20:
        for trial in study.ask():
            study.tell(trial, problem(**trial.params))
            dear += trial.params["level"] == 2
    return [dear - 4, study_error(problem, study)]


def on_suite(who, name, seed, device):
    """The RMSE over the response's standard deviation, and whether the result warned.

    `who` is "default", "alone", or the ratio between the levels' sizes in a one-shot nested design.
    """
    warnings.simplefilter("ignore")
    problem, initial = suite.problem_named(name), None
    if who not in ("default", "alone"):
        initial = suite.one_shot_sizes(problem, who)
    study, result = suite.run_study(
        problem, mfbo.Emulate(), seed, who == "alone", initial=initial, device=device, inference="map"
    )
    X = sobol_in(problem.bounds, 1024, 99)
    truth = problem.truth(X).numpy()
    return [float(np.sqrt(np.mean((study.predict(X).mean - truth) ** 2)) / truth.std()), bool(result.warnings)]


def half_of_suite(half, args):
    names, contenders = list(suite.HALVES[half]), ("default", "alone", *ONE_SHOT_RATIOS)
    cases = [(who, name, seed, args.device) for seed in range(args.repetitions) for name in names for who in contenders]
    results = collect("emulation", on_suite, cases, args)
    errors = {name: [median(results, who, name)[0] for who in contenders] for name in names}
    rows = {name: [default, alone, min(one_shots)] for name, (default, alone, *one_shots) in errors.items()}
    table(
        [f"{half}: median NRMSE", "Default", "No cheap level", "Best one-shot design"],
        [[name, *(f"{error:.2g}" for error in row)] for name, row in rows.items()],
    )
    behind = {name: round(float(row[0] / row[1]), 2) for name, row in rows.items() if row[0] > 1.3 * row[1]}
    verdict(f"{half}: at most 1.3 times the error with no cheap level (not on {behind})", not behind)
    ratio = gmean([row[0] / row[1] for name, row in rows.items() if name not in suite.MISLEADING])
    verdict(f"{half}: at most half of it where the cheap level is honest ({ratio:.2f})", ratio <= 0.5)
    lost = {name: round(float(row[0] / row[2]), 2) for name, row in rows.items() if row[0] > row[2]}
    overall = gmean([row[0] / row[2] for row in rows.values()])
    verdict(f"{half}: no worse than the best one-shot design ({overall:.2f} times overall; not on {lost})", not lost)


def main():
    args = options(__doc__, 20, ("example", "ratios", *suite.HALVES))
    seeds = range(args.repetitions)
    for half in (half for half in suite.HALVES if half in args.only):
        half_of_suite(half, args)
    if "example" in args.only:
        results = collect("waves", example, [(name, 60, args.device) for name in GOALS], args)
        medians = {case[0]: np.median(each, axis=0) for case, each in results.items()}
        table(["At an added cost of 86", "Median NRMSE", "Dear runs"], [[name, *row] for name, row in medians.items()])
        verdict("the default is at most 0.15", medians[mfbo.Emulate().method][0] <= 0.15)
        verdict("ES-LOO is at most 0.18", medians["ES-LOO"][0] <= 0.18)
    if "ratios" in args.only:
        results = collect(
            "waves_ratios", by_ratio, [(ratio, seed, args.device) for seed in seeds for ratio in RATIOS], args
        )
        table(
            ["Cost ratio", "Dear runs in 20 choices", "Median NRMSE"], [[f"1:{r}", *median(results, r)] for r in RATIOS]
        )


if __name__ == "__main__":
    main()
