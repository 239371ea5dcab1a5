"""Optuna's `GPSampler`, on a problem's dear level."""

import time
import warnings

import torch

from benchmarks.suite import budget, problem_named


def optimised(problem, trials, seed):
    """Its best value, and the mean seconds of a step. It starts from `2 d + 1` random runs, or its own ten if fewer."""
    import optuna

    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def objective(trial):
        x = [trial.suggest_float(key, *side) for key, side in problem.inputs.items()]
        return float(problem.truth(torch.tensor(x, dtype=torch.float64)))

    startup = min(10, 2 * len(problem.inputs) + 1)
    sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=startup, deterministic_objective=True)
    study = optuna.create_study(sampler=sampler, direction="maximize" if problem.maximize else "minimize")
    start = time.perf_counter()
    study.optimize(objective, n_trials=trials)
    return study.best_value, (time.perf_counter() - start) / (trials - startup)


def regret(name, seed):
    problem = problem_named(name)
    return abs(optimised(problem, budget(problem), seed)[0] - problem.optimum)
