"""The second solver against the exact one, with its sizes scaled down."""

import copy

import pytest
import torch

import mfbo
from mfbo import acquisition as acq
from mfbo.gp import vecchia
from mfbo.models import AutoregressiveGP, KrigingGP, joint
from mfbo.numerics.random import sobol
from tests.support import DEVICE, at, close


def cheap(x):
    return (9 * x[..., :1]).sin() * (7 * x[..., 1:2]).cos()


def dear(x):
    return 1.5 * cheap(x) + x[..., :1] ** 2


def points(n, seed):
    return sobol(n, 2, seed).to(DEVICE)


@pytest.fixture(params=["one level", "two levels"])
def pair(request, monkeypatch):
    """The exact model, the same with the second solver, the response, and a way to the target."""
    low, high = points(500, 0), points(12, 1)
    if request.param == "one level":
        exact, truth, lifted = KrigingGP(low, cheap(low), 0 * cheap(low), nu=1.5), cheap, lambda x: x
    else:
        X, Y = torch.cat([at(low, 0), at(high, 1)]), torch.cat([cheap(low), dear(high)])
        exact, truth, lifted = AutoregressiveGP(X, Y, 0 * Y, levels=[0, 1], nu=1.5), dear, lambda x: at(x, 1)
    mfbo.fit(exact, starts=1).belief()
    monkeypatch.setattr(joint, "MANY_SITES", 100)
    monkeypatch.setattr(vecchia, "CORE", 40)
    other = copy.deepcopy(exact)
    assert isinstance(other.belief(), vecchia.Refined)
    return exact, other, truth, lifted


def test_it_is_nearly_as_good_as_exact_conditioning_and_as_honest(pair):
    exact, other, truth, lifted = pair
    x = points(300, 2)
    errors = [(model.posterior(lifted(x)).mean - truth(x)).detach() for model in (exact, other)]
    assert errors[1].square().mean().sqrt() < 2 * errors[0].square().mean().sqrt() + 2e-3
    assert (errors[1].abs() < 2 * other.posterior(lifted(x)).variance.sqrt()).double().mean() > 0.85
    left_out = other.left_out(True)
    assert ((left_out.mean[:, 0] - other.runs.y).abs() < 3 * left_out.variance[:, 0].sqrt()).double().mean() > 0.9
    close(other.left_out(True, 5).mean, left_out.mean[-5:], atol=1e-6)

    belief = other.belief()
    projection = belief.project(torch.cat([lifted(x[:50]), other.runs.X[:5]]))
    covariance = belief.covariance(projection, projection)
    close(covariance.diagonal()[:50], projection.variance[:50], rtol=1e-3, atol=1e-9)
    assert torch.linalg.eigvalsh(covariance).min() > -1e-8

    gain = acq.VarianceSUR(other, lifted(x), X_pending=lifted(x[:2]))
    candidates = points(3, 3).unsqueeze(-2).requires_grad_()
    assert torch.autograd.gradcheck(lambda c: gain(lifted(c)), candidates, atol=1e-2, rtol=1e-3)


def test_what_neither_solver_takes_is_refused():
    X = points(10_001, 0).expand(2, -1, -1)
    with pytest.raises(ValueError, match="no batch dimension"):
        KrigingGP(X, cheap(X)).belief()
