"""How the noise varies with the inputs."""

import math
from collections.abc import Callable, Iterator

import torch
from gpytorch import Module
from torch import Tensor

from mfbo.kernels.binding import Values, log_scale
from mfbo.kernels.priors import Prior, Scales
from mfbo.numerics.matern import correlation
from mfbo.numerics.random import sobol

_STD = 1.5  # Of the log variance: a noise standard deviation may differ twentyfold across the box.


class NoiseField(Module):
    """A Matérn 5/2 process added to the log noise variance (Stroh et al., section 2.3).

    It is known through its values at fixed anchors, whose whitened form `weights` is fitted or
    sampled with the other hyperparameters. So it needs no replicates, and uses any there are.
    """

    box: Tensor
    anchors: Tensor

    def __init__(self, box: Tensor) -> None:
        super().__init__()
        batch_shape, d = box.shape[:-2], box.shape[-1]
        count = min(16 + 8 * d, 64)
        anchors = torch.linspace(0, 1, count).unsqueeze(-1) if d == 1 else sobol(count, d, 0)
        self.register_buffer("box", box.clone())
        self.register_buffer("anchors", anchors.to(box), persistent=False)
        self.register_parameter("weights", torch.nn.Parameter(box.new_zeros(*batch_shape, count)))
        self.register_parameter("raw_lengthscale", torch.nn.Parameter(box.new_zeros(*batch_shape, 1, d)))
        self.register_constraint("raw_lengthscale", log_scale())

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        yield Prior(self, "weights", 0.0, 1.0)
        yield Prior(self, "raw_lengthscale", math.log(self.box.shape[-1]) / 2 - 0.7, 0.7)

    def bind(self, values: Values) -> Callable[[Tensor], Tensor]:
        """The function from `... x n x d` inputs to `... x n` factors on the variance."""
        box, lengthscale = self.box.to(torch.float64, copy=True), values(self, "raw_lengthscale")
        anchors = self.anchors.double() / lengthscale
        jitter = 1e-6 * torch.eye(anchors.shape[-2], dtype=box.dtype, device=box.device)
        root = torch.linalg.cholesky_ex(correlation(anchors, anchors, 2.5) + jitter).L
        coefficients = _STD * torch.linalg.solve_triangular(root.mT, values(self, "weights").unsqueeze(-1), upper=True)
        low, scale = box[..., :1, :], box.diff(dim=-2) * lengthscale
        return lambda inputs: (correlation((inputs - low) / scale, anchors, 2.5) @ coefficients).squeeze(-1).exp()
