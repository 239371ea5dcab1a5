"""The autoregressive model of Kennedy and O'Hagan (2000)."""

from collections.abc import Sequence

from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfbo.checks import one_of
from mfbo.fitting.priors import default_kernel
from mfbo.gp.jitter import Jitter
from mfbo.gp.noise import LevelNoise
from mfbo.gp.scales import DataScales
from mfbo.gp.trend import TrendBasis
from mfbo.kernels import AutoregressiveKernel
from mfbo.kernels.autoregressive import checked_levels
from mfbo.kernels.categorical import Categories, checked_categories, refuse_ordering
from mfbo.models.joint import JointGP, warped_runs
from mfbo.space.columns import check_levels, checked_fidelity_dim


class AutoregressiveGP(JointGP):
    """Each level is `rho` times the one below plus an independent process, and has its own mean.

    The designs need not be nested, and a level may have no runs. The last level is the target.

    Args:
        levels: The values in the fidelity column, cheapest first.
        fidelity_dim: That column.
        rho: "constant", or "linear" in the inputs.
        covar_module: An `AutoregressiveKernel`, or any kernel over all the columns.
        unlinked: Levels to model on their own, so that they say nothing about the others.

    The other arguments are those of `KrigingGP`.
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
        levels: Sequence[float] | Tensor,
        fidelity_dim: int = -1,
        rho: str = "constant",
        bounds: Tensor | None = None,
        trend: str = "constant",
        nu: float | None = None,
        noise: str = "level",
        noise_scale: Tensor | None = None,
        jitter: bool = False,
        warp: str | None = None,
        wide_priors: bool = False,
        unlinked: Sequence[float] = (),
        categorical_features: Sequence[int] | Categories | None = None,
        anova: bool = False,
    ) -> None:
        runs, transform = warped_runs(train_X, train_Y, train_Yvar, noise_scale, warp, outcome_transform)
        if covar_module is not None and len(unlinked):
            raise ValueError("With a covar_module of your own, pass unlinked to its AutoregressiveKernel.")
        one_of(rho, ("constant", "linear"), "rho")
        X, batch_shape = runs.X, runs.X.shape[:-2]
        dim, listed = checked_fidelity_dim(fidelity_dim, X), checked_levels(levels)
        check_levels(X[..., dim], listed, "train_X")
        values = X.new_tensor(listed)
        scales = DataScales(runs, bounds, dim, X.new_tensor([min(listed), max(listed)]))
        categories = checked_categories(categorical_features, runs.X, scales.box, dim)
        refuse_ordering(categories, trend=trend, noise=noise, rho=rho)
        kernel = covar_module or AutoregressiveKernel(
            [default_kernel(X.shape[-1] - 1, batch_shape, nu, categories, anova) for _ in listed],
            listed,
            dim,
            rho_origin=scales.box.mean(dim=-2) if rho == "linear" else None,
            unlinked=unlinked,
        )
        super().__init__(
            runs,
            scales,
            kernel,
            TrendBasis(trend, dim, values, X, scales.box),
            LevelNoise(runs, values.clone(), dim, batch_shape, noise, scales.box),
            input_transform,
            initialize_kernel=covar_module is None,
            warp=transform,
            jitter=Jitter(values, dim, scales.bounds) if jitter else None,
            wide_priors=wide_priors,
        )
        self.levels = listed
        self.fidelity_dim = dim
        self.target = listed[-1]
        self.unlinked = [float(level) for level in unlinked]

    def check_points(self, X: Tensor, what: str) -> None:
        super().check_points(X, what)
        check_levels(X[..., self.fidelity_dim], self.levels, what)
