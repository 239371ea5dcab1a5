import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import stats

import mfbo
from mfbo.acquisition import ExceedanceSUR, exceedance_points
from mfbo.inference.importance import Mixture, particles_in
from mfbo.models import KrigingGP
from tests.support import fitted, generator, rand, randn


@pytest.mark.parametrize("d", [2, 20])
def test_particles_find_both_sides_of_a_rare_set_and_their_mixture_measures_it(d):
    def limit(z):
        return z.sum(dim=-1).abs() / d**0.5 - 6

    z, shortfall = particles_in(limit, (2048, d), generator(0))
    assert shortfall == 0 and (limit(z) >= 0).all() and 0.1 < (z.sum(dim=-1) > 0).double().mean() < 0.9
    z, log_weights = Mixture.fitted(z, torch.full_like(z[:, 0], 1 / 2048)).draw(2**15, 0)
    assert float(log_weights[limit(z) >= 0].exp().sum()) == pytest.approx(2 * stats.norm.sf(6), rel=0.1)


def test_a_set_out_of_reach_is_approached():
    z, shortfall = particles_in(lambda z: z[..., 0] - 20, (512, 1), generator(0))
    assert 20 - float(shortfall) == pytest.approx(stats.norm.isf(8.0**-13), abs=0.4)


def plane(batch=()):
    X = 3 * randn(*batch, 25, 3)
    Y = X.sum(dim=-1, keepdim=True) / 3**0.5
    return mfbo.fit(KrigingGP(X, Y, 0 * Y, trend="linear"))


@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_public_points_give_a_rare_probability_and_serve_the_criterion(batch):
    model = plane(batch)
    points, weights = exceedance_points(model, 5.5, mfbo.Normal([0, 0, 0], 1), seed=0)
    found = (weights * (points.sum(dim=-1) / 3**0.5 > 5.5)).sum(dim=-1)
    assert found.flatten().tolist() == pytest.approx([stats.norm.sf(5.5)] * found.numel(), rel=0.08)
    assert ExceedanceSUR(model, 5.5, points, weights)(randn(4, *batch, 1, 3)).isfinite().all()


def test_the_public_points_are_at_the_target_and_work_for_botorchs_models():
    assert exceedance_points(fitted("additive"), 2.0, seed=0)[0][:, -1].unique().tolist() == [0.25]
    model = SingleTaskGP(rand(6, 2), rand(6, 1))
    with pytest.raises(ValueError, match="pass bounds"):
        exceedance_points(model, 0.5)
    box = torch.stack([0 * rand(2), 0 * rand(2) + 1])
    assert exceedance_points(model, 0.5, bounds=box, count=32, seed=0)[0].shape[-1] == 2
