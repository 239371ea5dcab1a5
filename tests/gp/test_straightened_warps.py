"""Warps that go on as straight lines, and the least squares that finds their numbers."""

import numpy as np
import pytest
import torch
from scipy import stats

from mfbo.gp.least_squares import best_shift, profile_likelihood, range_of_a_plane
from mfbo.gp.warp import WARPS
from tests.support import close, rand, tensor


def straightened(name, sign):
    y = sign * (4 * rand(12)).exp()
    warp = WARPS[name](y)
    z = warp.curve(y)
    warp.straighten(z.min(), z.max(), 0.1)
    return warp, y


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", WARPS)
def test_the_inverse_the_slope_and_the_secant_agree_with_the_warp(name, sign):
    warp, given = straightened(name, sign)
    y = (sign * tensor([0.7, 1.5, 20, 80, 1e4])).requires_grad_()
    close(warp(given), warp.curve(given))
    close(warp.inverse(warp(y)), y)
    close(torch.autograd.grad(warp(y).sum(), y)[0], warp.slope(y))
    assert torch.autograd.gradcheck(warp.inverse, warp(y).detach().requires_grad_())
    z = warp(y).detach()
    close(warp.secant(z, 0 * z), 1 / warp.slope(y), rtol=1e-4)
    close(warp.inverse(z + 1.96) - warp.inverse(z - 1.96), 3.92 * warp.secant(z, 0 * z + 1))


@pytest.mark.parametrize("name", WARPS)
def test_a_tail_grows_by_the_least_slope(name):
    warp, y = straightened(name, 1)
    close(warp.inverse(warp(y.max()) + 50), y.max() + 500)


def test_the_likelihoods_of_two_warps_differ_as_box_and_coxs_do():
    y = (3 * rand(200)).exp()
    ones = torch.ones_like(y[:, None])
    found = profile_likelihood(y.log(), 1 / y, ones) - profile_likelihood(y, ones[:, 0], ones)
    expected = np.subtract(*(stats.boxcox_llf(power, y.cpu().numpy()) for power in (0, 1)))
    assert found == pytest.approx(expected * 199 / 200)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_centre_and_the_range_of_an_exponential_plane(sign):
    regressors = torch.nn.functional.pad(rand(15, 2) - 0.5, (1, 0), value=1)
    z = regressors @ tensor([1, 3, -2])
    assert best_shift(40 + sign * z.exp(), regressors) == pytest.approx((40, sign), abs=1e-3)
    assert range_of_a_plane(z, regressors, 1) == pytest.approx((-1.5, 3.5))


def test_inputs_that_nearly_repeat_each_other_do_not_stretch_the_range():
    first, apart, errors = (rand(15, 3) - 0.5).unbind(-1)
    regressors, z = torch.stack([first**0, first, first + 1e-6 * apart], dim=-1), first + 0.1 * apart + 1e-3 * errors
    low, high = range_of_a_plane(z, regressors, 1)
    assert high - low <= 3 * float(z.max() - z.min()) + 1e-9
