"""`Study.verify`, for each kind of question, with a sound model and with one that was misled."""

import dataclasses
import json
import math

import numpy as np
import pytest
from scipy.stats import norm

import mfbo
from mfbo.errors import StudyError

PLANE = {"a": (0, 1), "b": (0, 1)}
NORMALS = {"a": mfbo.Normal(0, 1), "b": mfbo.Normal(0, 1)}
LEVELS = mfbo.Levels("level", [0, 1], [0.2, 1])


def plane(a, b, level=1):
    return (a + b) / math.sqrt(2) + 0.1 * (1 - level)


def answered(simulator, inputs, goal, budget=12, fidelity=None, **options):
    study = mfbo.Study(inputs, fidelity, goal=goal, budget=budget, seed=0, inference="map", **options)
    study.run(simulator, progress=False)
    return study


def holds(result, truth, name=None):
    lower, upper = result.details["intervals"][name] if name else result.interval
    return lower <= truth <= upper


@pytest.mark.parametrize("offset", [0, 0.6, -0.6])
def test_a_rare_probability_survives_only_if_it_is_right(offset):
    study = answered(plane, NORMALS, mfbo.Exceedance(norm.isf(1e-6)))
    found = study.verify(lambda a, b: plane(a, b) + offset, 50, progress=False)
    assert holds(found, norm.sf(norm.isf(1e-6) - offset)) and found.details["survived"] == (offset == 0)
    assert (
        ("did not survive" in found.message) == ("did not survive" in " ".join(study.result().warnings)) == bool(offset)
    )
    assert offset or (found.value == pytest.approx(1e-6, rel=0.1) and found.std < 0.15e-6)
    json.dumps(dataclasses.asdict(study.result()))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("mean(value) + 2 * std(value)", 2),
        ("quantile(value, 0.01)", norm.ppf(0.01)),
        ("cvar(value, 0.9)", norm.pdf(norm.isf(0.1)) / 0.1),
        ("P(value < 1)", norm.cdf(1)),
    ],
)
@pytest.mark.parametrize("scale", [1, 2])
def test_a_statistic(text, truth, scale):
    study = answered(lambda a, b: scale * plane(a, b), NORMALS, mfbo.Estimate(text), 10)
    found = study.verify(plane, 100, progress=False)
    assert holds(found, truth) and found.details["survived"] == (scale == 1)


def test_a_failure_mode_that_the_model_has_missed_refutes_it():
    study = answered(plane, NORMALS, mfbo.Exceedance(3))
    found = study.verify(lambda a, b: max(plane(a, b), plane(a, -b) + 1), 40, progress=False)
    assert holds(found, 1 - norm.cdf(3) * norm.cdf(2)) and not found.details["survived"]


@pytest.mark.parametrize(("text", "truth"), [("mean(value)", 1 / 3), ("quantile(value, 0.8)", 0.64)])
def test_the_error_of_a_few_sample_points_counts(text, truth):
    goal = mfbo.Estimate(text, distribution={"x": np.random.default_rng(0).random(50)})
    found = answered(lambda x: x * x, {"x": (0, 1)}, goal, 8).verify(lambda x: x * x, 40, progress=False)
    assert holds(found, truth) and found.details["survived"]


@pytest.mark.parametrize("error", [0, 0.2])
def test_an_exact_design_takes_one_run(error):
    goal = mfbo.Minimize(output="f", subject_to=["g >= 0.5"])
    study = answered(lambda a, b: {"f": a + (b - 0.3) ** 2, "g": a}, PLANE, goal, outputs=["f", "g"])
    design = study.result().params
    found = study.verify(lambda a, b: {"f": a + (b - 0.3) ** 2, "g": a - error}, 50, progress=False)
    assert (found.params, study.trials[-1].params, study.spent, study.budget) == (design, design, 13, 13)
    assert found.details["limits"] == {"g >= 0.5": "is broken" if error else "holds"}
    assert found.value == pytest.approx(0.5, abs=0.01) and found.details["survived"] == (error == 0)


def test_a_noisy_design_is_repeated():
    rng = np.random.default_rng(0)
    study = answered(lambda a, b: (a - 0.5) ** 2 + b + rng.normal(0, 0.02), PLANE, mfbo.Minimize(), 24, noisy=True)
    found = study.verify(lambda a, b: (a - 0.5) ** 2 + b + rng.normal(0, 0.02), 16, progress=False)
    assert found.details["runs"] == 16 and found.std == pytest.approx(0.02 / 4, rel=0.5)
    assert holds(found, (found.params["a"] - 0.5) ** 2 + found.params["b"])


@pytest.mark.slow
def test_a_front_is_run_at_so_many_points():
    def simulator(a, b):
        return {"f": a, "g": 1 - a + b}

    found = answered(simulator, PLANE, mfbo.Pareto(["f", "g"]), outputs=["f", "g"]).verify(simulator, 3, progress=False)
    assert found.details["survived"] and [point.values for point in found.front] == [
        simulator(**p.params) for p in found.front
    ]
    assert len(found.front) == 3


@pytest.mark.slow
@pytest.mark.parametrize("load", [1, 1.3])
def test_a_design_under_scatter(load):
    inputs = {"t": mfbo.Real(1, 4, scatter=0.05, unit="mm"), "p": mfbo.Normal(1, 0.1)}
    goal = mfbo.Minimize(output="mean(mass)", subject_to=["P(margin < 0) <= 1e-3"])
    study = answered(lambda t, p: {"mass": t, "margin": t - 2 * p}, inputs, goal, 14, outputs=["mass", "margin"])
    found = study.verify(lambda t, p: {"mass": t, "margin": t - 2 * load * p}, 50, progress=False)
    t = found.params["t"]
    assert holds(found, norm.cdf((2 * load - t) / math.hypot(0.05, 0.2 * load)), "P(margin < 0)")
    assert found.value == pytest.approx(t, abs=1e-3) and found.details["survived"] == (load == 1)
    assert f"The design is t={t:.4g} mm" in found.message


@pytest.mark.parametrize(("noise", "error"), [(0, 0), (0, 0.3), (0.1, 0.3)])
def test_an_emulator(noise, error):
    rng = np.random.default_rng(0)

    def waves(a, b):
        return math.sin(4 * a) * b + rng.normal(0, noise)

    study = answered(waves, PLANE, mfbo.Emulate(), 25, noisy=noise > 0)
    X = rng.random((2000, 2))
    truth = np.mean((np.sin(4 * X[:, 0]) * X[:, 1] + error - study.predict(X).mean) ** 2) ** 0.5
    found = study.verify(lambda a, b: waves(a, b) + error, 40, progress=False)
    assert holds(found, truth) and found.error == found.value and found.details["survived"] == (error == 0)


@pytest.mark.parametrize("gain", [1, 1.02, 1.5])
@pytest.mark.parametrize("is_a_curve", [False, True])
def test_a_calibration(gain, is_a_curve):
    """With a gain of 1.02 the true posterior is 1.5 of its deviations away."""
    x = np.array([1.0, 2.0, 3.0])
    if is_a_curve:
        inputs, outputs, observed = {"k": (0, 2)}, {"y": mfbo.Output(size=3)}, {"y": x}
    else:
        inputs, outputs, observed = {"k": (0, 2), "x": (0, 3)}, ["y"], {"x": x, "y": x}
    study = answered(lambda k, x=x: {"y": k * x}, inputs, mfbo.Calibrate(observed, 0.05), 10, outputs=outputs)
    found = study.verify(lambda k, x=x: {"y": gain * k * x}, 60 if is_a_curve else 120, progress=False)
    assert found.details["survived"] == (gain == 1)
    assert holds(found, 1 / gain, "k")
    assert gain > 1.1 or found.params["k"] == pytest.approx(1 / gain, abs=0.007)


@pytest.mark.parametrize("by_run", [False, True])
def test_it_resumes_and_the_same_script_runs_again_at_no_cost(tmp_path, by_run):
    calls = []

    def interrupted(a, b, level):
        calls.append(level)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return {"value": plane(a, b), "cost": 0.75}

    def script():
        return answered(plane, NORMALS, mfbo.Exceedance(2), 8, LEVELS, path=tmp_path / "s.db")

    with pytest.raises(KeyboardInterrupt):
        script().verify(interrupted, 12, progress=False)
    study = mfbo.Study.load(tmp_path / "s.db")
    assert "verification" not in study.result().details
    with pytest.raises(StudyError, match="runs=12 is under way"):
        study.verify(interrupted, 20)
    if by_run:
        study.run(interrupted, progress=False)
    found = study.verify(interrupted, 12, progress=False)
    assert calls == [1] * 13 and found.spend == {1: (12, 9)}
    assert script().verify(interrupted, 12, progress=False) == found and len(calls) == 13
    assert script().budget == mfbo.Study.load(tmp_path / "s.db").budget == pytest.approx(8 + 9)
    study = script()
    study.amend(budget=19)
    study.run(plane, progress=False)
    assert study.verify(plane, 12, progress=False).details["trials"][0] > found.details["trials"][-1] + 1
    assert study.budget == pytest.approx(31)


def test_failed_runs_are_counted_and_can_be_retried():
    study = answered(plane, NORMALS, mfbo.Exceedance(2))
    calls = iter(range(100))
    found = study.verify(lambda a, b: plane(a, b) if next(calls) % 4 else math.nan, 20, progress=False)
    assert "5 of the runs gave no result" in " ".join(found.warnings) and holds(found, norm.sf(2))
    study.retry()
    mended = study.verify(plane, 20, progress=False)
    assert mended.warnings == [] and mended.std < found.std and len(study.trials) == 32


def test_no_run_is_made_outside_the_bounds():
    with pytest.warns(mfbo.errors.DataWarning, match="outside"):
        study = answered(plane, PLANE, mfbo.Exceedance(1, distribution={"a": mfbo.Normal(0.7, 0.3)}))
    found = study.verify(plane, 30, progress=False)
    assert max(trial.params["a"] for trial in study.trials) <= 1 and "outside the bounds" in " ".join(found.warnings)


@pytest.mark.slow
def test_it_uses_workers():
    assert answered(plane, NORMALS, mfbo.Exceedance(2)).verify(plane, 10, workers=2).details["runs"] == 10


def test_what_no_run_can_check_is_refused_and_costs_nothing():
    exact = mfbo.Discretization("level", [0.5, 0.2], [0.2, 1], target=0)
    for study, runs, cause in [
        (answered(plane, PLANE, mfbo.Emulate(), 6, exact), 10, "no run reaches"),
        (answered(plane, PLANE, mfbo.Exceedance(1), 8), 3, "at least 4 runs"),
        (answered(plane, PLANE, mfbo.Exceedance(1), 8), 10**6, "up to 2,000"),
        (mfbo.Study(PLANE, goal=mfbo.Emulate(), budget=8), 10, "No run has finished"),
    ]:
        before = study.budget, len(study.trials)
        with pytest.raises((StudyError, ValueError), match=cause):
            study.verify(plane, runs)
        assert (study.budget, len(study.trials)) == before
