"""The additive kernel of Tuo, Wu and Yu (2014)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.core.polynomials import ONE, ZERO
from mfbo.core.readings import Step
from mfbo.core.sketch import Columns, Sketch, Term, without
from mfbo.kernels.binding import BindingKernel, Covariance, Features, Values, bind, current, describe, log_scale
from mfbo.kernels.constraints import Share
from mfbo.kernels.priors import LOG_10, LOG_100, Prior, Scales, kernel_priors
from mfbo.space.columns import split_fidelity


class AdditiveFidelityKernel(BindingKernel):
    """The covariance of an exact solution plus a numerical error that vanishes with the step size h.

    For inputs u, it is `k_ideal(u, u') + min(s, s') k_error(u, u')`, with `s = (h / reference_step)^power` (Stroh et
    al., eqs. 2 to 4). Both kernels see the inputs without the fidelity column.

    Args:
        ideal_kernel: The covariance of the exact solution.
        error_kernel: The covariance of the numerical error at the reference step.
        fidelity_dim: The column that holds the step size h.
        reference_step: The step size at which s is one: a number, or a tensor with one for each batch entry.
        bends: Whether to multiply `h / reference_step` by `exp(b (1 - h / reference_step))`, where b is a parameter
            between 0 and 1. The error can then level off at coarse steps without hiding how fast it falls at fine ones.

    Attributes:
        power: The exponent, which is the paper's L and twice the order of convergence. It starts at 2.

    Examples:
        >>> ideal, error = mfbo.kernels.HalfIntegerMaternKernel(), mfbo.kernels.HalfIntegerMaternKernel()
        >>> kernel = mfbo.kernels.AdditiveFidelityKernel(ideal, error).double()
        >>> X = torch.tensor([[0.3, 0.0], [0.3, 0.5], [0.3, 1.0]], dtype=torch.float64)
        >>> kernel(X, diag=True).round(decimals=3).tolist()  # 1 + h^2
        [1.0, 1.25, 2.0]
    """

    reference_step: Tensor

    def __init__(
        self,
        ideal_kernel: Kernel,
        error_kernel: Kernel,
        fidelity_dim: int = -1,
        *,
        reference_step: float | Tensor = 1.0,
        bends: bool = False,
    ) -> None:
        super().__init__(batch_shape=torch.broadcast_shapes(ideal_kernel.batch_shape, error_kernel.batch_shape))
        self.ideal_kernel, self.error_kernel = ideal_kernel, error_kernel
        self.fidelity_dim, self.bends = fidelity_dim, bends
        self.register_buffer("reference_step", torch.as_tensor(reference_step, dtype=torch.float64))
        for name in ("raw_power", "raw_bend") if bends else ("raw_power",):
            self.register_parameter(name, torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, dtype=torch.float64)))
            self.register_constraint(name, log_scale() if name == "raw_power" else Share())
        self.power = 2.0

    @property
    def power(self) -> Tensor:
        return current(self, "raw_power")

    @power.setter
    def power(self, value: float | Tensor) -> None:
        self.initialize(raw_power=torch.as_tensor(value, dtype=self.raw_power.dtype).to(self.raw_power).log())

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        side, coarsest = split_fidelity(scales.side, self.fidelity_dim)
        # Under the widest priors the exact solution can turn into white noise, and an error that
        # hardly shrinks takes its place. With a bend, L is the true order and need not be so vague.
        lengthscale_std, power_std = (1.5, 0.5) if self.bends else (LOG_10, math.log(3))
        size = scales.output_range
        ideal = Scales(side, size, 2 * (size / 100).log(), LOG_100, 0.5, lengthscale_std, wide=scales.wide)
        yield from kernel_priors(self.ideal_kernel, ideal)
        # The error's variance at the coarsest step is G times the ideal one's.
        log_variance = ideal.log_variance + 4 * (self.reference_step / coarsest).log()
        error = replace(ideal, log_variance=log_variance, parent=(self.ideal_kernel, "raw_outputscale"))
        yield from kernel_priors(self.error_kernel, error)
        yield Prior(self, "raw_power", math.log(4), power_std)
        yield Prior(self, "raw_bend", 0.0, 2.0, on_logit=True)

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        origin = split_fidelity(origin, self.fidelity_dim)[0]
        ideal, error = bind(self.ideal_kernel, values, origin), bind(self.error_kernel, values, origin)
        power, bend = values(self, "raw_power"), values(self, "raw_bend") if self.bends else 0.0
        reference = self.reference_step.to(power, copy=True).unsqueeze(-1)

        def embed(X: Tensor) -> Features:
            inputs, step = split_fidelity(X, self.fidelity_dim)
            # Zero is kept out of the logarithm, whose gradient there is not finite.
            ratio = torch.where(step > 0, step / reference, 1.0)
            size = (power * (ratio.log() + bend * (1 - ratio).relu())).exp() * (step > 0)
            return ideal.embed(inputs), error.embed(inputs), size.unsqueeze(-1)

        def cross(a: Features, b: Features) -> Tensor:
            return torch.addcmul(ideal.cross(a[0], b[0]), _Smaller.apply(a[2], b[2].mT), error.cross(a[1], b[1]))

        return Covariance(embed, cross, lambda a: ideal.diagonal(a[0]) + a[2].squeeze(-1) * error.diagonal(a[1]))

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        inputs, fidelity = without(columns, self.fidelity_dim)
        reference = sketch.place.kept(self.reference_step)[..., None]
        logarithm, shortfall, _ = sketch.read(Step(fidelity, 0 * reference, reference))
        order = sketch.values(self, "raw_power", 1)[0] * 0.5
        bend = sketch.values(self, "raw_bend", 1)[0] if self.bends else ZERO
        size, errors = {logarithm: order, shortfall: order * bend}, describe(self.error_kernel, sketch, inputs)
        return [*describe(self.ideal_kernel, sketch, inputs), *(term.loaded(size, {}, ONE) for term in errors)]


class _Smaller(torch.autograd.Function):
    """`torch.minimum` of a column and a row, whose gradient takes a third of the passes over the matrix."""

    @staticmethod
    def forward(ctx: Any, column: Tensor, row: Tensor) -> Tensor:
        ctx.save_for_backward(column, row)
        return torch.minimum(column, row)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor]:
        column, row = ctx.saved_tensors
        signed = (row - column).sign_() * grads[0]
        both = (grads[0].sum(dim=-1, keepdim=True), grads[0].sum(dim=-2, keepdim=True))
        return (both[0] + signed.sum(dim=-1, keepdim=True)) / 2, (both[1] - signed.sum(dim=-2, keepdim=True)) / 2
