"""A response that converges in one or several fidelity parameters, each at an order of its own."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.core.readings import Step
from mfbo.core.sketch import Columns, IndescribableError, Sketch, Term, without
from mfbo.kernels.binding import BindingKernel, Covariance, Features, Values, bind, current, describe, log_scale
from mfbo.kernels.constraints import Share
from mfbo.kernels.priors import LOG_100, Prior, Scales, kernel_priors, kriging_scales
from mfbo.space.columns import split_fidelity


class ConvergenceKernel(BindingKernel):
    """The covariance of an ideal response plus an error for each fidelity parameter, which vanishes at its best value.

    For inputs u, it is `k_ideal(u, u') + sum_i c_i(h_i, h_i') k_i(u, u')`, where `h_i` is the distance of parameter i
    from its best value.

    With `s = h^order`, `c(h, h') = (1 - w) s s' exp(-(h - h')^2 / 2 l^2) + w min(s, s')^2`. The first term is an error
    that is `h^order` times a smooth function, as in Richardson extrapolation (Oates et al. 2024). The second is the
    Brownian error of Tuo, Wu and Yu (2014), which suits meshes that are unlike each other. The weight w is learned.

    As in `AdditiveFidelityKernel`, the error may level off at coarse steps. One parameter's error depends a little on
    the other parameters, so the product of each pair of error terms is added too, with a learned weight.

    Args:
        ideal_kernel: The covariance of the response when all the parameters are at their best values.
        error_kernels: For each parameter, the covariance of its error at its worst value. All the kernels see the
            inputs without the first fidelity column, and with any other fidelity columns held fixed.
        fidelity_dims: The column of each parameter.
        best: For each parameter, the value at which it has no error.
        worst: For each parameter, the value at which h is one. It may be a `batch x parameters` tensor.
        table: A `rows x parameters` table of the parameters' values. If it is given, there is a single fidelity column,
            which holds the index of a row.

    Attributes:
        order: The `batch x parameters` orders of convergence.

    Examples:
        >>> ideal, *errors = (mfbo.kernels.HalfIntegerMaternKernel() for _ in range(3))
        >>> kernel = mfbo.kernels.ConvergenceKernel(ideal, errors, [1, 2], best=[0, 0], worst=[0.5, 0.1]).double()
        >>> X = torch.tensor([[0.3, 0, 0], [0.3, 0.5, 0]], dtype=torch.float64)
        >>> kernel(X, diag=True).round(decimals=3).tolist()  # no error, and then one parameter's error
        [1.0, 2.0]
    """

    best: Tensor
    worst: Tensor
    table: Tensor | None
    usual_order = 1.5

    def __init__(
        self,
        ideal_kernel: Kernel,
        error_kernels: Sequence[Kernel],
        fidelity_dims: Sequence[int],
        best: Sequence[float],
        worst: Sequence[float] | Tensor,
        *,
        table: Tensor | None = None,
    ) -> None:
        super().__init__(batch_shape=ideal_kernel.batch_shape)
        if not len(error_kernels) == len(best) == (len(fidelity_dims) if table is None else table.shape[-1]):
            raise ValueError("Give an error kernel, a column and a best value for each fidelity parameter.")
        self.ideal_kernel, self.error_kernels = ideal_kernel, torch.nn.ModuleList(error_kernels)
        self.fidelity_dims = list(fidelity_dims)
        self.register_buffer("best", torch.tensor(best, dtype=torch.float64), persistent=False)
        self.register_buffer("worst", torch.as_tensor(worst, dtype=torch.float64))
        self.register_buffer("table", table, persistent=False)
        for name in ("raw_order", "raw_reach", "raw_brownian", "raw_bend"):
            start = math.log(self.usual_order) if name == "raw_order" else 0.0
            self.register_parameter(name, torch.nn.Parameter(torch.full((*self.batch_shape, len(best)), start)))
            self.register_constraint(name, log_scale() if name in ("raw_order", "raw_reach") else Share())
        if len(best) > 1:
            self.register_parameter("raw_interaction", torch.nn.Parameter(torch.zeros(self.batch_shape)))
            self.register_constraint("raw_interaction", log_scale())

    @property
    def order(self) -> Tensor:
        return current(self, "raw_order")

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        side = split_fidelity(scales.side, self.fidelity_dims[0])[0]
        ideal = kriging_scales(side, scales.output_range, scales.wide)
        yield from kernel_priors(self.ideal_kernel, ideal)
        for kernel in self.error_kernels:
            yield from kernel_priors(kernel, replace(ideal, log_variance=ideal.log_variance - 2, variance_std=LOG_100))
        yield Prior(self, "raw_interaction", -2 * (0.3 * scales.output_range).log(), 2.0)
        yield Prior(self, "raw_order", math.log(self.usual_order), 0.8)
        yield Prior(self, "raw_reach", 0.5, 1.0)
        yield Prior(self, "raw_brownian", -1.0, 4.0, on_logit=True)
        yield Prior(self, "raw_bend", -3.0, 2.5, on_logit=True)

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        first, *others = (dim % origin.shape[-1] for dim in self.fidelity_dims)
        is_input = torch.ones_like(origin[..., :1, :], dtype=torch.bool)
        is_input[..., others] = False
        ideal, *errors = (
            bind(kernel, values, split_fidelity(origin, first)[0])
            for kernel in (self.ideal_kernel, *self.error_kernels)
        )
        order, reach, bend = (values(self, name).unsqueeze(-2) for name in ("raw_order", "raw_reach", "raw_bend"))
        brownian = values(self, "raw_brownian").unsqueeze(-2).split(1, dim=-1)
        best, worst = self.best.to(order), self.worst.to(order, copy=True).unsqueeze(-2)
        weight = values(self, "raw_interaction")[..., None, None] if len(errors) > 1 else 0.0

        def embed(X: Tensor) -> Features:
            inputs = split_fidelity(X.where(is_input, origin) if others else X, first)[0]
            own = X[..., [first, *others]] if self.table is None else self.table.to(X)[X[..., first].round().long()]
            h = (own - best) / (worst - best)
            # Zero is kept out of the logarithm, whose gradient there is not finite.
            size = (order * (h.where(h > 0, 1.0).log() + bend * (1 - h).relu())).exp() * (h > 0)
            each = zip(errors, size.split(1, dim=-1), (h / reach).split(1, dim=-1), strict=True)
            return ideal.embed(inputs), *((error.embed(inputs), s, z) for error, s, z in each)

        def total(exact: Tensor, terms: list[Tensor]) -> Tensor:
            products = [weight * first * second for first, second in itertools.combinations(terms, 2)]
            return sum([*terms, *products], exact)

        def cross(left: Features, right: Features) -> Tensor:
            terms = []
            for error, share, (a, s, y), (b, t, z) in zip(errors, brownian, left[1:], right[1:], strict=True):
                smooth = s * t.mT * ((y - z.mT).square() / -2).exp()
                terms.append(smooth.lerp(torch.minimum(s, t.mT).square(), share) * error.cross(a, b))
            return total(ideal.cross(left[0], right[0]), terms)

        def diagonal(features: Features) -> Tensor:
            pairs = zip(errors, features[1:], strict=True)
            terms = [error.diagonal(a).unsqueeze(-1) * s.square() for error, (a, s, _) in pairs]
            return total(ideal.diagonal(features[0]).unsqueeze(-1), terms).squeeze(-1)

        return Covariance(embed, cross, diagonal)

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        if len(self.error_kernels) > 1 or self.table is not None:
            raise IndescribableError
        inputs, fidelity = without(columns, self.fidelity_dims[0])
        logarithm, shortfall, h = sketch.read(Step(fidelity, *map(sketch.place.kept, (self.best, self.worst))))
        names = ("raw_order", "raw_reach", "raw_bend", "raw_brownian")
        order, reach, bend, brownian = (sketch.values(self, name, 1)[0] for name in names)
        size, errors = {logarithm: order, shortfall: order * bend}, describe(self.error_kernels[0], sketch, inputs)
        ideal = describe(self.ideal_kernel, sketch, inputs)
        return [*ideal, *(term.loaded(size, {h: reach**-1}, brownian) for term in errors)]


class FractionKernel(ConvergenceKernel):
    """A `ConvergenceKernel` for BoTorch's kind of fidelity, which is best at one and worst at zero.

    Its prior expects the error to fall about linearly, whereas the error of a mesh is as likely to fall quadratically.

    The arguments are those of `ConvergenceKernel`, without `table`. By default the last column is the fidelity, `best`
    is one and `worst` is zero.

    Examples:
        >>> ideal, error = mfbo.kernels.HalfIntegerMaternKernel(), mfbo.kernels.HalfIntegerMaternKernel()
        >>> kernel = mfbo.kernels.FractionKernel(ideal, [error]).double()
        >>> X = torch.tensor([[0.3, 1], [0.3, 0]], dtype=torch.float64)
        >>> kernel(X, diag=True).round(decimals=3).tolist()  # the error has no variance at the best fidelity
        [1.0, 2.0]
    """

    usual_order = 1.0

    def __init__(
        self,
        ideal_kernel: Kernel,
        error_kernels: Sequence[Kernel],
        fidelity_dims: Sequence[int] = (-1,),
        best: Sequence[float] | None = None,
        worst: Sequence[float] | Tensor | None = None,
    ) -> None:
        count = len(fidelity_dims)
        best, worst = best or [1.0] * count, [0.0] * count if worst is None else worst
        super().__init__(ideal_kernel, error_kernels, fidelity_dims, best, worst)
