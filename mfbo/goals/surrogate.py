"""A study's model: when it is fitted again, from where, and when its hyperparameters are sampled."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from mfbo.errors import StudyError
from mfbo.goals.setting import History, Memory, Setting
from mfbo.models.base import BeliefModel
from mfbo.models.fitting import fit, parts_of
from mfbo.numerics.random import derive
from mfbo.space.fidelity import Levels

TOLERANCE = 0.02  # Of the log posterior. Each refit carries on from the last, so none need be exact.
_GROWTH = 1.3  # A fresh search from several starts is made each time a level's runs grow by this factor.
_FIRST_CHOSEN = 8
_AUTO_SAMPLES = ((120, 64), (250, 32))  # Up to so many distinct points, so many samples. Beyond, none.


class Surrogate:
    """Fits models to a study's runs. The same history and memory always give the same model."""

    def __init__(self, setting: Setting, build: Callable[[History], BeliefModel]) -> None:
        self._setting, self._build = setting, build
        self._last: tuple[History, BeliefModel, Memory] | None = None
        self._sampled: tuple[BeliefModel, BeliefModel] | None = None

    def fitted(self, history: History, memory: Memory) -> tuple[BeliefModel, Memory]:
        """The point estimate that runs are chosen with, and what to remember of it under "fit"."""
        if len(history.y) == 0:
            raise StudyError("No run has finished yet, so there is no model.")
        if self._last is None or not (self._last[0].X.equal(history.X) and self._last[0].y.equal(history.y)):
            self._last = (history, *self._fit(history, memory.get("fit")))
        return self._last[1:]

    def reported(self, history: History, memory: Memory) -> BeliefModel:
        """The model that answers are read from: an ensemble, if the study's inference asks for one."""
        model, method, samples = self.fitted(history, memory)[0], self._setting.inference, 128
        if method == "auto":
            sites = max(part._sites().merged.X.shape[-2] for part in parts_of(model))
            samples = next((count for most, count in _AUTO_SAMPLES if sites <= most), 0) if self._setting.refit else 0
            method = "smc" if samples else "map"
        if method not in ("smc", "nuts"):
            return model
        if self._sampled is None or self._sampled[0] is not model:
            seed = derive(self._setting.seed, 4, len(history.y))
            self._sampled = (model, fit(copy.deepcopy(model), method, seed, starts=1, samples=samples))
        return self._sampled[1]

    def _fit(self, history: History, before: Memory | None) -> tuple[BeliefModel, Memory]:
        setting, model, n = self._setting, self._build(history), len(history.y)
        first = n if before is None else before["first"]
        # The first chosen runs can overturn what a large initial design suggested, so they count on their own.
        counts = [*level_counts(setting, history.X), int(n - first >= _FIRST_CHOSEN)]
        if before is not None:
            due = n != before["runs"] and setting.refit and n - before["runs"] >= setting.refit
            complete = _restore(model, before["state"], with_scales=not due)
            for part, curvature in zip(parts_of(model), before["curvature"], strict=False):
                part._fit_state = {} if curvature is None else {"inverse_hessian": history.X.new_tensor(curvature)}
            if complete and not due:
                return model.eval(), before
        search = before is None or has_grown(counts, before["searched"])
        method = "mle" if setting.inference == "mle" else "map"
        fit(
            model,
            method,
            derive(setting.seed, 1, n),
            starts=None if before is None else 4 if search else 1,
            tolerance=TOLERANCE,
        )
        curvatures = [part._fit_state.get("inverse_hessian") for part in parts_of(model)]
        return model, {
            "runs": n,
            "first": first,
            "searched": counts if search or before is None else before["searched"],
            "state": {name: value.tolist() for name, value in model.state_dict().items() if "constraint" not in name},
            "curvature": [None if matrix is None else matrix.tolist() for matrix in curvatures],
        }


def level_counts(setting: Setting, X: Tensor) -> list[int]:
    """The runs that inform each group of hyperparameters."""
    if isinstance(setting.fidelity, Levels):
        return [int((X[:, -1] == code).sum()) for code in setting.fidelity._codes]
    return [len(X)]


def has_grown(counts: list[int], searched: list[int]) -> bool:
    """Whether there are enough new runs for a fresh search."""
    return any(now > then * _GROWTH for now, then in zip(counts, searched, strict=True))


def _restore(model: BeliefModel, stored: Memory, with_scales: bool) -> bool:
    """Copy stored values into the model, and say whether there was one for everything."""
    own = model.state_dict() if with_scales else dict(model.named_parameters())
    own = {name: tensor for name, tensor in own.items() if "constraint" not in name}
    state = {name: torch.tensor(stored[name], dtype=t.dtype) for name, t in own.items() if name in stored}
    state = {name: value for name, value in state.items() if value.shape == own[name].shape}
    if with_scales:
        model.load_state_dict(state, strict=False)
    else:
        for name, value in state.items():
            own[name].data.copy_(value)
    return len(state) == len(own)
