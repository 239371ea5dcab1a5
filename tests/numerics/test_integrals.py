import math

import mpmath
import pytest
import torch
from botorch.utils.probability import bvn
from hypothesis import given
from hypothesis import strategies as st

from mfbo.numerics.exceedance import GainSum, log_gain
from mfbo.numerics.normal import log_expected_max_gain, log_positive_part
from tests.support import close, rand, randn, tensor


def exact_log_gain(a, r):
    top = mpmath.mpf(a) ** 2 / (1 + r)
    pieces = [mpmath.asin(r) * (1 - mpmath.mpf(2) ** -k) for k in range(14)] + [mpmath.asin(r)]
    return float(
        mpmath.log(mpmath.quad(lambda t: mpmath.exp(top - a * a / (1 + mpmath.sin(t))), pieces) / 2 / mpmath.pi) - top
    )


@pytest.mark.parametrize("r", [1e-12, 0.1, 0.9, 1.0])
@pytest.mark.parametrize("a", [0, 1, 3, 8, 30])
def test_the_exceedance_integral_matches_mpmath(a, r):
    close(log_gain(tensor(a), tensor(0), tensor(r)), exact_log_gain(a, r), rtol=0, atol=1e-9)


def test_the_exceedance_integral_is_a_difference_of_bivariate_normal_probabilities():
    a, r, low = randn(50), rand(50), tensor([-math.inf] * 50)
    close(log_gain(a, 0 * a, r).exp(), bvn(r, low, low, a, a) - torch.special.ndtr(a).square(), atol=1e-13)


@pytest.mark.parametrize("spread", [0.5, 3, 40])
def test_the_polynomial_sum_equals_quadrature(spread):
    a, start, weights = spread * randn(200), 0.3 * rand(200), rand(200, seed=1).log()
    most = (1 - start) * rand(200, seed=2).mul(2).clamp_max(1)
    rise = (most * rand(6, 200, seed=3)).requires_grad_()
    gains = GainSum(a, start, most, weights, torch.ones_like(a))
    expected = (log_gain(a, start, rise) + weights).logsumexp(dim=-1)
    close(gains(rise), expected, rtol=0, atol=1e-7)
    close(*(torch.autograd.grad(value.sum(), rise)[0] for value in (gains(rise), expected)), rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("z", [5, 0, -0.999, -1.001, -10, -49.9, -50.1, -1e4])
def test_log_expected_improvement_and_its_gradient_match_mpmath(z):
    with mpmath.workdps(60):
        value = mpmath.npdf(z) + z * mpmath.ncdf(z)
        expected, slope = float(mpmath.log(value)), float(mpmath.ncdf(z) / value)
    point = tensor(z).requires_grad_()
    close(log_positive_part(point), expected, rtol=1e-11)
    close(torch.autograd.grad(log_positive_part(point), point)[0], slope, rtol=1e-7)


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(-3, 3)), min_size=1, max_size=8), st.sampled_from([1, 30]))
def test_the_expected_maximum_of_lines_survives_ties_and_matches_quadrature(lines, copies):
    a, b = tensor(lines * copies).T
    z = torch.linspace(-9, 9, 36001, dtype=a.dtype, device=a.device)
    highest = (a + b * z.unsqueeze(-1)).amax(dim=-1)
    expected = torch.trapezoid(highest * (-z.square() / 2).exp(), z) / math.sqrt(2 * math.pi) - a.max()
    close(log_expected_max_gain(a, b).exp(), expected, atol=1e-6)


def test_the_expected_maximum_of_lines_has_the_right_gradient():
    assert torch.autograd.gradcheck(
        log_expected_max_gain, (randn(3, 9).requires_grad_(), randn(3, 9, seed=1).requires_grad_())
    )


def test_dropping_hopeless_lines_changes_nothing(monkeypatch):
    b = randn(50, 200)
    a = randn(50, 200, seed=1) * rand(50, 1) - b.square() * 3
    quick = log_expected_max_gain(a, b)
    monkeypatch.setattr("mfbo.numerics.normal._FEW", 1000)
    close(quick, log_expected_max_gain(a, b), rtol=1e-12)
