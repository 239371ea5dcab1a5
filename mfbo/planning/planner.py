"""One step of any goal: the model, the initial design, and the search for the next runs."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo import models
from mfbo.acquisition import MaxRateSUR
from mfbo.acquisition.base import Noise
from mfbo.acquisition.incumbent import IncumbentAcquisition
from mfbo.acquisition.rate import Cost, FromTheCpu
from mfbo.kernels.autoregressive import useless_levels
from mfbo.models.adapter import unchanging
from mfbo.models.base import BeliefModel
from mfbo.models.diagnostics import Diagnostics, diagnose
from mfbo.models.moments import estimate
from mfbo.models.selection.forms import CHOICES, Family
from mfbo.numerics.random import derive
from mfbo.optim.search import Preference, Search
from mfbo.planning.costs import Costs, costs_of
from mfbo.planning.domains import at_every_level, effort_for, promising, run_domain
from mfbo.planning.failures import Failures, believed_failures, failure_warnings
from mfbo.planning.history import History, Memory
from mfbo.planning.initial import InitialDesign, far_from
from mfbo.planning.modelling.checks import checking_runs, unchecked
from mfbo.planning.modelling.state import for_repetitions
from mfbo.planning.modelling.surrogate import Surrogate
from mfbo.planning.pacing import within_allowance
from mfbo.planning.result import Prediction, Result
from mfbo.planning.setting import Setting
from mfbo.planning.steps import Point, Steps
from mfbo.space.columns import with_fidelity

_RUNS_OF_STEPS = 100


class Criterion(NamedTuple):
    """What a goal wants of the next run.

    Attributes:
        gain: The logarithm of what a run is worth.
        starts: `batch x m x d` inputs worth trying at every level.
        preferences: Conditions that the run meets if any can.
    """

    gain: AcquisitionFunction
    starts: Tensor | None = None
    preferences: Sequence[Preference] = ()


class Planner(ABC):
    """A goal in one setting.

    Only `propose` and `choose` may change `memory`. So looking at a study never alters its runs, and
    a study that is stored and resumed makes the same ones.

    Attributes:
        runs_per_input: The default size of the initial design at the cheapest level.
        takes_precision: Whether it can choose numbers of Monte Carlo steps.
        divides_by_cost: Whether its next run is the one with most of its `criterion` per unit of cost.
        chooses_form: Whether its model may have jitter, a warp, other links, and wild runs left out.
        unproven_share: Of the budget, what separate cheap levels may spend before they have proved their worth.
        steps: What it does with Monte Carlo steps, if they are the fidelity.
        levels: The fidelities that runs after the initial design may have, or `None` for any.
    """

    runs_per_input = 10
    takes_precision = False
    divides_by_cost = True
    chooses_form = True
    unproven_share = 0.0

    def __init__(self, setting: Setting, levels: Sequence[Any] | None = None) -> None:
        fidelity = setting.fidelity
        if fidelity.counts_steps and not self.takes_precision:
            raise ValueError("This goal cannot choose Monte Carlo steps. Use Levels, with noisy=True.")
        self.steps = Steps(setting, _RUNS_OF_STEPS) if fidelity.counts_steps else None
        if self.steps is not None:
            self.divides_by_cost = self.chooses_form = False
        if levels is not None and not (fidelity.has_levels and len(levels)):
            raise ValueError("The goal's levels must list one or more values of the study's fidelity.")
        chosen = [name for name in CHOICES if name in setting.model_options and name != "trend"]
        if chosen and not self.chooses_form:
            raise ValueError(f"ES-LOO, Accuracy and Precision use the plain model, so they take no {chosen[0]!r}.")
        self.setting = setting
        self.levels = fidelity.choices if levels is None else [fidelity.encode(level) for level in levels]
        self.surrogate = Surrogate(setting, self)
        self._costs = costs_of(setting)
        self._failures: tuple[History, Failures | None] | None = None
        self._answer: tuple[History, Result] | None = None

    @abstractmethod
    def result(self, history: History, memory: Memory) -> Result:
        """The answer so far."""

    def remembered_result(self, history: History, memory: Memory) -> Result:
        """`result`, which is worked out again only once the runs have changed."""
        if self._answer is None or not self._answer[0].has_the_runs_of(history):
            result = self.result(history, memory)
            answer = None if result.params is None else history.X.new_tensor(self.setting.inputs.encode(result.params))
            self._answer = (
                history,
                replace(result, warnings=[*result.warnings, *failure_warnings(self.setting, history, answer)]),
            )
        return copy.deepcopy(self._answer[1])

    def criterion(self, model: BeliefModel, history: History, memory: Memory) -> Criterion:
        """What the next run should achieve. The model and the history may be a batch."""
        raise NotImplementedError

    @property
    def runs_in_lockstep(self) -> bool:
        """Whether `choose` takes a batch of histories."""
        return self.setting.fidelity.costs_known

    def propose(self, history: History, memory: Memory, n: int) -> Tensor:
        """Up to n runs that the budget affords: the rest of the initial design first."""
        runs = self.initial.remaining(history, self.costs(history))[:n]
        history = self.with_pending(history, runs)
        costs = self.costs(history)
        n -= len(runs)
        if n == 0 or history.left < self.setting.cheapest or (len(history.pending) and not costs.priced):
            return runs
        # A model of the first few results would spend the budget badly, so wait for half of them.
        awaited = min(len(history.pending), sum(self.initial.sizes) // 2)
        if costs.priced and history.finished >= awaited and self.has_a_model(history):
            more = self.choose(history, memory, n)
        else:
            more = self.initial.at_level(far_from(self.setting, history.tried, n, self.seed(history)), 0)
        return torch.cat([runs, costs.affordable(more, history.left)])

    def choose(self, history: History, memory: Memory, n: int) -> Tensor:
        """Up to n runs after the initial design, `batch x n x d`."""
        model = self.current_model(history, memory)
        with unchanging(model):
            if self.steps is not None:
                return self._choose_steps(self.steps, model, history, memory, n)
            return self._choose_runs(model, history, memory, n)

    def _choose_runs(self, model: BeliefModel, history: History, memory: Memory, n: int) -> Tensor:
        form = self.form(memory)
        checks = self._checks(history, form)[:n]
        if len(checks) == n:
            return checks
        if len(checks):
            history = self.with_pending(history, checks)
        preferences = [*self.preferences(history, memory), *self._allowance(history, dict(form.get("support", ())))]
        runs = self.search(
            self.criterion(model, history, memory),
            history,
            n - len(checks),
            levels=self._useful_levels(form),
            preferences=preferences,
        )
        return torch.cat([checks, runs]) if len(checks) else runs

    def points_for_steps(self, criterion: Criterion, history: History, memory: Memory) -> list[Point | None]:
        """Where the next Monte Carlo steps go, for each repetition."""
        assert self.steps is not None
        steps, each = self.steps, history.each()
        inputs_only = replace(history, pending=history.pending[:, :-1], left=history.left + math.inf)
        closed = [history.X.new_tensor(sorted(steps.closed(own))).reshape(-1, self.setting.d) for own in each]
        found = self.search(criterion, inputs_only, 1, avoid=history.joined(closed, math.inf))
        if found.numel() == 0:
            return [None] * len(each)
        points = found.reshape(len(each), -1)
        return [None if x.isnan().any() else steps.earlier_point(own, x) for own, x in zip(each, points, strict=True)]

    def future_noise(self, model: BeliefModel, history: History) -> Noise:
        """That of the next run, where it is not the model's own."""
        return None if self.steps is None else self.steps.future_noise(model, history)

    def inherited(self, old: "Planner", memory: Memory) -> Memory:
        """The part of another planner's memory that still holds once its study is amended to this one."""
        return {}

    def for_repetitions(self, memory: Memory, rows: Sequence[int]) -> Memory:
        """What is remembered of a batch, for those of its repetitions that go on."""
        kept = {"fit": for_repetitions(memory["fit"], rows)}
        return memory | kept | ({"each": [memory["each"][row] for row in rows]} if "each" in memory else {})

    def search(
        self,
        criterion: Criterion,
        history: History,
        n: int,
        *,
        per_cost: bool = True,
        levels: Sequence[float] | None = None,
        reserve: Cost | None = None,
        avoid: Tensor | None = None,
        preferences: Sequence[Preference] = (),
    ) -> Tensor:
        """The n affordable runs with the most gain per unit of cost, given the pending ones.

        Args:
            levels: The fidelities to search. The default is the goal's.
            reserve: What a run needs of the budget. The default is its own cost.
            avoid: Runs not to repeat. The default is all trials, or a noisy simulator's failed ones.
            preferences: Conditions that a run meets if any can.
        """
        setting, costs, failures = self.setting, self.costs(history), self.failures(history)

        def price(X: Tensor) -> Tensor:
            once = costs.expected(X) if per_cost else X.new_ones(X.shape[:-1])
            return once if failures is None else once * failures.tries(X)

        # The response is never learned where runs fail, so the gain there stays large. Only a wall keeps a study out.
        wall: list[Preference] = [] if failures is None else [lambda X, _: failures.allowed(X)]
        if avoid is None and (len(history.failed) or not setting.noisy):
            avoid = history.failed if setting.noisy else history.tried
        gain = criterion.gain
        if (
            isinstance(gain, IncumbentAcquisition)
            and criterion.starts is not None
            and not self.may_be_run(history.X).all()
        ):
            gain.keep_to(self.may_be_run, setting.at_target(criterion.starts[..., :1, :]))
        search = Search(
            MaxRateSUR(FromTheCpu(gain), price, X_pending=history.pending if history.pending.numel() else None),
            run_domain(setting, levels or self.levels),
            torch.float64,
            reserve or costs.ceiling,
            history.y.new_tensor(history.left),
            avoid,
            [*wall, *preferences, *criterion.preferences],
        )
        starts, effort = (
            at_every_level(setting, self.levels, criterion.starts),
            effort_for(setting, self.levels, history),
        )
        return search.runs(n, starts, effort, self.seed(history))

    @torch.no_grad()
    def gains(self, history: History, memory: Memory) -> tuple[Tensor, Tensor]:
        """The costs and the gains of runs such as the next search would begin with."""
        gain, starts, _ = self.criterion(self.current_model(history, memory), history, memory)
        count = effort_for(self.setting, self.levels, history).raw_samples
        pool = run_domain(self.setting, self.levels).spread(count, self.seed(history))
        if (more := at_every_level(self.setting, self.levels, starts)) is not None:
            pool = torch.cat([pool, more])
        return self.costs(history).expected(pool), FromTheCpu(gain)(pool.unsqueeze(-2)).exp()

    def replay(self, histories: Iterable[History], memory: Memory) -> Iterator[Result]:
        """The answers that ever longer beginnings of a study give. `memory` is that of the whole."""
        memory = {}
        for history in histories:
            self.current_model(history, memory)
            yield self.result(history, memory)

    def build(self, history: History) -> BeliefModel:
        """A model of the finished runs, in the plain form and not yet fitted."""
        if self.steps is not None:
            return self.steps.model(history, self.model_options)
        family = self._family(history, wild_runs=False, wide_priors=False)
        return family.build(family.first)

    def check_model_options(self, X: Tensor) -> None:
        """Build a model of two runs at X, so that a faulty option is refused before any real one."""
        y = X.new_tensor([1.0, 2.0]) * math.copysign(1, sum(self.thresholds()))
        self.build(History(X, y, y * math.nan, y, X[:0], X[:0]))

    def family(self, history: History) -> Family | None:
        """The forms that the model may take, if it has a choice."""
        return self._family(history) if self.chooses_form else None

    def preferences(self, history: History, memory: Memory) -> list[Preference]:
        """The goal's own conditions, which a run meets if any can."""
        return []

    def thresholds(self) -> list[float]:
        """The outputs, beside the runs' own, that a warp must be able to take."""
        return []

    def decisive_rows(self, history: History) -> list[int]:
        """The finished runs without which the answer would be quite another."""
        return []

    def unchecked_rows(self, history: History) -> list[int]:
        """The decisive runs that stay in the model however wild they look, because no run has checked them."""
        rows = self.decisive_rows(history) if history.ids else []
        # No row of a pool has a neighbour to be checked by, so a decisive one always stays.
        return rows and unchecked(self.setting, history, rows, history.X)

    def model_options(self, **own: Any) -> dict[str, Any]:
        """The keywords for a model's constructor. Each model gets its own copy of a user's kernel."""
        if counts := self.setting.inputs.category_counts:
            own["categorical_features"] = counts
        return {"bounds": self.setting.bounds, **own, **copy.deepcopy(self.setting.model_options)}

    def model(self, history: History, memory: Memory) -> BeliefModel:
        """The model that answers are read from."""
        return self.surrogate.reported(history, memory)

    def current_model(self, history: History, memory: Memory) -> BeliefModel:
        """The model that runs are chosen with. Its fit is remembered."""
        model, memory["fit"] = self.surrogate.fitted(history, memory)
        return model

    def has_a_model(self, history: History) -> bool:
        """Whether there is a run to fit one to."""
        return history.finished > 0

    def form(self, memory: Memory) -> Memory:
        """What `current_model` has remembered of its form."""
        return memory["fit"].get("form", {})

    def about(self, output: str, history: History, memory: Memory) -> tuple["Planner", History, Memory]:
        """The planner of one of the goal's outputs, with its share of the history and of the memory."""
        return self, history, memory

    def warnings(self, history: History, memory: Memory) -> list[str]:
        """Those about the model."""
        return self.diagnostics(history, memory).warnings

    def predict(self, history: History, memory: Memory, inputs: Tensor) -> Prediction:
        """The model at `n x d` inputs, at the target fidelity."""
        found = estimate(self.model(history, memory), self.setting.at_target(inputs))
        return Prediction(**{name: values.numpy() for name, values in found._asdict().items()})

    def diagnostics(self, history: History, memory: Memory) -> Diagnostics:
        """Those of the model, with the study's costs and its names for the levels."""
        found = self.diagnosed(self.model(history, memory), history)
        form = self.surrogate.fitted(history, memory)[1].get("form", {}) if self.chooses_form else {}
        doubts = [
            f"Trial {id_} is far from all that the other runs suggest. It is a narrow peak or a wild run, and is kept "
            "until a run beside it shows which."
            for id_ in form.get("doubted", ())
        ]
        return replace(found, warnings=[*doubts, *found.warnings])

    def diagnosed(self, model: BeliefModel, history: History) -> Diagnostics:
        fidelity = self.setting.fidelity
        options: dict[str, Any] = {"trials": history.ids}
        if fidelity.has_levels:
            codes = getattr(model, "levels", fidelity.codes)
            costs = self.level_costs(history, codes)
            options |= {
                "costs": costs if min(costs) > 0 else None,
                "levels": codes,
                "names": list(map(fidelity.decode, codes)),
            }
        return diagnose(model, **options)

    @cached_property
    def initial(self) -> InitialDesign:
        if self.steps is not None:
            return self.steps.initial()
        return InitialDesign(self.setting, self.runs_per_input, unproven_share=self.unproven_share)

    def costs(self, history: History) -> Costs:
        if self.steps is not None:
            return self.steps.costs(history)
        self._costs = self._costs.updated(history)
        return self._costs

    def level_costs(self, history: History, codes: Sequence[float]) -> list[float]:
        """What a run in the middle of the box costs at each of these fidelities."""
        middle = self.setting.bounds[:, :-1].mean(dim=0).expand(len(codes), -1)
        return self.costs(history).charges(with_fidelity(middle, middle.new_tensor(codes)))

    def dearest(self, history: History) -> float:
        """The stated cost of the dearest of several levels, or else zero."""
        if len(self.levels or ()) < 2 or not self.setting.fidelity.costs_known:
            return 0.0
        return max(self.level_costs(history, self.levels or ()))

    @property
    def dearest_level(self) -> float:
        """Of those that runs may have after the initial design."""
        codes = self.setting.fidelity.codes
        return (
            [code for code in codes if code in (self.levels or codes)][-1]
            if set(codes) & set(self.levels or codes)
            else min(self.levels or ())
        )

    def failures(self, history: History) -> Failures | None:
        """Where runs fail, once some have finished and some failures are believed."""
        if min(history.finished, len(history.failed)) == 0:
            return None
        if self._failures is None or not self._failures[0].has_the_runs_of(history):
            failed = believed_failures(self.setting, history)
            self._failures = (history, Failures(self.setting, history, failed) if len(failed) else None)
        return self._failures[1]

    def with_pending(self, history: History, runs: Tensor) -> History:
        """The history once `runs` are handed out."""
        spent = sum(self.costs(history).charges(runs))
        return replace(history, pending=torch.cat([history.pending, runs]), left=history.left - spent)

    def seed(self, history: History, *keys: int) -> int:
        """A seed that depends on the study's and on the number of trials alone."""
        return derive(self.setting.seed, 2, history.finished + history.pending.shape[-2] + len(history.failed), *keys)

    def at_target(self, history: History) -> Tensor:
        """Which finished runs are at the target fidelity."""
        return (self.setting.at_target(history.X[..., : self.setting.d]) == history.X).all(dim=-1)

    def _choose_steps(self, steps: Steps, model: BeliefModel, history: History, memory: Memory, n: int) -> Tensor:
        if history.is_batch:
            points = self.points_for_steps(self.criterion(model, history, memory), history, memory)
            runs = [
                history.pending if point is None or steps.left(own) < 1 else steps.run_at(point, own)
                for point, own in zip(points, history.each(), strict=True)
            ]
            return history.joined(runs, math.nan)
        first = len(history.pending)
        while len(history.pending) < first + n and steps.left(history) >= 1:
            (point,) = self.points_for_steps(self.criterion(model, history, memory), history, memory)
            if point is None:
                break
            history = self.with_pending(history, steps.run_at(point, history))
        return history.pending[first:]

    def _family(self, history: History, **defaults: Any) -> Family:
        fidelity, pool = self.setting.fidelity, self.setting.pool
        if pool is not None and pool.has_twins and not self.setting.noisy:
            defaults["jitter"] = True  # It is all that can differ between rows with equal inputs.
        share = (history.variance.isnan() & self.setting.noisy).to(history.y)
        data = (history.X, history.y.unsqueeze(-1), history.variance.nan_to_num(0.0).unsqueeze(-1))
        options = fidelity.model_arguments() | self.model_options(noise_scale=share.unsqueeze(-1))
        if options.get("unlinked") not in (None, False, "auto"):
            options["unlinked"] = [fidelity.encode(level) for level in options["unlinked"]]
        if options.get("wild_runs") not in (None, False, "auto"):
            raise ValueError(f'In a study, wild_runs must be False or "auto"; got {options["wild_runs"]!r}.')
        return Family(
            getattr(models, fidelity.model_name), *data, defaults | options, self.thresholds(), self.setting.device
        )

    def _useful_levels(self, form: Memory) -> list[float]:
        useless = useless_levels(self.setting.fidelity.codes, form.get("unlinked", ()))
        return [code for code in self.levels or () if code not in useless]

    def _allowance(self, history: History, support: dict[float, float]) -> list[Preference]:
        codes = self.setting.fidelity.codes
        if not support:
            return []
        costs = self.level_costs(history, codes)
        return [within_allowance(history, codes, costs, support, self.unproven_share * self.setting.budget)]

    def _checks(self, history: History, form: Memory) -> Tensor:
        """The affordable runs that would check those that look wild."""
        rows = [
            history.ids.index(id_)
            for id_ in (*form.get("doubted", ()), *form.get("wild_runs", ()))
            if id_ in history.ids
        ]
        if not rows:
            return history.pending[:0]
        runs = checking_runs(self.setting, history, rows)
        runs = runs[self.may_be_run(runs)]
        if self.levels is not None:
            runs = runs[torch.isin(runs[:, -1], runs.new_tensor(self._useful_levels(form)))]
        return self.costs(history).affordable(runs, history.left)

    def may_be_run(self, X: Tensor) -> Tensor:
        """Whether the inputs of `... x d` points, which may have a fidelity too, are within the study's space."""
        return self.setting.contains(X[..., : self.setting.d])

    def promising(
        self, model: BeliefModel, history: History, maximize: bool, seed: int, anywhere: bool = False
    ) -> Tensor:
        """Where the optimum may be, `batch x m x d`: where runs finish, or `anywhere`."""
        failures = None if anywhere else self.failures(history)
        return promising(self.setting, model, maximize, None if failures is None else failures.allowed, seed)
