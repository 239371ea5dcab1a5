"""Stages and charges follow their run, and a study goes on whatever its files and amendments."""

import json
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.errors import DataWarning, StudyError
from mfbo.gp import vecchia
from mfbo.study import room

EPOCHS = mfbo.Discretization("epochs", [3, 9, 27], [3, 9, 27], resumes=True)


def training(fidelity=EPOCHS, **options):
    usual = {"goal": mfbo.Minimize(), "budget": 200, "seed": 0, "inference": "map"}
    return mfbo.Study({"x": (0, 1)}, fidelity, **usual | options)


def in_use(study):
    return {t.params["epochs"]: t.values if study.outputs else t.value for t in study.trials if t.state == "done"}


def told_at_27(study, result):
    (trial,) = study.ask()
    study.tell(trial, result)
    return trial


def test_stages_leave_and_come_back_with_their_run():
    study = training(initial=[0, 0, 1])
    trial = told_at_27(study, {"value": 1, "stages": {3: 3, 9: (2, 0.5)}})
    assert [(t.variance, t.cost) for t in study.trials] == [(None, 27), (None, 0), (0.5, 0)]
    study.abandon(1)
    study.abandon(trial)
    assert in_use(study) == {}
    study.correct(trial, 1)
    assert in_use(study) == {27: 1, 9: 2} and study.trials[2].variance == 0.5


def test_a_correction_replaces_or_drops_the_stages():
    study = training(initial=[0, 0, 1])
    trial = told_at_27(study, {"value": -1, "stages": {3: -3}})
    study.correct(trial, -1, cost=20)
    assert in_use(study) == {27: -1, 3: -3}
    study.correct(trial, {"value": 1, "stages": {3: {"value": 3, "variance": 0.1}, 9: 2}})
    assert in_use(study) == {27: 1, 3: 3, 9: 2} and study.trials[1].variance == 0.1 and len(study.trials) == 3
    study.correct(trial, 1.5)
    assert in_use(study) == {27: 1.5}
    study.correct(trial, {"value": 1, "stages": {9: 2}})
    study.correct(trial, {"status": "failed"})
    assert in_use(study) == {}


def test_stages_keep_the_outputs_that_a_correction_leaves():
    study = training(initial=[0, 0, 1], outputs=["a", "b"], goal=mfbo.Minimize(output="a"))
    trial = told_at_27(study, {"a": 1, "b": -1, "stages": {3: {"a": 3, "b": -3}, 9: {"a": 2, "b": -2}}})
    study.correct(trial, {"b": 1, "stages": {9: {"b": 2}}})
    assert in_use(study) == {27: {"a": 1, "b": 1}, 3: {"a": 3}, 9: {"a": 2, "b": 2}}


def test_a_slip_of_sign_leaves_no_trace_in_the_answer():
    def loss(x, epochs):
        return 1.7 + (x - 0.4) ** 2 + 1 / epochs

    study = training(budget=0)
    for i in range(7):
        sign = -1 if i == 3 else 1
        stages = {done: sign * loss(i / 6, done) for done in (3, 9)}
        trial = study.add({"x": i / 6, "epochs": 27}, {"value": sign * loss(i / 6, 27), "stages": stages})
        if sign < 0:
            study.abandon(trial)
    assert study.result().value == pytest.approx(loss(0.4, 27), abs=0.01)


def test_a_script_that_is_run_again_brings_back_no_stage(tmp_path):
    for _ in range(2):
        study = training(path=tmp_path / "s.db")
        trial = study.add({"x": 0.5, "epochs": 27}, {"value": -1, "stages": {3: -3}})
        assert len(study.trials) == 2
        study.abandon(trial)
    assert in_use(study) == {}


def test_stages_follow_their_run_through_an_export_and_an_import():
    first, second = training(), training()
    for x in (0.2, 0.8):
        first.add({"x": x, "epochs": 27}, {"value": x, "stages": {3: (3, 0.1), 9: 2}})
    table = first.to_dataframe()
    assert first.add_table(table) == 0
    with pytest.warns(DataWarning, match="2 row.s. are left out"):
        assert second.add_table(table.drop(index=0)) == 3 and second.trials[1].variance == 0.1
    second.abandon(0)
    assert in_use(second) == {}


def test_stages_are_read_from_json_and_by_label():
    study = training(initial=[0, 0, 2])
    told_at_27(study, json.loads(json.dumps({"value": 1, "stages": {3: 3, 9.0: 2}})))
    assert in_use(study) == {27: 1, 3: 3, 9: 2}
    assert told_at_27(study, {"value": 1, "stages": None}).state == "done"
    study = training(mfbo.Levels("epochs", ["few", "all"], [1, 9]), initial=[0, 1])
    told_at_27(study, {"value": 1, "stages": {"few": 2}})
    assert in_use(study) == {"all": 1, "few": 2}


@pytest.mark.parametrize("stages", [{0: 5}, {-1: 5}, {2.5: 5}, {"last": 5}, {None: 5}, {3: "high"}, [5, 4], 7])
def test_a_stage_that_cannot_be_used_is_skipped_and_the_value_is_stored(tmp_path, stages):
    study = training(initial=[0, 0, 3], budget=81, path=tmp_path / "s.db")
    with pytest.warns(DataWarning, match="skipped"):
        study.run(lambda x, epochs: {"value": x, "stages": stages}, progress=False)
    assert [trial.value for trial in study.trials] == [trial.params["x"] for trial in study.trials] != []


@pytest.mark.parametrize(
    "fidelity", [None, mfbo.Levels("h", [1, 2], [1, 2]), mfbo.Discretization("h", [0.2, 0.1], [1, 2])]
)
def test_no_kind_of_fidelity_takes_a_stage_at_zero_for_a_run(fidelity):
    study = training(fidelity)
    with pytest.warns(DataWarning, match="skipped"):
        study.tell(study.ask()[0], {"value": 1, "stages": {0: 5}})
    assert [trial.value for trial in study.trials] == [1]


class Checkpoints:
    """A simulator that goes on from the runs that it has finished, and counts the epochs that it really trains."""

    def __init__(self, failing=()):
        self.reached, self.work, self.failing, self.lock = {}, 0, failing, threading.Lock()

    def __call__(self, x, epochs):
        start = self.reached.get(x, 0)
        threading.Event().wait(0.02)
        with self.lock:
            self.work += epochs - (start if start < epochs else 0)
            if epochs in self.failing:
                return math.nan
            self.reached[x] = max(start, epochs)
        return (x - 0.4) ** 2 + 1 / epochs


@pytest.mark.parametrize("failing", [(), (9,)])
def test_a_nested_design_that_is_asked_for_at_once_is_charged_what_it_costs(failing):
    study, simulator = training(initial=[4, 3, 1], budget=90), Checkpoints(failing)
    trials = study.ask(8)
    assert study.spent == pytest.approx(4 * 3 + 3 * 6 + 18)
    for trial in trials:
        study.tell(trial, simulator(**trial.params))
    assert study.spent == pytest.approx(simulator.work)


def test_the_quick_command_charges_a_run_whose_shorter_one_failed(tmp_path):
    (toml := tmp_path / "s.toml").write_text(
        'budget = 60\ninitial = [1, 1]\ngoal = "minimize"\n[inputs]\nx = [0, 1]\n'
        '[fidelity]\nkind = "discretization"\nname = "epochs"\nvalues = [9, 27]\ncosts = [9, 27]\nresumes = true\n'
    )
    for command in (["ask", "-n", "2"], ["tell", "0", "nan"], ["tell", "1", "0.5"]):
        assert main([command[0], str(toml), *command[1:]]) == 0
    assert [trial.cost for trial in mfbo.Study.load(tmp_path / "s.db").trials] == pytest.approx([9, 27])


def test_parallel_workers_go_on_from_the_shorter_runs():
    study, simulator = training(initial=[2, 2, 2], budget=54), Checkpoints()
    with ThreadPoolExecutor(6) as executor:
        study.run(simulator, executor=executor, progress=False)
    assert study.spent == pytest.approx(simulator.work) == 54 and len(study.trials) == 6


@pytest.mark.filterwarnings("ignore:Trial .* is given up")
def test_the_budget_holds_where_a_shorter_run_fails_under_way():
    study, simulator = training(initial=[2, 2, 2], budget=54), Checkpoints([9])
    with ThreadPoolExecutor(6) as executor:
        study.run(simulator, executor=executor, progress=False)
    assert study.spent == pytest.approx(simulator.work) and study.spent <= 54


def test_an_added_run_has_no_checkpoint_to_go_on_from():
    x = training(initial=[1, 1, 1]).ask()[0].params["x"]
    study = training(initial=[1, 1, 1])
    study.add_table({"x": [x, x], "epochs": [3, 9], "value": [2, 1]})
    (trial,) = study.ask()
    assert trial.params == {"x": x, "epochs": 27} and trial.cost == 27


def test_monte_carlo_steps_do_not_go_on_from_an_added_run():
    study = training(mfbo.Precision("epochs", 0.01, resumes=True), budget=60, initial=4)
    for x in (0.1, 0.4, 0.7, 1.0):
        study.add({"x": x, "epochs": 2}, (x - 0.4) ** 2)
    simulator = Checkpoints()
    for _ in range(4):
        (trial,) = study.ask()
        study.tell(trial, simulator(**trial.params))
    assert study.spent == simulator.work


def test_a_run_that_no_model_could_take_is_refused_before_it_is_paid_for(monkeypatch):
    monkeypatch.setattr(vecchia, "MAX_SITES", 12)
    monkeypatch.setattr(room, "MAX_EXACT", 5)
    study = training(None, goal=mfbo.Emulate())
    study.add_table({"x": [i / 11 for i in range(12)], "value": [math.sin(i) for i in range(12)]})
    with pytest.raises(StudyError, match="no room for another run.* limited to 12"):
        study.ask()
    with pytest.raises(ValueError, match="limited to 12"):
        study.add({"x": 0.123}, 1)
    assert study.spent == 0 and study.result().error > 0
    study.abandon(3)
    assert len(study.ask()) == 1


def test_an_input_that_a_level_does_not_use_may_be_empty(tmp_path):
    codes = mfbo.Levels("code", ["a", "b"], [1, 2], uses={"a": ["x"]})
    inputs = {"x": (0, 1), "y": (2, 4), "kind": mfbo.Categorical(["p", "q"])}
    study = mfbo.Study(inputs, codes, goal=mfbo.Emulate(), budget=0)
    (path := tmp_path / "runs.csv").write_text("x;y;kind;code;value\n0,1;;;a;1\n0,2;2,5;q;b;2\n")
    assert study.add_table(path) == 2 and study.trials[1].params["y"] == 2.5
    assert study.add({"x": 0.3, "y": math.nan, "kind": None, "code": "a"}, 1).params["y"] == 3
    with pytest.raises(ValueError, match="empty"):
        study.add_table({"x": [0.5], "y": [None], "kind": ["p"], "code": ["b"], "value": [1]})


@pytest.mark.parametrize(
    ("name", "definition"),
    [
        ("value", 'inputs = { k = [0, 1] }\ngoal = { kind = "calibrate", observed = "t.csv", noise = 0.1 }'),
        ("k", 'inputs = ["k"]\ncandidates = "t.csv"\ngoal = "minimize"'),
    ],
)
def test_commands_work_once_a_tables_file_is_gone(tmp_path, capsys, name, definition):
    (toml := tmp_path / "s.toml").write_text(f"budget = 8\n{definition}\n")
    (tmp_path / "t.csv").write_text(f"{name}\n0.25\n0.5\n0.75\n0.8\n")
    assert main(["ask", str(toml)]) == 0
    (tmp_path / "t.csv").unlink()
    assert main(["status", str(toml)]) == main(["ask", str(toml)]) == 0
    assert "own copy" in capsys.readouterr().err and len(mfbo.Study.load(tmp_path / "s.db").trials) == 2


@pytest.mark.parametrize("amended", [0.5, (0.48, 0.52)])
def test_narrower_bounds_do_not_begin_the_initial_design_again(amended):
    box = dict.fromkeys("abc", (0, 1))
    study = mfbo.Study(box, goal=mfbo.Emulate(), budget=40, initial=12, seed=0, inference="map")
    for trial in study.ask(12):
        study.tell(trial, math.sin(3 * sum(trial.params.values())))
    study.amend(inputs=box | {"c": amended})
    fresh = mfbo.Study(box | {"c": amended}, goal=mfbo.Emulate(), budget=40, initial=12, seed=0)
    design = [trial.params for trial in fresh.ask(12)]
    assert [trial for trial in study.ask(3) if trial.params in design] == []


@pytest.mark.parametrize("datum", [0, 20, -1000])
def test_the_warning_about_the_exact_solution_does_not_depend_on_a_datum(datum):
    mesh = mfbo.Discretization("h", [0.8, 0.4, 0.2], [1, 1.5, 2])
    goal = mfbo.Minimize(output="mass", subject_to=[f"g >= {datum + 0.5}"])
    study = training(mesh, goal=goal, outputs=["mass", "g"], budget=0)
    for h in mesh.values:
        for i in range(6):
            study.add({"x": i / 5, "h": h}, {"mass": i / 5, "g": datum + i / 5 + 0.5 * h**2})
    assert any("exact solution is likely to break" in text for text in study.result().warnings)
