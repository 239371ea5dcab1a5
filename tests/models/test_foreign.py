"""mfbo's criteria over BoTorch's models, and BoTorch's over mfbo's ensembles."""

import copy
import functools

import pytest
import torch
from botorch import acquisition as theirs
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP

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
        (lambda model: theirs.qMultiFidelityMaxValueEntropy(model, points("kriging", 30)), 1),
        (lambda model: theirs.qLowerBoundMaxValueEntropy(model, points("kriging", 30)), 1),
    ],
)
def test_botorchs_look_ahead_over_an_ensemble_says_what_to_use_and_that_works(make, q):
    X = points("kriging", 3, q)
    with forked(0):
        with pytest.raises(UnsupportedError, match=r"mfbo.acquisition.\w+SUR.*mfbo.fit\(copy.deepcopy\(model\)\)"):
            make(ensemble())(X)
        assert make(mfbo.fit(copy.deepcopy(ensemble())))(X).shape == (3,)
