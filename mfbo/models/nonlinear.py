"""Levels that are nonlinear functions of each other (Perdikaris et al. 2017), linearised."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from mfbo.gp.conditioning import Trend
from mfbo.gp.link import LevelEstimate
from mfbo.kernels.autoregressive import checked_levels, parents_of
from mfbo.kernels.binding import frozen
from mfbo.kernels.categorical import Categories
from mfbo.kernels.nonlinear import LinearisedKernel
from mfbo.kernels.priors import Scales
from mfbo.models.assembly import Assembly, FidelityColumn, SharedArguments
from mfbo.models.core import MOST_ROUNDS
from mfbo.models.custody import forget
from mfbo.models.joint import JointGP
from mfbo.numerics.linalg import concatenate
from mfbo.space.columns import check_levels, checked_fidelity_dim, nearest_level, split_fidelity

_SETTLED = 0.02  # A fit ends when no u at a run moves by more than this share of its range.
_STEP = 0.01  # Of the lengthscale in u, for the slope of g by central differences.


class NonlinearGP(JointGP):
    """A multi-fidelity model in which each level is a smooth, nonlinear function of the level below.

    A level is `g(x, u)`, where x is the inputs and u is the value of the level below. The function g is linearised
    around an estimate of u, which gives an autoregressive model with `rho(x) = dg/du`. All the levels are therefore
    jointly Gaussian, every acquisition function works on the model, and the designs need not be nested. `fit` updates
    the estimate of u. Conditioning keeps it, just as it keeps the hyperparameters.

    The arguments are those of `AutoregressiveGP`, without `covar_module`, `rho`, `trend`, `wide_priors`, `anova`,
    `log_inputs`, `ordered`, `uses` and `reverse`. The model always has the wide priors.

    Examples:
        >>> x = torch.linspace(0, 1, 13, dtype=torch.float64).unsqueeze(-1)
        >>> X = torch.cat([torch.cat([x, 0 * x + 1], dim=-1), torch.cat([x, 0 * x + 2], dim=-1)[::2]])
        >>> Y = (6 * X[:, :1]).sin() ** X[:, 1:]  # level 2 is the square of level 1
        >>> model = mfbo.fit(mfbo.models.NonlinearGP(X, Y, torch.zeros_like(Y), levels=[1, 2]))
        >>> model.posterior(X.new_tensor([[0.25, 2]])).mean.shape
        torch.Size([1, 1])
    """

    fidelity_dim: int
    covar_module: LinearisedKernel

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: Module | None = None,
        outcome_transform: Module | None = None,
        *,
        levels: Sequence[float] | Tensor,
        fidelity_dim: int = -1,
        bounds: Tensor | None = None,
        nu: float | None = None,
        noise: str = "level",
        noise_scale: Tensor | None = None,
        jitter: bool = False,
        warp: str | None = None,
        unlinked: Sequence[float] = (),
        categorical_features: Sequence[int] | Categories | None = None,
        hedged: bool = False,
        train_dY: Tensor | None = None,
    ) -> None:
        shared = SharedArguments.among(locals(), wide_priors=True)
        runs, warping = shared.warped_runs()
        X = runs.X
        dim, listed = checked_fidelity_dim(fidelity_dim, X), checked_levels(levels)
        if len(listed) < 2:
            raise ValueError(f"A nonlinear link needs two levels or more; got {listed}.")
        parts = Assembly(shared, runs, warping, FidelityColumn.of_levels(X, dim, listed))
        linked = [parent is not None for parent in parents_of(listed, unlinked)]
        kernels = [parts.new_kernel(further_inputs=has_parent) for has_parent in linked]
        super().__init__(parts, LinearisedKernel(kernels, listed, dim, unlinked))
        self.levels = listed
        self.unlinked = [float(level) for level in unlinked]
        self.estimates: Any = torch.nn.ModuleList(LevelEstimate(nu, has_parent) for has_parent in linked).to(X.device)
        self._linearise()

    def check_points(self, X: Tensor, what: str) -> None:
        super().check_points(X, what)
        check_levels(X[..., self.fidelity_dim], self.levels, what)

    def prepare_fit(self) -> None:
        super().prepare_fit()
        self._linearise()

    def refine(self, index: int, /) -> Tensor:
        before = self._u_at_the_runs()
        self._linearise()
        goes_on = super().refine(index)
        moved = (self._u_at_the_runs() - before).abs().amax(dim=-2)
        has_moved = (moved > _SETTLED * self._level_ranges()[..., :-1]).any(dim=-1).cpu()
        return (has_moved & (self.rounds < MOST_ROUNDS)) | goes_on

    def prior_scales(self) -> Scales:
        return replace(super().prior_scales(), level_ranges=self._level_ranges())

    def origin(self) -> Tensor:
        middle, parents = super().origin(), self.covar_module.parents
        u = [own.origin[..., -1:] * (parent is not None) for own, parent in zip(self.estimates, parents, strict=True)]
        return concatenate([middle, *u[1:], *(0 * each for each in u[1:])], dim=-1)

    def trend_and_augmenter(self) -> tuple[Trend, Callable[[Tensor], Tensor]]:
        sites, augment = self.told_sites().merged.X, self._augmenter()
        at_sites = augment(sites)
        return self._trend(sites), lambda X: at_sites if X is sites else augment(X)

    def _trend(self, sites: Tensor) -> Trend:
        """Each g has a constant and a slope in u, and the linearisation takes `rho u` off."""
        split = self.covar_module.splitter()
        linked = sites.new_tensor([parent is not None for parent in self.covar_module.parents[1:]])
        scales = (self.scales.box, self.scales.output_center, self.scales.output_range)
        box, center, output_range = (t.to(torch.float64, copy=True) for t in scales)
        constants = self.trend.bind(sites, box, center, output_range).precision
        center = center[..., None, None]

        def basis(augmented: Tensor) -> Tensor:
            _, u, _, loadings = split(augmented)
            weights = concatenate(loadings, dim=-1)
            return concatenate([weights, weights[..., 1:] * linked * (u - center)], dim=-1)

        def offset(augmented: Tensor) -> Tensor:
            _, u, rho, loadings = split(augmented)
            return center[..., 0] + (concatenate(loadings[1:], dim=-1) * linked * (1 - rho) * (u - center)).sum(dim=-1)

        # A level's rho may vanish at all runs, and a level may have none, so no constant's prior is quite flat.
        constants = constants + (1e3 * output_range.unsqueeze(-1)) ** -2
        return Trend(basis, offset, concatenate([constants, torch.ones_like(linked)], dim=-1))

    def _augmenter(self) -> Callable[[Tensor], Tensor]:
        """The function that appends each link's u and rho to points."""
        means = [estimate.bind() for estimate in self.estimates]
        steps = [_STEP * estimate.lengthscale[..., -1:] for estimate in self.estimates]
        parents, dim = self.covar_module.parents, self.fidelity_dim

        def augment(X: Tensor) -> Tensor:
            inputs = split_fidelity(X, dim)[0]
            values, us, rhos = [means[0](inputs)], [], []
            for mean, step, parent in zip(means[1:], steps[1:], parents[1:], strict=True):
                if parent is None:
                    value = mean(inputs)
                    u, rho = torch.zeros_like(value), torch.zeros_like(value)
                else:
                    u = values[parent]
                    value, rho = _with_slope(mean, inputs, u, step)
                values.append(value)
                us.append(u)
                rhos.append(rho)
            return concatenate([X, *us, *rhos], dim=-1)

        return augment

    def _u_at_the_runs(self) -> Tensor:
        return self.covar_module.splitter()(self._augmenter()(self.told_sites().merged.X))[1]

    def _at_level(self) -> Tensor:
        """Whether each site is at each level, `batch x n x levels`."""
        X, levels = self.told_sites().merged.X, self.covar_module.level_values
        position = nearest_level(X[..., self.covar_module.fidelity_dim], levels.to(X))
        return position.unsqueeze(-1) == torch.arange(len(levels), device=X.device)

    def _level_ranges(self) -> Tensor:
        """Of each level's values, `batch x levels`. A level with no range takes the output's."""
        y, own = self.told_sites().merged.y.unsqueeze(-1), self._at_level()
        ranges = y.where(own, -torch.inf).amax(dim=-2) - y.where(own, torch.inf).amin(dim=-2)
        overall = self.scales.output_range.double().unsqueeze(-1)
        return ranges.where(ranges > 1e-9 * overall, overall)

    @torch.no_grad()
    def _linearise(self) -> None:
        """Estimate each level in turn, from its own runs and the estimate of the level below."""
        forget(self)
        X, y, known, share = self.told_sites().merged
        inputs, at_level = split_fidelity(X, self.fidelity_dim)[0], self._at_level()
        noise = known + share * self.noise_model.bind(frozen)(X)
        if self.jitter is not None:
            noise = noise + (at_level * self.jitter.variance.double().unsqueeze(-2)).sum(dim=-1)
        ranges = self._level_ranges()
        means: list[Tensor] = []
        variances: list[Tensor] = []
        for level, (estimate, parent) in enumerate(zip(self.estimates, self.covar_module.parents, strict=True)):
            kernel, own = _values_of(self.covar_module.kernels[level]), at_level[..., level]
            if parent is None:
                variances.append(estimate.estimate(inputs, y, own, noise, kernel))
                means.append(estimate.bind()(inputs))
                continue
            # Where u is uncertain, a run says less about g, by the square of g's slope. That is found in two passes.
            arguments = torch.cat([inputs, means[parent]], dim=-1)
            inherited = variances[parent] * (ranges[..., level] / ranges[..., parent])[..., None] ** 2
            for _ in range(2):
                variance = estimate.estimate(arguments, y, own, noise + inherited, kernel)
                mean, rho = _with_slope(estimate.bind(), inputs, means[parent], _STEP * kernel[1][..., -1:])
                inherited = rho.squeeze(-1).square() * variances[parent]
            means.append(mean)
            variances.append(variance + inherited * ~own)


def _values_of(kernel: Any) -> tuple[Tensor, Tensor, Tensor]:
    lengthscale = frozen(kernel.base_kernel, "raw_lengthscale")
    is_blended = hasattr(kernel.base_kernel, "raw_blend")
    blend = frozen(kernel.base_kernel, "raw_blend") if is_blended else torch.ones_like(lengthscale[..., :1])
    return frozen(kernel, "raw_outputscale"), lengthscale, blend


def _with_slope(g: Callable[[Tensor], Tensor], inputs: Tensor, u: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """g and its slope in u, from one evaluation at three values of u."""
    arguments = [concatenate([inputs, u + shift * step], dim=-1) for shift in (0, 1, -1)]
    value, above, below = g(torch.stack(arguments))
    return value, (above - below) / (2 * step)
