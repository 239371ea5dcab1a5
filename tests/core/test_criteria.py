"""The default criteria's hand-written derivatives are autograd's, of the formulas as the papers write them."""

import copy
import math
from statistics import NormalDist

import pytest
import torch

from mfbo import acquisition as acq
from mfbo.acquisition.climbing import slopes_of
from mfbo.acquisition.rate import FromTheCpu, Guided
from mfbo.core.lines import log_gain_of_lines
from mfbo.core.place import through_torch
from mfbo.models.outputs.multi_output import joined
from mfbo.numerics.arrays import as_tensor
from mfbo.numerics.normal import log_expected_max_gain
from tests.core.test_agreement import agree, model_of, points, routines  # noqa: F401
from tests.support import close, randn, tensor


def density(z):
    return (-z.square() / 2).exp() / math.sqrt(2 * math.pi)


def improvement(gap, std):
    return std * density(gap / std) + gap * torch.erfc(-gap / std / math.sqrt(2)) / 2


def entropy(gap, variance, covariance, own, noise):
    g = -gap / variance.sqrt()
    r = density(g) / torch.special.ndtr(g)
    return -(1 - covariance**2 / variance / (own + noise) * r * (g + r)).log().mean(dim=-1, keepdim=True) / 2


def quantile(gap, variance, covariance, own, noise):
    moved = covariance / (own + noise).sqrt()
    return improvement(gap - NormalDist().inv_cdf(0.9) * (variance - moved**2).sqrt(), moved)


def plug_in(gap, variance, covariance, own, noise):
    return improvement(gap, variance.sqrt()) * covariance / (variance * own).sqrt()


def augmented(*moments):
    own, noise = moments[3:]
    return plug_in(*moments) * (1 - (noise / (own + noise)).sqrt())


def targets(name, model, count=30):
    X = points(name, count, seed=5)
    for column, value in model.target_fidelities.items():
        X[..., column] = value
    return X


def constrained(name, model):
    others = [model_of(name, 0.02, model.batch_shape), model_of(name, None, model.batch_shape)]
    limits = {0: (None, 3.0), 1: (0.2, 1.5), 2: (0.8, None)}
    return acq.ConstrainedImprovement(joined([model, *others]), limits, maximize=False, inflation=1.5)


CRITERIA = {
    "entropy": lambda name, model: acq.MaxValueEntropySUR(model, targets(name, model)),
    "quantile": lambda name, model: acq.ExpectedQuantileImprovement(model, lambda X: 0.1 + X[..., 0] / 9),
    "plug-in": lambda name, model: acq.PlugInExpectedImprovement(model, False),
    "augmented": lambda name, model: acq.AugmentedExpectedImprovement(model),
    "knowledge": lambda name, model: acq.KnowledgeGradientSUR(model, targets(name, model), False, own_target=True),
    "variance": lambda name, model: acq.VarianceSUR(model, targets(name, model)),
    "exceedance": lambda name, model: acq.ExceedanceSUR(model, 1.0, targets(name, model)),
    "improvement": lambda name, model: acq.ConstrainedImprovement(model, None, check_at={0: 0.5}),
    "constrained": constrained,
}


@pytest.mark.parametrize(
    ("name", "formula"), [("entropy", entropy), ("quantile", quantile), ("plug-in", plug_in), ("augmented", augmented)]
)
def test_a_runs_worth_and_its_partial_derivatives(name, formula):
    criterion, (variance, own, noise, share) = (
        CRITERIA[name]("kriging", model_of("kriging")),
        (randn(4, 40, 1) / 3).exp(),
    )
    gap = randn(40, 6 if name == "entropy" else 1, seed=1).clamp(-1.0, 2.5) * variance.sqrt()
    moments = [t.requires_grad_() for t in (gap, variance, (variance * own).sqrt() / (1 + share), own, noise)]
    expected = formula(*moments).log()
    slopes = torch.autograd.grad(expected.sum(), moments, materialize_grads=True)
    value, partials = criterion._log_worth(*(t.detach().cpu().numpy() for t in moments))
    for found, right in zip([value, *partials()], [expected, *slopes], strict=True):
        close(as_tensor(found), right, rtol=1e-6, atol=1e-7)


def by_autograd(criterion, X):
    value = criterion.log_value(X)
    return [value, torch.autograd.grad(value.sum(), X)[0]]


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    ("name", "noise", "batch"),
    [("default kriging", 0.0, ()), ("default chain", 0.0, (2,)), ("additive", None, ()), ("fraction", 0.01, (2,))],
)
def test_a_climbs_slopes_are_autograds(criterion, name, noise, batch, routines):  # noqa: F811
    def rate(model):
        gain = CRITERIA[criterion](name, model)
        return acq.MaxRateSUR(FromTheCpu(Guided(gain)), lambda X: 1 + X[..., -1] ** 2)

    model = model_of(name, noise, batch)
    X = points(name, *batch, 5, seed=7).movedim(-2, 0).unsqueeze(-2).cpu()
    X[..., -1] *= 1 if name == "default chain" else 0.9
    X.requires_grad_()
    with through_torch():
        expected = by_autograd(rate(copy.deepcopy(model)), X)
    ours = rate(model)
    agree(by_autograd(ours, X), expected)
    if (found := slopes_of(ours, X)) is not None:
        agree(list(map(as_tensor, found)), expected)
    else:  # The envelope of lines is only in C.
        assert criterion == "knowledge"


def test_a_subclass_with_a_value_of_its_own_is_left_to_autograd():
    class Halved(acq.PlugInExpectedImprovement):
        def log_value(self, X):
            return super().log_value(X) / 2

    model, X = model_of("kriging"), points("kriging", 3, 1, seed=1).requires_grad_()
    assert slopes_of(Halved(model), X) is None and slopes_of(acq.PlugInExpectedImprovement(model), X) is not None


@pytest.mark.parametrize("scale", [1.0, 1e-2, 1e-8])
def test_the_envelope_of_lines_far_into_the_tails(scale):
    lines = [randn(50, 30).requires_grad_(), (scale * randn(50, 30, seed=1)).requires_grad_()]
    found, expected = (function(*lines) for function in (log_gain_of_lines, log_expected_max_gain))
    close(found, expected, rtol=1e-10)
    for pair in zip(*(torch.autograd.grad(value.sum(), lines) for value in (found, expected)), strict=True):
        close(*pair, rtol=1e-6, atol=1e-12 / scale**2)


def test_lines_that_are_parallel_or_meet_in_one_point():
    a, b = tensor([[0, 1, 1, 2], [0, 0, 0, 0], [0, 0, 1, 1]]), tensor([[1, 1, 1, 1], [-1, 0, 1, 2], [0, 2, 1, 1]])
    close(log_gain_of_lines(a, b).exp(), [0, 3 * density(tensor(0)), 2 * improvement(tensor(-1), tensor(1))])
