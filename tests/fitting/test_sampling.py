import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.transforms import is_ensemble

import mfbo
from mfbo.acquisition import VarianceSUR
from mfbo.errors import FitWarning
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.models import KrigingGP
from tests.support import DEVICE, KINDS, build, close, data, grid, points, rand, randn, tensor

BOX = tensor([[0], [1]])


def two_hyperparameters(n=7, outlier=0.0):
    X = grid(8)[:n]
    Y = (7 * X).sin() + outlier * (X > 0.9)
    return KrigingGP(X, Y, torch.full_like(Y, 0.01), nu=2.5, bounds=BOX)


def sampled(model):
    return model.hyperparameters().unpack(model.samples)


def agrees_with_quadrature(model, tolerance):
    ticks = torch.linspace(-4, 4, 81, dtype=torch.float64, device=DEVICE)
    theta = torch.cartesian_prod(ticks, ticks)
    weights = LogPosterior(model, "smc")(theta).softmax(dim=0)
    mean = weights @ theta
    std = (weights @ (theta - mean).square()).sqrt()
    close((sampled(model).mean(dim=0) - mean) / std, [0, 0], atol=tolerance)
    close(sampled(model).std(dim=0), std, rtol=tolerance)


@pytest.mark.parametrize(("method", "samples", "tolerance"), [("smc", 2048, 0.08), ("nuts", 128, 0.3)])
@pytest.mark.slow
def test_samples_agree_with_quadrature(method, samples, tolerance):
    state = torch.get_rng_state()
    agrees_with_quadrature(mfbo.fit(two_hyperparameters(), method, samples=samples), tolerance)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("outlier", "tempered"), [(0.0, False), (25.0, True)])
@pytest.mark.slow
def test_particles_follow_a_new_run_and_are_tempered_if_it_surprises_them(outlier, tempered):
    before, after = mfbo.fit(two_hyperparameters(), "smc", samples=1024), two_hyperparameters(8, outlier)
    conditioned = before.condition_on_observations(grid(8)[7:], after.train_targets[7:, None])
    for model in (mfbo.fit(after, "smc", samples=1024, warm_start=before), mfbo.fit(conditioned, "smc", samples=1024)):
        assert (model.fit_diagnostics["stages"] > 2) == tempered
        agrees_with_quadrature(model, 0.15)


def drawn_from_the_prior(count):
    """A batch of models whose data were drawn from their own prior, with its true values, and a held-out run."""
    X, noise = rand(count, 7, 1), 1e-3
    template = KrigingGP(
        X[:, :6], tensor([[0], [1]] * 3).expand(count, -1, -1), tensor([[noise]] * 6), nu=2.5, bounds=BOX
    )
    theta = randn(count, 2, seed=1)
    template.hyperparameters().write(theta)
    K = template.covar_module(X).to_dense().detach() + noise * torch.eye(7, device=DEVICE)
    Y = torch.linalg.cholesky(K) @ randn(count, 7, 1, seed=2)
    template.set_train_data(targets=Y[:, :6, 0])
    template.hyperparameters().write(0 * theta)
    return template, theta, X[:, 6:], Y[:, 6:]


@pytest.mark.parametrize(("method", "count", "tolerance"), [("smc", 200, 0.07), ("nuts", 40, 0.14)])
@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
@pytest.mark.slow
def test_intervals_have_their_nominal_coverage_on_data_from_the_prior(method, count, tolerance):
    model, theta, X, Y = drawn_from_the_prior(count)
    mfbo.fit(model, method, samples=48, starts=2)
    posterior = model.posterior(X, observation_noise=True)
    assert model.batch_shape == (count, 48) and posterior.mean.shape == (count, 48, 1, 1)
    run = torch.special.ndtr((Y.unsqueeze(1) - posterior.mean) / posterior.variance.sqrt()).mean(dim=1).flatten()
    for ranks in (run, (sampled(model) < theta).double().mean(dim=0).flatten()):
        close(((ranks > 0.1) & (ranks < 0.9)).double().mean(), 0.8, rtol=0, atol=tolerance)


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
@pytest.mark.parametrize("kind", ["additive", "multi-level"])
def test_an_ensemble_follows_botorchs_conventions(kind):
    model, X = (
        mfbo.fit(build(kind, None if kind == "additive" else 0.01), "smc", samples=8, starts=1),
        points(kind, 3, 2, level=0),
    )
    posterior = model.posterior(X)
    assert is_ensemble(model) and model.batch_shape == (8,) and model.leave_one_out().mean.shape == (8, 21, 1)
    assert (
        posterior.mean.shape == (3, 8, 2, 1)
        and posterior.mixture_mean.shape == (3, 2, 1)
        and posterior.mean.std(dim=1).min() > 0
    )
    assert model.fantasize(X, SobolQMCNormalSampler(torch.Size([4]), seed=0)).posterior(X).mean.shape == (4, 3, 8, 2, 1)
    assert qLogNoisyExpectedImprovement(model, points(kind, 4))(X).isfinite().all()
    other = build(kind, None if kind == "additive" else 0.01)
    other.load_state_dict(model.state_dict())
    close(other.posterior(X).mean, posterior.mean)
    assert mfbo.fit(other, starts=1).batch_shape == ()


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
def test_each_of_a_batch_of_ensembles_scores_as_it_would_alone():
    X, Y = (torch.stack(parts) for parts in zip(data("additive"), data("additive", seed=1), strict=True))
    batch = mfbo.fit(KINDS["additive"][0](X, Y), "smc", samples=8, starts=1)
    alone, targets, new = build("additive", None, seed=1), points("additive", 9), points("additive", 3, 2, 1, seed=2)
    alone.samples = batch.samples[:, 1]
    close(VarianceSUR(batch, targets)(new)[:, 1], VarianceSUR(alone, targets)(new[:, 1]), rtol=1e-6)


def test_the_plug_in_option_gives_the_mode_and_keeps_the_particles():
    model = mfbo.fit(two_hyperparameters(), "smc", plug_in=True)
    close(model.posterior(grid(5)).mean, mfbo.fit(two_hyperparameters()).posterior(grid(5)).mean, atol=1e-2)
    assert "stages" in mfbo.fit(two_hyperparameters(8), "smc", warm_start=model).fit_diagnostics


def test_a_sampler_that_cannot_move_warns(monkeypatch):
    model = mfbo.fit(two_hyperparameters())
    original = LogPosterior.log_likelihood
    monkeypatch.setattr(
        LogPosterior, "log_likelihood", lambda self, t: original(self, t) + 1e4 * (1e5 * t.detach()).sin().sum(-1)
    )
    with pytest.warns(FitWarning, match="mixed poorly.*correlation_with_start"):
        mfbo.fit(model, "smc", samples=16, starts=1)
