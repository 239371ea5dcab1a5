"""Goals and the surrogate in a user's own loop, with no study."""

import math

import pytest
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement, PosteriorMean
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import mfbo
from mfbo.acquisition import ExpectedQuantileImprovement, MaxRateSUR
from mfbo.models import AutoregressiveGP, KrigingGP, MultiLevelGP, fit_surrogate
from mfbo.optim import OnlineAllocation, choose_runs, stacking_runs
from mfbo.problems import Forrester

BOUNDS = torch.tensor([[0.0, 1.0], [1.0, 2.0]], dtype=torch.float64)
UNIT = BOUNDS[:, :1]
GRID = torch.linspace(0, 1, 2001, dtype=torch.float64).unsqueeze(-1)


def at(x, level):
    return torch.nn.functional.pad(x, (0, 1), value=level)


def forrester(X):
    return Forrester().evaluate(X).unsqueeze(-1)


def cost(X):
    return torch.where(X[..., -1] == 2, 1.0, 0.25)


def fitted(X, Y, **options):
    return fit_surrogate(AutoregressiveGP, X, Y, 0 * Y, **{"levels": [1, 2], "bounds": BOUNDS} | options)


def design(cheap, dear):
    return torch.cat(
        [at(x, level) for level, x in zip((1, 2), mfbo.designs.nested_lhs([cheap, dear], 1, 0), strict=True)]
    )


def looped(goal, budget=9.0):
    X, model = design(6, 3), None
    while True:
        model = fitted(X, forrester(X), warm_start=model)
        rate = MaxRateSUR(goal.acquisition(model, BOUNDS, seed=len(X)), cost)
        run = choose_runs(rate, BOUNDS, levels=[1, 2], budget=budget - float(cost(X).sum()), avoid=X, seed=len(X))
        if len(run) == 0:
            return model, goal.answer(model, BOUNDS, seed=0)
        X = torch.cat([X, run])


def test_a_loop_finds_the_optimum():
    result = looped(mfbo.Minimize())[1]
    assert result.X.tolist() == pytest.approx([0.75725, 2], abs=2e-3)
    assert result.value == pytest.approx(10 - 6.02074, abs=5e-3)


@pytest.mark.slow
def test_a_loop_finds_the_probability():
    result, truth = looped(mfbo.Exceedance(10.5))[1], float((forrester(at(GRID, 2)) > 10.5).double().mean())
    assert result.value == pytest.approx(truth, rel=0.03) and result.interval[0] < truth < result.interval[1]


@pytest.mark.slow
def test_a_loop_makes_an_emulator_that_knows_its_error():
    model, result = looped(mfbo.Emulate())
    error = float((model.posterior(at(GRID, 2)[::10]).mean - forrester(at(GRID, 2))[::10]).square().mean().sqrt())
    assert error < 0.1 and error < 3 * result.error


def test_a_rare_events_probability_needs_no_study():
    bounds = torch.tensor([[-7.0, -7.0], [7.0, 7.0]], dtype=torch.float64)
    X = 14 * mfbo.designs.nested_lhs([20], 2, 0)[0] - 7
    Y = X.sum(dim=-1, keepdim=True) / math.sqrt(2)
    goal = mfbo.Exceedance(6.0, distribution={"a": mfbo.Normal(0, 1), "b": mfbo.Normal(0, 1)})
    result = goal.answer(fit_surrogate(KrigingGP, X, Y, 0 * Y, bounds=bounds), bounds, 0, inputs=["a", "b"])
    assert result.value == pytest.approx(stats.norm.sf(6), rel=0.05)


@pytest.mark.slow
def test_limits_and_fronts_name_the_models_outputs():
    X = torch.linspace(0, 1, 9, dtype=torch.float64).unsqueeze(-1)
    Y = torch.cat([X, (1 - X).square()], dim=-1)
    model, names = fit_surrogate(KrigingGP, X, Y, 0 * Y), {"inputs": ["t"], "outputs": ["mass", "stress"]}
    limited, front = mfbo.Minimize(output="mass", subject_to=["stress <= 0.36"]), mfbo.Pareto(["mass", "stress"])
    assert limited.answer(model, UNIT, 0, **names).params["t"] == pytest.approx(0.4, abs=0.01)
    assert float(choose_runs(limited.acquisition(model, UNIT, seed=0, **names), UNIT, seed=0)) == pytest.approx(
        0.4, abs=0.01
    )
    points = front.answer(model, UNIT, 0, **names).front
    assert max(abs(p.values["stress"] - (1 - p.values["mass"]) ** 2) for p in points) < 0.01 and len(points) > 20
    assert front.acquisition(model, UNIT, seed=0, **names)(GRID[::100, None]).isfinite().all()
    with pytest.raises(ValueError, match="mass"):
        limited.answer(model, UNIT)


def test_the_fidelity_may_be_any_column():
    X = design(21, 10)
    model = fitted(X.flip(-1), forrester(X), bounds=BOUNDS.flip(-1), fidelity_dim=0)
    assert mfbo.Minimize().answer(model, BOUNDS.flip(-1), 0).X.tolist() == pytest.approx([2, 0.757], abs=0.01)


@pytest.mark.parametrize("goal", [mfbo.Maximize(), mfbo.Exceedance(0.5), mfbo.Emulate()], ids=repr)
def test_a_goal_takes_a_model_of_botorchs(goal):
    X = torch.linspace(0, 1, 15, dtype=torch.float64).unsqueeze(-1)
    model = SingleTaskGP(X, (3 * X).sin(), torch.full_like(X, 1e-6))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert choose_runs(goal.acquisition(model, UNIT, seed=0), UNIT, seed=0).shape == (1, 1)
    result, wanted = goal.answer(model, UNIT, 0), {mfbo.Maximize: 1, mfbo.Exceedance: 2 * math.pi / 9, mfbo.Emulate: 0}
    assert (result.error if result.value is None else result.value) == pytest.approx(wanted[type(goal)], abs=0.01)


@pytest.mark.parametrize("goal", [mfbo.Minimize(), mfbo.Exceedance(10.5), mfbo.Emulate()], ids=repr)
def test_a_pending_run_leaves_little_to_gain_there(goal):
    model = fitted(X := design(6, 3), forrester(X))
    gain = goal.acquisition(model, BOUNDS, seed=0)
    run = choose_runs(gain, BOUNDS, levels=[2], seed=0)
    assert goal.acquisition(model, BOUNDS, run, seed=0)(run[None]) < gain(run[None]) - 3


def test_a_threshold_that_the_warp_cannot_take_gets_a_model_that_can():
    X = torch.linspace(0, 1, 25, dtype=torch.float64).unsqueeze(-1)
    Y = (6 * (5 * X).sin()).exp()
    model = fit_surrogate(KrigingGP, X, Y, 0 * Y)
    assert not model.warp.covers(torch.tensor([-1.0]))
    assert mfbo.Exceedance(-1.0).answer(model, UNIT, 0).value > 0.9


def test_the_surrogate_is_the_one_that_a_study_uses():
    problem, X = Forrester(), design(11, 5)
    study = mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Emulate(), budget=20, seed=0, inference="map")
    for (x, level), y in zip(X.tolist(), forrester(X)[:, 0].tolist(), strict=True):
        study.add({next(iter(problem.inputs)): x, problem.fidelity.name: round(level)}, y)
    means = [model.posterior(at(GRID[::50], 2)).mean for model in (study.model, fitted(X, forrester(X)))]
    torch.testing.assert_close(*means, atol=0.02, rtol=0)


def test_a_warm_start_of_other_data_is_not_followed_and_one_of_another_origin_is_refused():
    X = design(8, 4)
    cold, Y = fitted(X, forrester(X)), forrester(X)
    warm = fitted(X, Y, warm_start=fitted(X, (40 * X[:, :1]).sin()))
    assert warm.posterior(at(GRID[::50], 2)).mean.equal(cold.posterior(at(GRID[::50], 2)).mean)
    with pytest.raises(ValueError, match="fit_surrogate returned"):
        fitted(X, Y, warm_start=AutoregressiveGP(X, Y, levels=[1, 2]))


def test_bounds_must_have_the_fidelitys_column():
    with pytest.raises(ValueError, match="2 x 2"):
        mfbo.Minimize().acquisition(fitted(X := design(6, 3), forrester(X)), UNIT)


def test_a_stacking_design_meets_its_tolerance():
    def simulator(X):
        return (5 * X[:, :1]).sin() + X[:, 1:].square() * (3 * X[:, :1]).cos()

    steps, bounds = [0.5**i for i in range(1, 7)], torch.tensor([[0, 0], [1, 0.5]], dtype=torch.float64)
    X = torch.empty(0, 2, dtype=torch.float64)
    while len(runs := stacking_runs(X, simulator(X), bounds, steps, [4**i for i in range(6)], 0.01)):
        X = torch.cat([X, runs])
    used = sorted(set(X[:, 1].tolist()), reverse=True)
    model = mfbo.fit(MultiLevelGP(X, simulator(X), levels=used, bounds=bounds))
    error = (model.posterior(at(GRID[::10], used[-1])).mean - simulator(at(GRID[::10], 0))).square().mean().sqrt()
    result = mfbo.Accuracy(0.01).answer(model, bounds, 0)
    assert error < result.error < 0.01 and result.details["alpha"] == pytest.approx(2, abs=0.01) and len(used) < 6
    with pytest.raises(ValueError, match="same seed"):
        stacking_runs(X, simulator(X), bounds, steps, [4**i for i in range(6)], 0.01, seed=1)


def test_on_line_allocation_stays_until_the_gain_has_halved():
    X = torch.linspace(0, 1, 6, dtype=torch.float64).unsqueeze(-1)
    model = mfbo.fit(KrigingGP(X, (6 * X).sin(), torch.full_like(X, 0.05)))
    allocation, gain = OnlineAllocation(0.5), ExpectedQuantileImprovement(model, 1e-4)
    first = allocation.choose(gain, UNIT, seed=0)
    start = gain(first[None])
    for _ in range(200):
        model = model.condition_on_observations(first, model.posterior(first).mean, noise=torch.ones_like(first))
        gain = ExpectedQuantileImprovement(model, 1e-4)
        stays = allocation.choose(gain, UNIT, seed=0).equal(first)
        assert stays == bool(gain(first[None]) > start + math.log(0.5))
        if not stays:
            break
    assert not stays and model.runs.y.numel() > 6


class Negative(AcquisitionFunction):
    def forward(self, X):
        return -1 - (X[..., 0, 0] - 0.3).square()


def test_a_users_logarithm_can_say_so_and_otherwise_warns():
    gain = Negative(KrigingGP(GRID[::500], GRID[::500]))
    run = choose_runs(MaxRateSUR(gain, lambda X: 1.0, gain_is_log=True), UNIT, seed=0)
    assert float(run) == pytest.approx(0.3, abs=1e-3)
    with pytest.warns(RuntimeWarning, match="gain_is_log"):
        choose_runs(MaxRateSUR(gain, lambda X: 1.0), UNIT, seed=0)


@pytest.mark.parametrize("make", [lambda model: LogExpectedImprovement(model, 0.0), PosteriorMean])
def test_an_analytic_criterion_cannot_choose_a_batch_and_says_so(make):
    with pytest.raises(UnsupportedError, match="one run at a time"):
        choose_runs(make(KrigingGP(GRID[::500], GRID[::500])), UNIT, q=2, seed=0)


def test_an_option_that_cannot_apply_warns():
    with pytest.warns(UserWarning, match="published applies only"):
        mfbo.Emulate(published=True)
    with pytest.warns(UserWarning, match="allocation applies only"):
        mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(allocation="constant"), budget=10)


def test_a_plain_model_can_be_told_its_target():
    X = design(15, 15)
    model = SingleTaskGP(X, forrester(X) - 30 * (2 - X[:, 1:]), torch.full((30, 1), 1e-6).double())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    result = mfbo.Minimize().answer(model, BOUNDS, 0, target_fidelities={1: 2})
    assert result.X.tolist() == pytest.approx([0.757, 2], abs=0.02)


def test_one_single_task_model_may_hold_the_objective_and_its_limit():
    X = GRID[::200]
    model = SingleTaskGP(X, torch.cat([X, 1 - X], -1), torch.full((11, 2), 1e-6).double(), input_transform=Normalize(1))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    goal = mfbo.Minimize(output="y0", subject_to=["y1 <= 0.55"])
    assert float(goal.answer(model, UNIT, 0).X) == pytest.approx(0.45, abs=0.01)
    assert float(choose_runs(goal.acquisition(model, UNIT, seed=0), UNIT, seed=0)) == pytest.approx(0.45, abs=0.01)


def test_integer_bounds_round_nothing():
    X, whole = GRID[::250], torch.tensor([[0], [1]])
    model, goal = fit_surrogate(KrigingGP, X, (X - 0.7).square(), 0 * X), mfbo.Minimize()
    assert float(goal.answer(model, whole, 0).X) == pytest.approx(0.7, abs=0.01)
    assert float(choose_runs(goal.acquisition(model, whole, seed=0), whole, seed=0)) == pytest.approx(0.7, abs=0.05)


def test_slips_in_choosing_runs_are_named():
    X = design(6, 3)
    with pytest.raises(ValueError, match="2 x 2"):
        choose_runs(mfbo.Emulate().acquisition(fitted(X, forrester(X)), BOUNDS), UNIT, levels=[1, 2])
    with pytest.raises(ValueError, match="no fidelity"):
        choose_runs(mfbo.Emulate().acquisition(KrigingGP(GRID[::500], GRID[::500]), UNIT), UNIT, levels=[1, 2])
    batch = GRID[::500].expand(2, -1, -1)
    with pytest.raises(ValueError, match="not a batch"):
        choose_runs(mfbo.Emulate().acquisition(KrigingGP(batch, batch), UNIT), UNIT)
