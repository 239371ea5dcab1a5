"""Corrections, amendments, re-imports and damage leave a study saying what happened."""

import contextlib
import json
import math
import sqlite3

import numpy as np
import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.errors import DataWarning, StudyError

NAN = math.nan


def study_of(inputs=None, fidelity=None, **options):
    defaults = {"goal": mfbo.Minimize(), "budget": 9, "seed": 0, "inference": "map"}
    return mfbo.Study(inputs or {"x": (0, 1)}, fidelity, **defaults | options)


def two_outputs(**options):
    return study_of(**{"outputs": ["a", "b"], "goal": mfbo.Minimize(output="a")} | options)


@pytest.mark.parametrize(
    ("correction", "left"),
    [
        ({"b": NAN}, {"a": 1}),
        ({"b": math.inf, "a": None}, {"a": 1}),
        ({"a": NAN}, {"b": 2}),
        ({"a": 3, "b": NAN}, {"a": 3}),
        ({"a": NAN, "b": NAN}, {}),
        (NAN, {}),
        ({"b": np.ma.masked}, {"a": 1}),
    ],
)
def test_a_correction_changes_only_the_outputs_that_it_names(correction, left):
    study = two_outputs()
    trial = study.add({"x": 0.5}, {"a": 1, "b": 2}, {"a": 0.1, "b": 0.2})
    study.correct(trial, correction)
    assert trial.values == left and (trial.state, trial.reason is None) == ("done" if left else "failed", bool(left))
    assert trial.variances == {name: value / 10 for name, value in left.items() if value != 3}


def test_a_correction_that_names_nothing_is_refused():
    study = two_outputs()
    trial = study.add({"x": 0.5}, {"a": 1, "b": 2})
    with pytest.raises(ValueError, match="gives no output"):
        study.correct(trial, {})
    assert trial.values == {"a": 1, "b": 2}


def test_an_output_of_minus_one_is_not_taken_for_a_missing_one(tmp_path):
    goal = mfbo.Minimize(output="a", subject_to=["b <= 0"])
    study = two_outputs(goal=goal, path=tmp_path / "s.db")
    for x, b in [(0.1, -1.0), (0.5, 2.0), (0.9, -2.0)]:
        study.add({"x": x}, {"a": x, "b": b})
    before = study.result()
    study.correct(0, {"a": 0.1, "b": NAN})
    assert before.params != study.result().params == mfbo.Study.load(tmp_path / "s.db").result().params


def test_a_run_that_is_entered_again_is_known_by_its_new_id():
    study = study_of(budget=0)
    for x in np.linspace(0, 1, 10):
        last = study.add({"x": x}, 1e9 if x == 1 else (x - 0.3) ** 2)
    assert "Trial 9 is wild" in str(study.result())
    study.abandon(last)
    study.add({"x": 1.0}, 1e9)
    assert "Trial 10 is wild" in str(study.result())


AMENDMENTS = [
    {"budget": 20},
    {"inputs": {"x": (0, 1), "y": (0, 1), "gap": 2.0}},
    {"inputs": {"y": (0, 2), "x": (0, 1)}},
    {"outputs": ["drag"]},
    {"fidelity": mfbo.Levels("code", ["crude", "rough", "full"], [0.1, 0.5, 1])},
]


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("mended", [(0.4,), (NAN,), (44.0, 0.5)])
@pytest.mark.parametrize("amendment", AMENDMENTS)
def test_a_corrected_typo_does_not_come_back_after_an_amendment(amendment, mended, noisy):
    study = study_of({"x": (0, 1), "y": (0, 1)}, mfbo.Levels("code", ["rough", "full"], [0.5, 1]), noisy=noisy)
    table = {"x": [0.1, 0.2], "y": [0.3, 0.4], "code": ["rough", "full"]}
    study.add_table(table | {"value": [44.0, 0.5]})
    study.correct(0, *mended)
    study.amend(**amendment)
    name = amendment.get("outputs", ["value"])[0]
    assert study.add_table(table | {name: [44.0, 0.5]}) == 0
    assert study.add_table(table | {name: [45.0, 0.5]}) >= 1


@pytest.mark.parametrize("amendment", AMENDMENTS)
def test_nor_does_it_when_a_script_adds_it_again(tmp_path, amendment):
    levels = mfbo.Levels("code", ["rough", "full"], [0.5, 1])
    study, params = study_of({"x": (0, 1), "y": (0, 1)}, levels, path=tmp_path / "s.db"), {"x": 0.1, "y": 0.3}
    study.correct(study.add(params | {"code": "full"}, 44.0), 0.4)
    study.amend(**amendment)
    assert mfbo.Study.load(tmp_path / "s.db").add(params | {"code": "full"}, 44.0).id == 0


def test_an_old_export_or_a_dropped_output_adds_nothing():
    study = two_outputs()
    (trial,) = study.ask()
    exports = []
    for mend, a in ((study.tell, 44.0), (study.correct, 4.4), (study.correct, 0.44)):
        mend(trial, {"a": a, "b": 2.0})
        exports.append({"x": [trial.params["x"]], "a": [a], "b": [2.0]})
    assert [study.add_table(table) for table in exports] == [0, 0, 0]
    study.amend(outputs=["a"])
    assert [study.add_table(table) for table in exports] == [0, 0, 0]


ROWS = [i / 10 for i in range(11)]
NARROWINGS = [
    ({}, {"allowed": ["x <= 0.7"]}),
    ({}, {"inputs": {"x": (0, 0.7)}}),
    ({"candidates": {"x": ROWS}}, {"candidates": {"x": ROWS[:8]}}),
    ({"candidates": {"x": ROWS}}, {"allowed": ["x <= 0.7"]}),
]


def with_failures(**options):
    study = study_of(budget=6, initial=6, **options)
    for trial in study.ask(6):
        study.tell(trial, NAN)
    assert 0 < sum(trial.params["x"] > 0.7 for trial in study.trials) < 6
    return study


@pytest.mark.parametrize(("options", "narrowing"), NARROWINGS)
def test_retry_leaves_out_what_the_study_no_longer_allows(options, narrowing):
    study = with_failures(**options)
    study.amend(**narrowing)
    with pytest.raises(StudyError, match="outside what the study now allows"):
        study.retry(next(trial for trial in study.trials if trial.params["x"] > 0.7))
    assert study.retry() == study.ask(6) == [trial for trial in study.trials if trial.params["x"] <= 0.7]


@pytest.mark.parametrize(("options", "narrowing"), NARROWINGS)
def test_a_retry_from_before_the_amendment_stays_failed(options, narrowing):
    study = with_failures(**options)
    study.retry()
    study.amend(**narrowing)
    with pytest.warns(DataWarning, match="counts as failed"):
        assert max(trial.params["x"] for trial in study.ask(6)) <= 0.7
    assert {(t.state, t.reason) for t in study.trials if t.params["x"] > 0.7} == {("failed", "The value was nan.")}


def test_the_retry_command_leads_to_no_run_outside(tmp_path):
    toml = tmp_path / "s.toml"
    toml.write_text('budget = 6\ngoal = "minimize"\n[inputs]\nx = [0, 1]\n')
    study = with_failures(path=tmp_path / "s.db")
    study.amend(allowed=["x <= 0.7"])
    assert not main(["retry", str(toml)])
    with pytest.warns(DataWarning, match="counts as failed"):
        assert max(trial.params["x"] for trial in study.ask(6)) <= 0.7


def test_a_mesh_that_is_no_longer_listed_is_not_retried():
    study = study_of(fidelity=mfbo.Discretization("h", [0.4, 0.2, 0.1], [1, 2, 3]), initial=[1, 1, 1])
    for trial in study.ask(3):
        study.tell(trial, NAN)
    study.amend(fidelity=mfbo.Discretization("h", [0.4, 0.1], [1, 3]), initial=[1, 1])
    assert sorted(trial.params["h"] for trial in study.retry()) == [0.1, 0.4]


@pytest.mark.parametrize(("options", "narrowing"), NARROWINGS)
def test_an_interrupted_run_outside_is_abandoned_and_not_charged(tmp_path, options, narrowing):
    study, made = study_of(budget=5, initial=5, path=tmp_path / "s.db", **options), []

    def interrupted(x):
        if x > 0.7:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt):
        study.run(interrupted, progress=False)
    orphan = study.trials[-1]
    study.amend(**narrowing)
    with pytest.warns(DataWarning, match=f"Trial {orphan.id}.*counts as abandoned"):
        study.run(lambda x: made.append(x) or x, progress=False)
    assert max(made) <= 0.7 and (orphan.state, orphan.cost) == ("abandoned", 0)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [mfbo.Maximize(), mfbo.Emulate("es-loo"), mfbo.Exceedance(0.6), mfbo.Accuracy(0.01)])
@pytest.mark.filterwarnings("ignore:.*is outside its bounds")
def test_no_goal_returns_to_earlier_runs_outside_the_region(goal):
    meshes = mfbo.Discretization("h", [0.4, 0.2, 0.1], [0.2, 0.5, 1])
    study, made = study_of(fidelity=meshes, goal=goal, budget=8, initial=[6, 3, 3]), []
    for trial in study.ask(6):
        study.tell(trial, NAN if trial.params["x"] > 0.7 else trial.params["x"])
    study.add({"x": 0.9, "h": 0.1}, 0.9)
    study.amend(allowed=["x <= 0.7"])
    study.retry()
    study.run(lambda x, h: made.append(x) or x + h**2 * math.sin(5 * x), progress=False)
    assert made and max(made) <= 0.7 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "amendment",
    [
        {"goal": mfbo.Accuracy(0.001)},
        {"goal": mfbo.Accuracy(1.0)},
        {"goal": mfbo.Accuracy(0.02, "sup")},
        {"budget": 999},
        {"allowed": ["x <= 0.9"]},
        {"fidelity": mfbo.Discretization("h", [0.4, 0.2, 0.1, 0.05, 0.025], [1, 2, 4, 8, 16])},
    ],
)
def test_amending_an_accuracy_study_keeps_its_predictions(tmp_path, amendment):
    meshes = mfbo.Discretization("h", [0.4, 0.2, 0.1, 0.05], [1, 2, 4, 8])
    study, grid = study_of(fidelity=meshes, goal=mfbo.Accuracy(0.02), budget=200, path=tmp_path / "s.db"), [0.2, 0.6]

    def simulate(x, h):
        return math.sin(3 * x) + h**2 * math.cos(2 * x)

    assert len(study.run(simulate, progress=False).details["stages"]) >= 3
    before = study.predict(grid).mean
    study.amend(**amendment)
    for opened in (study, mfbo.Study.load(tmp_path / "s.db")):
        assert opened.predict(grid).mean == pytest.approx(before, abs=1e-4)
    assert study.result().details["stages"][-1]["levels"] >= 3
    study.run(simulate, progress=False)
    assert study.predict(grid).mean == pytest.approx([simulate(x, 0) for x in grid], abs=0.012)


@pytest.mark.parametrize("value", [1e160, -1e160, 1.7e308])
@pytest.mark.parametrize("count", [5, 12])
def test_a_value_too_large_to_square_is_an_outlier(value, count):
    study = study_of(initial=count - 1)
    for i, x in enumerate(np.linspace(0, 1, count)):
        study.add({"x": x}, value if i == 3 else (x - 0.3) ** 2)
    result = study.result()
    assert result.params["x"] == pytest.approx(0.3, abs=0.06) and study.trials[3].value == value
    assert all("Trial 3 is wild" in str(found.warnings) for found in (result, study.diagnose()))


def test_such_a_value_in_a_curve_leaves_the_other_outputs_in():
    study = two_outputs(outputs={"a": None, "b": mfbo.Output(size=2)}, goal=mfbo.Emulate(output="a"))
    for i, x in enumerate([0, 0.3, 0.6, 1]):
        study.add({"x": x}, {"a": x, "b": [x, 1e160 if i == 1 else 2 * x]})
    assert study.predict([0.3], "b").mean[0] == pytest.approx([0.3, 0.6], abs=0.1)
    assert "Trial 1 is wild: its b" in str(study.diagnose("b").warnings)
    assert "wild" not in str(study.diagnose("a").warnings)


def test_a_study_of_such_values_alone_stops_and_names_a_trial():
    study = study_of(budget=30)
    with pytest.raises(StudyError, match="Trial 0 is wild.*other units"):
        study.run(lambda x: 1e160 * (1 + x), progress=False)
    with pytest.raises(StudyError, match="Trial 0 is wild"):
        study.result()
    assert study.spent == 5


def test_a_damaged_cache_is_made_again(tmp_path):
    path = tmp_path / "s.db"
    study = study_of(path=path)
    study.add_table({"x": [0, 0.4, 0.7, 1], "value": [1, 0, 0.5, 2]})
    expected = study.predict([0.2]).mean

    def execute(*statement):
        with contextlib.closing(sqlite3.connect(path)) as db, db:
            return db.execute(*statement).fetchone()

    (good,) = execute("SELECT note FROM notes WHERE name = 'looks'")
    hollow = json.dumps(json.loads(good) | {"memory": {"fit": {"runs": 4}}})
    for damaged in (good[:50], "[]", "3", "{}", b"\xff\xfe{", hollow, good.replace("0.", "9.")):
        execute("UPDATE notes SET note = CAST(? AS TEXT) WHERE name = 'looks'", (damaged,))
        assert mfbo.Study.load(path).predict([0.2]).mean == pytest.approx(expected)
        assert execute("SELECT note FROM notes WHERE name = 'looks'") == (good,)
