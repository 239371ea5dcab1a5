"""Numerical noise: an error that repeats exactly at a point, and is unrelated between neighbours."""

from collections.abc import Iterator

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor

from mfbo.core.polynomials import ONE
from mfbo.core.readings import Interpolated, Keys
from mfbo.core.sketch import Sketch
from mfbo.gp.runs import RESOLUTION, on_grid
from mfbo.kernels.binding import MANY_PAIRS, Covariance, Features, Values, current, log_scale
from mfbo.kernels.constraints import Share
from mfbo.kernels.priors import Prior, Scales
from mfbo.numerics.arrays import as_array
from mfbo.numerics.fitted import FITTED
from mfbo.numerics.linalg import with_entries
from mfbo.numerics.normal import TINY
from mfbo.space.columns import level_weights

_MOST_DECIMALS = 4
_MARGIN = 1e-12  # By which the sharing stays away from zero and one.


class Jitter(Module):
    """A white component of the response, with one variance for each level.

    Unlike noise, it belongs to the response. So the model returns a run's own value at its point,
    and a repeat is worth nothing.

    Args:
        levels: The fidelity values that have a variance of their own.
        bounds: `batch x 2 x d`, with the fidelity column.
        step_sizes: The levels are increasing step sizes. The variance is interpolated between them, and is zero
            at zero. Otherwise two levels may share part of their jitter at the same inputs, as they do where
            it is really a detail of the response that is too fine for the runs to resolve.
        rounding: The standard deviation of the error with which the values were printed.
        is_rounded: They are known to have been rounded, so that no level has less jitter than that.
    """

    levels: Tensor
    multipliers: Tensor

    def __init__(
        self,
        levels: Tensor,
        fidelity_dim: int | None,
        bounds: Tensor,
        step_sizes: bool = False,
        rounding: float = 0.0,
        is_rounded: bool = False,
    ) -> None:
        super().__init__()
        self.rounding = rounding
        self._floor = rounding**2 * is_rounded
        self.fidelity_dim = fidelity_dim
        self.step_sizes = step_sizes
        self.is_shared = len(levels) > 1 and not step_sizes
        batch_shape = bounds.shape[:-2]
        multipliers = 2 * np.random.default_rng(0).integers(2**61, size=bounds.shape[-1]) + 1
        if self.is_shared:
            multipliers[fidelity_dim] = 0
            self.register_parameter("raw_sharing", torch.nn.Parameter(levels.new_zeros(*batch_shape, 1)))
            self.register_constraint("raw_sharing", Share())
        self.register_buffer("levels", levels.clone())
        self.register_buffer("multipliers", torch.as_tensor(multipliers, device=levels.device), persistent=False)
        self.register_parameter("raw_variance", torch.nn.Parameter(levels.new_zeros(*batch_shape, len(levels))))
        self.register_constraint("raw_variance", log_scale())

    @property
    def variance(self) -> Tensor:
        """At each level, `batch x levels`."""
        return self._variances(current)

    def resize(self, count: int) -> None:
        """Make room to load a state that has `count` step sizes."""
        if self.step_sizes and count != len(self.levels):
            self.levels = self.levels.new_zeros(count)
            self.raw_variance.data = self.levels.new_zeros(*self.raw_variance.shape[:-1], count)

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        """Wide enough for a level's jitter to vanish. The better a level, the less it is expected to have."""
        levels = self.levels.double()
        if self.step_sizes:
            size = 1e-2 * (levels / levels.max().clamp_min(1e-30)).clamp_min(1e-2).square()
        else:
            size = torch.full_like(levels, 1e-2)
            size[-1] = 1e-3 if self.is_shared else 1e-2
        # A hedged model always has jitter, whether or not its runs show any.
        size, std = (size * FITTED["jitter"] * (10 if len(levels) > 1 else 1), 6.0) if scales.hedged else (size, 5.0)
        size = (scales.output_range.unsqueeze(-1) * size).clamp_min(self.rounding)
        yield Prior(self, "raw_variance", 2 * size.log(), std, 0.3, wall=7.0, roughens=True)
        yield Prior(self, "raw_sharing", -1.0, 3.0, on_logit=True)

    def added_to(self, smooth: Covariance, values: Values, low: Tensor, side: Tensor) -> Covariance:
        """The covariance with this component. `low` and `side` give the box, in which points count as the same."""
        levels, multipliers = self.levels.to(low, copy=True), self.multipliers
        variances = self._variances(values).unsqueeze(-2)
        root = variances.sqrt().mT * _markov_root(values(self, "raw_sharing"), len(levels)) if self.is_shared else None

        def embed(X: Tensor) -> Features:
            points = X[..., : len(multipliers)]
            # Whole numbers add up exactly, in whatever order, so equal points always get equal keys.
            key = (on_grid(points, low, side).long() * multipliers).sum(dim=-1, keepdim=True)
            weights = level_weights(points.detach(), levels, self.fidelity_dim, self.step_sizes)
            loading = (
                (weights * variances).sum(dim=-1, keepdim=True).add(TINY).sqrt() if root is None else weights @ root
            )
            return smooth.embed(X), key, loading

        def cross(a: Features, b: Features) -> Tensor:
            total, same = smooth.cross(a[0], b[0]), a[1] == b[1].mT
            if not total.is_cpu or total.numel() < MANY_PAIRS:
                return torch.addcmul(total, a[2] @ b[2].mT, same)
            # Few points are the same, so only their pairs are worked out.
            rows, columns = (same.flatten(0, -3).any(dim=0) if same.dim() > 2 else same).nonzero().unbind(-1)
            shared = (a[2][..., rows, :] * b[2][..., columns, :]).sum(dim=-1) * same[..., rows, columns]
            return with_entries(total, (rows, columns), total[..., rows, columns] + shared) if len(rows) else total

        return Covariance(embed, cross, lambda a: smooth.diagonal(a[0]) + a[2].square().sum(dim=-1))

    def describe(self, sketch: Sketch, low: Tensor, side: Tensor) -> None:
        """`added_to`, for the core."""
        place, dim, variances = sketch.place, self.fidelity_dim, sketch.values(self, "raw_variance", 1)
        variances = [own.shifted(1, self._floor) for own in variances] if self._floor else variances
        corner, lengths = (place.kept(row)[..., None, :] for row in (low, side))
        sketch.keys = Keys(corner, lengths, RESOLUTION, as_array(self.multipliers))
        if dim is None:
            weights = range(sketch.UNIT, sketch.UNIT + 1)
        elif self.step_sizes:
            weights = sketch.read(Interpolated(dim, place.kept(self.levels)))
            variances = [own * has for own, has in zip(variances, sketch.constants(self.levels > 0, 1), strict=True)]
        else:
            weights = sketch.nearest(dim, self.levels)
        if not self.is_shared:
            sketch.white, sketch.is_white_squared = [dict(zip(weights, variances, strict=True))], True
            return
        (sharing,) = sketch.values(self, "raw_sharing", 1)
        fresh = (sharing.shifted(_MARGIN - 1, 1) * sharing.shifted(1, 1)) ** 0.5
        for j in range(len(weights)):
            column = {weights[i]: variances[i] ** 0.5 * sharing ** (i - j) for i in range(j, len(weights))}
            sketch.white.append({at: entry * (fresh if j else ONE) for at, entry in column.items()})

    def _variances(self, values: Values) -> Tensor:
        variances = values(self, "raw_variance") + self._floor
        return variances * (self.levels > 0) if self.step_sizes else variances


def rounding_of(y: Tensor) -> float:
    """The standard deviation of the error in values that all have the same few decimals, or else zero."""
    decimals = _decimals(y)
    return 10.0**-decimals / 12**0.5 if decimals else 0.0  # Whole numbers are likelier to be counts.


def has_a_round_column(inputs: Tensor) -> bool:
    """If so, values with few decimals may be exact."""
    return any(_decimals(column) is not None for column in inputs.unbind(-1))


def _decimals(numbers: Tensor) -> int | None:
    """The few that these numbers all have, or `None` if some have more."""
    values = numbers.numpy(force=True)
    with np.errstate(all="ignore"):
        scaled = values.reshape(-1, 1) * 10.0 ** np.arange(_MOST_DECIMALS + 1, dtype=values.dtype)
        fits = (~(abs(scaled - scaled.round()) >= 1e-6).any(axis=0)).tolist()
    return fits.index(True) if any(fits) else None


def _markov_root(sharing: Tensor, count: int) -> Tensor:
    """The lower factor of the correlation `sharing^|i - j|`, `... x count x count`."""
    steps = torch.arange(count, device=sharing.device)
    lag = steps.unsqueeze(-1) - steps
    sharing = sharing.unsqueeze(-1).clamp(_MARGIN, 1 - _MARGIN)
    return sharing ** lag.relu() * (lag >= 0) * torch.where(steps == 0, 1.0, (1 - sharing.square()).sqrt())
