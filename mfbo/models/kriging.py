"""Kriging at one fidelity."""

from collections.abc import Sequence

from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfbo.kernels.categorical import Categories
from mfbo.models.assembly import Assembly, SharedArguments
from mfbo.models.joint import JointGP


class KrigingGP(JointGP):
    """Ordinary or universal kriging: a Gaussian process whose trend is integrated out.

    Args:
        train_X: `batch x n x d`.
        train_Y: `batch x n x m`. Several outputs give a `MultiOutputGP`.
        train_Yvar: Known noise variances, `batch x n x 1`. Zeros interpolate; `None` infers one variance.
        covar_module: Any GPyTorch kernel, with its parameters in the data's units.
        input_transform: BoTorch's, such as `Warp`, which is fitted, or `InputPerturbation`. `Normalize` is not needed.
        outcome_transform: `Standardize`, which is not needed either, or `Log`, which means `warp="log"`.
        bounds: `2 x d`, to scale the priors. The default is the data's range.
        trend: "constant", "linear", or "learned", which is linear with slopes that a prior can shrink to nothing.
        nu: The default kernel's Matérn smoothness. `None` learns it, between 5/2 and infinity.
        noise: Inferred noise has one variance for each "level", or varies with the "input" too.
        noise_scale: `batch x n x 1`. Each run's noise variance is this multiple of the inferred
            one: `1 / t` for a mean of t draws, or zero where `train_Yvar` gives it.
        jitter: Learn a variance, for each level, of numerical noise that repeats exactly at a point.
        warp: Model the output's "log", or its "asinh", which takes values of either sign, or its "shifted-log",
            the logarithm of its distance from a centre that is fitted.
        wide_priors: Those of docs/methods.md for a deterministic study. They give truer error bars from few runs.
        categorical_features: The columns that hold categories, as 0, 1, 2 and so on. As a dict, it also gives their
            numbers, which otherwise follow from `bounds` or the data.
        anova: Use a kernel that separates each input's own effect from their interactions. It is slower, and far
            more accurate where the response is nearly a sum of terms.
        hedged: Allow for more than a smooth response, as a study does: a rough term in the default kernel, a floor or
            a ceiling that runs tie at, and in an ensemble a scale that varies with the inputs.
        log_inputs: Columns with positive bounds that the kernel reads in logarithms, or rather by a fitted power of
            each that is expected to be near zero. With `warp="log"`, a power law is then a plane.
        train_dY: `batch x n x m x d`, the slopes of each output along each input, with no column for a fidelity and NaN
            where unknown. Their noise is inferred. Criteria expect a run to bring the slopes that its level has given.
    """

    can_be_stacked = True

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        covar_module: Kernel | None = None,
        input_transform: Module | None = None,
        outcome_transform: Module | None = None,
        *,
        bounds: Tensor | None = None,
        trend: str = "constant",
        nu: float | None = None,
        noise: str = "level",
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
        parts = Assembly(shared, *shared.warped_runs())
        super().__init__(parts, covar_module or parts.new_kernel())
