"""The likelihood of the runs under a Gaussian process, with its gradient in closed form."""

from typing import Any

import torch
from torch import Tensor

from mfbo.gp.blocks import gram_gradient, lower_gram
from mfbo.gp.conditioning import Factorization, Process, System
from mfbo.gp.runs import Sites
from mfbo.gp.sloped import Rows
from mfbo.numerics.linalg import concatenate, subtract_product


def log_likelihood(
    process: Process, sites: Sites, integrated: bool = True, patient: bool = True, variable: Tensor | None = None
) -> Tensor:
    """The log likelihood of all the runs, replicates included, up to a constant. Differentiable.

    Args:
        integrated: Whether the trend is integrated out. Otherwise it is at its best value.
        patient: As for `cholesky_with_nugget`.
        variable: The `... x P` vector that the process was made from. With it, a large matrix needs no graph.
    """
    system, covariance = System.of(process, sites), process.covariance
    blocks = system.blocks()
    if sites.slopes is not None:
        gram = covariance.cross(system.features, system.features)
        joined, matrix = Rows(process, sites.slopes).joined(system, gram, sites.merged.X)
        value = _LogLikelihood.apply(matrix, joined.noise, joined, integrated, patient)
    elif len(blocks) > 1 and variable is not None and variable.requires_grad and torch.is_grad_enabled():
        value = _in_blocks(process, system, integrated, patient, variable)
    else:
        whole = [slice(None)] if torch.is_grad_enabled() else blocks
        matrix = lower_gram(covariance, system.features, whole)
        value = _LogLikelihood.apply(matrix, system.noise, system, integrated, patient)
    if not sites.has_replicates:
        return value
    inferred = torch.where(sites.spare > 0, system.inferred, 1.0)
    return value - (sites.spare * inferred.log() + sites.scatter / inferred).sum(dim=-1) / 2


def log_squared_loo_error(process: Process, sites: Sites) -> Tensor:
    """The logarithm of the sites' mean squared leave-one-out error. Differentiable."""
    system = System.of(process, sites)
    errors = system.solved(process.covariance.cross(system.features, system.features)).leave_one_out()[0]
    return (errors.square().mean(dim=-1) + 1e-200).log()


def _slopes(solved: Factorization, integrated: bool) -> tuple[Tensor, Tensor]:
    """The gradient in the covariance matrix, `(alpha alpha' - Q) / 2` with Q the precision of y, and in the noise."""
    rows = concatenate([solved.residual, solved.trend_rows], dim=-2) if integrated else solved.residual
    rows = solved.unwhiten(rows)
    gradient = subtract_product(solved.inverse().mT, rows.mT, rows.mT, fresh=True).mul_(-0.5)
    diagonal = gradient.diagonal(dim1=-2, dim2=-1)
    for_noise = diagonal.clone()
    diagonal.mul_(1 + solved.nugget.unsqueeze(-1))
    return gradient, for_noise


class _LogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, noise: Tensor, system: System, integrated: bool, patient: bool) -> Tensor:
        ctx.solved, ctx.integrated = system.solved(matrix, patient), integrated
        return ctx.solved.log_likelihood(integrated)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        gradient, for_noise = _slopes(ctx.solved, ctx.integrated)
        return gradient.mul_(grads[0][..., None, None]), for_noise * grads[0].unsqueeze(-1), None, None, None


def _in_blocks(process: Process, system: System, integrated: bool, patient: bool, variable: Tensor) -> Tensor:
    """The gradient is taken at once, and attached to the value as a term that is zero."""
    blocks = system.blocks()
    with torch.no_grad():
        solved = system.solved(lower_gram(process.covariance, system.features, blocks), patient)
        value, (weights, for_noise) = solved.log_likelihood(integrated), _slopes(solved, integrated)
    gradient = gram_gradient(process.covariance, system.features, blocks, weights, variable)
    pairs = ((variable, gradient), (system.noise, for_noise))
    return value + sum(((x - x.detach()) * slope).sum(dim=-1) for x, slope in pairs)
