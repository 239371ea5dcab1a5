"""A model's parts state their own priors."""

import math

import torch
from gpytorch.kernels import ScaleKernel

from mfbo.kernels.binding import BindingKernel, log_scale, stationary
from mfbo.kernels.priors import Prior
from mfbo.models import KrigingGP
from tests.support import close, data, tensor


class Isotropic(BindingKernel):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.register_parameter("raw_reach", torch.nn.Parameter(torch.zeros(1, 1)))
        self.register_constraint("raw_reach", log_scale())

    def default_priors(self, scales):
        yield Prior(self, "raw_reach", scales.side.log().unsqueeze(-2), 0.25)

    def bind(self, values, origin):
        return stationary(origin, values(self, "raw_reach"), 2.5)


def test_a_new_kernel_brings_its_own_priors_scaled_to_its_columns_even_within_a_plain_one():
    kernel = Isotropic(active_dims=[1])
    model = KrigingGP(*data("kriging"), covar_module=ScaleKernel(kernel), bounds=tensor([[0, 0], [1, 7]]))
    hyperparameters = model.hyperparameters()
    for score in (0, 1):
        values = hyperparameters.values(tensor([score] * hyperparameters.size))
        close(values(kernel, "raw_reach"), [[7 * math.exp(0.25 * score)]])
