import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RQKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior
from scipy.stats import multivariate_normal

import mfbo
from mfbo.errors import FitError
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.models import KrigingGP
from tests.support import DEVICE, KINDS, build, close, column, data, fitted, points, rand, randn, reference_model


def test_ordinary_kriging_matches_the_reference_values():
    posterior = reference_model().posterior(column([0.1, 0.4, 0.5, 0.62]))
    mean = [0.48976834391948354, -0.43589095159121294, -0.6150081468853713, -0.39336489754586024]
    variance = [0.5556840403614507, 0.5565265771516609, 0.019677436696668226, 0.6095422497573594]
    close(posterior.mean, column(mean))
    close(posterior.variance, column(variance))


@pytest.mark.parametrize(
    ("kind", "basis"),
    [
        ("linear kriging", lambda X: torch.cat([X[:, :1] ** 0, X], -1)),
        ("autoregressive", lambda X: torch.stack([X[:, 2] == 1, X[:, 2] == 2], -1).double()),
        ("additive", lambda X: X[:, :1] ** 0),
    ],
)
def test_the_posterior_equals_a_dense_universal_kriging_solve(kind, basis):
    model, (X, Y), test = fitted(kind), data(kind), points(kind, 4)
    with torch.no_grad():
        K, cross, prior = (model.covar_module(a, b).to_dense() for a, b in [(X, X), (X, test), (test, test)])
    F, p = basis(X), basis(X).shape[1]
    noise = 0.01 * torch.eye(len(X), dtype=X.dtype, device=DEVICE)
    system = torch.cat([torch.cat([K + noise, F], 1), torch.cat([F.T, F.new_zeros(p, p)], 1)])
    right = torch.cat([cross, basis(test).T])
    weights = torch.linalg.solve(system, right)
    close(model.posterior(test).mean, weights[: len(X)].T @ Y, atol=1e-8)
    close(model.posterior(test).covariance_matrix, prior - weights.T @ right, atol=1e-8)


def test_replicates_give_the_likelihood_and_posterior_of_the_raw_runs():
    X = rand(5, 1).repeat(4, 1)
    Y = (5 * X).sin() + 0.2 * randn(20, 1)
    model = KrigingGP(X, Y)
    assert model.sites().merged.X.shape == (5, 1)
    target = LogPosterior(model, "mle")
    ours, dense = [], []
    for theta in 0.4 * randn(2, target.hyperparameters.size):
        target.hyperparameters.write(theta)
        K = model.covar_module(X).to_dense() + model.likelihood.noise * torch.eye(20, device=DEVICE)
        K, y = K.detach().cpu().numpy(), Y[:, 0].cpu().numpy()
        mean = np.linalg.solve(K, y).sum() / np.linalg.inv(K).sum()
        dense.append(multivariate_normal(np.full(20, mean), K).logpdf(y))
        ours.append(float(target.log_likelihood(theta)))
    close(ours[1] - ours[0], dense[1] - dense[0], rtol=1e-6)
    expected = 1 / np.diag(np.linalg.inv(K + 1e4))
    close(model.leave_one_out(observation_noise=True).variance[:, 0], expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["map", "mle"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "multi-level"])
def test_the_analytic_gradient_of_the_log_posterior_is_right(kind, method):
    target = LogPosterior(build(kind, None), method)
    theta = 0.3 * randn(2, target.hyperparameters.size)
    assert torch.autograd.gradcheck(target, theta.requires_grad_(), eps=1e-5, atol=1e-4, fast_mode=True)


def test_a_fit_recovers_the_lengthscale_and_noise_of_a_drawn_path():
    X, truth = rand(150, 1), ScaleKernel(MaternKernel(2.5)).to(DEVICE, torch.float64)
    truth.base_kernel.lengthscale = 0.1
    K = truth(X).to_dense().detach() + 0.01 * torch.eye(150, device=DEVICE)
    model = mfbo.fit(KrigingGP(X, torch.linalg.cholesky(K) @ randn(150, 1), nu=2.5), "mle")
    assert model.covar_module.base_kernel.lengthscale.item() == pytest.approx(0.1, rel=0.35)
    assert model.likelihood.noise.item() == pytest.approx(0.01, rel=0.3)


def test_a_warm_start_reaches_the_same_fit_in_fewer_evaluations(monkeypatch):
    calls, original = [], LogPosterior.with_gradient
    earlier = fitted("autoregressive")
    monkeypatch.setattr(LogPosterior, "with_gradient", lambda *args: calls.append(1) or original(*args))
    warm = mfbo.fit(build("autoregressive"), warm_start=earlier)
    assert 0 < len(calls) <= 4
    close(warm.posterior(points("autoregressive", 3)).mean, earlier.posterior(points("autoregressive", 3)).mean, 1e-2)


def test_any_gpytorch_kernel_is_fitted_with_its_own_priors_and_fixed_parameters():
    X, Y = data("kriging")
    kernel = ScaleKernel(RQKernel(lengthscale_prior=LogNormalPrior(math.log(0.37), 0.001))) + PeriodicKernel()
    kernel.kernels[1].raw_period_length.requires_grad_(False)
    period = kernel.kernels[1].period_length.item()
    model = mfbo.fit(KrigingGP(X, Y, torch.zeros_like(Y), kernel), starts=2)
    assert kernel.kernels[0].base_kernel.lengthscale.item() == pytest.approx(0.37, rel=0.01)
    assert kernel.kernels[1].period_length.item() == pytest.approx(period)
    close(model.posterior(X).mean, Y, atol=1e-6)


def test_a_fit_that_fails_says_so_and_changes_nothing(monkeypatch):
    model = build("kriging")
    before = model.posterior(points("kriging", 3)).mean
    monkeypatch.setattr(LogPosterior, "with_gradient", lambda self, theta, *_: (theta.sum(-1) * math.nan, theta))
    with pytest.raises(FitError, match="not finite"):
        mfbo.fit(model)
    close(model.posterior(points("kriging", 3)).mean, before)


def test_setting_a_parameter_changes_the_next_prediction():
    model, X = reference_model(), column([0.1])
    before = model.posterior(X).variance
    model.covar_module.lengthscale = 0.5
    assert model.posterior(X).variance < before / 5


def test_too_many_points_are_refused():
    with pytest.raises(ValueError, match="200,000 distinct points"):
        KrigingGP(rand(200_001, 2), rand(200_001, 1))
