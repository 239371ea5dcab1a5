"""Objectives and limits on outputs, as an optimum and a front read them from a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.acquisition.outputs.beliefs import Beliefs, Forecast
from mfbo.acquisition.outputs.limits import Limits
from mfbo.display import beside
from mfbo.goals.result import Result
from mfbo.goals.scope import Scope, Trusted, among
from mfbo.goals.ties import untied_limit
from mfbo.models.adapter import device_of, warp_of
from mfbo.models.moments import estimate, moments, output_range_of, predicted
from mfbo.models.outputs.multi_output import joined
from mfbo.numerics.linalg import concatenate, take_rows
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import cpu_generator
from mfbo.space.outputs import Open
from mfbo.space.space import Space

CONFIDENT = 0.95
"""The probability with which an answer must meet its limits."""

SAFETY = 2.5
"""The standard deviations by which it is placed inside each."""

_ACTIVE = 5e-3  # Of an output's range. A limit is active if the answer is this near it, beyond its safety margin.
_MARGIN = 4.0  # Standard deviations.
_LEADERS = 4
_FEW_POINTS = 256  # More are read in blocks.


class Tradeoff:
    """A model of the objectives, and then of the other outputs that have limits. There may be none of those.

    Attributes:
        constraints: The limits, by the position of their outputs.
        ranges: Of the outputs, on their warps' scales, `batch x m`.
    """

    def __init__(self, model: Model, scope: Scope) -> None:
        self.scope, self.names = scope, scope.needs.outputs
        self.members = scope.members(model, *self.names)
        self.signs = scope.runs.inputs.new_tensor(list(scope.needs.signs.values()))
        limited = {self.names.index(name): name for name in scope.needs.limits}
        self.constraints = {i: untied_limit(self.members[i], scope, name) for i, name in limited.items()}
        self.limits = Limits(self.constraints, list(map(warp_of, self.members)), self.signs)
        self.ranges = torch.stack(list(map(output_range_of, self.members)), dim=-1).cpu()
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

    def shortfall(self, forecast: Forecast) -> Tensor:
        """By how much each point misses its limits and their safety margins, in all."""
        return (-self.slacks(forecast, SAFETY)).relu().sum(dim=-1)

    def feasibility(self, inputs: Tensor) -> Tensor:
        """The probability that the limits hold at each of `n x d` inputs, over all of each ensemble's samples."""
        X, total = self.scope.space.at_target(inputs), inputs.new_ones(len(inputs))
        for i, limit in self.constraints.items():
            mean, variance, _ = (t.unsqueeze(-1) for t in moments(self.members[i], X))
            own = Limits({0: limit}, [warp_of(self.members[i])], X)
            total = total * own.log_probabilities(Forecast(mean, variance.sqrt()))[0].exp().mean(dim=0)[:, 0]
        return total.masked_fill(among(inputs, self.known_feasible(self.scope.runs)), 1.0)

    def met_the_limits(self, runs: Trusted) -> Tensor:
        """Which runs are at the target and within the space, with values that meet the limits."""
        met = runs.at_target & self.scope.space.contains(runs.inputs)
        for name, limit in self.scope.needs.limits.items():
            y, ends = runs.values[name], [end for end in limit if isinstance(end, Open)]
            met = met & (limit.lower <= y) & (y <= limit.upper) & ~torch.isin(y, y.new_tensor(ends))
        return met

    def known_feasible(self, runs: Trusted) -> Tensor:
        """The inputs of those of them that are exact. They need no margin."""
        met = self.met_the_limits(runs)
        for name in self.scope.needs.limits or self.names:
            met = met & runs.is_exact[name]
        return runs.inputs[met]

    def results_at(self, inputs: Tensor) -> list[Result]:
        """Each point's parameters, predictions and feasibility."""
        names, space = self.names, self.scope.space
        found = torch.stack([torch.stack(estimate(member, space.at_target(inputs))) for member in self.members])
        results = []
        for point, columns, feasibility in zip(inputs, found.permute(2, 1, 0), self.feasibility(inputs), strict=True):
            means, stds, lowers, uppers = (dict(zip(names, column, strict=True)) for column in columns.tolist())
            intervals = {name: (lowers[name], uppers[name]) for name in names}
            details = {"stds": stds, "intervals": intervals, "active": self._near_limits(means, stds)}
            params = space.params_at_target(point)
            shown = ", ".join(f"{name} = {self.shown(name, means[name])} +/- {stds[name]:.2g}" for name in names)
            result = Result(params=params, message=f"{shown}, at {place(params, space)}", details=details, values=means)
            results.append(replace(result, feasibility=float(feasibility), X=space.at_target(point)))
        return results

    def shown(self, name: str, value: float | None) -> str:
        """An output's value, for a message."""
        return beside(value, self.scope.runs.values[name].tolist())

    def unmet(self, miss: Result) -> str:
        """The message of a study that has found no point that is likely to meet its limits."""
        texts = ", ".join(limit.text(name) for name, limit in self.scope.needs.limits.items())
        return (
            f"No point is known to be feasible, with {texts}. The nearest miss has {miss.message}. "
            f"It meets the limits with probability {miss.feasibility:.2g}"
        )

    def _near_limits(self, means: dict[str, float], stds: dict[str, float]) -> list[str]:
        texts = []
        for name, limit in self.scope.needs.limits.items():
            values = self.scope.runs.values[name]
            values = values[values.isfinite()]
            spread = values.max() - values.min() if len(values) else self.ranges[self.names.index(name)]
            if min(means[name] - limit.lower, limit.upper - means[name]) <= _MARGIN * stds[name] + _ACTIVE * spread:
                texts.append(limit.text(name))
        return texts


def place(params: dict[str, object], space: Space) -> str:
    """A point's parameters, for a message."""
    return ", ".join(f"{name}={space.inputs.shown(name, x)}" for name, x in params.items())


def leaders(
    score: Callable[[Tensor], Tensor],
    space: Space,
    known: Tensor,
    radii: Sequence[Tensor | float],
    count: int,
    seed: int,
    spread: int = 256,
) -> Tensor:
    """The inputs with the best scores, among `known` ones, an even spread, and shrinking clouds around the best."""
    generator = cpu_generator(seed)
    pool = concatenate([space.survey(spread, seed), known], dim=-2) if spread else known
    scores = score(pool).where(space.contains(pool), -torch.inf)
    for radius in radii if space.pool is None else ():
        cloud = space.near(
            take_rows(pool, scores.topk(min(_LEADERS, scores.shape[-1])).indices.tile(32)), radius, generator
        )
        pool = torch.cat([pool, cloud], dim=-2)
        scores = torch.cat([scores, score(cloud).where(space.contains(cloud), -torch.inf)], dim=-1)
    usable = int((scores > -torch.inf).sum(dim=-1).min())
    return take_rows(pool, scores.topk(min(count, usable or 1)).indices)
