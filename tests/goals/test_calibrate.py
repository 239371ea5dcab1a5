import copy
import math

import numpy as np
import pandas as pd
import pytest
import torch

import mfbo
from mfbo import plots
from mfbo.tables.samples import Samples

BOX = {"a": (-2, 2), "b": (-2, 2), "x": (0, 1)}
X = np.linspace(0, 1, 12)
Y = 0.3 + 0.8 * X + 0.05 * np.random.default_rng(0).normal(size=12)


def line(a, b, x):
    return a + b * x


def told(simulate, inputs, goal, runs=30, **options):
    """A study that has a space-filling design, and no more."""
    study = mfbo.Study(inputs, goal=goal, budget=runs, initial=runs, seed=0, inference="map", **options)
    for trial in study.ask(runs):
        study.tell(trial, simulate(**trial.params))
    return study


def least_squares():
    A = np.column_stack([X**0, X])
    return np.linalg.lstsq(A, Y)[0], 0.05**2 * np.linalg.inv(A.T @ A)


@pytest.fixture(scope="module")
def fitted():
    return told(line, BOX, mfbo.Calibrate({"x": X, "value": Y}, 0.05))


def test_a_line_gets_the_posterior_of_least_squares(fitted):
    (mean, covariance), result = least_squares(), fitted.result()
    std = np.sqrt(covariance.diagonal())
    assert list(result.params) == list(result.samples) == ["a", "b"]
    assert np.abs((list(result.params.values()) - mean) / std).max() < 0.12
    assert list(result.details["std"].values()) == pytest.approx(std, rel=0.08)
    assert result.details["correlation"]["a"]["b"] == pytest.approx(covariance[0, 1] / std.prod(), abs=0.03)
    assert (result.warnings, len(result.details["modes"]), result.details["confounded"]) == ([], 1, [])


def test_a_table_of_settings_is_predicted_under_the_posterior(fitted):
    (mean, covariance), found = least_squares(), fitted.predict({"x": [0.5]})
    std = np.sqrt([1, 0.5] @ covariance @ [1, 0.5])
    assert found.mean == pytest.approx([mean @ [1, 0.5]], abs=0.25 * std)
    assert found.upper - found.lower == pytest.approx([3.92 * std], rel=0.2)
    assert fitted.predict({"a": 1, "b": 1, "x": 0.5}).mean == pytest.approx([1.5], abs=0.01)
    with pytest.raises(ValueError, match="lacks the input 'b'"):
        fitted.predict({"a": 1, "x": 0.5})


def test_samples_stay_correlated_as_another_goals_distribution(fitted, tmp_path):
    samples = copy.deepcopy(fitted.result().samples)
    goal = mfbo.Estimate("std(value)", distribution={**samples, "x": 0.5})
    told(line, BOX, goal, path=tmp_path / "study")
    expected = np.std(line(samples["a"], samples["b"], 0.5))
    assert mfbo.Study.load(tmp_path / "study").result().value == pytest.approx(expected, rel=0.1)


def test_samples_of_mixed_kinds_survive_a_copy():
    samples = copy.deepcopy(Samples({"n": np.arange(3), "label": np.array(["a", "b", "c"], dtype=object)}))
    assert (torch.as_tensor(samples["n"]).tolist(), samples["label"].tolist()) == ([0, 1, 2], ["a", "b", "c"])


def test_the_report_has_the_pairs_and_the_fit(fitted, tmp_path):
    plots.report(fitted, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert 'alt="The posterior"' in page
    assert 'alt="The fit"' in page


def columns(observed, outputs=None, noise=None):
    return mfbo.Study(BOX, goal=mfbo.Calibrate(observed, noise), budget=20, outputs=outputs).goal.observed


def test_every_form_of_the_measurements_is_read_alike(tmp_path):
    outputs, expected = {"T": mfbo.Output(2)}, {"x": [0.5, 1.0], "T": [[1.5, None], [3.0, 4.0]]}
    files = {
        "wide.csv": b"X,T[0],T[1]\n0.5,1.5,\n1,3,4\n",
        "long.csv": "Rig 4\nx;t\n0,5;1,5\n0,5;\n1;3\n1;4\n".encode("utf-16"),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
        assert columns(tmp_path / name, outputs) == expected
    assert columns({"x": [0.5, 1], "T": np.array([[1.5, math.nan], [3, 4]])}, outputs) == expected
    assert columns(pd.DataFrame(expected), outputs) == expected
    assert columns({"x": 1, "T": torch.tensor([3.0, 4.0])}, outputs) == {"x": [1.0], "T": [[3.0, 4.0]]}
    assert columns(2.5) == {"value": [2.5]}


@pytest.mark.parametrize(
    ("observed", "noise", "message"),
    [
        ({"valeu": 1}, None, "Did you mean 'value'"),
        ({"x": [0, 1], "value": [1]}, None, "differ in length"),
        ({"x": 2, "value": 1}, None, "outside its bounds"),
        ({"a": 0, "b": 0, "x": 0, "value": 1}, None, "no unknown"),
        ({"x": [0], "value": [None]}, None, "all gaps"),
        ({"value": math.inf}, None, "infinite"),
        ({"value": 1}, 0, "above zero"),
        ({"value": [1, 2]}, [1, 2, 3], "one for each experiment"),
        ({"x": np.linspace(0, 1, 1001), "value": np.ones(1001)}, None, "the limit is 1000"),
    ],
)
def test_bad_measurements_are_refused_by_their_cause(observed, noise, message):
    with pytest.raises(ValueError, match=message):
        columns(observed, noise=noise)


def test_a_study_keeps_its_measurements_when_their_file_is_gone(tmp_path):
    (tmp_path / "rig.csv").write_text("x,value\n0,1\n1,\n0.5,2\n")
    mfbo.Study(BOX, goal=mfbo.Calibrate(tmp_path / "rig.csv", 0.1), budget=20, path=tmp_path / "study")
    (tmp_path / "rig.csv").unlink()
    assert mfbo.Study.load(tmp_path / "study").goal.observed == {"x": [0, 1, 0.5], "value": [1, None, 2]}


def test_two_modes_get_their_shares():
    result = told(lambda a: a * a, {"a": (-2, 2)}, mfbo.Calibrate(1.0, 0.05), 20).result()
    modes = result.details["modes"]
    assert sorted(mode["params"]["a"] for mode in modes) == pytest.approx([-1, 1], abs=0.02)
    assert modes[0]["share"] == pytest.approx(0.5, abs=0.06)
    assert abs(result.params["a"]) == pytest.approx(1, abs=0.02)


def test_it_names_what_the_measurements_cannot_tell():
    inputs = dict.fromkeys("abc", (1, 3))
    details = told(lambda a, b, c: a * b, inputs, mfbo.Calibrate(3.5, 0.02)).result().details
    assert (details["confounded"], details["uninformed"], len(details["modes"])) == ([["a", "b"]], ["c"], 1)


def test_it_warns_of_a_bound_and_of_no_fit():
    warned = " ".join(told(lambda a: a, {"a": (0, 1)}, mfbo.Calibrate(1.5, 0.05), 8).result().warnings)
    assert "No value of the unknowns fits" in warned
    assert "against its upper bound" in warned


@pytest.mark.slow
def test_unknown_noise_is_inferred_from_repeats():
    y = 1 + 0.1 * np.random.default_rng(1).normal(size=50)
    details = told(lambda a: a, {"a": (0, 2)}, mfbo.Calibrate(y), 8).result().details
    assert details["noise"]["value"] == pytest.approx(y.std(ddof=1), rel=0.05)
    assert details["std"]["a"] == pytest.approx(y.std(ddof=1) / 50**0.5, rel=0.1)


@pytest.mark.slow
def test_a_discrepancy_mends_the_predictions_of_a_wrong_simulator():
    x = np.linspace(0, 1, 30)
    real = 0.8 * x + 0.15 * np.sin(5 * x)
    observed = {"x": x, "value": real + 0.01 * np.random.default_rng(0).normal(size=30)}
    study = told(line, BOX, mfbo.Calibrate(observed))
    assert "has a pattern" in study.result().warnings[0]
    study.amend(goal=mfbo.Calibrate(observed, discrepancy=True))
    found, (low, high) = study.predict({"x": x}), study.result().details["interval"]["b"]
    assert low < 0.8 < high
    assert np.abs(found.mean - real).max() < 0.02
    assert np.abs((found.mean - real) / found.std).max() < 3.3


@pytest.mark.slow
def test_it_finds_a_tiny_posterior_of_a_curve_with_a_biased_cheap_level_and_stops():
    t = np.linspace(0, 2, 15)

    def decay(size, rate, level):
        return {"y": size * np.exp(-rate * t) * (1 if level else 1.1)}

    y = decay(2, 1.3, 1)["y"]
    slopes = np.column_stack([y / 2, -t * y])
    std = 0.01 * np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())
    inputs, goal = {"size": (0.5, 5), "rate": (0.1, 4)}, mfbo.Calibrate({"y": y}, 0.01, tolerance=0.15)
    fidelity = mfbo.Levels("level", [0, 1], [0.1, 1])
    study = mfbo.Study(inputs, fidelity, outputs={"y": mfbo.Output(15)}, goal=goal, budget=40, seed=0)
    result = study.run(decay, progress=False)
    assert study.spent < 25
    assert np.abs((np.array(list(result.details["mean"].values())) - [2, 1.3]) / std).max() < 0.25
    assert list(result.details["std"].values()) == pytest.approx(std, rel=0.15)


def test_an_output_that_was_not_measured_is_predicted_under_the_posterior():
    goal = mfbo.Calibrate({"seen": 0.5}, 0.05)
    study = told(lambda a: {"seen": a, "hidden": 3 * a}, {"a": (0, 1)}, goal, 8, outputs=["seen", "hidden"])
    found = study.predict({}, "hidden")
    assert (found.mean[0], found.std[0]) == pytest.approx((1.5, 0.15), abs=0.025)


def test_a_measurement_at_an_outputs_floor_fits_all_the_inputs_that_give_it():
    details = told(lambda a: max(0, a - 1.5), {"a": (0, 4)}, mfbo.Calibrate(0.0, 0.02), 16).result().details
    assert (details["mean"]["a"], details["std"]["a"]) == pytest.approx((0.76, 0.44), abs=0.06)


@pytest.mark.slow
def test_a_noise_far_below_its_prior_is_found():
    y = 1000 + np.random.default_rng(0).normal(0, 0.001, 10)
    details = told(lambda a: a, {"a": (900, 1100)}, mfbo.Calibrate(y), 8).result().details
    assert details["noise"]["value"] == pytest.approx(y.std(ddof=1), rel=0.25)


@pytest.mark.slow
def test_it_runs_in_lockstep():
    def simulator(X):
        return torch.stack([X[..., 0] ** 2 + X[..., 1], X[..., 0] - 0.3 * X[..., 1]], dim=-1)

    def error(model, answer):
        return torch.tensor([abs(each.params["a"] - 0.5) for each in answer])

    goal = mfbo.Calibrate({"y": 0.75, "z": 0.35}, {"y": 0.01, "z": 0.01})
    options = {"outputs": ["y", "z"], "budget": 10, "repetitions": 2, "error": error, "seed": 0}
    assert mfbo.run_lockstep(simulator, {"a": (0, 1), "b": (0, 1)}, goal=goal, **options).error[:, -1].max() < 0.005
