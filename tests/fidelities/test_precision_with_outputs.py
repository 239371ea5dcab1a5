"""Monte Carlo steps together with limits, fronts and several outputs."""

import numpy as np
import pytest

import mfbo


def studied(goal, variance):
    rng = np.random.default_rng(0)

    def simulator(x, steps):
        return {"mass": x + rng.normal(0, 0.3 / steps**0.5), "stress": (1 - x) ** 2 + rng.normal(0, 0.1 / steps**0.5)}

    fidelity = mfbo.Precision("steps", variance)
    study = mfbo.Study({"x": (0, 1)}, fidelity, goal=goal, budget=2000, outputs=["mass", "stress"], seed=0)
    return study.run(simulator, progress=False)


@pytest.mark.parametrize("variance", [{"mass": 0.09, "stress": 0.01}, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_optimum_keeps_to_its_limit(variance):
    result = studied(mfbo.Minimize(output="mass", subject_to=["stress <= 0.36"], increment=50), variance)
    assert 0.4 <= result.params["x"] < 0.45 and result.details["feasible"]


@pytest.mark.slow
def test_a_front_follows_the_true_one():
    front = studied(mfbo.Pareto(["mass", "stress"]), {"mass": 0.09, "stress": 0.01}).front
    x, mass, stress = np.array([[point.params["x"], *point.values.values()] for point in front]).T
    assert np.ptp(x) > 0.8 and np.abs(mass - x).max() < 0.05 and np.abs(stress - (1 - x) ** 2).max() < 0.03
