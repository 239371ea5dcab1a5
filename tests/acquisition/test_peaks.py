import math

import pytest
import torch
from gpytorch.kernels import RBFKernel

from mfbo.acquisition import ExpectedQuantileImprovement, PlugInExpectedImprovement
from mfbo.acquisition.peaks import LocalImprovement, Peak, best_lesser_peak
from mfbo.acquisition.switch import Switch
from mfbo.models import AutoregressiveGP, KrigingGP
from tests.support import at, close, column, grid, rand, randn, tensor

BOX = column([0, 1])
X = column([0.02, 0.12, 0.18, 0.2, 0.22, 0.28, 0.38, 0.5, 0.6, 0.72, 0.88, 0.98])


def hills(x, second=0.7):
    return (-(((x - 0.2) / 0.1) ** 2)).exp() + second * (-(((x - 0.78) / 0.12) ** 2)).exp()


def kriging(X, Y):
    kernel = RBFKernel().double()
    kernel.lengthscale = tensor(0.1).cpu()
    return KrigingGP(X, Y, torch.zeros_like(Y), kernel)


def lesser_peak_of(X, Y, negligible=1e-3, **options):
    options = {"maximize": True, "allowed": None, "integer_dims": [], "seed": 0} | options
    return best_lesser_peak(kriging(X, Y), X, BOX, tensor(negligible).expand(X.shape[:-2]), **options)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_lesser_peak_is_the_best_run_on_the_other_hill_and_reaches_half_way_to_a_better_one(sign):
    peak = lesser_peak_of(X, sign * hills(X), maximize=sign > 0)
    assert peak.found and peak.center.item() == 0.72 and peak.radius.item() == pytest.approx((0.72 - 0.22) / 2)
    assert ((peak.cloud - peak.center).abs() < peak.radius).all()


def test_a_slope_a_climbed_hill_and_a_forbidden_one_are_no_lesser_peaks():
    assert not lesser_peak_of(X, -((X - 0.2) ** 2)).found
    climbed = torch.cat([X, column([0.76, 0.78, 0.8])])
    assert not lesser_peak_of(climbed, hills(climbed)).found
    assert not lesser_peak_of(X, hills(X), allowed=lambda X: X[..., 0] < 0.5).found
    assert not lesser_peak_of(X, hills(X), negligible=1.0).found


def test_each_model_of_a_batch_has_its_own_lesser_peak():
    peak = lesser_peak_of(torch.stack([X, 1 - X, X]), torch.stack([hills(X), hills(X), -((X - 0.2) ** 2)]))
    assert peak.found.tolist() == [True, True, False]
    close(peak.center[:2].flatten(), [0.72, 0.28])


def two_level_gain():
    runs = torch.cat([at(X, 1), at(X[::3], 2)])
    Y = hills(runs[:, :1]) + 0.1 * (runs[:, 1:] - 1) * (5 * runs[:, :1]).sin()
    model = AutoregressiveGP(runs, Y, torch.zeros_like(Y), levels=[1, 2])
    center = tensor([[0.72, 2]])
    return model, LocalImprovement(model, Peak(tensor(1).bool(), center, tensor([[0.25, math.inf]]), center), True)


@pytest.mark.parametrize("level", [1, 2])
def test_local_improvement_agrees_with_monte_carlo(level):
    model, gain = two_level_gain()
    with torch.no_grad():
        to_beat = model.posterior(at(X[(X - 0.72).abs() <= 0.25].unsqueeze(-1), 2)).mean.max()
        pair = model.posterior(tensor([[0.8, 2], [0.8, level]])).distribution
        value = gain(tensor([[[0.8, level]]])).exp()
    (variance, covariance), (_, own) = pair.covariance_matrix
    improvement = (pair.mean[0] + variance.sqrt() * randn(400_000) - to_beat).clamp_min(0).mean()
    close(value[0], improvement * covariance**2 / (variance * own) * math.exp(-((0.08 / 0.25) ** 4)), rtol=0.01)


@pytest.mark.parametrize("q", [1, 2])
def test_local_improvement_has_the_right_gradient(q):
    gain = two_level_gain()[1]
    gain.set_X_pending(tensor([[0.66, 1]]))
    inputs = (0.75 + 0.1 * rand(3, q, 1)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: gain(at(x, 1)), inputs, atol=1e-4)


def test_a_switch_gives_each_model_its_own_criterion_and_passes_pending_runs_on():
    model = kriging(torch.stack([X, 1 - X]), hills(X).expand(2, -1, -1))

    def gains():
        return {0: ExpectedQuantileImprovement(model, 0.1), 5: PlugInExpectedImprovement(model, False)}

    switch, alone, candidates = Switch(gains(), tensor([5, 0]).long()), gains(), grid(7)[:, None, None]
    for gain in (switch, *alone.values()):
        gain.set_X_pending(column([0.8]))
    close(switch(candidates), torch.stack([alone[5](candidates)[:, 0], alone[0](candidates)[:, 1]], dim=-1))
