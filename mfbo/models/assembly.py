"""What the keywords that the models share make of a model's data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor
from torch.nn import Module

from mfbo.gp.jitter import Jitter, has_a_round_column, rounding_of
from mfbo.gp.noise import LevelNoise
from mfbo.gp.powers import InputPowers
from mfbo.gp.runs import Runs, checked_runs
from mfbo.gp.scales import DataScales
from mfbo.gp.slopes import Slopes, checked_slopes, refuse_slopes_of
from mfbo.gp.trend import TrendBasis
from mfbo.gp.warp import Warp, warp_named
from mfbo.kernels.binding import log_scale
from mfbo.kernels.categorical import CategoricalMaternKernel, Categories, checked_categories, refuse_ordering
from mfbo.kernels.hedged import HedgedKernel
from mfbo.kernels.matern import AnovaKernel, BlendedMaternKernel, HalfIntegerMaternKernel
from mfbo.models.transforms import warp_for
from mfbo.space.columns import check_levels


def default_kernel(
    d: int, batch_shape: torch.Size, nu: float | None, categories: Categories | None = None, anova: bool = False
) -> Kernel:
    """A variance times `default_correlation`."""
    base = default_correlation(d, batch_shape, nu, categories, anova)
    return ScaleKernel(base, batch_shape=batch_shape, outputscale_constraint=log_scale())


def default_correlation(
    d: int, batch_shape: torch.Size, nu: float | None, categories: Categories | None, anova: bool
) -> Kernel:
    """An anisotropic correlation, of smoothness `nu` or of a learned one."""
    options = {"ard_num_dims": d, "batch_shape": batch_shape, "lengthscale_constraint": log_scale()}
    if categories and anova:
        raise ValueError("anova=True takes no categorical inputs.")
    if anova:
        return AnovaKernel(nu, **options)
    if categories:
        return CategoricalMaternKernel(categories, nu, **options)
    return BlendedMaternKernel(**options) if nu is None else HalfIntegerMaternKernel(nu, **options)


@dataclass(frozen=True)
class SharedArguments:
    """The arguments of `KrigingGP`. A model that lacks one has its default."""

    train_X: Tensor
    train_Y: Tensor
    train_Yvar: Tensor | None = None
    covar_module: Kernel | None = None
    input_transform: Module | None = None
    outcome_transform: Module | None = None
    bounds: Tensor | None = None
    trend: str = "constant"
    nu: float | None = None
    noise: str = "level"
    noise_scale: Tensor | None = None
    jitter: bool = False
    warp: str | Warp | None = None
    wide_priors: bool = False
    categorical_features: Sequence[int] | Categories | None = None
    anova: bool = False
    hedged: bool = False
    log_inputs: Sequence[int] = ()
    train_dY: Tensor | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **fixed: Any) -> Self:
        """Picked from all of a constructor's arguments, by name."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments}, **fixed)

    def warped_runs(self) -> tuple[Runs, Warp]:
        """The data, checked and on the scale of the warp."""
        runs = checked_runs(self.train_X, self.train_Y, self.train_Yvar, self.noise_scale)
        warp = warp_named(warp_for(self.outcome_transform, self.warp), runs.y)
        return warp.warped(runs, "the output"), warp


class FidelityColumn(NamedTuple):
    """How a model reads its fidelity.

    Attributes:
        levels: The values that have a noise variance and a jitter of their own.
        span: The least and the greatest value, `batch x 2`.
        step_sizes: The levels share one mean, and variances are interpolated between them.
        converging: The closer two step sizes, the more alike their noise is expected to be.
        targets: `{column: value}` of the fidelity that questions are about, with any further columns.
    """

    dim: int | None
    levels: Tensor
    span: Tensor | None = None
    step_sizes: bool = False
    converging: bool = False
    targets: Mapping[int, float] = {}

    @classmethod
    def of_levels(cls, X: Tensor, dim: int, levels: Sequence[float]) -> Self:
        """For separate codes, after checking that each run is at one of them."""
        check_levels(X[..., dim], levels, "train_X")
        return cls(dim, X.new_tensor(levels), X.new_tensor([min(levels), max(levels)]), targets={dim: levels[-1]})

    @classmethod
    def pooled(cls, X: Tensor, targets: Mapping[int, float], span: Tensor) -> Self:
        """For fidelities that all share one mean, one noise variance and one jitter. `span` is the first column's."""
        dim, target = next(iter(targets.items()))
        return cls(dim, X.new_tensor([target]), span, targets=targets)


class Assembly:
    """A model's parts, but for its kernel, which the model builds from `new_kernel`."""

    def __init__(self, shared: SharedArguments, runs: Runs, warp: Warp, column: FidelityColumn | None = None) -> None:
        dim, levels, span, step_sizes, converging, targets = column or FidelityColumn(None, runs.X.new_zeros(1))
        self.targets = dict(targets)
        self.shared, self.runs, self.warp = shared, runs, warp
        self.scales = DataScales(runs, shared.bounds, dim, span)
        box, batch_shape = self.scales.box, runs.X.shape[:-2]
        self.categories = checked_categories(shared.categorical_features, runs.X, box, dim)
        refuse_ordering(self.categories, trend=shared.trend, noise=shared.noise)
        if shared.trend == "learned" and shared.covar_module is not None:
            raise ValueError('trend="learned" is part of the default kernel. Add a LinearKernel to your covar_module.')
        if shared.trend == "linear" and len(targets) > 1:
            raise ValueError('With several fidelity columns, trend must be "constant" or "learned".')
        self.trend = TrendBasis(shared.trend, dim, None if dim is None or step_sizes else levels, runs.X, box)
        self.noise = LevelNoise(runs, levels.clone(), dim, batch_shape, shared.noise, box, step_sizes, converging)
        rounding = rounding_of(runs.y.where(runs.present, 0.0)) if shared.jitter and shared.hedged else 0.0
        inputs = [column for column in range(runs.X.shape[-1]) if column not in self.targets]
        is_rounded = bool(rounding) and not has_a_round_column(runs.X[..., inputs])
        self.jitter = (
            Jitter(levels, dim, self.scales.bounds, step_sizes, rounding, is_rounded) if shared.jitter else None
        )
        self.powers = None
        if len(shared.log_inputs):
            excluded = [*self.targets, *(shared.categorical_features or ())]
            self.powers = InputPowers(shared.log_inputs, self.scales.bounds, excluded)
        self.slopes = None
        if (dY := checked_slopes(shared.train_dY, runs.X, len(targets))) is not None:
            side = self.scales.side
            self.slopes = Slopes(runs, dY, warp, side, list(targets), levels[-1:] if step_sizes else levels)
            refuse_slopes_of([column % runs.X.shape[-1] for column in shared.categorical_features or ()], self.slopes)
            self.scales.allow_for(self.slopes.change_over_the_box(warp, side))

    def new_kernel(self, further_inputs: int = 0) -> Kernel:
        """A default kernel over the inputs without the fidelity, and so many more."""
        shared, d = self.shared, self.scales.box.shape[-1]
        arguments = (d + further_inputs, self.runs.X.shape[:-2], shared.nu, self.categories, shared.anova)
        rough = shared.hedged and shared.nu is None
        sloped = [column for column in range(d) if column not in self.categories and shared.trend == "learned"]
        if not (rough or sloped):
            return default_kernel(*arguments)
        box = torch.nn.functional.pad(self.scales.box, (0, further_inputs))
        return HedgedKernel(default_correlation(*arguments), box, rough, sloped)
