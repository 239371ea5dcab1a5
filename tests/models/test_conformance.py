"""What every model must do."""

import copy

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement, qMultiFidelityKnowledgeGradient
from botorch.acquisition import qMultiFidelityMaxValueEntropy as qEntropy
from botorch.cross_validation import loo_cv
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

import mfbo
from mfbo.numerics.random import forked
from tests.support import KINDS, build, close, data, fitted, points, randn

pytestmark = pytest.mark.parametrize("kind", KINDS)


def same_predictions(a, b, X, rtol=1e-6, atol=1e-8):
    first, second = a.posterior(X), b.posterior(X)
    close(first.mean, second.mean, rtol, atol)
    close(first.covariance_matrix, second.covariance_matrix, rtol, atol)


def rebuilt(kind, model, X, Y, noise=0.01):
    other = KINDS[kind][0](X, Y, torch.full_like(Y, noise))
    other.load_state_dict(model.state_dict())
    return other


def test_exact_runs_are_interpolated(kind):
    X, Y = data(kind)
    posterior = fitted(kind, 0.0).posterior(X)
    close(posterior.mean, Y, atol=1e-6)
    assert 0 <= posterior.variance.min() <= posterior.variance.max() < 1e-8


def test_every_route_gives_the_same_prediction(kind):
    model, X = fitted(kind), points(kind, 300)
    joint = model.posterior(X)
    singly = model.posterior(X.unsqueeze(-2))
    for mean, variance in [
        (singly.mean, singly.variance),
        (model(X).mean, model(X).variance),
        (joint.distribution.mean, joint.distribution.covariance_matrix.diagonal()),
    ]:
        close(mean.flatten(), joint.mean.flatten(), atol=1e-10)
        close(variance.flatten(), joint.variance.flatten(), atol=1e-10)


def test_observation_noise_is_added(kind):
    model, X = fitted(kind), points(kind, 4)
    # Under a warp a level's noise is the same everywhere on the warped scale, and a given one is carried over.
    noise, rtol = (torch.full_like(X[:, :1], 0.01), 0.2) if kind == "warped" else (True, 1e-7)
    close(model.posterior(X, observation_noise=noise).variance - model.posterior(X).variance, [[0.01]] * 4, rtol)


def test_conditioning_equals_a_model_of_all_the_runs(kind):
    model, (X, Y) = fitted(kind), data(kind)
    new, values = points(kind, 3, seed=5, level=0), randn(3, 1)
    noise = torch.full_like(values, 0.01) if kind == "warped" else None
    updated = model
    for rows in (slice(0, 2), slice(2, 3)):
        updated = updated.condition_on_observations(new[rows], values[rows], None if noise is None else noise[rows])
    same_predictions(updated, rebuilt(kind, model, torch.cat([X, new]), torch.cat([Y, values])), points(kind, 6))
    assert len(model.train_targets) == len(Y)


@pytest.mark.filterwarnings("ignore:Rows .* have no run at the same inputs")
def test_leave_one_out_equals_refits_at_the_same_hyperparameters(kind):
    model, (X, Y) = fitted(kind), data(kind)
    loo = model.leave_one_out()
    for i in range(len(X)):
        rest = torch.arange(len(X)) != i
        posterior = rebuilt(kind, model, X[rest], Y[rest]).posterior(X[i : i + 1])
        close(loo.mean[i], posterior.mean[0], atol=1e-8)
        close(loo.variance[i], posterior.variance[0], rtol=1e-6)


def test_botorchs_leave_one_out_agrees(kind):
    if kind == "multi-level":
        pytest.skip("It would leave an upper run without its partner.")
    model = fitted(kind)
    close(model.warp.inverse(loo_cv(model).posterior.mean.flatten()), model.leave_one_out().mean.flatten(), atol=1e-4)


def test_fantasies_are_conditioned_models_and_have_gradients(kind):
    model, X, test = fitted(kind), points(kind, 2, 2, level=0), points(kind, 3, seed=2)
    sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
    fantasies = model.fantasize(X, sampler)
    assert fantasies.batch_shape == (4, 2)
    Y = sampler(model.posterior(X, observation_noise=True))
    close(fantasies.posterior(test).mean[3, 1], model.condition_on_observations(X[1], Y[3, 1]).posterior(test).mean)

    def mean(inputs):
        return model.fantasize(torch.cat([inputs, X[..., 2:]], dim=-1), sampler).posterior(test).mean.sum()

    assert torch.autograd.gradcheck(mean, X[..., :2].clone().requires_grad_(), atol=1e-5)


@pytest.mark.parametrize("noise", [0.01, None])
def test_state_dict_carries_the_whole_fit(kind, noise):
    other = build(kind, noise)
    other.posterior(points(kind, 2))
    other.load_state_dict(fitted(kind, noise).state_dict())
    same_predictions(other, fitted(kind, noise), points(kind, 5), rtol=1e-12)


def test_fit_gpytorch_mll_fits_as_mfbo_does(kind):
    model = build(kind)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert not model.training
    same_predictions(model, mfbo.fit(build(kind)), points(kind, 5))


def test_float32_gives_the_same_answers(kind):
    model, X = fitted(kind), points(kind, 5)
    single = copy.deepcopy(model).to(torch.float32).posterior(X.float())
    assert single.mean.dtype == single.variance.dtype == torch.float32
    close(single.mean, model.posterior(X).mean, atol=1e-3)
    close(single.variance, model.posterior(X).variance, rtol=1e-2)


def test_results_do_not_depend_on_units_or_offsets(kind):
    (X, Y), test = data(kind), points(kind, 5)

    def moved(X):
        return torch.cat([X[:, :1] * 1e-6, X[:, 1:2] * 300 + 5000, X[:, 2:]], dim=-1)

    other = mfbo.fit(KINDS[kind][0](moved(X), 1e-7 * Y + 3e-5, torch.full_like(Y, 1e-16)), starts=2)
    posterior, expected = other.posterior(moved(test)), fitted(kind).posterior(test)
    close((posterior.mean - 3e-5) * 1e7, expected.mean, atol=1e-4)
    close(posterior.variance * 1e14, expected.variance, rtol=1e-3)


def test_a_batch_is_separate_models(kind):
    # A batch shares its warp, which only its distinct values set.
    X, Y = (torch.stack(parts) for parts in zip(data(kind), data(kind, seed=int(kind != "warped")), strict=True))
    batch = mfbo.fit(KINDS[kind][0](X, Y, torch.full_like(Y, 0.01)), starts=2)
    test = points(kind, 4)
    close(batch.posterior(test).mean[0], fitted(kind).posterior(test).mean, atol=1e-3)
    assert batch.leave_one_out().mean.shape == Y.shape


@pytest.mark.parametrize("noise", [0.01, None])
@pytest.mark.parametrize("name", ["noisy EI", "knowledge gradient", "entropy"])
def test_botorchs_acquisitions_run_with_gradients(kind, name, noise):
    model = fitted(kind, noise)
    X = points(kind, 3, 1, level=0)

    def project(X):
        return torch.cat([X[..., :2], torch.ones_like(X[..., 2:]) * KINDS[kind][1][-1]], -1) if KINDS[kind][1] else X

    with forked(0):
        if name == "noisy EI":
            acquisition, X = qLogNoisyExpectedImprovement(model, project(data(kind)[0][:14])), project(X)
        elif name == "knowledge gradient":
            acquisition = qMultiFidelityKnowledgeGradient(model, num_fantasies=4, project=project)
            X = torch.cat([X, points(kind, 3, 4, seed=3)], dim=-2)
        else:
            acquisition = qEntropy(model, points(kind, 50), num_fantasies=2, num_y_samples=16, project=project)
        value = acquisition(X.requires_grad_())
    (gradient,) = torch.autograd.grad(value.sum(), X)
    assert value.shape == (3,) and value.isfinite().all() and value.std() > 0
    assert gradient.isfinite().all() and gradient.abs().max() > 0


def test_fitting_leaves_the_global_generator_alone(kind):
    before = torch.get_rng_state()
    mfbo.fit(build(kind), starts=2)
    assert torch.equal(before, torch.get_rng_state())
