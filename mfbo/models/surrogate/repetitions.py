"""Fitting the models of many repetitions as one batch, such that each gets the very fit that it would get alone."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import torch
from gpytorch.kernels import Kernel

from mfbo.fitting.stages import MANY_POINTS
from mfbo.gp.jitter import rounding_of
from mfbo.gp.runs import ABSENT, RESOLUTION, Runs
from mfbo.kernels.binding import batched
from mfbo.models.base import BeliefModel
from mfbo.models.custody import custody
from mfbo.models.joint import JointGP
from mfbo.models.surrogate.candidates import Candidate, SharedRivals
from mfbo.models.surrogate.choice import FormChoice, form_of
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.recipe import Observed, Recipe
from mfbo.models.surrogate.refitting import Refitter
from mfbo.models.surrogate.schedule import Plan, Schedule, first_plan
from mfbo.models.surrogate.state import Fit, Values
from mfbo.models.surrogate.wild import left_out_errors
from mfbo.numerics.linalg import stack_ragged

Item = TypeVar("Item")


class BatchRefitter:
    """A `Refitter`'s steps for repetitions that have one `likeness`. Each keeps its own schedule, and its own form."""

    def __init__(self, refitter: Refitter) -> None:
        self._refitter, self._recipe = refitter, refitter.recipe
        self._shared: dict[Form | None, set[str]] = {}

    def likeness(self, observed: Observed, before: Fit | None) -> Hashable | None:
        """What must be equal for repetitions to be fitted together, or `None` for one that must be fitted alone.

        A batch has one number of sites and of levels with runs to spare, one rounding, and one floor or none.
        """
        runs, form = observed.runs, _form_in(before)
        X, y, (counts,) = runs.X.numpy(), runs.y.numpy(), self._recipe.counts_of_each(runs.X)
        is_doubted = before is not None and before.verdict is not None and bool(before.verdict.doubted)
        if len(y) > MANY_POINTS or is_doubted or not (form or self._plain_form).suits_a_batch or _has_ties(X, y):
            return None
        sign = _sign_of(y)
        if any(threshold in y for threshold in self._recipe.thresholds) or (form and form.warp and not sign):
            return None
        is_bent = form is not None and form.link == "nonlinear"
        if is_bent and before and not Schedule(self._refitter.every, observed.made, counts, before).is_fresh:
            return None  # While it waits for its next fit, it keeps the linearisation of its last.
        spare = tuple(min(count, max(3, 2 * len(counts) - 1)) for count in counts)
        return len(y), before is None, form, sign, rounding_of(runs.y), spare

    def kind(self, observed: Observed, fit: Fit) -> Hashable | None:
        """What must be equal for fitted models to be `rebuilt` as one, or `None` for one that must stay alone."""
        form = _form_in(fit)
        shown = replace(form or self._plain_form, wild_runs=())
        may_be_warped = shown.warp is not None or self._recipe.prefers_logarithms
        sign = _sign_of(observed.runs.y.numpy()) if may_be_warped else 0
        return (form and shown, sign) if shown.suits_a_batch else None

    @custody()
    def refitted(self, each: Sequence[Observed], before: Sequence[Fit | None]) -> tuple[list[Fit], BeliefModel | None]:
        """The repetitions' new fits, and the model of them all if that came about on the way."""
        made, runs = each[0].made, _stacked([observed.runs for observed in each])
        counts, rows = self._recipe.counts_of_each(runs.X), list(range(len(each)))
        if before[0] is None:
            return self._afresh(each, before, [first_plan(made, own) for own in counts])
        fits = list(cast(Sequence[Fit], before))
        schedules = [Schedule(self._refitter.every, made, *own) for own in zip(counts, fits, strict=True)]
        due = [row for row in rows if schedules[row].is_due]
        if waiting := [row for row in rows if schedules[row].may_refit and row not in due]:
            model = self._restored(_picked(each, waiting), _picked(fits, waiting), with_scales=True)
            surprises = _surprises(model, _picked(schedules, waiting))
            due = sorted([*due, *(row for row, own in zip(waiting, surprises, strict=True) if own is not None)])
            if not due and waiting == rows:
                return fits, model.eval()
        if not due:
            return fits, None
        found, whole = self._carried_on(_picked(each, due), _picked(schedules, due))
        for row, fit in zip(due, found, strict=True):
            fits[row] = fit
        return fits, whole if due == rows else None

    @custody()
    def rebuilt(self, each: Sequence[Observed], fits: Sequence[Fit]) -> BeliefModel:
        """Fitted models of one `kind` as a batch. Outliers are left out, and absent runs fill up the shorter lists."""
        kept = [_without_outliers(observed, fit) for observed, fit in zip(each, fits, strict=True)]
        return self._restored(kept, fits, with_scales=True).eval()

    @cached_property
    def _plain_form(self) -> Form:
        return Form.of(
            {name: value for name, value in self._recipe.options.items() if name == "warp" and value != "auto"}
        )

    def _carried_on(
        self, each: Sequence[Observed], schedules: Sequence[Schedule]
    ) -> tuple[list[Fit], BeliefModel | None]:
        """Fits that are due. Most carry on from the last, and the others are searches."""
        before = [schedule.before for schedule in schedules]
        model = self._restored(each, before, with_scales=False)
        surprises = [0.0] * len(each) if all(own.has_moved for own in schedules) else _surprises(model, schedules)
        plans = [own.plan(0.0 if own.has_moved else each) for own, each in zip(schedules, surprises, strict=True)]
        if all(plan.is_afresh for plan in plans):
            return self._afresh(each, before, plans, model)
        self._refitter.fit([model], each[0].made, 1)
        values = self._values_of(model, each[0], _form_in(before[0]))
        fits = [replace(plan.fit, values=own) for plan, own in zip(plans, values, strict=True)]
        if fresh := [row for row, plan in enumerate(plans) if plan.is_afresh]:
            some, earlier = _picked(each, fresh), _picked(before, fresh)
            start = self._restored(some, earlier, with_scales=False)
            for row, fit in zip(fresh, self._afresh(some, earlier, _picked(plans, fresh), start)[0], strict=True):
                fits[row] = fit
            if any(_form_in(fit) != _form_in(before[0]) for fit in fits):
                return fits, None
            Values.stacked([fit.values for fit in fits]).restore(model, with_scales=False)
        return fits, model

    def _afresh(
        self,
        each: Sequence[Observed],
        before: Sequence[Fit | None],
        plans: Sequence[Plan],
        model: BeliefModel | None = None,
    ) -> tuple[list[Fit], BeliefModel | None]:
        """A fit from several starts, and then each repetition's own search of forms."""
        refitter, made, runs = self._refitter, each[0].made, _stacked([observed.runs for observed in each])
        family = self._for_a_batch(len(each)).forms(runs)
        form = _form_in(before[0]) or family.first
        model = family.build(form) if model is None else model
        refitter.fit([model], made, plans[0].starts)
        start = Candidate(family, form, cast(JointGP, model))
        rivals, fits, has_changed = SharedRivals(start, refitter.seed_at(made)), [], False
        for row, values in enumerate(self._values_of(model, each[0], form)):
            fit, earlier = plans[row].fit, before[row]
            if (own := self._recipe.family(each[row].runs)) is not None:
                choice = FormChoice(own, each[row].ids, None if earlier is None else earlier.verdict)
                chosen, fit = refitter.searched(choice, start.of_row(row), plans[row], earlier, rivals)
                if chosen is not model:
                    refitter.fit([chosen], made, 1)
                    values, has_changed = Values.of(chosen), True
            fits.append(replace(fit, values=values))
        return fits, None if has_changed else model

    def _restored(self, each: Sequence[Observed], fits: Sequence[Fit], with_scales: bool) -> BeliefModel:
        form, runs = _form_in(fits[0]), _stacked([observed.runs for observed in each])
        model = self._for_a_batch(len(each)).build(runs, form and replace(form, wild_runs=()))
        Values.stacked([fit.values for fit in fits]).restore(model, with_scales)
        return model

    def _for_a_batch(self, size: int) -> Recipe:
        recipe = self._recipe
        if not isinstance(kernel := recipe.options.get("covar_module"), Kernel):
            return recipe
        return replace(recipe, options={**recipe.options, "covar_module": batched(kernel, size)})

    def _values_of(self, batch: BeliefModel, observed: Observed, form: Form | None) -> list[Values]:
        """Each repetition's. A model of one of them shows which entries a batch shares."""
        if form not in self._shared:
            own, single = batch.state_dict(), self._recipe.build(observed.runs, form).state_dict()
            self._shared[form] = {name for name in own if own[name].dim() == single[name].dim()}
        values = Values.of(batch)
        return [values.row(row, self._shared[form]) for row in range(len(batch.runs.y))]


def _surprises(model: BeliefModel, schedules: Sequence[Schedule]) -> list[float | None]:
    if schedules[0].before.verdict is None:
        return [None] * len(schedules)
    errors = torch.stack(left_out_errors(cast(JointGP, model), max(own.new_runs for own in schedules)), dim=1).cpu()
    return [own.surprise(*each[:, -own.new_runs :]) for own, each in zip(schedules, errors, strict=True)]


def _form_in(fit: Fit | None) -> Form | None:
    return None if fit is None or fit.verdict is None else fit.verdict.form


def _sign_of(y: np.ndarray) -> int:
    return int((y > 0).all()) - int((y < 0).all())


def _has_ties(X: np.ndarray, y: np.ndarray) -> bool:
    """Whether points repeat, or the values may be counts or be held at a floor."""
    places = ((X - X.min(axis=0)) / (np.ptp(X, axis=0) + RESOLUTION) / RESOLUTION).round()
    ordered = np.sort(y)
    return len(set(map(bytes, places))) < len(X) or (ordered[2:] == ordered[:-2]).any() or (y == y.round()).all()


def _without_outliers(observed: Observed, fit: Fit) -> Observed:
    if not (outliers := form_of(fit.verdict).wild_runs):
        return observed
    return observed._replace(runs=observed.runs.rows([i for i, id_ in enumerate(observed.ids) if id_ not in outliers]))


def _stacked(each: Sequence[Runs]) -> Runs:
    X, y, known, share = zip(*each, strict=True)
    if len(set(map(len, y))) == 1:
        return Runs(*map(torch.stack, (X, y, known, share)))
    return Runs(stack_ragged(X), stack_ragged(y), stack_ragged(known, ABSENT), stack_ragged(share, 0.0))


def _picked(items: Sequence[Item], rows: Sequence[int]) -> list[Item]:
    return [items[row] for row in rows]
