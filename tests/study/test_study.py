import gc
import math
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import mfbo
from mfbo.errors import StudyError


def simulator(x, level=2):
    return math.sin(8 * x) + 0.3 * (2 - level) * math.cos(3 * x)


def started(costs=(1, 10), budget=100, goal=None, **options):
    fidelity = mfbo.Levels("level", [1, 2], costs)
    study = mfbo.Study(
        {"x": (0, 1)}, fidelity, goal=goal or mfbo.Emulate(), budget=budget, seed=0, inference="map", **options
    )
    for level, n in ((1, 5), (2, 4)):
        for x in np.linspace(0.05, 0.95, n):
            study.add({"x": x, "level": level}, simulator(x, level))
    return study


@pytest.mark.parametrize("goal", [mfbo.Emulate(), mfbo.Minimize(), mfbo.Exceedance(0)])
def test_only_what_the_budget_affords_is_offered(goal):
    study = started(budget=4.5, goal=goal, initial=[5, 4])
    assert study.spent == 0 and [trial.params["level"] for trial in study.ask(9)] == [1] * 4
    assert study.ask() == [] and study.spent == 4


def test_the_costs_change_the_level():
    assert [started(costs, 5000, initial=[5, 4]).ask()[0].params["level"] for costs in ((1, 1), (1, 1000))] == [2, 1]


@pytest.mark.parametrize(
    "goal", [mfbo.Emulate(), mfbo.Minimize(), mfbo.Minimize("knowledge-gradient"), mfbo.Exceedance(0)]
)
def test_three_asks_give_three_runs_that_can_be_told_in_reverse(goal):
    study = started(goal=goal, initial=[5, 4])
    trials = [study.ask()[0] for _ in range(3)]
    assert len({(round(t.params["x"], 4), t.params["level"]) for t in trials}) == 3
    for trial in reversed(trials):
        study.tell(trial.id, simulator(**trial.params))
    assert [trial.state for trial in trials] == ["done"] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": {"x": (1, 0)}}, "'x'.*lower bound"),
        ({"budget": 0.5}, "below the cost of the cheapest run"),
        ({"budget": 5}, "below the cost of the initial design"),
        ({"initial": [50, 50]}, "below the cost of the initial design"),
        ({"initial": [5]}, "each of 2 level"),
        ({"inference": "mcmc"}, "inference must be one of"),
        ({"budjet": 3}, "budjet"),
        ({"model_options": {"smoothness": 2.5}}, "smoothness"),
        ({"goal": mfbo.Minimize}, "goal must be a goal"),
        ({"goal": mfbo.Accuracy(1)}, "needs one Discretization"),
        ({"goal": mfbo.Minimize(levels=[3])}, "not one of the levels"),
        ({"inputs": {"u": (0, 1)}}, "must take the keywords"),
    ],
)
def test_a_mistake_is_refused_before_any_run(options, message):
    calls = []
    good = {
        "inputs": {"x": (0, 1)},
        "fidelity": mfbo.Levels("level", [1, 2], [1, 10]),
        "goal": mfbo.Minimize(),
        "budget": 99,
    }
    with pytest.raises((ValueError, TypeError), match=message):
        mfbo.Study(**good | options).run(lambda x, level: calls.append(x), progress=False)
    assert calls == []


def test_a_bad_tell_changes_nothing_and_a_second_one_is_refused():
    study = started()
    (trial,) = study.ask()
    for arguments in (["3"], [1.0, -1], [1.0, None, 0], [[1, 2]]):
        with pytest.raises((ValueError, TypeError)):
            study.tell(trial, *arguments)
    study.tell(trial, torch.tensor([2.0]), cost=7)
    with pytest.raises(StudyError, match="already told"):
        study.tell(trial, 3.0)
    assert (trial.value, study.spent) == (2, 7)


GOALS = [
    (mfbo.Minimize(), None),
    (mfbo.Exceedance(0.2), None),
    (mfbo.Emulate(), None),
    (mfbo.Emulate("es-loo"), None),
    (mfbo.Maximize(), mfbo.Precision("h", 0.01)),
    (mfbo.Accuracy(0.5), mfbo.Discretization("h", [0.4, 0.2, 0.1], [0.1, 0.2, 0.3])),
]


@pytest.mark.parametrize(("goal", "fidelity"), GOALS)
def test_every_goal_takes_log_scale_and_integer_inputs(goal, fidelity):
    inputs = {"k": mfbo.Real(1e-18, 1e-13, log=True), "n": mfbo.Integer(1, 4)}
    study = mfbo.Study(inputs, fidelity, goal=goal, budget=11, seed=0, inference="map", initial=None if fidelity else 8)
    study.run(lambda k, n, h=0: math.sin(math.log10(k) / 2) + 0.1 * n + 0.1 * min(h, 1), progress=False)
    k, n = zip(*((t.params["k"], t.params["n"]) for t in study.trials), strict=True)
    assert len({math.floor(math.log10(value)) for value in k}) >= 4 and 1e-18 <= min(k) <= max(k) <= 1e-13
    assert {type(value) for value in n} == {int} and set(n) <= {1, 2, 3, 4}
    assert study.predict({"n": 2, "k": 1e-15}).mean[0] == pytest.approx(math.sin(-7.5) + 0.25, abs=0.3)


@pytest.mark.slow
def test_no_run_on_a_small_grid_is_repeated_at_a_level():
    inputs = dict.fromkeys("abc", mfbo.Integer(1, 3))
    study = mfbo.Study(
        inputs, mfbo.Levels("level", [1, 2], [1, 2]), goal=mfbo.Minimize(), budget=200, seed=0, inference="map"
    )
    while trials := study.ask(9):
        for trial in trials:
            a, b, c, level = trial.params.values()
            study.tell(trial, (a - 2) ** 2 + b - c + level)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == len(study.trials) == 54
    assert study.result().params == {"a": 2, "b": 1, "c": 3, "level": 2}


@pytest.mark.slow
def test_memory_levels_off():
    study, counts = mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate(), budget=60, noisy=True, initial=5, seed=0), []
    for step in range(55):
        (trial,) = study.ask()
        study.tell(trial, simulator(**trial.params) + 0.1 * math.sin(1e3 * step))
        if step in (20, 54):
            gc.collect()
            counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert counts[1] <= counts[0] + 10


def test_if_every_run_fails_the_study_stops_early_with_the_first_error():
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=500, seed=0)
    with pytest.raises(StudyError, match="(?s)All 8 runs failed.*Trial 0.*KeyError: 'licence'"):
        study.run(lambda x: {}["licence"], progress=False)
    assert study.spent == 8


@pytest.mark.slow
def test_hidden_costs_are_learned_and_the_budget_is_kept():
    study = mfbo.Study(
        {"x": (0, 1)},
        mfbo.Discretization("h", [1, 0.5, 0.25, 0.1]),
        goal=mfbo.Emulate(),
        budget=40,
        seed=0,
        inference="map",
    )
    study.run(lambda x, h: {"value": math.sin(5 * x) + h * h, "cost": (1 + x) / h}, progress=False)
    assert 37 < study.spent <= 40 and all(t.cost == (1 + t.params["x"]) / t.params["h"] for t in study.trials)
    assert study.predict([0.3]).mean[0] == pytest.approx(math.sin(1.5), abs=0.15)


def test_without_reported_costs_the_run_time_is_charged():
    study = mfbo.Study(
        {"x": (0, 1)}, mfbo.Levels("level", [1, 2]), goal=mfbo.Emulate(), budget=0.5, seed=0, inference="map"
    )
    study.run(lambda x, level: time.sleep(0.04 * level) or x, progress=False)
    assert len(study.trials) > 2 and all(trial.cost >= 0.04 * trial.params["level"] for trial in study.trials)


@pytest.mark.parametrize("inference", ["auto", "smc", "map"])
def test_looking_at_a_study_does_not_change_its_runs(inference):
    studies = [
        mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate(), budget=7, initial=5, seed=1, inference=inference) for _ in "ab"
    ]
    for _ in range(7):
        for study in studies:
            (trial,) = study.ask()
            study.tell(trial, simulator(**trial.params))
        if trial.id in (2, 5):
            assert (studies[0].model.num_mcmc_samples > 0) == (inference != "map")
    assert studies[0].trials == studies[1].trials


def test_a_study_prints_and_converts(capsys):
    study = started(budget=1, initial=[5, 4])
    result = study.run(simulator)
    assert "spent 1 of 1" in capsys.readouterr().err and "10 done" in repr(study) and "<pre>" in result._repr_html_()
    frame = study.to_dataframe()
    assert frame["value"].tolist() == [trial.value for trial in study.trials] and frame["added"].sum() == 9


@pytest.mark.slow
def test_a_study_changes_no_global_state():
    script = """
import logging, random, warnings, botorch, numpy, scipy.stats, torch
import sympy  # Which torch imports on first use, and which adds a filter for its own warnings.
def state():
    settings = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), numpy.geterr()
    generators = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate()
    return settings, generators, list(warnings.filters), logging.root.level, list(logging.root.handlers)
before = state()
import mfbo
mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6).run(lambda x: x * x, progress=False)
assert state() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
