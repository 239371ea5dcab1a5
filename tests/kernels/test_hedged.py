import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from mfbo.kernels.hedged import HedgedKernel
from tests.support import close, rand, tensor


def test_it_is_the_sum_of_gpytorchs_kernels_and_a_linear_term():
    box, X = tensor([[0, 0, 0], [2, 1, 4]]), rand(6, 3)
    kernel = HedgedKernel(RBFKernel(ard_num_dims=3), box, rough=True, sloped=[0, 2]).to(X)
    rough = MaternKernel(1.5, ard_num_dims=3).to(X)
    kernel.base_kernel.lengthscale, kernel.outputscale = tensor([0.5, 1, 2]), tensor(3)
    kernel.initialize(raw_roughness=tensor(0.1).log(), raw_slopes=tensor(5).log())
    rough.lengthscale = kernel.base_kernel.lengthscale / 4
    u = (X - box.mean(dim=0)) * tensor([1 / 2, 0, 1 / 4])
    expected = 3 * (kernel.base_kernel(X).to_dense() + 0.1 * rough(X).to_dense()) + 5 * u @ u.T
    close(kernel(X).to_dense(), expected, atol=1e-9)
    close(kernel(X, diag=True), expected.diagonal())
    assert torch.autograd.gradcheck(lambda Z: kernel(Z, X).to_dense(), rand(2, 3, seed=1).requires_grad_())
