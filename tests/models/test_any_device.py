"""A model takes points from any device, and answers on theirs."""

import pytest
import torch
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, Normalize, Warp
from botorch.posteriors import PosteriorList
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

import mfbo
from mfbo.models import KrigingGP, LogCostGP
from mfbo.numerics.random import forked
from tests.support import KINDS, build, close, data, off_the_cpu, points, rand, several_data

pytestmark = [off_the_cpu, pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")]


def kriging(response=lambda Y: Y, **options):
    X, Y = data("kriging")
    return KrigingGP(X, response(Y), 0 * response(Y), **options)


def perturbed():
    return ChainedInputTransform(scale=Normalize(2), perturb=InputPerturbation(rand(2, 2) / 9))


MODELS = {
    **{kind: lambda kind=kind: build(kind) for kind in KINDS},
    "log warp": lambda: kriging(torch.exp, warp="log"),
    "censored": lambda: kriging(lambda Y: Y.clamp_min(-0.2), hedged=True),
    "ensemble": lambda: mfbo.fit(kriging(hedged=True), "smc", samples=8, starts=1),
    "warped inputs": lambda: kriging(input_transform=Warp(2, [0, 1])),
    "perturbed inputs": lambda: kriging(input_transform=perturbed()),
    "several outputs": lambda: KrigingGP(*several_data("kriging")),
    "several warps": lambda: KrigingGP(*several_data("kriging"), warp=["asinh", None, None]),
}


def results(model, X):
    """Of every way to give a model points."""
    X = X.clone().requires_grad_()
    posterior = model.posterior(X)
    sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)  # Its draws are the same on any device.
    if isinstance(posterior, PosteriorList):
        sampler = ListSampler(*(SobolQMCNormalSampler(torch.Size([2]), seed) for seed in range(model.num_outputs)))
    yield from (posterior.mean, posterior.variance, sampler(posterior))
    yield torch.autograd.grad(model.posterior(X).mean.sum(), X)[0]
    X, Y = X.detach(), X.new_full((len(X), model.num_outputs), 0.5)
    yield model.posterior(X, observation_noise=True).variance
    yield model.posterior(X.repeat(90, 1)).variance
    yield model.condition_on_observations(X, Y, Y).posterior(X).mean
    yield model.fantasize(X, sampler).posterior(X).mean
    if model.num_outputs > 1:
        return
    yield model.posterior(X, observation_noise=X.new_ones(posterior.mean.shape[-2:])).variance
    yield model(X).covariance_matrix
    yield model.train()(X).covariance_matrix
    with forked(0):
        paths = draw_matheron_paths(model.eval(), torch.Size([2]))
    yield paths(X)


@pytest.mark.parametrize("name", MODELS)
def test_points_from_the_cpu_are_answered_there(name):
    model, X = MODELS[name](), points(name if name in KINDS else "kriging", 3, level=0)
    for there, here in zip(results(model, X), results(model, X.cpu()), strict=True):
        assert there.device == X.device and here.is_cpu
        close(here, there, rtol=1e-6, atol=1e-9)


def test_a_model_on_the_cpu_answers_on_the_device():
    model, X = build("warped").cpu(), points("warped", 3)
    for there, here in zip(results(model, X), results(model, X.cpu()), strict=True):
        assert there.device == X.device
        close(there, here, rtol=1e-6, atol=1e-9)


def test_a_cost_model_answers_on_the_cpu():
    X, Y = data("autoregressive")
    cost = LogCostGP(X, Y.exp(), levels=[1, 2])
    assert cost(X.cpu()).is_cpu and cost(X.cpu()).equal(cost(X).cpu())


def test_new_training_data_move_to_the_model():
    model, (X, Y) = build("kriging"), data("kriging", seed=1)
    model.set_train_data(X.cpu(), Y[:, 0].cpu())
    assert model.runs.X.equal(X) and model.runs.y.equal(Y[:, 0])
