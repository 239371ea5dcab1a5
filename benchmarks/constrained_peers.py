"""The peers of benchmarks/constrained.py. Each returns its runs in order, as rows of inputs and a level."""

import contextlib
import functools
import io
import time
import warnings

import numpy as np
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement, LogProbabilityOfFeasibility
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

COSTS = [0.2, 1.0]
BUDGET = 20
OPTIMA = {"Gano": 5.668355, "Branin1": 5.575664, "Branin2": 12.00505, "Rosenbrock": 0.178484, "Sasena1": -1.174274}


class Constrained:
    """One of smt-optim's problems: minimise f where g <= 0. Levels are 0 and 1."""

    def __init__(self, name):
        from smt_optim.benchmarks.misc import gano, original

        self.source = getattr(gano if name == "Gano" else original, name)()
        self.bounds, self.optimum = self.source.bounds.astype(float), OPTIMA[name]
        points = np.random.default_rng(0).uniform(*self.bounds.T, (1000, 2))
        self.spread = np.std([self.outputs(x, 1) for x in points], axis=0)

    def outputs(self, x, level):
        # One of the functions overwrites its argument.
        return [float(f[level](np.array(x, dtype=float))) for f in (self.source.objective, *self.source.constraints)]

    def regret(self, x):
        """Infinite if the limit is broken by more than a thousandth of its output's spread."""
        f, g = self.outputs(x, 1)
        return f - self.optimum if g <= 1e-3 * self.spread[1] else np.inf


class _Reached(BaseException):
    """Ends a peer's run, since nothing after it is measured."""


def is_done(problem, runs, regret):
    spent = sum(COSTS[int(run[-1])] for run in runs)
    return spent >= BUDGET or (runs[-1][-1] == 1 and problem.regret(runs[-1][:-1]) <= regret)


def mfsego(name, seed, regret):
    from smt_optim import minimize

    problem, runs, times = Constrained(name), [], []

    def output(index, level, x):
        if index == 0:
            runs.append([*map(float, np.ravel(x)), level])
            times.append(time.perf_counter())
            if is_done(problem, runs, regret):
                raise _Reached
        return problem.outputs(np.ravel(x), level)[index]

    f, g = ([functools.partial(output, index, level) for level in (0, 1)] for index in (0, 1))
    options = {"costs": COSTS, "constraints": [{"fun": g, "upper": 0.0}], "driver_kwargs": {"seed": seed}}
    with contextlib.suppress(_Reached), warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        minimize(f, problem.bounds, "mfsego", verbose=False, **options)
    return runs, [float(gap) for gap in np.diff(times) if gap > 0.01]


def log_ei(name, seed, regret):
    """At the dear level alone, from 2 d + 1 Sobol points."""
    torch.manual_seed(seed)
    problem = Constrained(name)
    box = torch.tensor(problem.bounds).T
    runs, times = [[*x, 1] for x in draw_sobol_samples(box, 5, 1, seed=seed)[:, 0].tolist()], []
    while not is_done(problem, runs, regret):
        start = time.perf_counter()
        X = box.new_tensor(runs)[:, :-1]
        Y = box.new_tensor([problem.outputs(x, 1) for x in X.tolist()]) * box.new_tensor([-1, 1])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = SingleTaskGP(X, Y, 1e-6 * Y.var(dim=0).expand_as(Y), input_transform=Normalize(2, bounds=box))
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            feasible, limit = Y[Y[:, 1] <= 0, 0], {1: (None, 0.0)}
            if len(feasible):
                gain = LogConstrainedExpectedImprovement(model, feasible.max(), 0, limit)
            else:
                gain = LogProbabilityOfFeasibility(model, limit)
            runs.append([*optimize_acqf(gain, box, 1, 10, 512)[0][0].tolist(), 1])
        times.append(time.perf_counter() - start)
    return runs, times
