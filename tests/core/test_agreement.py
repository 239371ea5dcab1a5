"""The core's values and hand-written gradients are those of torch's operators and autograd, for every model."""

import copy
import functools

import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior

import mfbo
from mfbo.core import compiled, fused, place
from mfbo.core.place import through_torch
from mfbo.core.portable import Portable
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.inference.bfgs import value_and_gradient
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, FractionGP, KrigingGP, NonlinearGP
from tests.support import close, rand, randn, tensor

HEDGED = {"hedged": True, "jitter": True}
DEFAULT = HEDGED | {"trend": "learned", "wide_priors": True}
THREE, STEPS = [1, 2, 3], [1.0, 0.5, 0.2]


def chain(**options):
    return functools.partial(AutoregressiveGP, levels=THREE, **options), THREE


def with_kernel(make):
    return lambda *data: KrigingGP(*data, make(batch_shape=data[0].shape[:-2]).double()), []


def in_logarithms(model_class, fidelities, **options):
    """Some runs are below the bounds, and a few below the floor of the logarithm."""
    bounds = tensor([[0.5, 0, 0.02], [1, 1, 1]])
    return functools.partial(model_class, bounds=bounds, log_inputs=[0, 2], **options), fidelities


def bounded(**options):
    base = MaternKernel(1.5, ard_num_dims=3, lengthscale_constraint=Interval(0.05, 4.0), **options)
    return ScaleKernel(base, outputscale_constraint=GreaterThan(0.01), **options)


def summed(**options):
    first = RBFKernel(active_dims=[0, 2], lengthscale_prior=GammaPrior(3.0, 6.0), **options)
    return ScaleKernel(first, **options) + ScaleKernel(MaternKernel(active_dims=[1], **options), **options)


def partly_fixed(**options):
    kernel = ScaleKernel(MaternKernel(ard_num_dims=3, **options), **options)
    kernel.raw_outputscale.requires_grad_(False)
    return kernel


MODELS = {
    "kriging": (KrigingGP, []),
    "default kriging": (functools.partial(KrigingGP, **DEFAULT), []),
    **{f"nu {nu}": (functools.partial(KrigingGP, nu=nu), []) for nu in (0.5, 1.5, 7.5, torch.inf)},
    "linear trend": chain(trend="linear"),
    "warped": chain(warp="asinh"),
    "default chain": chain(**DEFAULT),
    "unlinked": chain(unlinked=[2], **DEFAULT),
    "unordered": chain(ordered=False, uses={1: [0, 2]}, **DEFAULT),
    "categories": chain(categorical_features={2: 3}, **DEFAULT),
    "nonlinear": (functools.partial(NonlinearGP, levels=THREE, **HEDGED), THREE),
    "nonlinear unlinked": (functools.partial(NonlinearGP, levels=THREE, unlinked=[2]), THREE),
    "additive": (functools.partial(AdditiveFidelityGP, jitter=True), STEPS),
    "pure power": (functools.partial(AdditiveFidelityGP, bends=False, target=0.2), STEPS),
    "default mesh": (functools.partial(AdditiveFidelityGP, **DEFAULT), STEPS),
    "fraction": (functools.partial(FractionGP, **DEFAULT), [0.1, 0.5, 1.0]),
    "logarithms": in_logarithms(KrigingGP, [], **DEFAULT),
    "chain in logarithms": in_logarithms(AutoregressiveGP, THREE, levels=THREE, **DEFAULT),
    "mesh in logarithms": in_logarithms(AdditiveFidelityGP, STEPS, **DEFAULT),
    "bounded kernel": with_kernel(bounded),
    "summed kernel": with_kernel(summed),
    "partly fixed": with_kernel(partly_fixed),
}
each_model = pytest.mark.parametrize("name", MODELS)


def points(name, *shape, seed):
    X, levels = rand(*shape, 3, seed=seed), MODELS[name][1]
    X[..., 2] = (2 * X[..., 2]).round() if name == "categories" else X[..., 2]
    column = tensor(levels).repeat(shape[-1])[: shape[-1], None].expand(*shape, 1) if levels else X[..., :0]
    return torch.cat([X, column], dim=-1)


def model_of(name, noise=0.0, batch=(), gap=None):
    """It has replicates, and two levels at the same inputs. With a `gap`, runs come in pairs so far apart."""
    X = points(name, *batch, 21, seed=0)
    X[..., 4, :3] = X[..., 3, :3]
    twins = X[..., :9, :] + tensor([gap or 0.0, *[0] * (X.shape[-1] - 1)])
    X = torch.cat([X, twins], dim=-2)
    Y = (5 * X[..., :1]).sin() * X[..., -1:] + X[..., 1:2] ** 2 + X[..., 2:3]
    Y = Y if noise == 0 else Y + 0.1 * randn(*Y.shape)
    return MODELS[name][0](X, Y, None if noise is None else torch.full_like(Y, noise))


@pytest.fixture(params=["fused", *(pytest.param(name, marks=pytest.mark.slow) for name in ("compiled", "portable"))])
def routines(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setattr(place, "cpu_routines", Portable)
    elif not isinstance(compiled.cpu_routines(), compiled.Compiled):
        pytest.skip("There is no C compiler.")
    elif request.param == "compiled":
        monkeypatch.setattr(fused, "LAPACK_FROM", 0)


def agree(found, expected, tolerance=1e-6):
    """As shares of the largest entry."""
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.shape == theirs.shape and theirs.isfinite().all()
        close(ours, theirs, rtol=0, atol=tolerance * float(theirs.detach().abs().max()))


def posteriors(model, method="map"):
    with through_torch():
        twin = LogPosterior(model, method)
    return LogPosterior(model, method), twin


def vectors(target, count=3):
    theta = 0.25 * randn(count, *target.hyperparameters.batch_shape, target.hyperparameters.size, seed=3)
    theta[0] = 0
    return theta


@each_model
@pytest.mark.parametrize(("noise", "batch", "method"), [(None, (2,), "map"), (0.01, (), "mle"), (None, (), "smc")])
def test_the_log_posterior_and_its_gradient(name, noise, batch, method, routines, monkeypatch):
    ours, twin = posteriors(model_of(name, noise, batch), method)
    theta = vectors(ours)
    expected = value_and_gradient(twin, theta)
    monkeypatch.delattr("mfbo.fitting.log_posterior.log_likelihood")
    agree(value_and_gradient(ours, theta), expected, 1e-9 if name != "nu 0.5" else 1e-7)
    agree([ours(theta), ours(theta[1])], [expected[0], expected[0][1]], 1e-9)


@each_model
def test_the_log_posterior_of_exact_runs(name, routines):
    ours, twin = posteriors(model_of(name))
    agree(value_and_gradient(ours, vectors(ours)), value_and_gradient(twin, vectors(ours)))


@pytest.mark.parametrize("name", ["kriging", "nu inf", "warped", "default chain", "default mesh", "nonlinear"])
@pytest.mark.parametrize("gap", [1e-4, 1e-6])
def test_a_nearly_singular_log_posterior(name, gap, routines):
    """Past a condition number of 1e10, autograd's own result changes by over 1e-6 with the order of the runs."""
    model = model_of(name, gap=gap)
    X, Y = model.runs.X.flip(0), model.warp.inverse(model.runs.y).flip(0).unsqueeze(-1)
    targets = (*posteriors(model), posteriors(MODELS[name][0](X, Y, 0 * Y))[1])
    found, expected, reordered = (value_and_gradient(target, vectors(target)) for target in targets)
    rounding = max(float((a - b).abs().max() / b.abs().max()) for a, b in zip(reordered, expected, strict=True))
    agree(found, expected, max(1e-6, 30 * rounding))
    assert rounding < 1e-3


def outputs(belief, X, Z):
    """All that a criterion can read, and the gradient of a random sum of it."""
    X, Z = X.clone().requires_grad_(), Z.clone().requires_grad_()
    here, there = belief.project(X), belief.project(Z)
    values = [here.mean, here.variance, here.nugget, belief.covariance(here, there), belief.joint(here)]
    total = sum((value * randn(*value.shape, seed=i)).sum() for i, value in enumerate(values))
    return [*values, *torch.autograd.grad(total, (X, Z))]


def beliefs(model):
    with through_torch():
        twin = copy.deepcopy(model).belief()
    assert model.conditioned().process.described is not None
    return model.belief(), twin


@each_model
@pytest.mark.parametrize(
    ("batch", "leading", "samples"), [((), (), 0), ((), (3, 2), 0), ((2,), (4, 2), 0), ((), (3, 1), 5)]
)
def test_the_moments_and_their_gradients(name, batch, leading, samples, routines):
    model = model_of(name, 1e-4, batch)
    hyperparameters = model.hyperparameters()
    theta = vectors(LogPosterior(model, "map"), 6)
    hyperparameters.write(theta[-1])
    model.samples = hyperparameters.pack(theta[:samples]) if samples else None
    X, Z = points(name, *leading, 4, seed=1), points(name, 11, seed=2)
    if MODELS[name][1] not in ([], THREE):  # Away from the runs' own steps, where the minimum has a kink.
        X[..., -1] *= 0.9
        Z[..., -1] *= 0.8
    ours, twin = beliefs(model)
    agree(outputs(ours, X, Z), outputs(twin, X, Z), 1e-8)


@pytest.mark.parametrize("name", ["default chain", "default mesh", "nonlinear"])
def test_a_run_and_its_jitter_are_found_again(name, routines):
    model = model_of(name)
    close(model.posterior(model.runs.X).mean[:, 0], model.runs.y, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda X, Y: KrigingGP(X, Y, covar_module=ScaleKernel(PeriodicKernel())),
        lambda X, Y: KrigingGP(X, Y, covar_module=MaternKernel(0.5) + MaternKernel(2.5)),
        lambda X, Y: KrigingGP(
            X, Y, covar_module=RBFKernel(lengthscale_constraint=Interval(0.1, 3, torch.erf, torch.erfinv))
        ),
        lambda X, Y: KrigingGP(X, Y, noise="input"),
        lambda X, Y: KrigingGP(X, Y, anova=True),
    ],
)
def test_what_the_core_cannot_describe_is_left_to_autograd(model):
    X = rand(12, 2)
    ours, twin = posteriors(model(X, X.sum(dim=-1, keepdim=True).sin()))
    theta = vectors(ours).abs()
    assert all(map(torch.equal, value_and_gradient(ours, theta), value_and_gradient(twin, theta)))


def test_a_jacobian_may_be_vectorised():
    model, X = mfbo.fit(model_of("default chain", 1e-4), starts=1), points("default chain", 3, seed=1)
    jacobian = functools.partial(torch.autograd.functional.jacobian, lambda X: model.posterior(X).variance, X)
    agree([jacobian(vectorize=True)], [jacobian()])
