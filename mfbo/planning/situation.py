"""One moment of a study, or of a batch of them, as a policy and a goal see it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo.fidelities import Precision
from mfbo.goals import GOALS
from mfbo.goals.goal import Goal
from mfbo.goals.scope import Closing, Needs, Scope, Trusted
from mfbo.models import CurveComponents
from mfbo.models.surrogate.state import Verdict
from mfbo.numerics.devices import copy_on
from mfbo.numerics.random import derive
from mfbo.optim.search import Preference
from mfbo.planning.costs import CostBook, Costs
from mfbo.planning.failures import FailureBook, Failures
from mfbo.planning.history import History
from mfbo.planning.memory import Memory
from mfbo.planning.setting import Setting
from mfbo.planning.step import Step
from mfbo.planning.steps import Steps
from mfbo.report.result import Result
from mfbo.space.columns import with_fidelity

T = TypeVar("T")


class Surrogate:
    """Turns runs into a fitted model, and says how far each run is trusted. It may change a situation's memory."""

    def fitted(self, situation: "Situation") -> Model:
        """The model that runs are chosen with. It has the setting's `modelled` outputs, in order."""
        raise NotImplementedError

    def reported(self, situation: "Situation") -> Model:
        """The model that error bars are read from."""
        return self.fitted(situation)

    def afresh(self, setting: Setting) -> "Surrogate":
        """One that has fitted nothing, for the same question in other bounds."""
        raise NotImplementedError

    def curves(self, situation: "Situation") -> dict[str, CurveComponents]:
        """The components through which each curve is modelled."""
        return {}

    def verdicts(self, situation: "Situation") -> dict[str, Verdict]:
        """For each output that was examined, its form and its outliers."""
        return {}


@dataclass(frozen=True)
class Situation:
    """A policy that wraps another hands on a changed copy.

    Attributes:
        levels: The fidelities that the next runs may have, or `None` for any.
        preferences: Conditions that they meet if any can. The last is given up first.
        avoided: Where runs fail, if a run there should count as dearer.
        closing, inflation: As for `Scope`.
        takes_blocks: Whether more runs than were asked for are welcome, if they are nearly free.
    """

    setting: Setting
    goal: Goal
    needs: Needs
    surrogate: Surrogate
    cost_book: CostBook
    failure_book: FailureBook
    steps: Steps | None
    history: History
    memory: Memory
    levels: Sequence[float] | None
    preferences: tuple[Preference, ...] = ()
    avoided: Failures | None = None
    closing: Closing | None = None
    inflation: float = 1.0
    takes_blocks: bool = False

    @property
    def costs(self) -> Costs:
        return self.cost_book.given(self.history)

    @property
    def failures(self) -> Failures | None:
        """Where runs fail, once some have finished and some failures are believed."""
        return self.failure_book.given(self.history)

    @property
    def dearest_level(self) -> float:
        """The dearest of the fidelities that the next runs may have."""
        codes = self.setting.fidelity.codes
        listed = [code for code in codes if code in (self.levels or codes)]
        return listed[-1] if listed else min(self.levels or ())

    def level_costs(self, codes: Sequence[float]) -> list[float]:
        """What a run in the middle of the box costs at each of these fidelities."""
        middle = self.setting.inputs.bounds.mean(dim=0).expand(len(codes), -1)
        return self.costs.charges(with_fidelity(middle, middle.new_tensor(codes)))

    def seed(self, *keys: int) -> int:
        """For a search or a quadrature. It depends on the `shared_seed` and on the number of trials alone."""
        return derive(self.setting.shared_seed, 2, self.history.trials, *keys)

    def own_seed(self, *keys: int) -> int:
        """The same from the study's whole seed, for runs that are drawn at random and for a user's own parts."""
        return derive(self.setting.seed, 2, self.history.trials, *keys)

    def goals_seed(self, *keys: int) -> int:
        return self.seed(*keys) if type(self.goal) in GOALS else self.own_seed(*keys)

    def with_pending(self, runs: Tensor) -> Self:
        """The situation once `n x D` runs are handed out."""
        history, spent = self.history, sum(self.costs.charges(runs))
        return replace(
            self, history=replace(history, pending=torch.cat([history.pending, runs]), left=history.left - spent)
        )

    def preferring(self, preference: Preference) -> Self:
        return replace(self, preferences=(*self.preferences, preference))

    def model(self) -> Model:
        """The point estimate. A small one is on the CPU."""
        return self.surrogate.fitted(self)

    def handed_over(self, model: Model) -> Model:
        """A model of the study's as a user gets it, which is on the study's device."""
        return model if self.setting.surrogate is not None else copy_on(model, self.setting.device)

    def scope(self) -> Scope:
        """What a goal is told beside that model."""
        setting, model, curves = self.setting, self.model(), self.surrogate.curves(self)
        counts = {name: curves[name].scores.shape[-1] if name in curves else 1 for name in setting.modelled}
        outputs = tuple(name for name, count in counts.items() for _ in range(count))
        steps = self.steps

        def future_noise(output: str, all_that_is_left: bool) -> Callable[[Tensor], Tensor]:
            assert steps is not None
            return steps.future_noise(scope.members(model, output)[0], output, self.history, all_that_is_left)

        scope = Scope(
            setting,
            self.needs,
            outputs,
            self._trusted(),
            setting.noisy,
            lambda: self.surrogate.reported(self),
            curves,
            self.failures,
            future_noise if steps else None,
            self.closing,
            self.inflation,
            self.history.is_batch,
            setting.rules,
            self._within if curves and not self.history.is_batch else None,
        )
        return scope

    def _within(self, box: Tensor) -> tuple[Model, Scope]:
        setting = replace(self.setting, inputs=self.setting.inputs.narrowed(box))
        history = self.history.only(~setting.inputs.outside(self.history.X[:, : setting.d]).any(dim=-1))
        local = replace(
            self, setting=setting, history=history, surrogate=self.surrogate.afresh(setting), memory=Memory()
        )
        return local.model(), replace(local.scope(), failures=self.failures, within=None)

    def gain(self) -> AcquisitionFunction:
        """The goal's acquisition, given the pending runs."""
        return self._asked(self.goal.acquisition, X_pending=self._pending(), seed=self.goals_seed(1))

    def answer(self) -> Result:
        """The goal's answer. Its seed is fixed, so that it changes only with the runs."""
        return self._asked(self.goal.answer, seed=derive(self.setting.seed, 3))

    def step(self) -> Step:
        """The same moment, for a user's own surrogate or acquisition."""
        setting, history, costs = self.setting, self.history, self.costs
        device, names = setting.device, [name for name in setting.modelled if not setting.outputs.size(name)]
        Y, variance = (torch.cat([t[..., history.columns[name]] for name in names], -1) for t in history.told)
        if self.steps is not None:
            variance = self.steps.variances(history, names, variance)
        is_unknown = setting.noisy and bool((variance.isnan() & Y.isfinite()).any())
        return Step(
            X=history.X[..., : setting.bounds.shape[-1]].to(device, copy=True),
            Y=Y.to(device),
            Yvar=None if is_unknown else variance.nan_to_num(0.0).to(device),
            X_pending=self._pending(),
            bounds=setting.bounds.to(device, copy=True),
            target_fidelities=setting.targets,
            cost=lambda X: costs.expected(X.cpu().double()).to(X),
            left=Y.new_tensor(history.left).to(device) if history.is_batch else history.left,
            seed=self.own_seed(3),
            dY=None
            if history.slopes is None
            else history.slopes[..., [history.columns[name].start for name in names], :].to(device),
        )

    def _pending(self) -> Tensor | None:
        pending = self.history.pending[..., : self.setting.bounds.shape[-1]]
        return pending.to(self.setting.device) if pending.numel() else None

    def _asked(self, method: Callable[..., T], **keywords: object) -> T:
        """Call one of the goal's two methods, with those of the keywords that it takes."""
        setting, scope = self.setting, self.scope()
        keywords |= {
            "inputs": [*setting.inputs.names, *[setting.fidelity.name for _ in setting.targets]],
            "outputs": list(scope.outputs),
            "scope": scope,
        }
        parameters = inspect.signature(method).parameters
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            keywords = {name: value for name, value in keywords.items() if name in parameters}
        model = self.model() if type(self.goal) in GOALS else self.handed_over(self.model())
        return method(model, setting.bounds.to(setting.device, copy=True), **keywords)

    def _trusted(self) -> Trusted:
        setting, history, verdicts = self.setting, self.history, self.surrogate.verdicts(self)
        X, inputs, values, told, is_exact = history.X, history.X[..., : setting.d], {}, {}, {}
        for name in setting.modelled:
            y, variance = (t[..., history.columns[name]] for t in history.told)
            told[name] = y if setting.outputs.size(name) else y[..., 0]
            outliers = set(verdicts[name].form.wild_runs) if name in verdicts else ()
            if outliers:
                y = y.index_fill(
                    -2, torch.tensor([i for i, id_ in enumerate(history.ids) if id_ in outliers]), torch.nan
                )
            values[name] = y if setting.outputs.size(name) else y[..., 0]
            is_exact[name] = y[..., 0].isfinite() & ~(variance[..., 0] > 0) & (not setting.noisy)
        codes = X[..., -1] if setting.fidelity.codes else torch.zeros_like(X[..., 0])
        at_target = (setting.at_target(inputs) == X[..., : setting.bounds.shape[-1]]).all(dim=-1)
        steps = None
        if isinstance(setting.fidelity, Precision):
            totals = setting.fidelity.steps_by_point(X)
            steps = X.new_tensor([totals[tuple(point)] for point in inputs.tolist()])
        return Trusted(inputs, codes, at_target, values, told, is_exact, steps)
