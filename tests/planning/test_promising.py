"""An optimisation's first dear runs are made where its first cheap ones were best."""

import math

import numpy as np
import pytest

import mfbo
from benchmarks.bands import BANDS, Banded
from mfbo.numerics.random import sobol
from tests.support import at

LEVELS = mfbo.Levels("level", [0, 1], [0.1, 1])
PLANE = {"a": (0, 1), "b": (10, 20)}
CHEAP, DEAR = 6, 3


def slope(a, b, level):
    return a + 0.01 * b + 0.3 * level


def first_runs(study, simulator, count=CHEAP + DEAR):
    """The inputs of the cheap ones, and those of the dear ones."""
    for _ in range(count):
        (trial,) = study.ask()
        study.tell(trial, simulator(**trial.params))
    return places(study.trials)


def places(trials):
    return ([(t.params["a"], t.params["b"]) for t in trials if t.params["level"] == level] for level in (0, 1))


def study_of(goal, fidelity=LEVELS, **options):
    return mfbo.Study(PLANE, fidelity, goal=goal, budget=12, seed=0, **options)


@pytest.mark.parametrize(("goal", "sign"), [(mfbo.Minimize(), 1), (mfbo.Maximize(), -1), (mfbo.Minimize("ei"), 1)])
def test_they_follow_the_objective(goal, sign):
    cheap, dear = first_runs(study_of(goal), slope)
    assert dear == sorted(cheap, key=lambda run: sign * slope(*run, 0))[:DEAR]


def test_runs_that_meet_the_limits_come_first_and_then_the_nearest_misses():
    study = study_of(mfbo.Minimize(output="f", subject_to=["g >= 0.66"]), outputs=["f", "g"])
    cheap, dear = first_runs(study, lambda a, b, level: {"f": a, "g": a})
    *_, missed, lower, upper = sorted(cheap)
    assert missed[0] < 0.66 < lower[0] and dear == [lower, upper, missed]


def test_they_keep_away_from_failed_runs_and_from_added_ones_outside_the_bounds():
    study = study_of(mfbo.Minimize())
    study.add({"a": -0.2, "b": 15, "level": 0}, -5.0)
    cheap, dear = first_runs(study, lambda a, b, level: a if a > 0.3 else math.nan)
    assert dear == sorted(run for run in cheap if run[0] > 0.3)[:DEAR]


def test_a_design_that_is_asked_for_at_once_or_sized_by_the_user_is_nested():
    cheap, dear = places(study_of(mfbo.Minimize()).ask(CHEAP + DEAR))
    assert dear == cheap[:DEAR]
    cheap, dear = first_runs(study_of(mfbo.Minimize(), initial=[CHEAP, DEAR]), slope)
    assert dear == cheap[:DEAR]


def test_a_resumed_study_and_a_repetition_make_the_same_first_runs(tmp_path):
    options = {
        "goal": mfbo.Minimize(),
        "budget": 12,
        "repetitions": 2,
        "seed": 0,
        "progress": False,
        "error": lambda model: [0.0] * 2,
    }
    curves = mfbo.run_lockstep(lambda X: slope(*X.unbind(-1)), PLANE, LEVELS, **options)
    study_of(mfbo.Minimize(), path=tmp_path / "s.db")
    for _ in range(CHEAP + DEAR):
        first_runs(study := mfbo.Study.load(tmp_path / "s.db"), slope, 1)
    made = [list(trial.params.values()) for trial in study.trials]
    assert np.allclose(curves.X[0][: CHEAP + DEAR].tolist(), made)


@pytest.mark.parametrize("band", BANDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_generated_cheap_level_correlates_as_its_band_says(band, seed):
    problem = Banded(band, seed)
    cheap, dear = (problem.evaluate(at(sobol(2048, problem.d, 5), level)).tolist() for level in (0, 1))
    assert np.corrcoef(cheap, dear)[0, 1] == pytest.approx(problem.correlation, abs=0.04)
