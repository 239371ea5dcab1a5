"""Objectives and limits on outputs, as an optimum and a front read them from a model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from scipy import special
from torch import Tensor

from mfbo.acquisition.outputs.beliefs import Beliefs, Forecast
from mfbo.acquisition.outputs.limits import Limits
from mfbo.checks import finite
from mfbo.display import extremes
from mfbo.functionals.posterior import Summary
from mfbo.goals.scope import Scope, among
from mfbo.goals.ties import untied_limit
from mfbo.models.adapter import device_of, sloped_inputs, warp_of
from mfbo.models.moments import estimate, moments, output_range_of, predicted
from mfbo.models.outputs.multi_output import joined
from mfbo.numerics.normal import TINY
from mfbo.optim.maximiser import Maximiser
from mfbo.report.answers import Point
from mfbo.space.outputs import Open

_ACTIVE = 5e-3  # Of an output's range. A limit is active if the answer is this near it, beyond its safety margin.
_MARGIN = 4.0  # Standard deviations.
_MORE_SAFETY = (0.0, 0.5, 2.0)
_FEW_POINTS = 256  # More are read in blocks.


def checked_confidence(confidence: float | None, subject_to: object) -> float | None:
    if confidence is not None and not 0 < finite(confidence, "confidence") <= 0.999:
        raise ValueError(f"confidence is a probability above 0 and at most 0.999; got {confidence!r}.")
    if confidence is not None and not subject_to:
        raise ValueError("confidence is the least probability that the limits hold, so it needs subject_to.")
    return confidence and float(confidence)


def safety_for(confidence: float, limits: int) -> float:
    """The standard deviations by which an answer is placed inside each limit: 2.5 for a few limits and 95%.

    That is more than a normal posterior would need, since a search is drawn to where the model errs in its favour.
    """
    alone, together = special.ndtri([confidence, confidence ** (1 / max(limits, 1))])
    return float(max(2.5 * alone / special.ndtri(0.95), together + 0.05))


class Tradeoff:
    """A model of the objectives, and then of the other outputs that have limits. There may be none of those.

    Attributes:
        constraints: The limits, by the position of their outputs.
        ranges: Of the outputs, on their warps' scales, `batch x m`.
        safety: As `safety_for` gives it.
        sloped: Along how many inputs every output has slopes.
    """

    def __init__(self, model: Model, scope: Scope) -> None:
        self.scope, self.names = scope, scope.needs.outputs
        self.members = scope.members(model, *self.names)
        self.signs = scope.runs.inputs.new_tensor(list(scope.needs.signs.values()))
        limited = {self.names.index(name): name for name in scope.needs.limits}
        self.constraints = {i: untied_limit(self.members[i], scope, name) for i, name in limited.items()}
        self.limits = Limits(self.constraints, list(map(warp_of, self.members)), self.signs)
        self.ranges = torch.stack(list(map(output_range_of, self.members)), dim=-1).cpu()
        self.sloped = min(map(sloped_inputs, self.members))
        self.safety = safety_for(scope.needs.confidence, len(limited))
        self._limited_ranges = self.ranges[..., None, self.limits.outputs]

    @property
    def model(self) -> Model:
        return joined(self.members)

    def forecast(self, inputs: Tensor) -> Forecast:
        """The outputs at the target fidelity, with each ensemble taken as one Gaussian."""
        X = self.scope.space.at_target(inputs)
        if X.shape[-2] <= _FEW_POINTS and self._beliefs is not None:
            with torch.no_grad():
                mean, variance, _ = self._beliefs.moments(X)
        else:
            columns = zip(*(predicted(member, X) for member in self.members), strict=True)
            mean, variance = (torch.stack(parts, dim=-1) for parts in columns)
        return Forecast(mean, variance.clamp_min(TINY).sqrt())

    @cached_property
    def _beliefs(self) -> Beliefs | None:
        """The quickest way to read point estimates on the CPU. A local search asks about a few points very often."""
        is_plain = not any(is_ensemble(member) or device_of(member).type != "cpu" for member in self.members)
        return Beliefs(self.members) if is_plain else None

    def slacks(self, forecast: Forecast, deviations: float) -> Tensor:
        """How far each point is inside each limit, less so many deviations, as a share of the output's range."""
        return self.limits.slacks(forecast, deviations) / self._limited_ranges

    def height_and_slacks(self, inputs: Tensor, factor: float, safety: float) -> Tensor:
        """The objective less `factor` deviations and each slack less `safety`, as shares of the outputs' ranges."""
        forecast = self.forecast(inputs)
        height = (self.signs * forecast.mean[..., :1] - factor * forecast.std[..., :1]) / self.ranges[..., None, :1]
        return torch.cat([height, self.slacks(forecast, safety)], dim=-1) if self.constraints else height

    def maximiser(self, factor: float, safety: float, is_an_answer: bool = False) -> Maximiser:
        """Of `height_and_slacks`. An answer must be usable, and needs no margin if it is a run that met the limits."""
        scope, columns = self.scope, partial(self.height_and_slacks, factor=factor, safety=safety)
        maximiser = Maximiser(columns, scope.space, bool(self.constraints), is_precise=bool(self.sloped))
        return replace(maximiser, usable=scope.usable, is_known=self.is_known) if is_an_answer else maximiser

    def with_enough_margin(self, search: Callable[[float], Tensor]) -> Tensor:
        """What a search finds with the `safety`, or with more if an ensemble leaves that short of the confidence."""
        for more in _MORE_SAFETY:
            inputs = search(self.safety + more)
            if not self.constraints:
                break
            has_the_margin = (self.slacks(self.forecast(inputs), self.safety + more) > -1e-6).all(dim=-1)
            if not (has_the_margin & (self.feasibility(inputs) < self.scope.needs.confidence)).any():
                break
        return inputs

    def feasibility(self, inputs: Tensor) -> Tensor:
        """The probability that the limits hold at each of `n x d` inputs, over all of each ensemble's samples."""
        X, total = self.scope.space.at_target(inputs), inputs.new_ones(len(inputs))
        for i, limit in self.constraints.items():
            mean, variance, _ = (t.unsqueeze(-1) for t in moments(self.members[i], X))
            own = Limits({0: limit}, [warp_of(self.members[i])], X)
            total = total * own.log_probabilities(Forecast(mean, variance.sqrt()))[0].exp().mean(dim=0)[:, 0]
        return total.masked_fill(self.is_known(inputs), 1.0)

    @cached_property
    def met_the_limits(self) -> Tensor:
        """Which runs are at the target and within the space, with values that meet the limits."""
        runs = self.scope.runs
        met = runs.at_target & self.scope.space.contains(runs.inputs)
        for name, limit in self.scope.needs.limits.items():
            y, ends = runs.values[name], [end for end in limit if isinstance(end, Open)]
            met = met & (limit.lower <= y) & (y <= limit.upper) & ~torch.isin(y, y.new_tensor(ends))
        return met

    def is_known(self, inputs: Tensor) -> Tensor:
        """Whether each of `batch x n x d` inputs is that of such a run, and the run is exact."""
        runs, met = self.scope.runs, self.met_the_limits
        for name in self.scope.needs.limits or self.names:
            met = met & runs.is_exact[name]
        return among(inputs, runs.inputs.where(met.unsqueeze(-1), torch.nan))

    def points_at(self, inputs: Tensor) -> list[Point]:
        """Each one's parameters, predictions and feasibility."""
        space, confidence, points = self.scope.space, self.scope.needs.confidence, []
        found = torch.stack([torch.stack(estimate(member, space.at_target(inputs))) for member in self.members])
        ends = {name: extremes(self.scope.runs.values[name].tolist()) for name in self.names}
        for x, rows, chance in zip(inputs, found.permute(2, 0, 1), self.feasibility(inputs).tolist(), strict=True):
            pairs = zip(self.names, rows.tolist(), strict=True)
            summaries = {name: Summary(mean, std, (lower, upper)) for name, (mean, std, lower, upper) in pairs}
            figures = summaries, chance, chance >= confidence, self._near_limits(summaries), ends
            points.append(Point(space.params_at_target(x), space.at_target(x), *figures))
        return points

    def _near_limits(self, summaries: dict[str, Summary]) -> list[str]:
        texts = []
        for name, limit in self.scope.needs.limits.items():
            values = self.scope.runs.values[name]
            values = values[values.isfinite()]
            spread = values.max() - values.min() if len(values) else self.ranges[self.names.index(name)]
            mean, std, _ = summaries[name]
            if min(mean - limit.lower, limit.upper - mean) <= _MARGIN * std + _ACTIVE * spread:
                texts.append(limit.text(name))
        return texts
