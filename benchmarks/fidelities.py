"""Extrapolation, and tuning by epochs: python -m benchmarks.fidelities

The last part needs scikit-learn and Optuna.
"""

import functools
import warnings
from collections import namedtuple

import numpy as np
import torch

import mfbo
from benchmarks.common import collect, median, options, pick, table
from mfbo.numerics.random import sobol_in

Solver = namedtuple("Solver", ["inputs", "fidelity", "simulator", "finest", "truth"])
EPOCHS, TRAININGS = [3, 9, 27], 8
NETWORK = {"rate": (1e-4, 1e-1), "decay": (1e-6, 1.0), "width": (8, 128), "batch": (32, 512)}


def heat(kind):
    plate = mfbo.problems.HeatedPlate()
    cells, steps = plate.fidelity.parameters
    tied = mfbo.Discretization("cells", cells.values, np.multiply(cells.costs, steps.costs), target=np.inf)

    def simulator(cells, steps=None, **inputs):
        return plate(**inputs, cells=cells, steps=steps or cells)

    return Solver(plate.inputs, tied if kind == "tied" else plate.fidelity, simulator, {"cells": 32}, plate.truth)


def beam():
    """Its deflection is of second order in the mesh, which gives the exact one from two finer meshes."""
    problem = mfbo.problems.Beam()

    def simulator(root, middle, tip, mesh):
        return problem.solve(root, middle, tip, mesh)["deflection"]

    def truth(X):
        return [(4 * simulator(*x, 1 / 32) - simulator(*x, 1 / 16)) / 3 for x in X.tolist()]

    meshes = mfbo.Discretization("mesh", problem.fidelity.values, problem.fidelity.costs, target=0)
    return Solver(problem.inputs, meshes, simulator, {"mesh": 1 / 8}, truth)


def poisson():
    problem = mfbo.problems.Poisson()
    meshes = mfbo.Discretization("h", [1 / 4, 1 / 8, 1 / 16], [1 / 16, 1 / 4, 1], target=0)
    return Solver(problem.inputs, meshes, problem, {"h": 1 / 16}, problem.truth)


SOLVERS = {
    "heat, cells and steps apart": lambda: heat("apart"),
    "heat, with as many steps as cells": lambda: heat("tied"),
    "beam": beam,
    "Poisson": poisson,
}


@functools.cache
def references(name):
    """Test points, the exact solution there, and the finest run's error."""
    solver = SOLVERS[name]()
    X = sobol_in(torch.tensor(list(solver.inputs.values()), dtype=torch.float64).T, 32, 1)
    finest = [solver.simulator(**dict(zip(solver.inputs, x, strict=True)), **solver.finest) for x in X.tolist()]
    exact = np.asarray(solver.truth(X))
    return X, exact, np.linalg.norm(finest - exact)


def extrapolated(name, seed):
    """The error at the exact solution as a share of the finest run's, and the coverage."""
    solver, (X, exact, finest) = SOLVERS[name](), references(name)
    study = mfbo.Study(solver.inputs, solver.fidelity, goal=mfbo.Emulate(), budget=8, seed=seed)
    study.run(solver.simulator, progress=False)
    found = study.predict(X)
    held = (found.lower <= exact) & (exact <= found.upper)
    return [float(np.linalg.norm(found.mean - exact) / finest), float(held.mean())]


class Network:
    """A scikit-learn network, whose training goes on from where it stopped. Its value is the validation log loss."""

    def __init__(self, data):
        from sklearn import datasets, model_selection, preprocessing

        X, y = getattr(datasets, f"load_{data}")(return_X_y=True)
        self._parts = model_selection.train_test_split(preprocessing.scale(X), y, test_size=0.4, random_state=0)
        self._networks, self.spent = {}, 0

    def __call__(self, rate, decay, width, batch, epochs):
        from sklearn import metrics, neural_network

        warnings.simplefilter("ignore")
        train, test, labels, answers = self._parts
        settings = {"learning_rate_init": rate, "alpha": decay, "batch_size": round(batch), "random_state": 0}
        network, done = self._networks.get((rate, decay, width, batch)) or (
            neural_network.MLPClassifier(round(width), **settings),
            0,
        )
        for _ in range(epochs - done):
            network.partial_fit(train, labels, classes=np.unique(labels))
        self._networks[rate, decay, width, batch], self.spent = (network, max(epochs, done)), self.spent + epochs - done
        return metrics.log_loss(answers, network.predict_proba(test))


def tuning(data, share, seed):
    inputs = {name: mfbo.Real(*ends, log=True) for name, ends in NETWORK.items()}
    epochs, budget = mfbo.Discretization("epochs", EPOCHS, EPOCHS, resumes=True), share * TRAININGS * EPOCHS[-1]
    result = mfbo.Study(inputs, epochs, goal=mfbo.Minimize(), budget=budget, seed=seed).run(
        Network(data), progress=False
    )
    return Network(data)(**result.params)


def tuning_by_optuna(data, seed):
    import optuna

    network = Network(data)

    def objective(trial):
        params = {name: trial.suggest_float(name, *ends, log=True) for name, ends in NETWORK.items()}
        for epochs in EPOCHS:
            trial.report(loss := network(**params, epochs=epochs), epochs)
            if epochs < EPOCHS[-1] and trial.should_prune():
                raise optuna.TrialPruned
        return loss

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    pruner = optuna.pruners.HyperbandPruner(EPOCHS[0], EPOCHS[-1], reduction_factor=3)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed), pruner=pruner, study_name=str(seed))
    while network.spent < TRAININGS * EPOCHS[-1]:
        study.optimize(objective, n_trials=1)
    return study.best_value


def main(args):
    seeds = range(args.repetitions)
    if "exact" in args.only:
        found = collect("extrapolation", extrapolated, [(name, seed) for name in SOLVERS for seed in seeds], args)
        rows = [[name, median(found, name)[0], f"{np.mean(pick(found, name), axis=0)[1]:.0%}"] for name in SOLVERS]
        table(["solver", "median error over the finest run's", "mean coverage"], rows)
    if "epochs" in args.only:
        sets, shares = ("digits", "breast_cancer"), (0.5, 1)
        own = collect(
            "epochs", tuning, [(data, share, seed) for data in sets for share in shares for seed in seeds], args
        )
        peers = collect("epochs", tuning_by_optuna, [(data, seed) for data in sets for seed in seeds], args, peer=True)
        rows = [[data, *(median(own, data, share) for share in shares), median(peers, data)] for data in sets]
        table(["data", "mfbo, half the budget", "mfbo", "TPE with Hyperband"], rows)


if __name__ == "__main__":
    main(options(__doc__.splitlines()[0], repetitions=3, parts=("exact", "epochs")))
