"""Fitting an output's model again, as `schedule.py` says, from what the last fit left."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch

from mfbo.fitting.stages import FIRST_STAGE, MANY_POINTS
from mfbo.gp.runs import Runs
from mfbo.models.base import BeliefModel
from mfbo.models.custody import custody
from mfbo.models.joint import JointGP
from mfbo.models.nonlinear import NonlinearGP
from mfbo.models.outputs.stacking import fit_together
from mfbo.models.surrogate.candidates import Candidate, SharedRivals
from mfbo.models.surrogate.choice import FormChoice, form_of
from mfbo.models.surrogate.ensembles import count_points
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.recipe import Observed, Recipe
from mfbo.models.surrogate.schedule import Plan, Schedule, first_plan
from mfbo.models.surrogate.state import Fit, Values
from mfbo.models.surrogate.wild import left_out_errors
from mfbo.numerics.random import derive

_TOLERANCE = 0.02  # Of the log posterior. Each refit carries on from the last, so none need be exact.
_TOLERANCE_PER_POINT = 0.003  # The same, for many points. It is as if each one's error bar were 0.3% wider.
_MOST_POINTS = 2000  # More would change the hyperparameters little, at the cube of the cost.
_MOST_WITH_SLOPES, _STARTS_WITH_SLOPES = MANY_POINTS, 2


class Fitted(NamedTuple):
    """A point estimate, and what the next fit needs to know of it."""

    model: BeliefModel
    fit: Fit


class Job(NamedTuple):
    """One output's refitter, its runs, and its last fit."""

    refitter: "Refitter"
    observed: Observed
    before: Fit | None


@dataclass
class _Refit:
    """A model that starts from the last fit."""

    model: BeliefModel | None
    choice: FormChoice | None
    plan: Plan


class Refitter:
    """Fits one output's models. The same runs and the same last fit always give the same model.

    Args:
        method: "map" or "mle".
        every: The hyperparameters are fitted after so many runs. Zero fits them once.
    """

    def __init__(self, recipe: Recipe, seed: int, method: str = "map", every: int = 1) -> None:
        self.recipe = recipe
        self._seed = seed
        self._method = method
        self.every = every
        self._last: tuple[Observed, Fit | None, Fitted] | None = None
        self._as_fitted: tuple[Runs, Form, Values, JointGP] | None = None

    def known(self, observed: Observed, before: Fit | None) -> Fitted | None:
        """The last model, if it was made of the same."""
        if self._last is None:
            return None
        source, earlier, fitted = self._last
        return fitted if before in (earlier, fitted.fit) and source.equals(observed) else None

    def begin(self, observed: Observed, before: Fit | None) -> _Refit:
        """Build the model, and decide how hard it must be fitted."""
        self._last = None
        family, counts = self.recipe.family(observed.runs, observed.slopes), self.recipe.counts(observed.runs.X)
        choice = None if family is None else FormChoice(family, observed.ids, before.verdict if before else None)
        if before is None or (before.verdict is not None and choice is not None and not choice.is_carried):
            return _Refit(self._built(observed, choice), choice, first_plan(observed.made, counts))
        schedule = Schedule(self.every, observed.made, counts, before, observed.slopes is not None)
        if (model := self._without_a_fit(observed, schedule, choice)) is not None:
            return _Refit(model.eval(), choice, Plan(before, 0))
        self._as_fitted = None
        model = self._built(observed, choice)
        before.values.restore(model, with_scales=False)
        has_moved = schedule.has_moved or (choice is not None and not choice.is_carried)
        return _Refit(model, choice, schedule.plan(0.0 if has_moved else _surprise(model, schedule, choice)))

    def fit(self, models: Sequence[BeliefModel], runs: int, starts: int | None) -> None:
        """With many runs, a search from several starts is on a subset, and `finish` carries it on."""
        points = count_points(models[0])
        most, tolerance = _MOST_POINTS, _TOLERANCE
        if _has_slopes(models[0]):  # They are so many numbers that one peak stands out.
            most, starts = (_MOST_WITH_SLOPES, 1) if starts == 1 else (FIRST_STAGE, _STARTS_WITH_SLOPES)
            tolerance = _TOLERANCE_PER_POINT * min(points, most)
        elif points > MANY_POINTS and starts != 1:
            most, tolerance = FIRST_STAGE, _TOLERANCE_PER_POINT * FIRST_STAGE / 2
        elif points > MANY_POINTS:
            tolerance = _TOLERANCE_PER_POINT * min(points, most)
        fit_together(models, self._method, self.seed_at(runs), starts=starts, tolerance=tolerance, most_points=most)

    def seed_at(self, runs: int) -> int:
        return derive(self._seed, 1, runs)

    def finish(self, refit: _Refit, observed: Observed, before: Fit | None) -> Fitted:
        """Choose the fitted model's form."""
        assert refit.model is not None
        model, choice, plan, fit = refit.model, refit.choice, refit.plan, refit.plan.fit
        if choice is not None and plan.is_afresh:
            start = Candidate(choice.family, choice.form, cast(JointGP, model))
            model, fit = self.searched(choice, start, plan, before)
            del start
        first_stage = FIRST_STAGE if _has_slopes(model) else MANY_POINTS
        if model is not refit.model or (plan.is_afresh and count_points(model) > first_stage):
            refit.model = None  # Its factor may be very large.
            self.fit([model], observed.made, 1)
        fitted = Fitted(model, fit if plan.starts == 0 else replace(fit, values=Values.of(model)))
        self._last = (observed, before, fitted)
        if plan.starts != 0 and choice is not None and follows_from_its_values(model):
            form = FormChoice(choice.family, observed.ids, fit.verdict).form
            self._as_fitted = (choice.family.runs, form, fitted.fit.values, cast(JointGP, model))
        return fitted

    def searched(
        self, choice: FormChoice, start: Candidate, plan: Plan, before: Fit | None, shared: SharedRivals | None = None
    ) -> Fitted:
        """After a search of forms. The model is the start's, unless the form has changed. The fit has no values yet."""
        model, verdict = choice.chosen(start, self.seed_at(plan.fit.runs), self.recipe.kept(choice.family.runs), shared)
        # A response that the model keeps misjudging would be searched at every step, so each search raises the bar.
        is_unchanged = before is not None and verdict.form == form_of(before.verdict)
        return Fitted(model, replace(plan.fit, verdict=verdict, surprise=plan.surprise if is_unchanged else 0.0))

    def _built(self, observed: Observed, choice: FormChoice | None) -> BeliefModel:
        return (
            self.recipe.build(observed.runs, slopes=observed.slopes)
            if choice is None
            else choice.family.build(choice.form)
        )

    def _without_a_fit(self, observed: Observed, schedule: Schedule, choice: FormChoice | None) -> BeliefModel | None:
        """The model with the last fit's hyperparameters, unless the runs since may move those."""
        if schedule.is_due:
            return None
        if choice is None or observed.made != observed.runs.y.shape[-1] or observed.slopes is not None:
            model = self._built(observed, choice)
            return model if schedule.before.values.restore(model, with_scales=True) else None
        longer = self._extended(choice, schedule.before)
        if longer is None or (schedule.may_refit and _surprise(longer, schedule, choice) is not None):
            return None
        return longer

    def _extended(self, choice: FormChoice, before: Fit) -> JointGP | None:
        """The model as it was fitted, with the runs since added to its factor all at once.

        So it is the same to the last digit whether or not the study was stopped in between.
        """
        family, form = choice.family, choice.form
        count = max(before.runs, max(form.wild_runs, default=0) + 1)
        old, new = family.runs.rows(slice(count)), family.runs.rows(slice(count, None))
        known = self._as_fitted
        is_known = known and known[1:3] == (form, before.values) and all(map(torch.equal, known[0], old))
        if known is None or not is_known or known[3].bounds.device.type != family.device.type:
            self._as_fitted = None
            model = family.subset(range(old.y.shape[-1])).build(form)
            if not before.values.restore(model, with_scales=True):
                return None
            known = self._as_fitted = (old, form, before.values, model)
        model = known[3]
        if new.y.numel() == 0:
            return model
        if model.censoring or not model.warp.covers(new.y) or (new.share.any() and not model.noise_model.inferred):
            return None
        return model.extended(Runs(*(column.to(family.device) for column in model.warp.warped(new, "a run"))))


@custody()
def refitted(jobs: Sequence[Job]) -> list[Fitted]:
    """Each job's model. Those that need a fit, and have the same form and points, are fitted as one batch."""
    known = [refitter.known(observed, before) for refitter, observed, before in jobs]
    refits = {i: job.refitter.begin(job.observed, job.before) for i, job in enumerate(jobs) if known[i] is None}
    for starts in {refit.plan.starts for refit in refits.values()} - {0}:
        due = [i for i, refit in refits.items() if refit.plan.starts == starts]
        jobs[due[0]].refitter.fit([cast(BeliefModel, refits[i].model) for i in due], jobs[due[0]].observed.made, starts)
    return [known[i] or job.refitter.finish(refits[i], job.observed, job.before) for i, job in enumerate(jobs)]


def follows_from_its_values(model: BeliefModel) -> bool:
    """Whether a fitted model is the very one that a resumed study would build. Others hold a fit's leftovers."""
    return model.censoring is None and not isinstance(model, NonlinearGP)


def _has_slopes(model: BeliefModel) -> bool:
    return any(part.slopes is not None for part in model.parts_to_fit())


def _surprise(model: BeliefModel, schedule: Schedule, choice: FormChoice | None) -> float | None:
    if choice is None or model.runs.y.dim() > 1:
        return None
    return schedule.surprise(*torch.stack(left_out_errors(cast(JointGP, model), schedule.new_runs)).cpu())
