import math

import gpytorch
import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy.special import gamma, kv

from mfbo.kernels import AdditiveFidelityKernel, AutoregressiveKernel, HalfIntegerMaternKernel
from mfbo.numerics.matern import correlation
from mfbo.numerics.random import forked
from tests.support import DEVICE, at, close, data, rand, tensor


def dense(kernel, *X):
    return kernel.to(DEVICE, torch.float64)(*X).to_dense().detach()


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5, 7.5])
def test_matern_matches_its_bessel_form(nu):
    kernel, A, B = HalfIntegerMaternKernel(nu).double(), rand(5, 3), rand(4, 3, seed=1)
    s = math.sqrt(2 * nu) * torch.cdist(A, B).cpu().numpy() / kernel.lengthscale.item()
    close(dense(kernel, A, B), 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s), rtol=1e-10)


@pytest.mark.parametrize(("nu", "blended"), [(1.5, False), (2.5, True), (3.5, False), (np.inf, False)])
def test_the_closed_form_derivatives_are_right(nu, blended):
    inputs = [t.requires_grad_() for t in (rand(2, 4, 3), rand(5, 3, seed=1), rand(2, 1, 1))]
    assert torch.autograd.gradcheck(lambda a, b, c: correlation(a, b, nu, c if blended else None), inputs)


def test_the_autoregressive_kernel_follows_the_recursion():
    parts = [RBFKernel(), MaternKernel(1.5), ScaleKernel(MaternKernel(2.5))]
    kernel, U = AutoregressiveKernel(parts, [5, 3, 9]).double(), rand(4, 2)
    kernel.rho.data = torch.tensor([2.0, -0.5], dtype=torch.float64)
    k1, k2, k3 = (dense(part, U) for part in parts)
    close(dense(kernel, at(U, 9)), 0.25 * (4 * k1 + k2) + k3)
    close(dense(kernel, at(U, 5), at(U, 9)), -k1)
    close(dense(kernel, at(U, 9), at(U, 3)), -0.5 * (4 * k1 + k2))


def test_the_additive_kernel_follows_its_formula_in_any_column():
    ideal, error, U, h = RBFKernel(), MaternKernel(2.5), rand(4, 2), rand(4, 1, seed=1)
    h[0] = 0
    kernel, X = AdditiveFidelityKernel(ideal, error, fidelity_dim=0), torch.cat([h, U], dim=-1)
    kernel.power = 3.0
    close(dense(kernel, X), dense(ideal, U) + torch.minimum(h, h.T) ** 3 * dense(error, U))
    close(kernel(X, diag=True), 1 + h[:, 0] ** 3)


@pytest.mark.parametrize(
    ("kind", "make"),
    [("autoregressive", lambda a, b: AutoregressiveKernel([a, b], [1, 2])), ("additive", AdditiveFidelityKernel)],
)
def test_the_kernels_work_in_a_stock_model(kind, make):
    X, Y = data(kind)
    kernel = make(*(ScaleKernel(HalfIntegerMaternKernel(3.5, ard_num_dims=2)) for _ in range(2)))
    model = SingleTaskGP(X, Y, torch.full_like(Y, 1e-4), covar_module=kernel)
    with forked(0):
        fit_gpytorch_mll(gpytorch.ExactMarginalLogLikelihood(model.likelihood, model))
    close(model.posterior(X).mean, Y, atol=0.02)


def test_a_smoothness_that_is_not_a_half_integer_is_refused():
    with pytest.raises(ValueError, match="nu must be"):
        HalfIntegerMaternKernel(2)


def test_a_bend_keeps_the_order_at_fine_steps_and_levels_off_at_the_reference():
    kernel = AdditiveFidelityKernel(RBFKernel(), RBFKernel(), bends=True).to(DEVICE, torch.float64)
    kernel.raw_bend.data.fill_(30)
    size = kernel(tensor([[0, h] for h in (1e-4, 2e-4, 0.99, 1)]), diag=True).detach() - 1
    close([size[1] / size[0], size[2], size[3]], [4, 1, 1], rtol=1e-3)
