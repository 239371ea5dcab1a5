"""Answers hold the truth within their error bars, or say what they leave out."""

import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy import stats

import mfbo
from mfbo.designs import maximin_lhs
from mfbo.models import KrigingGP, fit_surrogate
from mfbo.numerics.random import sobol

LINE, SQUARE = {"x": (0, 1)}, {"x": (0, 1), "y": (0, 1)}


def told(inputs, table, goal=None, fidelity=None, **options):
    study = mfbo.Study(inputs, fidelity, goal=goal or mfbo.Emulate(), budget=0, seed=0, **options)
    study.add_table(table)
    return study


def coverage(prediction, truth):
    return np.mean((prediction.lower <= truth) & (truth <= prediction.upper))


@pytest.mark.slow
def test_five_dear_runs_in_three_inputs_give_intervals_that_hold():
    def response(X, level):
        cheap = np.sin(3 * X[:, 0] + X[:, 1]) + X[:, 1] * X[:, 2]
        return cheap + level * (0.2 * cheap + 0.4 * np.sin(4 * X[:, 1]) * X[:, 0] + 0.3 * X[:, 2] ** 2)

    T, held = sobol(300, 3, 1).numpy(), []
    for seed in range(5):
        X, level = np.vstack([maximin_lhs(30, 3, seed), maximin_lhs(5, 3, seed + 9)]), np.repeat([0, 1], [30, 5])
        table = {**dict(zip("abc", X.T, strict=True)), "level": level, "value": response(X, level)}
        study = told(dict.fromkeys("abc", (0, 1)), table, fidelity=mfbo.Levels("level", [0, 1], [0.1, 1]))
        held.append(coverage(study.predict(T), response(T, 1)))
    assert np.mean(held) >= 0.85


def test_the_error_bar_is_wide_at_a_kink_and_not_everywhere():
    x, T = np.linspace(0, 1, 30), np.linspace(0.01, 0.99, 400)
    found = told(LINE, {"x": x, "value": np.abs(x - 0.43) + np.sin(3 * x)}).predict(T)
    is_near, truth = np.abs(T - 0.43) < 0.04, np.abs(T - 0.43) + np.sin(3 * T)
    assert found.std[is_near].mean() > 2.5 * found.std[np.abs(T - 0.43) > 0.2].mean()
    assert coverage(found, truth) > 0.9


@pytest.mark.parametrize(
    ("response", "goal", "truth"),
    [
        (lambda x, y: float(x + y > 1.4), mfbo.Exceedance(0), 0.18),
        (lambda x, y: max(0, x + y - 1.4), mfbo.Exceedance(0), 0.18),
        (lambda x, y: min(0.6, x + y), mfbo.Exceedance(0.6, above=False), 0.18),
        (lambda x, y: math.floor(5 * (x + y)), mfbo.Exceedance(6), 0.18),
        (lambda x, y: min(1, x + y), mfbo.Exceedance(1), 0),
    ],
)
@pytest.mark.slow
def test_a_tie_does_not_exceed(response, goal, truth):
    result = mfbo.Study(SQUARE, goal=goal, budget=20, seed=0).run(response)
    assert result.interval[0] <= truth <= result.interval[1] and abs(result.value - truth) < 0.04


@pytest.mark.parametrize("scale", [1, 0.37])
def test_a_tie_of_a_discrete_input_does_not_exceed(scale):
    n = np.arange(1, 7)
    result = told({"n": mfbo.Integer(1, 6)}, {"n": n, "value": scale * n}, mfbo.Exceedance(4 * scale)).result()
    assert result.value == pytest.approx(1 / 3, abs=0.005)


def test_a_diverged_run_is_not_taken_for_a_feasible_one():
    t = np.linspace(1, 3, 21)
    goal, stress = mfbo.Minimize(output="mass", subject_to=["stress <= 200"]), np.where(t == t[2], 0, 400 / t)
    result = told({"t": (1, 3)}, {"t": t, "mass": t, "stress": stress}, goal, outputs=["mass", "stress"]).result()
    assert result.params["t"] == pytest.approx(2, abs=1e-3) and result.details["may_improve_by"] < 0.01


@pytest.mark.slow
def test_a_run_that_broke_a_limit_is_never_the_answer_in_a_pool_a_box_or_a_loop():
    x = np.linspace(0, 1, 21)
    table = {"x": x, "f": (x - 0.5) ** 2, "g": np.where(x == 0.5, 50, 3 * x)}
    goal = mfbo.Minimize(output="f", subject_to=["g <= 2"])
    X, Y = torch.tensor(x)[:, None], torch.tensor(np.column_stack([table["f"], table["g"]]))
    results = [
        told(["x"], table, goal, outputs=["f", "g"], candidates={"x": x}).result(),
        told(LINE, table, goal, outputs=["f", "g"]).result(),
        goal.answer(fit_surrogate(KrigingGP, X, Y, 0 * Y), X[[0, -1]], 0, inputs=["x"], outputs=["f", "g"]),
    ]
    assert all(0.024 < abs(result.params["x"] - 0.5) < 0.051 for result in results)


@pytest.mark.slow
def test_both_of_two_tiny_balls_are_found():
    balls = " or ".join(f"hypot({', '.join(f'{name} - {m}' for name in 'abcd')}) <= 0.02" for m in (0.25, 0.75))
    study = mfbo.Study(dict.fromkeys("abcd", (0, 1)), goal=mfbo.Maximize(), allowed=[balls], budget=12, seed=0)
    result = study.run(lambda a, b, c, d: a)
    assert result.value == pytest.approx(0.77, abs=1e-3) and "several pieces" in result.warnings[0]


def test_ten_thin_pieces_have_their_right_weights():
    def at_most_two(a, b, c, d, e):
        return 0.001 - np.sort([a, b, c, d, e], axis=0)[2]

    study = mfbo.Study(dict.fromkeys("abcde", (0, 1)), goal=mfbo.Exceedance(0.5), allowed=[at_most_two], budget=16)
    assert (study.space.sample(4096, 0) > 0.5).double().mean(dim=0).tolist() == pytest.approx([0.2] * 5, abs=0.02)


@pytest.mark.slow
def test_a_probability_says_what_share_of_the_inputs_gave_no_result():
    study = mfbo.Study({"a": stats.norm(), "b": stats.norm()}, goal=mfbo.Exceedance(4), budget=30, seed=0)
    result = study.run(lambda a, b: math.nan if a < -1.5 else a + b)
    failing = result.details["failing"]
    assert 0.03 < failing["share"] < 0.13 and failing["without"] == pytest.approx(stats.norm.sf(8**0.5), rel=0.1)
    assert failing["with"] == pytest.approx(failing["share"] + failing["without"]) and "no result" in str(result)


@pytest.mark.slow
def test_accuracy_says_what_it_leaves_out_and_stops_at_a_mesh_that_always_fails():
    def study():
        meshes = mfbo.Discretization("h", [0.4, 0.2, 0.1, 0.05], [1, 4, 16, 64])
        return mfbo.Study(LINE, meshes, goal=mfbo.Accuracy(0.02), budget=2000, seed=0)

    result = study().run(lambda x, h: math.nan if x > 0.7 else math.sin(5 * x) + h**2 * x)
    assert "The error leaves those out" in result.warnings[0]
    broken = study()
    result = broken.run(lambda x, h: math.nan if h == 0.1 else math.sin(5 * x) + h**2 * x)
    assert "every run with h=0.1 has failed" in result.message and sum(t.state == "failed" for t in broken.trials) <= 5


def test_a_target_with_no_run_is_named_and_the_cheap_level_still_answers():
    study = mfbo.Study(LINE, mfbo.Levels("level", [0, 1], [0.4, 1]), goal=mfbo.Minimize(), budget=7, seed=0)
    result = study.run(lambda x, level: math.nan if level else math.sin(5 * x))
    assert any("No run with level=1" in text for text in result.warnings) and abs(result.params["x"] - 0.94) < 0.1


@pytest.mark.slow
def test_a_target_that_turns_out_the_cheaper_is_used():
    study = mfbo.Study(LINE, mfbo.Levels("level", [0, 1]), goal=mfbo.Minimize(), budget=22, seed=0)
    result = study.run(lambda x, level: {"value": math.sin(5 * x) + 0.3 * x * (1 - level), "cost": 1 if level else 5})
    assert result.spend[1][0] > 10 and result.value == pytest.approx(-1, abs=1e-4) and not result.warnings


@pytest.mark.parametrize("kind", ["one known variance", "noisy", "own kernel"])
def test_an_output_over_decades_gets_its_logarithm_in_any_study(kind):
    x, T = np.linspace(0, 1, 25), np.linspace(0, 1, 200)
    options = {"noisy": {"noisy": True}, "own kernel": {"model_options": {"covar_module": ScaleKernel(MaternKernel())}}}
    study = mfbo.Study(LINE, goal=mfbo.Emulate(), budget=0, seed=0, **options.get(kind, {}))
    for i, point in enumerate(x):
        variance = 1e-20 if kind == "one known variance" and i == 3 else None
        study.add({"x": point}, math.exp(6 * math.sin(5 * point)), variance)
    assert np.abs(study.predict(T).mean / np.exp(6 * np.sin(5 * T)) - 1).max() < 0.01


def test_heavy_noise_gets_no_warp_which_would_bias_the_mean():
    x = np.linspace(0, 1, 120)
    study = told(LINE, {"x": x, "value": np.exp(x + np.random.default_rng(0).normal(size=120))}, noisy=True)
    found = study.predict([0.5])
    assert not study.diagnose().choices and abs(found.mean[0] - math.e) < 3 * found.std[0]


def test_a_positive_output_is_not_predicted_negative():
    x = np.linspace(0, 1, 12)
    study = told(LINE, {"x": x, "value": np.exp(-200 * (x - 0.5) ** 2) + 1e-4}, model_options={"warp": None})
    assert study.predict(np.linspace(0, 1, 300)).lower.min() == 0


def test_too_few_runs_cannot_bound_the_regret_and_the_first_line_says_so():
    X = sobol(40, 20, 0).numpy()
    table = {**{f"x{i}": column for i, column in enumerate(X.T)}, "value": np.sin(3 * X[:, :6]).prod(axis=1)}
    result = told({f"x{i}": (0, 1) for i in range(20)}, table, mfbo.Minimize()).result()
    assert result.details["may_improve_by"] == math.inf and "cannot tell" in result.message.splitlines()[0]


@pytest.mark.slow
def test_a_front_says_how_much_hypervolume_may_be_missing():
    def margin(n):
        X = sobol(n, 2, 0).numpy()
        table = {"x": X[:, 0], "y": X[:, 1], "a": X[:, 0], "b": 1 - X[:, 0] + np.sin(4 * X[:, 1] - 2) ** 2}
        result = told(SQUARE, table, mfbo.Pareto(["a", "b"], reference=[1, 1]), outputs=["a", "b"]).result()
        a, y = np.array(sorted((point.params["x"], point.params["y"]) for point in result.front)).T
        b = np.minimum.accumulate(1 - a + np.sin(4 * y - 2) ** 2).clip(max=1)
        assert 0.5 - np.diff(a, append=1) @ (1 - b) < result.details["may_improve_by"] + 0.005
        return result.details["may_improve_by"]

    assert margin(40) < 0.02 < margin(8) < 2


def test_optimising_a_random_input_is_named():
    study = mfbo.Study({"x": (0, 1), "e": stats.norm(0, 0.1)}, goal=mfbo.Minimize(), budget=6, seed=0)
    assert "mean(value)" in study.run(lambda x, e: (x - 0.5) ** 2 + e).warnings[0]


@pytest.mark.slow
def test_relative_emulation_spends_its_runs_where_the_output_is_small_too():
    def response(x, y):
        return np.exp(8 * x + np.sin(7 * x * y) - 2 * y)

    T, errors = sobol(256, 2, 1).numpy(), {}
    for relative in (False, True):
        goal = mfbo.Emulate(relative=relative)
        study = mfbo.Study(SQUARE, goal=goal, budget=20, seed=0, model_options={"warp": "log"})
        result = study.run(response)
        errors[relative] = np.sqrt(np.mean((study.predict(T).mean / response(*T.T) - 1) ** 2))
    assert errors[True] < 0.7 * errors[False] and 0.2 < result.error / errors[True] < 5
    x = np.linspace(0, 1, 9)
    assert "no meaning" in told(LINE, {"x": x, "value": x - 0.3}, goal).result().warnings[0]


@pytest.mark.parametrize(
    ("limit", "simulator", "edge"),
    [("g > 0", lambda x: max(0, 0.5 - x), 0.5), ("g < 1", lambda x: float(x > 0.5), 0.5)],
)
def test_a_tie_does_not_meet_a_strict_limit(limit, simulator, edge):
    x = sobol(16, 1, 0)[:, 0].tolist()
    table = {"x": x, "f": x, "g": list(map(simulator, x))}
    found = told(LINE, table, mfbo.Maximize(output="f", subject_to=[limit]), outputs=["f", "g"]).result()
    assert edge - 0.1 < found.params["x"] <= edge


def test_a_study_does_not_stop_at_an_answer_beyond_its_failed_runs():
    study = mfbo.Study(LINE, goal=mfbo.Maximize(tolerance=0.01), budget=12, seed=1, inference="map")
    assert 0.6 < study.run(lambda x: x if x < 0.75 else math.nan).params["x"] < 0.76


def test_noisy_runs_that_tie_with_a_threshold_get_a_warning():
    x = np.linspace(0, 1, 20)
    table = {"x": x, "value": np.maximum(0, x - 0.7 + 0.05 * np.random.default_rng(0).normal(size=20))}
    found = told(LINE, table, mfbo.Exceedance(0), noisy=True, inference="map").result()
    assert any("of exactly 0" in text for text in found.warnings)


def test_an_output_that_changes_sign_has_an_absolute_error():
    x = np.linspace(0, 1, 8)
    table = {"x": x, "value": 1e-3 * (np.sin(7 * x) + 0.3)}
    assert told(LINE, table, mfbo.Emulate(relative=True), inference="map").result().error < 1e-4


def test_a_space_that_was_run_in_full_leaves_no_doubt():
    table = {"n": [1, 1, 2, 2], "c": list("abab"), "value": [3.0, 1.0, 2.0, 5.0]}
    inputs = {"n": mfbo.Integer(1, 2), "c": mfbo.Categorical(["a", "b"])}
    assert told(inputs, table, mfbo.Minimize(), inference="map").result().details["may_improve_by"] < 0.01


@pytest.mark.slow
def test_noisy_runs_are_not_extrapolated_from_coarse_steps_with_confidence():
    problem = mfbo.problems.Oscillator(seed=0)
    options = {"goal": mfbo.Exceedance(-3), "budget": 16, "noisy": True, "initial": problem.initial, "seed": 0}
    found = mfbo.Study(problem.inputs, problem.fidelity, **options).run(problem)
    assert abs(found.value - 0.83) < 3 * found.std < 0.3
