"""The engine against dense posterior draws."""

import pytest
import torch

import mfbo
from mfbo.functionals.field import Field
from mfbo.functionals.kinds import functional_of
from mfbo.functionals.laws import Law
from mfbo.functionals.posterior import pointwise_doubt, posterior_of
from mfbo.functionals.sampling import cloud_of, follow, in_doubt
from mfbo.models import KrigingGP
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs
from mfbo.space.statistics import statistic_of
from tests.support import grid, randn


def wavy_field(noise, runs=7):
    X = grid(runs)
    Y = (7 * X).sin()
    model = mfbo.fit(KrigingGP(X, Y, torch.full_like(Y, noise), nu=2.5))
    return Field({"y": model}, Measure(None, Inputs({"x": (0, 1)})), {})


def posterior(text, field):
    statistic = statistic_of(text, ["y"])
    clouds = {term: cloud_of(functional_of(term, field), 0) for term in statistic.terms}
    return posterior_of(statistic, clouds, field, 0)


def dense_draws(field):
    normal = field.members["y"].posterior(grid(1000)).distribution
    values, vectors = torch.linalg.eigh(normal.covariance_matrix)
    return (normal.mean + randn(4000, 1000) * values.clamp_min(0).sqrt() @ vectors.T).detach().cpu()


def agrees(found, dense):
    value, std, interval = found.summary
    assert value == pytest.approx(float(dense.median()), abs=0.25 * std)
    assert std == pytest.approx(float(dense.std()), rel=0.15)
    assert interval == pytest.approx(dense.quantile(dense.new_tensor([0.025, 0.975])).tolist(), abs=std / 2)


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_probabilitys_posterior_is_that_of_dense_draws(noise):
    field = wavy_field(noise)
    found = posterior("P(y > 0.6)", field)
    dense = torch.special.ndtr((dense_draws(field) - 0.6) / (noise**0.5 + 1e-12)).mean(dim=-1)
    agrees(found, dense)
    assert float(found.draws.mean()) == pytest.approx(float(dense.mean()), rel=0.02)
    assert found.summary.std < pointwise_doubt(*found.doubtful.values(), field)[0]


@pytest.mark.parametrize(
    ("text", "dense"),
    [
        ("mean(y)", lambda y: y.mean(dim=-1)),
        ("std(y)", lambda y: y.std(dim=-1)),
        ("quantile(y, 0.9)", lambda y: y.quantile(0.9, dim=-1)),
        ("quantile(y, 0.2)", lambda y: y.quantile(0.2, dim=-1)),
        ("cvar(y, 0.9)", lambda y: y.topk(100).values.mean(dim=-1)),
        ("cvar(-y, 0.7)", lambda y: (-y).topk(300).values.mean(dim=-1)),
        ("quantile(y, 0.8) - quantile(y, 0.7)", lambda y: y.quantile(0.8, dim=-1) - y.quantile(0.7, dim=-1)),
        ("(mean(y) + 1) / std(y)", lambda y: (y.mean(dim=-1) + 1) / y.std(dim=-1)),
        ("P(0.2 < y < 0.7 or y < -0.8)", lambda y: (((y > 0.2) & (y < 0.7)) | (y < -0.8)).double().mean(dim=-1)),
    ],
)
def test_any_statistics_posterior_is_that_of_dense_draws(text, dense):
    field = wavy_field(0.0)
    agrees(posterior(text, field), dense(dense_draws(field)))


def test_widening_a_thin_boundary_leaves_the_integral_across_it_as_it_was():
    event = functional_of(*statistic_of("P(y > 0.6)", ["y"]).terms, wavy_field(0.0, runs=25))
    _, weights, margin = in_doubt(follow(event, 1024, 0), 256, 32, 0)
    exact = event.subject.margin(event.field.latents(["y"], grid(200_000).cpu())).log_doubt().exp().mean()
    assert exact < 1 / 1024 and float(weights @ margin.log_doubt().exp()) == pytest.approx(float(exact), rel=0.3)


def test_a_smoothed_quantile_stays_on_its_side_of_a_gap():
    values = torch.linspace(0, 1, 1000, dtype=torch.float64, device="cpu")
    law = Law(values + 5 * (values > 0.91), torch.full_like(values, 1e-3))
    assert float(law.quantile(values.new_tensor(0.1))) == pytest.approx(0.9, abs=0.01)
