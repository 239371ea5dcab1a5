"""When a model is fitted again, and from where.

One test says whether the posterior has moved: a level's runs have grown by a factor, or a new run is a surprise. If it
has, the hyperparameters and the form are searched for afresh. Otherwise the fit carries on from the last one.
"""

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
from mfbo.models.surrogate.choice import FormChoice, form_of
from mfbo.models.surrogate.ensembles import count_points
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.recipe import Observed, Recipe
from mfbo.models.surrogate.state import Fit, Values
from mfbo.models.surrogate.wild import is_wild, left_out_errors
from mfbo.numerics.random import derive

_GROWTH, _SURPRISE = 1.4, 5.0  # Of a level's runs; and of a new run from what the others predict, in deviations.
_FRESH_STARTS = 4
_SETTLED_FROM, _SETTLED_GROWTH = 64, 1.1  # With so many runs, even a fit that carries on waits for a level to grow so.
_TOLERANCE = 0.02  # Of the log posterior. Each refit carries on from the last, so none need be exact.
_TOLERANCE_PER_POINT = 0.003  # The same, for many points. It is as if each one's error bar were 0.3% wider.
_MOST_POINTS = 2000  # More would change the hyperparameters little, at the cube of the cost.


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
    """A model that starts from the last fit.

    Attributes:
        starts: Of the fit that it needs, which is none for zero. `None` is the default number.
        surprise: Of the new runs, in deviations, unless they have grown enough to move the posterior anyway.
    """

    model: BeliefModel | None
    fit: Fit
    choice: FormChoice | None
    starts: int | None
    surprise: float = 0.0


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
        self._every = every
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
        family, counts = self.recipe.family(observed.runs), self.recipe.counts(observed.runs.X)
        choice = None if family is None else FormChoice(family, observed.ids, before.verdict if before else None)
        afresh = Fit(observed.made, counts, counts)
        if before is None or (before.verdict is not None and choice is not None and not choice.is_carried):
            return _Refit(self._built(observed, choice), afresh, choice, None)
        if (model := self._without_a_fit(observed, before, counts, choice)) is not None:
            return _Refit(model.eval(), before, choice, 0)
        self._as_fitted = None
        model = self._built(observed, choice)
        before.values.restore(model, with_scales=False)
        if _has_grown(counts, before.searched, _GROWTH) or (choice is not None and not choice.is_carried):
            return _Refit(model, afresh, choice, _FRESH_STARTS)
        if (surprise := self._surprise(model, observed, before, choice)) is not None:
            return _Refit(model, afresh, choice, _FRESH_STARTS, surprise)
        return _Refit(model, replace(before, runs=observed.made, counts=counts), choice, 1)

    def fit(self, models: Sequence[BeliefModel], runs: int, starts: int | None) -> None:
        """With many runs, a search from several starts is on a subset, and `finish` carries it on."""
        points = count_points(models[0])
        most, tolerance = _MOST_POINTS, _TOLERANCE
        if points > MANY_POINTS and starts != 1:
            most, tolerance = FIRST_STAGE, _TOLERANCE_PER_POINT * FIRST_STAGE / 2
        elif points > MANY_POINTS:
            tolerance = _TOLERANCE_PER_POINT * min(points, most)
        seed = derive(self._seed, 1, runs)
        fit_together(models, self._method, seed, starts=starts, tolerance=tolerance, most_points=most)

    def finish(self, refit: _Refit, observed: Observed, before: Fit | None) -> Fitted:
        """Choose the fitted model's form."""
        assert refit.model is not None
        model, fit, is_afresh = refit.model, refit.fit, refit.starts not in (0, 1)
        if refit.choice is not None and is_afresh:
            seed, keep = derive(self._seed, 1, observed.made), self.recipe.kept(observed.runs)
            model, verdict = refit.choice.chosen(cast(JointGP, model), seed, keep)
            # A response that the model keeps misjudging would be searched at every step, so each search raises the bar.
            if before is not None and verdict.form == form_of(before.verdict):
                fit = replace(fit, surprise=refit.surprise)
            fit = replace(fit, verdict=verdict)
        if model is not refit.model or (is_afresh and count_points(model) > MANY_POINTS):
            refit.model = None  # Its factor may be very large.
            self.fit([model], observed.made, 1)
        fitted = Fitted(model, fit if refit.starts == 0 else replace(fit, values=Values.of(model)))
        self._last = (observed, before, fitted)
        if refit.starts != 0 and refit.choice is not None and _follows_from_its_values(model):
            family = refit.choice.family
            form = FormChoice(family, observed.ids, fit.verdict).form
            self._as_fitted = (family.runs, form, fitted.fit.values, cast(JointGP, model))
        return fitted

    def _built(self, observed: Observed, choice: FormChoice | None) -> BeliefModel:
        return self.recipe.build(observed.runs) if choice is None else choice.family.build(choice.form)

    def _surprise(self, model: BeliefModel, observed: Observed, before: Fit, choice: FormChoice | None) -> float | None:
        """The new runs' largest leave-one-out error, if that or a doubt about an earlier run calls for a search."""
        if choice is None or observed.runs.y.dim() > 1:
            return None
        deviations, size = torch.stack(left_out_errors(cast(JointGP, model), observed.made - before.runs)).cpu()
        is_doubted = before.verdict is not None and bool(before.verdict.doubted)
        is_surprised = deviations.max() > max(_SURPRISE, 2 * before.surprise) or is_wild(deviations, size).any()
        return float(deviations.max()) if is_surprised or is_doubted else None

    def _without_a_fit(
        self, observed: Observed, before: Fit, counts: list[int], choice: FormChoice | None
    ) -> BeliefModel | None:
        """The model with the last fit's hyperparameters, unless the runs since may move those."""
        may_refit = 0 < self._every <= observed.made - before.runs
        if may_refit and (observed.made < _SETTLED_FROM or _has_grown(counts, before.counts, _SETTLED_GROWTH)):
            return None
        if choice is None or observed.made != observed.runs.y.shape[-1]:
            model = self._built(observed, choice)
            return model if before.values.restore(model, with_scales=True) else None
        longer = self._extended(choice, before)
        if longer is None or (may_refit and self._surprise(longer, observed, before, choice) is not None):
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
    if due := [i for i, refit in refits.items() if refit.starts != 0]:
        starts = [refits[i].starts for i in due]
        most = None if None in starts else max(cast(list[int], starts))
        jobs[due[0]].refitter.fit([cast(BeliefModel, refits[i].model) for i in due], jobs[due[0]].observed.made, most)
    return [known[i] or job.refitter.finish(refits[i], job.observed, job.before) for i, job in enumerate(jobs)]


def _follows_from_its_values(model: BeliefModel) -> bool:
    """Whether a fitted model is the very one that a resumed study would build. Others hold a fit's leftovers."""
    return model.censoring is None and not isinstance(model, NonlinearGP)


def _has_grown(counts: list[int], earlier: list[int], factor: float) -> bool:
    return len(counts) != len(earlier) or any(now > then * factor for now, then in zip(counts, earlier, strict=True))
