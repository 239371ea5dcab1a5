"""Starting a study in its store, or checking it against the one that is there."""

import copy
from dataclasses import replace
from typing import Any

from mfbo.errors import StudyError
from mfbo.goals import GOALS, Calibrate
from mfbo.goals.goal import Goal
from mfbo.planning.setting import Setting
from mfbo.policies.strategy import Strategy
from mfbo.space.distributions import Measure
from mfbo.space.given_samples import LatestPosterior, with_samples_read
from mfbo.store.definition import differences, main_output
from mfbo.store.store import Store
from mfbo.store.transaction import Header
from mfbo.store.trial import spent
from mfbo.study.encoding import describe, with_defaults
from mfbo.study.project import Project


class DifferentStudy(StudyError):
    """The arguments are not those of the study that is stored."""


_WITHOUT_A_LOGARITHM = 0.01  # Of a distribution. Less gets a warning with the answer.


def open_or_create(store: Store, setting: Setting, goal: Goal, constructor: Any, keep_seed: bool) -> Strategy:
    """The study's strategy. Where a study is stored already, its seed and its first budget hold.

    Args:
        constructor: The study's class, whose defaults stand in for the keywords that an older file lacks.
    """
    while (header := store.header()) is None:
        strategy = new_strategy(setting, goal)
        definition = {} if store.path is None else described(setting, goal)
        if store.create(Header(definition, setting.budget, setting.budget)):
            follow(store, definition, setting, goal)
            return strategy
    if keep_seed:
        setting = replace(setting, seed=header.definition["seed"])
    stored, given = (with_defaults(side, constructor) for side in (header.definition, described(setting, goal)))
    if lines := list(differences(stored, given)):
        advice = "To change it and keep its runs, use amend. Otherwise use another path, or make these agree:"
        if stored_project(store).chapters:
            advice = f"It has gone on to a later question, which Study.load opens. {advice}"
        raise DifferentStudy("\n".join([f"{store.path} holds a different study. {advice}", *lines]))
    follow(store, header.definition, setting, goal)
    return _with_budget(store, header, setting, goal)


def new_strategy(setting: Setting, goal: Goal) -> Strategy:
    """The strategy of a definition that is about to be stored. Its distributions are first tried in their tails."""
    Measure(getattr(goal, "distribution", None), setting.inputs).check_tails()
    strategy = Strategy(setting, goal)
    needs = strategy.needs
    statistics = [needs.estimand, *(aim for aim, _ in needs.aims), *(each.statistic for each in needs.requirements)]
    if needs.measure and any(term.kind != "P" for each in filter(None, statistics) for term in each.terms):
        for name, share in needs.measure.without_a_logarithm().items():
            if share >= _WITHOUT_A_LOGARITHM:
                raise ValueError(
                    f"{name!r} is on a log scale, but {share:.0%} of its distribution is at zero or below. Give it a "
                    "positive distribution, such as a log-normal one, or leave out log=True."
                )
    return strategy


def follow(store: Store, definition: dict[str, Any], setting: Setting, goal: Goal) -> None:
    """Have the store read its trials in this setting."""
    store.follow(
        definition, setting.fidelity.decoded, main_output(getattr(goal, "output", None), setting.outputs.sizes) or ""
    )


def _with_budget(store: Store, header: Header, setting: Setting, goal: Goal) -> Strategy:
    with store.reading() as transaction:
        setting = replace(setting, budget=Project.read(transaction).budget_for(setting.budget, header.budget))
        used = spent(store.budget, store.trials)
        begun = any(not trial.added for trial in store.trials)
    if setting.budget < min(used, header.budget):
        raise StudyError(
            f"{store.path} has spent {used:g} of {header.budget:g}, so its budget cannot be {setting.budget:g}."
        )
    wanted = Header(header.definition, setting.budget, header.design_budget if begun else setting.budget)
    strategy = Strategy(replace(setting, design_budget=wanted.design_budget), goal)
    if wanted != header:
        with store.writing() as transaction:
            transaction.amend(wanted)
    return strategy


def described(setting: Setting, goal: Goal) -> dict[str, Any]:
    """`Study`'s arguments as JSON."""
    arguments = {
        "inputs": setting.inputs.given,
        "outputs": setting.outputs.given,
        "allowed": setting.allowed,
        "goal": goal,
        "initial": setting.initial and list(setting.initial),
        "fidelity": setting.fidelity if setting.fidelity.names else None,
        **{
            name: getattr(setting, name) for name in ("noisy", "seed", "inference", "refit", "surrogate", "acquisition")
        },
    }
    options = {name: describe(value, name) for name, value in sorted(setting.model_options.items())}
    pool = setting.pool and {"kind": "table", "columns": setting.pool.as_text()}
    return {
        **{name: describe(value, name) for name, value in arguments.items()},
        "model_options": options,
        "candidates": pool,
        **({"gradients": describe(setting.gradients, "gradients")} if setting.gradients else {}),
    }


def with_data(goal: Goal, setting: Setting, posterior: LatestPosterior = lambda: None) -> Goal:
    """The goal, with any table that it names read, so that the study stores the numbers."""
    if isinstance(goal, Calibrate):
        return goal.read_for(setting)
    given = getattr(goal, "distribution", None) if isinstance(goal, GOALS) else None
    if (distribution := with_samples_read(given, setting, posterior)) is not given:
        goal = copy.copy(goal)
        vars(goal)["distribution"] = distribution
    return goal


def stored_project(store: Store) -> Project:
    """An empty one, if there is no study in the store yet."""
    if store.header() is None:
        return Project()
    with store.reading() as transaction:
        return Project.read(transaction)
