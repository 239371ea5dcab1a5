"""The autoregressive model of Kennedy and O'Hagan (2000)."""

from collections.abc import Sequence

from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfbo.checks import one_of
from mfbo.kernels import AutoregressiveKernel
from mfbo.kernels.autoregressive import checked_levels
from mfbo.kernels.categorical import Categories, refuse_ordering
from mfbo.models.joint import JointGP
from mfbo.models.parts.assembly import Assembly, FidelityColumn, SharedArguments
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
        hedged: bool = False,
    ) -> None:
        shared = SharedArguments.among(locals())
        runs, warping = shared.warped_runs()
        if covar_module is not None and len(unlinked):
            raise ValueError("With a covar_module of your own, pass unlinked to its AutoregressiveKernel.")
        one_of(rho, ("constant", "linear"), "rho")
        dim, listed = checked_fidelity_dim(fidelity_dim, runs.X), checked_levels(levels)
        parts = Assembly(shared, runs, warping, FidelityColumn.of_levels(runs.X, dim, listed))
        refuse_ordering(parts.categories, rho=rho)
        kernel = covar_module or AutoregressiveKernel(
            [parts.new_kernel() for _ in listed],
            listed,
            dim,
            rho_origin=parts.scales.box.mean(dim=-2) if rho == "linear" else None,
            unlinked=unlinked,
        )
        super().__init__(parts, kernel)
        self.levels = listed
        self.fidelity_dim = dim
        self.target = listed[-1]
        self.unlinked = [float(level) for level in unlinked]

    def check_points(self, X: Tensor, what: str) -> None:
        super().check_points(X, what)
        check_levels(X[..., self.fidelity_dim], self.levels, what)
