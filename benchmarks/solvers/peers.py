"""Other optimisers, at the dear level alone. Each calls `run` on points of the unit cube until the budget is spent.

`run` returns the objective and then the slacks, which are at least zero where the limits hold.
"""

import math

import numpy as np
import torch
from botorch.acquisition.analytic import (
    LogConstrainedExpectedImprovement,
    LogExpectedImprovement,
    LogProbabilityOfFeasibility,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import minimize

from mfbo.numerics.random import sobol


def _by_scipy(method, options, run, d, seed):
    start = np.random.default_rng(seed).uniform(0.4, 0.6, d)
    limits = {"type": "ineq", "fun": lambda u: run(u)[1:]}
    size = abs(run(start)[0])
    minimize(lambda u: run(u)[0] / size, start, method=method, bounds=[(0, 1)] * d, constraints=limits, options=options)


def cobyla(run, d, budget, seed):
    _by_scipy("COBYLA", {"rhobeg": 0.25, "tol": 1e-7, "maxiter": budget}, run, d, seed)


def cobyqa(run, d, budget, seed):
    _by_scipy("COBYQA", {"initial_tr_radius": 0.25, "maxfev": budget}, run, d, seed)


def optuna_gp(run, d, budget, seed):
    import optuna

    def objective(trial):
        value, *slacks = run([trial.suggest_float(f"u{i}", 0, 1) for i in range(d)])
        trial.set_user_attr("broken", [-slack for slack in slacks])
        return value

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(
        seed=seed,
        n_startup_trials=min(10, budget // 2),
        deterministic_objective=True,
        constraints_func=lambda trial: trial.user_attrs["broken"],
    )
    optuna.create_study(sampler=sampler).optimize(objective, n_trials=budget)


def _models(run, d, budget, seed, choose):
    """A BoTorch loop from 2 d + 1 Sobol points, or half the budget. `choose` sees the objective negated."""
    torch.manual_seed(seed)
    X = sobol(min(2 * d + 1, budget // 2), d, seed)
    while len(X) < budget:
        Y = X.new_tensor(np.array([run(u) for u in X.numpy()]))
        Y[:, 0] *= -1
        model = SingleTaskGP(X, Y, 1e-6 * Y.var(dim=0).expand_as(Y))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        X = torch.cat([X, choose(model, X, Y)])
    run(X[-1].numpy())


def log_ei(run, d, budget, seed):
    def choose(model, X, Y):
        feasible, limits = Y[(Y[:, 1:] >= 0).all(dim=-1), 0], dict.fromkeys(range(1, Y.shape[-1]), (0.0, None))
        if not limits:
            gain = LogExpectedImprovement(model, feasible.max())
        elif len(feasible):
            gain = LogConstrainedExpectedImprovement(model, feasible.max(), 0, limits)
        else:
            gain = LogProbabilityOfFeasibility(model, limits)
        return optimize_acqf(gain, X.new_tensor([[0], [1]]).expand(2, d), 1, 10, 512)[0]

    _models(run, d, budget, seed, choose)


def scbo(run, d, budget, seed):
    """Thompson sampling in a trust region, with the constants of Eriksson and Poloczek (2021)."""
    state = {"side": 0.8, "streak": 0, "best": None}

    def leader(Y):
        broken = (-Y[:, 1:]).relu().sum(dim=-1)
        return int(Y[:, 0].where(broken == 0, -math.inf).argmax() if (broken == 0).any() else broken.argmin())

    def choose(model, X, Y):
        best = leader(Y)
        if state["best"] is not None:
            state["streak"] = max(state["streak"], 0) + 1 if best != state["best"] else min(state["streak"], 0) - 1
        if state["streak"] in (3, -max(4, d)):
            state.update(side=min(1.6, state["side"] * (2 if state["streak"] > 0 else 0.5)), streak=0)
        state["best"] = best
        low, high = ((X[best] + sign * state["side"] / 2).clamp(0, 1) for sign in (-1, 1))
        candidates = low + (high - low) * sobol(min(200 * d, 1000), d, len(X) + 1000 * seed)
        with torch.no_grad():
            members = [model.subset_output([i]).posterior(candidates).rsample()[0] for i in range(Y.shape[-1])]
        return candidates[leader(torch.cat(members, dim=-1)), None]

    _models(run, d, budget, seed, choose)


PEERS = {"COBYLA": cobyla, "COBYQA": cobyqa, "log-EI": log_ei, "SCBO": scbo, "Optuna": optuna_gp}
