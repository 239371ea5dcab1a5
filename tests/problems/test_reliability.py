import numpy as np
import pytest
import torch
from scipy import optimize, stats

from mfbo import problems
from mfbo.space.inputs import Inputs


@pytest.mark.parametrize(
    "problem",
    [
        problems.GaytonHat(),
        problems.FourBranch(),
        problems.FourBranch(rare=True),
        *map(problems.NonlinearOscillator, (1, 0.6, 0.45)),
        problems.DampedOscillator(),
        problems.NormalSum(),
    ],
    ids=lambda problem: f"{type(problem).__name__}-{problem.probability:.0e}",
)
def test_the_stated_probability_is_that_of_importance_sampling_on_the_function(problem):
    marginals, d = list(Inputs(problem.inputs).marginals.values()), len(problem.inputs)

    def margin(z):
        X = np.stack([marginal.quick_quantile(z[..., i]) for i, marginal in enumerate(marginals)], axis=-1)
        return problem.truth(torch.from_numpy(X)).numpy() - problem.threshold

    starts = [np.zeros(d)] if d > 2 else [[3, 3], [-3, 3], [3, -3], [-3, -3]]
    failing = {"type": "ineq", "fun": lambda z: -margin(z)}
    centers = np.array(
        [optimize.minimize(lambda z: z @ z, z, constraints=failing, options={"eps": 1e-3}).x for z in starts]
    )
    z = (centers[:, None] + 1.2 * stats.qmc.MultivariateNormalQMC(np.zeros(d), seed=0).random(2**16)).reshape(-1, d)
    density = np.mean([stats.multivariate_normal(center, 1.44).pdf(z) for center in centers], axis=0)
    estimate = np.mean((margin(z) < 0) * stats.multivariate_normal(np.zeros(d)).pdf(z) / density)
    assert estimate == pytest.approx(problem.probability, rel=0.1 if d == 8 else 0.03)


def test_a_fine_uniform_beam_is_the_textbooks():
    found, inertia = problems.Beam().solve(40, 40, 40, mesh=1 / 16), 10 * 40**3 / 12
    assert found["deflection"] == pytest.approx(3000 * 400**3 / (3 * 210e3 * inertia), rel=0.02)
    assert found["stress"] == pytest.approx(3000 * 400 * 20 / inertia, rel=0.04)
    assert found["mass"] == pytest.approx(400 * 40 * 10 * 7.85e-6)
