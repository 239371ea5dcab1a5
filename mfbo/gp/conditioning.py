"""The conditioning core: a Gaussian process given its runs, with the trend integrated out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfbo.gp.belief import Belief, Projection
from mfbo.gp.runs import Sites
from mfbo.kernels.binding import Covariance
from mfbo.numerics.linalg import broadcast_shapes, cholesky_with_nugget, concatenate, subtract_product, whiten


class Trend(NamedTuple):
    """The mean `center(X) + basis(X) @ beta`, with `beta ~ N(0, 1 / precision)`. Zero precision is a flat prior.

    `basis` maps `... x n x d` to `... x n x p`, and `center` to what broadcasts to `... x n`. `precision` is `... x p`.
    """

    basis: Callable[[Tensor], Tensor]
    center: Callable[[Tensor], Tensor]
    precision: Tensor


class Process(NamedTuple):
    """A Gaussian process before any data.

    Attributes:
        noise: From `... x n x d` points to `... x n` variances.
        augment: Appends to points any further columns that the covariance and the trend read.
    """

    covariance: Covariance
    trend: Trend
    noise: Callable[[Tensor], Tensor]
    augment: Callable[[Tensor], Tensor] = lambda X: X


class LeaveOneOut(NamedTuple):
    """The prediction of each run from all the others. Both fields are `batch x n x 1`."""

    mean: Tensor
    variance: Tensor


class Factorization:
    """Generalised least squares for `y ~ N(basis @ beta, matrix + diag(noise))`.

    With `L L' = matrix + diag(noise)`, `W = inverse(L) basis` and `R R' = W' W + diag(precision)`:

    Attributes:
        factor: L, `... x n x n`.
        trend_factor: R, `... x p x p`.
        trend_rows: `inverse(R) W'`, `... x p x n`.
        beta: The trend's posterior mean, `... x 1 x p`.
        residual: `inverse(L) (y - basis @ beta)`, `... x 1 x n`.
    """

    def __init__(self, matrix: Tensor, noise: Tensor, basis: Tensor, precision: Tensor, y: Tensor) -> None:
        shape = broadcast_shapes(matrix.shape[:-1], noise.shape)
        self.factor, self.nugget = cholesky_with_nugget(matrix.expand(*shape, -1), noise)
        self._precision = precision
        columns = whiten(self.factor, basis.mT)
        self.trend_factor, _ = cholesky_with_nugget(columns @ columns.mT, precision)
        self.trend_rows = whiten(self.trend_factor, columns.mT).mT
        whitened = whiten(self.factor, y.unsqueeze(-2))
        explained = whitened @ self.trend_rows.mT
        self.beta = torch.linalg.solve_triangular(self.trend_factor, explained, upper=False, left=False)
        self.residual = whitened - explained @ self.trend_rows

    def log_likelihood(self, integrated: bool) -> Tensor:
        """The log density of y, with the trend integrated out or at its best value, up to a constant."""
        misfit = self.residual.square().sum(dim=(-2, -1)) + (self.beta.square().sum(-2) * self._precision).sum(-1)
        value = -misfit / 2 - _log_determinant(self.factor) - self.factor.shape[-1] / 2 * math.log(2 * math.pi)
        return value - _log_determinant(self.trend_factor) if integrated else value

    def unwhiten(self, rows: Tensor) -> Tensor:
        """`rows @ inverse(L)`."""
        return torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False)

    def inverse(self) -> Tensor:
        """`inverse(L L')`. A factor that failed gives NaN."""
        return torch.cholesky_inverse(self.factor.nan_to_num(1.0))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each value's error and its variance, in Dubrule's (1983) closed form, with the trend estimated again."""
        inverse = self.inverse().diagonal(dim1=-2, dim2=-1)
        precision = inverse - self.unwhiten(self.trend_rows).square().sum(dim=-2)
        # Without this value a flat trend may be undetermined, and then nothing is known there.
        known = precision > 1e-10 * inverse
        variance = precision.where(known, 1.0).reciprocal()
        return self.unwhiten(self.residual).squeeze(-2) * variance * known, variance.where(known, math.inf)


def _log_determinant(factor: Tensor) -> Tensor:
    return factor.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)


class _LogLikelihood(torch.autograd.Function):
    """The gradient in the covariance matrix is `(alpha alpha' - Q) / 2`, with Q the precision of y."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, noise: Tensor, trend: tuple[Tensor, ...], integrated: bool) -> Tensor:
        ctx.solved, ctx.integrated = Factorization(matrix, noise, *trend), integrated
        return ctx.solved.log_likelihood(integrated)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        solved = ctx.solved
        rows = concatenate([solved.residual, solved.trend_rows], dim=-2) if ctx.integrated else solved.residual
        rows = solved.unwhiten(rows)
        gradient = (rows.mT @ rows).sub_(solved.inverse()).mul_(grads[0][..., None, None] / 2)
        diagonal = gradient.diagonal(dim1=-2, dim2=-1)
        for_noise = diagonal.clone()
        diagonal.mul_(1 + solved.nugget.unsqueeze(-1))
        return gradient, for_noise, None, None


def _system(process: Process, sites: Sites) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...]]:
    X, y, known, share = sites.merged
    inferred, trend = process.noise(X), process.trend
    points = process.augment(X)
    least_squares = (trend.basis(points), trend.precision, y - trend.center(points))
    return process.covariance.gram(points), known + share * inferred, inferred, least_squares


def log_likelihood(process: Process, sites: Sites, integrated: bool = True) -> Tensor:
    """The log likelihood of all the runs, replicates included, up to a constant. Differentiable."""
    matrix, noise, inferred, least_squares = _system(process, sites)
    value: Tensor = _LogLikelihood.apply(matrix, noise, least_squares, integrated)
    if len(sites.index) == matrix.shape[-1]:
        return value
    inferred = torch.where(sites.spare > 0, inferred, 1.0)
    return value - (sites.spare * inferred.log() + sites.scatter / inferred).sum(dim=-1) / 2


def log_squared_loo_error(process: Process, sites: Sites) -> Tensor:
    """The logarithm of the sites' mean squared leave-one-out error. Differentiable."""
    matrix, noise, _, least_squares = _system(process, sites)
    return (Factorization(matrix, noise, *least_squares).leave_one_out()[0].square().mean(dim=-1) + 1e-200).log()


class Conditioned(Belief):
    """Universal kriging (Picheny et al., eqs. 4 and 5, for any trend), with the factor cached."""

    def __init__(self, process: Process, sites: Sites) -> None:
        self.process, self.sites = process, sites
        matrix, self._site_noise, self._inferred, least_squares = _system(process, sites)
        self._features = process.covariance.embed(process.augment(sites.merged.X))
        self._prior_variance = matrix.diagonal(dim1=-2, dim2=-1).clone()
        self.solved = Factorization(matrix, self._site_noise, *least_squares)
        self.batch_shape = self.solved.residual.shape[:-2]
        if self.solved.residual.isnan().any():
            raise ValueError("The covariance of the training data cannot be factorised. Check the kernel's parameters.")

    def project(self, X: Tensor) -> Projection:
        covariance, trend, _, augment = self.process
        solved, points = self.solved, augment(X)
        basis = trend.basis(points)
        features = covariance.embed(points)
        explained = whiten(solved.factor, covariance.cross(features, self._features))
        unexplained = subtract_product(whiten(solved.trend_factor, basis), explained, solved.trend_rows)
        mean = trend.center(points) + (basis @ solved.beta.mT + explained @ solved.residual.mT).squeeze(-1)
        prior = covariance.diagonal(features)
        nugget = prior * solved.nugget.unsqueeze(-1)
        variance = prior - torch.linalg.vecdot(explained, explained) + torch.linalg.vecdot(unexplained, unexplained)
        mean, variance, nugget = torch.broadcast_tensors(mean, torch.maximum(variance, nugget / 100), nugget)
        return Projection(X, mean, variance, nugget, (features, explained, unexplained))

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        (a, explained_a, trend_a), (b, explained_b, trend_b) = left.parts, right.parts
        matrix = subtract_product(self.process.covariance.cross(a, b), explained_a, explained_b, fresh=True)
        return subtract_product(matrix, -trend_a, trend_b, fresh=True)

    def noise(self, X: Tensor) -> Tensor:
        return self.process.noise(X)

    def with_wide_trend(self, points: Tensor, matrix: Tensor, width: float) -> tuple[Tensor, Tensor]:
        """The prior's mean and covariance at augmented points, with the trend written into them.

        A flat coefficient is centred on its estimate, with `width` times its posterior variance.
        """
        trend = self.process.trend
        basis = trend.basis(points)
        flat = trend.precision == 0
        posterior = torch.cholesky_inverse(self.solved.trend_factor).diagonal(dim1=-2, dim2=-1)
        variance = torch.where(flat, width * posterior, trend.precision.reciprocal()).unsqueeze(-2)
        mean = trend.center(points) + (basis * self.solved.beta * flat.unsqueeze(-2)).sum(dim=-1)
        return mean, matrix + (basis * variance) @ basis.mT

    def leave_one_out(self, observation_noise: bool = False) -> LeaveOneOut:
        """The prediction of each original run from all the others."""
        solved, sites, index = self.solved, self.sites, self.sites.index
        error, total = solved.leave_one_out()
        nugget = self._prior_variance * solved.nugget.unsqueeze(-1)
        mean = (sites.merged.y - error)[..., index]
        variance = torch.maximum(total - self._site_noise - nugget, nugget / 100)[..., index]

        # A run's replicates stay in, as one more run at its site.
        rest = (1 - sites.weight).clamp_min(1e-300)
        replicated = torch.bincount(index)[index] > 1
        rest_mean = sites.merged.y[..., index] - sites.weight * sites.residual / rest
        rest_noise = self._site_noise[..., index] / rest + nugget[..., index]
        pull = 1 / (1 + rest_noise / variance)
        mean = torch.where(replicated, mean + pull * (rest_mean - mean), mean)
        variance = torch.where(replicated, pull * rest_noise, variance)
        if observation_noise:
            variance = variance + sites.runs.known + sites.runs.share * self._inferred[..., index]
        return LeaveOneOut(*(t.unsqueeze(-1) for t in torch.broadcast_tensors(mean, variance)))
