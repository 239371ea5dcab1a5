import functools
import math

import numpy as np
import pytest
import torch
from scipy import stats

import mfbo
from mfbo import plots, problems
from mfbo.cli import config

NORMALS = {"a": stats.norm(), "b": stats.norm()}


def study_of(problem, budget, cheap=False, **goal):
    goal = mfbo.Exceedance(problem.threshold, above=False, **goal)
    study = mfbo.Study(problem.inputs, problem.fidelity if cheap else None, goal=goal, budget=budget, seed=0)
    study.run(lambda level=2, **params: problem(level=level, **params), progress=False)
    return study


@functools.cache
def two_regions():
    study = mfbo.Study(NORMALS | {"idle": stats.norm()}, goal=mfbo.Exceedance(30.0), budget=24, seed=0, inference="map")
    study.run(lambda a, b, idle: (0.6 * a + 0.8 * b) ** 2, progress=False)
    return study


@pytest.mark.slow
def test_two_regions_are_found_with_their_likeliest_points_and_what_drives_them():
    result, beta = two_regions().result(), math.sqrt(30)
    assert result.value == pytest.approx(2 * stats.norm.sf(beta), rel=0.05)
    assert result.details["reliability_index"] == pytest.approx(stats.norm.isf(2 * stats.norm.sf(beta)), abs=0.02)
    assert list(result.details["importance"].values()) == pytest.approx([0.36, 0.64, 0], abs=0.02)
    points = sorted(list(region["params"].values()) for region in result.details["regions"])
    assert np.array(points) == pytest.approx(np.outer([-beta, beta], [0.6, 0.8, 0]), abs=0.15)


@pytest.mark.slow
def test_the_plots_use_a_logarithmic_axis_and_the_inputs_that_matter():
    assert plots.plot_progress(two_regions(), points=2).axes[0].get_yscale() == "log"
    ax = plots.plot_probability(two_regions()).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


@pytest.mark.slow
def test_the_released_way_of_asking_reaches_a_sum_of_ten_normals():
    goal = mfbo.Exceedance(5, distribution=mfbo.Normal([0] * 10, 1))
    study = mfbo.Study({f"x{i}": (-6, 6) for i in range(10)}, goal=goal, budget=30, seed=0, inference="map")
    result = study.run(lambda **x: sum(x.values()) / 10**0.5, progress=False)
    assert result.value == pytest.approx(2.867e-7, rel=0.05) and result.std < 0.05 * result.value


@pytest.mark.slow
def test_a_tolerance_stops_a_two_level_study_after_a_dear_run():
    problem = problems.GaytonHat()
    study = study_of(problem, 40, cheap=True, tolerance=0.05)
    result = study.result()
    assert study.spent < 20 and result.details["met"] and study.trials[-1].params["level"] == 2 and not study.ask()
    assert result.value == pytest.approx(problem.probability, rel=0.1)
    assert sum(
        result.details["std_parts"][part] ** 2 for part in ("response", "hyperparameters", "quadrature")
    ) == pytest.approx(result.std**2)


@pytest.mark.slow
def test_a_probability_near_one_is_as_precise_as_its_complement():
    study = mfbo.Study(NORMALS, goal=mfbo.Exceedance(-5.0), budget=12, seed=0, inference="map")
    result = study.run(lambda a, b: (a + b) / 2**0.5, progress=False)
    assert 1 - result.value == pytest.approx(stats.norm.sf(5), rel=0.05) and result.interval[1] < 1


def test_a_threshold_that_no_run_reaches_gives_no_confident_zero():
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Exceedance(5.0, tolerance=0.1), budget=9, seed=0, inference="map")
    result = study.run(lambda x: math.sin(3 * x), progress=False)
    assert study.spent == 9 and "cannot yet tell" in result.message and "No run has reached" in result.warnings[0]
    assert result.std > 0.05 and result.interval[0] == 0 and result.interval[1] > 0.2 and not result.details["met"]


def test_failures_outside_the_box_get_a_warning():
    goal = mfbo.Exceedance(4.0, distribution={"a": stats.norm()})
    study = mfbo.Study({"a": (-3, 3), "b": (0, 1)}, goal=goal, budget=10, seed=0, inference="map")
    assert any(
        "outside the bounds, mostly those of 'a'" in text
        for text in study.run(lambda a, b: a + b, progress=False).warnings
    )


def test_a_stochastic_simulators_noise_is_part_of_the_event():
    rng = np.random.default_rng(0)
    study = mfbo.Study({"x": stats.norm()}, goal=mfbo.Exceedance(4.5), budget=30, noisy=True, seed=0, inference="map")
    result = study.run(lambda x: {"value": x + 0.3 * rng.normal(), "variance": 0.09}, progress=False)
    assert result.interval[0] < stats.norm.sf(4.5 / 1.09**0.5) < result.interval[1] < 5 * result.interval[0]


@pytest.mark.parametrize("order", ["xyz", "yxz", "zxy"])
def test_a_category_that_decides_the_event_is_its_most_important_input(order):
    inputs = {"a": (0, 1), "kind": mfbo.Categorical(list(order))}
    study = mfbo.Study(inputs, goal=mfbo.Exceedance(2.5), budget=15, initial=15, seed=0, inference="map")
    result = study.run(lambda a, kind: a + 2 * (kind == "y"), progress=False)
    assert result.value == pytest.approx(1 / 6, abs=0.01) and result.details["importance"]["kind"] > 0.6


def test_sample_points_are_summed_exactly_and_too_few_get_a_warning():
    samples = np.random.default_rng(0).normal(size=(2000, 2))
    study = mfbo.Study(
        {"a": (-4, 4), "b": (-4, 4)},
        goal=mfbo.Exceedance(3.5, distribution=samples),
        budget=14,
        seed=0,
        inference="map",
    )
    result = study.run(lambda a, b: a + b, progress=False)
    assert result.value == pytest.approx((samples.sum(axis=1) > 3.5).mean(), abs=2e-4)
    assert "2,000 sample points" in result.warnings[0] and result.details["std_parts"]["quadrature"] == 0


def test_a_resumed_study_makes_the_same_runs(tmp_path):
    inputs = {"a": stats.lognorm(0.3), "b": stats.gumbel_r()}

    def made(path, count):
        study = mfbo.Study(inputs, goal=mfbo.Exceedance(14.0), budget=20, initial=6, seed=0, path=path, inference="map")
        for _ in range(count):
            (trial,) = study.ask()
            study.tell(trial, trial.params["a"] * trial.params["b"])
        return study

    made(tmp_path / "s.db", 8).result()
    assert made(tmp_path / "s.db", 3).trials == made(None, 11).trials


@pytest.mark.slow
def test_repetitions_in_lockstep_reach_a_rare_threshold():
    problem = problems.NormalSum(2, 5.5)
    boundary = torch.tensor([[5.5 / 2**0.5] * 2 + [2]], dtype=torch.float64)
    curves = mfbo.run_lockstep(
        problem.evaluate,
        problem.inputs,
        problem.fidelity,
        goal=mfbo.Exceedance(0, above=False),
        budget=5.6,
        repetitions=3,
        error=lambda model: model.posterior(boundary.to(model.bounds)).mean.abs(),
        seed=0,
    )
    assert np.median(curves.error[:, -1]) < 0.05 and all(np.abs(X[:, :2] - 3.9).sum(axis=1).min() < 2 for X in curves.X)


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("goal", [mfbo.Exceedance(0.25), mfbo.Emulate()], ids=["exceedance", "emulate"])
def test_monte_carlo_steps_are_spent_on_the_mean(goal, resumes):
    rng, precision = np.random.default_rng(0), mfbo.Precision("steps", 0.04, resumes=resumes)
    study = mfbo.Study({"x": (0, 1)}, precision, goal=goal, budget=30, seed=0, inference="map")
    result = study.run(lambda x, steps: x**2 + 0.2 * rng.normal() / steps**0.5, progress=False)
    assert study.spent == 30
    if isinstance(goal, mfbo.Emulate):
        assert np.abs(study.predict([0.2, 0.8]).mean - [0.04, 0.64]).max() < 3 * result.error < 0.3
    else:
        assert result.interval[0] < 0.5 < result.interval[1] and result.std < 0.1
        assert np.median([abs(trial.params["x"] - 0.5) for trial in study.trials[-15:]]) < 0.2


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("mean = 3, std = 2", stats.norm(3, 2)),
        ('distribution = "Log-normal", mean = 1, std = 1', stats.lognorm(math.log(2) ** 0.5, scale=0.5**0.5)),
        ('distribution = "normal", mean = 3, std = 2, low = 1', stats.truncnorm(-1, np.inf, 3, 2)),
        ('distribution = "uniform", low = 1, high = 4', stats.uniform(1, 3)),
        ('distribution = "beta", a = 2, b = 3, scale = 5', stats.beta(2, 3, scale=5)),
    ],
)
def test_the_study_file_takes_distributions(tmp_path, text, same):
    path = tmp_path / "s.toml"
    path.write_text(
        f'budget = 9\n[inputs]\nx = {{ {text} }}\n[goal]\nkind = "exceedance"\nthreshold = 1\ntolerance = 0.1'
    )
    config.load(path).study()
    assert mfbo.Study.load(tmp_path / "s.db").inputs["x"].ppf([0.1, 0.9]) == pytest.approx(same.ppf([0.1, 0.9]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('distribution = "gumble", mean = 1, std = 1', "Did you mean 'gumbel'"),
        ('distribution = "beta", a = 1', "takes a, b"),
    ],
)
def test_a_distribution_in_the_file_that_is_wrong_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(f'budget = 9\ngoal = "minimize"\n[inputs]\nx = {{ {text} }}')
    with pytest.raises(ValueError, match=message):
        config.load(tmp_path / "s.toml")


@pytest.mark.slow
def test_a_probability_that_rests_on_three_dear_runs_says_so_and_takes_the_whole_ensembles_doubt():
    def simulator(x, level):
        return math.sin(5 * x) + (level == 2) * 0.02 * math.sin(9 * x)

    study = mfbo.Study(
        {"x": (0, 1)}, mfbo.Levels("level", [1, 2], [0.1, 1]), goal=mfbo.Exceedance(0.5), budget=0, seed=0
    )
    for x, level in [(i / 24, 1) for i in range(25)] + [(0.0, 2), (1 / 3, 2), (17 / 24, 2)]:
        study.add({"x": x, "level": level}, simulator(x, level))
    result = study.result()
    assert any("only 3 run(s)" in warning for warning in result.warnings)
    # Only the 0.008 around each of the two crossings is in doubt.
    near = torch.cat([root + torch.linspace(-0.004, 0.004, 200) for root in (math.pi / 30, math.pi / 6)])
    grid = torch.stack([near, torch.full_like(near, 2.0)], dim=-1).to(study.model.bounds)
    belief = study.model.belief()
    points = belief.project(grid)
    z = torch.randn(200, 400, generator=torch.Generator().manual_seed(0), dtype=torch.float64).to(grid)
    draws = study.model.warp.inverse(points.mean.unsqueeze(-2) + belief.deviations(points, z))
    parts, dense = result.details["std_parts"], 0.016 * float((draws > 0.5).double().mean(dim=-1).std())
    assert 0.8 * dense < math.hypot(parts["response"], parts["hyperparameters"]) < 2 * dense
