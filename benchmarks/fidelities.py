"""Extrapolation, BoTorch's augmented problems, and tuning by epochs: python -m benchmarks.fidelities

The last part needs scikit-learn and Optuna.
"""

import functools
import warnings

import numpy as np
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_fidelity import AugmentedBranin, AugmentedHartmann, AugmentedRosenbrock
from gpytorch.mlls import ExactMarginalLogLikelihood

import mfbo
from benchmarks.common import collect, median, options, table
from mfbo.numerics.random import sobol, sobol_in

AUGMENTED = {
    "Hartmann": (AugmentedHartmann(), 1),
    "Branin": (AugmentedBranin(), 1),
    "Rosenbrock": (AugmentedRosenbrock(4), 2),
}
FIXED_COST, RUNS = 0.2, 16  # A run costs this and the mean of its fidelities. The budget is so many at the target.
EPOCHS, TRAININGS = [3, 9, 27], 8
NETWORK = {"rate": (1e-4, 1e-1), "decay": (1e-6, 1.0), "width": (8, 128), "batch": (32, 512)}


def heat(kind, seed):
    """The error at the exact solution as a share of the finest run's, and the coverage."""
    plate = mfbo.problems.HeatedPlate()
    cells, steps = plate.fidelity.parameters
    tied = mfbo.Discretization("cells", cells.values, np.multiply(cells.costs, steps.costs), target=np.inf)
    study = mfbo.Study(
        plate.inputs, tied if kind == "tied" else plate.fidelity, goal=mfbo.Emulate(), budget=8, seed=seed
    )
    study.run(lambda cells, steps=None, **inputs: plate(**inputs, cells=cells, steps=steps or cells), progress=False)
    X = sobol_in(study.space.inputs.bounds, 32, 1)
    exact, found, finest = plate.truth(X).numpy(), study.predict(X), [plate(*x, 32, 32) for x in X.tolist()]
    share = np.linalg.norm(found.mean - exact) / np.linalg.norm(finest - exact)
    return [float(share), float(np.mean((found.lower <= exact) & (exact <= found.upper)))]


def in_the_cube(name):
    """The problem on the unit cube, its number of inputs, and its regret at some."""
    problem, count = AUGMENTED[name]

    def value(U):
        low, high = problem.bounds.to(U)
        low[-count:], high[-count:] = 0, 1
        return problem.evaluate_true(low + (high - low) * U)

    def regret(u):
        return float(value(torch.cat([u, u.new_ones(count)])[None])) - problem.optimal_value

    return value, problem.dim - count, regret


def augmented(name, seed):
    value, d, regret = in_the_cube(name)
    fractions = [mfbo.Fraction(f"s{i}", costs=lambda s: FIXED_COST + s) for i in range(AUGMENTED[name][1])]
    if fractions[1:]:
        fractions = mfbo.Fidelities(fractions, costs=lambda s0, s1: FIXED_COST + (s0 + s1) / 2)
    inputs, budget = {f"x{i}": (0, 1) for i in range(d)}, RUNS * (1 + FIXED_COST)
    study = mfbo.Study(inputs, fractions, goal=mfbo.Minimize(), budget=budget, seed=seed)
    result = study.run(lambda **run: float(value(torch.tensor([[*run.values()]], dtype=torch.float64))), progress=False)
    return regret(result.X[:d])


def augmented_by_botorch(name, criterion, seed):
    """As in BoTorch's tutorials, from 2 d + 2 Sobol points. The answer is the best mean at the target."""
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    (value, d, regret), count = in_the_cube(name), AUGMENTED[name][1]
    columns, box = list(range(d, d + count)), torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, d + count)
    cost = AffineFidelityCostModel(dict.fromkeys(columns, 1 / count), FIXED_COST)
    project = functools.partial(project_to_target_fidelity, target_fidelities=dict.fromkeys(columns, 1.0), d=d + count)
    shared, X = (
        {"cost_aware_utility": InverseCostWeightedUtility(cost), "project": project},
        sobol(2 * d + 2, d + count, seed),
    )
    while True:
        model = SingleTaskMultiFidelityGP(X, -value(X).unsqueeze(-1), data_fidelities=columns)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), d + count, columns, [1] * count)
        best, height = optimize_acqf(mean, box[:, :d], 1, 10, 512)
        if cost(X).sum() >= RUNS * (1 + FIXED_COST):
            return regret(best[0])
        if criterion == "knowledge gradient":
            gain = qMultiFidelityKnowledgeGradient(model, num_fantasies=32, current_value=height, **shared)
        else:
            gain = qMultiFidelityLowerBoundMaxValueEntropy(model, sobol(1000, d + count, len(X)), **shared)
        X = torch.cat([X, optimize_acqf(gain, box, 1, 5, 128, options={"maxiter": 50})[0]])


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
    if "heat" in args.only:
        found = collect("heat", heat, [(kind, seed) for kind in ("apart", "tied") for seed in seeds], args)
        table(
            ["cells and steps", "error over the finest run's", "coverage"],
            [[k, *median(found, k)] for k in ("apart", "tied")],
        )
    if "augmented" in args.only:
        criteria = ("knowledge gradient", "entropy")
        own = collect("augmented", augmented, [(name, seed) for name in AUGMENTED for seed in seeds], args)
        cases = [(name, criterion, seed) for name in AUGMENTED for criterion in criteria for seed in seeds]
        peers = collect("augmented", augmented_by_botorch, cases, args, peer=True)
        rows = [[name, median(own, name), *(median(peers, name, each) for each in criteria)] for name in AUGMENTED]
        table(["problem", "mfbo", *criteria], rows)
    if "epochs" in args.only:
        sets, shares = ("digits", "breast_cancer"), (0.5, 1)
        own = collect(
            "epochs", tuning, [(data, share, seed) for data in sets for share in shares for seed in seeds], args
        )
        peers = collect("epochs", tuning_by_optuna, [(data, seed) for data in sets for seed in seeds], args, peer=True)
        rows = [[data, *(median(own, data, share) for share in shares), median(peers, data)] for data in sets]
        table(["data", "mfbo, half the budget", "mfbo", "TPE with Hyperband"], rows)


if __name__ == "__main__":
    main(options(__doc__.splitlines()[0], repetitions=3, parts=("heat", "augmented", "epochs")))
