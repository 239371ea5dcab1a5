"""The integral behind exceedance SUR: `g(a, r) = Phi2(a, a; r) - Phi(a)^2`.

`g` is one positive integral of `dg/dr = exp(-a^2 / (1 + r)) / (2 pi sqrt(1 - r^2))`, so no two
probabilities are ever subtracted and the result keeps its relative accuracy in the tails.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from torch import Tensor

from mfbo.numerics.normal import TINY

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_BELOW_ONE = 1e-15
_DEGREES = (5, 8, 11, 14, 17, 20)
_TOLERANCE = 1e-8
_BLOCK = 2**16


def log_gain(a: Tensor, start: Tensor, rise: Tensor) -> Tensor:
    """Return `log(g(a, start + rise) - g(a, start))`, elementwise, by Gauss-Legendre quadrature.

    With `h = sqrt((1 - r) / (1 + r))` the integrand is `exp(-a^2 (1 + h^2) / 2) / (pi (1 + h^2))`.
    """
    room = (1 - start).clamp_min(TINY)
    rise = torch.minimum(rise, room).clamp_min(TINY)
    end = start + rise
    high = (room / (1 + start)).sqrt()
    low = ((room - rise).clamp_min(TINY) / (1 + end)).sqrt()
    width = 2 * rise / ((1 + start) * (1 + end) * (high + low))
    # For a large |a|, stop where the integrand has fallen by exp(-36), so the nodes resolve it.
    reach = 72 / a.square().clamp_min(1.0)
    width = torch.minimum(width, reach / ((low.square() + reach).sqrt() + low))
    h = low.unsqueeze(-1) + width.unsqueeze(-1) * a.new_tensor((_NODES + 1) / 2)
    t = 1 + h.square()
    terms = a.new_tensor(np.log(_WEIGHTS / (2 * math.pi))) - a.square().unsqueeze(-1) / 2 * t - t.log()
    return width.clamp_min(TINY).log() + terms.logsumexp(dim=-1)


@functools.cache
def _antiderivative_basis(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev nodes on [0, 1], and the two matrices from values there to `integral / z`."""
    nodes = chebyshev.chebpts1(degree + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(nodes, degree)).T
    to_powers = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        powers = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef.astype(float)
        to_powers[k, : k + 1] = powers / np.arange(1, k + 2)
    return (nodes + 1) / 2, to_series, to_powers


class GainSum:
    """`log sum_j w_j (g(a_j, start_j + rise_j) - g(a_j, start_j))` for many vectors `rise`.

    Each term is a smooth function of `z = 1 - sqrt(1 - rise / (1 - start))`, so it is replaced by
    a polynomial prepared once. The degree is the lowest whose measured error in the sum is under
    1e-8. Far in the tails no degree is enough, and quadrature is used instead.

    Args:
        a, start, log_weights: `... x M`.
        largest_rise: `... x M`, the most that `rise` can be.
        unit: `... x M`. Calls pass `rise * unit`, which saves them a division.
    """

    def __init__(self, a: Tensor, start: Tensor, largest_rise: Tensor, log_weights: Tensor, unit: Tensor) -> None:
        a, start, largest_rise, log_weights, self._unit = (
            t.unsqueeze(-2) for t in torch.broadcast_tensors(a, start, largest_rise, log_weights, unit)
        )
        self._a, self._start, self._log_weights = a, start, log_weights
        self.room = (1 - start).clamp_min(_BELOW_ONE)
        self.to_share = (self.room * self._unit).reciprocal()
        self.largest_share = (largest_rise / self.room).clamp(1e-100, 1 - _BELOW_ONE)
        self._largest_z = self.largest_share / (1 + (1 - self.largest_share).sqrt())
        peak = log_weights - a.square() / (1 + start + largest_rise)
        self._shift = peak.amax(dim=-1, keepdim=True)
        self._coefficients = self._fit()

    @property
    def width(self) -> int:
        """How many numbers are held at once for each entry of `rise`."""
        return 1 if self._coefficients else len(_NODES)

    def __call__(self, rise: Tensor) -> Tensor:
        """Map `... x N x M` rises to `... x N` logarithms."""
        if not self._coefficients:
            return (log_gain(self._a, self._start, rise / self._unit) + self._log_weights).logsumexp(dim=-1)
        total: Tensor = _PolynomialSum.apply(rise, self)
        return total.clamp_min(TINY).log() + self._shift.squeeze(-1)

    def slope(self, root: Tensor) -> Tensor:
        """The derivative of each weighted term in z, at `root = 1 - z`."""
        one_plus_r = 2 - self.room * root.square()
        exponent = self._log_weights - self._shift - self._a.square() / one_plus_r
        return exponent.exp() * (self.room / one_plus_r).sqrt() / math.pi

    def evaluate(self, rise: Tensor) -> tuple[Tensor, Tensor]:
        """The sum over the points, by Horner's rule in place, and `1 - z`."""
        share = (rise * self.to_share).clamp_max_(self.largest_share)
        root = 1 - share
        root.mul_(root.rsqrt())
        total = torch.addcmul(self._largest_z, root, self._largest_z)
        x = share.div_(total)
        torch.addcmul(self._coefficients[-2], x, self._coefficients[-1], out=total)
        for coefficient in self._coefficients[-3::-1]:
            torch.addcmul(coefficient, total, x, out=total)
        return total.mul_(x).sum(dim=-1), root

    def _fit(self) -> tuple[Tensor, ...]:
        new = self._a.new_tensor
        checks = new(np.linspace(0, 1, 14)).unsqueeze(-1)
        exact = self.slope(1 - checks * self._largest_z) * self._largest_z
        for degree in _DEGREES:
            nodes, to_series, to_powers = (new(m) for m in _antiderivative_basis(degree))
            values = self.slope(1 - nodes.unsqueeze(-1) * self._largest_z) * self._largest_z
            # Through the series, whose terms decay: the product of the two matrices loses digits.
            coefficients = to_powers.mT @ (to_series.mT @ values)
            powers = new(np.arange(degree + 1))
            error = ((powers + 1) * checks**powers) @ coefficients - exact
            if (error.abs().sum(dim=-1) < _TOLERANCE * exact.sum(dim=-1)).all():
                return tuple(coefficients.split(1, dim=-2))
        return ()


class _PolynomialSum(torch.autograd.Function):
    """The polynomial for the value, and the closed form for the derivative."""

    @staticmethod
    def forward(ctx: Any, rise: Tensor, gains: GainSum) -> Tensor:
        # Some twenty passes are made, so on a CPU they go over blocks that stay in the nearest cache.
        if rise.is_cpu and not ctx.needs_input_grad[0]:
            rows = max(1, _BLOCK * rise.shape[-2] // max(rise.numel(), 1))
            return torch.cat([gains.evaluate(block)[0] for block in rise.split(rows, dim=-2)], dim=-1)
        total, ctx.root = gains.evaluate(rise)
        ctx.gains = gains
        return total

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        gains, root = ctx.gains, ctx.root
        return grads[0].unsqueeze(-1) * gains.slope(root) * gains.to_share / (2 * root), None
