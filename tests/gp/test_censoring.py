import math

import pytest
import torch

import mfbo
from mfbo.models import KrigingGP
from tests.support import close, column, generator, grid, tensor


def hedged(X, Y):
    return KrigingGP(X, Y, torch.zeros_like(Y), hedged=True)


@pytest.mark.parametrize(
    ("values", "ends"),
    [
        ([0, 0, 0, 0.1, 0.5, 0.9], [0, math.inf]),
        ([0, 1, 0, 0, 1, 0], [0, 1]),
        ([-1, -1, -1, 0.2, 1, 1, 1], [-1, 1]),
        ([0, 0, 1, 2, 3], None),
        ([1, 1, 1, 2, 2, 2, 3, 3, 3], None),
        ([999, 999, 999, *range(12)], None),
    ],
)
def test_a_floor_is_told_from_rounding_and_from_a_placeholder(values, ends):
    censoring = hedged(grid(len(values)), column(values)).censoring
    assert (censoring and censoring.ends.tolist()) == ends


def test_the_latent_posterior_and_the_likelihood_agree_with_rejection_sampling():
    X, Y, T = column([0, 0.2, 0.4, 0.6, 0.8, 1]), column([0, 0, 0, 0.3, 0.9, 0.7]), column([0.1, 0.5])
    model, exact = hedged(X, Y), KrigingGP(X[3:], Y[3:], 0 * Y[3:], hedged=True)
    exact.load_state_dict(model.state_dict())
    belief = exact.belief()
    points = belief.project(torch.cat([X[:3], T]))
    z = torch.randn(400_000, 5, generator=generator(0), dtype=torch.float64).to(X)
    draws = points.mean + belief.deviations(points, z)
    is_kept = (draws[:, :3] <= 0).all(dim=-1)
    found = model.belief().project(T)
    close(found.mean, draws[is_kept, 3:].mean(dim=0), atol=0.01)
    close(found.variance.sqrt(), draws[is_kept, 3:].std(dim=0), rtol=0.1)
    whole, rest = (each.conditioned().solved.log_likelihood(True) for each in (model, exact))
    close(whole + model.censoring.log_correction - rest, is_kept.double().mean().log(), atol=0.05)


def test_the_posterior_is_clipped_too():
    model = mfbo.fit(hedged(grid(12), (grid(12) - 0.5).relu()))
    posterior = model.posterior(column([0.1, 0.8]))
    close(posterior.mean, column([0, 0.3]), atol=1e-3)
    assert posterior.rsample(torch.Size([64])).min() == 0 == posterior.quantile(tensor(0.99))[0]
