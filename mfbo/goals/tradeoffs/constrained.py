"""The optimum of one output, with limits on others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfbo.acquisition import ConstrainedImprovement
from mfbo.acquisition.improvement import quantile_factor
from mfbo.acquisition.rate import FromTheCpu
from mfbo.acquisition.switch import Switch
from mfbo.goals.tradeoffs.base import CONFIDENT, TradeoffPlanner, among
from mfbo.numerics.linalg import concatenate, take_rows
from mfbo.numerics.random import cpu_generator, derive
from mfbo.optim.polish import polish
from mfbo.planning.domains import answer_domain
from mfbo.planning.history import History, Memory
from mfbo.planning.planner import Criterion
from mfbo.planning.result import Result
from mfbo.planning.setting import Setting
from mfbo.space.columns import with_fidelity
from mfbo.space.outputs import Limit

_SAFETY = 2.5  # Standard deviations inside each limit.
_LEADERS = 4
_NEGLIGIBLE = 1e-3  # Of an output's range.
_TIE = 1e-7  # Of the objective's range. A point that gains less than this on a run gives way to it.
_INFLATION = 8.0
_KEPT_FOR_THE_BEST = 0.15  # Of the budget, at its end.


class ConstrainedPlanner(TradeoffPlanner):
    def __init__(
        self,
        setting: Setting,
        output: str,
        sign: float,
        limits: Mapping[str, Limit],
        beta: float,
        levels: Sequence[Any] | None,
    ) -> None:
        super().__init__(setting, {output: sign}, limits, levels)
        self._sign = sign
        self._factor = quantile_factor(beta)

    def criterion(self, model: Any, history: History, memory: Memory) -> Criterion:
        """Once a model sees nothing more to gain, it is taken to be less sure than it is.

        Runs around one optimum make it too sure of the places that it has not seen, where there may be a better one.
        """
        usual, hope = self._improvement(model, history, 1.0)
        is_spare = history.X.new_tensor(history.left) >= _KEPT_FOR_THE_BEST * self.setting.budget
        explores = (hope < _NEGLIGIBLE * self.ranges(model)[..., 0]) & is_spare & ~self._is_last(history)
        return self._improvement(model, history, torch.where(explores, _INFLATION, 1.0))[0] if explores.any() else usual

    def _is_last(self, history: History) -> Tensor:
        """Whether the next dear run is the last. It has no later one to inform, so it checks the answer."""
        setting, dearest, left = self.setting, self.dearest(history), history.X.new_tensor(history.left)
        is_last = (dearest > 0) & (dearest <= left) & (left < dearest + setting.cheapest)
        return is_last | (setting.pool is not None and setting.fidelity.has_levels)  # Rows are there to be run.

    def _improvement(self, model: Any, history: History, inflation: Tensor | float) -> tuple[Criterion, Tensor]:
        """The criterion, and about the most that it expects of a run."""
        setting, baseline, is_last = self.setting, history.X, self._is_last(history)
        if not (inside := self.may_be_run(baseline)).all():
            baseline = baseline[inside] if inside.any() else setting.at_target(setting.sample(1, 0))
        gains = {
            checks: ConstrainedImprovement(
                model,
                self.constraints,
                0,
                self._sign > 0,
                X_baseline=baseline,
                inflation=inflation,
                check_at={-1: self.dearest_level} if checks else None,
            )
            for checks in is_last.long().unique().tolist()
        }
        gain = Switch(gains, is_last.long()) if len(gains) > 1 else next(iter(gains.values()))

        @torch.no_grad()
        def hope(inputs: Tensor) -> Tensor:
            X = setting.at_target(inputs)
            X = with_fidelity(inputs, self.dearest_level).where(is_last[..., None, None], X) if is_last.any() else X
            return FromTheCpu(gain)(X.movedim(-2, 0).unsqueeze(-2)).movedim(0, -1)

        starts, hopes = self._leaders(hope, history, (0.1, 0.01), 16, self.seed(history, 1))
        return Criterion(gain, starts), hopes[..., 0].exp()

    def result(self, history: History, memory: Memory) -> Result:
        model = self.model(history, memory)
        best = self._best_point(model, history)
        found = self.results_at(model, best.unsqueeze(0), history)[0]
        name, is_met = self.setting.modelled[0], (found.feasibility or 0) >= CONFIDENT
        active = self._active(model, best, found.details["active"]) if is_met else found.details["active"]
        binding = f"Active: {', '.join(active)}" if active else "No limit is active"
        message = (
            f"The best so far has {found.message}.\nIt meets the limits with probability {found.feasibility:.3g}. "
            f"{binding}"
        )
        return replace(
            found,
            value=found.values[name],
            std=found.details["stds"][name],
            interval=found.details["intervals"][name],
            message=message if is_met else self.unmet(found),
            details={**found.details, "active": active, "feasible": is_met, "best_run": self._best_run(history)},
            warnings=self._closed_off(model, history, best)
            if is_met
            else ["No point is known to meet the limits, so the answer is the nearest miss."],
        )

    def _active(self, model: Any, best: Tensor, near: list[str]) -> list[str]:
        """The limits that the answer is `near`, and those that would stop it if it needed no safety margin.

        An answer that was run has no error bar, and may be well inside a limit that keeps it from doing better.
        """
        setting, texts = self.setting, [limit.text(self.setting.modelled[i]) for i, limit in self.constraints.items()]
        if setting.pool is not None or len(near) == len(texts):
            return near
        columns = partial(self._height_and_slacks, model, factor=0.0, safety=0.0)
        # With jitter, a run's own value is a spike that a local search cannot leave.
        beside = setting.snapped(best.lerp(setting.sample(1, setting.seed)[0], 1e-3))
        bolder = polish(columns, setting.at_target(beside), answer_domain(setting))
        slacks = columns(bolder.unsqueeze(0))[0, 1:].tolist()
        reached = {i for i, slack in zip(self.limits(model).outputs, slacks, strict=True) if slack < _NEGLIGIBLE}
        return [text for i, text in zip(self.constraints, texts, strict=True) if text in near or i in reached]

    def _closed_off(self, model: Any, history: History, best: Tensor) -> list[str]:
        """A warning if the model expects a better feasible point where runs fail."""
        if self.failures(history) is None:
            return []
        point = self._best_point(model, replace(history, failed=history.failed[:0], failed_ids=()))
        here, there = self.forecast(model, torch.stack([best, point])).mean[:, 0]
        if self.usable(history)(point.unsqueeze(0)) or self._sign * (there - here) < 0.005 * self.ranges(model)[0]:
            return []
        better = self.results_at(model, point.unsqueeze(0), history)[0].message
        return [
            f"Failed runs keep the study from a point that looks better: {better}. If they may have passed, retry them."
        ]

    def _leaders(
        self, score: Callable[[Tensor], Tensor], history: History, radii: Sequence[float], count: int, seed: int
    ) -> tuple[Tensor, Tensor]:
        """The best inputs and their scores, among the runs, an even spread and shrinking clouds around the best."""
        setting, generator = self.setting, cpu_generator(seed)
        pool = concatenate([setting.survey(256, seed), history.X[..., : setting.d]], dim=-2)
        scores = score(pool).where(setting.contains(pool), -torch.inf)
        for radius in radii if setting.pool is None else ():
            cloud = setting.near(take_rows(pool, scores.topk(_LEADERS).indices.tile(32)), radius, generator)
            pool = torch.cat([pool, cloud], dim=-2)
            scores = torch.cat([scores, score(cloud).where(setting.contains(cloud), -torch.inf)], dim=-1)
        usable = int((scores > -torch.inf).sum(dim=-1).min())
        scores, rows = scores.topk(min(count, usable or 1))
        return take_rows(pool, rows), scores

    def _best_point(self, model: Any, history: History) -> Tensor:
        """The best quantile of the objective, among the points that meet the limits with a margin, or come nearest."""
        setting, usable, known = self.setting, self.usable(history), self.known_feasible(history)
        columns = partial(self._height_and_slacks, model, factor=self._factor, safety=_SAFETY)

        def rank(inputs: Tensor) -> Tensor:
            """Any point that meets the limits comes before any that does not."""
            values, is_known = columns(inputs), among(inputs, known)
            shortfall = (-values[:, 1:]).relu().sum(dim=-1) * ~is_known
            height = (values[:, 0] - middle).atan() + 2 + _TIE * is_known
            return torch.where(shortfall > 0, -shortfall, height).where(usable(inputs), -torch.inf)

        middle = columns(history.X)[:, 0].median()
        pool, _ = self._leaders(rank, history, (0.1, 0.03, 0.005), 2, derive(setting.seed, 3))
        # The optimum can lie where the runs have only just missed the limits.
        hopeful, _ = self._leaders(
            lambda X: (v := columns(X))[:, 0] + 3 * v[:, 1:].clamp_max(0).sum(dim=-1),
            history,
            (),
            1,
            derive(setting.seed, 3),
        )
        if setting.pool is not None:
            return pool[0]
        moved = [
            polish(columns, setting.at_target(start), answer_domain(setting))[: setting.d]
            for start in (pool[0], hopeful[0])
        ]
        pool = torch.cat([pool, torch.stack(moved)])
        return pool[rank(pool).argmax()]

    def _height_and_slacks(self, model: Any, X: Tensor, factor: float, safety: float) -> Tensor:
        """The objective less `factor` deviations and each slack less `safety`, as shares of the outputs' ranges.

        The `n x d` points are taken at the target, whatever fidelity they may have.
        """
        forecast = self.forecast(model, X[:, : self.setting.d])
        height = (self._sign * forecast.mean[:, :1] - factor * forecast.std[:, :1]) / self.ranges(model)[0]
        return torch.cat([height, self.slacks(model, forecast, safety)], dim=-1)

    def _best_run(self, history: History) -> dict[str, Any] | None:
        """Among the runs at the target whose own values meet the limits."""
        y = history.y.reshape(history.finished, -1)
        met = self.at_target(history) & self.setting.contains(history.X[:, : self.setting.d]) & y[:, 0].isfinite()
        for i, (lower, upper) in self.constraints.items():
            met &= (lower <= y[:, i]) & (y[:, i] <= upper)
        if not met.any():
            return None
        row = int((self._sign * y[:, 0]).where(met, -torch.inf).argmax())
        values = dict(zip(self.setting.modelled, y[row].tolist(), strict=True))
        return {"params": self.setting.params(history.X[row]), "value": float(y[row, 0]), "values": values}
