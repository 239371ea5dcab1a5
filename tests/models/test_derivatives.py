"""A posterior's derivatives are right, or they raise."""

import copy
import functools
import math

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from torch.autograd import forward_ad
from torch.autograd.functional import hessian, jacobian

import mfbo
from mfbo.gp import vecchia
from mfbo.gp.local_scale import LocallyScaled
from mfbo.models import KrigingGP, LogCostGP, joint
from mfbo.numerics.matern import correlation, distances
from mfbo.numerics.random import forked
from tests.support import KINDS, close, data, fitted, grid, points, rand, several, tensor

pytestmark = pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")


def exact(response=lambda Y: Y, inference="map", **options):
    X, Y = data("kriging")
    model = KrigingGP(X, response(Y), 0 * Y, **options)
    return mfbo.fit(model, starts=1) if inference == "map" else mfbo.fit(model, inference, samples=8, starts=1)


def with_categories():
    X, Y = data("kriging")
    X = torch.cat([X, tensor([0, 1] * 7).unsqueeze(-1)], dim=-1)
    return mfbo.fit(KrigingGP(X, Y + X[:, 2:], 0 * Y + 0.01, categorical_features=[2]), starts=1)


def censored():
    model = exact(lambda Y: Y.clamp_min(-0.2), hedged=True)
    assert model.censoring is not None
    return model


def locally_scaled():
    model = exact(inference="smc", hedged=True, nu=2.5)
    assert isinstance(model.belief(), LocallyScaled)
    return model


def with_fantasies():
    return fitted("autoregressive").fantasize(points("autoregressive", 2), SobolQMCNormalSampler(torch.Size([3]), 0))


def with_many_runs():
    X = rand(150, 2)
    Y = (9 * X[:, :1]).sin() * (7 * X[:, 1:]).cos()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(joint, "MANY_SITES", 100)
        patch.setattr(vecchia, "CORE", 20)
        model = KrigingGP(X, Y, 0 * Y + 0.01, nu=2.5)
        assert isinstance(model.belief(), vecchia.Refined)
    return model


MODELS = {
    **{kind: functools.partial(fitted, kind) for kind in KINDS},
    **{f"nu={nu}": functools.partial(exact, nu=nu) for nu in (0.5, 1.5, 2.5, 3.5)},
    "hedged": lambda: exact(hedged=True),
    "log warp": lambda: exact(torch.exp, warp="log", nu=2.5),
    "categories": with_categories,
    "censored": censored,
    "local scale": locally_scaled,
    "several outputs": lambda: several("autoregressive"),
    "fantasies": with_fantasies,
    "many runs": with_many_runs,
}
# These have a kink or a jump at each run, so there is no derivative to check there.
ROUGH_AT_RUNS = ("nu=0.5", "jitter", "additive jitter")


@functools.cache
def model_of(name):
    return MODELS[name]()


def highest_run(model):
    runs = getattr(model, "models", [model])[0].runs
    X, y = runs.X.reshape(-1, runs.X.shape[-1]), runs.y.reshape(-1, runs.y.shape[-1])[0]
    return X[y.argmax()]


def moment(model, name, row):
    """As a function of the two continuous inputs."""
    return lambda x: getattr(model.posterior(torch.cat([x, row[2:]])[None]), name).sum()


def check_hessian(function, x, step=1e-5):
    steps = step * torch.eye(len(x)).to(x)
    expected = torch.stack([jacobian(function, x + h) - jacobian(function, x - h) for h in steps]) / (2 * step)
    assert expected.abs().max() > 1e-4
    close(hessian(function, x), expected, rtol=0, atol=2e-3 * float(expected.abs().max()))


def test_the_mean_of_a_sine_has_the_sines_curvature():
    X = grid(12)
    model = mfbo.fit(KrigingGP(X, (6 * X).sin(), 0 * X))
    curvature = hessian(lambda x: model.posterior(x[None]).mean.sum(), tensor([0.3]))
    assert float(curvature) == pytest.approx(-36 * math.sin(1.8), rel=2e-3)


@pytest.mark.parametrize("what", ["mean", "variance"])
@pytest.mark.parametrize("name", MODELS)
def test_second_derivatives_are_right_between_the_runs_and_at_one(name, what):
    row = highest_run(model_of(name))
    function = moment(model_of(name), what, row)
    check_hessian(function, row[:2] + tensor([0.05, -0.04]))
    if name not in ROUGH_AT_RUNS:
        check_hessian(function, row[:2])


def test_paths_covariances_and_costs_have_second_derivatives():
    model, x = fitted("kriging"), tensor([0.3, 0.6])
    with forked(0):
        paths = draw_matheron_paths(model, torch.Size([2]))
    check_hessian(lambda x: paths(x[None]).sum(), x)
    check_hessian(lambda x: model.posterior(torch.stack([x, x.flip(0)])).covariance_matrix[0, 1], x)
    X, Y = data("kriging")
    cost = LogCostGP(X, Y.exp(), fidelity_dim=None)
    check_hessian(lambda x: cost(x[None]).sum(), x)


@pytest.mark.parametrize(("nu", "is_blended"), [(0.5, False), (1.5, False), (2.5, True), (math.inf, False)])
def test_a_correlation_has_second_derivatives_in_all_its_arguments(nu, is_blended):
    arguments = [rand(2, 3, 2), rand(4, 2, seed=1), *[rand(2, 1, 1, seed=2)] * is_blended]
    arguments = [argument.requires_grad_() for argument in arguments]

    def function(a, b, blend=None):
        return correlation(a, b, nu, blend)

    plain, followed = (
        torch.autograd.grad(function(*arguments).sum(), arguments, create_graph=again) for again in (False, True)
    )
    for pair in zip(plain, followed, strict=True):
        close(*pair, atol=1e-12)
    assert torch.autograd.gradgradcheck(function, arguments)


def test_distances_between_points_that_meet_have_finite_derivatives():
    a = rand(3, 2)
    assert hessian(lambda x: distances(x, a, exact=True).sum(), a).isfinite().all()


def forward_mode(function, x):
    with forward_ad.dual_level():
        duals = (function(forward_ad.make_dual(x, direction)) for direction in torch.eye(len(x)).to(x))
        return torch.stack([forward_ad.unpack_dual(dual).tangent for dual in duals])


@pytest.mark.parametrize("what", ["mean", "variance"])
@pytest.mark.parametrize("name", ["kriging", "autoregressive", "additive", "multi-level", "nu=0.5", "local scale"])
def test_other_ways_to_differentiate_a_posterior_raise(name, what):
    row = highest_run(model_of(name))
    function, x = moment(model_of(name), what, row), row[:2] + 0.05
    for way in (torch.func.grad(function), torch.func.jacfwd(function), functools.partial(forward_mode, function)):
        with pytest.raises(NotImplementedError, match="The posterior .* Use torch.autograd.grad"):
            way(x)


@pytest.mark.parametrize("kind", ["kriging", "autoregressive", "multi-level"])
def test_the_posterior_has_no_gradient_in_the_hyperparameters(kind):
    model, X = copy.deepcopy(fitted(kind)), points(kind, 3).requires_grad_()
    posterior = model.posterior(X)
    learned = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for_X, *others = torch.autograd.grad((posterior.mean + posterior.variance).sum(), [X, *learned], allow_unused=True)
    assert for_X.any() and others and all(gradient is None for gradient in others)


def test_the_loss_has_a_gradient_in_the_hyperparameters_and_no_second_derivative():
    model = copy.deepcopy(fitted("kriging"))
    learned = [parameter for parameter in model.covar_module.parameters() if parameter.requires_grad]
    expected = torch.autograd.grad(model.compute_custom_loss(), learned)
    gradients = torch.autograd.grad(model.compute_custom_loss(), learned, create_graph=True)
    for pair in zip(gradients, expected, strict=True):
        close(*pair, atol=1e-9)
    with pytest.raises(NotImplementedError, match="The loss has no second derivative"):
        torch.autograd.grad(gradients[0].sum(), learned)
