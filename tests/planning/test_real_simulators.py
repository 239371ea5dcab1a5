"""With its defaults, a study is right on simulators that are not smooth formulas with linear links."""

import math

import numpy as np
import pytest
import torch

import mfbo
from benchmarks import suite
from mfbo.cli.main import main
from mfbo.designs import maximin_lhs
from mfbo.numerics.random import sobol, sobol_in

LEVELS = mfbo.Levels("level", [1, 2], [0.1, 1])


def smooth(X):
    return (5 * X[..., 0]).sin() + (3 * X[..., 1]).cos() * X[..., 0]


def dearer(X):
    return 1.2 * smooth(X) + 0.3 * X[..., 1] ** 2


def study_of(cheap, dear, sizes, d=2, seed=0, goal=None, **options):
    """Two Latin hypercubes, put in with `add`."""
    names = [f"x{i}" for i in range(d)]
    study = mfbo.Study(dict.fromkeys(names, (0, 1)), LEVELS, goal=goal or mfbo.Emulate(), budget=9, seed=0, **options)
    for level, (function, n) in enumerate(zip((cheap, dear), sizes, strict=True), start=1):
        X = maximin_lhs(n, d, seed + 10 * level)
        for x, y in zip(X.tolist(), function(X).tolist(), strict=True):
            study.add({**dict(zip(names, x, strict=True)), "level": level}, y)
    return study


def scores(study, truth):
    """The RMSE over the response's standard deviation, and the coverage."""
    X = sobol(300, len(study.inputs), 1)
    y, found = truth(X).numpy(), study.predict(X)
    return np.sqrt(np.mean((found.mean - y) ** 2)) / y.std(), np.mean((found.lower <= y) & (y <= found.upper))


def wave(X):
    return (8 * math.pi * X[..., 0]).sin()


@pytest.mark.parametrize(
    ("cheap", "dear", "sizes", "d", "most", "choice"),
    [
        (wave, lambda X: (X[..., 0] - 2**0.5) * wave(X) ** 2, (50, 14), 1, 0.04, "nonlinear"),
        (smooth, lambda X: (2 * smooth(X)).tanh(), (60, 15), 2, 0.03, "nonlinear"),
        (
            lambda X: smooth(X) + 0.03 * suite.jitter(X, 1),
            lambda X: dearer(X) + 0.002 * suite.jitter(X, 2),
            (60, 12),
            2,
            0.025,
            "jitter",
        ),
        (lambda X: smooth(X).round(decimals=2), lambda X: dearer(X).round(decimals=2), (60, 12), 2, 0.007, "jitter"),
    ],
    ids=["squared", "saturating", "remeshed", "printed"],
)
@pytest.mark.slow
def test_the_form_is_found_and_the_intervals_hold(cheap, dear, sizes, d, most, choice):
    studies = [study_of(cheap, dear, sizes, d, seed) for seed in range(3)]
    error, coverage = np.median([scores(study, dear) for study in studies], axis=0)
    assert error < most and coverage >= 0.85
    assert all(choice in str(study.diagnose()) and study.result().warnings == [] for study in studies)


def test_a_smooth_response_keeps_the_plain_model_and_raises_no_warning():
    study = study_of(smooth, dearer, (40, 10))
    assert study.diagnose().choices == [] and study.result().warnings == [] and scores(study, dearer)[0] < 1e-3


@pytest.mark.slow
def test_an_output_that_spans_decades_is_as_good_as_its_logarithm_by_hand_and_stays_in_its_units():
    def logs(X):
        return 3.2 * smooth(X) + 0.4 * X[..., 1]

    goal, X = mfbo.Exceedance(10.0), sobol(300, 2, 1)
    study = study_of(lambda X: (3 * smooth(X)).exp(), lambda X: logs(X).exp(), (40, 10), goal=goal)
    by_hand = np.exp(study_of(lambda X: 3 * smooth(X), logs, (40, 10)).predict(X).mean)
    found, truth = study.predict(X), logs(X).exp().numpy()
    assert found.lower.min() > 0 and np.std(found.mean - truth) < 1.2 * np.std(by_hand - truth)
    assert study.result().value == pytest.approx(
        (logs(sobol(2**14, 2, 2)) > math.log(10)).double().mean().item(), abs=0.005
    )
    posterior = study.model.posterior(torch.nn.functional.pad(X, (0, 1), value=2).to(study.model.bounds))
    assert posterior.mixture_mean[:, 0].tolist() == pytest.approx(found.mean, rel=1e-3)


def test_a_warp_can_be_forbidden_and_gives_way_to_a_value_that_it_cannot_take():
    def warp_of(*more, threshold=1.0, **options):
        study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Exceedance(threshold), budget=9, seed=0, inference="map", **options)
        study.add_table({"x": np.linspace(0, 1, 20), "value": np.exp(9 * np.sin(np.linspace(0, 5, 20)))})
        for value in more:
            study.tell(study.ask()[0], value)
        return study.model.warp.name

    assert warp_of() == "log" and warp_of(model_options={"warp": None}) is None
    assert "log" not in (warp_of(-1e-3), warp_of(-1e-3, refit=0), warp_of(threshold=-1.0))


@pytest.mark.slow
def test_a_diverged_run_is_named_by_its_trial_and_changes_nothing():
    study, clean = (study_of(smooth, dearer, (40, 10)) for _ in range(2))
    study.tell(study.ask()[0], math.nan)
    trial = study.add({"x0": 0.4, "x1": 0.7, "level": 1}, float(smooth(torch.tensor([0.4, 0.7]))) + 15)
    assert study.result().warnings[0].startswith(f"Trial {trial.id} is wild") and trial.id == 51
    assert "Warning: Trial 51" in str(study.result())
    assert scores(study, dearer)[0] < 1.5 * scores(clean, dearer)[0]


@pytest.mark.parametrize("is_true", [True, False])
@pytest.mark.slow
def test_a_best_run_that_looks_wild_is_checked_and_a_true_narrow_peak_is_kept(is_true, tmp_path):
    def simulator(x):
        peak = math.exp(-(((x - 0.5) / 0.008) ** 2)) if is_true else x == 0.5
        return math.sin(6 * x) + 5 * peak

    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Maximize(), budget=6, seed=0, inference="map", path=tmp_path / "s.db")
    study.add_table({"x": np.linspace(0, 1, 21), "value": list(map(simulator, np.linspace(0, 1, 21)))})
    before = study.result()
    assert before.value > 5 and "Trial 10" in before.warnings[0] and "narrow peak or a wild run" in before.warnings[0]
    after = mfbo.Study.load(tmp_path / "s.db").run(simulator, progress=False)
    assert study.trials[21].params["x"] == pytest.approx(0.5, abs=0.002)
    assert (
        after.value == pytest.approx(5.141 if is_true else 1, abs=0.01)
        and after.details["best_run"]["value"] < after.value + 0.01
    )
    assert any("Trial 10" in warning for warning in after.warnings) != is_true


def optimised(name, seed=0):
    problem = suite.problem_named(name)
    study = mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Minimize(), budget=suite.budget(problem), seed=seed)
    result = study.run(problem, progress=False)
    return study, result, problem(**result.params)


@pytest.mark.slow
def test_a_study_stops_buying_cheap_runs_that_jitter_and_its_error_bar_holds():
    _, result, truth = optimised("Jittery bowl")
    assert truth < 1e-4 and abs(result.value - truth) < 3 * result.std and result.spend[2][0] >= 12


@pytest.mark.slow
def test_dear_runs_check_what_cheap_ones_suggest():
    assert optimised("Levy")[1].spend[2][0] >= 9


@pytest.mark.slow
def test_the_minimum_of_a_positive_function_that_spans_six_decades_is_positive():
    _, result, truth = optimised("Goldstein-Price")
    assert 0 < result.interval[0] <= result.value <= result.interval[1] and result.value == pytest.approx(
        truth, rel=0.05
    )


@pytest.mark.slow
def test_the_battery_model_that_misleads_is_named_and_costs_little():
    problem = suite.problem_named("Battery")
    studies = (mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Emulate(), budget=15, seed=s) for s in range(5))
    results = [study.run(problem, progress=False) for study in studies]
    assert np.median([result.spend[3][0] for result in results]) >= 11
    assert sum("Level 1 is not worth its cost" in " ".join(result.warnings) for result in results) >= 4


@pytest.mark.slow
def test_three_dear_runs_that_follow_the_cheap_level_closely_give_error_bars_to_match():
    def dear(X):
        return 1.02 * smooth(X) + 1e-3 * (4 * X[..., 0] + 3 * X[..., 1]).sin()

    X, ratios = sobol(300, 2, 1), []
    for seed in range(3):
        found = study_of(smooth, dear, (50, 3), seed=seed).predict(X)
        ratios.append(np.sqrt(np.mean(found.std**2) / np.mean((found.mean - dear(X).numpy()) ** 2)))
    assert 0.5 < np.median(ratios) < 4


def test_two_runs_give_the_best_so_far_and_say_how_much_better_may_remain():
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=9, seed=0)
    study.add_table({"x": [0.44, 0.9], "value": [0.14**2, 0.6**2]})
    result = study.result()
    assert "best so far" in result.message and "may be lower by up to" in result.message
    assert result.details["may_improve_by"] > result.value


def test_lockstep_chooses_one_form_for_its_repetitions():
    seen = []

    def error(model):
        seen.append(model.warp.name)
        return torch.zeros(model.batch_shape)

    def simulator(X):
        return (9 * (5 * X[..., 0]).sin()).exp()

    mfbo.run_lockstep(
        simulator, {"x": (0, 1)}, goal=mfbo.Emulate(), budget=15, initial=13, repetitions=3, error=error, seed=0
    )
    assert seen == ["log"] * 3


def test_the_plain_goals_refuse_a_choice_of_form():
    with pytest.raises(ValueError, match="take no 'warp'"):
        mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate("es-loo"), budget=9, model_options={"warp": "log"})


def test_a_plain_model_warns_of_a_run_that_it_cannot_leave_out():
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate("es-loo"), budget=9, seed=0, inference="map")
    study.add_table({"x": np.linspace(0, 1, 12), "value": np.sin(np.linspace(0, 6, 12))})
    assert study.result().warnings == []
    study.add({"x": 0.5}, 15.0)
    assert "value 15 is far from all others" in study.result().warnings[0]


def test_the_command_line_and_the_report_show_the_warnings_and_take_the_choices(tmp_path, capsys):
    toml, table = tmp_path / "s.toml", tmp_path / "runs.csv"
    definition = 'budget = 9\ninference = "map"\n[inputs]\nx = [0, 1]\n[goal]\nkind = "emulate"\n'
    toml.write_text(definition + '[model]\nwarp = "asinh"\njitter = false\n')
    table.write_text("x,value\n" + "".join(f"{i / 19},{math.sin(i / 4) + 90 * (i == 7)}\n" for i in range(20)))
    for command in (["import", table], ["status"], ["report"]):
        assert main([command[0], str(toml), *map(str, command[1:])]) == 0
    page = (tmp_path / "s.html").read_text()
    assert "Warning: Trial 7 is wild" in capsys.readouterr().out and "Trial 7 is wild" in page and "asinh" in page


@pytest.mark.slow
def test_cheap_levels_that_agree_with_each_other_and_not_with_the_target_are_both_given_up():
    def simulator(a, b, level):
        return math.sin(5 * a) + b * b if level == 3 else level * math.cos(9 * a * b) + 0.1 * b

    fidelity = mfbo.Levels("level", [1, 2, 3], [0.05, 0.2, 1])
    study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, fidelity, goal=mfbo.Emulate(), budget=15, seed=0, inference="map")
    result = study.run(simulator, progress=False)
    # A level can pass the test of its link by chance, but then earns no further runs.
    assert result.spend[3][0] >= 12 and any("useless" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_cheap_level_that_looks_perfect_is_still_checked_at_the_end():
    study = mfbo.Study({"x": (0, 1)}, LEVELS, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
    result = study.run(lambda x, level: abs(x - 0.3) + 0.1 * level, progress=False)
    assert result.details["best_run"]["params"]["x"] == pytest.approx(0.3, abs=0.01)


@pytest.mark.slow
def test_runs_that_diverge_to_any_size_are_all_left_out():
    study = study_of(smooth, dearer, (20, 8), inference="map")
    values = {0.11: 1e30, 0.12: 1e30, 0.5: -1e12, 0.7: 4e5, 0.9: 15.0}
    ids = [study.add({"x0": x, "x1": x, "level": 1}, value).id for x, value in values.items()]
    assert study.result().warnings[0].startswith(f"Trials {', '.join(map(str, ids))} are wild")
    assert scores(study, dearer)[0] < 0.03 and study.model.warp.name is None


@pytest.mark.parametrize("n", [1, 2])
def test_a_check_may_take_the_last_of_the_budget(n):
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=1, seed=0, inference="map")
    study.add_table({"x": np.linspace(0, 1, 21), "value": np.sin(np.linspace(0, 6, 21)) + 50 * (np.arange(21) == 5)})
    assert [trial.params["x"] for trial in study.ask(n)] == [pytest.approx(0.251)]


@pytest.mark.slow
def test_an_emulator_does_not_trust_an_unrelated_level_for_want_of_dear_runs():
    """With no allowance, cheap runs take the budget, and the intervals hold none of the points."""
    problem = suite.problem_named("Unrelated")
    study = suite.run_study(problem, mfbo.Emulate(), 0, alone=False)[0]
    X = sobol_in(problem.bounds, 500, 0)
    found, truth = study.predict(X), problem.truth(X).numpy()
    assert ((found.lower <= truth) & (truth <= found.upper)).mean() > 0.85
