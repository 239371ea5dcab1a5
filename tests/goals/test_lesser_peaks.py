import math
from dataclasses import replace

import pytest
import torch

import mfbo

LEVELS = mfbo.Levels("code", ["rough", "full"], [0.2, 1])
CLIMBED = [0.02, 0.12, 0.18, 0.2, 0.22, 0.28, 0.38, 0.5, 0.6, 0.68, 0.88, 0.98]


def hills(x, code="full"):
    """The second is higher, but the runs in CLIMBED see only its foot."""
    bias = 0.1 * math.sin(5 * x) * (code == "rough")
    return math.exp(-(((x - 0.2) / 0.15) ** 2)) + 1.3 * math.exp(-(((x - 0.775) / 0.065) ** 2)) + bias


def study_of(runs, simulator, goal, fidelity=None, budget=10, inputs=None):
    initial = 1 if fidelity is None else [1, 1]
    study = mfbo.Study(
        inputs or {"x": (0, 1)}, fidelity, goal=goal, budget=budget, initial=initial, seed=0, inference="map"
    )
    for params in runs:
        study.add(params, simulator(**params))
    return study


def proposed(study, left, n=1):
    history, memory = study._ledger.snapshot()
    return study._planner.propose(replace(history, left=left + 1e-9), memory, n)


def on_hills(method=None, **options):
    return study_of([{"x": x} for x in CLIMBED], hills, mfbo.Maximize(method), **options)


def test_the_default_is_entropy_while_the_best_peak_is_not_settled():
    def next_run(method, left):
        runs = [{"x": x} for x in (0.1, 0.4, 0.6, 0.9)]
        return proposed(study_of(runs, lambda x: math.sin(9 * x), mfbo.Minimize(method), budget=9), left).item()

    assert next_run("eqi", 8) != next_run("entropy", 8) == next_run(None, 8)


def test_a_lesser_peak_is_tried_until_a_fifth_of_the_budget_is_left():
    assert proposed(on_hills(), 2).item() == pytest.approx(0.775, abs=0.1)
    assert proposed(on_hills(), 1.9).item() == proposed(on_hills("entropy"), 1.9).item() == pytest.approx(0.2, abs=0.05)


def test_the_default_finds_a_peak_that_eqi_takes_to_be_low():
    found, missed = (on_hills(method).run(hills, progress=False) for method in (None, "eqi"))
    assert found.params["x"] == pytest.approx(0.775, abs=0.005) and found.value == pytest.approx(1.3, abs=0.005)
    assert missed.params["x"] == pytest.approx(0.2, abs=0.005)


def test_a_batch_begins_at_the_lesser_peak_and_repeats_no_run():
    xs = [trial.params["x"] for trial in on_hills().ask(3)]
    assert xs[0] == pytest.approx(0.775, abs=0.05) and len({round(x, 3) for x in xs + CLIMBED}) == 3 + len(CLIMBED)


def test_a_lesser_peak_is_climbed_over_integers():
    def simulator(k):
        return hills(k / 200)

    runs = [{"k": round(200 * x)} for x in CLIMBED]
    study = study_of(runs, simulator, mfbo.Maximize(), inputs={"k": mfbo.Integer(0, 200)})
    assert study.run(simulator, progress=False).params == {"k": 155}
    assert len({trial.params["k"] for trial in study.trials}) == len(study.trials)


def test_a_lesser_peak_where_runs_fail_is_given_up():
    study = on_hills()
    result = study.run(lambda x: math.nan if 0.69 < x < 0.87 else hills(x), progress=False)
    assert result.params["x"] == pytest.approx(0.2, abs=0.005)
    assert 1 <= sum(trial.state == "failed" for trial in study.trials) <= 5


def test_in_lockstep_the_last_dear_run_is_made_even_if_no_cheap_one_is_left_to_make():
    curves = mfbo.run_lockstep(
        lambda X: (X[..., 0] - X[..., 1]).square(),
        {"k": mfbo.Integer(0, 3)},
        LEVELS,
        goal=mfbo.Minimize(),
        budget=4.4,
        initial=[4, 2],
        repetitions=2,
        error=lambda model: torch.zeros(model.batch_shape),
        seed=0,
    )
    assert curves.cost[:, -1] == pytest.approx([3.8, 3.8])
