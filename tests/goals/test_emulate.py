import math

import numpy as np
import pytest

import mfbo
from mfbo.problems import Waves


def waves(goal, budget, **options):
    problem = Waves()
    study = mfbo.Study(
        problem.inputs, problem.fidelity, goal=goal, budget=budget, initial=[8, 4], seed=0, inference="map", **options
    )
    for _ in range(2):
        for trial in study.ask(8 if goal.method == "es-loo" else 6):
            study.tell(trial, problem(**trial.params))
    return problem, study


def inputs_at(trials, level):
    return {(t.params["x1"], t.params["x2"]) for t in trials if t.params["level"] == level}


@pytest.mark.parametrize("method", ["variance", "es-loo"])
def test_a_study_stops_at_its_tolerance_and_is_that_accurate(method):
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate(method, tolerance=0.01), budget=40, initial=5, seed=0)
    result, x = study.run(lambda x: math.sin(9 * x), progress=False), np.linspace(0, 1, 200)
    assert result.details["met"] and 5 < study.spent < 20
    assert np.sqrt(np.mean((study.predict(x).mean - np.sin(9 * x)) ** 2)) < 2 * result.error <= 0.02


def test_es_loo_gives_every_upper_run_a_partner_within_the_budget():
    problem, study = waves(mfbo.Emulate("es-loo", random_every=2), 65)
    assert study.spent == 44 and not inputs_at(study.trials[:8], 1) & inputs_at(study.trials, 2)
    study.run(problem, progress=False)
    assert len(inputs_at(study.trials, 2)) == 6 and inputs_at(study.trials, 2) <= inputs_at(study.trials, 1)
    assert study.spent == 65 and study.model.unpaired == []


def test_es_loo_batches_can_leave_a_level_out_or_keep_to_one():
    _, cheap = waves(mfbo.Emulate("es-loo", levels=[1]), 200)
    assert len(inputs_at(cheap.ask(4), 1)) == 4
    _, same = waves(mfbo.Emulate("es-loo", same_level=True, random_every=1), 200)
    assert [trial.params["level"] for trial in same.ask(4)] == [2, 1, 2, 1]


def test_cheap_runs_are_chosen_while_a_dear_one_is_pending():
    problem, study = waves(mfbo.Emulate("es-loo", random_every=1), 55)
    dear, partner = study.ask(2)
    study.tell(dear, problem(**dear.params))
    assert "lack of a partner" in study.result().message
    assert [trial.params["level"] for trial in study.ask(3)] == [1, 1] and partner.state == "pending"


@pytest.mark.parametrize("method", ["variance", "es-loo"])
@pytest.mark.parametrize(("d", "initial", "budget"), [(1, [6, 3, 3, 2, 2], 100), (20, [30, 8], 58)])
@pytest.mark.slow
def test_five_levels_or_twenty_inputs_run(method, d, initial, budget):
    fidelity = mfbo.Levels("level", range(len(initial)), [1 + level for level in range(len(initial))])
    budget = budget if method == "es-loo" else np.dot(initial, fidelity.costs) + 3
    inputs = {f"x{i}": (0, 1) for i in range(d)}
    study = mfbo.Study(
        inputs, fidelity, goal=mfbo.Emulate(method), budget=min(budget, 72), initial=initial, seed=0, inference="map"
    )
    while trials := study.ask(12):
        for trial in trials:
            study.tell(trial, math.sin(3 * trial.params["x0"]) * (1 + 0.1 * trial.params["level"]))
    prediction, truth = study.predict(np.full((1, d), 0.5)), math.sin(1.5) * (0.9 + 0.1 * len(initial))
    assert prediction.mean[0] == pytest.approx(truth, rel=0.1)
    assert len(study.trials) > sum(initial)


def test_edge_points_keep_es_loo_off_the_boundary():
    def on_the_boundary(edge_points):
        _, study = waves(mfbo.Emulate("es-loo", levels=[2], edge_points=edge_points, random_every=0), 200)
        study.ask(16)
        return sum(max(abs(x - 0.5) for x in point) > 0.49 for point in inputs_at(study.trials, 2))

    assert on_the_boundary(8) <= 1 and on_the_boundary(0) >= 6
