"""How far an answer is from the truth, and whether its error bar held."""

import numpy as np
import torch

from benchmarks import suite
from mfbo.numerics.random import sobol_in

FLOOR = 1e-3  # Of the response's deviation, or of the probability. Smaller regrets and errors count as equal.
EMULATION_FLOOR = 1e-4


def emulation(truth, bounds, predict):
    """The root mean squared error and the 95% interval score, over the response's deviation, and the coverage."""
    X = sobol_in(bounds, 1000, 7)
    y, (mean, lower, upper) = truth(X), predict(X)
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return {
        "error": max(float(np.sqrt(np.mean((mean - y) ** 2)) / y.std()), EMULATION_FLOOR),
        "held": float(np.mean(miss == 0)),
        "interval score": max(float(np.mean(upper - lower + 40 * miss) / y.std()), EMULATION_FLOOR),
    }


def of_generated(problem, result, predict):
    """The error of an answer, and whether its error bar held: a share of points for an emulator, or else zero or one.

    An optimum's bar holds if its regret is within `may_improve_by`, and is "bounded" if that is finite. Under limits,
    "truly feasible" is given for an answer that is called feasible.

    Args:
        predict: From `n x d` inputs to the means, and the ends of their intervals.
    """
    if problem.kind == "emulation":
        box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, problem.d)
        return emulation(lambda X: problem.truth(X.numpy())[:, 0], box, predict)
    if problem.kind == "probability":
        _, truth, doubt = problem.event
        return {
            "error": max(float(np.hypot(result.value - truth, doubt)) / truth, FLOOR),
            "held": float(result.interval[0] - 2 * doubt <= truth <= result.interval[1] + 2 * doubt),
            "deviations": float(abs(result.value - truth) / np.hypot(result.std, doubt)),
        }
    x = np.array(list(result.params.values())[: problem.d])
    found = _regret(float(problem.penalised(x)) - problem.optimum, FLOOR, result)
    if result.details.get("feasible"):
        found["truly feasible"] = float(problem.truth(x)[1:].max() <= 1e-9)
    return found


def of_named(kind, problem, result, predict):
    """The same for a problem of the named suite. Its regret is a share of the response's range."""
    if kind == "named emulation":
        return emulation(lambda X: problem.truth(X).numpy(), problem.bounds, predict)
    x = torch.tensor(list(result.params.values())[: len(problem.inputs)], dtype=torch.float64)
    found = _regret(suite.regret(problem, x), EMULATION_FLOOR * suite.response_range(problem), result)
    return found | {"error": found["error"] / suite.response_range(problem)}


def _regret(regret, least, result):
    margin = result.details.get("may_improve_by", np.inf)
    return {"error": max(regret, least), "held": float(regret <= margin + least), "bounded": float(margin < np.inf)}
