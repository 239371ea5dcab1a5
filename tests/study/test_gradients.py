"""Studies whose runs give gradients: telling, storing and importing them, and each goal with them."""

import json
import math
import sqlite3
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import mfbo
from mfbo.cli.main import main
from mfbo.errors import DataWarning

INPUTS = {"x": (0.0, 2.0), "y": (1.0, 3.0)}
LEVELS = mfbo.Levels("level", ["rough", "fine"], [0.2, 1])
GRID = np.random.default_rng(0).uniform([0, 1], [2, 3], (200, 2))


def bowl(x, y, level="fine"):
    tilt = 0.2 * (level == "rough")
    value = (x - 0.7) ** 2 + math.sin(2 * y) + 0.3 * x * y + tilt * x
    return {"value": value, "gradient": {"x": 2 * (x - 0.7) + 0.3 * y + tilt, "y": 2 * math.cos(2 * y) + 0.3 * x}}


def with_a_limit(x, y):
    own = bowl(x, y)
    return {"f": own["value"], "g": y - x, "gradient": {"f": own["gradient"], "g": [-1, 1]}}


TRUTH = np.array([bowl(*row)["value"] for row in GRID])


def study_of(goal=None, fidelity=None, inputs=INPUTS, **options):
    options = {"budget": 8, "seed": 0, "gradients": True, "inference": "map"} | options
    return mfbo.Study(inputs, fidelity, goal=goal or mfbo.Emulate(), **options)


def error_of(study):
    return np.sqrt(np.mean((study.predict(GRID).mean - TRUTH) ** 2))


@pytest.mark.parametrize(
    "gradient",
    [{"x": 1, "y": -2}, {"Y": -2.0, "X": np.float32(1)}, [1, -2], np.array([[1.0, -2.0]]), torch.tensor([1.0, -2.0]),
     pd.Series({"y": -2, "x": 1}), {"value": {"x": 1, "y": -2}}],
)  # fmt: skip
def test_a_gradient_may_be_told_in_any_usual_form(gradient):
    study = study_of()
    first, second = study.ask(2)
    study.tell(first, 3.0, gradient=gradient)
    study.tell(second, {"value": 3.0, "gradient": gradient})
    assert first.gradients == second.gradients == {"value": {"x": 1.0, "y": -2.0}}


@pytest.mark.parametrize(
    ("gradient", "message"),
    [({"z": 1}, "'z' is not one of the inputs"), ([1, 2, 3], "a slope for each of"), ({"x": "steep"}, "one number")],
)
def test_a_faulty_gradient_is_refused_by_tell_and_costs_a_run_only_its_slopes(gradient, message):
    study = study_of(budget=4)
    (trial,) = study.ask()
    with pytest.raises((TypeError, ValueError), match=message):
        study.tell(trial, 1.0, gradient=gradient)
    assert trial.state == "pending"
    study.tell(trial, 1.0)
    with pytest.warns(DataWarning, match=f"{message}|no run has given a slope"):
        study.run(lambda x, y: {"value": x, "gradient": gradient}, progress=False)
    assert [(each.state, each.gradients) for each in study.trials] == [("done", {})] * 4


def test_a_study_without_gradients_stores_them_and_says_so():
    study = study_of(gradients=False)
    with pytest.warns(DataWarning, match="give the study gradients=True"):
        study.run(bowl, progress=False)
    before = error_of(study)
    study.amend(gradients=True)
    assert error_of(study) < before / 5
    with pytest.warns(DataWarning, match="left out"):
        study_of(gradients=False).add({"x": 1, "y": 1}, {"value": 1.0, "gradient": "steep"})


def test_slopes_are_stored_corrected_exported_and_imported(tmp_path):
    def version():
        with sqlite3.connect(tmp_path / "s.db") as db:
            return db.execute("PRAGMA user_version").fetchone()[0]

    study = study_of(path=tmp_path / "s.db", outputs=["f", "g"])
    study.add({"x": 1, "y": 1}, {"f": 1, "g": 2})
    assert version() == 2
    study.add({"x": 1, "y": 2}, {"f": 1, "g": 2}, gradient={"f": [1, math.nan], "g": {"y": 4}})
    study.correct(0, {"f": 1}, gradient={"f": [5, 6]})
    study.correct(0, {"g": 3})
    assert version() == 3
    stored = [{"f": {"x": 5, "y": 6}}, {"f": {"x": 1}, "g": {"y": 4}}]
    assert [each.gradients for each in mfbo.Study.load(tmp_path / "s.db").trials] == stored
    study.to_dataframe().to_csv(tmp_path / "runs.csv", index=False)
    other = study_of(outputs=["f", "g"])
    assert other.add_table(tmp_path / "runs.csv") == 2
    assert [each.gradients for each in other.trials] == stored
    study.correct(1, {"g": 7})
    assert study.trials[1].gradients == {"f": {"x": 1}}
    with pytest.warns(DataWarning, match="other slopes than the stored"):
        other.add_table(pd.read_csv(tmp_path / "runs.csv").assign(**{"df/dx": 9}))


@pytest.mark.parametrize(
    "column", ["dlift/dx", "dLift_dX", "grad_x", "gradient.x", "lift_grad_x", "∂lift/∂x", "dvalue/dx"]
)
def test_a_table_s_slopes_are_found_by_their_usual_names(column):
    study = study_of()
    study.add_table({"x": [0.5, 1.0], "y": [1.0, 2.0], "lift": [1.0, 2.0], column: [-3.0, None]})
    assert [each.gradients for each in study.trials] == [{"value": {"x": -3.0}}, {}]


def test_a_column_of_slopes_that_names_no_output_is_named():
    with pytest.warns(DataWarning, match="ddarg/dx.*name none of the outputs"):
        study_of(outputs=["drag"]).add_table({"x": [0.5], "y": [1.0], "drag": [1.0], "ddarg/dx": [2.0]})


def test_a_program_gives_its_gradient_in_json(tmp_path, capsys):
    (tmp_path / "solver.py").write_text(
        "import json, sys\nx = float(sys.argv[1])\nprint('solving')\n"
        "print(json.dumps({'value': (x - 0.3) ** 2, 'gradient': {'x': 2 * (x - 0.3)}}))"
    )
    toml = tmp_path / "s.toml"
    toml.write_text(
        f'budget = 5\nseed = 0\ngradients = true\n[inputs]\nx = [0, 1]\n[goal]\nkind = "minimize"\n'
        f'[simulator]\ncommand = [{json.dumps(sys.executable)}, "solver.py", "{{x}}"]\n'
    )
    assert main(["run", str(toml)]) == 0
    (tmp_path / "out.json").write_text('{"value": 0.04, "Gradient": [7]}')
    assert main(["correct", str(toml), "0", f"@{tmp_path / 'out.json'}"]) == 0
    assert main(["export", str(toml), str(tmp_path / "runs.csv")]) == 0
    runs = pd.read_csv(tmp_path / "runs.csv")
    np.testing.assert_allclose(runs["dvalue/dx"], [7, *2 * (runs["x"][1:] - 0.3)])
    assert runs["value"].min() < 1e-4


def test_slopes_follow_an_input_into_logarithms_and_normal_scores():
    inputs = {
        "x": mfbo.Real(0.1, 10, log=True),
        "y": stats.lognorm(0.5),
        "kind": mfbo.Categorical(["a", "b"]),
        "z": 2.0,
    }
    seen = []

    def surrogate(step):
        seen.append(step)
        return mfbo.models.KrigingGP(step.X, step.Y, step.Yvar, bounds=step.bounds, train_dY=step.dY)

    study = study_of(inputs=inputs, surrogate=surrogate)
    study.add({"x": 3.0, "y": 2.0, "kind": "a", "z": 2.0}, 6.0, gradient=[2, 3, 1, 1])
    study.predict({"x": 1, "y": 1, "kind": "a"})
    torch.testing.assert_close(seen[0].dY[0, 0], torch.tensor([6, 3, math.nan, math.nan]).double(), equal_nan=True)


def test_only_the_listed_fidelities_give_slopes():
    study = study_of(fidelity=LEVELS, gradients=["rough"], budget=5)
    with pytest.warns(DataWarning, match="not among gradients=\\['rough'\\]"):
        study.run(bowl, progress=False)
    assert study.model.slopes.is_given.tolist() == [[True, True], [False, False]]
    with pytest.raises(ValueError, match="gradients must be True, False or a list"):
        study_of(fidelity=LEVELS, gradients=["coarse"])


def test_a_flipped_slope_is_named_and_left_out():
    def flipped(x, y):
        run = bowl(x, y)
        return run | {"gradient": run["gradient"] | {"y": -run["gradient"]["y"]}}

    study, plain = study_of(budget=10), study_of(budget=10, gradients=False)
    result = study.run(flipped, progress=False)
    plain.run(lambda x, y: bowl(x, y)["value"], progress=False)
    assert (
        "The slopes in 'y' disagree with the values, so they are not used. Their sign seems to be flipped."
        in result.warnings
    )
    assert study.model.slopes.columns == [0]
    assert error_of(study) < error_of(plain)


def test_sensitivity_indices_come_from_the_slopes_too():
    study = study_of(budget=0)
    for x, y in GRID[:10]:
        study.add({"x": x, "y": y}, x + 2 * y, gradient=[1, 2])
    assert study.sensitivity().first == pytest.approx({"x": 0.2, "y": 0.8}, abs=0.01)


def test_a_stage_s_gradient_is_said_to_be_skipped():
    with pytest.warns(DataWarning, match="gradient of a run's stage 'rough' is skipped"):
        study_of(fidelity=LEVELS).add({"x": 1, "y": 1, "level": "fine"}, bowl(1, 1) | {"stages": {"rough": bowl(1, 1)}})


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x, y: {"value": (x - 0.3) ** 2 - (y - 2) ** 2, "gradient": [2 * (x - 0.3), -2 * (y - 2)]},
        lambda x, y: {"value": (x - 0.3) ** 2 + (y - 2) ** 3, "gradient": [2 * (x - 0.3), 3 * (y - 2) ** 2]},
        lambda x, y: {"value": (x - 0.3) ** 2 + (y - 1.4) ** 2 - 1, "gradient": [2 * (x - 0.3), 0]},
    ],
    ids=["saddle", "inflection", "left out of the adjoint"],
)
@pytest.mark.slow
def test_a_search_does_not_stop_where_an_input_merely_has_no_slope(simulator):
    for seed in (0, 1):
        study = study_of(mfbo.Minimize(tolerance=1e-3), budget=16, seed=seed, inference="auto")
        assert simulator(**study.run(simulator, progress=False).params)["value"] == pytest.approx(-1, abs=0.01)


def test_runs_that_are_asked_for_together_lie_apart():
    study = study_of(mfbo.Minimize(), budget=8)
    for _ in range(2):
        trials = study.ask(4)
        for trial in trials:
            study.tell(trial, bowl(**trial.params))
    assert torch.pdist(torch.tensor([list(each.params.values()) for each in trials])).min() > 0.01


def test_one_run_s_wild_slopes_are_named_and_left_out():
    study = study_of(budget=0)
    for row, (x, y) in enumerate(GRID[:12]):
        run = bowl(x, y)
        study.add(
            {"x": x, "y": y}, run["value"], gradient=np.array([*run["gradient"].values()]) * (100 if row == 5 else 1)
        )
    assert "The slopes of trial 5 disagree" in study.diagnose().warnings[0]
    assert error_of(study) < 0.01


def test_slopes_under_another_name_are_missed_aloud():
    study = study_of(budget=4)
    with pytest.warns(DataWarning, match="no run has given a slope"):
        result = study.run(lambda x, y: {"value": x, "jac": [1, 0]}, progress=False)
    assert any("no run has given a slope" in text for text in result.warnings)
    for column in ("d(value)/d(x)", "dvalue/dxx"):
        with pytest.warns(DataWarning, match="look like slopes"):
            study.add_table({"x": [0.5], "y": [1.0], "value": [1.0], column: [2.0]})


def test_a_diverged_run_is_left_out_with_its_slopes():
    study = study_of(budget=0)
    for row, (x, y) in enumerate(GRID[:14]):
        study.add({"x": x, "y": y}, {"value": 300.0, "gradient": [1e3, -4e2]} if row == 5 else bowl(x, y))
    assert study.model.wild_runs == [5] and not study.model.wrong_slopes
    assert error_of(study) < 0.01


def test_an_optimum_from_two_levels_and_a_resumed_study_makes_the_same_runs(tmp_path):
    options = {"goal": mfbo.Minimize(), "fidelity": LEVELS, "budget": 5}
    whole = study_of(**options)
    assert bowl(**whole.run(bowl, progress=False).params)["value"] < TRUTH.min()
    for _ in range(5):
        part = study_of(path=tmp_path / "s.db", **options)
        (trial,) = part.ask()
        part.tell(trial, bowl(**trial.params))
    assert [each.params for each in part.trials] == [each.params for each in whole.trials[:5]]


def test_the_exported_model_predicts_as_the_study_does(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    study = study_of(fidelity=LEVELS, budget=4, model_options={"warp": "asinh"})
    study.run(bowl, progress=False)
    study.export_model(tmp_path / "m.onnx")
    mean, lower, _ = runtime.InferenceSession(str(tmp_path / "m.onnx")).run(None, {"X": GRID[:20]})
    np.testing.assert_allclose(
        [mean, lower], [study.predict(GRID[:20]).mean, study.predict(GRID[:20]).lower], atol=1e-5
    )


def test_lockstep_makes_the_runs_of_its_studies_and_resumes(tmp_path):
    def simulator(X):
        runs = [bowl(*row) for row in X.reshape(-1, 2).tolist()]
        values, slopes = [run["value"] for run in runs], [list(run["gradient"].values()) for run in runs]
        return X.new_tensor(values).view(X.shape[:-1]), X.new_tensor(slopes).view(X.shape)

    def error(model):
        return (model.posterior(torch.from_numpy(GRID[:20])).mean[..., 0] - torch.from_numpy(TRUTH[:20])).abs().mean(-1)

    options = {"goal": mfbo.Minimize(), "budget": 4, "seed": 0, "error": error, "gradients": True, "progress": False}
    for repetitions in (1, 2):
        curves = mfbo.run_lockstep(simulator, INPUTS, repetitions=repetitions, path=tmp_path / "e.json", **options)
    study = study_of(mfbo.Minimize(), budget=4)
    study.run(bowl, progress=False)
    np.testing.assert_allclose(curves.X[0], [list(each.params.values()) for each in study.trials])
    with pytest.raises(TypeError, match="a tuple of its values and their slopes"):
        mfbo.run_lockstep(lambda X: X[..., 0], INPUTS, repetitions=1, **options)


def test_a_loop_of_one_s_own_keeps_the_slopes_near_its_best_run(monkeypatch):
    monkeypatch.setattr("mfbo.models.surrogate.slopes.MOST_NEAR_THE_BEST", 10)
    X, best = torch.from_numpy(GRID[:20]), int(TRUTH[:20].argmin())
    Y, dY = (
        torch.from_numpy(TRUTH[:20, None]),
        X.new_tensor([[list(bowl(*row)["gradient"].values())] for row in GRID[:20]]),
    )
    box = X.new_tensor([[0, 1], [2, 3]])
    model = mfbo.models.fit_surrogate(mfbo.models.KrigingGP, X, Y, 0 * Y, bounds=box, train_dY=dY, keep=[best])
    assert model.slopes.rows == (X - X[best]).norm(dim=-1).argsort()[:5].tolist()
    answer = mfbo.Minimize().answer(model, box)
    assert bowl(*answer.X.flatten().tolist())["value"] < TRUTH.min()


def on_meshes(x, y, h):
    run = bowl(x, y)
    return {"value": run["value"] + h**2 * x, "gradient": run["gradient"] | {"x": run["gradient"]["x"] + h**2}}


DENSE = np.random.default_rng(1).uniform([0, 1], [2, 3], (100_000, 2))
VALUES = (DENSE[:, 0] - 0.7) ** 2 + np.sin(2 * DENSE[:, 1]) + 0.3 * DENSE.prod(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "truth"),
    [
        (mfbo.Exceedance(1.0), (VALUES > 1).mean()),
        (mfbo.Estimate("quantile(value, 0.9)"), np.quantile(VALUES, 0.9)),
        (mfbo.Maximize("knowledge-gradient"), VALUES.max()),
        (mfbo.Minimize("entropy"), VALUES.min()),
    ],
)
def test_each_goal_is_answered_from_ten_runs(goal, truth):
    result = study_of(goal, budget=10, inference="auto").run(bowl, progress=False)
    assert result.value == pytest.approx(truth, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulator", "fidelity", "goal"),
    [
        (bowl, LEVELS, mfbo.Emulate("es-loo")),
        (bowl, None, mfbo.Emulate("es-loo", published=True)),
        (on_meshes, mfbo.Discretization("h", [0.5, 0.25, 0.125], [0.2, 0.4, 1]), mfbo.Emulate()),
        (lambda x, y, s: on_meshes(x, y, 1 - s), mfbo.Fraction("s", costs=lambda s: 0.2 + 0.8 * s), mfbo.Emulate()),
        (lambda x, y, n: bowl(x, y), mfbo.Precision("n", variance=1e-4, step_cost=0.1, resumes=True), mfbo.Emulate()),
    ],
)
def test_each_fidelity_gains_from_gradients(simulator, fidelity, goal):
    sloped, plain = (study_of(goal, fidelity, budget=6, gradients=flag) for flag in (True, False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        for study in (sloped, plain):
            study.run(simulator, progress=False)
    assert error_of(sloped) < error_of(plain)


@pytest.mark.slow
def test_limits_fronts_scatter_and_calibration():
    feasible = DENSE[:, 1] - DENSE[:, 0] <= 1.2
    goal = mfbo.Minimize(output="f", subject_to=["g <= 1.2"])
    study = study_of(goal, outputs=["f", "g"], budget=8)
    found = with_a_limit(**study.run(with_a_limit, workers=2, progress=False).params)
    assert found["g"] <= 1.2 and found["f"] < VALUES[feasible].min() + 0.01
    study.amend(goal=mfbo.Pareto(minimize=["f", "g"]), budget=11)
    assert (
        min(bowl(**each.params)["value"] for each in study.run(with_a_limit, progress=False).front) < VALUES.min() + 0.1
    )
    study.amend(goal=mfbo.Minimize(output="mean(f)", distribution={"y": stats.uniform(1, 2)}), budget=14)
    assert study.run(with_a_limit, progress=False).params["x"] == pytest.approx(0.4, abs=0.02)
    study.amend(goal=mfbo.Calibrate({"f": bowl(1.5, 1.6)["value"], "g": 0.1}, {"f": 0.01, "g": 0.01}), budget=17)
    assert study.run(with_a_limit, progress=False).params == pytest.approx({"x": 1.5, "y": 1.6}, abs=0.03)
