"""From a study's arguments to a checked setting, and from its trials to a history."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from mfbo.goals.setting import History, Setting
from mfbo.models.fitting import METHODS
from mfbo.numerics.random import Seed, as_integer
from mfbo.space.checks import one_of, positive, whole
from mfbo.space.fidelity import Fidelity, Precision
from mfbo.space.inputs import Inputs, InputSpec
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
) -> Setting:
    """The setting, or an error that names the argument at fault."""
    space = Inputs(inputs)
    if fidelity is not None and not isinstance(fidelity, Fidelity):
        raise TypeError(f"fidelity must be Levels, Discretization, Precision or None; got {fidelity!r}.")
    if fidelity is not None and fidelity.name in space.names:
        raise ValueError(f"{fidelity.name!r} names both an input and the fidelity.")
    one_of(noisy, (False, True), "noisy")
    one_of(inference, METHODS, "inference")
    sizes = None
    if initial is not None:
        sizes = tuple(
            whole(n, "Each entry of initial", 0) for n in (initial if hasattr(initial, "__len__") else [initial])
        )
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
    )
    if setting.budget < setting.cheapest:
        raise ValueError(f"The budget of {budget:g} is below the cost of the cheapest run, {setting.cheapest:g}.")
    return setting


def encode(setting: Setting, params: Mapping[str, Any]) -> list[float]:
    """A run's parameters as a point in model coordinates."""
    fidelity = setting.fidelity
    names = setting.inputs.names + ([] if fidelity is None else [fidelity.name])
    if not isinstance(params, Mapping) or set(params) != set(names):
        given = list(params) if isinstance(params, Mapping) else params
        raise ValueError(f"params must be a dict with exactly the keys {names}; got {given!r}.")
    return setting.inputs.encode(params) + ([] if fidelity is None else [fidelity._encode(params[fidelity.name])])


def spent(setting: Setting, trials: Sequence[Trial]) -> float:
    """The cost of all trials that the study asked for, whatever their state."""
    total = math.fsum(trial.cost for trial in trials if not trial.added)
    return setting.budget if math.isclose(total, setting.budget, rel_tol=100 * _ROUNDING) else total


def history_of(setting: Setting, trials: Sequence[Trial], encoded: dict[int, list[float]]) -> History:
    """The trials as tensors. `encoded` keeps their points, by id, from one call to the next."""
    encoded.update({trial.id: encode(setting, trial.params) for trial in trials if trial.id not in encoded})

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
        left=setting.budget * (1 + _ROUNDING) - spent(setting, trials),
        asked=sum(not trial.added for trial in trials),
    )
