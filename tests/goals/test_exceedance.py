import numpy as np
import pytest
from scipy.stats import norm

import mfbo
from mfbo.errors import DataWarning
from mfbo.problems import Forrester


@pytest.mark.slow
def test_forresters_excursion_set_is_found_with_both_levels():
    problem = Forrester()
    study = mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Exceedance(10), budget=10, initial=[6, 3], seed=0)
    result, x = study.run(problem, progress=False), np.linspace(0, 1, 1000)
    above = np.array([problem(x=u, level=2) > 10 for u in x])
    assert abs(result.value - above.mean()) < 2 * result.std < 0.1
    assert np.mean((study.predict(x).probability > 0.5) != above) < 0.03
    assert result.spend[1][0] > 6 and result.spend[2][0] > 3 and study.spent == 10


def test_a_small_probability_with_one_input_held_at_a_scenario():
    goal = mfbo.Exceedance(-3.09 * 2**0.5 + 1, above=False, distribution={("a", "b"): mfbo.Normal([0, 0], 1), "c": 1.0})
    study = mfbo.Study(
        {"a": (-5, 5), "b": (-5, 5), "c": (0, 2)}, goal=goal, budget=14, initial=10, seed=0, inference="map"
    )
    result = study.run(lambda a, b, c: a + b + c, progress=False)
    assert result.value == pytest.approx(1e-3, rel=0.1) and result.std < 2e-4
    assert np.ptp([trial.params["c"] for trial in study.trials]) > 1


@pytest.mark.parametrize("latent", [False, True])
def test_noise_at_a_target_that_has_no_runs_enters_the_probability(latent):
    fidelity, rng = mfbo.Discretization("h", bounds=(0.01, 1), costs=lambda h: 1 / h), np.random.default_rng(0)
    goal = mfbo.Exceedance(0.0, latent=latent)
    study = mfbo.Study({"x": (-1, 1)}, fidelity, goal=goal, budget=100, noisy=True, seed=0, inference="map")
    for h in (0.4, 0.1):
        for x in np.linspace(-1, 1, 15).repeat(10):
            study.add({"x": x, "h": h}, 2 * x + h**2 + 0.5 * rng.normal())
    assert study.predict([0.25]).probability[0] == pytest.approx(1 if latent else norm.cdf(1), abs=0.07)


def test_noise_that_varies_with_the_input_enters_the_probability():
    goal, rng = mfbo.Exceedance(1.0), np.random.default_rng(0)
    study = mfbo.Study(
        {"x": (0, 1)}, goal=goal, budget=9, noisy=True, inference="map", model_options={"noise": "input"}
    )
    for x in np.linspace(0, 1, 8).repeat(60):
        study.add({"x": x}, (0.1 + 2 * x) * rng.normal())
    assert study.predict([0, 1]).probability == pytest.approx([0, norm.sf(1 / 2.1)], abs=0.06)


def test_a_distribution_that_spills_out_of_the_box_gets_a_warning():
    with pytest.warns(DataWarning, match="'x' is outside"):
        mfbo.Study({"x": (0, 1)}, goal=mfbo.Exceedance(0, distribution=mfbo.Normal(0, 1)), budget=9)
