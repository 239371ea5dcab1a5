"""Seeded studies that cross goals, outliers, failures, pools and amendments, checked against their simulators."""

import math

import numpy as np
import pytest

import mfbo
from mfbo.numerics.random import sobol

SQUARE = {"x": (0, 1), "y": (0, 1)}
GOALS = {
    "optimum": mfbo.Minimize(output="f"),
    "limits": mfbo.Minimize(output="f", subject_to=["g <= 0"]),
    "probability": mfbo.Exceedance(0, output="g"),
    "emulation": mfbo.Emulate(output="f"),
}
FEATURES = ("levels", "outliers", "failures", "pool", "clipped", "amended")


class Simulator:
    """Any four seeds in a row have each goal once. Each feature is there or not at random."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kind, self.has = list(GOALS)[seed % 4], {name for name in FEATURES if rng.random() < 0.5}
        self.center, self.calls = rng.uniform(0.3, 0.6, 2), 0

    def truth(self, x, y):
        f = (x - self.center[0]) ** 2 + 2 * (y - self.center[1]) ** 2 + 0.1 * np.sin(4 * x + y)
        g = self.center.sum() + 0.15 - x - y + 0.1 * np.sin(3 * y)
        return {"f": f, "g": np.maximum(g, 0) if "clipped" in self.has else g}

    def __call__(self, x, y, level=1):
        self.calls += 1
        if "failures" in self.has and x > 0.9:
            raise RuntimeError("It diverged.")
        values = self.truth(x, y)
        return values | {"f": values["f"] + (1 - level) * 0.1 * x - 50 * ("outliers" in self.has and self.calls == 3)}


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 16))])
@pytest.mark.slow
def test_the_answer_agrees_with_the_simulator(seed):
    simulator, X = Simulator(seed), sobol(4096, 2, 0).numpy()
    has, goal = simulator.has, GOALS[simulator.kind]
    X = X[:256] if "pool" in has else X
    study = mfbo.Study(
        SQUARE,
        mfbo.Levels("level", [0, 1], [0.4, 1]) if "levels" in has else None,
        goal=GOALS["emulation"] if "amended" in has else goal,
        budget=9 if "amended" in has else 18,
        outputs=["f", "g"],
        candidates={"x": X[:, 0], "y": X[:, 1]} if "pool" in has else None,
        seed=seed,
    )
    if "amended" in has:
        study.run(simulator)
        study.amend(goal=goal, budget=18)
    result, truth = study.run(simulator), simulator.truth(*X.T)
    finishes = X[:, 0] <= (0.9 if "failures" in has else 1)
    if simulator.kind == "emulation":
        found = study.predict(X[finishes], "f")
        assert (
            np.mean((found.lower - 1e-4 <= truth["f"][finishes]) & (truth["f"][finishes] <= found.upper + 1e-4)) > 0.7
        )
    elif simulator.kind == "probability":
        assert abs(result.value - np.mean(truth["g"] > 0)) < 3 * math.hypot(result.std, 0.003)
    elif any("narrow peak or a wild run" in text for text in result.warnings):
        assert {"pool", "outliers"} <= has  # Only a run beside it could tell, and a pool has none.
    else:
        there, is_limited = simulator.truth(result.params["x"], result.params["y"]), simulator.kind == "limits"
        least = truth["f"][finishes & ((truth["g"] <= 0) | (not is_limited))].min()
        assert abs(there["f"] - result.value) < 3 * result.std + 1e-4
        assert there["f"] - least < result.details["may_improve_by"] + 1e-3
        assert not is_limited or (result.details["feasible"] and there["g"] <= 0)
