import torch
from gpytorch.kernels import RBFKernel

from mfbo.kernels import AdditiveFidelityKernel, ConvergenceKernel, FractionKernel
from tests.support import close, rand, tensor


def without_bends(kernel, brownian):
    return kernel.to(tensor(0)).initialize(
        raw_bend=tensor([-99]), raw_brownian=tensor([brownian]), raw_order=tensor([2]).log()
    )


def test_its_brownian_end_is_the_papers_kernel():
    X, own = rand(6, 3), without_bends(ConvergenceKernel(RBFKernel(), [RBFKernel()], [-1], [0], [2]), 99.0)
    papers = AdditiveFidelityKernel(RBFKernel(), RBFKernel(), reference_step=2).to(X)
    papers.power = 4
    close(own(X).to_dense(), papers(X).to_dense(), 1e-6)


def test_its_smooth_end_is_richardsons_extrapolation():
    kernel = without_bends(ConvergenceKernel(RBFKernel(), [RBFKernel()], [-1], [0], [1]), -99.0)
    matrix = kernel.initialize(raw_reach=tensor([20]))(tensor([[0.3, 0], [0.3, 1], [0.3, 0.5]])).to_dense()
    close(torch.linalg.solve(matrix[1:, 1:], matrix[0, 1:]), [-1 / 3, 4 / 3], 1e-6)


def test_two_fractions_give_a_covariance_with_gradients_and_no_error_at_one():
    X = rand(12, 4)
    kernel = FractionKernel(RBFKernel(), [RBFKernel(), RBFKernel()], [1, 3]).to(X)
    matrix, best = kernel(X).to_dense(), X.index_fill(-1, torch.tensor([1, 3], device=X.device), 1)
    assert torch.linalg.eigvalsh(matrix).min() > 0
    close(kernel(X, diag=True), matrix.diagonal())
    close(kernel(best, X).to_dense(), kernel.ideal_kernel(X[:, [0, 2]]).to_dense())
    assert torch.autograd.gradcheck(lambda Z: kernel(Z, X).to_dense(), rand(2, 4, seed=1).requires_grad_())
