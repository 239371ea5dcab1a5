"""How far an answer to a generated problem is from the truth, and whether its error bar held."""

import numpy as np

from mfbo.numerics.random import sobol

FLOOR = 1e-3  # Of the response's deviation, or of the probability. Smaller regrets and errors count as equal.
EMULATION_FLOOR = 1e-4


def of_generated(model, problem, answer, predict):
    """An `error` for `mfbo.compare`. "held" is a share of points for an emulator, and otherwise zero or one."""
    if problem.kind == "emulation":
        X = sobol(1000, problem.d, 7)
        each = [_of_an_emulator(problem.truth(X).numpy(), prediction) for prediction in predict(X)]
    else:
        score = {"probability": _of_a_probability, "statistic": _of_a_statistic}.get(problem.kind, _of_an_optimum)
        each = [score(problem, own) for own in answer]
    return dict(zip(("error", "held"), zip(*each, strict=True), strict=True))


def _of_an_emulator(y, found):
    error = np.sqrt(np.mean((found.mean - y) ** 2)) / y.std()
    return max(error, EMULATION_FLOOR), np.mean((found.lower <= y) & (y <= found.upper))


def _of_a_probability(problem, result):
    _, truth, doubt = problem.event
    held = result.interval[0] - 2 * doubt <= truth <= result.interval[1] + 2 * doubt
    return max(np.hypot(result.value - truth, doubt) / truth, FLOOR), float(held)


def _of_a_statistic(problem, result):
    truth, doubt = problem.statistic
    held = result.interval[0] - 2 * doubt <= truth <= result.interval[1] + 2 * doubt
    return max(np.hypot(result.value - truth, doubt), EMULATION_FLOOR), float(held)


def _of_an_optimum(problem, result):
    """A broken limit counts ten times. The bar holds if the regret is within `may_improve_by`."""
    regret = float(problem.penalised(result.X[: problem.d].numpy())) - problem.optimum
    return max(regret, FLOOR), float(regret <= result.details.get("may_improve_by", np.inf) + FLOOR)
