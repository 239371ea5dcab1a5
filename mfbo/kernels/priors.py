"""Default priors, which scale themselves to the data, and how a model's part states its own."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor
from torch.nn import Module

from mfbo.numerics.fitted import FITTED

LOG_10, LOG_100 = math.log(10), math.log(100)
_PLAIN = {"deviation": 0.3, "variance_std": 3.0, "reach": 0.5, "lengthscale_std": 1.5}


@dataclass(frozen=True)
class Prior:
    """A normal prior on one parameter: on its logarithm if it is positive, its logit if it is bounded.

    Attributes:
        mean: A number, or a tensor that broadcasts to the parameter.
        std: A number, or one for each model of a batch.
        correlation: Between the parameter's entries: a number or a matrix.
        wall: Beyond this many standard deviations the objective falls steeply, so that fits stay finite.
        unit: An unconstrained parameter is `unit` times the normal variable.
        parent: A scalar parameter whose deviation from its own mean is added to this one's.
        on_logit: It is meant for a bounded parameter. Any other gives way to a wide one if the parameter is bounded.
        roughens: It is the size of a term that makes the response rougher, and that may vanish.
    """

    module: Module
    name: str
    mean: Tensor | float
    std: Tensor | float
    correlation: Tensor | float = 0.0
    wall: float = 5.0
    unit: Tensor | float = 1.0
    parent: tuple[Module, str] | None = None
    on_logit: bool = False
    roughens: bool = False


@dataclass(frozen=True)
class Scales:
    """What a part's priors are set against: the data's sizes, and the centres and widths for a stationary kernel.

    `side` is `batch x d`, and `output_range` and `log_variance` are `batch`. `sites` holds the distinct training
    points, and `level_ranges` the range of each level's values, for the kernels that need them.
    A lengthscale's median is `side * reach`.
    `wide` priors let a difference between levels be tiny, and a response be all but perfectly smooth. They
    also tie the lengthscales together, so that a few runs do not single out an input by chance.
    `hedged` says that the model has its optional terms whether or not the runs show them.
    `trust` runs from 0 to 1, as there come to be enough runs to tell a straight response from a curved one.
    """

    side: Tensor
    output_range: Tensor
    log_variance: Tensor
    variance_std: float
    reach: Tensor | float
    lengthscale_std: Tensor | float
    parent: tuple[Module, str] | None = None
    wide: bool = False
    lengthscale_correlation: Tensor | float = 0.0
    sites: Tensor | None = None
    level_ranges: Tensor | None = None
    hedged: bool = False
    trust: Tensor | float = 1.0

    @property
    def is_fitted(self) -> bool:
        """Whether the priors have the `FITTED` numbers, which are those of a study's model of exact runs."""
        return self.wide and self.hedged


def kriging_scales(side: Tensor, output_range: Tensor, wide: bool = False, hedged: bool = False) -> Scales:
    """For one response. Lengthscales grow as the root of the dimension, as distances do."""
    numbers = FITTED if wide and hedged else _PLAIN | {"lengthscale_correlation": 0.5 * wide}
    return Scales(
        side,
        output_range,
        2 * (numbers["deviation"] * output_range).log(),
        numbers["variance_std"],
        numbers["reach"] * math.sqrt(side.shape[-1]),
        numbers["lengthscale_std"],
        wide=wide,
        lengthscale_correlation=numbers["lengthscale_correlation"],
        hedged=hedged,
    )


def gap_scales(first: Scales, runs: Tensor) -> Scales:
    """For the difference between a level and the one below, which has `runs` runs in each model of a batch.

    The level's mean and rho fit two runs exactly, whatever the difference looks like, and the
    likelihood would then shrink it to nothing. Until there are runs to spare, the prior holds it
    large and curved. A nearly linear difference fits one more run for each input, so a `hedged` prior
    lets it straighten only gradually.
    """
    spare = (runs - 2).clamp_min(0)
    has_spare = bool(spare.all())
    trust = 1 - 0.5 ** (spare / first.side.shape[-1]) if first.hedged else float(has_spare)
    shape = replace(
        first,
        reach=first.reach / 2 ** (1 - trust),
        lengthscale_std=(1 - trust) * 0.3 + trust * first.lengthscale_std,
        trust=trust,
    )
    if not has_spare:
        log_variance = kriging_scales(first.side, first.output_range).log_variance + 1
        return replace(shape, log_variance=log_variance, variance_std=0.5)
    if not first.wide:
        return shape
    if first.hedged:
        return replace(
            shape,
            reach=shape.reach * FITTED["gap_reach"],
            log_variance=first.log_variance + FITTED["gap_variance"],
            variance_std=FITTED["gap_variance_std"],
            lengthscale_correlation=FITTED["gap_lengthscale_correlation"],
        )
    return replace(shape, log_variance=first.log_variance - 2, variance_std=5.0, lengthscale_correlation=0.8)


@runtime_checkable
class HasPriors(Protocol):
    """A part of a model, such as a kernel or a noise term, that states its parameters' default priors."""

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        """One for each parameter, and those of any parts within it. One for a parameter that it lacks is unused."""


def kernel_priors(kernel: Kernel, scales: Scales, selected: bool = False) -> Iterator[Prior]:
    """A kernel's own priors, or for a plain GPyTorch kernel those of its lengthscales, its variance and its parts.

    Args:
        selected: The scales are already those of its `active_dims`.
    """
    if (columns := kernel.active_dims) is not None and not selected:
        sites = None if scales.sites is None else scales.sites[..., columns]
        scales = replace(scales, side=scales.side[..., columns], sites=sites)
    if isinstance(kernel, HasPriors):
        yield from kernel.default_priors(scales)
        return
    if kernel.has_lengthscale:
        yield lengthscale_prior(kernel, scales)
    yield Prior(kernel, "raw_outputscale", scales.log_variance, scales.variance_std, parent=scales.parent)
    for child in kernel.children():
        for part in child if isinstance(child, torch.nn.ModuleList) else [child]:
            if isinstance(part, Kernel):
                yield from kernel_priors(part, scales, selected=isinstance(kernel, ScaleKernel))


def lengthscale_prior(kernel: Kernel, scales: Scales) -> Prior:
    """Log-normal, about `side * reach`. One lengthscale for all inputs is about their geometric mean."""
    reach = scales.reach.unsqueeze(-1) if isinstance(scales.reach, Tensor) else scales.reach
    mean = (scales.side * reach).log().unsqueeze(-2)
    mean = mean.mean(dim=-1, keepdim=True) if kernel.raw_lengthscale.shape[-1] == 1 else mean
    return Prior(kernel, "raw_lengthscale", mean, scales.lengthscale_std, scales.lengthscale_correlation)


def matern_priors(kernel: Kernel, scales: Scales) -> Iterator[Prior]:
    """For the lengthscales of a Matérn correlation, and for `raw_blend` if it learns its smoothness."""
    yield lengthscale_prior(kernel, scales)
    mean, std = (FITTED["blend"], FITTED["blend_std"]) if scales.is_fitted else (0.0, 6.0 if scales.wide else 3.0)
    yield Prior(kernel, "raw_blend", mean, std, on_logit=True, roughens=True)
