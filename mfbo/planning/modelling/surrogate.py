"""A study's model: when it is fitted again, from where, and when its hyperparameters are sampled."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch

from mfbo.errors import StudyError
from mfbo.fitting.fit import fit
from mfbo.models.base import BeliefModel
from mfbo.models.outputs.stacking import fit_together
from mfbo.models.selection.forms import Family
from mfbo.numerics.random import derive
from mfbo.planning.history import History, Memory
from mfbo.planning.modelling.forms import FormChoice
from mfbo.planning.setting import Setting

_TOLERANCE = 0.02  # Of the log posterior. Each refit carries on from the last, so none need be exact.
_GROWTH = 1.3  # A fresh search from several starts is made each time a level's runs grow by this factor.
_FRESH_STARTS = 4
_FIRST_CHOSEN = 8
_SAMPLES = 128
_AUTO_SAMPLES = ((120, 64), (250, 32))  # Up to so many distinct points, so many samples. Beyond, none.


class Modeller(Protocol):
    """What says which model a study's runs get. `Planner` describes the members."""

    def build(self, history: History) -> BeliefModel: ...

    def family(self, history: History) -> Family | None: ...

    def unchecked_rows(self, history: History) -> list[int]: ...


@dataclass
class _Refit:
    """A model that starts from what was remembered, and what is to be remembered once it is fitted.

    Attributes:
        is_due: Whether it needs a fit at all.
        starts: Of that fit. `None` is the default number.
    """

    model: Any
    memory: Memory
    is_due: bool
    starts: int | None = None
    choice: FormChoice | None = None


class Surrogate:
    """Fits models to the runs of a study, or of a batch. The same history and memory always give the same model."""

    def __init__(self, setting: Setting, modeller: Modeller) -> None:
        self._setting = setting
        self._modeller = modeller
        self.last: tuple[History, BeliefModel, Memory] | None = None
        self._sampled: tuple[BeliefModel, BeliefModel] | None = None

    def fitted(self, history: History, memory: Memory) -> tuple[BeliefModel, Memory]:
        """The point estimate that runs are chosen with, and what to remember of it under "fit"."""
        return self.all_fitted([(self, history, memory)])[0]

    @classmethod
    def all_fitted(cls, jobs: Sequence[tuple["Surrogate", History, Memory]]) -> list[tuple[BeliefModel, Memory]]:
        """`fitted` for each output of one study, with the fits made as one batch where they can be."""
        stale = [(surrogate, history, memory) for surrogate, history, memory in jobs if not surrogate.knows(history)]
        refits = [surrogate.begin(history, memory.get("fit")) for surrogate, history, memory in stale]
        if due := [refit for refit in refits if refit.is_due]:
            starts = [refit.starts for refit in due]
            stale[0][0].fit([refit.model for refit in due], stale[0][1], None if None in starts else max(starts))  # type: ignore[type-var]
        for (surrogate, history, _), refit in zip(stale, refits, strict=True):
            surrogate.finish(refit, history)
        return [surrogate.last[1:] for surrogate, *_ in jobs if surrogate.last]

    def reported(self, history: History, memory: Memory) -> BeliefModel:
        """The model that answers are read from: an ensemble, if the study's inference asks for one."""
        model = self.fitted(history, memory)[0]
        method, samples = sampling(self._setting, model)
        if samples == 0:
            return model
        if self._sampled is None or self._sampled[0] is not model:
            seed = derive(self._setting.seed, 4, history.finished)
            self._sampled = (model, fit(copy.deepcopy(model), method, seed, starts=1, samples=samples))
        return self._sampled[1]

    def knows(self, history: History) -> bool:
        return self.last is not None and self.last[0].has_the_runs_of(history, failed_too=False)

    def begin(self, history: History, before: Memory | None) -> _Refit:
        setting, n = self._setting, history.finished
        if n == 0:
            what = "finished" if setting.outputs.given is None else f"given {setting.label!r}"
            raise StudyError(f"No run has {what} yet, so there is no model.")
        family = self._modeller.family(history)
        choice = None if family is None else FormChoice(family, history, (before or {}).get("form"))
        model: Any = self._modeller.build(history) if family is None or choice is None else family.build(choice.form)
        if before is not None and choice is not None and "form" in before and not choice.is_carried:
            before = None
        first = n if before is None else before["first"]
        # The first chosen runs can overturn what a large initial design suggested, so they count on their own.
        counts = [*setting.fidelity.run_counts(history.X), int(n - first >= _FIRST_CHOSEN)]
        refit = _Refit(model, {"runs": n, "first": first, "searched": counts}, True, None, choice)
        if before is None:
            return refit
        due = 0 < setting.refit <= n - before["runs"]
        if _restore(model, before, with_scales=not due) and not due:
            return _Refit(model.eval(), before, False)
        refit.starts = _FRESH_STARTS
        if not _has_grown(counts, before["searched"]):
            refit.starts, refit.memory["searched"] = 1, before["searched"]
        if choice is not None:
            choice.note_surprise(model, n - before["runs"])
        return refit

    def fit(self, models: list[BeliefModel], history: History, starts: int | None) -> None:
        method = "mle" if self._setting.inference == "mle" else "map"
        fit_together(
            models, method, derive(self._setting.seed, 1, history.finished), starts=starts, tolerance=_TOLERANCE
        )

    def finish(self, refit: _Refit, history: History) -> None:
        """Choose the fitted model's form, and keep it as `last`."""
        model, memory = refit.model, refit.memory
        if refit.choice is not None:
            counts, seed = self._setting.fidelity.run_counts(history.X), derive(self._setting.seed, 1, history.finished)
            model, memory["form"] = refit.choice.chosen(model, counts, seed, self._modeller.unchecked_rows(history))
            if model is not refit.model:
                self.fit([model], history, 1)
        self.last = (history, model, memory | _remembered(model) if refit.is_due else memory)


def sampling(setting: Setting, model: BeliefModel) -> tuple[str, int]:
    """The sampler, and the size of the ensemble. Zero keeps the point estimate."""
    if setting.inference in ("smc", "nuts"):
        return setting.inference, _SAMPLES
    if setting.inference != "auto" or setting.refit == 0:
        return setting.inference, 0
    sites = max(part.sites().merged.X.shape[-2] for part in model.parts_to_fit())
    return "smc", next((count for most, count in _AUTO_SAMPLES if sites <= most), 0)


def for_repetitions(fitted: Memory, rows: Sequence[int]) -> Memory:
    """What is remembered of a batch's fit, for those of its repetitions that go on."""
    state = {name: [fitted["state"][name][row] for row in rows] for name in fitted["parameters"]}
    curvature = [matrices and [matrices[row] for row in rows] for matrices in fitted["curvature"]]
    return fitted | {"state": state, "curvature": curvature}


def _has_grown(counts: list[int], searched: list[int]) -> bool:
    """Whether there are enough new runs for a fresh search."""
    return any(now > then * _GROWTH for now, then in zip(counts, searched, strict=True))


def _remembered(model: BeliefModel) -> Memory:
    curvatures = [part.fit_state.get("inverse_hessian") for part in model.parts_to_fit()]
    return {
        "state": {name: value.tolist() for name, value in model.state_dict().items() if _is_remembered(name)},
        "parameters": [name for name, _ in model.named_parameters()],
        "curvature": [None if matrix is None else matrix.tolist() for matrix in curvatures],
    }


def _restore(model: BeliefModel, fitted: Memory, with_scales: bool) -> bool:
    """Copy stored values into the model, and say whether there was one for everything."""
    stored = fitted["state"]
    for part, curvature in zip(model.parts_to_fit(), fitted["curvature"], strict=False):
        part.fit_state = {} if curvature is None else {"inverse_hessian": model.runs.X.new_tensor(curvature)}
    own = model.state_dict() if with_scales else dict(model.named_parameters())
    own = {name: tensor for name, tensor in own.items() if _is_remembered(name)}
    state = {name: torch.tensor(stored[name], dtype=t.dtype) for name, t in own.items() if name in stored}
    state = {name: value for name, value in state.items() if value.shape == own[name].shape}
    if with_scales:
        model.load_state_dict(state, strict=False)
    else:
        for name, value in state.items():
            own[name].data.copy_(value)
    model.prepare_fit()
    return len(state) == len(own)


def _is_remembered(name: str) -> bool:
    """Constraints never change, and a nonlinear model's estimates follow from the rest."""
    return "constraint" not in name and not name.startswith("estimates.")
