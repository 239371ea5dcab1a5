"""Many repetitions of one study as a single tensor job."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.display import Printable, text_table
from mfbo.goals.base import Goal, Planner
from mfbo.goals.setting import History
from mfbo.goals.surrogate import TOLERANCE, has_grown, level_counts
from mfbo.models.base import BeliefModel
from mfbo.models.fitting import fit, parts_of
from mfbo.numerics.random import Seed, derive
from mfbo.space.checks import one_of, whole
from mfbo.space.fidelity import Discretization, Levels
from mfbo.space.inputs import InputSpec
from mfbo.study import definition


@dataclass(frozen=True, repr=False)
class Curves(Printable):
    """Error against cost, for each repetition of a study.

    Attributes:
        cost, error: `repetitions x steps`, from the initial design on. A repetition that has
            stopped keeps its last values.
        X, y: Each repetition's runs, in the user's units with the fidelity last, and their values.
    """

    cost: np.ndarray
    error: np.ndarray
    X: list[np.ndarray]
    y: list[np.ndarray]

    def at(self, costs: Any) -> np.ndarray:
        """Each repetition's error with what it had run for each of `costs`; NaN before its initial design is paid."""
        steps = (self.cost[:, :, None] <= np.atleast_1d(costs) * (1 + 1e-9)).sum(axis=1) - 1
        return np.where(steps >= 0, np.take_along_axis(self.error, steps, axis=1), np.nan)

    def band(self, costs: Any, share: float = 0.8) -> np.ndarray:
        """The lower end, the median and the upper end of the central `share` of the errors, `3 x len(costs)`."""
        return np.quantile(self.at(costs), [(1 - share) / 2, 0.5, (1 + share) / 2], axis=0)

    def __str__(self) -> str:
        costs = np.linspace(self.cost[:, 0].max(), self.cost.max(), 5)
        rows = np.vstack([costs, self.band(costs)]).T.tolist()
        return text_table([dict(zip(("cost", "10%", "median", "90%"), row, strict=True)) for row in rows])


def run_lockstep(
    simulator: Callable[[Tensor], Tensor],
    inputs: InputSpec,
    fidelity: Levels | Discretization | None = None,
    *,
    goal: Goal,
    budget: float,
    repetitions: int,
    error: Callable[[BeliefModel], Tensor],
    noisy: bool = False,
    initial: int | Sequence[int] | None = None,
    seed: Seed = None,
    device: str | torch.device | None = None,
    inference: str = "map",
    model_options: Mapping[str, Any] | None = None,
) -> Curves:
    """Run independent repetitions of a study with one batched fit, search and simulator call for each step.

    Each repetition has its own design, levels and budget, and leaves the batch when that is spent.
    The goal may be `Exceedance`, `Minimize`, `Maximize` or `Emulate("variance")`, with stated costs.

    Args:
        simulator: From `... x d` runs in the user's units, with the fidelity last, to `...` values.
        error: From the model, a batch of the repetitions still running, to the error of each.
        inference: "map" or "mle".

    The other arguments are those of `Study`.
    """
    one_of(inference, ("map", "mle"), "inference")
    setting = definition.checked_setting(
        inputs, fidelity, budget, noisy, initial, seed, device, inference, 1, model_options
    )
    planner, count = definition.planner_for(setting, goal), whole(repetitions, "repetitions", 1)
    if not planner.takes_batches or not setting.costs_known or getattr(goal, "tolerance", None):
        raise ValueError(
            'Lockstep takes Exceedance, Minimize, Maximize or Emulate("variance"), '
            "with stated costs, no Precision and no tolerance."
        )

    def in_user_units(X: Tensor) -> Tensor:
        return torch.cat([setting.inputs.to_user(X[..., : setting.d]), X[..., setting.d :]], dim=-1)

    def evaluate(X: Tensor) -> Tensor:
        y = torch.as_tensor(simulator(in_user_units(X))).to(X)
        if y.shape != X.shape[:-1] or not y.isfinite().all():
            raise ValueError(
                f"The simulator must return finite values of shape {tuple(X.shape[:-1])}; got shape {tuple(y.shape)}."
            )
        return y

    empty = definition.history_of(setting, setting.budget, [], {})
    X, tariff = _initial_designs(planner, goal, empty, count), planner.tariff(empty)
    y, active = evaluate(X), np.arange(count)
    spent, errors = np.array([sum(tariff.charges(runs)) for runs in X]), np.zeros(count)
    steps, fitter = [], _Fitter(planner)
    final: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    while len(active):
        history = replace(empty, X=X, y=y, variance=torch.full_like(y, torch.nan))
        model = fitter.fitted(history)
        with torch.no_grad():
            errors[active] = torch.as_tensor(error(model)).reshape(len(active)).cpu().numpy()
        steps.append((spent.copy(), errors.copy()))
        final.update(zip(active, zip(in_user_units(X).cpu().numpy(), y.cpu().numpy(), strict=True), strict=True))
        left = X.new_tensor(empty.left - spent[active])
        if left.max() < setting.cheapest:
            break
        runs, found = planner.choose_for_each(model, history, left)
        active, runs = active[found.cpu().numpy()], runs[found]
        if len(active):
            X, y = (
                torch.cat([X[found], runs.unsqueeze(-2)], dim=-2),
                torch.cat([y[found], evaluate(runs).unsqueeze(-1)], dim=-1),
            )
            spent[active] += tariff.charges(runs)
            fitter.keep(found)
    cost, error_curves = np.array(steps).transpose(1, 2, 0)
    return Curves(cost, error_curves, *([final[i][part] for i in range(count)] for part in (0, 1)))


def _initial_designs(planner: Planner, goal: Goal, empty: History, count: int) -> Tensor:
    planner.initial.check_budget(empty)
    settings = [replace(planner.setting, seed=derive(planner.setting.seed, 5, i)) for i in range(count)]
    designs = [goal._planner(setting).initial.remaining(empty, planner.tariff(empty)) for setting in settings]
    if len({len(design) for design in designs}) > 1 or len(designs[0]) == 0:
        raise ValueError(
            "Lockstep needs initial designs of one size, above zero. With few integer values, make them smaller."
        )
    return torch.stack(designs)


class _Fitter:
    """Warm-starts each step's fit from the last, for the repetitions that go on."""

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._carried: dict[str, Tensor] = {}
        self._searched: list[int] = []

    def fitted(self, history: History) -> BeliefModel:
        setting, model = self._planner.setting, parts_of(self._planner.build(history))[0]
        counts = level_counts(setting, history.X.flatten(0, 1))
        counts = [round(n / len(history.X)) for n in counts]
        search = not self._carried or has_grown(counts, self._searched)
        starts = None if not self._carried else 4 if search else 1
        if self._carried:
            model._fit_state = {"inverse_hessian": self._carried.pop("inverse_hessian")}
            for name, parameter in model.named_parameters():
                parameter.data.copy_(self._carried[name])
        fit(model, setting.inference, derive(setting.seed, 1, history.X.shape[-2]), starts=starts, tolerance=TOLERANCE)
        self._searched = counts if search else self._searched
        self._carried = {name: p.detach() for name, p in model.named_parameters()} | model._fit_state
        return model

    def keep(self, rows: Tensor) -> None:
        self._carried = {name: value[rows] for name, value in self._carried.items()}
