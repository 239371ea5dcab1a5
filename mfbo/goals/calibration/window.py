"""The part of a wide prior that the runs have not ruled out, which gets an emulator of its own.

A few components cannot follow a curve whose shape changes over the whole prior, and runs far from the measurements
spend the model on what does not matter. So, as in the waves of history matching (Vernon, Goldstein and Bower 2010), the
components and the model are made again from the runs around those that fit best. The window follows from the runs
alone, so a resumed study has the same one.
"""

import math
from typing import Self, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.goals.scope import Scope
from mfbo.space.distributions import Measure
from mfbo.space.measurements import Measurements

_CLEARLY_BETTER = 10.0  # A factor on a mean squared residual.
_GATHERED, _PLENTY = 3.0, 10  # A factor on the density of the runs; runs for each input.
_MARGIN = 0.5  # On each side of the box around the runs that are left, as a share of its own.
_EDGE, _AT_THE_EDGE = 0.1, 0.03  # A posterior is cut off if it has more than the second in the first share of a side.
_SCORES = torch.linspace(-8, 8, 3201, dtype=torch.float64, device="cpu")


class Window:
    """A `2 x d` box in model coordinates. It narrows only the unknowns that are continuous.

    Attributes:
        prior: The whole one.
    """

    def __init__(self, scope: Scope, box: Tensor) -> None:
        inputs, unknown = scope.space.inputs, cast(Measurements, scope.needs.measurements).unknown
        self.box, self.prior = box, Measure(None, inputs)
        values = self.prior.at(_SCORES.unsqueeze(-1).expand(-1, len(inputs)))[:, unknown].T.contiguous()
        ends = box[:, unknown].T.contiguous()
        upper = torch.searchsorted(values, ends).clamp(1, len(_SCORES) - 1)
        below, above = values.gather(-1, upper - 1), values.gather(-1, upper)
        scores = _SCORES[upper - 1].lerp(_SCORES[upper], ((ends - below) / (above - below)).nan_to_num().clamp(0, 1)).T
        self._is_narrowed = (box != inputs.bounds)[:, unknown]
        # The upper tail is counted from its own end, where a probability keeps its digits.
        scores = scores.where(self._is_narrowed, scores.new_tensor([[-math.inf], [math.inf]]))
        self._signs = torch.where(scores[0] > 0, -1.0, 1.0).double()
        self._shares = _chance(self._signs * scores)

    @classmethod
    def around_the_best_runs(cls, scope: Scope) -> Self | None:
        """None, unless a study has measured a curve and the window would leave out some of its runs."""
        if scope.within is None:
            return None
        measurements, runs = cast(Measurements, scope.needs.measurements), scope.runs
        misfits, kept = _misfits(scope, measurements), []
        codes, counts = runs.codes.unique(return_counts=True)
        for code, count in zip(codes, counts.tolist(), strict=True):
            fewest = len(measurements.unknown) + len(measurements.known) + 2 if count == counts.max() else 2
            kept.append(runs.inputs[runs.codes == code][_not_ruled_out(misfits[runs.codes == code], fewest)])
        low, high = torch.cat(kept).aminmax(dim=0)
        return cls._of(scope, torch.stack([low - _MARGIN * (high - low), high + _MARGIN * (high - low)]))

    @classmethod
    def _of(cls, scope: Scope, box: Tensor) -> Self | None:
        inputs, unknown = scope.space.inputs, cast(Measurements, scope.needs.measurements).unknown
        box = box.clamp(*inputs.bounds)
        may_narrow = torch.tensor([i in unknown and i not in inputs.integers for i in range(len(inputs))])
        box = box.where(may_narrow & (box[0] < box[1]), inputs.bounds)
        is_inside = ~inputs.narrowed(box).outside(scope.runs.inputs).any(dim=-1)
        is_left_out = ~is_inside & ~inputs.outside(scope.runs.inputs).any(dim=-1)
        has_every_output = all(values[is_inside].isfinite().any() for values in scope.runs.values.values())
        if not (is_left_out.any() and has_every_output):
            return None
        # A few runs that are no closer together than the others would make a worse model than all of them do.
        window, count = cls(scope, box), int(is_inside.sum())
        are_gathered = count / len(is_inside) > _GATHERED * window.share
        return window if are_gathered or count >= _PLENTY * int((~inputs.is_held).sum()) else None

    @property
    def share(self) -> float:
        """Of the prior."""
        return float(self._shares.diff(dim=0).abs().prod())

    def emulated(self, scope: Scope) -> tuple[Model, Scope]:
        """The model of the runs inside it, and that model's scope."""
        assert scope.within is not None
        return scope.within(self.box)

    def prior_scores(self, scores: Tensor) -> Tensor:
        """From standard normal scores of the unknowns within it to those under the whole prior."""
        shares = self._shares[0].lerp(self._shares[1], _chance(scores))
        inside = self._signs * torch.special.ndtri(shares.clamp(1e-300, 1 - 1e-16))
        return inside.where(self._is_narrowed.any(dim=0), scores)

    def with_room_for(self, samples: Tensor, scope: Scope) -> Self | None:
        """Itself, or a wider one if it cuts off the posterior that these `n x d` samples are from."""
        side = self.box.diff(dim=0)
        is_near = (samples - self.box.unsqueeze(1)).abs() < _EDGE * side
        is_cut = (is_near.double().mean(dim=1) > _AT_THE_EDGE) & (self.box != scope.space.inputs.bounds)
        return self._of(scope, self.box + is_cut * torch.cat([-side, side])) if is_cut.any() else self


def _chance(scores: Tensor) -> Tensor:
    return torch.special.log_ndtr(scores).exp()


def _not_ruled_out(misfits: Tensor, fewest: int) -> Tensor:
    """All the runs, until so many fit clearly better than a typical one, as the first runs over the prior show that.

    Those that are nearer to typical than to the best are then ruled out. Once twice as many fit about as well as the
    best, so are all that are clearly worse.
    """
    ordered, step = misfits.sort().values, math.log(_CLEARLY_BETTER)
    best, enough, plenty = (ordered[:count][-1] for count in (1, fewest, 2 * fewest))
    typical = misfits[: 2 * fewest].median().maximum(misfits.median())
    if enough > typical - step:
        return torch.ones_like(misfits, dtype=torch.bool)
    return misfits <= ((best + typical) / 2).minimum(plenty.maximum(best + step)).maximum(enough)


def _misfits(scope: Scope, measurements: Measurements) -> Tensor:
    """How far each run is from the measurements at the nearest setting, as the logarithm of a mean square."""
    runs, total = scope.runs, torch.zeros_like(scope.runs.inputs[:, 0])
    side = scope.space.inputs.side[measurements.known]
    for name, measured in measurements.outputs.items():
        gaps = (runs.inputs[:, None, measurements.known] - measurements.settings[measured.rows]) / side
        nearest = gaps.square().sum(dim=-1).argmin(dim=-1)
        values, mean, weight = runs.told[name].view(len(total), -1), measured.mean[nearest], measured.weight[nearest]
        residuals = (values / mean).abs().log() if measured.is_relative else values - mean
        squares = (weight * residuals.square()).where(weight > 0, 0).sum(dim=-1)
        total += measured.total * (squares / weight.sum(dim=-1)).log().nan_to_num(math.inf, math.inf, -1e3)
    return total / sum(measured.total for measured in measurements.outputs.values())
