"""Jitter, warps and the nonlinear link, each against an independent calculation."""

import math

import pytest
import scipy.stats
import torch
from botorch.sampling import SobolQMCNormalSampler

import mfbo
from mfbo.acquisition import ExceedanceSUR, ExpectedQuantileImprovement, VarianceSUR
from mfbo.designs import maximin_lhs
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP, NonlinearGP, select_model
from mfbo.models.moments import estimate, mixture_quantile
from tests.support import DEVICE, at, close, column, data, grid, points, rand, randn, tensor


def exact(model_class, X, Y, **options):
    return mfbo.fit(model_class(X, Y, torch.zeros_like(Y), **options), starts=3)


def test_jitter_is_noise_between_the_runs_and_none_at_them():
    X, Y = grid(40), (6 * grid(40)).sin() + 0.05 * randn(40, 1)
    model = exact(KrigingGP, X, Y, jitter=True)
    variance = model.jitter.variance.detach()
    assert 0.035 < variance.sqrt() < 0.065
    noisy = KrigingGP(X, Y, variance.expand(40, 1), model.covar_module)
    ours, theirs = model.posterior(rand(9, 1)), noisy.posterior(rand(9, 1), observation_noise=True)
    close(ours.mean, theirs.mean, atol=1e-8)
    close(ours.variance, theirs.variance, rtol=1e-6)
    close(model.posterior(X).mean, Y, atol=1e-8)
    gain = VarianceSUR(model, rand(50, 1), log=False)
    assert gain(X[5:6, None]) < 1e-6 * gain(X[5:6, None] + 1e-3)


def test_jitter_vanishes_where_there_is_none_and_at_a_step_size_of_zero():
    assert exact(KrigingGP, grid(20), (6 * grid(20)).sin(), jitter=True).jitter.variance.sqrt() < 1e-5
    X = torch.cat([at(grid(30), 0.5), at(grid(10), 0.1)])
    model = exact(AdditiveFidelityGP, X, X[:, :1] + X[:, 1:] ** 2 * 0.2 * randn(40, 1), jitter=True)
    assert model.jitter.variance.sqrt().tolist() == [0, pytest.approx(0.002, abs=0.0018), pytest.approx(0.05, rel=0.3)]


def test_levels_that_share_their_jitter_inform_each_other_at_the_same_inputs():
    detail = 0.3 * randn(40, 1)
    X, Y = (
        torch.cat([at(grid(40), 1), at(grid(40)[::3], 2)]),
        torch.cat([grid(40) + detail, (2 * grid(40) + detail)[::3]]),
    )
    model = exact(AutoregressiveGP, X, Y, levels=[1, 2], jitter=True)
    close(model.posterior(at(grid(40), 2)).mean, 2 * grid(40) + detail, atol=0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_log_warp_is_the_logarithm_taken_by_hand(sign):
    X, Z = data("autoregressive")
    test, options = points("autoregressive", 6), {"levels": [1, 2]}
    warped, by_hand = (
        exact(AutoregressiveGP, X, sign * Z.exp(), warp="log", **options),
        exact(AutoregressiveGP, X, Z, **options),
    )
    normal = by_hand.posterior(test)
    truth = scipy.stats.lognorm(normal.variance.sqrt().cpu()[:, 0], scale=normal.mean.exp().cpu()[:, 0])
    found, posterior = estimate(warped, test), warped.posterior(test)
    close(posterior.mean[:, 0], sign * truth.median(), rtol=1e-3)
    close(torch.stack([found.lower, found.upper]), sign * tensor(truth.ppf([[0.025], [0.975]][::sign])), rtol=1e-3)
    close(posterior.variance.sqrt()[:, 0], found.std, rtol=1e-3)
    samples = SobolQMCNormalSampler(torch.Size([4096]), seed=0)(posterior)[..., 0]
    close(samples.mean(dim=0), sign * truth.mean(), rtol=0.01)
    ours = ExceedanceSUR(warped, sign * math.exp(2.2), test)
    close(ours(test[:, None]), ExceedanceSUR(by_hand, 2.2, test)(test[:, None]), rtol=0.01)
    with pytest.raises(ValueError, match="all be above zero or all below"):
        ExceedanceSUR(warped, -sign, test)


def test_a_warped_model_takes_noise_in_the_outputs_units():
    X, Y = grid(6), 1000 * (0.01 * (9 * grid(6)).sin()).exp()
    plain, warped = (mfbo.fit(KrigingGP(X, Y, torch.full_like(Y, 4.0), warp=warp)) for warp in (None, "log"))
    close(warped.posterior(X).variance, plain.posterior(X).variance, rtol=0.05)
    values = [ExpectedQuantileImprovement(model, 9.0, log=False)(X[:2, None] + 0.05) for model in (plain, warped)]
    close(1010 * values[1][0], values[0][0], rtol=0.1)


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
def test_a_warped_ensemble_has_botorchs_mixture_members():
    X, Z = data("kriging")
    model = mfbo.fit(KrigingGP(X, (2 * Z).exp(), torch.zeros_like(Z), warp="log"), "smc", samples=8, starts=2)
    posterior, found = model.posterior(points("kriging", 3)), estimate(model, points("kriging", 3))
    close(posterior.mixture_mean[:, 0], found.mean, rtol=0.05)
    close(posterior.quantile(tensor(0.975))[:, 0], found.upper, rtol=1e-3)
    assert posterior.rsample(torch.Size([200])).min() > 0


def test_a_mixtures_quantile_agrees_with_monte_carlo():
    means, stds = column([0, 1, 5]), column([1, 0.1, 3])
    draws = (means + stds * randn(3, 200_000)).flatten()
    close(mixture_quantile(means, stds, 0.975), draws.quantile(0.975)[None], rtol=0.01)


def three_levels(X):
    first = (9 * X).sin()
    return first, first.square() + X, (2 * (first.square() + X)).sin()


def nonlinear_model():
    designs = [maximin_lhs(n, 1, n).to(DEVICE) for n in (25, 14, 12)]
    X = torch.cat([at(U, level) for level, U in enumerate(designs)])
    Y = torch.cat([three_levels(U)[level] for level, U in enumerate(designs)])
    return exact(NonlinearGP, X, Y, levels=[0, 1, 2]), exact(AutoregressiveGP, X, Y, levels=[0, 1, 2])


def test_three_levels_with_no_nesting_are_linked_and_rho_is_the_slope_of_the_link():
    nonlinear, linear = nonlinear_model()
    U = grid(50)[3:-3]
    errors = [
        (model.posterior(at(U, 2)).mean - three_levels(U)[2]).square().mean().sqrt() for model in (nonlinear, linear)
    ]
    assert errors[0] < 0.03 < errors[1] / 3
    process = nonlinear.conditioned().process
    rho = nonlinear.covar_module.splitter()(process.augment(at(U, 2)))[2]
    assert (rho[:, :1] - 2 * three_levels(U)[0]).abs().median() < 0.1


def test_an_unlinked_level_changes_nothing_at_the_others():
    X, Y = data("autoregressive")
    model = exact(AutoregressiveGP, X, Y, levels=[1, 2], unlinked=[1])
    alone = KrigingGP(X[14:, :2], Y[14:], torch.zeros_like(Y[14:]), model.covar_module.kernels[1])
    ours, theirs = model.posterior(points("autoregressive", 5)), alone.posterior(points("kriging", 5))
    close(ours.mean, theirs.mean, atol=1e-6)
    close(ours.variance, theirs.variance, rtol=1e-5)


def test_a_column_that_varies_by_rounding_alone_is_constant():
    X = torch.cat([grid(8), column([0.3] * 7 + [0.1 + 0.2])], dim=-1)
    model = exact(KrigingGP, X, (5 * X[:, :1]).sin())
    close(model.posterior(tensor([[0.5, 0.301]])).mean, [[math.sin(2.5)]], atol=0.01)


def test_select_model_names_wild_rows_and_keeps_what_it_is_told():
    X, Y = grid(25), (6 * grid(25)).sin()
    Y[[3, 17]] += column([15, -4])
    Yvar = torch.zeros_like(Y)
    model = select_model(KrigingGP, X, Y, Yvar)
    assert model.wild_runs == [3, 17] and "Rows 3, 17 are wild" in str(mfbo.diagnose(model))
    close(model.posterior(X).mean, (6 * X).sin(), atol=1e-3)
    assert select_model(KrigingGP, X, Y, Yvar, keep=[3]).wild_runs == [17]
    fixed = select_model(KrigingGP, X, Y, Yvar, wild_runs=False, warp="asinh", jitter=False)
    assert (fixed.wild_runs, fixed.warp.name, fixed.jitter) == ([], "asinh", None)


def test_with_many_runs_the_form_is_chosen_on_some_and_a_wild_one_is_still_found(monkeypatch):
    monkeypatch.setattr("mfbo.models.surrogate.selection._MOST_RUNS", 60)
    X, Y = grid(150), (6 * grid(150)).sin() + 0.02 * randn(150, 1)
    Y[77] += 9
    model = select_model(KrigingGP, X, Y, torch.zeros_like(Y))
    assert model.wild_runs == [77] and len(model.train_targets) == 149 and 0.015 < model.jitter.variance.sqrt() < 0.025


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warp": "cube"}, "warp must be one of"),
        ({"warp": "log"}, "above zero or all below"),
        ({"link": "curved"}, "link must be one of"),
        ({"unlinked": [3]}, "some of the levels"),
        ({"link": "nonlinear", "rho": "linear"}, "takes no rho"),
        ({"wild_runs": [99]}, "rows of the data"),
        ({"keep": [99]}, "rows of the data"),
    ],
)
def test_a_bad_choice_is_refused(options, message):
    X, Y = data("autoregressive")
    with pytest.raises(ValueError, match=message):
        select_model(AutoregressiveGP, X, Y, levels=[1, 2], **options)
