"""A study's model of several fidelity parameters."""

from collections.abc import Callable, Sequence

from torch import Tensor

from mfbo.kernels.binding import Values
from mfbo.kernels.categorical import Categories
from mfbo.kernels.convergence import ConvergenceKernel
from mfbo.models.assembly import Assembly, FidelityColumn, SharedArguments
from mfbo.models.joint import JointGP
from mfbo.space.columns import check_levels


class CombinedGP(JointGP):
    """The exact response plus an error for each parameter. The last column holds the number of a combination.

    Args:
        distances: For each combination, how far each parameter is from having no error, from zero to one.
        target: The combination that questions are about.
        noise_shares: For each, its multiple of the inferred noise variance, if those differ.
        noise_variance: That variance, if it is known.

    The other arguments are those of `KrigingGP`.
    """

    can_be_stacked = True

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        distances: Sequence[Sequence[float]],
        target: float,
        noise_shares: Sequence[float] | None = None,
        noise_variance: float | None = None,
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
        table, dim = runs.X.new_tensor(distances), runs.X.shape[-1] - 1
        span, count = runs.X.new_tensor([0, len(table) - 1]), table.shape[-1]
        parts = Assembly(shared, runs, warping, FidelityColumn.pooled(runs.X, {dim: float(target)}, span))
        errors = [parts.new_kernel() for _ in range(count)]
        kernel = ConvergenceKernel(parts.new_kernel(), errors, [dim], [0.0] * count, [1.0] * count, table=table)
        self._count, self._noise_shares, self._noise_variance = len(table), noise_shares, noise_variance
        super().__init__(parts, kernel)

    def check_points(self, X: Tensor, what: str) -> None:
        super().check_points(X, what)
        check_levels(X[..., -1], range(self._count), what)

    def noise_at(self, values: Values) -> Callable[[Tensor], Tensor]:
        plain, shares, known = super().noise_at(values), self._noise_shares, self._noise_variance
        if shares is None:
            return plain
        table = self.runs.X.new_tensor(shares).double()
        return lambda X: table[X[..., -1].round().long()] * (known or plain(X))
