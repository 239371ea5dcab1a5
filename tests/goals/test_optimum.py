import math

import pytest

import mfbo

LEVELS = mfbo.Levels("code", ["rough", "full"], [0.2, 1])


def run(simulator, fidelity, goal, budget, inputs=None, **options):
    study = mfbo.Study(
        inputs or {"x": (0, 1)}, fidelity, goal=goal, budget=budget, seed=0, **{"inference": "map"} | options
    )
    return study, study.run(simulator, progress=False)


@pytest.mark.parametrize("method", [None, "eqi", "knowledge-gradient"])
def test_the_answer_is_at_the_target_and_never_a_cheap_levels_value(method):
    _, result = run(
        lambda x, code: (x - 0.7) ** 2 if code == "full" else (x - 0.3) ** 2 - 10, LEVELS, mfbo.Minimize(method), 8
    )
    assert result.params == {"x": pytest.approx(0.7, abs=0.02), "code": "full"}
    assert result.value == pytest.approx(0, abs=1e-3) and result.std < 1e-2
    assert result.details["best_run"]["params"]["code"] == "full" and 0 <= result.details["best_run"]["value"] < 0.01


def test_a_study_stops_paying_for_an_unrelated_cheap_level():
    def simulator(x, code):
        return math.sin(9 * x) * x if code == "full" else math.sin(200 * x * x + 1)

    study, result = run(simulator, LEVELS, mfbo.Maximize(), 13, initial=[10, 4])
    assert result.params["x"] == pytest.approx(0.8865, abs=0.01)
    assert sum(trial.cost for trial in study.trials[14:] if trial.params["code"] == "rough") <= 1.01
    assert "Level rough is not worth its cost" in str(study.diagnose())


def test_the_exact_solutions_optimum_is_found_from_a_range_of_step_sizes():
    fidelity = mfbo.Discretization("h", bounds=(0.05, 1), costs=lambda h: 1 / h, target=0)
    study, result = run(lambda x, h: (x - 0.6) ** 2 + 0.5 * h * h * x, fidelity, mfbo.Minimize(), 100)
    assert result.params == {"x": pytest.approx(0.6, abs=0.03), "h": 0} and result.details["best_run"] is None
    assert study.spent <= 100 and all(0.05 <= trial.params["h"] <= 1 for trial in study.trials)


@pytest.mark.parametrize("raises", [True, False])
def test_a_study_learns_to_stay_out_of_where_the_simulator_fails(raises):
    def simulator(x):
        if x > 0.7:
            return 1 / 0 if raises else math.nan
        return (x - 0.65) ** 2

    study, result = run(simulator, None, mfbo.Minimize(), 16, initial=6)
    failed = [trial for trial in study.trials if trial.state == "failed"]
    assert result.params["x"] == pytest.approx(0.65, abs=0.01) and study.spent == 16
    assert (
        sum(trial.id >= 6 for trial in failed) <= 2 and ("ZeroDivisionError" if raises else "nan") in failed[0].reason
    )


def test_the_answer_stays_out_of_a_failing_region_that_the_model_points_into():
    study, result = run(lambda x: -x if x < 0.6 else math.nan, None, mfbo.Minimize(), 14, initial=6)
    assert 0.58 < result.params["x"] < 0.6 and sum(trial.state == "done" for trial in study.trials[6:]) >= 2


@pytest.mark.parametrize("method", [None, "eqi"])
def test_the_answer_does_not_stray_along_an_input_that_few_dear_runs_found_irrelevant(method):
    def simulator(a, b, code):
        return (math.sin(5 * a) + 3 * max(b - 0.3, 0) ** 2) * (code == "full") - 0.2 * b

    study = mfbo.Study(
        {"a": (0, 1), "b": (0, 1)},
        LEVELS,
        goal=mfbo.Minimize(method),
        budget=1,
        initial=[0, 0],
        seed=0,
        inference="map",
    )
    for a, b in mfbo.designs.maximin_lhs(20, 2, 0).tolist():
        study.add({"a": a, "b": b, "code": "rough"}, simulator(a, b, "rough"))
    for i in range(10):
        params = {"a": i / 9, "b": 0.1 + 0.2 * (i % 2), "code": "full"}
        study.add(params, simulator(**params))
    assert study.result().params["b"] < 0.5
