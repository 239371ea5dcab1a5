"""Functions drawn from the posterior, through BoTorch's own tools."""

import functools

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import AppendFeatures, Warp
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RQKernel, ScaleKernel

import mfbo
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP
from mfbo.numerics.random import forked
from tests.support import KINDS, build, close, data, grid, points, rand, randn, several_data, tensor

pytestmark = pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
COUNT = 2000


def draw(model, *shape, seed=0):
    with forked(seed):
        return draw_matheron_paths(model, torch.Size(shape))


def with_samples(model):
    """An ensemble of three members near the model's own values."""
    for part in model.parts_to_fit():
        hyperparameters = part.hyperparameters()
        theta = hyperparameters.read().detach()
        part.samples = hyperparameters.pack(theta + 0.3 * randn(3, *theta.shape))
    return model


def batch():
    X, Y = map(torch.stack, zip(data("autoregressive"), data("autoregressive", 1), strict=True))
    return AutoregressiveGP(X, Y * tensor([1, 50]).view(2, 1, 1), levels=[1, 2])


def categories():
    X, Y = data("kriging")
    return KrigingGP(torch.stack([X[:, 0], (2 * X[:, 1]).round()], dim=-1), Y, categorical_features=[1])


def nearly_singular():
    X = grid(40)
    return KrigingGP(X, (3 * X).sin(), 0 * X, nu=torch.inf)


def fitted_to_a_quadratic():
    """Its variance is at the limit of rounding, where random features of the prior would give almost none."""
    X = rand(60, 2)
    return mfbo.fit(KrigingGP(X, X.square().sum(dim=-1, keepdim=True), 0 * X[:, :1]), starts=1)


def own_kernel():
    return KrigingGP(*data("kriging"), None, ScaleKernel(RQKernel(ard_num_dims=2)))


def anywhere(kind):
    """Points at each level, of which some are outside the runs' range and some are runs."""
    X = torch.cat([points(kind, 6, level=0), points(kind, 6, seed=2), data(kind)[0][-2:]])
    X[::5, :2] *= 1.7
    return X


def errors(model, X):
    """The paths' largest errors in the mean and the deviation, in standard errors, and in a correlation."""
    values = model.warp(draw(model, COUNT, 1)(X).squeeze(1))
    belief = model.belief()
    exact = belief.project(X)
    std = exact.variance.sqrt()
    scores = (values - exact.mean) / std
    correlation = torch.einsum("k...i,k...j->...ij", scores, scores) / COUNT
    correlation -= belief.joint(exact) / (std.unsqueeze(-1) * std.unsqueeze(-2))
    gaps = (scores.mean(dim=0) * COUNT**0.5, (scores.std(dim=0) - 1) * (2 * COUNT) ** 0.5, correlation)
    return [float(gap.abs().max()) for gap in gaps]


CASES = {
    **{kind: (functools.partial(build, kind), anywhere(kind)) for kind in KINDS},
    **{f"exact {kind}": (functools.partial(build, kind, 0.0), anywhere(kind)) for kind in KINDS},
    **{
        f"{kind} ensemble": (lambda kind=kind: with_samples(build(kind)), anywhere(kind))
        for kind in ("additive", "nonlinear", "multi-level")
    },
    "categories": (categories, torch.cat([rand(9, 1), (2 * rand(9, 1, seed=3)).round()], dim=-1)),
    "exact solution": (
        lambda: AdditiveFidelityGP(*data("additive"), target=0),
        anywhere("additive") * tensor([1, 1, 0]),
    ),
    "log": (lambda: KrigingGP(data("kriging")[0], data("kriging")[1].exp(), warp="log"), anywhere("kriging")),
    "own kernel": (own_kernel, anywhere("kriging")),
    "own kernel ensemble": (lambda: with_samples(own_kernel()), anywhere("kriging")),
    "warped inputs": (lambda: with_samples(KrigingGP(*data("kriging"), None, None, Warp(2, [0]))), anywhere("kriging")),
    "batch": (batch, anywhere("autoregressive")),
    "batch of ensembles": (lambda: with_samples(batch()), anywhere("autoregressive")),
    "fantasies": (lambda: build("kriging").condition_on_observations(rand(2, 2), randn(3, 2, 1)), anywhere("kriging")),
    "nearly singular": (nearly_singular, 1.4 * rand(14, 1) - 0.2),
    "nearly singular fit": (fitted_to_a_quadratic, anywhere("kriging")),
    "twelve inputs": (lambda: KrigingGP(rand(30, 12), randn(30, 1)), rand(14, 12, seed=1)),
}


@pytest.mark.parametrize("name", CASES)
def test_paths_have_the_posteriors_moments(name):
    make, X = CASES[name]
    mean, std, correlation = errors(make(), X)
    assert mean < 4.5 and std < 4.5 and correlation < 0.12


def test_paths_have_the_moments_that_posterior_gives_in_the_outputs_units():
    X, Y = several_data("autoregressive")
    model, at = AutoregressiveGP(X, 100 * Y + 7, levels=[1, 2]), anywhere("autoregressive")
    values, posterior = torch.stack(draw(model, COUNT)(at), dim=-1), model.posterior(at)
    scores = (values - posterior.mean) / posterior.variance.sqrt()
    assert scores.mean(dim=0).abs().max() < 0.1 and (scores.std(dim=0) - 1).abs().max() < 0.07


@pytest.mark.parametrize("kind", ["kriging", "warped", "additive", "nonlinear", "multi-level"])
def test_a_path_is_one_differentiable_function(kind):
    path, X = draw(build(kind), 2), points(kind, 3)
    close(path(X)[:, 1], path(X[1:2])[:, 0], atol=1e-6)
    close(path(X.view(3, 1, 1, -1)).squeeze(-1).T, path(X), atol=1e-6)
    close(draw(build(kind), 2)(X), path(X))
    step = torch.zeros_like(X).index_fill(-1, tensor([0]).long(), 1e-4)
    slope = torch.autograd.grad(path(X.requires_grad_()).sum(), X)[0][:, 0]
    close(slope, (path(X + step) - path(X - step)).sum(dim=0) / 2e-4, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("kind", KINDS)
def test_thompson_sampling_works(kind):
    X = points(kind, 3, 2).requires_grad_()
    with forked(0):
        values = PathwiseThompsonSampling(with_samples(build(kind)))(X)
    assert values.shape == (3,) and torch.autograd.grad(values.sum(), X)[0].isfinite().all()


@pytest.mark.parametrize("ensemble", [False, True])
def test_optimal_samples_are_near_a_known_optimum(ensemble):
    X = grid(12)
    model = KrigingGP(X, 5 - (X - 0.3).square(), 0 * X)
    with forked(0):
        where, best = get_optimal_samples(
            with_samples(model) if ensemble else model, tensor([[0], [1]]).cpu(), 2, 64, 2
        )
    assert where.shape == ((2, 3, 1) if ensemble else (2, 1))
    assert (where - 0.3).abs().max() < 0.05 and (best - 5).abs().max() < 0.01


def test_optimal_samples_of_several_outputs_at_the_target():
    model = AutoregressiveGP(*several_data("autoregressive"), None, None, AppendFeatures(tensor([[2]])), levels=[1, 2])
    weights = ScalarizedPosteriorTransform(tensor([1, 0, 1]).cpu())
    with forked(0):
        where, values = get_optimal_samples(model, tensor([[0, 0], [1, 1]]).cpu(), 1, 32, 1, weights)
    assert values.shape == (1, 3)
    posterior = model.posterior(where)
    assert ((values - posterior.mean).abs() < 5 * posterior.variance.sqrt()).all()


def test_a_path_outlives_a_new_fit_and_other_samplers_are_refused():
    model, X = build("kriging"), points("kriging", 3)
    path = draw(model)
    before = path(X)
    mfbo.fit(model, starts=1)
    close(path(X), before)
    with pytest.raises(UnsupportedError, match="prior_sampler"):
        draw_matheron_paths(model, torch.Size([1]), prior_sampler=print)
