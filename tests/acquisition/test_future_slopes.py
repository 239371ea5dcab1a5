"""Every criterion counts the slopes that a run will bring."""

import math

import pytest
import torch

import mfbo
from mfbo import acquisition
from mfbo.gp.belief import Observations
from tests.models.test_slopes import BOX, LEVELS, runs
from tests.support import DEVICE, off_the_cpu

TARGETS = torch.nn.functional.pad(runs(24, False, seed=3)[0], (0, 1), value=1.0)
CHEAP = torch.nn.functional.pad(runs(3, False, seed=4)[0], (0, 1), value=0.5).unsqueeze(-2)
CRITERIA = {
    "variance": lambda model: acquisition.VarianceSUR(model, TARGETS),
    "exceedance": lambda model: acquisition.ExceedanceSUR(model, 4.0, TARGETS),
    "statistic": lambda model: acquisition.StatisticSUR(model, TARGETS, torch.ones(24)),
    "knowledge": lambda model: acquisition.KnowledgeGradientSUR(model, TARGETS, own_target=True),
    "entropy": lambda model: acquisition.MaxValueEntropySUR(model, TARGETS),
    "quantile": lambda model: acquisition.ExpectedQuantileImprovement(model, None),
    "constrained": lambda model: acquisition.ConstrainedImprovement(model, None),
}


def model_whose_cheap_level(gives_slopes):
    """The same posterior either way: only what it expects of further runs differs."""
    X, Y, dY = runs(5, True)
    model = mfbo.models.AutoregressiveGP(X, Y, 0 * Y, bounds=BOX, train_dY=dY, **LEVELS)
    for kernel in model.covar_module.kernels:
        kernel.base_kernel.lengthscale = 0.3 * BOX.diff(dim=0)
    model.slopes.is_given[0] = gives_slopes
    return model


@pytest.mark.parametrize("name", CRITERIA)
def test_a_cheap_run_is_worth_more_with_its_slopes(name):
    sloped, plain = (CRITERIA[name](model_whose_cheap_level(flag)) for flag in (True, False))
    assert (sloped(CHEAP) > plain(CHEAP) + 1e-3).all()
    inputs = CHEAP[..., :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: sloped(torch.cat([x, CHEAP[..., 2:]], dim=-1)), inputs, atol=1e-4)
    together = sloped(CHEAP[:2].transpose(0, 1))
    sloped.set_X_pending(CHEAP[0])
    assert together.isfinite().all() and sloped(CHEAP[1:]).isfinite().all()


@off_the_cpu
@pytest.mark.parametrize("name", CRITERIA)
def test_on_a_device_a_criterion_has_the_values_of_the_cpu(name):
    model = model_whose_cheap_level(True)
    wanted = CRITERIA[name](model)(CHEAP)
    torch.testing.assert_close(CRITERIA[name](model.to(DEVICE))(CHEAP.to(DEVICE)).cpu(), wanted, rtol=0, atol=1e-4)


@off_the_cpu
def test_on_a_device_a_model_is_built_fitted_and_diagnosed():
    X, Y, dY = (each.to(DEVICE) for each in runs(8, True))
    model = mfbo.models.fit_surrogate(mfbo.models.AutoregressiveGP, X, Y, 0 * Y, bounds=BOX, train_dY=dY, **LEVELS)
    assert model.slopes.X.device.type == DEVICE.type and mfbo.diagnose(model).levels[1]["rmse"] < 0.2


def test_a_run_removes_the_variance_that_telling_its_slopes_does():
    model, (X, Y, dY) = model_whose_cheap_level(True), runs(5, True)
    X, Y, dY = torch.cat([X, CHEAP[0]]), torch.cat([Y, Y[:1]]), torch.cat([dY, dY[:1]])
    told = mfbo.models.AutoregressiveGP(X, Y, 0 * Y, bounds=BOX, train_dY=dY, **LEVELS)
    told.load_state_dict(model.state_dict())
    points = torch.cat([TARGETS, torch.nn.functional.pad(CHEAP[0, :, :2], (0, 1), value=1.0)])
    drops = (model.posterior(points).variance - told.posterior(points).variance)[:, 0]
    assert acquisition.VarianceSUR(model, TARGETS, log=False)(CHEAP[:1]) == pytest.approx(
        float(drops[:-1].mean()), rel=1e-6
    )
    _, _, covariance, own, nugget = model.belief().pairs(torch.cat([CHEAP[0], points[-1:]]))
    assert covariance**2 / (own + nugget) == pytest.approx(float(drops[-1]), rel=1e-6)


def test_the_knowledge_gradient_agrees_with_monte_carlo():
    model = model_whose_cheap_level(True)
    belief = model.belief()
    targets = belief.project(TARGETS)
    loadings = Observations(belief, belief.project(CHEAP[0]), belief.noise(CHEAP[0])).loadings(targets)
    z = torch.randn(200_000, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    wanted = (targets.mean + z @ loadings.T).amax(dim=-1).mean() - targets.mean.max()
    found = acquisition.KnowledgeGradientSUR(model, TARGETS, samples=2048, log=False)(CHEAP[:1])
    assert found == pytest.approx(float(wanted), rel=0.03)


def test_a_level_with_no_slopes_is_expected_to_bring_none_in_an_ensemble_too():
    X, Y, dY = runs(8, True)
    dY[::2] = math.nan
    model = mfbo.models.AutoregressiveGP(X, Y, 0 * Y, bounds=BOX, train_dY=dY, hedged=True, **LEVELS)
    model = mfbo.fit(model, "smc", 0, starts=1, samples=8)
    assert model.belief().slopes(CHEAP[0]) is None
    assert model.belief().slopes(TARGETS[:2]).rows.mean.shape == (8, 4)
    assert acquisition.VarianceSUR(model, TARGETS)(torch.cat([CHEAP, TARGETS[:2, None]])).isfinite().all()
