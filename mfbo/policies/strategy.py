"""Which surrogate and which policies answer a goal in a setting."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mfbo.fidelities import Discretization, Levels, Precision
from mfbo.goals import Accuracy, Emulate
from mfbo.goals.goal import Goal
from mfbo.goals.optimum import Optimum
from mfbo.goals.scope import Needs
from mfbo.models import MultiLevelGP
from mfbo.models.surrogate.forms import CHOICES
from mfbo.models.surrogate.paired import PairedRecipe
from mfbo.models.surrogate.recipe import Recipe
from mfbo.planning.costs import CostBook
from mfbo.planning.failures import FailureBook
from mfbo.planning.history import History
from mfbo.planning.initial import InitialDesign
from mfbo.planning.memory import Memory
from mfbo.planning.setting import Setting
from mfbo.planning.situation import Situation, Surrogate
from mfbo.planning.steps import Steps
from mfbo.planning.surrogates import DefaultSurrogate, UsersSurrogate, default_recipe
from mfbo.policies import criteria
from mfbo.policies.blocks import InBlocks
from mfbo.policies.checks import CheckingOutliers
from mfbo.policies.first_runs import FirstRuns
from mfbo.policies.gain_per_cost import AvoidingFailures, GainPerCost
from mfbo.policies.increments import Increments
from mfbo.policies.levels import Ending, KeepingPace
from mfbo.policies.pairs import OwedPartners, Pairs, UpperDesign
from mfbo.policies.policy import Policy
from mfbo.policies.stacking import Interpolation, Stacking
from mfbo.policies.stopping import Stopping

_PLAIN = {"jitter": False, "warp": None, "wild_runs": False, "wide_priors": False, "hedged": False}


class _Parts(NamedTuple):
    """`policy` is a whole study's, and `chooser` the part of it that follows the initial design."""

    surrogate: Surrogate
    design: InitialDesign
    policy: Policy
    chooser: Policy
    steps: Steps | None = None


class Strategy:
    """A goal in one setting. All that can be checked without a run is checked when it is made.

    Attributes:
        levels: The fidelities that runs after the initial design may have, or `None` for any.
    """

    def __init__(self, setting: Setting, goal: Goal) -> None:
        if not isinstance(goal, Goal):
            raise TypeError(f"goal must be a goal such as mfbo.Minimize() or mfbo.Exceedance(threshold); got {goal!r}.")
        self.goal, self.needs = goal, goal.needs(setting)
        if self.needs.aims:
            setting = replace(setting, inputs=setting.inputs.widened())
        elif setting.inputs.scatters:
            warnings.warn("scatter applies only to an optimum with statistics, so it is ignored.", stacklevel=5)
        self.setting = setting = setting.about(*_modelled(setting, self.needs))
        self.levels = _levels(setting, goal)
        self.surrogate, self.design, self.policy, self.chooser, self._steps = _parts(setting, goal, self.needs)
        self._books = CostBook(setting), FailureBook(setting)

    def situation(self, history: History, memory: Memory) -> Situation:
        lasting = (self.setting, self.goal, self.needs, self.surrogate, *self._books, self._steps)
        return Situation(*lasting, history, memory, self.levels)

    @property
    def divides_by_cost(self) -> bool:
        """Whether it chooses a level by the ratio of one run's gain to its cost."""
        return bool(self.setting.fidelity.codes) and self.setting.acquisition is None and not _has_pairs(self.goal)


def _modelled(setting: Setting, needs: Needs) -> list[str]:
    """A user's own function is given every output but the curves, in the study's order."""
    curves = [name for name in needs.outputs if setting.outputs.size(name)]
    if curves and (setting.surrogate or callable(setting.acquisition) or isinstance(setting.fidelity, Precision)):
        raise ValueError(f"The curve {curves[0]!r} takes no Precision, and no surrogate or acquisition of your own.")
    if setting.surrogate is None and not callable(setting.acquisition):
        return list(needs.outputs)
    return [name for name in setting.outputs.names if not setting.outputs.size(name)]


def _levels(setting: Setting, goal: Goal) -> list[float] | None:
    fidelity, levels = setting.fidelity, getattr(goal, "levels", None)
    if levels is not None and not (fidelity.codes and len(levels)):
        raise ValueError("The goal's levels must list one or more values of the study's fidelity.")
    return fidelity.choices if levels is None else [fidelity.encode(level) for level in levels]


def _has_pairs(goal: Goal) -> bool:
    return isinstance(goal, Accuracy) or (isinstance(goal, Emulate) and goal.method == "es-loo")


def _parts(setting: Setting, goal: Goal, needs: Needs) -> _Parts:
    if isinstance(goal, Accuracy):
        return _stacking(setting, goal)
    if isinstance(goal, Emulate) and goal.method == "es-loo" and setting.acquisition is None:
        return _es_loo(setting, goal, needs)
    rules, steps = setting.rules, None
    is_search = needs.is_a_search(setting.noisy)
    criterion_of = (
        criteria.of_the_goal
        if setting.acquisition is None
        else criteria.of_the_user
        if callable(setting.acquisition)
        else criteria.at_random
    )
    chooser: Policy = GainPerCost(criterion_of)
    if isinstance(setting.fidelity, Precision):
        steps, gamma = _steps(setting, goal, not needs.aims)
        chooser = Increments(steps, criterion_of, gamma)
    elif setting.acquisition is None:
        chooser = InBlocks(chooser, criterion_of)
        chooser = CheckingOutliers(chooser) if rules.checks else chooser
        is_the_default = getattr(goal, "method", None) is None
        if rules.pace is not None and not (is_search and is_the_default):
            chooser = KeepingPace(chooser, rules.pace)
        if rules.ending and needs.signs and is_the_default:
            chooser = Ending(chooser)
    chooser = AvoidingFailures(_stopping(chooser, setting, needs))
    design = steps.initial() if steps else InitialDesign(setting, needs)
    surrogate = _surrogate(setting, partial(default_recipe, setting, needs), needs)
    return _Parts(surrogate, design, FirstRuns(design, chooser), chooser, steps)


def _steps(setting: Setting, goal: Goal, is_plain: bool) -> tuple[Steps, float | None]:
    """How Monte Carlo steps are spent, and on-line allocation's gamma if it is used."""
    if not (isinstance(goal, Optimum) and is_plain):
        return Steps(setting, 100), None
    is_on_line = goal.allocation == "online" and goal.method in (None, "eqi") and setting.acquisition is None
    return Steps(setting, 200, goal.increment, goal.initial_steps), goal.gamma if is_on_line else None


def _stopping(inner: Policy, setting: Setting, needs: Needs) -> Policy:
    return inner if needs.tolerance is None else Stopping(inner, setting.rules.probing)


def _surrogate(setting: Setting, recipe_of: Callable[[str], Recipe], needs: Needs) -> Surrogate:
    if setting.surrogate is not None:
        return UsersSurrogate(setting.surrogate, setting.modelled)
    return DefaultSurrogate(setting, recipe_of, needs)


def _es_loo(setting: Setting, goal: Emulate, needs: Needs) -> _Parts:
    if chosen := [name for name in CHOICES if name in setting.model_options and name != "trend"]:
        raise ValueError(f"ES-LOO and Accuracy use the plain model, so they take no {chosen[0]!r}.")
    design = InitialDesign(setting, needs, paired=True)
    if not setting.fidelity.codes:
        plain = default_recipe(setting, needs, setting.modelled[0])
        recipe = replace(plain, options={"trend": "constant", **_PLAIN, **plain.options})
        chooser = AvoidingFailures(_stopping(GainPerCost(criteria.of_the_goal), setting, needs))
        return _Parts(_surrogate(setting, lambda _: recipe, needs), design, FirstRuns(design, chooser), chooser)
    levels = _paired_levels(setting, "ES-LOO")
    if setting.targets[setting.d] != levels[-1]:
        raise ValueError('ES-LOO emulates the finest level that is run. For another target use method="variance".')
    recipe = PairedRecipe(MultiLevelGP, {"levels": levels, **setting.options()}, device=setting.device)
    chooser = AvoidingFailures(UpperDesign(design, goal.edge_points, _stopping(Pairs(goal), setting, needs)))
    return _Parts(
        _surrogate(setting, lambda _: recipe, needs), design, OwedPartners(FirstRuns(design, chooser)), chooser
    )


def _stacking(setting: Setting, goal: Accuracy) -> _Parts:
    if not isinstance(setting.fidelity, Discretization):
        raise ValueError(
            "Accuracy needs one Discretization, with the meshes that it may use. Try Emulate(tolerance=...)."
        )
    if setting.model_options or setting.surrogate or setting.acquisition:
        raise ValueError(
            "Accuracy chooses its own kernels and runs, so it takes no model_options, surrogate or acquisition."
        )
    if setting.gradients:
        warnings.warn(
            "Accuracy's error bound is for an interpolant of values, so gradients are only stored.", stacklevel=7
        )
    _paired_levels(setting, "Accuracy")
    policy = Stacking(setting, goal)
    design = InitialDesign(setting, Needs(()), sizes=policy.pilots[:1] + [0] * (len(policy.pilots) - 1))
    return _Parts(Interpolation(), design, policy, policy)


def _paired_levels(setting: Setting, what: str) -> list[float]:
    """The levels, cheapest first, or an error if differences between them cannot be modelled."""
    fidelity = setting.fidelity
    if fidelity.choices is None:
        raise ValueError(f"{what} needs a list of fidelity values, not a range.")
    if len(fidelity.names) > 1 or (isinstance(fidelity, Levels) and (fidelity.uses or not fidelity.ordered)):
        raise ValueError(f"{what} needs one chain of levels that all take every input. Use Emulate(tolerance=...).")
    if setting.noisy:
        raise ValueError(f'{what} is for deterministic simulators. For a noisy one use Emulate("variance").')
    return fidelity.choices
