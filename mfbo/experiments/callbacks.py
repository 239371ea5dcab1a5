"""Calling a user's simulator and measure of error, with what each asks for."""

import contextlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np
import torch
from botorch.models.model import Model
from numpy.typing import ArrayLike
from torch import Tensor

from mfbo.checks import known_name
from mfbo.experiments.records import UNNAMED
from mfbo.experiments.repetition import Repetition
from mfbo.numerics.random import derive, on_cpu
from mfbo.planning.history import History, columns_of
from mfbo.planning.memory import Memory
from mfbo.planning.setting import Setting
from mfbo.report.result import Prediction
from mfbo.study.reading import answer

Simulator = Callable[..., Tensor | tuple[Tensor, Tensor]]
Error = Callable[..., object]


class Callbacks:
    """The user's functions keep torch's default device as it was when this was made."""

    def __init__(self, setting: Setting, simulator: Simulator, error: Error) -> None:
        for name, function in (("simulator", simulator), ("error", error)):
            if not callable(function):
                raise TypeError(f"{name} must be callable; got {function!r}.")
        self._setting, self._simulator, self.error = setting, simulator, error
        self._device = torch.get_default_device()
        self._simulator_takes, (first, *self._error_takes) = parameters_of(simulator)[1:], parameters_of(error) or [""]
        if first in ("answer", "predict", "runs", "repetitions"):
            raise TypeError(f"The first parameter of error gets the model. Write error(model, {first}).")

    def values(self, runs: Mapping[Repetition, Tensor]) -> dict[Repetition, tuple[Tensor, Tensor]]:
        """The `n x outputs` values of each repetition's runs and their slopes, from one call.

        Equal initial designs make a batch. Without gradients, the slopes' last dimension is empty.
        """
        setting, sizes = self._setting, [len(own) for own in runs.values()]
        is_stacked = len(set(sizes)) == 1 and not any(repetition.record.costs for repetition in runs)
        X = (torch.stack if is_stacked else torch.cat)(list(runs.values()))
        entries = [(each.record, i) for each, own in runs.items() for i in range(1 if is_stacked else len(own))]
        further: dict[str, Callable[[], object]] = {
            "repetitions": lambda: torch.tensor([record.id for record, _ in entries], device=setting.device),
            "seeds": lambda: [derive(record.seed, 7, len(record.costs) + i) for record, i in entries],
        }
        arguments = {name: make() for name, make in further.items() if name in self._simulator_takes}
        points = setting.in_user_units(X).to(setting.device)
        with self._as_called():
            returned = self._simulator(points, **arguments)
            if setting.gradients and not (isinstance(returned, tuple) and len(returned) == 2):
                raise TypeError("With gradients, the simulator must return a tuple of its values and their slopes.")
            y, *slopes = (
                torch.as_tensor(each).detach().to(X) for each in (returned if setting.gradients else [returned])
            )
        width = [*columns_of(setting, setting.outputs.names).values()][-1].stop
        if y.shape != (wanted := (*X.shape[:-1], *([width] if setting.outputs.given else []))):
            raise ValueError(f"The simulator must return values of shape {wanted}; got shape {tuple(y.shape)}.")
        if slopes and slopes[0].shape != (*wanted, setting.d):
            raise ValueError(f"The slopes must have the shape {(*wanted, setting.d)}; got {tuple(slopes[0].shape)}.")
        y = y.reshape(-1, width)
        dY = slopes[0].reshape(*y.shape, -1) if slopes else y.new_empty(*y.shape, 0)
        return dict(zip(runs, zip(y.split(sizes), dY.split(sizes), strict=True), strict=True))

    def errors(self, repetitions: Sequence[Repetition], model: Model) -> list[dict[str, float]]:
        """Each repetition's measures, given the batch of their models."""
        together = repetitions[0].strategy.situation(History.stacked([own.history for own in repetitions]), Memory())
        further: dict[str, Callable[[], object]] = {
            "repetitions": lambda: torch.tensor([own.record.id for own in repetitions], device="cpu"),
            "runs": together.step,
            "answer": lambda: [answer(own.strategy, own.situation()) for own in repetitions],
            "predict": lambda: partial(_predictions, repetitions),
        }
        arguments = {name: make() for name, make in further.items() if name in self._error_takes}
        model = together.handed_over(model)
        with torch.no_grad(), self._as_called():
            found = self.error(model, **arguments)
        measures = found if isinstance(found, Mapping) else {UNNAMED: found}
        if not measures or (measures is found and not all(isinstance(name, str) and name for name in measures)):
            raise ValueError(f"A dict from error must have the measures' names as its keys; got {list(measures)}.")
        columns = {name: _one_for_each(values, len(repetitions)) for name, values in measures.items()}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _as_called(self) -> AbstractContextManager[object]:
        return contextlib.nullcontext() if self._device.type == "cpu" else self._device


@on_cpu
def _predictions(repetitions: Sequence[Repetition], X: ArrayLike, output: str | None = None) -> list[Prediction]:
    """What `Study.predict` would give for each, at `n x d` inputs as the simulator takes them."""
    strategy = repetitions[0].strategy
    setting, known = strategy.setting, strategy.needs.outputs
    name = known[0] if output is None else known_name(output, known, "one of the goal's outputs")
    table = torch.as_tensor(X, dtype=torch.float64).cpu()
    if table.dim() != 2 or table.shape[-1] != setting.d:
        raise ValueError(f"predict takes n x {setting.d} inputs, with no fidelity; got the shape {tuple(table.shape)}.")
    points = setting.inputs.to_model(table)
    return [strategy.goal.prediction(own.situation().scope(), name, points) for own in repetitions]


def parameters_of(function: Callable[..., object]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # A built-in function may not say.
        return []


def _one_for_each(errors: object, count: int) -> list[float]:
    if isinstance(errors, Tensor):
        values = errors.detach().cpu().double().numpy()
    else:
        values = np.array([np.asarray(torch.as_tensor(own, dtype=torch.float64).cpu()) for own in _listed(errors)])
    if values.size != count:
        raise ValueError(
            f"error must give a number for each of the {count} repetitions that are still running; got the shape "
            f"{values.shape}."
        )
    return values.ravel().tolist()


def _listed(errors: object) -> Sequence[object]:
    if errors is None:
        raise TypeError("error must return a number for each repetition; got None.")
    return errors if isinstance(errors, list | tuple) else [errors]
