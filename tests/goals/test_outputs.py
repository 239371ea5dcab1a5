import functools
import json
import math
import sys

import numpy as np
import pytest
import torch

import mfbo
from mfbo import plots
from mfbo.cli.main import main
from mfbo.errors import DataWarning, StudyError
from mfbo.runners.results import Reader

BOX, LEVELS = {"a": (0, 1), "b": (0, 1)}, mfbo.Levels("level", [0, 1], [0.2, 1])


def disc(a, b, level=1):
    """The least `total` within 0.15 of (0.8, 0.8) is 1.6 - 0.15 sqrt(2)."""
    error = (1 - level) * 0.05 * (1 + a)
    return {
        "total": a + b + error,
        "gap": (a - 0.8) ** 2 + (b - 0.8) ** 2 - error,
        "spare": a * b,
        "wave": np.sin(a * np.arange(5)),
    }


def study_of(goal, budget, fidelity=LEVELS, **options):
    outputs = {"total": None, "gap": None, "spare": None, "wave": mfbo.Output(5)}
    return mfbo.Study(
        BOX, fidelity, outputs=outputs, goal=goal, budget=budget, seed=0, **{"inference": "map"} | options
    )


@functools.cache
def constrained():
    study = study_of(mfbo.Minimize(output="total", subject_to=["gap <= 0.0225", "spare >= -1"]), 8, inference="auto")
    study.run(disc, progress=False)
    return study


@pytest.mark.slow
def test_a_constrained_optimum_is_found_from_no_feasible_run_and_meets_its_limit():
    result, trials = constrained().result(), constrained().trials
    assert all(trial.values["gap"] > 0.0225 for trial in trials[:11] if trial.params["level"])
    truth = disc(**result.params)
    assert truth["gap"] <= 0.0225 and truth["total"] == pytest.approx(1.6 - 0.15 * 2**0.5, abs=0.01)
    assert result.feasibility > 0.95 and result.details["active"] == ["gap <= 0.0225"]
    assert result.values["total"] == result.value and trials[0].value == trials[0].values["total"]


def test_the_last_dear_run_checks_the_best_point_even_if_no_dear_run_was_feasible():
    goal = mfbo.Minimize(output="f", subject_to=["g <= 0"])
    levels = mfbo.Levels("level", [0, 1], [0.5, 1])
    study = mfbo.Study({"x": (0, 1)}, levels, outputs=["f", "g"], goal=goal, budget=1, seed=0, inference="map")
    x, level = np.r_[np.linspace(0, 1, 11), 0.0, 0.1, 0.2, 0.3], np.repeat([0, 1], [11, 4])
    study.add_table({"x": x, "level": level, "f": x + (level == 0) / 10, "g": 0.5 - x + (level == 0) * x**2 / 10})
    check = mfbo.acquisition.ConstrainedImprovement(study.model, {1: (None, 0)}, 0, False, check_at={-1: 1}, log=False)
    best, safe = check(torch.tensor([[[0.55, 1.0]], [[0.8, 1.0]]], dtype=torch.float64))
    assert best > 10 * safe and study.ask()[0].params == pytest.approx({"x": 0.5, "level": 1}, abs=0.03)


def test_a_limit_is_active_when_it_holds_back_an_answer_that_was_run_well_inside_it():
    goal = mfbo.Minimize(output="f", subject_to=["g <= 0", "h <= 9"])
    study = mfbo.Study({"x": (0, 1)}, outputs=["f", "g", "h"], goal=goal, budget=0, seed=0, inference="map")
    x = np.linspace(0, 1, 41)
    jitter = np.random.default_rng(0).normal(0, 0.02, 41)
    study.add_table({"x": x, "f": x, "g": np.where(x == 0.5, -0.04, 0.52 - x + jitter), "h": x**2})
    result = study.result()
    assert result.params["x"] == 0.5 and result.details["active"] == ["g <= 0"]


@pytest.mark.slow
def test_every_output_can_be_predicted_diagnosed_and_drawn(tmp_path):
    study = constrained()
    assert study.predict([0.7, 0.7]).mean == pytest.approx([1.4], abs=0.02) and study.model.num_outputs == 3
    assert study.predict([0.7, 0.7], "wave").mean[0] == pytest.approx(np.sin(0.7 * np.arange(5)), abs=0.03)
    assert sum(row["runs"] for row in study.diagnose("gap").levels) == len(study.trials)
    assert plots.plot_slices(study, output="gap").axes[0].get_ylabel() == "gap"
    assert plots.plot_curve(study, output="wave").axes[0].get_ylabel() == "wave"


@pytest.mark.slow
def test_limits_that_nothing_meets_give_the_nearest_miss():
    result = study_of(mfbo.Maximize(output="total", subject_to="gap <= -0.5"), 10, None).run(disc, progress=False)
    assert "No point is known to be feasible" in result.message and result.feasibility < 0.01 and result.warnings
    assert [result.params["a"], result.params["b"]] == pytest.approx([0.8, 0.8], abs=0.1)


@pytest.mark.slow
def test_a_front_is_traced_between_the_runs_and_keeps_to_its_limit(tmp_path):
    goal = mfbo.Pareto(
        minimize="total", maximize="spare", subject_to=["gap >= 0.09"], reference={"spare": 0, "total": 2}
    )
    study = study_of(goal, 6, inference="auto")
    result = study.run(disc, progress=False)
    truths = [disc(**point.params) for point in result.front]
    assert len(truths) > 100 and np.mean([truth["gap"] >= 0.09 for truth in truths]) > 0.95
    assert np.median([truth["total"] ** 2 / 4 - truth["spare"] for truth in truths]) < 0.005
    assert len(plots.plot_front(study).axes[0].lines[0].get_xdata()) == len(truths)
    with pytest.raises(ValueError, match="Which output"):
        study.predict([0.5, 0.5])


def test_emulation_serves_all_outputs_and_a_resumed_study_makes_the_same_runs(tmp_path):
    def made(path, count):
        study = study_of(mfbo.Emulate(), 30, None, initial=7, path=path)
        for _ in range(count):
            (trial,) = study.ask()
            study.tell(trial, disc(**trial.params))
        return study

    made(tmp_path / "s.db", 8).result()
    resumed = made(tmp_path / "s.db", 2)
    assert [t.params for t in resumed.trials] == [t.params for t in made(None, 10).trials]
    assert set(mfbo.Study.load(tmp_path / "s.db").result().details["errors"]) == {"total", "gap", "spare", "wave"}


def test_a_run_that_lacks_an_output_counts_for_the_others():
    study = study_of(mfbo.Minimize(output="total", subject_to=["gap <= 0.5"]), 12, None, initial=8)
    for trial in study.ask(8):
        study.tell(trial, disc(**trial.params) | ({"gap": math.nan} if trial.id < 2 else {}))
    assert [len(model.train_targets) for model in study.model.models] == [8, 6] and "gap" not in study.trials[0].values
    study.tell(study.ask()[0], math.nan)
    assert study.trials[-1].state == "failed"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: study_of(mfbo.Minimize(output="totl"), 9), "Did you mean 'total'"),
        (lambda: study_of(mfbo.Minimize(), 9), "Which output"),
        (lambda: study_of(mfbo.Minimize(output="total", subject_to=["Gap < 1"]), 9), "Did you mean 'gap'"),
        (lambda: study_of(mfbo.Exceedance(1, output="wave"), 9), "is a curve"),
        (lambda: study_of(mfbo.Pareto(["total", "gap"], subject_to=["2 < spare < 1"]), 9), "no range"),
        (lambda: study_of(mfbo.Emulate("es-loo"), 9), "one output"),
        (lambda: mfbo.Minimize(subject_to=["gap <= total"]), "one output with a number"),
        (lambda: mfbo.Minimize(subject_to=["gap == 1"]), "one output with a number"),
        (lambda: mfbo.Pareto(["total"]), "2 to 4"),
        (lambda: mfbo.Output(10_001), "at most 10,000"),
        (lambda: mfbo.Study(BOX, outputs=["a"], goal=mfbo.Minimize(), budget=9), "both an output and an input"),
        (lambda: study_of(mfbo.Emulate(), 9, None).add({"a": 0, "b": 0}, {"totl": 1}), "Did you mean 'total'"),
        (lambda: study_of(mfbo.Emulate(), 9, None).add({"a": 0, "b": 0}, {"wave": [1, 2]}), "5 numbers; got 2"),
        (lambda: study_of(mfbo.Emulate(), 9, None).add_table({"a": [0], "b": [0], "totals": [1]}), "has 'totals'"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_simulator_that_misspells_an_output_is_told_so():
    with pytest.raises(StudyError, match="Did you mean 'total'"):
        study_of(mfbo.Minimize(output="total"), 20, None).run(lambda a, b: {"Total": a}, progress=False)


def test_an_export_is_imported_whole():
    first, second = (study_of(mfbo.Emulate(), 9, None) for _ in range(2))
    first.add({"a": 0.1, "b": 0.2}, disc(0.1, 0.2), variance={"gap": 0.5})
    first.add({"a": 0.3, "b": 0.2}, {"spare": 1.0})
    assert second.add_table(first.to_dataframe()) == 2 and second.add_table(first.to_dataframe()) == 0
    assert [(t.values, t.variances) for t in second.trials] == [(t.values, t.variances) for t in first.trials]
    with pytest.warns(DataWarning, match="no column for"):
        assert second.add_table({"a": [1], "b": [1], "wave": np.ones((1, 5))}) == 1


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("out.log", "mass = not yet\nmass = 9\nMASS: 1.5D0 kg\ncurve = [1, 2e0, 3]\nmass_variance=0.25\ncost = 7"),
        ("out.log", "solving\n" + json.dumps({"mass": 1.5, "curve": [1, 2, 3], "mass_variance": 0.25, "cost": 7})),
        ("out.JSON", json.dumps({"Mass": 1.5, "curve": [1, 2, 3], "mass_variance": 0.25, "cost": 7, "x": 0}, indent=1)),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_programs_outputs_are_read_by_name(tmp_path, name, text, encoding):
    (tmp_path / name).write_text(text, encoding=encoding, newline="\r\n")
    found = Reader({"mass": None, "curve": 3, "absent": None}, None).read(tmp_path / name)
    assert found == ({"mass": 1.5, "curve": [1, 2, 3]}, {"mass": 0.25}, 7)


@pytest.mark.slow
def test_the_command_line_runs_tells_predicts_and_reports_by_name(tmp_path, capsys):
    code = "import sys; x = float(sys.argv[1]); print('f =', x); print('g =', x * x)"
    toml = tmp_path / "s.toml"
    toml.write_text(
        'budget = 6\nseed = 0\ninference = "map"\noutputs = ["f", "g"]\n[inputs]\nx = [0, 1]\n[goal]\nkind = '
        '"minimize"\n'
        'output = "f"\nsubject_to = ["g >= 0.25"]\n[simulator]\ncommand = '
        f"{json.dumps([sys.executable, '-c', code, '{x}'])}"
    )
    assert main(["ask", str(toml), "--json"]) == 0
    x = json.loads(capsys.readouterr().out)[0]["params"]["x"]
    assert main(["tell", str(toml), "0", f"f={x}", "gg=1"]) == 2 and "Did you mean 'g'" in capsys.readouterr().err
    assert main(["tell", str(toml), "0", f"f={x}", f"G={x * x}"]) == 0 and capsys.readouterr()
    assert main(["run", str(toml), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["result"]["values"]["f"] == pytest.approx(0.5, abs=0.02)
    (tmp_path / "p.csv").write_text("x\n0.6")
    assert main(["predict", str(toml), str(tmp_path / "p.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[0]["g_mean"] == pytest.approx(0.36, abs=0.01)
    assert main(["report", str(toml)]) == 0 and "The model of g" in (tmp_path / "s.html").read_text()
