import torch

from mfbo.inference.bfgs import maximize
from tests.support import close, randn, tensor


def test_each_problem_of_a_batch_reaches_its_own_optimum():
    shift = tensor([[0, 0], [1, -2], [-3, 0.5]])

    def rosenbrock(theta):
        x, y = (theta - shift).unbind(-1)
        return -(1 - x).square() - 100 * (y - x.square()).square()

    best = maximize(rosenbrock, randn(2, 3, 2), tolerance=1e-10)
    assert best.converged.all()
    close(best.point, shift + 1, atol=1e-3)


def test_a_region_where_the_objective_is_nan_is_stepped_back_from():
    best = maximize(
        lambda t: torch.where(t[..., 0] > 0.6, torch.nan, -50 * (t[..., 0] - 0.5).square()), tensor([[0], [2]])
    )
    close(best.point, [0.5], atol=1e-2)
