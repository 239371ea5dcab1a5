"""Many repetitions of one study as a single tensor job."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import one_of, whole
from mfbo.display import Printable, text_table
from mfbo.goals import Accuracy
from mfbo.goals.goal import Goal
from mfbo.numerics.random import Seed, derive, on_cpu
from mfbo.planning.history import history_of
from mfbo.planning.memory import Memory
from mfbo.planning.setting import Setting, setting_of
from mfbo.planning.situation import Situation
from mfbo.planning.step import OwnAcquisition, OwnSurrogate
from mfbo.policies.strategy import Strategy
from mfbo.space.fidelity import Fidelity
from mfbo.space.inputs import InputSpec
from mfbo.space.outputs import OutputSpec
from mfbo.study.reading import answer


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
    fidelity: Fidelity | Sequence[Fidelity] | None = None,
    *,
    goal: Goal,
    budget: float,
    repetitions: int,
    error: Callable[..., Tensor],
    noisy: bool = False,
    initial: int | Sequence[int] | None = None,
    seed: Seed = None,
    device: str | torch.device | None = None,
    inference: str = "map",
    model_options: Mapping[str, Any] | None = None,
    allowed: Any = None,
    candidates: Any = None,
    outputs: OutputSpec = None,
    refit: int = 1,
    surrogate: OwnSurrogate | None = None,
    acquisition: OwnAcquisition | None = None,
) -> Curves:
    """Run independent repetitions of a study with one batched fit, search and simulator call for each step.

    Each repetition has its own design, levels and budget, and leaves the batch when that is spent.
    The goal may be any but `Accuracy`. Costs must be stated, and there can be no tolerance and no curve.

    Args:
        simulator: From `... x d` runs in the user's units, with the fidelity last, to `...` values. A
            category is its position. With named outputs, it gives `... x m` values in their order.
        error: From the model, a batch of the repetitions still running, to the error of each. If it has a further
            parameter `answer`, that gets a list of their results, and one named `runs` gets their `Step`.
        inference: "map" or "mle".

    The other arguments are those of `Study`.
    """
    one_of(inference, ("map", "mle"), "inference")
    if next(iter(inspect.signature(error).parameters), None) in ("answer", "runs"):
        raise TypeError(
            "The first parameter of error gets the model. Write error(model, answer) or error(model, runs)."
        )
    arguments = {
        "inputs": inputs, "fidelity": fidelity, "outputs": outputs, "allowed": allowed, "candidates": candidates,
        "budget": budget, "noisy": noisy, "initial": initial, "seed": seed, "device": device, "inference": inference,
        "refit": refit, "model_options": model_options, "surrogate": surrogate, "acquisition": acquisition,
    }  # fmt: skip
    strategy = Strategy(setting_of(arguments), goal)
    setting = strategy.setting
    has_curve = any(map(setting.outputs.size, setting.outputs.names))
    if isinstance(goal, Accuracy) or strategy.needs.tolerance or has_curve or not setting.fidelity.costs_known:
        raise ValueError("Lockstep takes any goal but Accuracy, with stated costs, no tolerance and no curve.")
    return _repeat(strategy, simulator, error, whole(repetitions, "repetitions", 1), torch.get_default_device())


@on_cpu
def _repeat(
    strategy: Strategy,
    simulator: Callable[[Tensor], Tensor],
    error: Callable[..., Tensor],
    count: int,
    default_device: torch.device,
) -> Curves:
    """A study's steps, with a batch of histories. `active` lists the repetitions that are still in it."""
    setting = strategy.setting
    start = strategy.situation(history_of(setting, setting.budget, [], {}), Memory())
    names, empty, memory = setting.outputs.names, start.history, start.memory
    modelled = [names.index(name) for name in setting.modelled]

    def evaluated(runs: Tensor) -> Tensor:
        with _by_default(default_device):
            return _evaluate(simulator, setting, runs)

    X = _initial_designs(strategy, start, count)
    Y = evaluated(X)
    spent = np.array([sum(start.costs.charges(runs)) for runs in X])
    errors, active, steps = np.zeros(count), np.arange(count), []
    last_X, last_y = [np.empty(0)] * count, [np.empty(0)] * count
    while True:
        told = Y[..., modelled]
        history = replace(
            empty, X=X, Y=told, variance=torch.full_like(told, torch.nan), left=empty.left - spent[active]
        )
        situation = strategy.situation(history, memory)
        model, more = situation.handed_over(situation.model()), _further_arguments(error, strategy, situation)
        with torch.no_grad(), _by_default(default_device):
            errors[active] = _one_for_each(torch.as_tensor(error(model, **more)), len(active))
        steps.append((spent.copy(), errors.copy()))
        for i, points, values in zip(active, setting.in_user_units(X).numpy(), Y.numpy(), strict=True):
            made = np.isfinite(values[:, 0])
            last_X[i], last_y[i] = points[made], values[made, 0] if setting.outputs.given is None else values[made]
        if history.left.max() < setting.cheapest or (runs := strategy.chooser.propose(situation, 1)).numel() == 0:
            break
        is_run = runs.isfinite().all(dim=-1)
        going_on = is_run[:, 0].nonzero()[:, 0].tolist()
        if not going_on:
            break
        costs = [replace(situation, history=own).costs for own in history.each()]
        spent[active[going_on]] += [sum(costs[i].charges(runs[i, is_run[i]])) for i in going_on]
        values = Y.new_full((*is_run.shape, len(names)), torch.nan)
        values[is_run] = evaluated(runs[is_run])
        # A row that is no run repeats the one before it, so that every point is one that a model can take.
        runs, used = runs.where(is_run.unsqueeze(-1), runs[:, :1]), is_run.any(dim=0)
        X, Y = (torch.cat([old, new[:, used]], dim=-2)[going_on] for old, new in ((X, runs), (Y, values)))
        if len(going_on) < len(active):
            active, memory = active[going_on], memory.for_repetitions(going_on)
    cost_curves, error_curves = np.array(steps).transpose(1, 2, 0)
    return Curves(cost_curves, error_curves, last_X, last_y)


def _further_arguments(error: Callable[..., Tensor], strategy: Strategy, situation: Situation) -> dict[str, object]:
    """What `error` asks for beside the model. Each answer is read with its repetition's share of the batch's fit."""
    wanted, arguments = list(inspect.signature(error).parameters)[1:], dict[str, object]()
    if "runs" in wanted:
        arguments["runs"] = situation.step()
    if "answer" in wanted:
        alone = Strategy(replace(strategy.setting, refit=0 if strategy.setting.surrogate is None else 1), strategy.goal)
        arguments["answer"] = [
            answer(alone, alone.situation(own, situation.memory.for_repetitions(row)))
            for row, own in enumerate(situation.history.each())
        ]
    return arguments


def _one_for_each(errors: Tensor, count: int) -> np.ndarray:
    if errors.numel() != count:
        raise ValueError(
            f"error must give a number for each of the {count} repetitions that are still running; got the shape "
            f"{tuple(errors.shape)}."
        )
    return errors.flatten().cpu().numpy()


def _by_default(device: torch.device) -> AbstractContextManager[Any]:
    """The user's own functions keep the default device that they were called under."""
    return nullcontext() if device.type == "cpu" else device


def _evaluate(simulator: Callable[[Tensor], Tensor], setting: Setting, X: Tensor) -> Tensor:
    """The simulator is called on the models' device. Returns `... x outputs` values on the CPU."""
    y = torch.as_tensor(simulator(setting.in_user_units(X).to(setting.device))).to(X)
    shape = (*X.shape[:-1], len(setting.outputs.names))
    wanted = shape if setting.outputs.given else shape[:-1]
    if y.shape != wanted or not y.isfinite().all():
        raise ValueError(f"The simulator must return finite values of shape {wanted}; got shape {tuple(y.shape)}.")
    return y.reshape(shape)


def _initial_designs(strategy: Strategy, start: Situation, count: int) -> Tensor:
    strategy.design.check_budget(start.history)
    seeds = [derive(strategy.setting.seed, 5, i) for i in range(count)]
    designs = [strategy.design.with_seed(seed).remaining(start.history, start.costs) for seed in seeds]
    if len({len(design) for design in designs}) > 1 or len(designs[0]) == 0:
        raise ValueError(
            "Lockstep needs initial designs of one size, above zero. With few integer values, make them smaller."
        )
    return torch.stack(designs)
