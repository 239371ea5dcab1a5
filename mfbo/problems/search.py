"""The optimum of a cheap function, by brute force."""

from typing import Any

import numpy as np
from scipy.optimize import minimize

from mfbo.numerics.random import sobol
from mfbo.problems.shapes import Response


def penalised(values: np.ndarray, penalty: float) -> np.ndarray:
    """The first of the last dimension's values, plus so many times the amounts by which the others exceed zero."""
    return np.nan_to_num(values[..., 0] + penalty * values[..., 1:].clip(0).sum(axis=-1), nan=np.inf)


def best_point(values: Response, d: int, penalty: float) -> np.ndarray:
    """Where in the unit box `penalised` is least, by shrinking clouds around many starts and then SLSQP."""

    def height(X: np.ndarray) -> np.ndarray:
        return penalised(values(X), penalty)

    def objective(x: np.ndarray) -> float:
        return float(values(x)[0])

    rng, X = np.random.default_rng(0), sobol(8192, d, 1).numpy()
    best = X[height(X).argsort()[:12]]
    for radius in np.geomspace(0.2, 1e-4, 60):
        clouds = (best[:, None] + radius * rng.normal(size=(64, d)) * (np.arange(64) > 0)[:, None]).clip(0, 1)
        best = clouds[np.arange(len(best)), height(clouds).argmin(axis=-1)]
    limits = [{"type": "ineq", "fun": lambda x: -values(x)[1:]}] if len(values(best[0])) > 1 else []
    options: dict[str, Any] = {"method": "SLSQP", "bounds": [(0, 1)] * d, "constraints": limits, "tol": 1e-10}
    polished = [minimize(objective, x, **options).x for x in best[:4]]
    found = np.nan_to_num(np.vstack([best, polished])).clip(0, 1)
    return found[height(found).argmin()]
