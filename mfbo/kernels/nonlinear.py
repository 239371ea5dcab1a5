"""The kernel of levels that are nonlinear functions of each other, linearised."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.core.polynomials import ONE
from mfbo.core.readings import Nearest, Products
from mfbo.core.sketch import Columns, Sketch, Term, without
from mfbo.kernels.autoregressive import (
    descent_table,
    level_loadings,
    lines_of_descent,
    parents_of,
    runs_at_each_level,
    weighted_sum,
)
from mfbo.kernels.binding import BindingKernel, Covariance, Features, Values, bind, describe
from mfbo.kernels.priors import Prior, Scales, gap_scales, kernel_priors, kriging_scales
from mfbo.space.columns import nearest_level, split_fidelity


class LinearisedKernel(BindingKernel):
    """The covariance of `f_s(x) = g_s(x, u_s) + rho_s (f_(s-1)(x) - u_s)`, with independent `g_s`.

    It reads augmented points: the model's own columns, then `u_s` and then `rho_s` for each level after the first.

    Args:
        kernels: One for each `g_s`. A level with none below it has no u, and its kernel sees the inputs alone.
        fidelity_dim: Counted from the left.

    Attributes:
        parents: For each level, the position of the one that it is a function of, or `None`.
    """

    level_values: Tensor
    descent: Tensor

    def __init__(
        self, kernels: Sequence[Kernel], levels: list[float], fidelity_dim: int, unlinked: Sequence[float]
    ) -> None:
        super().__init__(batch_shape=kernels[0].batch_shape)
        self.kernels = torch.nn.ModuleList(kernels)
        self.fidelity_dim = fidelity_dim
        self.parents = parents_of(levels, unlinked)
        self.register_buffer("level_values", torch.tensor(levels, dtype=torch.float64), persistent=False)
        self.register_buffer("descent", descent_table(levels, unlinked), persistent=False)

    def splitter(self) -> Callable[[Tensor], tuple[Tensor, Tensor, Tensor, list[Tensor]]]:
        """From augmented points to their inputs, their u and their rho, and the loading of each `g_s` there."""
        links, dim = len(self.kernels) - 1, self.fidelity_dim
        descent, levels = self.descent.clone(), self.level_values.clone()

        def split(augmented: Tensor) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
            X, u, rho = augmented.split([augmented.shape[-1] - 2 * links, links, links], dim=-1)
            inputs, fidelity = split_fidelity(X, dim)
            return inputs, u, rho, level_loadings(descent[nearest_level(fidelity, levels.to(X))], rho)

        return split

    def arguments(self, level: int, inputs: Tensor, u: Tensor) -> Tensor:
        """What one level's `g_s` is a function of."""
        return inputs if self.parents[level] is None else torch.cat([inputs, u[..., level - 1 : level]], dim=-1)

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        """As for an autoregressive kernel. The side of a level's further argument is the range of the level below."""
        assert scales.level_ranges is not None
        side = split_fidelity(scales.side, self.fidelity_dim)[0]
        counts = runs_at_each_level(scales.sites, self.level_values, self.fidelity_dim)
        for part, parent, runs in zip(self.kernels, self.parents, counts, strict=True):
            if parent is None:
                yield from kernel_priors(
                    part, kriging_scales(side, scales.output_range, wide=True, hedged=scales.hedged)
                )
                continue
            sides = torch.cat([side, scales.level_ranges[..., parent, None]], dim=-1)
            own = gap_scales(kriging_scales(sides, scales.output_range, wide=True, hedged=scales.hedged), runs)
            # A level is expected to depend more on the one below than on the inputs, which alone are tied.
            is_input = (torch.arange(side.shape[-1] + 1, device=side.device) < side.shape[-1]).to(side)
            tied = own.lengthscale_correlation * is_input * is_input.unsqueeze(-1)
            yield from kernel_priors(part, replace(own, side=sides * (1 + 2 * is_input), lengthscale_correlation=tied))

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        split = self.splitter()
        inputs, u, *_ = split(origin)
        parts = [bind(kernel, values, self.arguments(level, inputs, u)) for level, kernel in enumerate(self.kernels)]

        def embed(augmented: Tensor) -> Features:
            inputs, u, _, loadings = split(augmented)
            return tuple((part.embed(self.arguments(i, inputs, u)), loadings[i]) for i, part in enumerate(parts))

        return weighted_sum(parts, embed)

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        count, lines = len(self.kernels) - 1, list(lines_of_descent(self.parents))
        first_u, first_rho = len(columns) - 2 * count, len(columns) - count
        inputs, fidelity = without(columns[:first_u], self.fidelity_dim)
        is_at = Nearest(fidelity, sketch.place.kept(self.level_values))
        products = sketch.read(Products(is_at, [(level, [first_rho + i for i in links]) for level, _, links in lines]))
        terms = []
        for level, part in enumerate(self.kernels):
            loading = {product: ONE for product, line in zip(products, lines, strict=True) if line[1] == level}
            arguments = inputs if self.parents[level] is None else [*inputs, columns[first_u + level - 1]]
            terms += [term.loaded(loading) for term in describe(part, sketch, arguments)]
        return terms
