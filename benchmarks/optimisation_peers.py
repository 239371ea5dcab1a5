"""BoTorch's optimisers and Optuna's, set up as in their tutorials."""

import warnings
from functools import partial

import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorMean, qMultiFidelityMaxValueEntropy
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.suite import budget, problem_named, regret
from mfbo.designs import nested_lhs

SEARCH = {"q": 1, "num_restarts": 5, "raw_samples": 128}


class Harness:
    """A problem on the unit cube, to be maximised, with the fidelity as 0 or 1."""

    def __init__(self, name, seed):
        warnings.simplefilter("ignore")
        torch.manual_seed(seed)
        self.problem = problem_named(name)
        self.d = len(self.problem.inputs)

    def inputs(self, U):
        low, high = self.problem.bounds
        return low + U[..., : self.d] * (high - low)

    def fitted(self, model_class, U, **kwargs):
        dearest = torch.full((len(U), 1), self.problem.fidelity.values[-1])
        level = 1 + U[:, self.d :] if U.shape[1] > self.d else dearest
        Y = self.problem.evaluate(torch.cat([self.inputs(U), level], -1)).unsqueeze(-1)
        Y = Y if self.problem.maximize else -Y
        # The problems are deterministic, which BoTorch is told by its smallest known noise.
        model = model_class(U, Y, torch.full_like(Y, 1e-6) * Y.var(), **kwargs)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def regret(self, model, U, dear, fixed=None):
        """The better of the best dear run and the posterior mean's optimum, which favours the peer."""
        best, _ = optimize_acqf(PosteriorMean(model), cube(U), 1, 10, 1024, fixed_features=fixed)
        return min(regret(self.problem, x) for x in self.inputs(torch.cat([best, U[dear]])))


def cube(U):
    return torch.stack([torch.zeros_like(U[0]), torch.ones_like(U[0])])


def log_ei_step(model, U):
    best = model.outcome_transform.untransform(model.train_targets.unsqueeze(-1))[0].max()
    return optimize_acqf(LogExpectedImprovement(model, best), cube(U), q=1, num_restarts=10, raw_samples=512)[0]


def log_ei(name, seed):
    harness = Harness(name, seed)
    (U,) = nested_lhs([2 * harness.d + 1], harness.d, seed)
    while len(U) < budget(harness.problem):
        U = torch.cat([U, log_ei_step(harness.fitted(SingleTaskGP, U), U)])
    return harness.regret(harness.fitted(SingleTaskGP, U), U, slice(None))


def optuna_gp(name, seed):
    """Its best run. It starts from `2 d + 1` random runs, as log-EI does, or its default of ten if that is fewer."""
    import optuna

    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    problem = problem_named(name)

    def objective(trial):
        x = [trial.suggest_float(key, *side) for key, side in problem.inputs.items()]
        return float(problem.truth(torch.tensor(x, dtype=torch.float64)))

    startup = min(10, 2 * len(problem.inputs) + 1)
    sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=startup, deterministic_objective=True)
    study = optuna.create_study(sampler=sampler, direction="maximize" if problem.maximize else "minimize")
    study.optimize(objective, n_trials=budget(problem))
    return abs(study.best_value - problem.optimum)


def cost_utility(d):
    return InverseCostWeightedUtility(AffineFidelityCostModel({d: 0.9}, fixed_cost=0.1))


def to_target(d):
    return partial(project_to_target_fidelity, target_fidelities={d: 1.0}, d=d + 1)


def entropy_step(model, U, levels):
    d = U.shape[1] - 1
    candidates = torch.rand(1000, d + 1).to(U)
    acqf = qMultiFidelityMaxValueEntropy(model, candidates, cost_aware_utility=cost_utility(d), project=to_target(d))
    fixed = [{d: level} for level in levels]
    return optimize_acqf_mixed(acqf, cube(U), fixed_features_list=fixed, options={"maxiter": 200}, **SEARCH)[0]


def entropy_search(name, seed):
    harness = Harness(name, seed)
    d = harness.d
    designs = nested_lhs([5 * d, d + 1], d, seed)
    U = torch.cat([torch.nn.functional.pad(x, (0, 1), value=float(i)) for i, x in enumerate(designs)])
    while True:
        model = harness.fitted(SingleTaskMultiFidelityGP, U, data_fidelities=[d])
        left = budget(harness.problem) - float((0.1 + 0.9 * U[:, d]).sum()) + 1e-9
        levels = [level for level in (0.0, 1.0) if 0.1 + 0.9 * level <= left]
        if not levels:
            return harness.regret(model, U, U[:, d] == 1, {d: 1.0})
        U = torch.cat([U, entropy_step(model, U, levels)])
