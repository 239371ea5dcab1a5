import math
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch

import mfbo
from mfbo.errors import DataWarning, StudyError
from mfbo.runners.outcome import checked
from mfbo.runners.program import Program

NAMED = {"a": None, "c": 2}
MASKED = [np.ma.masked, np.ma.array([3.0], mask=True), np.ma.array(3.0, mask=True), pd.NA, pd.NaT, np.array([pd.NA])]


@pytest.mark.parametrize("masked", MASKED)
def test_a_masked_entry_is_never_a_number(masked):
    for sizes, value in [(None, masked), (NAMED, masked), ({"c": 2}, masked), (None, (masked, masked, masked))]:
        assert checked(sizes, value).values == {} and checked(sizes, value).reason
    assert checked(NAMED, {"a": masked, "c": [1, 2]}).values == {"c": [1, 2]}
    assert checked(NAMED, {"a": 1, "c": masked}).missing == checked(NAMED, {"a": 1, "c": [1, masked]}).missing == ["c"]
    assert checked(None, 1, masked, masked)[:3] == ({"value": 1}, {}, None)
    assert checked(NAMED, {"a": 1, "variance": {"a": masked}, "cost": masked})[:3] == ({"a": 1}, {}, None)


def test_arrays_with_gaps_are_missing_and_those_without_are_read():
    for curve in (np.ma.array([1, 2], mask=[0, 1]), pd.array([1, None]), pd.Series([1, None], dtype="Float64")):
        assert checked(NAMED, {"a": 1, "c": curve}).missing == ["c"]
    assert not checked(None, pd.Series([None], dtype="Float64")).values
    assert checked(NAMED, {"a": np.ma.array([3.0]), "c": np.ma.array([1, 2])}).values == {"a": 3, "c": [1, 2]}
    assert checked(NAMED, {"a": math.nan}).missing == ["a"]


@pytest.mark.parametrize(
    ("sizes", "returned", "values", "variances"),
    [
        (None, {"value": 1, "cost": 3, "mesh": "fine"}, {"value": 1}, {}),
        (None, (1, 2, 3), {"value": 1}, {"value": 2}),
        (None, pd.Series({"value": 1, "variance": 2, "cost": 3}), {"value": 1}, {"value": 2}),
        (None, namedtuple("Result", "value cost")(1, 3), {"value": 1}, {}),
        (NAMED, {"a": 1, "c": (1, 2), "cost": 3, "variance": {"a": 2}, "log": ""}, {"a": 1, "c": [1, 2]}, {"a": 2}),
        (NAMED, {"value": {"a": 1}, "cost": 3, "log": ""}, {"a": 1}, {}),
        ({"c": 3}, ((1, 2, 3), None, 3), {"c": [1, 2, 3]}, {}),
        ({"c": 2}, (math.nan, None, 3), {}, {}),
    ],
)
def test_a_value_may_bring_its_variance_and_cost(sizes, returned, values, variances):
    assert checked(sizes, returned)[:3] == (values, variances, 3)


def test_a_curve_may_be_a_tuple_and_an_output_may_be_called_cost():
    assert checked({"c": 2}, (1, 2)).values == checked({"c": 2}, tuple(torch.tensor([1, 2]))).values == {"c": [1, 2]}
    assert checked({"value": None, "cost": None}, {"value": 1, "cost": 2})[:3] == ({"value": 1, "cost": 2}, {}, None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, {"value": 1, "cost": 1}, None, 2), "cost is given twice"),
        ((None, {"drag": 1}), "no 'value'"),
        ((None, (1, 2, 3, 4)), "A tuple must hold"),
        ((None, None), "must be one number"),
        ((None, 10**400), "must be one number"),
        (({"c": 3}, (1, 2)), "must have 3 numbers"),
        (({"mass": None, "stress": None}, {"mass": 1, "stres": 2}), "Did you mean 'stress'"),
    ],
)
def test_a_result_in_doubt_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        checked(*arguments)


def test_tell_takes_what_run_takes():
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=9, seed=0)
    first, second = study.ask(2)
    with pytest.warns(DataWarning, match="Did you mean 'variance'"):
        study.tell(first, {"value": 1, "cost": 2, "varience": 1})
    study.tell(second, np.ma.masked)
    assert [(t.state, t.value, t.cost) for t in study.trials] == [("done", 1, 2), ("failed", None, 1)]


def limited(**options):
    goal = mfbo.Minimize(output="mass", subject_to=["stress <= 1"])
    return mfbo.Study({"x": (0, 1)}, goal=goal, outputs=["mass", "stress"], seed=0, inference="map", **options)


def test_a_program_that_misspells_an_output_stops_the_study(tmp_path):
    study = limited(budget=40, initial=10)
    options = {"command": ["sh", "-c", "echo mass = $0; echo stres = 1", "{x}"]}
    with pytest.raises(StudyError, match="prints 'stres'. Is that meant to be 'stress'"):
        study.run(Program(tmp_path / "s.toml", ["x"], study.space.outputs.sizes, options), progress=False)
    assert [list(trial.values) for trial in study.trials] == [["mass"]] * 3


@pytest.mark.parametrize("initial", [3, 10])
def test_an_output_that_is_always_nan_stops_the_study(initial):
    study = limited(budget=40, initial=initial)
    with pytest.raises(StudyError, match="No run has given 'stress'"):
        study.run(lambda x: {"mass": x, "stress": math.nan}, progress=False)
    assert len(study.trials) == 5


def test_a_cheap_level_may_lack_an_output_and_a_mended_simulator_goes_on(monkeypatch):
    monkeypatch.setattr(mfbo.Study, "result", lambda self: None)
    study = limited(budget=5, initial=[8, 4], fidelity=mfbo.Levels("code", ["rough", "full"], costs=[0.125, 1]))
    with pytest.raises(StudyError, match="No run has given 'stress'"):
        study.run(lambda x, code: {"mass": x}, progress=False)
    assert [trial.params["code"] for trial in study.trials] == ["rough"] * 8 + ["full"] * 2
    study.run(lambda x, code: {"mass": x, "stress": x}, progress=False)
    assert ["stress" in trial.values for trial in study.trials[10:]] == [True, True]
