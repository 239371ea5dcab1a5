"""Curves, through their principal components."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.checks import whole
from mfbo.gp.runs import check_finite
from mfbo.gp.warp import Warp, warp_named
from mfbo.models.moments import Estimate, predicted
from mfbo.numerics.normal import TINY
from mfbo.numerics.resampling import running_sum
from mfbo.space.outputs import MAX_CURVE

_LEFT_OUT = 1e-7  # Of the variance, at which no further component is needed.
_ROTATIONS = 50
_FURTHER = 2
_SHAPES = 4  # Beyond the components, to say how what these leave out is correlated along the curve.
_Z = NormalDist().inv_cdf(0.975)


class Expansion(NamedTuple):
    """How an output follows from its k modelled numbers: `warp(output) = center + numbers @ basis`, and a rest.

    Attributes:
        shapes: `r x size`. Most of the rest is a sum of these, with standard normal weights.
        scatter: `size`. The variance of what remains of it.
    """

    center: Tensor
    basis: Tensor
    shapes: Tensor
    scatter: Tensor
    warp: Warp

    @classmethod
    def of_itself(cls, size: int, warp: Warp) -> "Expansion":
        """For so many numbers, each of which is modelled."""
        zeros = torch.zeros(size, dtype=torch.float64)
        return cls(zeros, torch.eye(size, dtype=torch.float64), zeros.new_zeros(0, size), zeros, warp)


class CurveComponents:
    """Reduces curves to a few component scores, and turns a model of those scores back into predicted curves.

    Args:
        curves: The `n x size` curves of the runs at all fidelities.
        at_target: A boolean tensor of n entries that says which curves are at the target fidelity. By default all are.
        count: The most components to keep. Fewer are kept if they leave out next to nothing.
        warp: A transform of the curves' values, as for `KrigingGP`.
        spanning: `m x size` curves, such as measured ones, with NaN for any missing value. If `count` components are
            too few to represent these curves, up to two more are added.

    Attributes:
        scores: The `n x k` scores of the curves on the k components. Use them as the `train_Y` of a model.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> components = mfbo.models.CurveComponents((X * torch.linspace(0, 3, 20)).sin(), count=2)
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, components.scores, torch.zeros_like(components.scores)))
        >>> components.scores.shape, components.estimate(model, X[:3]).mean.shape
        (torch.Size([8, 2]), torch.Size([3, 20]))
    """

    def __init__(
        self,
        curves: Tensor,
        at_target: Tensor | None = None,
        *,
        count: int = 8,
        warp: str | None = None,
        spanning: Tensor | None = None,
    ) -> None:
        if curves.dim() != 2 or curves.numel() == 0 or curves.shape[-1] > MAX_CURVE:
            raise ValueError(f"curves must be n x size, with a size up to {MAX_CURVE:,}; got {tuple(curves.shape)}.")
        check_finite(curves, "curves")
        self._warp = warp_named(warp, curves)
        self._warp.check(curves, "the curve")
        values = self._warp(curves.double())
        self._center = values.mean(dim=0)
        left, sizes, right = torch.linalg.svd(values - self._center, full_matrices=False)
        beyond = running_sum(sizes.square().flip(0)).flip(0)
        k = max(1, min(whole(count, "count", 1), int((beyond > _LEFT_OUT * beyond[0]).sum()), len(values) - 2))
        basis = right[:k]
        if spanning is not None and k == count:
            wanted = (self._warp(spanning.to(values)) - self._center).nan_to_num(0, 0, 0)
            _, lacking, directions = torch.linalg.svd(wanted - wanted @ basis.T @ basis, full_matrices=False)
            basis = torch.cat([basis, directions[lacking.square() > _LEFT_OUT * wanted.square().sum()][:_FURTHER]])
        self._basis = _localised(basis)
        self.scores = (values - self._center) @ self._basis.T

        # A curve lies nearer to components that it helped to choose than a new one will.
        leverage = left[:, :k].square().sum(dim=-1, keepdim=True) + 1 / len(values)
        residual = values - self._center - self.scores @ self._basis
        unseen = (residual / (1 - leverage).clamp_min(0.05)).square()
        own = unseen if at_target is None or not at_target.any() else unseen[at_target]
        self._left_out = torch.maximum(own.mean(dim=0), unseen.mean(dim=0))
        _, sizes, right = torch.linalg.svd(residual, full_matrices=False)
        shapes = (sizes.unsqueeze(-1) * right)[: min(_SHAPES, len(sizes) - k)]
        self._shapes = shapes * (self._left_out / residual.square().sum(dim=0).clamp_min(TINY)).sqrt()

    def expansion(self) -> Expansion:
        """The way from the components to the curve. Internal."""
        scatter = (self._left_out - self._shapes.square().sum(dim=0)).clamp_min(0)
        return Expansion(self._center, self._basis, self._shapes, scatter, self._warp)

    def estimate(self, model: Model, X: Tensor) -> Estimate:
        """Predict whole curves from a model of the scores.

        Args:
            model: A model whose `train_Y` is `scores`.
            X: The `n x d` points at which to predict.

        Returns:
            An object with `mean`, `std`, `lower` and `upper`, each `n x size`. The error bars include the part of the
                curves that the components leave out.
        """
        parts = [predicted(each, X) for each in getattr(model, "models", [model])]
        means, variances = (torch.stack(columns, dim=-1) for columns in zip(*parts, strict=True))
        mean = self._center + means @ self._basis
        std = (variances @ self._basis.square() + self._left_out).sqrt()
        lower, upper = (self._warp.inverse(mean + side * _Z * std) for side in (-1, 1))
        return Estimate(self._warp.inverse(mean), (upper - lower) / (2 * _Z), lower, upper)


def _localised(basis: Tensor) -> Tensor:
    """Orthonormal rows with the same span, each as confined to one part of the curve as can be (Kaiser's varimax).

    The parts of a curve depend on the fidelity in different ways, and a principal component would mix them.
    """
    rotated = basis
    for _ in range(_ROTATIONS):
        left, _, right = torch.linalg.svd(
            (rotated**3 - rotated * rotated.square().mean(dim=-1, keepdim=True)) @ basis.T
        )
        rotated = left @ right @ basis
    peaks = rotated.abs().argmax(dim=-1)
    return (rotated * rotated.gather(-1, peaks.unsqueeze(-1)).sign())[peaks.argsort(stable=True)]
