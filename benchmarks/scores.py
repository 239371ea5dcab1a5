"""How far an answer is from the truth, and whether its error bar held."""

import numpy as np
import torch

from benchmarks import suite
from mfbo.numerics.random import sobol_in

FLOOR = 1e-3  # Of the response's deviation, or of the probability. Smaller regrets and errors count as equal.
EMULATION_FLOOR = 1e-4


def emulation(truth, bounds, predict):
    """The root mean squared error over the response's deviation, and the share of points within their intervals."""
    X = sobol_in(bounds, 1000, 7)
    y, (mean, lower, upper) = truth(X), predict(X)
    error = float(np.sqrt(np.mean((mean - y) ** 2)) / y.std())
    return max(error, EMULATION_FLOOR), float(np.mean((lower <= y) & (y <= upper)))


def of_generated(problem, result, predict):
    """The error of an answer, and its coverage: a share of points for an emulator, and otherwise zero or one.

    An optimum's bar holds if its regret is within `may_improve_by`. Under limits, it holds unless an answer that is
    called feasible is not.

    Args:
        predict: From `n x d` inputs to the means, and the ends of their intervals.
    """
    if problem.kind == "emulation":
        box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, problem.d)
        return emulation(lambda X: problem.truth(X.numpy())[:, 0], box, predict)
    if problem.kind == "probability":
        _, truth, doubt = problem.event
        holds = result.interval[0] - 2 * doubt <= truth <= result.interval[1] + 2 * doubt
        return max(float(np.hypot(result.value - truth, doubt)) / truth, FLOOR), float(holds)
    x = np.array(list(result.params.values())[: problem.d])
    regret = float(problem.penalised(x)) - problem.optimum
    if problem.kind == "optimum":
        return max(regret, FLOOR), float(regret <= result.details["may_improve_by"] + FLOOR)
    return max(regret, FLOOR), float(not result.details["feasible"] or problem.truth(x)[1:].max() <= 1e-9)


def of_named(kind, problem, result, predict):
    """The same for a problem of the named suite. Its regret is a share of the response's range."""
    if kind == "named emulation":
        return emulation(lambda X: problem.truth(X).numpy(), problem.bounds, predict)
    x = torch.tensor(list(result.params.values())[: len(problem.inputs)], dtype=torch.float64)
    regret, least = suite.regret(problem, x), EMULATION_FLOOR * suite.response_range(problem)
    return max(regret, least) / suite.response_range(problem), float(regret <= result.details["may_improve_by"] + least)
