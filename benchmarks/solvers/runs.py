"""One optimiser on one solver. Worker processes cannot import a package's `__main__`, so these are apart from it."""

import math
import warnings

import numpy as np

import mfbo
from benchmarks.solvers.many_inputs import MANY_INPUTS
from benchmarks.solvers.peers import PEERS
from benchmarks.solvers.problems import DESIGNS

PROBLEMS = DESIGNS | MANY_INPUTS
LEEWAY = 1e-3  # Of a limit, by which a design may break it.


def regret(problem, params):
    """How far a design is above the best known, as a share of that. Infinite if it breaks a limit."""
    x = {name: params[name] for name in problem.inputs}
    values = problem(**x)
    is_feasible = (problem.slacks(list(x.values()), values) >= -LEEWAY).all()
    return (values[problem.outputs[0]] - problem.best) / (abs(problem.best) or 1) if is_feasible else math.inf


def by_mfbo(name, levels, seed):
    """The answer's regret, and the cost and the regret of each run at the target."""
    warnings.simplefilter("ignore")
    problem = PROBLEMS[name]()
    goal = mfbo.Minimize(output=problem.outputs[0], subject_to=problem.subject_to)
    fidelity = problem.fidelity if levels == "all" else None
    arguments = {"outputs": problem.outputs, "allowed": problem.allowed, "budget": problem.budget, "seed": seed}
    study = mfbo.Study(problem.inputs, fidelity, goal=goal, **arguments)
    answer = regret(problem, study.run(problem, progress=False).params)
    spent = np.cumsum([trial.cost for trial in study.trials]).tolist()
    return answer, [
        (cost, regret(problem, t.params)) for cost, t in zip(spent, study.trials, strict=True) if t.cost == 1
    ]


def by_peer(name, peer, seed):
    """The regret of its best run."""
    warnings.simplefilter("ignore")
    problem, runs = PROBLEMS[name](), {}
    low, high = np.array(list(problem.inputs.values()), dtype=float).T

    def run(unit):
        x = tuple((low + (high - low) * np.clip(unit, 0, 1)).tolist())
        if x not in runs:
            runs[x] = problem(**dict(zip(problem.inputs, x, strict=True)))
        return np.append(runs[x][problem.outputs[0]], problem.slacks(x, runs[x]))

    PEERS[peer](run, len(low), math.floor(problem.budget), seed)
    made = list(runs.items())[: math.floor(problem.budget)]
    best = min((y[problem.outputs[0]] for x, y in made if (problem.slacks(x, y) >= -LEEWAY).all()), default=math.inf)
    return (best - problem.best) / (abs(problem.best) or 1)
