"""An answer depends on the question, and not on how it is spelt."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import mfbo
from mfbo.errors import DataWarning
from tests.goals.test_statistics import BAR, NORMALS, bar, holds, on_a_grid

SPELLINGS = ["P(value > 0)", "P(value >= 0)", "P(0 < value)", "1 - P(value <= 0)", "P(value > 0 or (value > 1))"]


def branches(a, b):
    curved, across = 3 + 0.1 * (a - b) ** 2, (a + b) / 2**0.5
    return -min(curved - across, curved + across, a - b + 7 / 2**0.5, b - a + 7 / 2**0.5)


@pytest.mark.parametrize(("reach", "budget"), [(1.8, 0), (4, 21)])
def test_all_spellings_of_an_event_give_one_answer_and_one_next_run(reach, budget):
    found = []
    for goal in (mfbo.Exceedance(0), *map(mfbo.Estimate, SPELLINGS)):
        study = on_a_grid(NORMALS, branches, [(-reach, reach)] * 2, goal, budget=budget)
        result = study.result()
        found.append((result.value, result.interval, result.warnings, [trial.params for trial in study.ask()]))
    assert all(each == found[0] for each in found) and len(found[0][3]) == (budget > 0)
    if not budget:
        assert found[0][1][0] == 0 and found[0][1][1] > 0.0022 and "No run has reached" in found[0][2][0]


@pytest.mark.parametrize("text", ["100 * P(value > 0)", "P(value > 0 or value < -20)"])
def test_an_event_that_no_run_reached_widens_any_statistic_that_it_is_in(text):
    result = on_a_grid(NORMALS, branches, [(-1.8, 1.8)] * 2, mfbo.Estimate(text)).result()
    assert result.interval == pytest.approx((0, (100 if "100" in text else 1) * (1 - 0.05 ** (1 / 20))))
    assert "No run has reached" in result.warnings[0]


def storms(share, goal, **more):
    kind = mfbo.Categorical(["calm", "storm"], probabilities=[1 - share, share])
    study = mfbo.Study({"u": (0, 1), "kind": kind, **more}, goal=goal, budget=0, seed=0, inference="map")
    return study, mfbo.designs.maximin_lhs(12, 2, seed=0).tolist()


def test_a_quantile_is_not_smoothed_across_a_gap():
    study, rows = storms(0.09, mfbo.Estimate("quantile(value, 0.9)"))
    for (u, _), kind in ((row, kind) for row in rows for kind in ("calm", "storm")):
        study.add({"u": u, "kind": kind}, u + 5 * (kind == "storm"))
    result = study.result()
    assert result.value == pytest.approx(0.9 / 0.91, abs=0.004) and result.interval[1] < 1.01


def test_nor_is_a_limit_on_a_probability():
    kind = mfbo.Categorical(["calm", "storm"], probabilities=[0.991, 0.009])
    goal = mfbo.Minimize(output="mean(t_out)", subject_to=["P(excess > 0) <= 0.01"])
    inputs = {"t": (0, 8), "u": stats.uniform(), "kind": kind}
    study = mfbo.Study(inputs, goal=goal, outputs=["t_out", "excess"], budget=0, seed=0, inference="map")
    for t, u in mfbo.designs.maximin_lhs(12, 2, seed=0).tolist():
        for kind in ("calm", "storm"):
            study.add({"t": 8 * t, "u": u, "kind": kind}, {"t_out": 8 * t, "excess": u + 5 * (kind == "storm") - 8 * t})
    result = study.result()
    assert 0.99 / 0.991 <= result.params["t"] < 1.02 and result.details["active"] and result.details["feasible"]


@pytest.mark.parametrize(("goal", "truth"), [(mfbo.Estimate("mean(value)"), 0.6), (mfbo.Exceedance(1.2), 0.08)])
@pytest.mark.parametrize("where", ["allowed", "candidates"])
def test_a_region_or_a_pool_keeps_the_weights_of_categories(goal, truth, where):
    inputs = {"a": (0, 1), "c": mfbo.Categorical(["x", "y"], probabilities=[0.9, 0.1])}
    rows = {"a": [*np.linspace(0.01, 0.99, 50), *np.linspace(0.025, 0.975, 20)], "c": ["x"] * 50 + ["y"] * 20}
    study = mfbo.Study(
        inputs, goal=goal, budget=14, seed=0, inference="map", **{where: ["a <= 2"] if where == "allowed" else rows}
    )
    assert study.run(lambda a, c: a + (c == "y")).value == pytest.approx(truth, rel=0.02)


QUESTIONS = [
    lambda **more: mfbo.Exceedance(0.5, **more),
    lambda **more: mfbo.Estimate("mean(value)", **more),
    lambda **more: mfbo.Estimate("cvar(value, 0.9)", **more),
]


@pytest.mark.parametrize("goal", QUESTIONS)
def test_a_region_that_does_not_limit_a_distribution_says_so(goal):
    with pytest.warns(DataWarning, match="limits where runs are made"):
        study = mfbo.Study({"a": (0, 1), "b": stats.norm()}, goal=goal(), budget=12, allowed=["a <= 0.5"], seed=0)
    assert any("outside the allowed region" in text for text in study.run(lambda a, b: a + b / 9).warnings)


@pytest.mark.parametrize("goal", [*QUESTIONS, lambda **more: mfbo.Minimize(output="mean(value)", **more)])
def test_every_goal_warns_of_a_distribution_outside_the_bounds(goal):
    with pytest.warns(DataWarning, match="'a' is outside"):
        goal = goal(distribution={"a": stats.norm(0.8, 0.5)})
        study = on_a_grid({"a": (0, 1), "b": (0, 1)}, lambda a, b: a * a + b / 9, [(0, 1)] * 2, goal, 12)
    assert any("outside the bounds, mostly those of 'a'" in text for text in study.result().warnings)


def test_a_log_scale_refuses_a_distribution_that_is_often_negative_and_warns_of_one_that_seldom_is():
    inputs = {"a": mfbo.Real(0.1, 10, log=True)}
    with pytest.raises(ValueError, match="16% of its distribution"), pytest.warns(DataWarning):
        mfbo.Study(inputs, goal=mfbo.Estimate("mean(value)", distribution={"a": stats.norm(1, 1)}), budget=9)
    goal = mfbo.Estimate("mean(value)", distribution={"a": stats.norm(1, 0.35)})
    assert any("not above zero" in text for text in on_a_grid(inputs, float, [(0.1, 4)], goal, 8).result().warnings)


@pytest.mark.parametrize(("mesh_error", "warns"), [(-45.0, True), (45.0, False)])
def test_a_limit_on_a_probability_that_the_exact_solution_breaks_gets_a_warning(mesh_error, warns):
    goal = mfbo.Minimize(output="mean(mass)", subject_to=["P(margin < 0) <= 0.05"])
    meshes = mfbo.Discretization("h", [0.4, 0.2, 0.1], [1, 2, 4], target=0.1)
    study = mfbo.Study(BAR, meshes, goal=goal, outputs=["mass", "margin"], budget=0, seed=0, inference="map")
    for h in (0.4, 0.2, 0.1):
        for u, v in mfbo.designs.maximin_lhs(9, 2, seed=0).tolist():
            area, load = 5 + 15 * u, 6 + 8 * v
            study.add({"area": area, "load": load, "h": h}, {"mass": area, "margin": area - load - mesh_error * h**2})
    assert any("exact solution is likely to break P(margin" in text for text in study.result().warnings) == warns


def noisy_bar(limit, confidence, goal=mfbo.Minimize):
    noise, inputs = np.random.default_rng(0), BAR if "(" in limit else BAR | {"load": (9, 11)}
    objectives = ["mean(mass)", "std(margin)"] if "(" in limit else ["mass", "load_out"]
    keywords = (
        {"output": objectives[0]} if goal is mfbo.Minimize else {"minimize": objectives[0], "maximize": objectives[1]}
    )
    study = on_a_grid(
        inputs,
        lambda area, load: {"mass": area, "load_out": load, "margin": area - load + 0.3 * noise.normal()},
        [(5, 20), (7, 13)],
        goal(**keywords, subject_to=[limit], confidence=confidence),
        outputs=["mass", "margin", "load_out"],
        noisy=True,
    )
    return study.result()


@pytest.mark.parametrize("limit", ["margin >= 0", "P(margin < 0) <= 0.01", "cvar(-margin, 0.9) <= 0"])
def test_the_confidence_is_the_least_probability_that_the_limits_hold(limit):
    found = {confidence: noisy_bar(limit, confidence) for confidence in (0.5, None, 0.999)}
    assert found[0.5].params["area"] < found[None].params["area"] < found[0.999].params["area"]
    assert (
        0.5 <= found[0.5].feasibility < 0.65 and found[None].feasibility >= 0.95 and found[0.999].feasibility >= 0.999
    )
    assert all(each.details["feasible"] for each in found.values())


def test_a_front_takes_a_confidence_too():
    bold, usual = (noisy_bar("margin >= 0", confidence, mfbo.Pareto).front for confidence in (0.6, None))
    assert 0.6 <= min(point.feasibility for point in bold) < 0.8 < 0.95 <= min(point.feasibility for point in usual)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"subject_to": ["g <= 0"], "confidence": 95}, "probability"), ({"confidence": 0.9}, "subject_to")],
)
def test_a_confidence_that_cannot_apply_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        mfbo.Minimize(**options)


TAIL = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("cvar(value, 0.95)", 4 + 5**0.5 * TAIL),
        ("cvar(-value, 0.95)", -4 + 5**0.5 * TAIL),
        ("cvar(value, 0.999999)", 4 + 5**0.5 * stats.norm.pdf(stats.norm.isf(1e-6)) / 1e-6),
        ("std(value) / mean(value)", 5**0.5 / 4),
        ("(mean(value) - 1) / std(value)", 3 / 5**0.5),
        ("P(value > 8) / P(value > 6)", stats.norm.sf(4 / 5**0.5) / stats.norm.sf(2 / 5**0.5)),
    ],
)
def test_tail_means_and_ratios_match_the_exact_ones(text, truth):
    assert holds(
        on_a_grid(NORMALS, lambda a, b: 4 + 2 * a + b, [(-5, 5)] * 2, mfbo.Estimate(text)).result(), truth, 0.02
    )


@pytest.mark.parametrize(
    ("limit", "area"),
    [
        ("cvar(-margin, 0.95) <= 0", 10 + TAIL),
        ("mean(margin) / std(margin) >= 3", 13),
        ("100 * P(margin < 0) <= 1", 12.326),
    ],
)
def test_they_serve_as_limits(limit, area):
    goal = mfbo.Minimize(output="mean(mass)", subject_to=[limit])
    found = on_a_grid(BAR, bar, [(5, 20), (4, 16)], goal, outputs=["mass", "margin"]).result()
    assert area <= found.params["area"] < area + 0.06 and found.details["active"] and found.details["feasible"]


@pytest.mark.parametrize(
    ("objective", "best"), [("cvar(value, 0.95)", 0.5 - TAIL / 20), ("std(value) / mean(value)", 0.0)]
)
def test_they_serve_as_objectives(objective, best):
    inputs, goal = {"x": (0, 1), "u": stats.norm()}, mfbo.Minimize(output=objective)
    study = on_a_grid(inputs, lambda x, u: 5 + (x - 0.5) ** 2 + (1 + x) * u / 10, [(0, 1), (-4, 4)], goal)
    assert study.result().params["x"] == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("text", ["mean(value)", "cvar(value, 0.9) / std(value)", "P(value > 1 or value < -1.2)"])
def test_a_gains_slopes_by_hand_are_autograds(text):
    X = 6 * mfbo.designs.maximin_lhs(12, 2, seed=0) - 3
    Y = X[:, :1].sin() + X[:, 1:] / 2
    model = mfbo.fit(mfbo.models.KrigingGP(X, Y, 0 * Y))
    gain = mfbo.Estimate(text, distribution=mfbo.Normal([0, 0], 0.9)).acquisition(model, model.bounds, seed=0)
    runs = (X[:4, None] * 0.7 + 0.3).requires_grad_()
    assert torch.autograd.gradcheck(gain, runs, eps=1e-4, atol=1e-4)
    values, (gradient,) = gain(runs), torch.autograd.grad(gain(runs).sum(), runs)
    if (by_hand := gain.slopes(runs)) is not None or X.is_cpu:
        assert torch.as_tensor(by_hand.values).allclose(values) and math.isfinite(values.sum().item())
        assert torch.as_tensor(by_hand.gradient).allclose(gradient, atol=1e-6)


@pytest.mark.parametrize(("design", "least", "most"), [((0, 12), 6, 6.02), (mfbo.Integer(0, 12), 6, 6)])
def test_a_limit_that_is_a_step_is_met_from_the_safe_side(design, least, most):
    goal = mfbo.Minimize(output="mean(c)", subject_to=["P(u > 0) <= 0.01"])
    study = mfbo.Study(
        {"x": design, "k": stats.poisson(2)}, goal=goal, outputs=["c", "u"], budget=0, seed=0, inference="map"
    )
    rows = [(0, 0), (6, 6), (2, 2), (12, 1), (1, 9), (9, 12), (4, 7), (7, 3), (11, 8), (3, 0)]
    for x, k in rows + [(3.1415926, 5)] * isinstance(design, tuple):
        study.add({"x": x, "k": k}, {"c": x, "u": k - x})
    result = study.result()
    assert least <= result.params["x"] <= most and result.details["feasible"] and result.details["active"]
    assert result.values["P(u > 0)"] == pytest.approx(stats.poisson(2).sf(6), rel=0.05)


@pytest.mark.parametrize("text", ["quantile(value, 0.999)", "cvar(value, 0.999)"])
def test_a_tail_beyond_the_sample_points_has_a_wide_bar_and_a_warning(text):
    goal = mfbo.Estimate(text, distribution=np.random.default_rng(1).normal(size=(200, 1)))
    result = on_a_grid({"a": (-5, 5)}, float, [(-5, 5)], goal, 8).result()
    assert result.std > 0.1 and any("200 sample points" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("limit", "warning"), [("P(margin < 0) <= 0.001", "60 sample points"), ("margin >= 0", "at its median")]
)
def test_a_limit_that_allows_for_less_than_it_seems_to_gets_a_warning(limit, warning):
    loads = {"load": np.random.default_rng(1).normal(10, 1, 60)}
    goal = mfbo.Minimize(output="mean(mass)", subject_to=[limit], distribution=loads)
    study = on_a_grid({"area": (5, 20), "load": (4, 16)}, bar, [(5, 20), (4, 16)], goal, outputs=["mass", "margin"])
    assert any(warning in text for text in study.result().warnings)


@pytest.mark.slow
def test_no_confidence_makes_a_study_with_feasible_runs_infeasible():
    def goal(confidence):
        return mfbo.Minimize(output="c", subject_to=["g <= 1.5"], confidence=confidence)

    study = mfbo.Study(dict.fromkeys("xy", (0.5, 4)), goal=goal(None), outputs=["c", "g"], budget=12, seed=0)
    study.run(lambda x, y: {"c": x + y, "g": 1 / x + 2 / y + 0.1 * math.sin(5 * x)}, progress=False)
    for confidence in (0.2, 0.4, 0.99, 0.999):
        study.amend(goal=goal(confidence))
        assert study.result().details["feasible"] and study.result().feasibility >= confidence
