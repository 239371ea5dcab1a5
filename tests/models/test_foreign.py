"""mfbo's criteria over BoTorch's models, and BoTorch's over mfbo's ensembles."""

import copy
import functools

import pytest
import torch
from botorch import acquisition as theirs
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.sampling import SobolQMCNormalSampler

import mfbo
from mfbo import acquisition as ours
from mfbo.numerics.random import forked
from tests.support import build, close, data, points

IMPROVEMENTS = [
    lambda model: ours.ExpectedQuantileImprovement(model, None),
    ours.AugmentedExpectedImprovement,
    ours.PlugInExpectedImprovement,
]


@pytest.mark.parametrize(
    ("make", "power"),
    [
        *((lambda model, _, make=make: make(model), 1) for make in IMPROVEMENTS),
        (lambda model, _: ours.VarianceSUR(model, points("kriging", 30)), 2),
        (lambda model, unit: ours.ExceedanceSUR(model, 0.3 * unit, points("kriging", 30)), 0),
        (lambda model, _: ours.MaxValueEntropySUR(model, points("kriging", 30)), 0),
    ],
)
def test_a_criterion_over_botorchs_model_does_not_depend_on_the_outputs_units(make, power):
    (X, Y), candidates = data("kriging"), points("kriging", 8, 1, seed=3)
    usual, tiny = (make(SingleTaskGP(X, unit * Y).eval(), unit)(candidates) for unit in (1.0, 1e-6))
    close(tiny - power * torch.tensor(1e-6, dtype=torch.float64).log(), usual, rtol=1e-5)


@pytest.mark.parametrize("make", IMPROVEMENTS)
def test_an_improvement_over_botorchs_ensemble_is_the_average_over_its_members(make):
    (X, Y), candidates = data("kriging"), points("kriging", 5, 1, seed=3)
    model = EnsembleMapSaasSingleTaskGP(X, Y, num_taus=3).eval()
    value = make(model)(candidates)
    assert value.shape == (5,) and value.isfinite().all()
    if make is ours.PlugInExpectedImprovement:
        best = model.posterior(X).mean.amax(dim=-2)
        normal = model.posterior(candidates)
        std, standard = normal.variance.sqrt(), torch.distributions.Normal(0.0, 1.0)
        z = (normal.mean - best.unsqueeze(-1)) / std
        close(
            value.exp(), (std * (z * standard.cdf(z) + standard.log_prob(z).exp())).mean(dim=1).flatten(), 1e-5, 1e-12
        )


@functools.cache
def ensemble():
    return mfbo.fit(build("kriging"), "smc", samples=8, starts=1)


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
@pytest.mark.parametrize(
    ("make", "q"),
    [
        (lambda model: theirs.qKnowledgeGradient(model, 4), 5),
        (lambda model: theirs.qMultiFidelityKnowledgeGradient(model, 4), 5),
        (lambda model: theirs.qMultiStepLookahead(model, [1], [4]), 5),
    ],
)
def test_botorchs_look_ahead_over_an_ensemble_says_what_to_use_and_that_works(make, q):
    X = points("kriging", 3, q)
    with forked(0):
        with pytest.raises(UnsupportedError, match=r"mfbo.acquisition.\w+SUR.*mfbo.fit\(copy.deepcopy\(model\)\)"):
            make(ensemble())(X)
        assert make(mfbo.fit(copy.deepcopy(ensemble())))(X).shape == (3,)


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
@pytest.mark.parametrize("search", [theirs.qMultiFidelityMaxValueEntropy, theirs.qLowerBoundMaxValueEntropy])
def test_botorchs_entropy_searches_give_no_value_for_an_ensemble_and_work_on_its_point_estimate(search):
    X, candidates = points("kriging", 3, 1), points("kriging", 30)
    with forked(0):
        with pytest.raises(RuntimeError, match="size of tensor"):
            search(ensemble(), candidates)(X)
        assert search(mfbo.fit(copy.deepcopy(ensemble())), candidates)(X).shape == (3,)


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
def test_an_ensembles_fantasies_serve_other_ends():
    X = points("kriging", 3, 1)
    with forked(0):
        assert theirs.qNegIntegratedPosteriorVariance(ensemble(), points("kriging", 9))(X).shape == (3,)
    fantasies = ensemble().fantasize(X, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert fantasies.posterior(points("kriging", 4, 3, 1)).mean.shape[:2] == (4, 3)
