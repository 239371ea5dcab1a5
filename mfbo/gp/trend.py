"""Constant and linear trends, with a mean per level."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfbo.checks import one_of
from mfbo.core.points import PlainTrend
from mfbo.core.readings import Nearest
from mfbo.gp.conditioning import Trend
from mfbo.gp.slope_priors import straddling
from mfbo.numerics.arrays import as_array
from mfbo.space.columns import nearest_level, split_fidelity

_PRIOR_STD = 1.0  # Of a coefficient that the runs cannot determine, in units of the output's range.


class TrendBasis(torch.nn.Module):
    """A constant or linear function of the inputs, plus one for the step up to each further level.

    A coefficient has a flat prior, as in universal kriging, if its level has runs to spare after
    fitting it. Otherwise its prior is normal. The overall constant is always flat.

    Args:
        kind: A "learned" trend is constant here, since its slopes are part of the kernel.
        levels: The levels that have their own mean, or `None` for one mean.
    """

    flat: Tensor
    levels: Tensor | None
    _last: tuple[Tensor, Tensor] | None = None

    def __init__(self, kind: str, fidelity_dim: int | None, levels: Tensor | None, X: Tensor, box: Tensor) -> None:
        super().__init__()
        one_of(kind, ("constant", "linear", "learned"), "trend")
        self.kind, self.fidelity_dim = kind, fidelity_dim
        self.register_buffer("levels", levels, persistent=False)
        self.register_buffer("flat", self._determined(X, box, spare=1))

    def bind(self, X: Tensor, box: Tensor, center: Tensor, scale: Tensor) -> Trend:
        """The trend for the training points X, with inputs in `box` and outputs near `center`."""
        if self._last is None or self._last[0] is not X or self.kind == "linear":
            self._last = (X, self._determined(X, box, spare=0))
        flat = self.flat & self._last[1]
        precision = (_PRIOR_STD * scale.unsqueeze(-1)) ** -2 * ~flat
        return Trend(lambda X: self._basis(X, box), lambda X: center.unsqueeze(-1), precision, self._on_arrays(center))

    def _on_arrays(self, center: Tensor) -> PlainTrend | None:
        if self.kind == "linear":
            return None
        middle = as_array(center)[..., None]
        if self.levels is None or self.fidelity_dim is None:
            return PlainTrend(None, middle)
        steps = Nearest(self.fidelity_dim, as_array(self.levels.to(torch.float64, copy=True)), or_later=True)
        return PlainTrend(steps, middle)

    def _terms(self, X: Tensor, box: Tensor) -> Tensor:
        ones = X.new_ones(*X.shape[:-1], 1)
        if self.kind != "linear":
            return ones
        inputs = X if self.fidelity_dim is None else split_fidelity(X, self.fidelity_dim)[0]
        centered = (inputs - box.mean(dim=-2, keepdim=True)) / box.diff(dim=-2)
        return torch.cat([ones.expand(*centered.shape[:-1], 1), centered], dim=-1)

    def _steps_above(self, X: Tensor) -> Tensor:
        """How many levels each point is above each level, `... x n x levels`."""
        if self.levels is None:
            return X.new_zeros(*X.shape[:-1], 1)
        level = nearest_level(X[..., self.fidelity_dim], self.levels)
        return level.unsqueeze(-1) - torch.arange(len(self.levels), device=X.device)

    def _basis(self, X: Tensor, box: Tensor) -> Tensor:
        terms = self._terms(X, box)
        return (
            terms
            if self.levels is None
            else ((self._steps_above(X) >= 0).unsqueeze(-1) * terms.unsqueeze(-2)).flatten(-2)
        )

    def _determined(self, X: Tensor, box: Tensor, spare: int) -> Tensor:
        if self.levels is None and self.kind != "linear":
            return X.new_ones(*X.shape[:-2], 1, dtype=torch.bool)
        at_level = (self._steps_above(X.detach()) == 0).mT
        terms = self._terms(X.detach(), box).double()
        width = terms.shape[-1]
        enough = at_level.sum(dim=-1) >= width + spare
        if width > 1:
            rank = torch.linalg.matrix_rank(at_level.unsqueeze(-1) * terms.unsqueeze(-3), rtol=1e-6)
            enough = enough & (rank == width)
        # A step between levels is determined by its own level together with any below it.
        below = torch.nn.functional.pad(enough.cumsum(dim=-1)[..., :-1] > 0, (1, 0), value=True)
        flat = (enough & below).repeat_interleave(width, dim=-1)
        flat[..., 0] = True
        return flat


def trend_slopes(
    trend: Trend, augment: Callable[[Tensor], Tensor], columns: Sequence[int], side: Tensor
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """As `SlopeProcess.trend`."""

    def slopes(X: Tensor) -> tuple[Tensor, Tensor]:
        if trend.on_arrays is not None:
            zeros = X.new_zeros(*X.shape[:-2], X.shape[-2] * len(columns))
            return zeros.unsqueeze(-1).expand(*zeros.shape, trend.precision.shape[-1]), zeros
        *ends, width = straddling(X, columns, side)
        above, below = map(augment, ends)
        return (trend.basis(above) - trend.basis(below)) / width, (trend.center(above) - trend.center(below)) / width[
            ..., 0
        ]

    return slopes
