"""From a study's arguments to a checked setting, and from its trials to a history."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mfbo.errors import StudyError
from mfbo.goals.base import Goal, Planner
from mfbo.goals.setting import History, Setting
from mfbo.models.fitting import METHODS
from mfbo.numerics.random import Seed, as_integer
from mfbo.space.checks import one_of, positive, whole
from mfbo.space.fidelity import Fidelity, Precision
from mfbo.space.inputs import Inputs, InputSpec
from mfbo.study.encoding import describe, differences
from mfbo.study.storage import Header, Store
from mfbo.study.trial import Trial

_ROUNDING = 1e-13  # Ten runs at 0.1 fit a budget of 1.


def checked_setting(
    inputs: InputSpec,
    fidelity: Fidelity | None,
    budget: float,
    noisy: bool,
    initial: int | Sequence[int] | None,
    seed: Seed,
    device: str | torch.device | None,
    inference: str,
    refit: int,
    model_options: Mapping[str, Any] | None,
) -> Setting:
    """The setting, or an error that names the argument at fault."""
    space = Inputs(inputs)
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise TypeError(f"fidelity must be Levels, Discretization, Precision or None; got {fidelity!r}.")
    if fidelity is not None and fidelity.name in space.names:
        raise ValueError(f"{fidelity.name!r} names both an input and the fidelity.")
    one_of(noisy, (False, True), "noisy")
    one_of(inference, ("auto", *METHODS), "inference")
    sizes = None
    if initial is not None:
        sizes = tuple(whole(n, "Each entry of initial", 0) for n in np.atleast_1d(initial).tolist())
    where = torch.device(device if device is not None else "cuda" if torch.cuda.is_available() else "cpu")
    if where.type == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device={device!r}, but torch finds no CUDA device.")
    setting = Setting(
        space,
        fidelity,
        positive(budget, "budget"),
        bool(noisy) or isinstance(fidelity, Precision),
        sizes,
        as_integer(seed),
        where,
        inference,
        whole(refit, "refit", 0),
        dict(model_options or {}),
        float(budget),
    )
    if setting.budget < setting.cheapest:
        raise ValueError(f"The budget of {budget:g} is below the cost of the cheapest run, {setting.cheapest:g}.")
    return setting


def planner_for(setting: Setting, goal: Goal) -> Planner:
    """The goal's planner, once everything that can be checked without a run has been."""
    if not isinstance(goal, Goal):
        raise TypeError(f"goal must be a goal such as mfbo.Minimize() or mfbo.Exceedance(threshold); got {goal!r}.")
    planner = goal._planner(setting)
    X = planner.initial.at_rung(setting.bounds[:, : setting.d], 0)
    if setting.model_options:
        y = X.new_tensor([0.0, 1.0])
        planner.build(History(X, y, y * math.nan, y, X[:0], X[:0]))
    return planner


def open_or_create(store: Store, setting: Setting, goal: Goal, keep_seed: bool) -> tuple[Setting, Planner]:
    """Start the study in its store, or check it against the one there, whose seed and first budget then hold."""
    fidelity = setting.fidelity
    store.convert = lambda run: (
        run if fidelity is None else {**run, fidelity.name: fidelity._decode(run[fidelity.name])}
    )
    while (header := store.header()) is None:
        planner = planner_for(setting, goal)
        if store.create(
            Header({} if store.path is None else _described(setting, goal), setting.budget, setting.budget)
        ):
            return setting, planner
    setting = replace(setting, seed=header.definition["seed"] if keep_seed else setting.seed)
    if lines := list(differences(header.definition, _described(setting, goal))):
        raise StudyError(
            "\n".join([f"{store.path} holds a different study. Use another path, or make these agree:", *lines])
        )
    with store.reading():
        used, begun = spent(store.budget, store.trials), any(not trial.added for trial in store.trials)
    if setting.budget < min(used, header.budget):
        raise StudyError(
            f"{store.path} has spent {used:g} of {header.budget:g}, so its budget cannot be {setting.budget:g}."
        )
    setting = replace(setting, design_budget=header.design_budget if begun else setting.budget)
    planner = planner_for(setting, goal)
    if (setting.budget, setting.design_budget) != header[1:]:
        with store.writing() as transaction:
            transaction.set_budgets(setting.budget, setting.design_budget)
    return setting, planner


def _described(setting: Setting, goal: Goal) -> dict[str, Any]:
    """`Study`'s arguments as JSON."""
    own = {name: getattr(setting, name) for name in ("fidelity", "noisy", "seed", "inference", "refit")}
    arguments = {
        "inputs": setting.inputs.items,
        "goal": goal,
        "initial": setting.initial and list(setting.initial),
        **own,
    }
    options = {name: describe(value, name) for name, value in sorted(setting.model_options.items())}
    return {**{name: describe(value, name) for name, value in arguments.items()}, "model_options": options}


def stored_params(setting: Setting, params: Mapping[str, Any]) -> dict[str, Any]:
    """A run's parameters, checked and in order, as plain numbers. A label becomes its position."""
    if not isinstance(params, Mapping) or set(params) != set(setting.names):
        given = list(params) if isinstance(params, Mapping) else params
        raise ValueError(f"params must be a dict with exactly the keys {setting.names}; got {given!r}.")
    setting.inputs.encode(params)
    run = {
        name: (round if i in setting.inputs.integers else float)(float(params[name]))
        for i, name in enumerate(setting.inputs.names)
    }
    return (
        run
        if setting.fidelity is None
        else {**run, setting.fidelity.name: setting.fidelity._encode(params[setting.fidelity.name])}
    )


def _point(setting: Setting, params: Mapping[str, Any]) -> list[float]:
    fidelity = setting.fidelity
    return setting.inputs.encode(params) + ([] if fidelity is None else [fidelity._encode(params[fidelity.name])])


def spent(budget: float, trials: Sequence[Trial]) -> float:
    """The cost of all trials that the study asked for, whatever their state."""
    total = math.fsum(trial.cost for trial in trials if not trial.added)
    return budget if math.isclose(total, budget, rel_tol=100 * _ROUNDING) else total


def left(budget: float, trials: Sequence[Trial]) -> float:
    """What is neither spent nor reserved."""
    return budget * (1 + _ROUNDING) - spent(budget, trials)


def history_of(setting: Setting, budget: float, trials: Sequence[Trial], encoded: dict[int, list[float]]) -> History:
    """The trials as tensors. `encoded` keeps their points, by id, from one call to the next."""
    encoded.update({trial.id: _point(setting, trial.params) for trial in trials if trial.id not in encoded})

    def tensor(values: list[Any]) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float64, device=setting.device)

    def points(state: str) -> torch.Tensor:
        rows = [encoded[trial.id] for trial in trials if trial.state == state]
        return tensor(rows).reshape(len(rows), setting.d + (setting.fidelity is not None))

    done = [trial for trial in trials if trial.state == "done"]
    return History(
        points("done"),
        tensor([trial.value for trial in done]),
        tensor([math.nan if trial.variance is None else trial.variance for trial in done]),
        tensor([trial.cost for trial in done]),
        points("pending"),
        points("failed"),
        left=left(budget, trials),
        asked=sum(not trial.added for trial in trials),
    )
