"""Cheap codes in no order, and codes that take only some of the inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.core.polynomials import ONE, ZERO
from mfbo.core.sketch import Columns, Sketch, Term, without
from mfbo.kernels.autoregressive import runs_at_each_level, weighted_sum
from mfbo.kernels.binding import BindingKernel, Covariance, Features, Values, bind, describe
from mfbo.kernels.priors import Prior, Scales, gap_scales, kernel_priors, kriging_scales
from mfbo.space.columns import nearest_level, split_fidelity


class OnSomeInputs(BindingKernel):
    """A kernel that sees all its other inputs held fixed.

    Args:
        is_used: Whether it sees each of them.
    """

    is_used: Tensor

    def __init__(self, kernel: Kernel, is_used: Sequence[bool]) -> None:
        super().__init__(batch_shape=kernel.batch_shape)
        self.kernel = kernel
        self.register_buffer("is_used", torch.tensor(is_used), persistent=False)

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        return kernel_priors(self.kernel, scales)

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        inner = bind(self.kernel, values, origin)
        return inner._replace(embed=lambda X: inner.embed(X.where(self.is_used, origin)))

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        own = [column if is_used else None for column, is_used in zip(columns, self.is_used.tolist(), strict=True)]
        return describe(self.kernel, sketch, own)


class UnorderedKernel(BindingKernel):
    """The target is `sum_i weight_i f_i + delta`, where each cheap code is `f_i = share_i g + eta_i`.

    g, delta and the `eta_i` are independent. Through g, a run of one cheap code also tells of the others.

    Args:
        kernels: Those of g, of each `eta_i`, and of delta. They see the inputs without the fidelity column.
        levels: The values in that column, with the target last.
        shares_in_g: For each cheap code, whether it has any share. One that ignores some inputs cannot.
    """

    level_values: Tensor
    shares_in_g: Tensor

    def __init__(
        self, kernels: Sequence[Kernel], levels: Sequence[float], fidelity_dim: int, shares_in_g: Sequence[bool]
    ) -> None:
        super().__init__(batch_shape=kernels[0].batch_shape)
        self.kernels, self.fidelity_dim = torch.nn.ModuleList(kernels), fidelity_dim
        self.register_buffer("level_values", torch.tensor(levels, dtype=torch.float64), persistent=False)
        self.register_buffer("shares_in_g", torch.tensor(shares_in_g), persistent=False)
        for name in ("weight", "share"):
            self.register_parameter(name, torch.nn.Parameter(torch.ones(*self.batch_shape, len(levels) - 1)))

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        first = kriging_scales(
            split_fidelity(scales.side, self.fidelity_dim)[0], scales.output_range, scales.wide, scales.hedged
        )
        common, *own, gap = self.kernels
        yield from kernel_priors(common, first)
        for kernel in own:
            yield from kernel_priors(kernel, replace(first, log_variance=first.log_variance - 1, variance_std=4.0))
        # Each further weight fits one more run at the target exactly.
        runs = runs_at_each_level(scales.sites, self.level_values, self.fidelity_dim)[-1] - (len(own) - 1)
        yield from kernel_priors(gap, gap_scales(first, runs))
        yield Prior(self, "weight", 1 / len(own), 1.0)
        yield Prior(self, "share", 1.0, 0.5)

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        parts = [bind(kernel, values, split_fidelity(origin, self.fidelity_dim)[0]) for kernel in self.kernels]
        weight, share = values(self, "weight").unsqueeze(-2), (values(self, "share") * self.shares_in_g).unsqueeze(-2)
        levels = self.level_values.to(weight)

        def embed(X: Tensor) -> Features:
            inputs, fidelity = split_fidelity(X, self.fidelity_dim)
            is_at = (nearest_level(fidelity, levels).unsqueeze(-1) == torch.arange(len(levels), device=X.device)).to(X)
            cheap = is_at[..., :-1] + is_at[..., -1:] * weight
            loadings = [(cheap * share).sum(dim=-1, keepdim=True), *cheap.split(1, dim=-1), is_at[..., -1:]]
            return tuple((part.embed(inputs), loading) for part, loading in zip(parts, loadings, strict=True))

        return weighted_sum(parts, embed)

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        inputs, fidelity = without(columns, self.fidelity_dim)
        *at_cheap, at_target = sketch.nearest(fidelity, self.level_values)
        weights, has_share = sketch.values(self, "weight", 1), sketch.constants(self.shares_in_g, 1)
        shares = [share * has for share, has in zip(sketch.values(self, "share", 1), has_share, strict=True)]
        common = dict(zip(at_cheap, shares, strict=True))
        common[at_target] = sum((weight * share for weight, share in zip(weights, shares, strict=True)), ZERO)
        own = [{at: ONE, at_target: weight} for at, weight in zip(at_cheap, weights, strict=True)]
        parts = zip(self.kernels, [common, *own, {at_target: ONE}], strict=True)
        return [term.loaded(loading) for part, loading in parts for term in describe(part, sketch, inputs)]
