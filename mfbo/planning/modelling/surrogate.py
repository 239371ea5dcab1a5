"""A study's model: when it is fitted again, and from where."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch

from mfbo.errors import StudyError
from mfbo.fitting.stages import FIRST_STAGE, MANY_POINTS
from mfbo.gp.runs import Runs
from mfbo.models.base import BeliefModel
from mfbo.models.joint import JointGP
from mfbo.models.outputs.stacking import fit_together
from mfbo.models.selection.forms import Family, Form
from mfbo.numerics.devices import suits_the_cpu
from mfbo.numerics.random import derive
from mfbo.planning.history import History, Memory
from mfbo.planning.modelling.ensembles import count_points, ensemble, sampling
from mfbo.planning.modelling.forms import FormChoice
from mfbo.planning.modelling.state import remembered, restore
from mfbo.planning.setting import Setting

_TOLERANCE = 0.02  # Of the log posterior. Each refit carries on from the last, so none need be exact.
_TOLERANCE_PER_POINT = 0.003  # The same, for many points. It is as if each one's error bar were 0.3% wider.
_GROWTH = 1.3  # A fresh search from several starts is made each time a level's runs grow by this factor.
_FRESH_STARTS = 4
_FIRST_CHOSEN = 8
_SETTLED_FROM, _MOVING_GROWTH = 64, 1.1  # With so many runs, a refit waits for a surprise, or for a level to grow so.
_MOST_POINTS = 2000  # More would change the hyperparameters little, at the cube of the cost.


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


class _Made(NamedTuple):
    """A model, what it was made of, and what was remembered before and after."""

    source: Any
    before: Memory | None
    model: Any
    after: Memory


class Surrogate:
    """Fits models to the runs of a study, or of a batch. The same history and memory always give the same model."""

    def __init__(self, setting: Setting, modeller: Modeller) -> None:
        self._setting = setting
        self._modeller = modeller
        self.last: _Made | None = None
        self._sampled: _Made | None = None
        self._as_fitted: tuple[Runs, Form, Any, JointGP] | None = None

    def fitted(self, history: History, memory: Memory) -> tuple[BeliefModel, Memory]:
        """The point estimate that runs are chosen with, and what to remember of it under "fit"."""
        return self.all_fitted([(self, history, memory)])[0]

    @classmethod
    def all_fitted(cls, jobs: Sequence[tuple["Surrogate", History, Memory]]) -> list[tuple[BeliefModel, Memory]]:
        """`fitted` for each output of one study, with the fits made as one batch where they can be."""
        stale = [(surrogate, history, memory.get("fit")) for surrogate, history, memory in jobs]
        stale = [job for job in stale if not job[0].knows(*job[1:])]
        refits = [surrogate.begin(history, before) for surrogate, history, before in stale]
        if due := [refit for refit in refits if refit.is_due]:
            starts = [refit.starts for refit in due]
            stale[0][0].fit([refit.model for refit in due], stale[0][1], None if None in starts else max(starts))  # type: ignore[type-var]
        for (surrogate, history, before), refit in zip(stale, refits, strict=True):
            surrogate.finish(refit, history, before)
        return [(surrogate.last.model, surrogate.last.after) for surrogate, *_ in jobs if surrogate.last]

    def reported(self, history: History, memory: Memory) -> BeliefModel:
        """The model that answers are read from: an ensemble, if the study's inference asks for one.

        Its fit and its samples are remembered.
        """
        model, memory["fit"] = self.fitted(history, memory)
        if sampling(self._setting, model)[1] == 0:
            return model
        made, before = self._sampled, memory.get("samples")
        if made is None or made.source is not model or before not in (made.before, made.after):
            made = _Made(model, before, *ensemble(self._setting, model, memory["fit"], before, history.finished))
        self._sampled, memory["samples"] = made, made.after
        return made.model

    def knows(self, history: History, before: Memory | None) -> bool:
        last = self.last
        return (
            last is not None
            and before in (last.before, last.after)
            and last.source.has_the_runs_of(history, failed_too=False)
        )

    def begin(self, history: History, before: Memory | None) -> _Refit:
        setting, n = self._setting, history.finished
        if n == 0:
            what = "finished" if setting.outputs.given is None else f"given {setting.label!r}"
            raise StudyError(f"No run has {what} yet, so there is no model.")
        self.last = self._sampled = None
        family = self._modeller.family(history)
        choice = None if family is None else FormChoice(family, history, (before or {}).get("form"))
        if before is not None and choice is not None and "form" in before and not choice.is_carried:
            before = None
        first = n if before is None else before["first"]
        # The first chosen runs can overturn what a large initial design suggested, so they count on their own.
        has_chosen = int(n - first >= _FIRST_CHOSEN and first <= MANY_POINTS)
        counts = [*setting.fidelity.run_counts(history.X), has_chosen]
        by_level = [*setting.fidelity.runs_by_level(history.X), has_chosen]
        if before is not None and (model := self._without_a_fit(history, before, by_level, family, choice)) is not None:
            return _Refit(model.eval(), before, False)
        self._as_fitted = None
        model = self._built(history, family, choice)
        refit = _Refit(model, {"runs": n, "first": first, "searched": counts, "counts": by_level}, True, None, choice)
        if before is None:
            return refit
        restore(model, before, with_scales=False)
        refit.starts = _FRESH_STARTS
        if not _has_grown(counts, before["searched"], _GROWTH):
            refit.starts, refit.memory["searched"] = 1, before["searched"]
        if choice is not None:
            choice.note_surprise(model, n - before["runs"])
        return refit

    def fit(self, models: list[BeliefModel], history: History, starts: int | None) -> None:
        """With many runs, a search from several starts is on a subset, and `finish` carries it on."""
        method = "mle" if self._setting.inference == "mle" else "map"
        points = count_points(models[0])
        most, tolerance = _MOST_POINTS, _TOLERANCE
        if points > MANY_POINTS and starts != 1:
            most, tolerance = FIRST_STAGE, _TOLERANCE_PER_POINT * FIRST_STAGE / 2
        elif points > MANY_POINTS:
            tolerance = _TOLERANCE_PER_POINT * min(points, most)
        seed = derive(self._setting.seed, 1, history.finished)
        fit_together(models, method, seed, starts=starts, tolerance=tolerance, most_points=most)

    def finish(self, refit: _Refit, history: History, before: Memory | None) -> None:
        """Choose the fitted model's form, and keep it as `last`."""
        model, memory = refit.model, refit.memory
        if refit.choice is not None:
            counts, seed = self._setting.fidelity.run_counts(history.X), derive(self._setting.seed, 1, history.finished)
            model, memory["form"] = refit.choice.chosen(model, counts, seed, self._modeller.unchecked_rows(history))
        if model is not refit.model or (refit.is_due and refit.starts != 1 and count_points(model) > MANY_POINTS):
            refit.model = None  # Its factor may be very large.
            self.fit([model], history, 1)
        after = memory | remembered(model) if refit.is_due else memory
        self.last = _Made(history, before, self._on_the_device(model), after)

    def _built(self, history: History, family: Family | None, choice: FormChoice | None) -> Any:
        if family is not None and choice is not None:
            return family.build(choice.form)
        model = self._modeller.build(history)
        # A small one is fitted where it is built, since a device would be waited for at each evaluation.
        return model if suits_the_cpu(history.X) else self._on_the_device(model)

    def _on_the_device(self, model: Any) -> Any:
        device = self._setting.device
        return model if model.bounds.device.type == device.type else model.to(device)

    def _without_a_fit(
        self, history: History, before: Memory, counts: list[int], family: Family | None, choice: FormChoice | None
    ) -> Any:
        """The model with the remembered hyperparameters, unless the runs since may move those."""
        new = history.finished - before["runs"]
        may_refit = 0 < self._setting.refit <= new
        is_settled = history.finished >= _SETTLED_FROM and len(before.get("counts", ())) == len(counts)
        if may_refit and (not is_settled or _has_grown(counts, before["counts"], _MOVING_GROWTH)):
            return None
        if family is None or choice is None:
            model = self._built(history, family, choice)
            return model if restore(model, before, with_scales=True) else None
        model = self._extended(family, choice.form, before)
        if model is not None and may_refit:
            choice.note_surprise(model, new)
        return None if may_refit and choice.calls_for_a_fit else model

    def _extended(self, family: Family, form: Form, before: Memory) -> JointGP | None:
        """The model as it was fitted, with the runs since added to its factor all at once.

        So it is the same to the last digit whether or not the study was stopped in between.
        """
        count = max(before["runs"], max(form.wild_runs, default=0) + 1)
        old, new = family.runs.rows(slice(count)), family.runs.rows(slice(count, None))
        known = self._as_fitted
        if known is None or known[1:3] != (form, before["state"]) or not all(map(torch.equal, known[0], old)):
            self._as_fitted = None
            model = family.subset(range(old.y.shape[-1])).build(form)
            if not restore(model, before, with_scales=True):
                return None
            known = self._as_fitted = (old, form, before["state"], model)
        model = known[3]
        if new.y.numel() == 0:
            return model
        if not model.warp.covers(new.y) or (new.share.any() and not model.noise_model.inferred):
            return None
        return model.extended(Runs(*(column.to(self._setting.device) for column in model.warp.warped(new, "a run"))))


def _has_grown(counts: list[int], earlier: list[int], factor: float) -> bool:
    return any(now > then * factor for now, then in zip(counts, earlier, strict=True))
