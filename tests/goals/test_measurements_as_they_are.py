"""Calibration to real data: bent ridges, wild readings, other laws of error, many settings and wide priors."""

import numpy as np
import pytest
import torch
from scipy import stats

import mfbo
from mfbo.models import CurveComponents
from tests.goals.test_calibrate import told

TIMES = np.linspace(0.5, 6, 12)
CURVE = {"y": mfbo.Output(size=12)}


def decay(k):
    return {"y": 10 * np.exp(-k * TIMES / 4)}


def moments(result, name):
    return result.details["mean"][name], result.details["std"][name]


def on_a_grid(log_likelihood, low, high):
    grid = np.linspace(low, high, 4001)
    heights = np.array(list(map(log_likelihood, grid)))
    weights = np.exp(heights - heights.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def assert_alike(found, exact):
    assert found[0] == pytest.approx(exact[0], abs=0.2 * exact[1]) and found[1] == pytest.approx(exact[1], rel=0.15)


def test_a_bent_ridge_is_confounded_and_its_params_fit():
    goal = mfbo.Calibrate({"value": 10}, 0.1)
    result = told(lambda k, area: k * area, {"k": (1, 10), "area": (1, 10)}, goal, 16).result()
    assert result.params["k"] * result.params["area"] == pytest.approx(10, abs=0.2)
    assert result.details["confounded"] == [["k", "area"]]


@pytest.mark.parametrize("noise", [0.05, None])
@pytest.mark.parametrize("errors", ["normal", "student"])
def test_a_wild_reading_is_named_and_counts_little_under_students_errors(errors, noise):
    readings = decay(0.8)["y"] + np.random.default_rng(0).normal(0, 0.05, 12)
    readings[6] *= 10
    goal = mfbo.Calibrate({"y": readings}, noise, errors=errors)
    result = told(decay, {"k": (0.05, 2)}, goal, 10, outputs=CURVE).result()
    assert f"The measurement {readings[6]:g} of the y, at point 7 of curve 1" in result.warnings[0]
    if errors == "student":
        assert result.params["k"] == pytest.approx(0.8, abs=0.01) and len(result.warnings) == 1


@pytest.mark.parametrize("is_a_curve", [False, True])
def test_correlated_errors_give_generalised_least_squares(is_a_curve):
    covariance = 0.1**2 * 0.9 ** np.abs(np.arange(12)[:, None] - np.arange(12))
    readings = np.random.default_rng(0).multivariate_normal(1.5 * TIMES, covariance)
    variance = 1 / (TIMES @ np.linalg.solve(covariance, TIMES))
    exact = variance * TIMES @ np.linalg.solve(covariance, readings), variance**0.5
    if is_a_curve:
        study = mfbo.Study({"k": (0, 3)}, outputs=CURVE, goal=mfbo.Calibrate(readings, covariance), budget=8, seed=0)
        study.run(lambda k: {"y": k * TIMES}, progress=False)
    else:
        goal = mfbo.Calibrate({"t": TIMES, "value": readings}, covariance)
        study = told(lambda k, t: k * t, {"k": (0, 3), "t": (0, 6)}, goal, 20)
    assert_alike(moments(study.result(), "k"), exact)


@pytest.mark.parametrize(
    ("errors", "noise", "law"),
    [("lognormal", 0.3, lambda mean: stats.lognorm(0.3, scale=mean)), ("poisson", None, stats.poisson)],
)
def test_relative_and_counted_errors_give_their_own_posteriors(errors, noise, law):
    readings = law(decay(1.5)["y"]).rvs(random_state=0)
    exact = on_a_grid(lambda k: getattr(law(decay(k)["y"]), "logpdf" if noise else "logpmf")(readings).sum(), 0.2, 3)
    result = told(decay, {"k": (0.2, 3)}, mfbo.Calibrate(readings, noise, errors=errors), 12, outputs=CURVE).result()
    assert_alike(moments(result, "k"), exact)
    assert result.warnings == []


@pytest.mark.parametrize(
    ("readings", "latent", "std"), [([10], False, 0.5), ([9, 11, 10.5, 9.5], False, 0.25), ([10], True, 0.06)]
)
def test_a_reading_of_a_stochastic_simulator_is_one_draw(readings, latent, std):
    rng, goal = np.random.default_rng(0), mfbo.Calibrate(readings, 0.05, latent=latent)
    result = told(lambda rate: 2 * rate + rng.normal(), {"rate": (0, 10)}, goal, 120, noisy=True).result()
    assert moments(result, "rate") == pytest.approx((5, std), rel=0.05 + 0.25 * latent, abs=0.15 * std)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"observed": [1, -1], "errors": "lognormal"}, "need positive measurements, but the output has -1"),
        ({"observed": [1, 2.5], "errors": "poisson"}, "need counts, but the output has 2.5"),
        ({"observed": [1, 2], "errors": "poisson", "noise": 1}, "leave it out of noise"),
        ({"observed": [1, 2], "errors": "cauchy"}, "errors must be"),
        ({"observed": [1, 2], "errors": {"other": "student"}}, "other"),
        ({"observed": [1, 2], "noise": [[1, 2], [2, 1]]}, "positive definite"),
        ({"observed": [1, 2], "noise": np.eye(2), "errors": "student"}, "must be normal"),
    ],
)
def test_errors_that_do_not_suit_the_measurements_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        mfbo.Study({"k": (0, 1)}, goal=mfbo.Calibrate(**arguments), budget=10)


@pytest.mark.slow
def test_hundreds_of_settings_give_the_posterior_of_all_of_them():
    times = np.linspace(0, 6, 300)
    readings = np.exp(-0.8 * times) + np.random.default_rng(0).normal(0, 0.02, 300)
    exact = on_a_grid(lambda k: -np.square((readings - np.exp(-k * times)) / 0.02).sum() / 2, 0.7, 0.9)
    study = mfbo.Study(
        {"k": (0.2, 2), "t": (0, 6)}, goal=mfbo.Calibrate({"t": times, "value": readings}, 0.02), budget=26, seed=0
    )
    assert_alike(moments(study.run(lambda k, t: np.exp(-k * t), progress=False), "k"), exact)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_front_that_moves_is_found_from_a_prior_a_thousand_times_too_wide(seed):
    places = np.linspace(0, 100, 60)

    def front(middle, width):
        return {"y": np.tanh((places - middle) / width)}

    readings = front(63, 3)["y"]
    slopes = np.column_stack([(front(63 + a, 3 + b)["y"] - readings) / 1e-6 for a, b in 1e-6 * np.eye(2)])
    stds = 0.01 * np.linalg.inv(slopes.T @ slopes).diagonal() ** 0.5
    inputs, outputs = {"middle": (5, 95), "width": (1, 10)}, {"y": mfbo.Output(size=60)}
    result = mfbo.Study(inputs, outputs=outputs, goal=mfbo.Calibrate(readings, 0.01), budget=30, seed=seed).run(front)
    assert_alike(moments(result, "middle"), (63, stds[0]))
    assert_alike(moments(result, "width"), (3, stds[1]))


def test_components_can_make_a_measured_curve_that_no_run_is_like():
    places = torch.linspace(0, 1, 80, dtype=torch.float64, device="cpu")
    peaks = (-(((places - places[::3, None]) / 0.02) ** 2)).exp()
    runs, measured = peaks[:20], peaks[-2:-1]
    for spanning, is_made in ((None, False), (measured, True)):
        center, basis, *_ = CurveComponents(runs, spanning=spanning).expansion()
        assert (center + (measured - center) @ basis.T @ basis).allclose(measured, atol=1e-9) == is_made


@pytest.mark.parametrize(("low", "warp"), [(1.0, "log"), (0.05, None)])
def test_a_curve_is_not_taken_in_logarithms_that_reach_far_below_its_measurements(low, warp):
    goal = mfbo.Calibrate(np.exp(-TIMES / 2), 0.01)
    study = told(lambda life: {"y": np.exp(-TIMES / life)}, {"life": (low, 20)}, goal, 40, outputs=CURVE)
    assert (study.predict({"life": [low]}).lower.min() > 0) == (warp == "log")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_curve_keeps_both_of_two_solutions(seed):
    def simulator(a, b):
        return {"y": b * np.exp(-(a**2) * TIMES / 4)}

    goal = mfbo.Calibrate(simulator(1, 5)["y"], 0.05)
    result = mfbo.Study({"a": (-2, 2.5), "b": (1, 10)}, outputs=CURVE, goal=goal, budget=36, seed=seed).run(simulator)
    assert (result.samples["a"] > 0).mean() == pytest.approx(0.5, abs=0.2)
