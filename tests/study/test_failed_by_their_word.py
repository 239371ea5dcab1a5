"""A run that says that it failed is failed, and nothing else that a simulator returns loses its value."""

import enum
import json
import math
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.errors import DataWarning, StudyError
from mfbo.runners.outcome import Order, call, checked
from mfbo.runners.program import Program
from mfbo.runners.results import Reader

Status = enum.Enum("Status", "CONVERGED DIVERGED")
FAILED = [
    *(("status", word) for word in ("failed", "FAIL", "Error", "not converged", "NOT_CONVERGED", "timeout", False)),
    *((key, False) for key in ("converged", "success", "ok", "isConverged", "has_converged", "solver converged")),
    *(("converged", word) for word in (0, "no", "FALSE", "F", -3)),
    *((key, True) for key in ("failed", "diverged", "error")),
    ("exit_code", 2),
    ("returncode", -9),
    ("state", "failed"),
    ("run_status", "diverged at step 4"),
]
WELL = [
    *(("status", word) for word in ("ok", "Done", "converged", "no errors", 0, True)),
    *(("converged", word) for word in (True, 1, "yes")),
    ("failed", False),
    ("exit_code", 0),
    ("error", 0.003),
    ("state", "liquid"),
    ("feasible", False),
    ("mesh_status", "coarse"),
]
UNCLEAR = [("status", 2), ("status", "max_iter"), ("mesh_converged", False), ("status", "converged with errors")]


def line(**options):
    return mfbo.Study({"x": (0, 1)}, **{"goal": mfbo.Minimize(), "budget": 16, "seed": 0, "inference": "map"} | options)


@pytest.fixture
def printed(tmp_path):
    def outcome(text, sizes=None, name="log", pattern=None):
        (tmp_path / name).write_text(text)
        return checked(sizes, *Reader(sizes, pattern, ["x"]).read(tmp_path / name))

    return outcome


def in_every_form(printed, key, word):
    """Functions that each read a run whose value is 0.5, and which has this field."""
    document = json.dumps({"value": 0.5, key: word, "cost": 3})
    yield lambda: checked(None, {"value": 0.5, key: word, "cost": 3})
    yield lambda: checked({"value": None}, {"value": 0.5, key: word, "cost": 3})
    yield lambda: checked(None, pd.Series({"value": 0.5, key: word, "cost": 3}))
    yield lambda: printed(f"Starting\n{document}\n")
    yield lambda: printed(document, name="result.json")
    if key != "error":
        yield lambda: printed(f"cost = 3\nvalue = 0.5\n{key} = {word}\n")
        yield lambda: printed(f"[INFO] {key}: {word}\nvalue = 0.5\ncost = 3\n")
        yield lambda: printed(f"cost = 3\n{document}\nBye", pattern=r'"value": ([\d.]+)')


@pytest.mark.parametrize(("key", "word"), FAILED)
def test_a_run_that_says_it_failed_is_failed_with_that_reason_and_its_cost(printed, key, word):
    for read in in_every_form(printed, key, word):
        outcome = read()
        assert not outcome.values and key in outcome.reason and outcome.cost == 3


@pytest.mark.parametrize(("key", "word"), WELL)
def test_a_run_that_ended_well_is_kept_in_silence(printed, key, word):
    for read in in_every_form(printed, key, word):
        assert (outcome := read()).values == {"value": 0.5} and not outcome.doubts


@pytest.mark.parametrize(("key", "word"), UNCLEAR)
def test_a_status_that_is_unclear_keeps_the_value_and_warns(printed, key, word):
    study = line()
    with pytest.warns(DataWarning, match=key):
        study.tell(study.ask()[0], {"value": 0.5, key: word})
    with pytest.warns(DataWarning, match=key):
        assert printed(f"value = 0.5\n{key} = {word}\n").values == {"value": study.trials[0].value} == {"value": 0.5}


def test_a_status_may_come_in_other_types_and_without_a_value(printed):
    for returned in (
        {"value": 1, "converged": np.False_},
        {"value": 1, "status": Status.DIVERGED},
        namedtuple("Result", "value converged")(1, False),
        ({"value": 1, "success": False}, None, 2),
        {"status": "failed"},
    ):
        assert checked(None, returned).reason.startswith("It reported")
    assert checked(None, {"value": 1, "status": Status.CONVERGED}).values
    assert "no mesh" in checked(None, {"value": 0, "success": False, "message": "no mesh"}).reason
    assert "no mesh" in printed('{"value": 0, "error": "no mesh"}').reason
    assert not printed("value=0.5 converged=False\n", pattern=r"value=(\S+)").values
    assert printed("converged = false\nconverged = true\nvalue = 2\n").values == {"value": 2}


def test_an_output_or_an_input_with_such_a_name_is_no_status(printed):
    sizes = {"drag": None, "converged": None}
    assert checked(sizes, {"drag": 1, "converged": False}).values == {"drag": 1, "converged": 0}
    assert printed("drag = 1\nconverged = 0\n", sizes).values == {"drag": 1, "converged": 0}
    study = mfbo.Study({"x": (0, 1), "status": mfbo.Categorical(["intact", "failed"])}, goal=mfbo.Emulate(), budget=0)
    study.add({"x": 0, "status": "failed"}, {"value": 1, "status": "failed"})
    study.add_table({"x": [1], "status": ["failed"], "value": [2]})
    assert [trial.value for trial in study.trials] == [1, 2]
    study = line(outputs=["drag", "converged"], goal=mfbo.Minimize(output="drag"))
    study.add_table({"x": [1], "drag": [2], "converged": [0]})
    assert study.trials[0].values == {"drag": 2, "converged": 0}


def test_a_failed_run_with_the_best_value_is_not_the_optimum():
    def simulator(x):
        return {"value": (x - 0.3) ** 2 + 1 if x < 0.7 else 0.0, "converged": x < 0.7}

    study = line(budget=9)
    assert study.run(simulator, progress=False).params["x"] == pytest.approx(0.3, abs=0.02)
    assert all((trial.state == "failed") == (trial.params["x"] >= 0.7) for trial in study.trials)


ALARMS = [
    "Traceback (most recent call last):\n  File 'a.py', line 3\nValueError: no",
    "ERROR: the mesh is inverted",
    "2026-01-01 10:00 ERROR solver gave up",
    " --> FOAM FATAL ERROR",
    "Error in solve(a): singular",
    "run.sh: line 3: 12 Segmentation fault",
]


@pytest.mark.parametrize("text", ALARMS)
def test_an_error_message_after_the_value_warns(printed, text):
    for pattern in (None, r"value = (\S+)"):
        with pytest.warns(DataWarning, match="gave a value"):
            assert printed(f"value = 0.31\n{text}\n", pattern=pattern).values == {"value": 0.31}
    assert printed(f"{text}\nTrying again\nvalue = 0.31\n").values


@pytest.mark.parametrize("text", ["L2 error: 0.01", "ERROR = 1e-3", "0 errors", "error = 2.5", "MAX ERROR 0.02"])
def test_an_estimate_of_the_error_is_no_alarm(printed, text):
    assert printed(f"value = 0.31\n{text}\n").values == {"value": 0.31}


def test_a_programs_other_log_is_searched_too(tmp_path):
    program = Program(tmp_path / "s.toml", ["x"], None, {"command": ["true", "{x}"]})
    (tmp_path / "stdout.log").write_text("value = 0.31\n")
    (tmp_path / "stderr.log").write_text(ALARMS[0])
    with pytest.warns(DataWarning, match="stderr.log"):
        assert program.outcome(tmp_path, {"code": 0, "seconds": 1}).values == {"value": 0.31}


def test_the_command_tells_a_file_that_says_it_failed(tmp_path):
    (toml := tmp_path / "s.toml").write_text('budget = 8\ngoal = "minimize"\n[inputs]\nx = [0, 1]\n')
    (tmp_path / "out").write_text('{"value": 0.0, "status": "failed"}')
    assert main(["ask", str(toml)]) == main(["tell", str(toml), "0", f"@{tmp_path / 'out'}"]) == 0
    assert mfbo.Study.load(tmp_path / "s.db").trials[0].reason == "It reported status = failed."


@pytest.mark.parametrize(
    ("name", "well", "failed"),
    [
        ("status", "ok", "failed"),
        ("Status", "Converged", "Did not converge"),
        ("converged", "TRUE", "FALSE"),
        ("Converged?", "1.0", "0.0"),
        ("Converged (y/n)", "y", "n"),
        ("exitCode", "0", "139"),
        ("Run status", "COMPLETED", "OUT_OF_MEMORY"),
        ("state", "done", "crashed"),
        ("error", "", "mesh could not be built"),
    ],
)
@pytest.mark.parametrize("junk", ["0", "#DIV/0!"])
def test_a_tables_status_column_fails_its_rows(tmp_path, name, well, failed, junk):
    (path := tmp_path / "runs.csv").write_text(f"x,drag,{name}\n0.1,2,{well}\n0.5,{junk},{failed}\n")
    for table, options in ((path, {}), (pd.read_csv(path), {}), (path, {"outputs": ["drag"]})):
        study = line(**options)
        with pytest.warns(DataWarning, match="1 count as failed"):
            study.add_table(table)
        assert [(trial.state, trial.value) for trial in study.trials] == [("done", 2), ("failed", None)]


@pytest.mark.parametrize("cells", [[1, 0], ["ok", "maxiter"], ["ok", None]])
def test_a_tables_status_that_is_unclear_warns(cells):
    with pytest.warns(DataWarning, match="does not say whether"):
        assert line().add_table({"x": [0, 1], "value": [1, 2], "status": cells}) == 2


def test_a_status_holds_for_each_level_of_its_row_and_unfinished_rows_are_skipped():
    study = line(fidelity=mfbo.Levels("code", ["a", "b"], [1, 2]), budget=40)
    with pytest.warns(DataWarning, match="2 count as failed"):
        study.add_table({"x": [0, 0.5, 1], "a": [1, 2, 3], "b": [4, 5, 6], "status": ["ok", "failed", "running"]})
    assert [trial.value for trial in study.trials] == [1, None, 4, None]


@pytest.mark.parametrize(
    ("sizes", "returned"),
    [
        (None, {"value": 1, "variance": -1}),
        (None, {"value": 1, "variance": "small", "cost": "3 min"}),
        (None, (1, None, -2)),
        (None, {"value": 1, "cost": math.inf}),
        ({"value": None, "b": None}, {"value": 1, "b": "n/a"}),
        ({"value": None, "b": None}, {"value": 1, "bb": 2}),
        ({"value": None, "b": 3}, {"value": 1, "b": [1, 2]}),
    ],
)
def test_a_faulty_part_of_a_result_never_loses_the_rest(sizes, returned):
    outcome = call(lambda x: returned, ["x"], sizes, Order(0, {"x": 0}, ""))
    assert outcome[:3] == ({"value": 1}, {}, None) and outcome.doubts
    with pytest.raises((TypeError, ValueError)):  # Whoever calls `tell` can mend it.
        checked(sizes, returned)


def test_a_designs_cost_among_the_outputs_is_named_and_one_run_gives_no_indices(tmp_path):
    study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, outputs=["y"], goal=mfbo.Minimize(), budget=16, seed=0)
    with pytest.warns(DataWarning, match="'cost'"):
        study.run(lambda a, b: {"y": a + b, "cost": 350}, progress=False)
    with pytest.raises(StudyError, match="three or more"):
        study.sensitivity()
    study = line(outputs=["y"])
    study.tell(study.ask()[0], {"y": 1, "cost": 1.3})
    assert study.spent == 1.3
