import copy
import math
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import mfbo
from mfbo.errors import DataWarning, StudyError
from mfbo.store.store import Store
from tests.store.test_formats import contents

FORMAT_1 = Path(__file__).parents[1] / "store" / "format_1.db"


def study_of(budget=9, fidelity=None, goal=None, inputs=None, **options):
    return mfbo.Study(
        inputs or {"x": (0, 1)},
        fidelity,
        goal=goal or mfbo.Minimize(),
        budget=budget,
        seed=0,
        inference="map",
        **options,
    )


def bowl(x, **_):
    return (x - 0.3) ** 2


def test_a_typing_mistake_is_corrected_and_the_model_follows(tmp_path):
    study = study_of(initial=6, path=tmp_path / "s.db")
    trials = study.ask(6)
    for trial in trials:
        study.tell(trial, 123 if trial.id == 2 else bowl(**trial.params))
    study.ask()
    with pytest.raises(StudyError, match="use correct"):
        study.tell(2, 0.123)
    study.correct(trials[2], bowl(**trials[2].params))
    assert study.result().params["x"] == pytest.approx(0.3, abs=0.02) and study.spent == 7
    assert [record.outputs for record in contents(tmp_path / "s.db")[3]] == [{"value": 123}]


def test_a_corrected_run_is_not_added_again_by_the_same_script(tmp_path):
    for _ in range(2):
        study = study_of(path=tmp_path / "s.db")
        study.add({"x": 0.5}, 123)
        study.add_table({"x": [0.1], "value": [456]})
        study.correct(0, 0.123), study.correct(1, 0.456)
    assert [trial.value for trial in study.trials] == [0.123, 0.456]


def test_abandoning_refunds_only_what_gave_no_result_and_can_be_undone():
    study = study_of()
    done, failed, pending = study.ask(3)
    study.tell(done, 1.0), study.tell(failed, math.nan)
    for trial in (done, failed, pending):
        study.abandon(trial)
    assert study.spent == 1 and "3 abandoned" in str(study)
    with pytest.raises(StudyError, match="No run has finished"):
        study.result()
    study.correct(failed, 2.0)
    assert study.spent == 2 and study.predict([0.5]).mean == pytest.approx([2])


def test_an_outage_stops_the_study_early_and_its_runs_are_retried_at_no_loss():
    study, calls = study_of(20, initial=6), []

    def licensed(x):
        calls.append(x)
        if len(calls) > 9:
            raise OSError("No licence")
        return bowl(x)

    with pytest.raises(StudyError, match="(?s)The last 5 runs failed.*No licence.*retry"):
        study.run(licensed, progress=False)
    assert study.spent == 14 and len(study.retry()) == 5 and study.spent == 14
    assert study.ask(2) == study.trials[9:11]
    study.tell(9, math.nan), study.retry(9), study.tell(10, bowl(calls[10]))
    study.amend(budget=15)
    study.run(bowl, progress=False)
    assert [trial.state for trial in study.trials] == ["done"] * 15


@pytest.mark.parametrize("unlucky", [(3, 4), (1, 6)])
@pytest.mark.slow
def test_two_passing_failures_close_no_region(unlucky):
    study = study_of(10, mfbo.Levels("level", [0, 1], [0.3, 1]), inputs={"x": (0, 1), "y": (0, 1)})
    while trials := study.ask():
        x, y, level = trials[0].params.values()
        study.tell(trials[0], math.nan if trials[0].id in unlucky else bowl(x) + y + 0.1 * (1 - level) * x)
    result = study.result()
    assert result.value == pytest.approx(0, abs=0.003) and result.params["x"] == pytest.approx(0.3, abs=0.05)


def test_a_region_that_keeps_failing_is_closed_and_the_result_says_what_that_costs():
    study = study_of(18, initial=6)
    result = study.run(lambda x: x if x > 0.35 else math.nan, progress=False)
    assert 0.35 < result.params["x"] < 0.5 and any(
        "Failed runs keep the study from" in text for text in result.warnings
    )


def test_a_study_that_closes_in_on_a_failing_region_is_not_taken_for_an_outage():
    study = study_of(4, initial=3)
    for x in (0.9, 0.6, 0.352):
        study.add({"x": x}, x)
    study.run(lambda x: x if x > 0.35 else math.nan, progress=False)
    assert [trial.state for trial in study.trials[3:]] == ["failed"] * 3 + ["done"]


def test_runs_outside_the_box_inform_the_model_and_are_never_answered_or_counted():
    study = study_of(5, initial=3)
    for x in (1.2, 1.5, 2):
        study.add({"x": x}, (x - 1.5) ** 2)
    assert study.result().details["best_run"] is None and study.predict([1.5]).mean == pytest.approx([0], abs=1e-6)
    result = study.run(lambda x: (x - 1.5) ** 2, progress=False)
    assert result.details["best_run"] == {"params": {"x": 1.0}, "value": 0.25} and len(study.trials) == 8
    assert sum(trial.params["x"] < 0.7 for trial in study.trials) >= 2


def test_es_loo_partners_earlier_dear_runs_in_its_design_but_never_outside_the_box():
    problem = mfbo.problems.Forrester()
    study = study_of(20, mfbo.Levels("level", [1, 2], [1, 10]), mfbo.Emulate("es-loo"), initial=[20, 5])
    for x in (0.05, 0.3, 0.55, 0.75, 0.95, 1.1):
        study.add({"x": x, "level": 2}, problem(x=x, level=2))
    study.run(problem, progress=False)
    cheap = [trial.params["x"] for trial in study.trials[6:]]
    assert len(set(cheap)) == 20 and {0.05, 0.3, 0.55, 0.75, 0.95} < set(cheap) and max(cheap) <= 1
    grid = [i / 40 for i in range(41)]
    errors = study.predict(grid).mean - [problem(x=x, level=2) for x in grid]
    assert (errors**2).mean() ** 0.5 < 1.0


@pytest.mark.parametrize("forgotten", [0, 2])
def test_seconds_are_never_mixed_with_the_users_own_unit(monkeypatch, forgotten):
    study, later = study_of(50, mfbo.Levels("level", [0, 1])), time.time() + 3600
    trials = study.ask(4)
    monkeypatch.setattr("mfbo.study.records.time.time", lambda: later)
    for trial in trials:
        study.tell(trial, 1.0 + trial.id, cost=None if trial.id == forgotten else 2)
    assert study.spent == 8


def test_amending_keeps_runs_and_spend_through_new_bounds_levels_outputs_and_goals(tmp_path):
    study = study_of(6, mfbo.Levels("code", ["rough", "full"], [0.5, 1]), path=tmp_path / "s.db")
    study.run(bowl, progress=False)
    before, other = [(t.params, t.value, t.cost) for t in study.trials], mfbo.Study.load(tmp_path / "s.db")
    study.amend(
        inputs={"x": (-1, 1), "gap": 2.0},
        fidelity=mfbo.Levels("code", ["crude", "rough", "full"], [0.1, 0.6, 2]),
        outputs=["drag", "lift"],
        goal=mfbo.Exceedance(0.2, output="drag"),
        budget=9,
    )
    for opened in (study, mfbo.Study.load(tmp_path / "s.db")):
        assert [(t.params, t.values["drag"], t.cost) for t in opened.trials] == [
            (p | {"gap": 2}, v, c) for p, v, c in before
        ]
    assert study.spent == 6 and study.ask()[0].params["code"] == "crude" and len(contents(tmp_path / "s.db")[4]) == 1
    with pytest.raises(StudyError, match="has been amended"):
        other.ask()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": {"x": (0, 1), "y": (0, 1)}}, "no value of 'y'"),
        ({"inputs": {"z": 1.0}}, "differ in 'x'"),
        ({"fidelity": mfbo.Levels("code", ["other", "full"], [0.5, 1])}, "Trial 0 does not fit"),
        ({"budget": 1}, "cannot be 1"),
        ({"budjet": 1}, "Did you mean 'budget'"),
    ],
)
def test_an_amendment_that_would_lose_runs_changes_nothing(tmp_path, change, message):
    study = study_of(6, mfbo.Levels("code", ["rough", "full"], [0.5, 1]), path=tmp_path / "s.db")
    study.ask(3)
    before = contents(tmp_path / "s.db")
    with pytest.raises((ValueError, StudyError), match=message):
        study.amend(**change)
    assert contents(tmp_path / "s.db") == before and study.ask()


@pytest.mark.slow
def test_a_format_1_study_survives_a_kill_at_any_statement_of_mending_or_amending(tmp_path):
    script = """
import os, shutil, sqlite3, sys, mfbo
source, folder = sys.argv[1:]
connect = sqlite3.connect
mfbo.Study.load(source)
changes = {
    "correct": lambda s: s.correct(1, 0.5),
    "retry": lambda s: s.retry(),
    "amend": lambda s: s.amend(outputs=["y"], budget=99),
}
for name, change in changes.items():
    for last in range(0, 10**4, 3):
        path = shutil.copy(source, f"{folder}/{name}-{last:04d}.db")
        if (child := os.fork()) == 0:
            study, count = mfbo.Study.load(path), iter(range(10**6))
            def dying(*args, **options):
                db = connect(*args, **options)
                db.execute("PRAGMA cache_size = 0")
                db.set_trace_callback(lambda _: next(count) == last and os.kill(os.getpid(), 9))
                return db
            sqlite3.connect = dying
            change(study)
            os._exit(0)
        if os.waitpid(child, 0)[1] == 0:
            break
"""
    source = shutil.copy(FORMAT_1, tmp_path)
    subprocess.run([sys.executable, "-c", script, source, tmp_path], check=True, timeout=300)
    for name in ("correct", "retry", "amend"):
        states = [
            [(r.state, r.outputs) for r in contents(path)[0]] + [Store(path).header()]
            for path in sorted(tmp_path.glob(f"{name}-*.db"))
        ]
        assert len(states) > 5 and states[0] != states[-1] and all(state in (states[0], states[-1]) for state in states)


def test_a_study_says_how_to_keep_it_and_an_integer_its_limit():
    with pytest.raises(TypeError, match="path="):
        copy.deepcopy(study_of())
    with pytest.raises(ValueError, match="2\\*\\*53"):
        mfbo.Integer(0, 2**63 - 1)


def test_values_far_outside_the_bounds_get_a_warning():
    study = study_of(inputs={"width": (0.1, 0.4)})
    with pytest.warns(DataWarning, match="2 of 3 runs have 'width' from 150 to 300"):
        study.add_table({"width": [150, 300, 0.2], "value": [1, 2, 3]})
    with pytest.warns(DataWarning, match="1 of 1 points"):
        study.predict([200])
