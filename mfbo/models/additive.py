"""The additive model of Tuo, Wu and Yu (2014)."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfbo.checks import one_of
from mfbo.errors import DataWarning
from mfbo.kernels import AdditiveFidelityKernel, ConvergenceKernel
from mfbo.kernels.autoregressive import checked_levels
from mfbo.kernels.categorical import Categories
from mfbo.models.assembly import Assembly, FidelityColumn, SharedArguments
from mfbo.models.joint import JointGP
from mfbo.space.columns import checked_targets

_MOST_NOISE_LEVELS = 12


class _Default(float):
    """A default value, which can be told from the same number given by a caller."""


_EXACT = _Default(0.0)


class AdditiveFidelityGP(JointGP):
    """A Gaussian process for the exact solution plus a numerical error that vanishes with the step size.

    It predicts at any step size of zero or more, whether or not that size has been run. The trend belongs to the exact
    solution.

    The default kernel is an `AdditiveFidelityKernel`. It is a `ConvergenceKernel`, which behaves like Richardson
    extrapolation, in two cases: if there are several fidelity columns, or if the model has `hedged` and `bends`, no
    inferred noise and no fixed `nu`. Noise would hide the small differences between fine steps that show whether such
    extrapolation is right.

    The arguments that are not listed here are those of `KrigingGP`.

    Args:
        covar_module: An `AdditiveFidelityKernel`, or any kernel over all the columns.
        fidelity_dim: The column that holds the step size, or a list of several columns. With several, all fidelities
            share one noise variance.
        target: The step size that goals are about, or one for each column. The default is 0, the exact solution.
        levels: The step sizes that each have their own noise variance. The variance is interpolated between them. The
            default is the target and up to 12 of the sizes in the data.
        bends: Whether the error may level off at coarse steps, as described in `AdditiveFidelityKernel`. In the
            published model, the error is a pure power of the step size.
        noise_prior: The prior of the inferred noise variances. With "converging", the closer two step sizes are, the
            more alike their variances are. With "exchangeable", all are equally alike, as in Stroh et al.

    Examples:
        >>> X = torch.cartesian_prod(torch.linspace(0, 1, 5), torch.tensor([0.4, 0.2, 0.1])).double()
        >>> Y = (3 * X[:, :1]).sin() + X[:, 1:] ** 2
        >>> model = mfbo.fit(mfbo.models.AdditiveFidelityGP(X, Y, torch.zeros_like(Y)))
        >>> round(model.posterior(X.new_tensor([[0.5, 0]])).mean.item(), 1)  # sin(1.5), at step size 0
        1.0
    """

    can_be_stacked = True
    fidelity_dim: int

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        covar_module: Kernel | None = None,
        input_transform: Module | None = None,
        outcome_transform: Module | None = None,
        *,
        fidelity_dim: int | Sequence[int] = -1,
        target: float | Sequence[float] = _EXACT,
        levels: Sequence[float] | Tensor | None = None,
        bounds: Tensor | None = None,
        trend: str = "constant",
        nu: float | None = None,
        bends: bool = True,
        noise: str = "level",
        noise_prior: str = "converging",
        noise_scale: Tensor | None = None,
        jitter: bool = False,
        warp: str | None = None,
        wide_priors: bool = False,
        categorical_features: Sequence[int] | Categories | None = None,
        anova: bool = False,
        hedged: bool = False,
        log_inputs: Sequence[int] = (),
        train_dY: Tensor | None = None,
    ) -> None:
        shared = SharedArguments.among(locals())
        runs, warping = shared.warped_runs()
        X = runs.X
        targets = checked_targets(fidelity_dim, target, X)
        one_of(noise_prior, ("converging", "exchangeable"), "noise_prior")
        for column, value in targets.items():
            _check_steps(X[..., column], "train_X")
            if value < 0:
                raise ValueError(f"target is a step size and cannot be negative; got {value}.")
        dim, coarsest = next(iter(targets)), X[..., list(targets)].amax(dim=-2)
        if isinstance(target, _Default) and levels is None:
            _warn_if_larger_looks_better(X[..., dim])
        span = torch.stack([torch.zeros_like(coarsest[..., 0]), coarsest[..., 0]], dim=-1)
        fidelity = FidelityColumn.pooled(X, targets, span)
        if len(targets) == 1:
            knots = _noise_levels(X[..., dim], levels, targets[dim])
            fidelity = FidelityColumn(dim, knots, span, True, noise_prior == "converging", targets)
        parts = Assembly(shared, runs, warping, fidelity)
        ideal, errors = parts.new_kernel(), [parts.new_kernel() for _ in targets]
        kernel: Kernel
        if len(targets) > 1 or (hedged and bends and nu is None and not runs.share.any()):
            worst = coarsest.where(coarsest > 0, 1.0)
            kernel = ConvergenceKernel(ideal, errors, list(targets), [0.0] * len(targets), worst)
        else:
            reference = parts.scales.side[..., dim]
            kernel = AdditiveFidelityKernel(ideal, errors[0], dim, reference_step=reference, bends=bends)
        super().__init__(parts, covar_module or kernel)

    def check_points(self, X: Tensor, what: str) -> None:
        super().check_points(X, what)
        for column in self.targets:
            _check_steps(X[..., column], what)


def _noise_levels(steps: Tensor, levels: Sequence[float] | Tensor | None, target: float) -> Tensor:
    own = steps.unique() if levels is None else steps.new_tensor(checked_levels(levels))
    if levels is None and len(own) > _MOST_NOISE_LEVELS:
        own = own[torch.linspace(0, len(own) - 1, 6, device=steps.device).round().long()]
    return torch.cat([own, steps.new_tensor([target])]).unique()


def _warn_if_larger_looks_better(steps: Tensor) -> None:
    values, counts = np.unique(steps.cpu().numpy(), return_counts=True)
    # Where the fidelity is continuous, the runs below 1 count as one level.
    is_rarest = (counts[-1] < counts[:-1]).all() or len(values) > _MOST_NOISE_LEVELS
    if len(values) > 1 and values[-1] == 1 and is_rarest and 2 * counts[-1] < counts.sum():
        warnings.warn(
            "AdditiveFidelityGP reads the fidelity as a step size, and aims at 0. These runs seem to follow BoTorch's "
            "convention, in which 1 is best. If so, give it 1 - s in that column. If not, pass target=0.",
            DataWarning,
            stacklevel=3,
        )


def _check_steps(steps: Tensor, what: str) -> None:
    values = steps.detach().cpu().numpy()
    # Zero is allowed a margin, so that a finite difference can straddle it.
    if (negative := values < -1e-5 * np.abs(values).max(initial=0)).any():
        index = tuple(np.argwhere(negative)[0])
        raise ValueError(f"Row {index[-1]} of {what} has the step size {values[index]:g}, which is negative.")
