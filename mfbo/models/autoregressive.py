"""The autoregressive model of Kennedy and O'Hagan (2000)."""

import itertools
from collections.abc import Mapping, Sequence

from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfbo.checks import one_of
from mfbo.kernels import AutoregressiveKernel
from mfbo.kernels.autoregressive import checked_levels
from mfbo.kernels.categorical import Categories, refuse_ordering
from mfbo.kernels.unordered import OnSomeInputs, UnorderedKernel
from mfbo.models.assembly import Assembly, FidelityColumn, SharedArguments
from mfbo.models.joint import JointGP
from mfbo.space.columns import check_levels, checked_fidelity_dim


class AutoregressiveGP(JointGP):
    """Kennedy and O'Hagan's model: each level is `rho` times the level below plus an independent Gaussian process.

    Each level has its own mean, and the last level is the target. The designs need not be nested, and a level may have
    no runs.

    The arguments that are not listed here are those of `KrigingGP`.

    Args:
        covar_module: An `AutoregressiveKernel`, or any kernel over all the columns.
        levels: The values in the fidelity column, cheapest first.
        fidelity_dim: The column that holds the level.
        rho: Whether the multiplier is "constant", or "linear" in the inputs.
        unlinked: Levels to model on their own, so that they say nothing about the others.
        ordered: With `False`, the cheap levels have no order of accuracy, and the target is a weighted sum of them.
        uses: A dict from a cheap level to the columns of its inputs, for a level that depends on only some of them.
        reverse: Whether each cheap level is instead `rho` times the level above plus an independent process. That suits
            a cheap code with an error of its own, whereas the default suits one that lacks some of the physics.

    Examples:
        >>> X = torch.tensor([[0, 1], [0.3, 1], [0.6, 1], [1, 1], [0, 2], [0.6, 2], [1, 2]], dtype=torch.float64)
        >>> Y = mfbo.problems.Forrester().evaluate(X).unsqueeze(-1)
        >>> model = mfbo.fit(mfbo.models.AutoregressiveGP(X, Y, torch.zeros_like(Y), levels=[1, 2]))
        >>> model.target_fidelities, model.posterior(X.new_tensor([[0.3, 2]])).mean.shape
        ({1: 2.0}, torch.Size([1, 1]))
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
        fidelity_dim: int | Sequence[int] = -1,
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
        log_inputs: Sequence[int] = (),
        ordered: bool = True,
        uses: Mapping[float, Sequence[int]] | None = None,
        reverse: bool = False,
        train_dY: Tensor | None = None,
    ) -> None:
        shared = SharedArguments.among(locals())
        runs, warping = shared.warped_runs()
        if covar_module is not None and len(unlinked):
            raise ValueError("With a covar_module of your own, pass unlinked to its AutoregressiveKernel.")
        one_of(rho, ("constant", "linear"), "rho")
        dim, listed = checked_fidelity_dim(fidelity_dim, runs.X), checked_levels(levels)
        parts = Assembly(shared, runs, warping, FidelityColumn.of_levels(runs.X, dim, listed))
        refuse_ordering(parts.categories, rho=rho)
        if (uses or not ordered) and (covar_module is not None or len(unlinked) or rho != "constant"):
            raise ValueError("With ordered=False or uses, give no covar_module, unlinked or rho.")
        if reverse and (uses or not ordered or covar_module is not None):
            raise ValueError("reverse=True is for a plain chain. Give no covar_module, uses or ordered.")
        used = _used_inputs(uses or {}, listed, dim, runs.X.shape[-1], ordered)
        kernels = [parts.new_kernel() if all(own) else OnSomeInputs(parts.new_kernel(), own) for own in used]
        origin = parts.scales.box.mean(dim=-2) if rho == "linear" else None
        kernel: Kernel
        if ordered or len(listed) < 3:
            kernel = AutoregressiveKernel(
                kernels, listed[::-1] if reverse else listed, dim, rho_origin=origin, unlinked=unlinked
            )
        else:
            kernel = UnorderedKernel([parts.new_kernel(), *kernels], listed, dim, list(map(all, used[:-1])))
        super().__init__(parts, covar_module or kernel)
        self.levels, self.reverse = listed, bool(reverse)
        if reverse:  # Its parameters mean something else, so a state of the other direction must not load.
            self.register_buffer("reversed_link", runs.X.new_ones(()))
        self.unlinked = [float(level) for level in unlinked]

    def check_points(self, X: Tensor, what: str) -> None:
        super().check_points(X, what)
        check_levels(X[..., self.fidelity_dim], self.levels, what)


def _used_inputs(
    uses: Mapping[float, Sequence[int]], levels: list[float], dim: int, width: int, ordered: bool
) -> list[list[bool]]:
    """For each level, whether it depends on each of the inputs."""
    inputs = [column for column in range(width) if column != dim]
    if not (set(uses) <= set(levels[:-1]) and all(set(own) <= set(inputs) for own in uses.values())):
        raise ValueError(f"uses must be a dict from cheap levels to some of the columns {inputs}; got {uses}.")
    used = [set(uses.get(level, inputs)) for level in levels]
    if ordered and not all(below <= above for below, above in itertools.pairwise(used)):
        raise ValueError("In a chain, each level must use all the inputs of the one below. Pass ordered=False.")
    return [[column in own for column in inputs] for own in used]
