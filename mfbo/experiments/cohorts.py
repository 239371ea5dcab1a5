"""Repetitions that are alike enough to be fitted and searched as one batch."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from botorch.models.model import Model
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.experiments.repetition import Repetition
from mfbo.goals import GOALS, Emulate
from mfbo.goals.optimum import Optimum
from mfbo.goals.scope import DisagreementError
from mfbo.kernels.binding import takes_a_batch
from mfbo.models.gathered import GatheredModel
from mfbo.models.outputs.multi_output import joined
from mfbo.models.surrogate.recipe import Observed
from mfbo.models.surrogate.repetitions import BatchRefitter
from mfbo.models.surrogate.state import Fit
from mfbo.planning.history import History
from mfbo.planning.memory import Memory, key_of
from mfbo.planning.situation import Situation, Surrogate
from mfbo.planning.surrogates import DefaultSurrogate
from mfbo.policies.blocks import nearly_free
from mfbo.policies.strategy import Strategy

T = TypeVar("T")
_PROBES = 8


def groups_of(items: Iterable[T], key: Callable[[T], Hashable]) -> dict[Hashable, list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


class Cohorts:
    """Finds the cohorts among an experiment's repetitions, and fits their models.

    Attributes:
        are_possible: Whether a batch gets just the runs that its studies would. If not, each repetition goes alone.
    """

    def __init__(self, strategy: Strategy, start: Situation) -> None:
        self._setting, self._refitters = strategy.setting, dict[str, BatchRefitter]()
        if isinstance(strategy.surrogate, DefaultSurrogate) and _has_stackable_models(strategy):
            self._surrogate = strategy.surrogate
            self._refitters = {name: BatchRefitter(self._surrogate.refitter(name)) for name in self._setting.modelled}
        self.are_possible = bool(self._refitters) and _chooses_in_a_batch(strategy, start)
        self._observed: dict[int, tuple[History, dict[str, Observed]]] = {}

    def among(self, repetitions: Sequence[Repetition]) -> list["Cohort"]:
        """The cohorts, with their fits up to date. A fit may give some members another form, which parts them."""
        cohorts = []
        for members in self._alike(repetitions) if self.are_possible else ():
            forms = [self._forms_of(member) for member in members]
            models = [self._refitted(members, name) for name in self._refitters]
            changed = [
                member for member, before in zip(members, forms, strict=True) if self._forms_of(member) != before
            ]
            parts = [
                part for part in ([each for each in members if each not in changed], *self._alike(changed)) if part
            ]
            cohorts += [Cohort(self, part, models if part == members else None) for part in parts]
        return cohorts

    def rebuilt(self, members: Sequence[Repetition], known: Sequence[Model | None] | None = None) -> Model:
        """The fitted models of some repetitions as a batch. Those of some outputs may be `known`."""
        return joined(
            [
                model or refitter.rebuilt([self._runs_of(each)[name] for each in members], _fits_of(members, name))
                for model, (name, refitter) in zip(
                    known or [None] * len(self._refitters), self._refitters.items(), strict=True
                )
            ]
        )

    def gathered(self, repetitions: Sequence[Repetition], cohorts: Sequence["Cohort"]) -> Model:
        """One batch of all their models. It is one of mfbo's own classes if they have one form."""
        if whole := next((cohort for cohort in cohorts if cohort.members == list(repetitions)), None):
            return whole.model()
        parts: list[tuple[list[int], Model]] = []
        for kind, rows in groups_of(range(len(repetitions)), lambda row: self._kind_of(repetitions[row])).items():
            if kind is None:
                parts += [([row], repetitions[row].situation().model()) for row in rows]
            else:
                parts.append((rows, self.rebuilt([repetitions[row] for row in rows])))
        return parts[0][1] if len(parts) == 1 and parts[0][1].batch_shape else GatheredModel(parts)

    def _alike(self, repetitions: Sequence[Repetition]) -> list[list[Repetition]]:
        return [members for key, members in groups_of(repetitions, self._likeness_of).items() if key is not None]

    def _likeness_of(self, repetition: Repetition) -> Hashable | None:
        history, fits = repetition.history, repetition.memory.fits
        if history.failed_ids or not history.finished or np.isnan(history.Y.numpy()).any():
            return None
        runs = self._runs_of(repetition)
        keys = tuple(own.likeness(runs[name], fits.get(key_of(name))) for name, own in self._refitters.items())
        return None if None in keys else keys

    def _forms_of(self, repetition: Repetition) -> list[object] | None:
        fits = [repetition.memory.fits.get(key_of(name)) for name in self._refitters]
        return None if None in fits else [fit and fit.verdict for fit in fits]

    def _kind_of(self, repetition: Repetition) -> Hashable | None:
        if not self._refitters:
            return None
        runs, fits = self._runs_of(repetition), repetition.memory.fits
        keys = tuple(own.kind(runs[name], fits[key_of(name)]) for name, own in self._refitters.items())
        return None if None in keys else keys

    def _refitted(self, members: Sequence[Repetition], name: str) -> Model | None:
        before = [member.memory.fits.get(key_of(name)) for member in members]
        fits, model = self._refitters[name].refitted([self._runs_of(member)[name] for member in members], before)
        for member, fit in zip(members, fits, strict=True):
            member.memory.fits[key_of(name)] = fit
        return model

    def _runs_of(self, repetition: Repetition) -> dict[str, Observed]:
        known, history = self._observed.get(repetition.record.id), repetition.history
        if known is None or known[0] is not history:
            runs = {name: self._surrogate.observed(history, name)[0] for name in self._refitters}
            known = self._observed[repetition.record.id] = (history, runs)
        return known[1]


class Cohort(Surrogate):
    """Repetitions with one form of model and as many runs. It is the surrogate of its own situation."""

    def __init__(self, cohorts: Cohorts, members: list[Repetition], known: Sequence[Model | None] | None) -> None:
        self.members, self._cohorts, self._known = members, cohorts, known
        self._model: Model | None = None

    def model(self) -> Model:
        if self._model is None:
            self._model = self._cohorts.rebuilt(self.members, self._known)
        return self._model

    def fitted(self, situation: Situation) -> Model:
        return self.model()

    def situation(self) -> Situation:
        history = History.stacked([member.history for member in self.members])
        return replace(self.members[0].strategy.situation(history, Memory()), surrogate=self)

    def proposals(self, q: int) -> dict[Repetition, Tensor]:
        """Each member's next runs. Members that want different criteria part, for this step."""
        strategy = self.members[0].strategy
        if all(member.history.left < strategy.setting.cheapest for member in self.members):
            return {member: member.history.pending for member in self.members}
        try:
            runs = strategy.chooser.propose(self.situation(), q)
        except DisagreementError as error:
            flags = dict(zip(self.members, error.flags, strict=True))
        else:
            each = runs if runs.dim() > 2 else runs.expand(len(self.members), -1, -1)
            return {member: own[own.isfinite().all(dim=-1)] for member, own in zip(self.members, each, strict=True)}
        parts = [Cohort(self._cohorts, part, None) for part in groups_of(self.members, flags.get).values()]
        return {member: own for part in parts for member, own in part.proposals(q).items()}


def _fits_of(members: Sequence[Repetition], name: str) -> list[Fit]:
    return [member.memory.fits[key_of(name)] for member in members]


def _has_stackable_models(strategy: Strategy) -> bool:
    """A curve's components are each repetition's own, and so are any modules of the user's but a kernel.

    With slopes, one repetition's matrix is already as large as a batch of the others'.
    """
    setting, options = strategy.setting, strategy.setting.options()
    if setting.gradients:
        return False
    kernel = options.pop("covar_module", None)
    if isinstance(kernel, Kernel) and not takes_a_batch(kernel, setting.at_target(setting.sample(_PROBES, 0))):
        return False
    has_modules = "kernels" in options or any(isinstance(value, torch.nn.Module) for value in options.values())
    return not (has_modules or any(map(setting.outputs.size, setting.modelled)))


def _chooses_in_a_batch(strategy: Strategy, start: Situation) -> bool:
    """Other goals and policies keep lists of their own for each study, or look at a batch's mean."""
    setting, goal, needs = strategy.setting, strategy.goal, strategy.needs
    if setting.fidelity.resumes or setting.fidelity.is_noisy or needs.tolerance or nearly_free(start):
        return False
    if isinstance(goal, Emulate) and goal.method == "es-loo":
        return False
    if setting.acquisition is not None or type(goal) not in GOALS:
        return callable(setting.acquisition) or setting.acquisition is None
    is_emulator = isinstance(goal, Emulate) and len(needs.outputs) == 1
    return is_emulator or needs.estimand is not None or (isinstance(goal, Optimum) and not needs.aims)
