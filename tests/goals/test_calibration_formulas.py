"""The likelihood against a dense normal, and the criterion against simulated runs."""

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal

import mfbo
from mfbo.acquisition import CalibrationSUR
from mfbo.goals.calibration.likelihood import Likelihood
from mfbo.gp.warp import Warp
from mfbo.models import KrigingGP
from mfbo.models.outputs.curve import Expansion
from mfbo.space.measurements import Measured
from tests.support import close, grid, tensor


@pytest.fixture
def random():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(*shape, generator=generator, dtype=torch.float64, device="cpu")


@pytest.mark.parametrize("discrepancy", [False, True])
@pytest.mark.parametrize("is_correlated", [False, True])
def test_the_likelihood_and_its_slopes_are_a_dense_normals(random, discrepancy, is_correlated):
    """Four curves at three settings, with a gap. The likelihood lacks a constant, so two values of it are compared."""
    which, root = torch.tensor([0, 1, 2, 1], device="cpu"), random(7, 7)
    correlated = root @ root.T if is_correlated else None
    weights = random(4, 7).square() + 1
    weights[2, 2] = 0
    measured = Measured(which[:3], random(4, 7), weights, which, True, is_correlated, covariance=correlated)
    expansion = Expansion(random(7), random(2, 7), random(1, 7), random(7).square() * (not is_correlated), Warp())
    settings, kept = random(3, 1), weights.flatten() > 0
    own = Likelihood(measured, expansion, 5.0, settings if discrepancy else None)

    def dense(mean, roots, scores):
        covariance = torch.block_diag(*[expansion.shapes.T @ expansion.shapes + expansion.scatter.diag()] * 3)
        for row, root in zip(expansion.basis, roots, strict=True):
            covariance = covariance + torch.kron(root @ root.T, row.outer(row))
        if discrepancy:
            features = own.amplitude(scores) * own.discrepancy.features(settings).flatten(0, 1)
            covariance = covariance + features @ features.T
        cells = torch.arange(21, device="cpu").view(3, 7)[which].flatten()[kept]
        noise = (
            torch.block_diag(*[correlated] * 4)
            if is_correlated
            else (own.noise(scores) ** 2 / weights).flatten().diag()
        )
        center = (expansion.center + mean.T @ expansion.basis).flatten()[cells]
        normal = MultivariateNormal(center, covariance[cells][:, cells] + noise[kept][:, kept])
        return normal.log_prob(measured.values.flatten()[kept])

    means, roots, scores = random(2, 2, 3).requires_grad_(), random(2, 2, 3, 3), random(2, own.scores)
    expected, fit = (
        torch.stack(list(map(dense, means, roots, scores))),
        own.fit(means.detach(), roots @ roots.mT, scores),
    )
    close(fit.log_likelihood.diff(), expected.detach().diff(), rtol=1e-5)
    close(fit.slopes, torch.autograd.grad(expected.sum(), means)[0].mT, rtol=1e-4)


@pytest.mark.parametrize(
    ("errors", "log_density"),
    [
        ("student", lambda y, mean: stats.t.logpdf(y, 4, mean, 0.5)),
        ("lognormal", lambda y, mean: stats.lognorm.logpdf(y, 0.5, scale=mean)),
        ("poisson", stats.poisson.logpmf),
    ],
)
def test_each_law_of_errors_is_scipys_where_the_emulator_is_exact(random, errors, log_density):
    y, which = tensor([[3], [40], [5], [1 - (errors == "poisson")]]).cpu(), torch.tensor([0, 0, 1, 2], device="cpu")
    measured = Measured(which[1:], y, (1 if errors == "poisson" else 4) + 0 * y, which, False, True, errors)
    own, means = Likelihood(measured, Expansion.of_itself(3, Warp()), 5.0, None), 1 + 3 * random(6, 1, 3).abs()
    expected = log_density(y[:, 0].numpy(), means[:, 0, which].numpy()).sum(axis=-1)
    found = own.log_likelihood(means, means.new_zeros(6, 1, 3, 3), means.new_zeros(6, 0))
    close(found.diff(), torch.from_numpy(expected).diff(), rtol=1e-6)


def test_the_criterion_is_the_expected_divergence_between_posteriors():
    X, theta, noise = grid(5), grid(400), 0.5
    model = mfbo.fit(KrigingGP(X, (3 * X).sin(), 0 * X))
    run = tensor([[0.13]])
    joint = model.posterior(torch.cat([theta, run])).mvn
    mean, covariance = joint.mean.detach()[:-1], joint.covariance_matrix.detach()
    loading = covariance[-1, :-1] / covariance[-1, -1].sqrt()

    def posterior(surprise, variance):
        return (
            torch.distributions.Normal(mean + surprise * loading, (noise**2 + variance).sqrt())
            .log_prob(tensor(0.3))
            .softmax(dim=-1)
        )

    today, marks = posterior(0, covariance.diag()[:-1]), (torch.arange(1000, device=X.device).double() + 0.5) / 1000
    later = posterior(torch.special.ndtri(marks)[:, None], covariance.diag()[:-1] - loading**2)
    rows = torch.searchsorted(today.cumsum(dim=0), marks)
    slopes = (0.3 - mean[rows]) / (noise**2 + covariance.diag()[rows])
    gain = CalibrationSUR(model, theta[rows, None], slopes[:, None, None], log=False)
    close(gain(run[None])[0], (later * (later / today).log()).sum(dim=-1).mean(), rtol=0.05)
    # Runs everywhere leave nothing to learn.
    close(gain(grid(60)[None])[0], gain.uncertainty(), rtol=0.02)
