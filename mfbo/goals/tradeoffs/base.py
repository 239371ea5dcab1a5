"""What a constrained optimum and a front share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mfbo.acquisition.outputs.beliefs import Forecast
from mfbo.acquisition.outputs.limits import Limits
from mfbo.display import cell
from mfbo.models.moments import estimate, moments, predicted
from mfbo.numerics.normal import TINY
from mfbo.optim.search import Preference
from mfbo.planning.history import History, Memory
from mfbo.planning.pacing import ending_with_a_dear_run
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting
from mfbo.planning.several import SeveralPlanner
from mfbo.space.outputs import Limit

CONFIDENT = 0.95
"""The probability with which an answer must meet its limits."""

_ACTIVE = 5e-3  # Of an output's range. A limit is active if the answer is this near it, beyond its safety margin.
_MARGIN = 4.0  # Standard deviations.


def among(points: Tensor, others: Tensor) -> Tensor:
    """Whether each of `n x d` points is one of some others."""
    return torch.cat([(block.unsqueeze(-2) == others).all(dim=-1).any(dim=-1) for block in points.split(2048)])


class TradeoffPlanner(SeveralPlanner):
    """Its model has the objectives first, and then the other outputs that have limits.

    Args:
        signs: For each objective, 1 to maximise it and -1 to minimise it.
        references: Further values that an output's warp must be able to take.
    """

    runs_per_input = 5

    def __init__(
        self,
        setting: Setting,
        signs: Mapping[str, float],
        limits: Mapping[str, Limit],
        levels: Sequence[Any] | None,
        references: Mapping[str, float] | None = None,
    ) -> None:
        setting = setting.about(*signs, *limits)
        extra = {name: [value] for name, value in (references or {}).items()}
        thresholds = {name: [*limits.get(name, ()), *extra.get(name, ())] for name in setting.modelled}
        super().__init__(setting, levels)
        self.make_responses(thresholds, signs)
        self.signs = setting.bounds.new_tensor(list(signs.values()))
        self.constraints = {setting.modelled.index(name): limit for name, limit in limits.items()}

    def preferences(self, history: History, memory: Memory) -> list[Preference]:
        dearest = self.dearest(history)
        return [ending_with_a_dear_run(self.costs(history).expected, self.setting.cheapest, dearest)] if dearest else []

    def limits(self, model: Any) -> Limits:
        return Limits(self.constraints, [member.warp for member in model.models], self.signs)

    def forecast(self, model: Any, inputs: Tensor) -> Forecast:
        """At the target fidelity, with each ensemble taken as one Gaussian."""
        X = self.setting.at_target(inputs)
        mean, variance = (
            torch.stack(parts, dim=-1) for parts in zip(*(predicted(m, X) for m in model.models), strict=True)
        )
        return Forecast(mean, variance.clamp_min(TINY).sqrt())

    def feasibility(self, model: Any, inputs: Tensor) -> Tensor:
        """The probability that the limits hold at each of `n x d` inputs, over all of each ensemble's samples."""
        X, total = self.setting.at_target(inputs), inputs.new_ones(len(inputs))
        for i, limit in self.constraints.items():
            mean, variance, _ = (t.unsqueeze(-1) for t in moments(model.models[i], X))
            own = Limits({0: limit}, [model.models[i].warp], X)
            total = total * own.log_probabilities(Forecast(mean, variance.sqrt()))[0].exp().mean(dim=0)[:, 0]
        return total

    def known_feasible(self, history: History) -> Tensor:
        """The inputs of the exact runs at the target that met the limits. They need no margin."""
        met = self.at_target(history) & self.setting.contains(history.X[:, : self.setting.d]) & (not self.setting.noisy)
        y = history.y.reshape(history.finished, -1)
        for i, (lower, upper) in self.constraints.items():
            met &= (lower <= y[:, i]) & (y[:, i] <= upper) & ~(history.variance.reshape(y.shape)[:, i] > 0)
        return history.X[met, : self.setting.d]

    def usable(self, history: History) -> Callable[[Tensor], Tensor]:
        """Whether each of `n x d` inputs is fit to be an answer, whatever its outputs."""
        failures, setting = self.failures(history), self.setting
        return lambda X: setting.contains(X) & (True if failures is None else failures.safe(setting.at_target(X)))

    def results_at(self, model: Any, inputs: Tensor, history: History) -> list[Result]:
        """Each point's parameters, predictions and feasibility."""
        names, X = self.setting.modelled, self.setting.at_target(inputs)
        found = [torch.stack(estimate(member, X)).T.tolist() for member in model.models]
        is_known = among(inputs, self.known_feasible(history))
        feasibility = self.feasibility(model, inputs).masked_fill(is_known, 1.0).tolist()
        ranges = [
            float(column[column.isfinite()].max() - column[column.isfinite()].min())
            for column in history.y.reshape(history.finished, -1).T
        ]
        results = []
        for row, point in enumerate(X):
            means, stds, lowers, uppers = (
                dict(zip(names, column, strict=True)) for column in zip(*(each[row] for each in found), strict=True)
            )
            active = [
                limit.text(names[i])
                for i, limit in self.constraints.items()
                if min(means[names[i]] - limit.lower, limit.upper - means[names[i]])
                <= _MARGIN * stds[names[i]] + _ACTIVE * ranges[i]
            ]
            details = {
                "stds": stds,
                "intervals": {name: (lowers[name], uppers[name]) for name in names},
                "active": active,
            }
            params = self.setting.params(point)
            shown = ", ".join(f"{name} = {means[name]:.6g} +/- {stds[name]:.2g}" for name in names)
            message = f"{shown}, at {', '.join(f'{name}={cell(x)}' for name, x in params.items())}"
            results.append(
                Result(params=params, message=message, details=details, values=means, feasibility=feasibility[row])
            )
        return results

    def unmet(self, miss: Result) -> str:
        """The message of a study that has found no point that is likely to meet its limits."""
        texts = ", ".join(limit.text(self.setting.modelled[i]) for i, limit in self.constraints.items())
        return (
            f"No point is known to be feasible, with {texts}. The nearest miss has {miss.message}. "
            f"It meets the limits with probability {miss.feasibility:.2g}"
        )

    def shortfall(self, model: Any, forecast: Forecast, deviations: float) -> Tensor:
        """By how much each point misses its limits, with a safety margin, as a share of the outputs' ranges."""
        return (-self.slacks(model, forecast, deviations)).relu().sum(dim=-1)

    def slacks(self, model: Any, forecast: Forecast, deviations: float) -> Tensor:
        limits = self.limits(model)
        return limits.slacks(forecast, deviations) / self.ranges(model)[..., None, limits.outputs]

    def ranges(self, model: Any) -> Tensor:
        """Of the outputs, on their warps' scales, `batch x m`."""
        return torch.stack([member.scales.output_range for member in model.models], dim=-1).cpu()
