"""Each rule of the default does its job, and takes its numbers from `Rules`."""

import math

import numpy as np
import pytest

import mfbo
from mfbo.goals.rules import Rules

LEVELS = mfbo.Levels("level", [0, 1], [0.1, 1])
PLANE = {"a": (0, 1), "b": (0, 1)}


def waves(a, b, level=1):
    return math.sin(7 * a) * math.cos(5 * b) + a + (1 - level) * 0.05 * b


def study_with(goal, budget, fidelity=None, inputs=PLANE, initial=None, seed=0, **rules):
    return mfbo.Study(
        inputs,
        fidelity,
        goal=goal,
        budget=budget,
        initial=initial,
        seed=seed,
        inference="map",
        acquisition=Rules(**rules),
    )


def next_runs(study, count, simulator=waves):
    for _ in range(count):
        (trial,) = study.ask()
        study.tell(trial, simulator(**trial.params))
    return study.trials


@pytest.mark.parametrize(("pace", "level"), [(8, 1), (None, 0)])
def test_cheap_runs_wait_for_dear_ones_once_their_allowance_is_spent(pace, level):
    cheap = mfbo.Levels("level", [0, 1], [0.5, 1])
    study = study_with(mfbo.Estimate("mean(value)"), 30, cheap, initial=[14, 7], pace=pace)
    assert next_runs(study, 22)[-1].params["level"] == level


@pytest.mark.parametrize("pace", [8, None])
def test_an_unrelated_cheap_level_takes_most_of_the_budget_unless_it_keeps_pace(pace):
    def simulator(a, b, level):
        return math.sin(4 * a) * math.cos(3 * b) + a if level else math.sin(13 * a * b) + math.cos(9 * b)

    study = study_with(mfbo.Emulate(), 14, mfbo.Levels("level", [0, 1], [0.2, 1]), pace=pace)
    study.run(simulator, progress=False)
    assert (sum(trial.params["level"] for trial in study.trials) < 7) == (pace is None)


def test_an_optimisation_spends_its_change_first_and_ends_with_a_dear_run():
    study = study_with(mfbo.Minimize(), 4.95, LEVELS, initial=[6, 3])
    study.run(waves, progress=False)
    assert [trial.params["level"] for trial in study.trials[9:]] == [0, 0, 0, 1]


@pytest.mark.parametrize("budget", [8.4, 9.1, 9.8])
def test_it_also_ends_with_a_dear_run_where_costs_are_learned(budget):
    def timed(a, b, level):
        return {"value": waves(a, b, level), "cost": (0.1 + 0.9 * level) * (0.9 + 0.2 * a)}

    study = study_with(mfbo.Minimize(), budget, mfbo.Levels("level", [0, 1]))
    study.run(timed, progress=False)
    last = max(trial.id for trial in study.trials if trial.params["level"] == 1)
    assert sum(trial.cost for trial in study.trials[last + 1 :]) < 0.5


def test_a_cheap_level_that_always_fails_is_named():
    study = study_with(mfbo.Minimize(), 10, LEVELS)
    result = study.run(lambda a, b, level: waves(a, b) if level else math.nan, progress=False)
    assert any("runs with level=0 failed" in text for text in result.warnings)


@pytest.mark.slow
def test_runs_in_the_trust_region_converge_further_at_a_kink():
    def regret(nearby, seed):
        study = study_with(mfbo.Minimize(), 26, seed=seed, nearby=nearby)
        return min(trial.value for trial in next_runs(study, 26, lambda a, b: abs(a - 0.3) + abs(b - 0.6)))

    assert np.mean([math.log(regret(Rules.nearby, seed) / regret(None, seed)) for seed in range(8)]) < 0


@pytest.mark.parametrize("checks", [True, False])
def test_a_best_run_that_looks_wild_gets_a_run_beside_it(checks):
    study = study_with(mfbo.Minimize(), 1, checks=checks)
    for a, b in mfbo.designs.maximin_lhs(20, 2, seed=0).tolist():
        study.add({"a": a, "b": b}, a + b * b)
    study.add({"a": 0.6, "b": 0.6}, -30.0)
    assert np.allclose(list(study.ask()[0].params.values()), 0.599) == checks


def test_a_tolerance_is_confirmed_by_four_further_runs():
    study = study_with(mfbo.Estimate("mean(value)", tolerance=0.05), 30, initial=10)
    assert study.run(lambda a, b: 1 + a + b, progress=False).details["met"] and study.spent == 14
