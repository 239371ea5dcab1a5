"""The integral behind exceedance SUR: `g(a, r) = Phi2(a, a; r) - Phi(a)^2`.

`g` is one positive integral of `dg/dr = exp(-a^2 / (1 + r)) / (2 pi sqrt(1 - r^2))`, so no two
probabilities are ever subtracted and the result keeps its relative accuracy in the tails.
"""

import copy
import functools
import math
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from mfbo.numerics.arrays import Array, as_array, at_least, module_of
from mfbo.numerics.devices import block_count
from mfbo.numerics.normal import TINY
from mfbo.numerics.resampling import running_sum

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_BELOW_ONE = 1e-15
_TERMS, _HIGHEST_DEGREE = 24, 20
_TOLERANCE = 5e-8


def standard_margin(gap: Tensor, variance: Tensor) -> Tensor:
    """`gap / sqrt(variance)`, kept within the range where its square leaves digits to work with."""
    return (gap / variance.clamp_min(TINY).sqrt()).clamp(-1e4, 1e4)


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
def _chebyshev_basis() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev nodes on [0, 1], and three matrices.

    The first takes a function's values there to the series of `integral / z`. The others take a
    series to its values at the nodes, and to the coefficients of the powers of z.
    """
    nodes = chebyshev.chebpts1(_TERMS)
    to_values, z = chebyshev.chebvander(nodes, _TERMS - 1), (nodes + 1) / 2
    to_series = np.linalg.inv(to_values)
    integrals = chebyshev.chebvander(nodes, _TERMS) @ chebyshev.chebint(to_series, lbnd=-1, scl=0.5)
    to_powers = np.zeros((_TERMS, _TERMS))
    to_powers[:2, :2] = [[1, -1], [0, 2]]
    for k in range(2, _TERMS):  # T_k = (4 z - 2) T_(k - 1) - T_(k - 2)
        to_powers[:, k] = 4 * np.roll(to_powers[:, k - 1], 1) - 2 * to_powers[:, k - 1] - to_powers[:, k - 2]
    return z, to_series @ (integrals / z[:, None]), to_values, to_powers


class GainSum:
    """`log sum_j w_j (g(a_j, start_j + rise_j) - g(a_j, start_j))` for many vectors `rise`.

    Each term is a smooth function of `z = 1 - sqrt(1 - rise / (1 - start))`, so it is replaced by
    a polynomial prepared once. The degree is the lowest whose neglected terms are under 5e-8 of
    the sum. Far in the tails no degree is enough, and quadrature is used instead.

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
        self._squared_z = self._largest_z.square()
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
        total: Tensor = _PolynomialSum.apply(rise, self if rise.dtype == torch.float64 else self._single).double()
        return total.clamp_min(TINY).log() + self._shift.squeeze(-1)

    def with_slopes(self, rise: Array) -> tuple[Array, Array] | None:
        """A call's value and its derivatives, for a few rises. `None` where quadrature is needed."""
        if not self._coefficients:
            return None
        xp, (to_share, largest_share, largest_z, room, offset, squares, coefficients) = module_of(rise), self._arrays
        share = xp.minimum(rise * to_share, largest_share)
        root = (1 - share) ** 0.5
        x, total = share / (largest_z * (1 + root)), 0 * share
        for coefficient in coefficients:
            total += coefficient
            total *= x
        total, one_plus_r = at_least(total.sum(-1), TINY), 2 - room * root * root
        slopes = xp.exp(offset - squares / one_plus_r) * (room / one_plus_r) ** 0.5 * to_share / root
        return xp.log(total) + as_array(self._shift)[..., 0], slopes * ((total > TINY) / (2 * math.pi * total))[
            ..., None
        ]

    @functools.cached_property
    def _arrays(self) -> list[Array]:
        offset, coefficients = self._log_weights - self._shift, torch.stack(self._coefficients[::-1])
        tensors = (
            self.to_share,
            self.largest_share,
            self._largest_z,
            self.room,
            offset,
            self._a.square(),
            coefficients,
        )
        return list(map(as_array, tensors))

    @functools.cached_property
    def _single(self) -> "GainSum":
        """A copy whose `evaluate` is in float32."""
        other = copy.copy(self)
        other.to_share, other.largest_share = self.to_share.float(), self.largest_share.float().clamp_max(1 - 1e-6)
        other._largest_z = self._largest_z.clamp_min(1e-15).float()
        other._squared_z = other._largest_z.square()
        other._coefficients = tuple(each.where(each.abs() > 1e-30, 0).float() for each in self._coefficients)
        return other

    def slope(self, root: Tensor) -> Tensor:
        """The derivative of each weighted term in z, at `root = 1 - z`."""
        one_plus_r = 2 - self.room * root.square()
        exponent = self._log_weights - self._shift - self._a.square() / one_plus_r
        return exponent.exp() * (self.room / one_plus_r).sqrt() / math.pi

    def root(self, rise: Tensor) -> Tensor:
        """`1 - z`."""
        return (1 - self._share(rise)).sqrt()

    def evaluate(self, rise: Tensor) -> Tensor:
        """The sum over the points, by Horner's rule in place."""
        share = self._share(rise)
        # `z / largest z = share / (largest z (1 + root))`, with no subtraction to lose a small share.
        total = torch.addcmul(self._squared_z, share, self._squared_z, value=-1)
        x = share.div_(torch.addcmul(self._largest_z, total, total.rsqrt(), out=total))
        torch.addcmul(self._coefficients[-2], x, self._coefficients[-1], out=total)
        for coefficient in self._coefficients[-3::-1]:
            torch.addcmul(coefficient, total, x, out=total)
        return total.mul_(x).sum(dim=-1)

    def _share(self, rise: Tensor) -> Tensor:
        return (rise * self.to_share).clamp_max_(self.largest_share)

    def _fit(self) -> tuple[Tensor, ...]:
        nodes, to_series, to_values, to_powers = (self._a.new_tensor(m) for m in _chebyshev_basis())
        series = to_series @ (self.slope(1 - nodes.unsqueeze(-1) * self._largest_z) * self._largest_z)
        least = (series.sum(dim=-1) @ to_values.mT).amin(dim=-1, keepdim=True)
        tails = running_sum(series.abs().sum(dim=-1).flip(-1))
        own = (_TERMS - (tails < _TOLERANCE * least).sum(dim=-1, keepdim=True)).clamp_min(2)
        if (terms := int(own.max())) > _HIGHEST_DEGREE + 1:
            return ()
        series = series * (torch.arange(_TERMS, device=own.device) < own).unsqueeze(-1)
        return tuple((to_powers[:terms, :terms] @ series[..., :terms, :]).split(1, dim=-2))


class _PolynomialSum(torch.autograd.Function):
    """The polynomial for the value, and the closed form for the derivative."""

    @staticmethod
    def forward(ctx: Any, rise: Tensor, gains: GainSum) -> Tensor:
        ctx.gains = gains
        ctx.save_for_backward(rise)
        # Some twenty passes are made, so on a CPU they go over blocks that stay in the nearest cache.
        if rise.is_cpu and not ctx.needs_input_grad[0]:
            blocks = rise.chunk(block_count(rise), dim=-2)
            return torch.cat([gains.evaluate(block) for block in blocks], dim=-1)
        return gains.evaluate(rise)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        gains, root = ctx.gains, ctx.gains.root(*ctx.saved_tensors)
        return grads[0].unsqueeze(-1) * gains.slope(root) * gains.to_share / (2 * root), None
