"""A model of BoTorch's own kind of fidelity."""

from collections.abc import Sequence

from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfbo.kernels.categorical import Categories
from mfbo.kernels.convergence import FractionKernel
from mfbo.models.assembly import Assembly, FidelityColumn, SharedArguments
from mfbo.models.joint import JointGP
from mfbo.space.columns import checked_targets


class FractionGP(JointGP):
    """A Gaussian process for fidelities whose largest value is best, like BoTorch's `SingleTaskMultiFidelityGP`.

    It models the response at the target, plus an error for each fidelity column that vanishes at the target. All
    fidelities share one noise variance.

    The arguments that are not listed here are those of `KrigingGP`.

    Args:
        fidelity_dim: The column that holds the fidelity, or a list of several columns.
        target: The best fidelity: one value for all the columns, or a list with one for each.
        least: The worst fidelity, in the same form as `target`.

    Examples:
        >>> X = torch.cartesian_prod(torch.linspace(0, 1, 5), torch.tensor([0.25, 0.5, 1])).double()
        >>> Y = (3 * X[:, :1]).sin() + 0.2 * (1 - X[:, 1:])
        >>> model = mfbo.fit(mfbo.models.FractionGP(X, Y, torch.zeros_like(Y)))
        >>> round(model.posterior(X.new_tensor([[0.55, 1]])).mean.item(), 1)  # sin(1.65)
        1.0
    """

    can_be_stacked = True
    default_target = 1.0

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
        target: float | Sequence[float] = 1.0,
        least: float | Sequence[float] = 0.0,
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
        runs, warping = shared.warped_runs()
        targets, worst = (checked_targets(fidelity_dim, each, runs.X) for each in (target, least))
        for column, best in targets.items():
            if not worst[column] < best or (runs.X[..., column] > best + 1e-6 * abs(best)).any():
                raise ValueError(f"target must be above least, and no run's fidelity above it; got {best:g}.")
        first = next(iter(targets))
        span = runs.X.new_tensor([worst[first], targets[first]])
        parts = Assembly(shared, runs, warping, FidelityColumn.pooled(runs.X, targets, span))
        errors = [parts.new_kernel() for _ in targets]
        kernel = FractionKernel(parts.new_kernel(), errors, list(targets), [*targets.values()], [*worst.values()])
        super().__init__(parts, covar_module or kernel)
