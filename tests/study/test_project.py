"""Several questions in one study: their answers are kept, and a posterior passes from one to the next."""

import json
import sqlite3

import numpy as np
import onnxruntime
import pandas as pd
import pytest

import mfbo
from mfbo import plots
from mfbo.errors import StorageError

INPUTS = {"k": (0, 2), "c": (0, 2), "x": (0, 1)}


def rig(k, c, x):
    return {"y": k + c * x, "z": k - x}


def calibrated(readings=(1.2, 1.8), **options):
    """A posterior in which k and c are tied together."""
    goal = mfbo.Calibrate({"x": [0.9, 1][: len(readings)], "y": list(readings)}, {"y": 0.02})
    study = mfbo.Study(INPUTS, outputs=["y", "z"], goal=goal, budget=14, initial=14, seed=0, inference="map", **options)
    study.run(rig, progress=False)
    return study


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """No k and c fit its two readings, so it warns."""
    path = tmp_path_factory.mktemp("project") / "s.db"
    return path, calibrated(path=path).result()


@pytest.fixture
def study(stored, tmp_path):
    (tmp_path / "s.db").write_bytes(stored[0].read_bytes())
    return mfbo.Study.load(tmp_path / "s.db")


def spread(distribution):
    return mfbo.Estimate("std(y)", distribution={**distribution, "x": 0.95})


def test_each_question_keeps_its_answer_and_other_amendments_add_none(tmp_path):
    study = mfbo.Study(
        INPUTS,
        outputs=["y", "z"],
        goal=mfbo.Pareto(["y", "z"]),
        budget=12,
        seed=0,
        inference="map",
        path=tmp_path / "s.db",
    )
    study.amend(goal=mfbo.Emulate())
    study.run(rig, progress=False)
    study.amend(budget=13, goal=mfbo.Emulate(), inputs=INPUTS | {"k": mfbo.Real(0, 2, unit="m")})
    (first,) = study.answers
    study.amend(goal=mfbo.Minimize(output="y"))
    study.amend(inputs=INPUTS | {"c": 1.0})
    second = study.run(rig, progress=False)
    study.verify(rig, 1, progress=False)
    verified = study.result()
    study.amend(inputs=INPUTS | {"c": 0.5})
    answers = mfbo.Study.load(tmp_path / "s.db").answers
    assert answers == study.answers and answers[1:] == [verified, study.result()]
    assert answers[0] == first and answers[1].X.equal(verified.X)
    assert answers[1].details["verification"]["params"] == second.params
    assert "verification" not in answers[2].details
    study.correct(0, {"y": 5})
    assert "corrected or abandoned since" in study.answers[0].warnings[-1]


@pytest.mark.parametrize("way", ["name", "names apart", "samples", "frame", "file", "file as saved"])
def test_a_posterior_passes_on_whole_and_with_its_warning(study, stored, tmp_path, way):
    before = stored[1]
    frame = pd.DataFrame(before.samples)[["c", "k"]]
    frame.to_csv(tmp_path / "plain.csv")
    frame.rename(columns=str.upper).to_csv(
        tmp_path / "saved.csv", sep=";", decimal=",", encoding="utf-16", float_format="%.6f"
    )
    distribution = {
        "name": {("k", "c"): "posterior"},
        "names apart": {"k": "posterior", "c": "Posterior"},
        "samples": before.samples,
        "frame": {("k", "c"): frame},
        "file": {("k", "c"): tmp_path / "plain.csv"},
        "file as saved": {("k", "c"): str(tmp_path / "saved.csv")},
    }[way]
    study.amend(goal=spread(distribution))
    result = mfbo.Study.load(tmp_path / "s.db").result()
    assert result.value == pytest.approx((frame.k + 0.95 * frame.c).std(), rel=0.05)
    assert f"This answer uses the posterior of question 1, which warned: {before.warnings[0]}" in result.warnings
    assert study.answers[0] == before and (study.answers[0].samples["k"] == before.samples["k"]).all()
    arguments = {"outputs": ["y", "z"], "budget": 14, "initial": 14, "inference": "map", "path": tmp_path / "s.db"}
    assert mfbo.Study(INPUTS, goal=spread(distribution), **arguments).result() == result


def test_other_samples_inherit_no_warning(study):
    study.amend(goal=spread({("k", "c"): np.random.default_rng(0).random((2048, 2))}))
    assert not any("posterior" in text for text in study.result().warnings)


@pytest.mark.parametrize(
    ("distribution", "cause"),
    [
        ({"x": "posterior"}, "unknown of the latest calibration"),
        ({"k": "nowhere.csv"}, "neither a file nor"),
        ({("k", "c"): pd.DataFrame({"k": [1], "d": [1]})}, "no column 'c'"),
    ],
)
def test_samples_that_are_not_there_are_refused_and_change_nothing(study, distribution, cause):
    with pytest.raises(ValueError, match=cause):
        study.amend(goal=mfbo.Estimate("mean(y)", distribution=distribution))
    assert len(study.answers) == 1 and isinstance(study.goal, mfbo.Calibrate)


def test_a_goal_whose_answer_fails_can_still_be_amended_and_a_verified_output_renamed():
    class Broken(mfbo.Emulate):
        def answer(self, model, bounds):
            raise KeyError("typo")

    study = mfbo.Study({"x": (0, 1)}, goal=Broken(), budget=0, inference="map")
    study.add_table({"x": np.linspace(0, 1, 6), "value": np.linspace(0, 1, 6) ** 2})
    with pytest.warns(UserWarning, match="no answer to keep: 'typo'"):
        study.amend(goal=mfbo.Exceedance(0.5))
    study.verify(lambda x: x * x, 8, progress=False)
    study.amend(outputs=["y"])
    assert ["verification" in answer.details for answer in study.answers] == [True, False]
    assert (study.budget, study.spent) == (8, 8)


def test_a_new_study_has_no_posterior():
    with pytest.raises(ValueError, match="no calibration comes before"):
        mfbo.Study(INPUTS, goal=mfbo.Estimate("mean(value)", distribution="posterior"), budget=10)


def test_a_damaged_note_is_named(study, tmp_path):
    with sqlite3.connect(tmp_path / "s.db") as db:
        db.execute("INSERT INTO notes VALUES ('project', '{\"chap')")
    db.close()
    with pytest.raises(StorageError, match="earlier answers is damaged"):
        study.result()


@pytest.mark.slow
def test_the_report_and_the_exported_model_of_a_design(study, stored, tmp_path):
    inputs = {"held": 3.0, **INPUTS, "x": mfbo.Real(0.1, 0.9, scatter=0.02, unit="<mm>")}
    outputs = {"y": mfbo.Output(unit="K"), "z": mfbo.Output()}
    goal = mfbo.Minimize(output="mean(z)", subject_to=["P(y > 1) <= 0.05"], distribution="posterior")
    study.amend(inputs=inputs, outputs=outputs, goal=goal)
    study.verify(lambda held, k, c, x: rig(k, c, x), 20, progress=False)
    plots.report(study, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    marks = [
        "fresh runs at the target",
        "The design is x=",
        "x [&lt;mm&gt;]",
        "<td>held</td>",
        "1. Calibrate k, c",
        "2. Minimise",
    ]
    assert [page.index(mark) for mark in marks] == sorted(page.index(mark) for mark in marks)
    assert "posterior of question 1, which warned" in page and "<mm>" not in page
    study.export_model(tmp_path / "m.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    metadata, X = session.get_modelmeta().custom_metadata_map, np.array([[3, 0.5, 1, 0.4]])
    assert json.loads(metadata["inputs"])[-1] == {"name": "x", "bounds": [0.1, 0.9], "unit": "<mm>"}
    assert json.loads(metadata["outputs"]) == [{"name": "y", "unit": "K"}, {"name": "z"}]
    for name in outputs:
        assert session.run([f"{name}_upper"], {"X": X})[0] == pytest.approx(study.predict(X, name).upper)
