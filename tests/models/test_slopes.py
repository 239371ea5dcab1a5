"""Models that are told slopes, against a dense solve and against values at close pairs of points."""

import copy
import math

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Warp
from gpytorch.kernels import RQKernel, ScaleKernel

import mfbo
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.gp.belief import Updated
from mfbo.gp.slope_priors import Differenced, Differentiated
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, FractionGP, KrigingGP, MultiLevelGP, NonlinearGP

BOX = torch.tensor([[1.0, 10.0], [3.0, 50.0]], dtype=torch.float64)
LEVELS = {"levels": [0.5, 1.0]}
MODELS = {
    "plain": (KrigingGP, {}, Differentiated),
    "matern 3/2": (KrigingGP, {"nu": 1.5}, Differentiated),
    "matern 7/2": (KrigingGP, {"nu": 3.5}, Differentiated),
    "gaussian": (KrigingGP, {"nu": math.inf}, Differentiated),
    "hedged": (KrigingGP, {"hedged": True, "trend": "learned"}, Differentiated),
    "linear trend": (KrigingGP, {"trend": "linear"}, Differentiated),
    "power law": (KrigingGP, {"warp": "log", "log_inputs": [0, 1], "trend": "learned"}, Differentiated),
    "asinh": (KrigingGP, {"warp": "asinh"}, Differentiated),
    "anova": (KrigingGP, {"anova": True}, Differenced),
    "own kernel": (KrigingGP, {"covar_module": ScaleKernel(RQKernel(ard_num_dims=2))}, Differenced),
    "warped inputs": (KrigingGP, {"input_transform": Warp(2, [0, 1], bounds=BOX)}, Differenced),
    "levels": (AutoregressiveGP, LEVELS, Differentiated),
    "reversed": (AutoregressiveGP, LEVELS | {"reverse": True}, Differentiated),
    "linear rho": (AutoregressiveGP, LEVELS | {"rho": "linear"}, Differenced),
    "nonlinear": (NonlinearGP, LEVELS, Differenced),
    "meshes": (AdditiveFidelityGP, {"target": 0.0}, Differentiated),
    "converging": (AdditiveFidelityGP, {"target": 0.0, "hedged": True}, Differentiated),
    "fraction": (FractionGP, {}, Differentiated),
}


def response(X):
    level = X[..., 2] if X.shape[-1] > 2 else 1
    return 4 + torch.sin(2 * X[..., 0] + X[..., 1] / 20) + 0.3 * level * X[..., 0] * (X[..., 1] / 30).square()


def runs(n, has_levels, seed=0):
    """Points, values and slopes."""
    unit = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed).draw(n, dtype=torch.float64)
    X = BOX[0] + (0.1 + 0.8 * unit) * BOX.diff(dim=0)
    if has_levels:
        X = torch.cat([X, 0.5 + 0.5 * (torch.arange(n) % 2).double().unsqueeze(-1)], dim=-1)
    point = X.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(response(point).sum(), point)
    return X, response(X).unsqueeze(-1), slopes[:, None, :2]


def built(name, X, Y, dY):
    kind, options, _ = MODELS[name]
    return kind(X, Y, torch.zeros_like(Y), bounds=BOX, train_dY=dY, **copy.deepcopy(options))


def unfitted(name, n=8):
    """With hyperparameters that are all away from their defaults, and slopes that are nearly exact."""
    X, Y, dY = runs(n, MODELS[name][0] is not KrigingGP)
    dY[1, 0, 0] = dY[2] = math.nan
    model = built(name, X, Y, dY)
    own = model.hyperparameters()
    own.write(0.2 * torch.randn(own.size, generator=torch.Generator().manual_seed(0), dtype=torch.float64))
    model.slopes.raw_noise.data.fill_(-30)
    for kernel in model.modules():
        if getattr(kernel, "has_lengthscale", False):
            kernel.lengthscale = torch.cat([0.4 * BOX.diff(dim=0)[0], BOX[0, :1]])[: kernel.lengthscale.shape[-1]]
    return model, X, Y, dY


@pytest.mark.parametrize("name", MODELS)
def test_a_slope_is_as_good_as_the_values_at_a_close_pair(name):
    model, X, Y, dY = unfitted(name)
    assert isinstance(model.conditioned().process.slopes.prior, MODELS[name][2])
    plain = copy.deepcopy(model)
    plain.slopes = None
    plain.set_runs(plain.runs.rows(slice(None)))
    rows, _, columns = dY.isfinite().nonzero().T
    steps = torch.eye(X.shape[-1], dtype=torch.float64)[columns] * 6e-4 * BOX.diff(dim=0)[0, columns, None]
    paired = plain.condition_on_observations(X[rows] + steps, response(X[rows] + steps).unsqueeze(-1))
    points = runs(20, X.shape[-1] > 2, seed=1)[0]
    found, wanted, without = (each.posterior(points) for each in (model, paired, plain))
    assert (found.mean - wanted.mean).abs().max() < 0.01 * (without.mean - wanted.mean).abs().max()
    torch.testing.assert_close(found.variance, wanted.variance, rtol=0.03, atol=0)


def dense(model, X, Y, dY, points):
    """Kriging with the Matérn 5/2 kernel's derivatives from autograd, and a constant whose prior is very wide."""
    scale, length = model.covar_module.outputscale.detach(), model.covar_module.base_kernel.lengthscale.detach()[0]

    def kernel(a, b):
        s = (5 * ((a - b) / length).square().sum()).clamp_min(1e-30).sqrt()
        return scale * torch.where(
            s < 1e-9, 1 - 5 / 6 * ((a - b) / length).square().sum(), (1 + s + s**2 / 3) * (-s).exp()
        )

    def rows_of(function, argument):
        slope = torch.func.jacrev(function, argnums=argument)
        return lambda a, b: torch.cat([function(a, b).unsqueeze(-1), slope(a, b)], dim=-1)

    every, block = torch.cat([X, points]), rows_of(rows_of(kernel, 0), 1)
    K = torch.vmap(torch.vmap(block, (None, 0)), (0, None))(every, every).transpose(1, 2).flatten(2).flatten(0, 1)
    y = torch.cat([Y, dY[:, 0]], dim=-1).flatten()
    is_value = (torch.arange(len(K)) % 3 == 0).double()
    K, told = K + 1e6 * is_value.outer(is_value), y.isfinite().nonzero()[:, 0]
    noise = torch.cat([Y.new_zeros(1), model.slopes.noise.detach() * model.slopes.size.square()]).repeat(len(X))
    return K, told, K[told][:, told] + noise[told].diag(), y[told]


def test_the_posterior_the_likelihood_and_a_future_run_agree_with_a_dense_solve():
    X, Y, dY = runs(6, False)
    dY[1, 0, 0] = math.nan
    model, points = KrigingGP(X, Y, 0 * Y, nu=2.5, bounds=BOX, train_dY=dY), runs(4, False, seed=1)[0]
    model.slopes.raw_noise.data.fill_(math.log(0.01))
    K, told, matrix, y = dense(model, X, Y, dY, points)
    across = K[18:, told]
    mean, covariance = (
        across @ torch.linalg.solve(matrix, y),
        K[18:, 18:] - across @ torch.linalg.solve(matrix, across.T),
    )
    posterior, belief = model.posterior(points), model.belief()
    torch.testing.assert_close(posterior.mean[:, 0], mean[::3], rtol=1e-5, atol=0)
    torch.testing.assert_close(posterior.distribution.covariance_matrix, covariance[::3, ::3], rtol=1e-3, atol=1e-8)
    slopes = belief.slopes(points)
    torch.testing.assert_close(slopes.rows.mean, mean.view(4, 3)[:, 1:].flatten(), rtol=1e-4, atol=0)
    torch.testing.assert_close(slopes.rows.variance, covariance.diag().view(4, 3)[:, 1:].flatten(), rtol=1e-3, atol=0)

    noise = torch.cat([Y.new_zeros(2, 1), slopes.noise.view(4, 2)[:2]], dim=-1).flatten().diag()
    left = covariance[6:, 6:] - covariance[6:, :6] @ torch.linalg.solve(covariance[:6, :6] + noise, covariance[:6, 6:])
    pending = Updated(belief, points[:2]).project(points[2:])
    torch.testing.assert_close(pending.variance, left.diag()[::3], rtol=1e-3, atol=0)

    def likelihoods():
        _, _, matrix, y = dense(model, X, Y, dY, points)
        own = LogPosterior(model, "map").log_likelihood(model.hyperparameters().read())
        return torch.stack([own.detach(), torch.distributions.MultivariateNormal(0 * y, matrix).log_prob(y)])

    before = likelihoods()
    model.covar_module.base_kernel.lengthscale = 0.5 * BOX.diff(dim=0)
    changes = likelihoods() - before
    assert changes[0] == pytest.approx(float(changes[1]), abs=1e-3)
    assert changes[0].abs() > 1


@pytest.mark.parametrize("name", ["hedged", "power law", "levels", "converging", "matern 3/2"])
def test_the_likelihood_and_the_posterior_have_the_right_gradients(name):
    model, X, *_ = unfitted(name, 5)
    model.slopes.raw_noise.data.fill_(-6)
    theta = model.hyperparameters().read().detach().requires_grad_()
    assert torch.autograd.gradcheck(LogPosterior(model, "map"), theta, eps=1e-5, atol=1e-3, fast_mode=True)
    inputs = runs(2, False, seed=2)[0].requires_grad_()

    def moments(inputs):
        posterior = model.posterior(torch.cat([inputs, X[:2, 2:]], dim=-1))
        return posterior.mean, posterior.variance

    assert torch.autograd.gradcheck(moments, inputs)


def test_a_run_is_left_out_with_its_slopes():
    model, X, Y, dY = unfitted("levels")
    found = model.leave_one_out()
    for row in (0, 1, 2):
        others = torch.arange(len(X)) != row
        without = built("levels", X[others], Y[others], dY[others])
        without.load_state_dict(model.state_dict())
        posterior = without.posterior(X[row, None])
        torch.testing.assert_close(found.mean[row], posterior.mean[0], rtol=1e-6, atol=0)
        torch.testing.assert_close(found.variance[row], posterior.variance[0], rtol=1e-4, atol=0)


def test_differences_between_levels_have_slopes():
    X = runs(6, False)[0]
    X = torch.cat([torch.nn.functional.pad(X, (0, 1), value=level) for level in (0.5, 1.0)]).requires_grad_()
    Y, points = response(X).unsqueeze(-1), runs(30, True, seed=1)[0]
    dY = torch.autograd.grad(Y.sum(), X)[0][:, None, :2]
    models = [MultiLevelGP(X.detach(), Y.detach(), bounds=BOX, train_dY=own, **LEVELS) for own in (dY, None)]
    errors = [(mfbo.fit(model).posterior(points).mean[:, 0] - response(points)).abs().max() for model in models]
    assert errors[0] < errors[1] / 5
    at = X.detach().clone().requires_grad_()
    torch.testing.assert_close(
        torch.autograd.grad(models[0].posterior(at).mean.sum(), at)[0][:, :2], dY[:, 0], rtol=0.01, atol=1e-3
    )


def test_a_batch_with_other_gaps_in_each_model_is_its_members():
    data = [runs(6, True, seed) for seed in (0, 1)]
    data[0][2][0] = data[1][2][3, 0, 1] = math.nan
    batch, points = built("levels", *map(torch.stack, zip(*data, strict=True))), runs(5, True, seed=2)[0]
    for row, own in enumerate(data):
        single = built("levels", *own)
        torch.testing.assert_close(batch.posterior(points).mean[row], single.posterior(points).mean, rtol=1e-4, atol=0)


def test_each_output_gets_its_own_slopes_and_an_ensemble_keeps_them():
    X, Y, dY = runs(5, False)
    both = torch.cat([dY, math.nan * dY], dim=1)
    model = mfbo.fit(KrigingGP(X, Y.repeat(1, 2), 0 * Y, bounds=BOX, train_dY=both), "smc", 0, samples=16)
    points = runs(30, False, seed=1)[0]
    errors = [(own.posterior(points).mean.mean(dim=0)[:, 0] - response(points)).square().mean() for own in model.models]
    assert errors[0] < errors[1] / 20


def test_the_noise_of_inexact_slopes_is_learned():
    X, Y, dY = runs(25, False)
    noise = 0.1 * dY.square().mean(dim=0).sqrt() * torch.randn(dY.shape, generator=torch.Generator().manual_seed(0))
    exact, inexact = (mfbo.fit(built("plain", X, Y, own), starts=2).slopes.noise.sqrt() for own in (dY, dY + noise))
    assert exact < 0.005
    assert 0.07 < inexact < 0.14


def test_the_units_of_the_inputs_and_of_the_output_do_not_matter():
    (X, Y, dY), units = runs(6, False), torch.tensor([1e-4, 1e3], dtype=torch.float64)
    points, plain = runs(5, False, seed=1)[0], built("hedged", X, Y, dY)
    scaled = KrigingGP(
        X * units, 1e5 * Y - 7, 0 * Y, bounds=BOX * units, train_dY=1e5 * dY / units, **MODELS["hedged"][1]
    )
    torch.testing.assert_close(scaled.posterior(points * units).mean, 1e5 * plain.posterior(points).mean - 7)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda dY: dY[:, 0], {}, "n x m x d, which is 5 x 1 x 2"),
        (lambda dY: dY / 0, {}, "Row 0 of train_dY is infinite"),
        (lambda dY: dY, {"nu": 0.5}, "nu=0.5 has no slopes"),
    ],
)
def test_slopes_that_no_model_can_take_are_refused(change, options, message):
    X, Y, dY = runs(5, False)
    with pytest.raises(ValueError, match=message):
        KrigingGP(X, Y, train_dY=change(dY), **options).posterior(X)


def test_a_category_has_no_slope_and_the_other_inputs_keep_theirs():
    X, Y, dY = runs(8, True)
    X[:, 2] = 2 * X[:, 2] - 1
    with pytest.raises(ValueError, match="Column 2 holds a category"):
        KrigingGP(X, Y, categorical_features=[2], train_dY=torch.nn.functional.pad(dY, (0, 1)))
    model = KrigingGP(
        X, Y, 0 * Y, categorical_features=[2], train_dY=torch.nn.functional.pad(dY, (0, 1), value=math.nan)
    )
    at = X.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(model.posterior(at).mean.sum(), at)
    torch.testing.assert_close(slopes[:, :2], dY[:, 0], rtol=0.01, atol=1e-3)


def test_runs_cannot_be_replaced_under_their_slopes():
    model, X, Y, _ = unfitted("plain")
    with pytest.raises(UnsupportedError, match="Build a new model"):
        model.set_train_data(X, 2 * Y[:, 0])
