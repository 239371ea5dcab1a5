"""A study's model: which kind, when it is fitted again, and from where."""

from typing import Any

import torch
from torch import Tensor

from mfbo.errors import StudyError
from mfbo.goals.setting import History, Memory, Setting
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP
from mfbo.models.base import CoreGP
from mfbo.models.fitting import fit
from mfbo.numerics.random import derive
from mfbo.space.fidelity import Discretization, Levels

_GROWTH = 1.2  # A fresh search from several starts is made each time a level's runs grow by this factor.


class Surrogate:
    """Fits models to a study's runs. The same history and memory always give the same model."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._last: tuple[History, CoreGP, Memory] | None = None

    def build(self, history: History) -> CoreGP:
        """A model of the finished runs, not yet fitted."""
        setting, fidelity = self._setting, self._setting.fidelity
        known = history.variance.nan_to_num(0.0)
        share = (history.variance.isnan() & setting.noisy).to(known)
        data = (history.X, history.y.unsqueeze(-1), known.unsqueeze(-1))
        options: dict[str, Any] = {"bounds": setting.bounds, "noise_scale": share.unsqueeze(-1)}
        if isinstance(fidelity, Levels):
            return AutoregressiveGP(*data, levels=fidelity._codes, **options)
        if isinstance(fidelity, Discretization):
            return AdditiveFidelityGP(*data, target=fidelity.target, levels=fidelity._codes, **options)
        return KrigingGP(*data, **options)

    def fitted(self, history: History, memory: Memory) -> tuple[CoreGP, Memory]:
        """The fitted model, and what to remember of it under "fit"."""
        if len(history.y) == 0:
            raise StudyError("No run has finished yet, so there is no model.")
        if self._last is None or not _same_runs(self._last[0], history):
            self._last = (history, *self._fit(history, memory.get("fit")))
        return self._last[1:]

    def _fit(self, history: History, before: Memory | None) -> tuple[CoreGP, Memory]:
        setting, model, n = self._setting, self.build(history), len(history.y)
        counts = self._counts(history.X)
        if before is not None:
            due = n != before["runs"] and setting.refit and n - before["runs"] >= setting.refit
            if _restore(model, before["state"], with_scales=not due) and not due:
                return model.eval(), before
            model._fit_state = {key: history.X.new_tensor(value) for key, value in before["curvature"].items()}
        search = before is None or any(
            now > then * _GROWTH for now, then in zip(counts, before["searched"], strict=True)
        )
        method = "mle" if setting.inference == "mle" else "map"
        fit(model, method, derive(setting.seed, 1, n), starts=None if before is None else 4 if search else 1)
        return model, {
            "runs": n,
            "searched": counts if search or before is None else before["searched"],
            "state": {name: value.tolist() for name, value in model.state_dict().items() if "constraint" not in name},
            "curvature": {key: value.tolist() for key, value in model._fit_state.items()},
        }

    def _counts(self, X: Tensor) -> list[int]:
        """The runs that inform each group of hyperparameters."""
        if isinstance(fidelity := self._setting.fidelity, Levels):
            return [int((X[:, -1] == code).sum()) for code in fidelity._codes]
        return [len(X)]


def _same_runs(a: History, b: History) -> bool:
    return torch.equal(a.X, b.X) and torch.equal(a.y, b.y)


def _restore(model: CoreGP, state: dict[str, Any], with_scales: bool) -> bool:
    """Copy stored values into the model, and say whether there was one for everything."""
    complete = True
    for name, tensor in (model.state_dict() if with_scales else dict(model.named_parameters())).items():
        if name in state and (value := tensor.new_tensor(state[name])).shape == tensor.shape:
            tensor.data.copy_(value)
        else:
            complete = complete and "constraint" in name
    return complete
