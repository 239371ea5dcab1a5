"""Responses that are clipped at a floor or a ceiling, or that only pass or fail.

The Gaussian process is then a latent response, and a run at the floor says only that this is no higher there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from botorch.utils.probability.utils import log_phi
from torch import Tensor

from mfbo.gp.conditioning import Factorization, Process, System
from mfbo.gp.runs import Runs, Sites
from mfbo.gp.scales import DataScales
from mfbo.gp.warp import Warp
from mfbo.numerics.linalg import cholesky_with_nugget
from mfbo.space.columns import is_at

_FEWEST_TIES = 3
# A value that is in a smaller share of the runs, and further from the others than this share of their range, is a
# placeholder for a run that went wrong.
_COMMON, _FARTHEST = 1 / 4, 1 / 3
_SWEEPS, _DAMPING = 24, 0.6
_VAGUEST = 1e6  # The most that a stand-in's variance may be, in variances of its prediction from the other runs.


class Latent(NamedTuple):
    """Sites in which Gaussian stand-ins replace the censored runs, and what the log likelihood lacks for that."""

    sites: Sites
    log_correction: Tensor


class Censoring(torch.nn.Module):
    """The floor and the ceiling of each model of a batch, on the scale of its warp. Either may be infinite.

    Attributes:
        ends: `batch x 2`, the values that are observed there.
        edges: `batch x 2`, the latent values beyond which they are. For two values, both are halfway between.
        is_shared: `batch x 1`. Whether they hold at every fidelity, and not at the target alone.
    """

    ends: Tensor
    edges: Tensor
    is_shared: Tensor

    def __init__(self, table: Tensor, targets: dict[int, float]) -> None:
        super().__init__()
        self._targets = targets
        self._last: tuple[Sites, Latent] | None = None
        for name, columns in zip(("ends", "edges", "is_shared"), table.split(2, dim=-1), strict=True):
            self.register_buffer(name, columns, persistent=False)

    @classmethod
    def found_in(cls, runs: Runs, targets: dict[int, float]) -> "Censoring | None":
        """That of all the exact runs if they show any, or else of those at the target."""
        X, y, known, share = (t.detach().cpu().double() for t in runs)
        is_exact = (known + share == 0).numpy()
        ordered = np.sort(np.where(is_exact, y.numpy(), np.nan), axis=-1)
        has_ties = (ordered[..., _FEWEST_TIES - 1 :] == ordered[..., : 1 - _FEWEST_TIES]).any(axis=-1)
        if not has_ties.any():
            return None
        rows, points, at_target = [], torch.cat([X, y.unsqueeze(-1)], dim=-1).numpy(), is_at(X, targets).numpy()
        for index in np.ndindex(y.shape[:-1]):
            everywhere, there = (
                _ends(np.unique(points[index][own], axis=0)[:, -1]) if has_ties[index] else None
                for own in (is_exact[index], (is_exact & at_target)[index])
            )
            rows.append([*(everywhere or there or [-math.inf, math.inf] * 2), everywhere is not None])
        table = runs.y.new_tensor(rows).view(*y.shape[:-1], -1)
        return cls(table, targets) if table[..., :2].isfinite().any() else None

    def observed(self, X: Tensor, latent: Tensor) -> Tensor:
        """What runs at `... x n x d` points give, where the latent response has these `... x n` values."""
        ends, edges = (t.to(latent).split(1, dim=-1) for t in (self.ends, self.edges))
        clipped = torch.where(latent <= edges[0], ends[0], torch.where(latent >= edges[1], ends[1], latent))
        return clipped.where(self._applies(X).to(latent.device), latent)

    def sites(self, process: Callable[[], Process], sites: Sites, scales: DataScales) -> Sites:
        """The stand-ins for these sites. They hold until `forget`, whatever becomes of the process."""
        if self._last is None or self._last[0] is not sites:
            self._last = (sites, self.propagated(process(), sites, scales))
        return self._last[1].sites

    @property
    def log_correction(self) -> Tensor:
        """That of the present stand-ins."""
        assert self._last is not None
        return self._last[1].log_correction

    def forget(self) -> None:
        self._last = None

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_last": None}

    @torch.no_grad()
    def propagated(self, process: Process, sites: Sites, scales: DataScales) -> Latent:
        """By expectation propagation (Minka 2001), with all the stand-ins updated at once."""
        X, y, known, share = sites.merged
        ends, edges = (t.to(y).split(1, dim=-1) for t in (self.ends, self.edges))
        side = ((y == ends[1]).to(y) - (y == ends[0]).to(y)) * (self._applies(X) & (known + share == 0))
        is_censored, edge = side != 0, torch.where(side < 0, edges[0], edges[1]).where(side != 0, y)
        system, spread = System.of(process, sites), scales.output_range.to(y).unsqueeze(-1) / 2
        matrix, (basis, precision, centered) = process.covariance.gram(process.augment(X)), system.least_squares
        value, variance = edge + side * spread, spread.square().expand_as(y)
        for _ in range(_SWEEPS):
            noise = variance.where(is_censored, system.noise)
            solved = Factorization(cholesky_with_nugget(matrix, noise), basis, precision, centered + value - y)
            error, total = solved.leave_one_out()
            mean, own = value - error, (total - noise).clamp(1e-12 * spread.square(), _VAGUEST * spread.square())
            margin = (side * (mean - edge) / own.sqrt()).clamp(-30, 30)
            hazard = (log_phi(margin) - torch.special.log_ndtr(margin)).exp()
            shrinkage = (hazard * (margin + hazard)).clamp(1 / _VAGUEST, 1 - 1e-9)
            new, old = _DAMPING * shrinkage / (1 - shrinkage) / own, (1 - _DAMPING) / variance
            variance = (new + old).reciprocal()
            value = ((new * (mean + side * own.sqrt() / (margin + hazard)) + old * value) * variance).where(
                is_censored, y
            )
        scatter = (own + variance).sqrt()
        terms = torch.special.log_ndtr(margin) - log_phi((value - mean) / scatter) + scatter.log()
        runs, index = sites.runs, sites.index
        is_replaced = is_censored[..., index]
        stand_ins = runs._replace(
            y=value[..., index].where(is_replaced, runs.y),
            known=(variance[..., index] / sites.weight).where(is_replaced, runs.known),
        )
        return Latent(scales.sites_of(stand_ins), terms.where(is_censored, 0.0).sum(dim=-1))

    def _applies(self, X: Tensor) -> Tensor:
        return is_at(X, self._targets) | (self.is_shared > 0).to(X.device)


class Clipped(Warp):
    """A model's warp together with its censoring, at some `... x n x d` points. It can only be inverted."""

    name = "clipped"

    def __init__(self, warp: Warp, censoring: Censoring, X: Tensor) -> None:
        super().__init__()
        self._warp, self._censoring, self._X = warp, censoring, X

    def inverse(self, z: Tensor) -> Tensor:
        return self._warp.inverse(self._censoring.observed(self._X, z))

    def secant(self, mean: Tensor, variance: Tensor) -> Tensor:
        reach = 1.96 * variance.sqrt()
        return ((self.inverse(mean + reach) - self.inverse(mean - reach)) / (2 * reach)).clamp_min(1e-6)


def _ends(y: np.ndarray) -> list[float] | None:
    """The floor, the ceiling and their edges, if the values at distinct points show either.

    The least value is a floor if far more runs tie there than at any value in between. Ties that come of a symmetry
    or of rounding are as common elsewhere.
    """
    values, counts = np.unique(y, return_counts=True)
    if len(values) < 2 or counts.max() < _FEWEST_TIES:
        return None
    if len(values) == 2 and counts.min() > 1:
        return [*values, values.mean(), values.mean()]
    enough = max(_FEWEST_TIES, 2 * counts[1:-1].max(initial=0) + 1)
    is_common = counts >= _COMMON * len(y)
    has_floor = counts[0] >= enough and (is_common[0] or values[1] - values[0] <= _FARTHEST * np.ptp(values[1:]))
    has_ceiling = counts[-1] >= enough and (is_common[-1] or values[-1] - values[-2] <= _FARTHEST * np.ptp(values[:-1]))
    ends = [values[0] if has_floor else -math.inf, values[-1] if has_ceiling else math.inf]
    return ends * 2 if has_floor or has_ceiling else None
