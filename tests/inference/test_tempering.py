import math

import pytest
import torch

from mfbo.inference.tempering import tempered


def test_a_narrow_linear_posterior_has_its_exact_moments():
    A = torch.randn(6, 6, generator=torch.Generator().manual_seed(0)).double() * 30
    y = A @ torch.linspace(-1, 1, 6).double()
    covariance = torch.linalg.inv(A.T @ A + torch.eye(6))
    points = tempered(lambda z: -(z @ A.T - y).square().sum(dim=-1) / 2, 512, (6,), 0, 4).points
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (points - covariance @ A.T @ y).T)
    assert white.mean(dim=-1).abs().max() < 0.1
    assert (white.cov() - torch.eye(6)).abs().max() < 0.12


def test_each_of_a_batch_gives_two_narrow_modes_their_shares():
    shares = torch.tensor([0.2, 0.5, 0.9]).double()

    def log_likelihood(z):
        left, right = (-((z - side) / 0.01).square().sum(dim=-1) / 2 for side in (-1, 1))
        return torch.logaddexp(left + shares.log(), right + (1 - shares).log())

    points = tempered(log_likelihood, 512, (3, 2), 0, 4).points
    assert (points[..., 0] < 0).double().mean(dim=0) == pytest.approx(shares, abs=0.04)


def test_points_of_no_chance_are_never_drawn():
    points = tempered(lambda z: torch.where(z[..., 0] > 1.5, 0.0, -math.inf).double(), 256, (1,), 0, 4).points
    assert points.min() > 1.5
    assert float(points.mean()) == pytest.approx(1.9387, abs=0.04)  # The inverse Mills ratio.
