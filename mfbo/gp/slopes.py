"""The slopes that runs gave: which they are, how noisy they are, and which runs will give more."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import torch
from gpytorch import Module
from torch import Tensor

from mfbo.gp.runs import Runs, SlopeRows
from mfbo.gp.warp import Warp
from mfbo.kernels.binding import Values, current, log_scale
from mfbo.kernels.priors import Prior, Scales
from mfbo.numerics.normal import TINY
from mfbo.space.columns import level_weights, nearest_level

_EXACT, _NOISY = 1e-3, 0.1  # The noise that a slope is expected to have, as a share of its usual size.
_LEAST_SIZE = 0.1  # Of the inputs' usual slope over the box. An adjoint's errors spill from large slopes into small.
_LEAST_NOISE = 1e-14


def checked_slopes(dY: Tensor | None, X: Tensor, fidelity_columns: int) -> Tensor | None:
    """A constructor's `train_dY` for one output as `batch x n x d`, or `None` if it holds no slope."""
    if dY is None:
        return None
    shape = (X.shape[-2], 1, X.shape[-1] - fidelity_columns)
    if not isinstance(dY, Tensor) or dY.shape[-3:] != shape or dY.shape[:-3] not in ((), X.shape[:-2]):
        raise ValueError(
            f"train_dY must be n x m x d, which is {' x '.join(map(str, shape))} here: a slope for each run, output "
            f"and input, without the fidelity, and NaN where it is unknown. Got {getattr(dY, 'shape', type(dY))}."
        )
    if dY.isinf().any():
        raise ValueError(
            f"Row {dY.isinf().nonzero()[0, -3].item()} of train_dY is infinite. Give NaN if it is unknown."
        )
    return None if dY.isnan().all() else dY.detach().to(X).squeeze(-2).expand(*X.shape[:-1], -1)


class Slopes(Module):
    """A model's observed slopes. Their noise variance is `noise` times the square of each input's usual slope.

    Args:
        runs: On the warp's scale.
        dY: `batch x n x d`, in the output's units, with NaN where unknown.
        fidelity_columns: They have no slope. The first one tells the levels apart.
        noise_levels: The levels whose slopes have a noise of their own.

    Attributes:
        columns: Those of the points along which any run has a slope.
        rows: The runs whose slopes are used, the most important first.
    """

    X: Tensor
    y: Tensor
    dY: Tensor
    size: Tensor
    noise_levels: Tensor
    levels: Tensor
    is_given: Tensor

    def __init__(
        self, runs: Runs, dY: Tensor, warp: Warp, side: Tensor, fidelity_columns: Sequence[int], noise_levels: Tensor
    ) -> None:
        super().__init__()
        X, n = runs.X, dY.shape[-2]
        inputs = [column for column in range(X.shape[-1]) if column not in fidelity_columns]
        is_known = dY.isfinite().reshape(-1, n, len(inputs)).any(dim=0)
        self._inputs = is_known.any(dim=0).nonzero()[:, 0].tolist()
        self.columns = [inputs[i] for i in self._inputs]
        self._dim = next(iter(fidelity_columns), None)
        self._expected_noise = _NOISY if runs.share.any() or runs.known[runs.present].any() else _EXACT
        self.rows: list[int] = is_known.any(dim=1).nonzero()[:, 0].flip(0).tolist()
        y = warp.inverse(runs.y)
        fidelity = X.new_zeros(X.shape[:-1]) if self._dim is None else X[..., self._dim]
        levels = fidelity.unique()
        at_level = (fidelity.unsqueeze(-1) == levels).to(X)
        is_given = at_level.mT @ dY[..., self._inputs].isfinite().to(X) > 0
        buffers = {"X": X, "y": y, "dY": dY[..., self._inputs], "levels": levels, "is_given": is_given}
        for name, tensor in (buffers | {"noise_levels": noise_levels}).items():
            self.register_buffer(name, tensor.clone(), persistent=False)
        over_the_box = (dY * warp.slope(y).unsqueeze(-1) * side[..., None, inputs]).square().nanmean(dim=-2)
        least = _LEAST_SIZE**2 * over_the_box.nanmean(dim=-1, keepdim=True).nan_to_num(0.0)
        self.register_buffer("size", (over_the_box.nan_to_num(0.0) + least).sqrt() / side[..., inputs])
        self.register_parameter("raw_noise", torch.nn.Parameter(X.new_zeros(*X.shape[:-2], len(noise_levels))))
        self.register_constraint("raw_noise", log_scale())

    @property
    def noise(self) -> Tensor:
        """At each level, `batch x levels`."""
        return current(self, "raw_noise")

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        yield Prior(self, "raw_noise", 2 * math.log(self._expected_noise), 5.0, 0.5, wall=4.0, roughens=True)

    def observed(self, warp: Warp) -> SlopeRows:
        """Those that are used, in float64 and on the warp's scale."""
        X, y, dY = self.X[..., self.rows, :], self.y[..., self.rows, None], self.dY[..., self.rows, :]
        return SlopeRows(X.double(), dY.double() * warp.slope(y.double()), self.rows)

    def change_over_the_box(self, warp: Warp, side: Tensor) -> Tensor:
        """How much the output would change across the box at a typical run's slopes, for each model of a batch."""
        changes = (self.observed(warp).values * side[..., None, self.columns]).square()
        return changes.nansum(dim=-1).where(changes.isfinite().any(dim=-1), torch.nan).nanmedian(dim=-1).values.sqrt()

    def expect(self, gives_slopes: Mapping[float, bool]) -> None:
        """Say which fidelities give slopes. For those that have runs, the runs say so."""
        new = {level: flag for level, flag in gives_slopes.items() if level not in self.levels}
        flags = self.is_given.new_tensor(list(new.values())).view(-1, 1) & self.is_given.any(dim=-2, keepdim=True)
        self.levels = torch.cat([self.levels, self.levels.new_tensor(list(new))])
        self.is_given = torch.cat([self.is_given, flags], dim=-2)

    def bind(self, values: Values) -> Callable[[Tensor], Tensor]:
        """The function from `... x m x d` points to the noise variances of their slopes, `... x m x J`."""
        shares = values(self, "raw_noise").unsqueeze(-1) + _LEAST_NOISE
        squares, levels = self.size.double()[..., None, self._inputs].square() + TINY, self.noise_levels.double()
        return lambda X: level_weights(X, levels, self._dim, False) @ shares * squares

    def brought(self) -> Callable[[Tensor], Tensor]:
        """The function that says which of those slopes a run will give: those that the nearest level has given."""
        levels, is_given, dim = self.levels.double(), self.is_given.double(), self._dim

        def flags(X: Tensor) -> Tensor:
            nearest = nearest_level(X[..., dim or 0], levels).unsqueeze(-1)
            return (nearest == torch.arange(len(levels), device=X.device)).double() @ is_given > 0

        return flags


def refuse_slopes_of(columns: Collection[int], slopes: Slopes) -> None:
    """Raise an error if any of these columns of categories has a slope."""
    if shared := sorted(set(columns) & set(slopes.columns)):
        raise ValueError(f"Column {shared[0]} holds a category, which has no slope. Give NaN for it in train_dY.")
