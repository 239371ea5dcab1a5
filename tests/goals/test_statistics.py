"""Statistics as questions, objectives and limits."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import mfbo
from mfbo.acquisition import StatisticSUR
from mfbo.designs import maximin_lhs
from mfbo.space.statistics import statistic_of
from tests.support import close, fitted, points

NORMALS = {"a": stats.norm(), "b": stats.norm()}


def on_a_grid(inputs, simulator, box, goal, count=20, budget=0, **options):
    """A study that has been told runs which fill a box."""
    study = mfbo.Study(inputs, goal=goal, budget=budget, seed=0, inference="map", **options)
    low, high = torch.tensor(box, dtype=torch.float64).T
    for row in low.lerp(high, maximin_lhs(count, len(box), seed=0)).tolist():
        study.add(dict(zip(inputs, row, strict=True)), simulator(*row))
    return study


def holds(result, truth, share):
    return abs(result.value - truth) < min(4 * result.std + 1e-3 * abs(truth), share * abs(truth))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mean(cots)", "cost"),
        ("quantile(cost, 1.5)", "level"),
        ("mean(cost) +", r"\^"),
        ("__import__('os')", r"\^"),
        ("P(" + "(" * 20 + "cost > 1" + ")" * 21, "deep|nest"),
        ("mean(cost)" + " " * 500 + "+ 1", "500"),
    ],
)
def test_bad_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        statistic_of(text, ["cost"])


def test_the_gain_for_a_sum_is_the_drop_in_its_variance():
    model, at, X = fitted("kriging"), points("kriging", 12, seed=8), points("kriging", 2, seed=4)
    coefficients = at[:, 0] - 0.3
    joint = model.posterior(torch.cat([at, X])).distribution.covariance_matrix
    cross = coefficients @ joint[:12, 12:]
    noisy = model.posterior(X, observation_noise=True).distribution.covariance_matrix
    criterion = StatisticSUR(model, at, coefficients, log=False)
    close(criterion(X.unsqueeze(0))[0], cross @ torch.linalg.solve(noisy, cross), rtol=1e-4)
    close(criterion.uncertainty(), coefficients @ joint[:12, :12] @ coefficients, rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("mean(u) + 2 * std(u)", 1 + 2 * 5**0.5),
        ("quantile(u, 0.999)", 1 + 5**0.5 * stats.norm.ppf(0.999)),
        ("P(u > 6 or u < -5)", stats.norm.sf(5**0.5) + stats.norm.sf(6 / 5**0.5)),
        ("P(u > 4 and v > 2)", stats.norm.sf(3 / 5**0.5) * stats.norm.sf(2 / 5**0.5)),
    ],
)
def test_an_estimate_matches_the_exact_statistic(text, truth):
    study = on_a_grid(
        NORMALS,
        lambda a, b: {"u": 1 + 2 * a + b, "v": a - 2 * b},
        [(-5, 5)] * 2,
        mfbo.Estimate(text),
        outputs=["u", "v"],
    )
    assert holds(study.result(), truth, 0.1)


def test_one_outputs_probability_is_that_of_exceedance():
    goals = mfbo.Estimate("P(value > 2)"), mfbo.Exceedance(2)
    first, second = (on_a_grid(NORMALS, lambda a, b: a + math.sin(b), [(-4, 4)] * 2, goal).result() for goal in goals)
    assert first.value == second.value


def test_a_copula_correlates_the_inputs_and_is_stored(tmp_path):
    copula = mfbo.Copula([stats.uniform(), stats.uniform()], 0.8)
    goal = mfbo.Estimate("mean(value)", distribution={("a", "b"): copula})
    on_a_grid({"a": (0, 1), "b": (0, 1)}, lambda a, b: a * b, [(0, 1)] * 2, goal, path=tmp_path / "s.db")
    assert holds(mfbo.Study.load(tmp_path / "s.db").result(), 0.25 + math.asin(0.4) / (2 * math.pi), 0.01)


def test_categories_have_weights_and_whole_numbers_a_log_scale():
    inputs = {"c": mfbo.Categorical(["a", "b"], probabilities=[0.9, 0.1]), "x": (0, 1)}
    study = mfbo.Study(inputs, goal=mfbo.Estimate("mean(value)"), budget=11, seed=0, inference="map")
    assert holds(study.run(lambda c, x: x + 2 * (c == "b")), 0.7, 0.03)
    study = mfbo.Study(
        {"n": mfbo.Integer(1, 10_000, log=True)}, goal=mfbo.Minimize(), budget=9, seed=0, inference="map"
    )
    assert 25 <= study.run(lambda n: math.log(n / 30) ** 2).params["n"] <= 36
    assert all(type(trial.params["n"]) is int for trial in study.trials)


def test_sample_points_add_their_own_error():
    sample = np.random.default_rng(0).uniform(size=(50, 1))
    goal = mfbo.Estimate("mean(value)", distribution=sample)
    found = on_a_grid({"x": (0, 1)}, lambda x: x, [(0, 1)], goal, 8).result()
    assert found.std == pytest.approx(sample.std() / 50**0.5, rel=0.25)


def test_a_simulators_own_noise_is_part_of_its_deviation():
    noise = np.random.default_rng(0)
    study = on_a_grid(
        {"x": (0, 1)}, lambda x: x + noise.normal(), [(0, 1)], mfbo.Estimate("std(value)"), 100, noisy=True
    )
    assert study.result().value == pytest.approx((1 + 1 / 12) ** 0.5, rel=0.15)


@pytest.mark.parametrize(
    ("law", "text", "truth"),
    [
        (mfbo.Integer(1, 6), "P(value >= 5)", 1 / 3),
        (mfbo.Integer(1, 6), "P(value > 5 or value < 2)", 1 / 3),
        (stats.poisson(3), "P(value >= 5 and value <= 6)", stats.poisson(3).pmf([5, 6]).sum()),
    ],
)
def test_a_tie_counts_as_the_comparison_says(law, text, truth):
    study = mfbo.Study({"n": law}, goal=mfbo.Estimate(text), budget=0, seed=0, inference="map")
    study.add_table({"n": range(1, 7), "value": range(1, 7)})
    assert study.result().value == pytest.approx(truth, rel=0.03)


def test_a_moment_includes_its_tails():
    skewed = on_a_grid({"a": stats.norm()}, lambda a: a * a, [(-6, 6)], mfbo.Estimate("std(value)"), 12)
    assert skewed.result().value == pytest.approx(2**0.5, rel=0.003)
    inputs = {"a": stats.norm(), "c": mfbo.Categorical(["x", "z"], probabilities=[0.9999, 0.0001])}
    study = mfbo.Study(inputs, goal=mfbo.Estimate("mean(value)"), budget=0, seed=0, inference="map")
    for a in range(-4, 5):
        study.add({"a": a, "c": "x"}, a)
        study.add({"a": a, "c": "z"}, a + 1e4)
    assert holds(study.result(), 1.0, 0.2)


def test_noise_of_uneven_size_gets_a_warning():
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Estimate("std(value)"), budget=0, noisy=True, seed=0, inference="map")
    for x in np.linspace(0, 1, 8):
        study.add({"x": x}, x, variance=(1.05 - x) ** 2)
    assert any("of one size" in text for text in study.result().warnings)


def bar(area, load):
    return {"mass": area, "margin": area - load}


BAR = {"area": (5, 20), "load": stats.norm(10, 1)}


@pytest.mark.parametrize("probability", [1e-2, 1e-6])
def test_a_limit_on_a_probability_is_met_and_no_more(probability):
    goal = mfbo.Minimize(output="mean(mass)", subject_to=[f"P(margin < 0) <= {probability}"])
    found = on_a_grid(BAR, bar, [(5, 20), (4, 16)], goal, outputs=["mass", "margin"]).result()
    index, (reliability,) = stats.norm.isf(probability), found.details["reliability"].values()
    assert list(found.params) == ["area"] and 10 + index <= found.params["area"] < 10.1 + index
    assert found.details["feasible"] and len(found.details["active"]) == 1
    assert reliability["index"] == pytest.approx(index, abs=0.1)
    assert reliability["likeliest"]["load"] == pytest.approx(10 + index, abs=0.1)
    assert found.details["price_of_safety"] == pytest.approx(index, abs=0.15)


@pytest.mark.slow
def test_a_report_is_drawn_with_a_random_input(tmp_path):
    goal = mfbo.Minimize(output="mean(mass)", subject_to=["P(margin < 0) <= 0.01"])
    mfbo.plots.report(on_a_grid(BAR, bar, [(5, 20), (4, 16)], goal, outputs=["mass", "margin"]), tmp_path / "r.html")
    assert "scatter at the answer" in (tmp_path / "r.html").read_text()


def test_a_limit_that_cannot_be_met_is_said_so():
    goal = mfbo.Minimize(output="mean(mass)", subject_to=["P(margin < 9) <= 0.01"])
    found = on_a_grid(BAR, bar, [(5, 20), (4, 16)], goal, outputs=["mass", "margin"]).result()
    assert not found.details["feasible"] and "nearest miss" in found.warnings[0]


@pytest.mark.slow
def test_a_front_of_statistics_spans_the_designs():
    goal = mfbo.Pareto(minimize=["mean(mass)"], maximize=["quantile(margin, 0.1)"])
    study = on_a_grid(BAR, bar, [(5, 20), (4, 16)], goal, outputs=["mass", "margin"])
    front = study.result().front
    assert mfbo.plots.plot_front(study).axes[0].get_xlabel() == "mean(mass)"
    areas = [point.params["area"] for point in front]
    assert len(front) > 3 and areas[0] < 5.5 and areas[-1] > 19.5
    quantiles = [point.values["quantile(margin, 0.1)"] for point in front]
    assert quantiles == pytest.approx([area - 10 - stats.norm.ppf(0.9) for area in areas], abs=0.05)


@pytest.mark.slow
def test_scatter_moves_the_optimum_from_a_narrow_peak_to_a_broad_one(tmp_path):
    def peaks(x):
        return 1.3 * math.exp(-(((x - 0.2) / 0.05) ** 2)) + math.exp(-(((x - 0.7) / 0.2) ** 2))

    goal = mfbo.Maximize(output="mean(value)")
    study = mfbo.Study({"x": mfbo.Real(0, 1, scatter=0.08)}, goal=goal, budget=18, seed=0, path=tmp_path / "s.db")
    found = study.run(peaks)
    assert found.params["x"] == pytest.approx(0.7, abs=0.03) and holds(found, 1.32**-0.5, 0.03)
    assert mfbo.Study.load(tmp_path / "s.db").result().params == pytest.approx(found.params, abs=1e-3)
    mfbo.plots.report(study, tmp_path / "report.html")
    assert "scatter at the answer" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_studies_of_a_statistic_run_in_lockstep():
    def error(model, answer):
        return torch.tensor([abs(each.params["x"] - 0.4) for each in answer])

    def simulator(X):
        return (X[..., 0] - X[..., 1]).square()

    inputs, goal = {"x": (0, 1), "u": stats.norm(0.4, 0.1)}, mfbo.Minimize(output="mean(value)")
    curves = mfbo.run_lockstep(simulator, inputs, goal=goal, budget=14, repetitions=2, error=error, seed=0)
    assert curves.error[:, -1].max() < 0.03
