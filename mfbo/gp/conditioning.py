"""The conditioning core: a Gaussian process given its runs, with the trend integrated out."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from mfbo.core.bridge import Formula, by_hand
from mfbo.core.place import through_torch
from mfbo.core.points import PlainTrend, Solved
from mfbo.core.posterior import Posterior
from mfbo.gp.belief import Belief, Moments, Projection, paired
from mfbo.gp.blocks import lower_gram, row_blocks
from mfbo.gp.described import Described
from mfbo.gp.runs import Sites, check_exact_size
from mfbo.gp.slope_priors import SlopePrior
from mfbo.kernels.binding import Covariance, Features, rows_of
from mfbo.numerics.arrays import as_array
from mfbo.numerics.linalg import (
    Cholesky,
    broadcast_shapes,
    cholesky_with_nugget,
    concatenate,
    extended,
    inverse_from,
    row_products,
    subtract_product,
    whiten,
)


class Trend(NamedTuple):
    """The mean `center(X) + basis(X) @ beta`, with `beta ~ N(0, 1 / precision)`. Zero precision is a flat prior.

    `basis` maps `... x n x d` to `... x n x p`, and `center` to what broadcasts to `... x n`. `precision` is `... x p`.
    If neither has a slope, `on_arrays` is the basis and the `... x 1` centre for the core.
    """

    basis: Callable[[Tensor], Tensor]
    center: Callable[[Tensor], Tensor]
    precision: Tensor
    on_arrays: PlainTrend | None = None


class SlopeProcess(NamedTuple):
    """What a process says of the J slopes at each of `... x m x d` points.

    Attributes:
        trend: Gives those of the trend's basis and of its centre, `... x mJ x p` and `... x mJ`.
        noise, brought: Give their noise variances, and whether a run will give them. Both are `... x m x J`.
    """

    prior: SlopePrior
    trend: Callable[[Tensor], tuple[Tensor, Tensor]]
    noise: Callable[[Tensor], Tensor]
    brought: Callable[[Tensor], Tensor]


class Process(NamedTuple):
    """A Gaussian process before any data.

    Attributes:
        noise: From `... x n x d` points to `... x n` variances.
        augment: Appends to points any further columns that the covariance and the trend read.
        described: What is behind the covariance, if the core can compute it.
    """

    covariance: Covariance
    trend: Trend
    noise: Callable[[Tensor], Tensor]
    augment: Callable[[Tensor], Tensor] = lambda X: X
    described: Described | None = None
    slopes: SlopeProcess | None = None


class LeaveOneOut(NamedTuple):
    """The prediction of each run from all the others. Both fields are `batch x n x 1`."""

    mean: Tensor
    variance: Tensor


class Factorization:
    """Generalised least squares for `y ~ N(basis @ beta, matrix + diag(noise))`.

    With `L L'` that covariance, `W = inverse(L) basis` and `R R' = W' W + diag(precision)`:

    Attributes:
        factor: L, `... x n x n`.
        trend_factor: R, `... x p x p`.
        trend_rows: `inverse(R) W'`, `... x p x n`.
        beta: The trend's posterior mean, `... x 1 x p`.
        residual: `inverse(L) (y - basis @ beta)`, `... x 1 x n`.
    """

    def __init__(self, cholesky: Cholesky, basis: Tensor, precision: Tensor, y: Tensor, patient: bool = True) -> None:
        self.factor, self.nugget = cholesky
        self._precision = precision
        columns = whiten(self.factor, basis.mT)
        self.trend_factor, _ = cholesky_with_nugget(row_products(columns, columns), precision, patient)
        self.trend_rows = whiten(self.trend_factor, columns.mT).mT
        whitened = whiten(self.factor, y.unsqueeze(-2))
        explained = row_products(whitened, self.trend_rows)
        self.beta = torch.linalg.solve_triangular(self.trend_factor, explained, upper=False, left=False)
        self.residual = whitened - (explained.mT * self.trend_rows).sum(dim=-2, keepdim=True)

    def log_likelihood(self, integrated: bool) -> Tensor:
        """The log density of y, with the trend integrated out or at its best value, up to a constant."""
        misfit = self.residual.square().sum(dim=(-2, -1)) + (self.beta.square().sum(-2) * self._precision).sum(-1)
        value = -misfit / 2 - _log_determinant(self.factor) - self.factor.shape[-1] / 2 * math.log(2 * math.pi)
        return value - _log_determinant(self.trend_factor) if integrated else value

    def unwhiten(self, rows: Tensor) -> Tensor:
        """`rows @ inverse(L)`."""
        return torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False)

    def inverse(self, first: int = 0) -> Tensor:
        """`inverse(L L')`, from its row and column `first` on. A factor that failed gives no error."""
        factor = self.factor[..., first:, first:]
        is_sound = factor.is_cpu and not factor[..., -1, -1].isnan().any()
        return inverse_from(factor if is_sound else factor.nan_to_num(1.0))

    def leave_one_out(self, first: int = 0) -> tuple[Tensor, Tensor]:
        """Each value's error and its variance, in Dubrule's (1983) closed form, with the trend estimated again.

        The values before `first` are passed over, as if nothing were known there.
        """
        inverse = torch.nn.functional.pad(self.inverse(first).diagonal(dim1=-2, dim2=-1), (first, 0))
        precision = inverse - self.unwhiten(self.trend_rows).square().sum(dim=-2)
        # Without this value a flat trend may be undetermined, and then nothing is known there.
        known = precision > 1e-10 * inverse
        variance = precision.where(known, 1.0).reciprocal()
        return self.unwhiten(self.residual).squeeze(-2) * variance * known, variance.where(known, math.inf)


def _log_determinant(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)


class System(NamedTuple):
    """What a process makes of its sites.

    Attributes:
        noise, inferred: The variance of each site's mean, and the inferred one of a single run there.
        least_squares: The trend's basis, its prior's precision and the centred values, for `Factorization`.
    """

    features: Features
    noise: Tensor
    inferred: Tensor
    least_squares: tuple[Tensor, Tensor, Tensor]

    @classmethod
    def of(cls, process: Process, sites: Sites) -> Self:
        X, y, known, share = sites.merged
        inferred, trend, points = process.noise(X), process.trend, process.augment(X)
        least_squares = (trend.basis(points), trend.precision, y - trend.center(points))
        return cls(process.covariance.embed(points), known + share * inferred, inferred, least_squares)

    def blocks(self) -> list[slice]:
        n = self.noise.shape[-1]
        return row_blocks(n, n, self.noise)

    def solved(self, matrix: Tensor, patient: bool = True) -> Factorization:
        return Factorization(cholesky_with_nugget(matrix, self.noise, patient), *self.least_squares, patient)


class Conditioned(Belief):
    """Universal kriging (Picheny et al., eqs. 4 and 5, for any trend), with the factor cached.

    Args:
        head: The same process given the first of these sites. Its factor is extended, and not made again.
    """

    def __init__(self, process: Process, sites: Sites, head: "Conditioned | None" = None) -> None:
        self.process, self.sites = process, sites
        check_exact_size(sites.count)
        system = System.of(process, sites)
        self._features, self._site_noise, self._inferred = system[:3]
        attempts = (solved for solved in self._attempts(system, head) if not solved.residual.isnan().any())
        if (solved := next(attempts, None)) is None:
            raise ValueError("The covariance of the training data cannot be factorised. Check the kernel's parameters.")
        self.solved = solved
        self._last_means: tuple[Tensor, Tensor] | None = None
        self.batch_shape = solved.residual.shape[:-2]

    def _attempts(self, system: System, head: "Conditioned | None") -> Iterator[Factorization]:
        """The quickest first."""
        covariance, features, is_cpu = self.process.covariance, system.features, system.noise.is_cpu
        if head is not None:
            new = slice(head.solved.factor.shape[-1], None)
            rows = covariance.cross(rows_of(features, new), features)
            cholesky = extended(Cholesky(head.solved.factor, head.solved.nugget), rows, system.noise[..., new])
            yield Factorization(cholesky, *system.least_squares, patient=is_cpu)
        matrix = lower_gram(covariance, features, system.blocks())
        if not is_cpu:
            yield system.solved(matrix, patient=False)
        yield system.solved(matrix)

    def mean(self, X: Tensor) -> Tensor:
        # Several parts of a step ask about the same design.
        if not (X.is_cpu and self._last_means is not None and self._last_means[0].equal(X)):
            self._last_means = (X.clone(), self.mean_with_gradient(X.detach()))
        return self._last_means[1]

    def mean_with_gradient(self, X: Tensor) -> Tensor:
        covariance, trend, _, augment, *_ = self.process
        weights, means = self.solved.unwhiten(self.solved.residual).mT, []
        for rows in row_blocks(X.shape[-2], weights.shape[-2] * self.batch_shape.numel(), X):
            points = augment(X[..., rows, :])
            own = self._with_the_sites(covariance.embed(points), X[..., rows, :]) @ weights
            means.append(trend.center(points) + (trend.basis(points) @ self.solved.beta.mT + own).squeeze(-1))
        return torch.cat(means, dim=-1)

    def project(self, X: Tensor) -> Projection:
        points = self.process.augment(X)
        if (core := self.core_for(points)) is None:
            return self._projected(X, points)
        mean, variance, nugget, *rows, own = self._by_hand(core.project, self._fields, points, constants=1)
        return Projection(X, mean, variance, nugget, ((points, own), *rows))

    def moments(self, X: Tensor) -> Moments:
        points = self.process.augment(X)
        if (core := self.core_for(points)) is None:
            return Moments(*self._projected(X, points)[1:4])
        return Moments(*self._by_hand(core.moments, lambda *given: self._fields(*given)[:3], points))

    def pairs(self, X: Tensor) -> Tensor:
        if (core := self.core_for(X)) is None:
            return super().pairs(X)

        def twin(*given: Tensor) -> list[Tensor]:
            own = self._projected(given[0], *given)
            return [paired(own, self.covariance(own, own))]

        return self._by_hand(core.pairs, twin, self.process.augment(X))[0]

    def against(self, X: Tensor, targets: Projection) -> tuple[Moments, Tensor]:
        core = self.core_for(X, targets.X.shape[-2])
        if core is None or not targets.parts[0][1].numel() or targets.parts[1].shape[:-2] != self.batch_shape:
            return super().against(X, targets)

        def twin(*given: Tensor) -> list[Tensor]:
            own = self._projected(given[0], *given)
            return [*own[1:4], self.covariance(own, targets)]

        (_, features), explained, unexplained = targets.parts
        formula = partial(core.against, list(map(as_array, (explained, unexplained, features))))
        *moments, covariance = self._by_hand(formula, twin, self.process.augment(X))
        return Moments(*moments), covariance

    def plain_core(self, X: Tensor) -> Posterior | None:
        return self.core_for(X) if self.process.trend.on_arrays else None

    def core_for(self, X: Tensor, targets: int = 0) -> Posterior | None:
        """The core's posterior, if it should serve these points."""
        described, rows = self.process.described, max(X.shape[:-2].numel(), self.batch_shape.numel()) * X.shape[-2]
        return (
            self.on_arrays
            if described is not None and described.takes(X, rows * (self.sites.count + targets))
            else None
        )

    @cached_property
    def on_arrays(self) -> Posterior | None:
        """The same for the core, unless the values have batch dimensions that the factor lacks, or need a gradient."""
        described, solved = self.process.described, self.solved
        if described is None or solved.factor.shape[:-2] != self.batch_shape or solved.residual.requires_grad:
            return None
        if not self._features[1].numel():
            return None
        identity = torch.eye(solved.beta.shape[-1], dtype=torch.float64, device=solved.beta.device)
        of_basis = concatenate([solved.beta, whiten(solved.trend_factor, identity).mT], dim=-2)
        of_runs = concatenate([solved.residual, -solved.trend_rows], dim=-2)
        tensors = (self._features[1], solved.factor.mT.contiguous(), solved.nugget.unsqueeze(-1), of_runs, of_basis)
        return Posterior(described.prior, Solved(*map(as_array, tensors)), self.process.trend.on_arrays)

    def _by_hand(
        self, formula: Formula, twin: Callable[..., list[Tensor]], points: Tensor, constants: int = 0
    ) -> Sequence[Tensor]:
        """One of the core's formulas at augmented points."""
        given = () if self.process.trend.on_arrays else self._trend_at(points)
        return by_hand(formula, partial(_through_torch, twin), points, *given, constants=constants)

    def _trend_at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        basis, center = self.process.trend.basis(points), self.process.trend.center(points)
        shape = broadcast_shapes(points.shape[:-1], basis.shape[:-1], center.shape)
        return basis.expand(*shape, -1), center.expand(shape)

    def _fields(self, points: Tensor, *trend: Tensor) -> list[Tensor]:
        """Those of the core's `project` that have a gradient."""
        own = self._projected(points, points, *trend)
        return [*own[1:4], *own.parts[1:]]

    def _projected(self, X: Tensor, points: Tensor, *trend: Tensor) -> Projection:
        """`project` in torch's operators, given the augmented points, and perhaps the trend's basis and centre."""
        covariance, solved = self.process.covariance, self.solved
        basis, center = trend or (self.process.trend.basis(points), self.process.trend.center(points))
        features = covariance.embed(points)
        explained = whiten(solved.factor, self._with_the_sites(features, X))
        unexplained = subtract_product(whiten(solved.trend_factor, basis), explained, solved.trend_rows)
        mean = center + (basis @ solved.beta.mT + explained @ solved.residual.mT).squeeze(-1)
        prior = covariance.diagonal(features)
        nugget = prior * solved.nugget.unsqueeze(-1)
        variance = prior - torch.linalg.vecdot(explained, explained) + torch.linalg.vecdot(unexplained, unexplained)
        mean, variance, nugget = torch.broadcast_tensors(mean, torch.maximum(variance, nugget / 100), nugget)
        return Projection(X, mean, variance, nugget, (features, explained, unexplained))

    def _with_the_sites(self, features: Features, X: Tensor) -> Tensor:
        """The prior covariances of some points with the sites."""
        cross, blocks = self.process.covariance.cross, row_blocks(X.shape[-2], self._site_noise.shape[-1], X)
        if len(blocks) == 1:
            return cross(features, self._features)
        return torch.cat([cross(rows_of(features, rows), self._features) for rows in blocks], dim=-2)

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        (_, explained_a, trend_a), (_, explained_b, trend_b) = left.parts, right.parts
        prior = self._prior_covariance(left, right).to(explained_a.dtype)
        matrix = subtract_product(prior, explained_a, explained_b, fresh=True)
        return subtract_product(matrix, -trend_a, trend_b, fresh=True)

    def _prior_covariance(self, left: Projection, right: Projection) -> Tensor:
        return self.process.covariance.cross(left.parts[0], right.parts[0])

    def in_single(self, points: Projection) -> Projection | None:
        features, explained, unexplained = points.parts
        return points._replace(parts=(features, explained.float(), unexplained.float()))

    def noise(self, X: Tensor) -> Tensor:
        return self.process.noise(X)

    def with_wide_trend(self, points: Tensor, matrix: Tensor, width: float) -> tuple[Tensor, Tensor]:
        """The prior's mean and covariance at augmented points, with the trend written into them.

        A flat coefficient is centred on its estimate, with `width` times its posterior variance.
        """
        trend = self.process.trend
        basis = trend.basis(points)
        flat = trend.precision == 0
        posterior = inverse_from(self.solved.trend_factor).diagonal(dim1=-2, dim2=-1)
        variance = torch.where(flat, width * posterior, trend.precision.reciprocal()).unsqueeze(-2)
        mean = trend.center(points) + (basis * self.solved.beta * flat.unsqueeze(-2)).sum(dim=-1)
        return mean, matrix + (basis * variance) @ basis.mT

    def leave_one_out(self, observation_noise: bool = False, latest: int | None = None) -> LeaveOneOut:
        """The prediction of each original run from all the others. For the `latest` few alone it is far quicker."""
        first = int(self.sites.labels[-latest:].min()) if latest else 0
        return run_by_run(self.sites, self.sites_left_out(first), observation_noise, latest)

    def errors_left_out(self, first: int = 0) -> tuple[Tensor, Tensor]:
        """The error in each site's prediction from the others, and its variance with the site's noise."""
        return self.solved.leave_one_out(first)

    def sites_left_out(self, first: int = 0) -> "LeftOut":
        """Those before the `first` are passed over."""
        error, total = self.errors_left_out(first)
        nugget = self.process.covariance.diagonal(self._features) * self.solved.nugget.unsqueeze(-1)
        variance = torch.maximum(total - self._site_noise - nugget, nugget / 100)
        return LeftOut(self.sites.merged.y - error, variance, self._site_noise, self._inferred, nugget)


def _through_torch(function: Callable[..., list[Tensor]], *given: Tensor) -> list[Tensor]:
    with through_torch():
        return function(*given)


class LeftOut(NamedTuple):
    """Each site's prediction from the others, with its noise as in `System`, and its nugget. All are `batch x n`."""

    mean: Tensor
    variance: Tensor
    noise: Tensor
    inferred: Tensor
    nugget: Tensor


def run_by_run(sites: Sites, left_out: LeftOut, observation_noise: bool, latest: int | None) -> LeaveOneOut:
    """From the sites' predictions to those of the original runs."""
    mean, variance, noise, inferred, nugget = left_out
    if sites.has_replicates:
        mean, variance, noise, inferred, nugget = (part[..., sites.index] for part in left_out)
        mean, variance = _given_replicates(sites, mean, variance, noise, nugget)
    if observation_noise:
        variance = variance + sites.runs.known + sites.runs.share * inferred
    return LeaveOneOut(*(t[..., -(latest or 0) :, None] for t in torch.broadcast_tensors(mean, variance)))


def _given_replicates(
    sites: Sites, mean: Tensor, variance: Tensor, noise: Tensor, nugget: Tensor
) -> tuple[Tensor, Tensor]:
    """A run's replicates stay in, as one more run at its site."""
    rest = (1 - sites.weight).clamp_min(1e-300)
    replicated = torch.as_tensor(np.bincount(sites.labels)[sites.labels] > 1, device=mean.device)
    rest_mean = sites.merged.y[..., sites.index] - sites.weight * sites.residual / rest
    rest_noise = noise / rest + nugget
    pull = 1 / (1 + rest_noise / variance)
    moved = torch.where(replicated, mean + pull * (rest_mean - mean), mean)
    return moved, torch.where(replicated, pull * rest_noise, variance)
