"""Kriging at one fidelity."""

from collections.abc import Sequence

from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfbo.kernels.categorical import Categories
from mfbo.models.assembly import Assembly, SharedArguments
from mfbo.models.joint import JointGP


class KrigingGP(JointGP):
    """Ordinary or universal kriging: a Gaussian process for one fidelity, whose trend is integrated out.

    Args:
        train_X: The `batch x n x d` inputs.
        train_Y: The `batch x n x m` values. With several outputs, the constructor returns a `MultiOutputGP`.
        train_Yvar: Known noise variances, with the shape of `train_Y`. With zeros the model interpolates the data, and
            with `None` it infers one variance.
        covar_module: Any GPyTorch kernel. Its parameters are in the units of the data.
        input_transform: A BoTorch input transform, such as `Warp`, which is then fitted too, or `InputPerturbation`.
            `Normalize` is not needed.
        outcome_transform: `Log`, which is the same as `warp="log"`, or `Standardize`, which is not needed.
        bounds: The `2 x d` bounds, which set the scale of the priors. The default is the range of the data.
        trend: "constant", "linear" or "learned". A learned trend is linear, with a prior that can shrink its slopes to
            zero.
        nu: The Matérn smoothness of the default kernel. With `None` it is learned, between 5/2 and infinity.
        noise: The form of the inferred noise. With "level" there is one variance for each level of fidelity, and with
            "input" the variance depends on the inputs too.
        noise_scale: `batch x n x 1` factors by which the inferred noise variance is multiplied for each run. Use
            `1 / t` for a mean of t draws, and zero for a run whose variance is given in `train_Yvar`.
        jitter: Whether to learn, for each level, the variance of numerical noise that is the same each time a point is
            run.
        warp: A transform of the output to model in its place: "log"; "asinh", which takes values of either sign; or
            "shifted-log", the logarithm of the distance from a fitted centre.
        wide_priors: Whether to use the wider priors of a deterministic study, which docs/methods.md lists. They give
            better calibrated error bars from few runs.
        categorical_features: The columns that hold categories, numbered 0, 1, 2 and so on. A dict also gives the number
            of categories in each column, which otherwise follows from `bounds` or the data.
        anova: Whether to use a kernel that separates each input's main effect from the interactions. It is slower, and
            far more accurate if the response is nearly additive.
        hedged: Whether to allow for a response that is not simply smooth, as a study does. This adds a rough term to
            the default kernel, allows a floor or a ceiling at which runs have equal values, and in an ensemble lets the
            scale vary with the inputs.
        log_inputs: Columns with positive bounds that the kernel reads on a roughly logarithmic scale. Each is raised to
            a fitted power whose prior is near zero. With `warp="log"`, a power law then becomes a plane.
        train_dY: The `batch x n x m x d` partial derivatives of each output with respect to each input. There is no
            column for a fidelity, and unknown entries are NaN. Their noise is inferred. Acquisition functions expect a
            new run to return the derivatives that earlier runs at its level have returned.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> posterior = model.posterior(X.new_tensor([[0.25]]))
        >>> round(posterior.mean.item(), 1), posterior.variance.shape  # sin(1.5)
        (1.0, torch.Size([1, 1]))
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
