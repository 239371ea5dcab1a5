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
@pytest.mark.slow
def test_the_answer_is_at_the_target_and_never_a_cheap_levels_value(method):
    _, result = run(
        lambda x, code: (x - 0.7) ** 2 if code == "full" else (x - 0.3) ** 2 - 10, LEVELS, mfbo.Minimize(method), 8
    )
    assert result.params == {"x": pytest.approx(0.7, abs=0.02), "code": "full"}
    assert result.value == pytest.approx(0, abs=1e-3) and result.std < 1e-2
    assert result.details["best_run"]["params"]["code"] == "full" and 0 <= result.details["best_run"]["value"] < 0.01


@pytest.mark.slow
def test_a_study_stops_paying_for_an_unrelated_cheap_level():
    def simulator(x, code):
        return math.sin(9 * x) * x if code == "full" else math.sin(200 * x * x + 1)

    study, result = run(simulator, LEVELS, mfbo.Maximize(), 13, initial=[10, 4])
    assert result.params["x"] == pytest.approx(0.8865, abs=0.01)
    assert sum(trial.cost for trial in study.trials[14:] if trial.params["code"] == "rough") <= 1.01
    assert "Level rough is not worth its cost" in str(study.diagnose())


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_tolerance_stops_the_study_once_little_can_be_gained_and_says_so():
    def study(budget):
        return mfbo.Study({"x": (0, 1), "y": (0, 1)}, goal=mfbo.Minimize(tolerance=1e-3), budget=budget, seed=0)

    ample, scant = study(60), study(5)
    met, unmet = (each.run(lambda x, y: (x - 0.3) ** 2 + (y - x) ** 2) for each in (ample, scant))
    assert met.details["met"] and "meets the tolerance" in met.message and ample.spent < 30
    assert (met.params["x"] - 0.3) ** 2 + (met.params["y"] - met.params["x"]) ** 2 < 1e-3
    assert not unmet.details["met"] and "does not meet" in unmet.message


@pytest.mark.slow
def test_an_optimum_just_under_a_ceiling_meets_its_limit():
    goal = mfbo.Minimize(output="f", subject_to=["g >= 0.99"])
    study = mfbo.Study({"x": (0, 1), "y": (0, 1)}, goal=goal, outputs=["f", "g"], budget=20, seed=0)
    result = study.run(lambda x, y: {"f": x + y, "g": min(1, 4 * x * y)})
    assert 4 * result.params["x"] * result.params["y"] >= 0.99 and result.value < 1.001 * 0.99**0.5


@pytest.mark.slow
def test_an_optimum_where_three_limits_meet_is_reached_with_four_runs_for_each_input():
    goal = mfbo.Minimize(output="f", subject_to=["p >= 0.3", "q >= 0.3", "r >= 0.3"])
    study = mfbo.Study(dict.fromkeys("abcde", (0.1, 1)), goal=goal, outputs=list("fpqr"), budget=20, seed=0)
    result = study.run(lambda a, b, c, d, e: {"f": a + b + c + d + e, "p": a * b, "q": c * d, "r": e**2})
    assert 1 <= result.value / (5 * 0.3**0.5) < 1.005 and len(result.details["active"]) == 3
