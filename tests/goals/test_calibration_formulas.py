"""The likelihood against a dense normal, and the criterion against simulated runs."""

import pytest
import torch
from torch.distributions import MultivariateNormal

import mfbo
from mfbo.acquisition import CalibrationSUR
from mfbo.goals.calibration.likelihood import Likelihood
from mfbo.gp.warp import Warp
from mfbo.models import KrigingGP
from mfbo.models.outputs.curve import Expansion
from mfbo.space.measurements import Measured
from tests.support import close, grid, tensor


@pytest.mark.parametrize("discrepancy", [False, True])
def test_the_likelihood_and_its_slopes_are_a_dense_normals(discrepancy):
    generator = torch.Generator().manual_seed(0)

    def random(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64, device="cpu")

    weight = random(3, 7).square() + 1
    weight[1, 2] = 0
    measured = Measured(torch.arange(3), random(3, 7), weight, 0.0, 20, False)
    expansion = Expansion(random(7), random(2, 7), random(1, 7), random(7).square(), Warp())
    settings = random(3, 1)
    own = Likelihood(measured, expansion, 5.0, settings if discrepancy else None)
    mean, roots, scores = random(2, 3).requires_grad_(), random(2, 3, 3), random(own.scores)

    covariance = (own.noise(scores) ** 2 / weight + expansion.scatter).flatten().diag()
    for row, root in zip(expansion.basis, roots, strict=True):
        covariance = covariance + torch.kron(root @ root.T, row.outer(row))
    covariance = covariance + torch.block_diag(*[expansion.shapes.T @ expansion.shapes] * 3)
    if discrepancy:
        features = own.amplitude(scores) * own.discrepancy.features(settings).flatten(0, 1)
        covariance = covariance + features @ features.T
    kept = weight.flatten() > 0
    dense = MultivariateNormal((expansion.center + mean.T @ expansion.basis).flatten()[kept], covariance[kept][:, kept])
    expected = dense.log_prob(measured.mean.flatten()[kept]) + 10 * torch.tensor(2 * torch.pi).double().log()

    fit = own.fit(mean.detach()[None], (roots @ roots.mT)[None], scores[None])
    close(fit.log_likelihood[0], expected.detach(), rtol=1e-6)
    close(fit.slopes[0], torch.autograd.grad(expected, mean)[0].T, rtol=1e-5)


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
