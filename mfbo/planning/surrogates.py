"""A study's default surrogate, which gives each output a model of its own, and a user's."""

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.errors import DataWarning, StudyError
from mfbo.goals.scope import Needs
from mfbo.gp.runs import Runs
from mfbo.models import CurveComponents, KrigingGP
from mfbo.models.base import BeliefModel
from mfbo.models.moments import estimate
from mfbo.models.outputs.multi_output import joined, members_of
from mfbo.models.outputs.stacking import fit_together
from mfbo.models.surrogate.choice import form_of
from mfbo.models.surrogate.ensembles import Samples, ensemble, sampling
from mfbo.models.surrogate.recipe import Observed, Recipe
from mfbo.models.surrogate.refitting import Job, Refitter, refitted
from mfbo.models.surrogate.state import Verdict
from mfbo.numerics.random import derive, forked
from mfbo.planning.decisive import unchecked_decisive
from mfbo.planning.history import History
from mfbo.planning.memory import key_of
from mfbo.planning.setting import Setting
from mfbo.planning.situation import Situation, Surrogate
from mfbo.planning.slopes import told_slopes
from mfbo.planning.step import OwnSurrogate
from mfbo.space.fidelity import Told
from mfbo.space.measurements import Measured

_CURVE_SAMPLES = 16
_DECADE = 10.0
_CHECKED_RUNS, _FAR_OFF = (
    256,
    1.5,
)  # A constant misses runs by one of their deviations, and their negation by two or more.
_ONE_FORM = {"warp": None, "link": "linear", "wild_runs": False, "log_inputs": False, "inside_only": False}


def default_recipe(setting: Setting, needs: Needs, output: str) -> Recipe:
    """The fidelity's model, in the form that an output's runs support. A curve's components all have one form."""
    fidelity, defaults, given = setting.fidelity, setting.fidelity.model_arguments(), setting.options()
    if fidelity.uses:
        column_of = setting.inputs.names.index
        defaults["uses"] = {fidelity.encode(level): list(map(column_of, own)) for level, own in fidelity.uses.items()}
    if setting.pool is not None and setting.pool.has_twins and not setting.noisy:
        defaults["jitter"] = True  # It is all that can differ between rows with equal inputs.
    for name in ("wild_runs", "log_inputs"):
        if given.get(name) not in (None, False, "auto"):
            raise ValueError(f'In a study, {name} must be False or "auto"; got {given[name]!r}.')
    if given.get("unlinked") not in (None, False, "auto"):
        if not isinstance(given["unlinked"], Iterable):
            raise ValueError(f"unlinked must be a list of levels, or False for none; got {given['unlinked']!r}.")
        given["unlinked"] = [fidelity.encode(level) for level in given["unlinked"]]
    if setting.outputs.size(output):
        defaults |= _ONE_FORM
        given = {name: value for name, value in given.items() if name != "warp" and not _is_auto(value)}
    kept = partial(unchecked_decisive, setting, needs, output)
    model_class = cast(type[BeliefModel], fidelity.model_class or KrigingGP)
    thresholds, rescaled = needs.thresholds_of(output), [*setting.inputs.logs, *setting.inputs.scored]
    return Recipe(model_class, defaults | given, thresholds, kept, setting.device, needs.relative, rescaled)


def _suits_logarithms(curves: Tensor, measured: Measured | None) -> bool:
    """Whether positive curves' points typically vary by over a decade, among values that any measurements tell apart.

    The logarithm of a value far below those would take up the model, though it fits no differently from zero.
    """
    is_resolved = measured is None or curves.min() > measured.values[measured.weights > 0].abs().min() / _DECADE**3
    return bool(is_resolved and (curves.amax(dim=0) / curves.amin(dim=0)).median() > _DECADE)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


class DefaultSurrogate(Surrogate):
    """Outputs, and the components of curves, that have the same form and runs are fitted as one batch.

    Args:
        needs: A curve's components can make any that was measured, and a search keeps the slopes near its best runs.
    """

    def __init__(self, setting: Setting, recipe_of: Callable[[str], Recipe], needs: Needs) -> None:
        self._setting, self._needs, self._measurements = setting, needs, needs.measurements
        self._recipes = {name: recipe_of(name) for name in setting.modelled}
        self._refitters: dict[str, Refitter] = {}
        self._curves: dict[str, tuple[Tensor, Tensor, CurveComponents]] = {}
        self._sampled: dict[str, tuple[BeliefModel, Samples | None, list[BeliefModel], Samples | None]] = {}
        self._last: tuple[History, list[object], dict[str, list[BeliefModel]], Model] | None = None
        if setting.model_options:
            self._check_options()

    def fitted(self, situation: Situation) -> Model:
        return self._fitted(situation)[1]

    def reported(self, situation: Situation) -> Model:
        members = self._fitted(situation)[0]
        return joined([each for name, own in members.items() for each in self._with_samples(situation, name, own)])

    def afresh(self, setting: Setting) -> "DefaultSurrogate":
        return DefaultSurrogate(setting, lambda name: self._recipes[name].within(setting.bounds), self._needs)

    def curves(self, situation: Situation) -> dict[str, CurveComponents]:
        names = [name for name in self._setting.modelled if self._setting.outputs.size(name)]
        return {name: self._components(situation.history, name) for name in names}

    def verdicts(self, situation: Situation) -> dict[str, Verdict]:
        self._fitted(situation)
        return {name: situation.memory.fits[key_of(name)].verdict or Verdict() for name in self._setting.modelled}

    def _fitted(self, situation: Situation) -> tuple[dict[str, list[BeliefModel]], Model]:
        history, fits = situation.history, situation.memory.fits
        if self._last is not None and self._last[0].X is history.X and self._last[1] == list(fits.values()):
            return self._last[2:]
        self._last = None
        jobs = {
            (name, key_of(name, i)): Job(self.refitter(name, i), observed, fits.get(key_of(name, i)))
            for name in self._setting.modelled
            for i, observed in enumerate(self.observed(history, name))
        }
        members: dict[str, list[BeliefModel]] = {name: [] for name in self._setting.modelled}
        for (name, key), (model, fit) in zip(jobs, refitted(list(jobs.values())), strict=True):
            members[name].append(model)
            fits[key] = fit
        self._last = (history, list(fits.values()), members, joined([m for own in members.values() for m in own]))
        return self._last[2:]

    def refitter(self, output: str, component: int = 0) -> Refitter:
        """A curve's components turn a little with each run, so their last fits are only where the next ones start."""
        setting, key = self._setting, key_of(output, component)
        if key not in self._refitters:
            method = "mle" if setting.inference == "mle" else "map"
            every = 1 if setting.outputs.size(output) else setting.refit
            self._refitters[key] = Refitter(self._recipes[output], setting.shared_seed, method, every)
        return self._refitters[key]

    def observed(self, history: History, output: str) -> list[Observed]:
        """The runs of each number that stands for an output."""
        setting, own = self._setting, history.of(output)
        if own.finished == 0:
            what = "finished" if setting.outputs.given is None else f"given {output!r}"
            raise StudyError(f"No run has {what} yet, so there is no model.")
        columns = self._components(history, output).scores if setting.outputs.size(output) else own.Y
        told = [Told(output, own.X, y, own.variance[..., 0], setting.noisy) for y in columns.unbind(-1)]
        runs = [Runs(*setting.fidelity.model_runs(each, setting.inputs)) for each in told]
        slopes = told_slopes(setting, self._needs, history, output, runs[0].X)
        return [Observed(each, own.ids, own.finished, slopes) for each in runs]

    def _components(self, history: History, output: str) -> CurveComponents:
        setting, own, known = self._setting, history.of(output), self._curves.get(output)
        if known is None or not (known[0].equal(own.X) and known[1].equal(own.Y)):
            Y, warp = own.Y, setting.model_options.get("warp", "auto")
            measured = self._measurements.outputs.get(output) if self._measurements else None
            if warp == "auto":
                is_relative = self._recipes[output].prefers_logarithms or bool(measured and measured.is_relative)
                warp = "log" if (Y > 0).all() and (is_relative or _suits_logarithms(Y, measured)) else None
            at_target = (setting.at_target(own.X[:, : setting.d]) == own.X).all(dim=-1)
            spanning = measured.mean.where(measured.weight > 0, torch.nan) if measured else None
            components = CurveComponents(
                Y, at_target, warp=None if warp in (False, "none") else warp, spanning=spanning
            )
            known = self._curves[output] = (own.X, Y, components)
        return known[2]

    def _with_samples(self, situation: Situation, output: str, members: list[BeliefModel]) -> list[BeliefModel]:
        """An output's models as ensembles, if the inference asks for that. A number's samples are remembered."""
        setting, memory, key = self._setting, situation.memory, key_of(output)
        method, count = sampling(setting.inference, members[0])
        if count == 0 or (setting.inference == "auto" and setting.refit == 0):
            return members
        made, before, runs = self._sampled.get(output), memory.samples.get(key), memory.fits[key].runs
        if made is None or made[0] is not members[0] or before not in (made[1], made[3]):
            if setting.outputs.size(output):
                sampled, samples = copy.deepcopy(members), None
                fit_together(sampled, method, derive(setting.seed, 4, runs), starts=1, samples=_CURVE_SAMPLES)
            else:
                form, count = form_of(memory.fits[key].verdict), situation.history.finished
                model, samples = ensemble(members[0], setting.inference, form, before, count, setting.seed)
                sampled = [model]
            made = self._sampled[output] = (members[0], before, sampled, samples)
        if made[3] is not None:
            memory.samples[key] = made[3]
        return made[2]

    def _check_options(self) -> None:
        """Build each model on two runs, so that a faulty option is refused before any real one."""
        setting = self._setting
        X = setting.inputs.bounds
        X = torch.nn.functional.pad(X, (0, setting.width - setting.d), value=[*setting.fidelity.codes, 1.0][0])
        for output, recipe in self._recipes.items():
            y = X.new_tensor([1.0, 2.0]) * math.copysign(1, sum(recipe.thresholds))
            runs = setting.fidelity.model_runs(Told(output, X, y, y * math.nan, setting.noisy), setting.inputs)
            replace(recipe, device=None).build(Runs(*runs))


class UsersSurrogate(Surrogate):
    """A user's function from a `Step` to a fitted model. It is called once for each set of finished runs."""

    def __init__(self, function: OwnSurrogate, outputs: Sequence[str]) -> None:
        self._function = function
        self._outputs = list(outputs)
        self._last: tuple[History, Model] | None = None

    def fitted(self, situation: Situation) -> Model:
        history = situation.history
        if history.finished == 0:
            raise StudyError("No run has finished yet, so there is no model.")
        if self._last is None or not self._last[0].has_the_runs_of(history, failed_too=False):
            # BoTorch draws from the global generator, and the same runs must give the same model.
            with forked(derive(situation.setting.seed, 1, history.finished)), torch.enable_grad():
                model = self._function(situation.step())
            if not isinstance(model, Model):
                raise TypeError(f"surrogate must return a fitted BoTorch model; got {type(model).__name__}.")
            if model.num_outputs != len(self._outputs):
                raise ValueError(
                    f"surrogate must return a model of each column of step.Y, {self._outputs}; it has "
                    f"{model.num_outputs} output(s)."
                )
            self._last = (history, model.eval())
        return self._last[1]

    def reported(self, situation: Situation) -> Model:
        """BoTorch's users often negate or standardise their values, and the answer would then be in those terms."""
        model, step = self.fitted(situation), situation.step()
        for name, member, y in zip(self._outputs, members_of(model), step.Y.unbind(-1), strict=True):
            X, y = step.X[y.isfinite()][:_CHECKED_RUNS], y[y.isfinite()][:_CHECKED_RUNS].cpu()
            if len(y) > 2 and (estimate(member, X).mean.cpu() - y).square().mean().sqrt() > _FAR_OFF * y.std() > 0:
                warnings.warn(
                    f"The surrogate is far from the runs of {name!r}, so answers are not to be trusted. It must "
                    "predict step.Y as it is, not negated or rescaled.",
                    DataWarning,
                    stacklevel=1,
                )
        return model
