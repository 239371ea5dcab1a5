"""Default priors, which scale themselves to the data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor
from torch.nn import Module

from mfbo.gp.jitter import Jitter
from mfbo.gp.noise import LevelNoise
from mfbo.kernels import AdditiveFidelityKernel, AutoregressiveKernel, HalfIntegerMaternKernel
from mfbo.kernels.anova import AnovaKernel
from mfbo.kernels.binding import log_scale
from mfbo.kernels.categorical import CategoricalMaternKernel, Categories
from mfbo.kernels.matern import BlendedMaternKernel
from mfbo.kernels.nonlinear import LinearisedKernel
from mfbo.space.columns import level_weights, split_fidelity

LOG_10, LOG_100 = math.log(10), math.log(100)


@dataclass(frozen=True)
class Prior:
    """A normal prior on one parameter: on its logarithm if it is positive, its logit if it is bounded.

    Attributes:
        mean: A number, or a tensor that broadcasts to the parameter.
        correlation: Between the parameter's entries: a number or a matrix.
        wall: Beyond this many standard deviations the objective falls steeply, so that fits stay finite.
        unit: An unconstrained parameter is `unit` times the normal variable.
        parent: A scalar parameter whose deviation from its own mean is added to this one's.
    """

    module: Module
    name: str
    mean: Tensor | float
    std: float
    correlation: Tensor | float = 0.0
    wall: float = 5.0
    unit: Tensor | float = 1.0
    parent: tuple[Module, str] | None = None


@dataclass(frozen=True)
class Scales:
    """The centres and widths of a stationary kernel's priors.

    `side` is `batch x d` and `log_variance` is `batch`. A lengthscale's median is `side * reach`.
    `wide` priors let a difference between levels be tiny, and a response be all but perfectly smooth. They
    also tie the lengthscales together, so that a few runs do not single out an input by chance.
    """

    side: Tensor
    log_variance: Tensor
    variance_std: float
    reach: float
    lengthscale_std: float
    parent: tuple[Module, str] | None = None
    wide: bool = False
    lengthscale_correlation: Tensor | float = 0.0


def kriging_scales(side: Tensor, output_range: Tensor, wide: bool = False) -> Scales:
    """For one response. Lengthscales grow as the root of the dimension, as distances do."""
    return Scales(
        side,
        2 * (0.3 * output_range).log(),
        3.0,
        math.sqrt(side.shape[-1]) / 2,
        1.5,
        wide=wide,
        lengthscale_correlation=0.5 * wide,
    )


def default_kernel(
    d: int, batch_shape: torch.Size, nu: float | None, categories: Categories | None = None, anova: bool = False
) -> Kernel:
    """A variance times an anisotropic correlation, of smoothness `nu` or of a learned one."""
    options = {"ard_num_dims": d, "batch_shape": batch_shape, "lengthscale_constraint": log_scale()}
    base: Kernel
    if categories and anova:
        raise ValueError("anova=True takes no categorical inputs.")
    if anova:
        base = AnovaKernel(nu, **options)
    elif categories:
        base = CategoricalMaternKernel(categories, nu, **options)
    else:
        base = BlendedMaternKernel(**options) if nu is None else HalfIntegerMaternKernel(nu, **options)
    return ScaleKernel(base, batch_shape=batch_shape, outputscale_constraint=log_scale())


def gap_scales(first: Scales, runs: int) -> Scales:
    """For the difference between a level and the one below, which has `runs` runs.

    The level's mean and rho fit two runs exactly, whatever the difference looks like, and the
    likelihood would then shrink it to nothing. Until there are runs to spare, the prior holds it
    large and curved.
    """
    if runs > 2:
        return (
            replace(first, log_variance=first.log_variance - 2, variance_std=5.0, lengthscale_correlation=0.8)
            if first.wide
            else first
        )
    return replace(
        first, log_variance=first.log_variance + 1, variance_std=0.5, reach=first.reach / 2, lengthscale_std=0.3
    )


def kernel_priors(kernel: Kernel, X: Tensor, side: Tensor, output_range: Tensor, wide: bool) -> Iterator[Prior]:
    """Priors for the parameters of `kernel` that have a known meaning.

    X holds the distinct training points, and `side` has one entry per column.
    """
    if isinstance(kernel, AutoregressiveKernel):
        side = split_fidelity(side, kernel.fidelity_dim)[0]
        first = kriging_scales(side, output_range, wide)
        for part, parent, runs in zip(kernel.kernels, kernel.parents, _runs_at_each_level(kernel, X), strict=True):
            yield from _stationary_priors(part, first if parent is None else gap_scales(first, runs))
        yield Prior(kernel, "rho", 1.0, 1.0)
        yield Prior(kernel, "rho_slope", 0.0, 1.0, unit=side.reciprocal().unsqueeze(-2))
    elif isinstance(kernel, AdditiveFidelityKernel):
        side, coarsest = split_fidelity(side, kernel.fidelity_dim)
        # Under the widest priors the exact solution can turn into white noise, and an error that
        # hardly shrinks takes its place. With a bend, L is the true order and need not be so vague.
        lengthscale_std, power_std = (1.5, 0.5) if kernel.bends else (LOG_10, math.log(3))
        ideal = Scales(side, 2 * (output_range / 100).log(), LOG_100, 0.5, lengthscale_std, wide=wide)
        yield from _stationary_priors(kernel.ideal_kernel, ideal)
        # The error's variance at the coarsest step is G times the ideal one's.
        log_variance = ideal.log_variance + 4 * (kernel.reference_step / coarsest).log()
        error = replace(ideal, log_variance=log_variance, parent=(kernel.ideal_kernel, "raw_outputscale"))
        yield from _stationary_priors(kernel.error_kernel, error)
        yield Prior(kernel, "raw_power", math.log(4), power_std)
        yield Prior(kernel, "raw_bend", 0.0, 2.0)
    else:
        yield from _stationary_priors(kernel, kriging_scales(side, output_range, wide))


def linearised_priors(
    kernel: LinearisedKernel, X: Tensor, side: Tensor, output_range: Tensor, level_ranges: Tensor
) -> Iterator[Prior]:
    """As for an autoregressive kernel. The side of a level's further argument is the range of the level below."""
    side = split_fidelity(side, kernel.fidelity_dim)[0]
    for part, parent, runs in zip(kernel.kernels, kernel.parents, _runs_at_each_level(kernel, X), strict=True):
        if parent is None:
            yield from _stationary_priors(part, kriging_scales(side, output_range, wide=True))
        else:
            scales = kriging_scales(torch.cat([side, level_ranges[..., parent, None]], dim=-1), output_range, wide=True)
            scales = gap_scales(scales, runs)
            # A level is expected to depend more on the one below than on the inputs, which alone are tied.
            is_input = (torch.arange(side.shape[-1] + 1, device=side.device) < side.shape[-1]).to(side)
            tied = scales.lengthscale_correlation * is_input * is_input.unsqueeze(-1)
            sides = scales.side * (1 + 2 * is_input)
            yield from _stationary_priors(part, replace(scales, side=sides, lengthscale_correlation=tied))


def jitter_priors(jitter: Jitter, output_range: Tensor) -> Iterator[Prior]:
    """Wide enough for a level's jitter to vanish. The better a level, the less it is expected to have."""
    levels = jitter.levels.double()
    if jitter.step_sizes:
        size = 1e-2 * (levels / levels.max().clamp_min(1e-30)).clamp_min(1e-2).square()
    else:
        size = torch.full_like(levels, 1e-2)
        size[-1] = 1e-3 if jitter.is_shared else 1e-2
    yield Prior(jitter, "raw_variance", 2 * (output_range.unsqueeze(-1) * size).log(), 5.0, 0.3, wall=7.0)
    yield Prior(jitter, "raw_sharing", -1.0, 3.0)


def noise_priors(noise: LevelNoise, output_range: Tensor) -> Iterator[Prior]:
    """The correlated log-normal prior, which is what gives a level with no runs a variance.

    A coarse level's "noise" includes whatever is too rough for the kernel. If all levels are
    equally correlated, that leaks into the target's. So for step sizes the correlation is 0.9
    at their typical distance, a third of the range, and tends to one as they approach.
    """
    correlation: Tensor | float = 0.9
    if noise.converging:
        steps = noise.levels.double() / noise.levels.max().clamp_min(1e-30)
        correlation = 0.9 ** (3 * (steps - steps.unsqueeze(-1)).abs()).clamp_min(1e-9)
    yield Prior(noise, "raw_noise", 2 * (output_range / 100).log().unsqueeze(-1), LOG_100, correlation, wall=10.0)
    if noise.field is not None:
        yield Prior(noise.field, "weights", 0.0, 1.0)
        yield Prior(noise.field, "raw_lengthscale", math.log(noise.field.box.shape[-1]) / 2 - 0.7, 0.7)


def _runs_at_each_level(kernel: AutoregressiveKernel | LinearisedKernel, X: Tensor) -> list[int]:
    """The fewest that any model of a batch has."""
    at_level = level_weights(X, kernel.level_values, kernel.fidelity_dim, False)
    return at_level.sum(dim=-2).reshape(-1, at_level.shape[-1]).amin(dim=0).long().tolist()


def _stationary_priors(kernel: Kernel, scales: Scales, selected: bool = False) -> Iterator[Prior]:
    if kernel.active_dims is not None and not selected:
        scales = replace(scales, side=scales.side[..., kernel.active_dims])
    if kernel.has_lengthscale:
        mean = (scales.side * scales.reach).log().unsqueeze(-2)
        shared = kernel.raw_lengthscale.shape[-1] == 1
        yield Prior(
            kernel,
            "raw_lengthscale",
            mean.mean(dim=-1, keepdim=True) if shared else mean,
            scales.lengthscale_std,
            scales.lengthscale_correlation,
        )
    yield Prior(kernel, "raw_outputscale", scales.log_variance, scales.variance_std, parent=scales.parent)
    yield Prior(kernel, "raw_blend", 0.0, 6.0 if scales.wide else 3.0)
    yield Prior(kernel, "raw_shares", 0.0, 3.0)
    yield Prior(kernel, "standing", 0.0, 0.5)
    yield Prior(kernel, "likeness", 0.0, 0.4)
    for child in kernel.children():
        for part in child if isinstance(child, torch.nn.ModuleList) else [child]:
            if isinstance(part, Kernel):
                yield from _stationary_priors(part, scales, selected=isinstance(kernel, ScaleKernel))
