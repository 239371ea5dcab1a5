"""BoTorch's transforms and risk measures on mfbo's models."""

import copy
import inspect
import warnings

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement, qSimpleRegret
from botorch.acquisition.risk_measures import CVaR, Expectation
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Standardize
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    FilterFeatures,
    InputPerturbation,
    Log10,
    Normalize,
    Warp,
)
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import RQKernel, ScaleKernel

import mfbo
from mfbo.errors import DataWarning
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP, MultiLevelGP, NonlinearGP
from mfbo.numerics.random import forked
from tests.models.test_paths import draw, with_samples
from tests.support import at, close, data, grid, points, rand, randn, several_data, tensor

pytestmark = pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
MODELS = {
    "kriging": (KrigingGP, {}),
    "autoregressive": (AutoregressiveGP, {"levels": [1, 2]}),
    "additive": (AdditiveFidelityGP, {"target": 0.25}),
    "nonlinear": (NonlinearGP, {"levels": [1, 2]}),
    "multi-level": (MultiLevelGP, {"levels": [1, 2]}),
}
SHIFTS = 0.05 * randn(4, 2)
UNIT = tensor([[0, 0], [1, 1]])


def make(kind, **options):
    return MODELS[kind][0](*data(kind), **MODELS[kind][1], **options)


def shifted(X, shifts=SHIFTS):
    return (X.unsqueeze(-2) + torch.nn.functional.pad(shifts, (0, X.shape[-1] - 2))).flatten(-3, -2)


def same(left, right):
    close(left.mean, right.mean, atol=1e-6)
    close(left.variance, right.variance, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("kind", MODELS)
def test_perturbed_inputs_are_those_of_the_plain_model_and_risk_measures_work(kind):
    transform = InputPerturbation(SHIFTS, indices=[0, 1])
    model, plain = make(kind, input_transform=transform, outcome_transform=Standardize(1)), make(kind)
    X = points(kind, 3, 1).requires_grad_()
    same(model.posterior(X), plain.posterior(shifted(X)))
    close(draw(model, 3)(X), draw(plain, 3)(shifted(X)))
    sampler = SobolQMCNormalSampler(torch.Size([256]), seed=0)
    expected = plain.posterior(shifted(X)).mean.mean(dim=(1, 2))
    close(qSimpleRegret(model, sampler, Expectation(4))(X), expected, atol=0.02)
    with forked(0):
        value = qLogNoisyExpectedImprovement(model, points(kind, 3, seed=5), objective=CVaR(0.5, 4))(X)
    assert torch.autograd.grad(value.sum(), X)[0].isfinite().all()
    new = points(kind, 1, level=0)
    same(model.fantasize(new, sampler).posterior(X[0]), plain.fantasize(new, sampler).posterior(shifted(X[0])))
    assert {"input_transform", "outcome_transform"} <= set(inspect.getfullargspec(type(model)).args)


def test_appended_features_may_be_environments_and_the_fidelity():
    features = at(grid(3), 2.0)
    model, X = make("autoregressive", input_transform=AppendFeatures(features)), rand(5, 1, 1)
    whole = torch.cat([X.expand(-1, 3, -1), features.expand(5, -1, -1)], dim=-1)
    same(with_samples(model).posterior(X), with_samples(make("autoregressive")).posterior(whole))


def test_a_chain_perturbs_in_the_units_that_it_has_reached():
    scale, X = Normalize(2, bounds=2 * UNIT), points("kriging", 3)
    chain = ChainedInputTransform(a=scale, b=InputPerturbation(SHIFTS), c=Warp(2, [0], bounds=4 * UNIT - 1))
    same(make("kriging", input_transform=chain).posterior(X), make("kriging").posterior(shifted(X, 2 * SHIFTS)))


@pytest.mark.parametrize("own_kernel", [False, True])
def test_a_fixed_transform_gives_the_model_of_transformed_inputs(own_kernel):
    def options():
        return {"covar_module": ScaleKernel(RQKernel())} if own_kernel else {}

    (X, Y), warp, new = data("kriging"), Warp(2, [0, 1], bounds=UNIT).to(UNIT).requires_grad_(False), rand(4, 1, 2)
    warp.concentration0.fill_(2.5)
    model = with_samples(KrigingGP(X, Y, input_transform=warp, bounds=UNIT, **options()))
    same(model.posterior(new), with_samples(KrigingGP(warp(X), Y, bounds=UNIT, **options())).posterior(warp(new)))
    logs = KrigingGP(10**X, Y, input_transform=Log10([0, 1]))
    same(logs.posterior(10**new), KrigingGP(X, Y).posterior(new))


def test_a_warp_is_fitted_predicts_better_and_is_stored():
    def truth(X):
        return (9 * X**0.3).sin()

    X, new, warp = grid(14) ** 2, grid(50), Warp(1, [0], bounds=UNIT[:, :1])
    model, plain = (mfbo.fit(KrigingGP(X, truth(X), 0 * X, None, each), starts=2) for each in (warp, None))
    error, plain_error = ((each.posterior(new).mean - truth(new)).abs().max() for each in (model, plain))
    assert warp.concentration1 < 0.6 and error < plain_error / 5
    assert model.train_inputs[0].equal(X)
    loaded = KrigingGP(X, truth(X), 0 * X, None, Warp(1, [0], bounds=UNIT[:, :1]))
    loaded.load_state_dict(model.state_dict())
    other = KrigingGP(X, X, 0 * X, None, warp)
    assert other.input_transform is not warp
    for twin in (loaded, copy.deepcopy(model)):
        same(twin.posterior(new), model.posterior(new))


@pytest.mark.parametrize("kind", ["autoregressive", "additive", "nonlinear"])
def test_a_warp_is_fitted_with_levels_and_jitter_and_spares_the_fidelity(kind):
    with pytest.warns(UserWarning, match=r"Columns \[2\] hold a fidelity"):
        model = make(kind, input_transform=Warp(3, [0, 1, 2]), jitter=True, train_Yvar=0 * data(kind)[1])
    mfbo.fit(model, starts=1, tolerance=0.1)
    assert (model.input_transform.concentration0[:2] - 1).abs().max() > 0.01
    X, Y = data(kind)
    assert (model.posterior(X).mean - Y).abs().max() < 1e-3


def test_each_output_has_its_own_warp_and_logarithm():
    X, Y = several_data("kriging")
    model = KrigingGP(X, Y.exp(), input_transform=Warp(2, [0]), outcome_transform=Log(outputs=[1]))
    assert [each.warp.name for each in model.models] == [None, "log", None]
    mfbo.fit(model, starts=1, tolerance=0.1)
    assert len({each.input_transform.concentration0.item() for each in model.models}) == 3


def test_log_is_the_logarithmic_warp_and_what_cannot_apply_is_refused():
    (X, Y), new = data("kriging"), points("kriging", 3)
    chain = ChainedOutcomeTransform(log=Log(), scale=Standardize(1))
    same(
        KrigingGP(X, Y.exp(), outcome_transform=chain).posterior(new), KrigingGP(X, Y.exp(), warp="log").posterior(new)
    )
    with pytest.raises(ValueError, match="not both"):
        KrigingGP(X, Y.exp(), outcome_transform=Log(), warp="asinh")
    for kind, options, message in [
        ("kriging", {"outcome_transform": Bilog()}, "got Bilog"),
        ("kriging", {"input_transform": FilterFeatures(torch.tensor([0]))}, "changes the shape"),
        ("kriging", {"input_transform": ChainedInputTransform(a=Warp(2, [0]), b=InputPerturbation(SHIFTS))}, "before"),
        ("multi-level", {"input_transform": Warp(3, [0])}, "AutoregressiveGP does"),
    ]:
        with pytest.raises(UnsupportedError, match=message):
            make(kind, **options)


def test_step_sizes_that_look_like_botorchs_fidelities_get_a_warning():
    def model(steps, **options):
        return AdditiveFidelityGP(
            torch.cat([rand(len(steps), 1), tensor(steps)[:, None]], -1), rand(len(steps), 1), **options
        )

    theirs = [0.5] * 6 + [1] * 2
    for steps in (theirs, [i / 20 for i in range(20)] + [1] * 3):
        with pytest.warns(DataWarning, match="aims at 0.*1 is best"):
            model(steps)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model(theirs, target=0).target == model(theirs, levels=[1, 0.5]).target == 0
        model([1] * 6 + [0.5] * 2)
        model([1] * 6 + [2] * 2)
        model([1, 0.5, 0.25] * 3)
