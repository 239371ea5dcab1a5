import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from scipy.stats import norm

from mfbo.acquisition import (
    AugmentedExpectedImprovement,
    KnowledgeGradientSUR,
    PlugInExpectedImprovement,
    promising_points,
)
from mfbo.acquisition import ExpectedQuantileImprovement as EQI
from mfbo.models import KrigingGP
from mfbo.numerics.random import sobol
from tests.support import DEVICE, close, column, data, fitted, points, rand, reference_model, tensor

X = column([0.1, 0.4, 0.5, 0.62]).unsqueeze(-2)


@pytest.mark.parametrize(
    ("beta", "noise", "expected"),
    [
        (0.5, 0.1, [0.015581845080082413, 0.1937185072002562, 0.022691983044531183, 0.19130058086188653]),
        (0.9, 0.1, [0.007753720139083217, 0.12710868871655923, 0.03124429297845506, 0.1266961533522368]),
        (0.9, 0.001, [0.034171049047890326, 0.2778534551292482, 0.15110973832435243, 0.27176235757662015]),
    ],
)
def test_eqi_matches_the_reference_values(beta, noise, expected):
    for future_noise in (noise, lambda X: torch.full_like(X[..., 0], noise)):
        close(EQI(reference_model(), future_noise, beta, maximize=False)(X).exp(), expected)


def test_without_noise_every_improvement_is_botorchs_ei():
    model, away = reference_model(0.0), X[[0, 1, 3]]
    expected = LogExpectedImprovement(model, model.train_targets.max())(away)
    for acquisition in (EQI(model, 0.0), AugmentedExpectedImprovement(model), PlugInExpectedImprovement(model)):
        close(acquisition(away), expected, rtol=0, atol=1e-7)


def test_aei_follows_its_formula():
    model = reference_model()
    design, new = model.posterior(model.train_inputs[0]), model.posterior(X)
    best = design.mean.flatten()[(design.mean + design.variance.sqrt()).argmin()]
    expected = LogExpectedImprovement(model, best, maximize=False)(X).exp() * (
        1 - (0.02 / (0.02 + new.variance.flatten())).sqrt()
    )
    close(AugmentedExpectedImprovement(model, maximize=False, log=False)(X), expected)


def test_log_eqi_has_a_gradient_where_eqi_underflows():
    model = fitted("kriging", 0.0)
    worst = (data("kriging")[0][data("kriging")[1].argmin()] + 1e-3).view(1, 1, 2).requires_grad_()
    value = EQI(model, 1e-4)(worst)
    assert value < -1000 and torch.autograd.grad(value, worst)[0].abs().min() > 1


def futures(model, runs):
    draws = torch.special.ndtri(sobol(8192, len(runs), 0)).to(DEVICE)
    Y = model.posterior(runs, observation_noise=True).rsample_from_base_samples(torch.Size([8192]), draws)
    return model.condition_on_observations(runs, Y)


@pytest.mark.parametrize("kind", ["autoregressive", "additive"])
def test_eqi_of_a_cheap_run_agrees_with_monte_carlo(kind):
    model = fitted(kind)

    def quantile(model, X):
        posterior = model.posterior(torch.cat([X[:, :2], 0 * X[:, 2:] + model.target], dim=-1))
        return posterior.mean - norm.ppf(0.6) * posterior.variance.sqrt()

    pool, acquisition = points(kind, 50, 1, level=0), EQI(model, None, 0.6, log=False)
    run = pool[acquisition(pool).argmax()]
    expected = (quantile(futures(model, run), run) - quantile(model, data(kind)[0]).max()).relu().mean()
    close(acquisition(run[None])[0], expected, rtol=0.01)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("kind", ["kriging", "autoregressive", "additive"])
@pytest.mark.slow
def test_the_knowledge_gradient_agrees_with_monte_carlo(kind, maximize):
    model, targets, sign = fitted(kind), points(kind, 60), 1 if maximize else -1
    acquisition = KnowledgeGradientSUR(model, targets, maximize, log=False, samples=512)
    pool = torch.cat([points(kind, 20, 1, seed=3), points(kind, 20, 1, seed=4, level=0)])
    runs = pool[acquisition(pool).topk(3).indices, 0]

    def gain(runs):
        return (sign * futures(model, runs).posterior(targets).mean).amax(dim=1).mean() - (
            sign * model.posterior(targets).mean
        ).max()

    close(acquisition(runs[None, :1])[0], gain(runs[:1]), rtol=0.01)
    close(acquisition(runs[None])[0], gain(runs), rtol=0.03)
    acquisition.set_X_pending(runs[:2])
    close(acquisition(runs[None, 2:])[0], gain(runs) - gain(runs[:2]), rtol=0.05, atol=0.01 * float(gain(runs)))


def test_a_candidates_own_target_is_one_more_target_point():
    model, targets = fitted("autoregressive"), points("autoregressive", 5)
    run, own = (points("autoregressive", 1, seed=3, level=level) for level in (0, 1))
    close(
        KnowledgeGradientSUR(model, targets, own_target=True)(run[None]),
        KnowledgeGradientSUR(model, torch.cat([targets, own]))(run[None]),
    )


def test_the_criteria_work_on_a_stock_model():
    train_X, train_Y = data("kriging")
    model, new = SingleTaskGP(train_X, train_Y).eval(), points("kriging", 4, 1)
    close(
        PlugInExpectedImprovement(model)(new),
        LogExpectedImprovement(model, model.posterior(train_X).mean.max())(new),
        1e-6,
    )
    assert (KnowledgeGradientSUR(model, train_X, own_target=True)(new).max() > -5) and EQI(model, 0.1)(
        new
    ).isfinite().all()


def test_promising_points_beat_a_large_grid_in_twenty_dimensions():
    train_X, bounds = rand(150, 20), tensor([[0] * 20, [1] * 20])
    model = KrigingGP(train_X, -(train_X - 0.3).square().sum(dim=-1, keepdim=True), 0 * train_X[:, :1])
    chosen = model.posterior(promising_points(model, bounds, seed=0).unsqueeze(-2)).mean
    assert chosen[0] == chosen.max() > model.posterior(rand(10_000, 20, seed=1)).mean.max()
