"""A smooth process with further terms, each of which has a variance that its prior lets vanish."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from mfbo.core.sketch import Columns, Sketch, Term
from mfbo.kernels.binding import BindingKernel, Covariance, Features, Values, bind, describe, log_scale
from mfbo.kernels.priors import Prior, Scales, kernel_priors
from mfbo.numerics.fitted import FITTED
from mfbo.numerics.matern import correlation

_SHORTER = 4.0  # The rough term's lengthscales are so many times shorter than the smooth one's.


class HedgedKernel(BindingKernel, ScaleKernel):
    """`outputscale (k(z, z') + roughness m(4 z, 4 z')) + slopes u . u'`.

    z is a point in the lengthscales of the correlation k, and m is the Matérn 3/2 correlation. u is the point as a
    share of the box, from its middle. So the last term is a linear trend whose slopes are normal, with a learned
    variance. Fitting and sampling weigh the terms, and no choice between them is made.

    Args:
        base_kernel: One of mfbo's correlations.
        box: `batch x 2 x d`.
        rough: Whether it has the second term.
        sloped: The columns of the third.
    """

    per_side: Tensor
    middle: Tensor

    def __init__(self, base_kernel: Kernel, box: Tensor, rough: bool, sloped: Sequence[int]) -> None:
        super().__init__(base_kernel, batch_shape=box.shape[:-2], outputscale_constraint=log_scale())
        self.is_rough, self.is_sloped = rough, bool(sloped)
        is_sloped = box.new_tensor([column in sloped for column in range(box.shape[-1])], dtype=torch.bool)
        self.register_buffer("per_side", box.diff(dim=-2).reciprocal().where(is_sloped, 0.0))
        self.register_buffer("middle", box.mean(dim=-2, keepdim=True))
        for name in ["raw_roughness"] * self.is_rough + ["raw_slopes"] * self.is_sloped:
            self.register_parameter(name, torch.nn.Parameter(torch.zeros(box.shape[:-2])))
            self.register_constraint(name, log_scale())

    @property
    def is_stationary(self) -> bool:
        return not self.is_sloped

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        yield from kernel_priors(self.base_kernel, scales)
        yield Prior(self, "raw_outputscale", scales.log_variance, scales.variance_std, parent=scales.parent)
        yield Prior(self, "raw_roughness", FITTED["roughness"], FITTED["roughness_std"], roughens=True)
        std = 1 + (FITTED["slopes_std"] - 1) * scales.trust
        mean = scales.log_variance + FITTED["slopes"] - 3 * (1 - scales.trust)
        yield Prior(self, "raw_slopes", mean, std, wall=7.0, parent=(self, "raw_outputscale"))

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        smooth, variance = bind(self.base_kernel, values, origin), values(self, "raw_outputscale")[..., None, None]
        rough = variance * values(self, "raw_roughness")[..., None, None] if self.is_rough else None
        slopes = values(self, "raw_slopes")[..., None, None].sqrt() * self.per_side if self.is_sloped else None
        middle = self.middle.to(variance, copy=True)

        def embed(X: Tensor) -> Features:
            z = smooth.embed(X)
            return z, z * _SHORTER, z[..., :0] if slopes is None else (X - middle) * slopes

        def cross(a: Features, b: Features) -> Tensor:
            total = torch.addcmul(a[2] @ b[2].mT, smooth.cross(a[0], b[0]), variance)
            return total if rough is None else torch.addcmul(total, correlation(a[1], b[1], 1.5), rough)

        def diagonal(a: Features) -> Tensor:
            return (variance if rough is None else variance + rough)[..., 0] + a[2].square().sum(dim=-1)

        return Covariance(embed, cross, diagonal)

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        (smooth,) = describe(self.base_kernel, sketch, columns)
        term = smooth.scaled(*sketch.values(self, "raw_outputscale", 0))
        if self.is_rough:
            term = replace(term, roughness=sketch.values(self, "raw_roughness", 0)[0])
        if self.is_sloped:
            (variance,) = sketch.values(self, "raw_slopes", 0)
            slopes = [variance * each**2 for each in sketch.constants(self.per_side, 2)]
            sketch.center(columns, self.middle)
            term = replace(term, slopes=sketch.by_coordinate(columns, slopes))
        return [term]
