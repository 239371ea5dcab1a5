"""Changing a study's definition, and carrying its runs over."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from mfbo.errors import StudyError
from mfbo.goals.goal import Goal
from mfbo.planning.history import history_of
from mfbo.planning.memory import Memory
from mfbo.planning.setting import Setting
from mfbo.policies.strategy import Strategy
from mfbo.space.space import Space
from mfbo.store.lease import is_held
from mfbo.store.store import Store
from mfbo.store.transaction import Header
from mfbo.store.trial import Trial, spent
from mfbo.study import questions
from mfbo.study.definition import described, follow, new_strategy
from mfbo.study.project import Chapter, Project


def amend(store: Store, before: Strategy, new: Setting, goal: Goal, closed: Callable[[], Chapter | None]) -> Strategy:
    """Store the new definition with all the runs, or change nothing. Returns the new strategy.

    Args:
        closed: Gives the present question with its answer, if it has one. That is kept if the question changes.
    """
    with store.reading() as transaction:
        old, project, count = before.setting, Project.read(transaction), transaction.count
        budget = project.budget_for(new.budget, store.budget)
    new = replace(new, budget=budget, design_budget=old.design_budget or budget)
    strategy = new_strategy(new, goal)
    definition = {} if store.path is None else described(new, goal)
    changes = questions.changes(before, strategy)
    # A question's inputs may take several amendments to set up, with no run between them.
    is_worth_keeping = "goal" in changes or (changes and count > project.asked_after)
    chapter = closed() if is_worth_keeping else None
    with store.changing() as transaction:
        trials = store.read_in(transaction)
        if any(record.state == "pending" and is_held(store.path, record.owner or "") for record in store.records):
            raise StudyError("The study is being run, so it cannot be amended now. Stop that first: no run is lost.")
        if new.budget < min(used := spent(store.budget, trials), store.budget):
            raise StudyError(f"The study has spent {used:g}, so its budget cannot be {new.budget:g}.")
        _check_dropped(old, new, trials)
        renamed = _renamed_outputs(old, new, goal)
        for trial, record in zip(trials, store.records, strict=True):
            outputs, variances, gradients = (
                {renamed.get(name, name): value for name, value in each.items()}
                for each in (record.outputs, record.variances, record.gradients)
            )
            fields = {
                "params": _carried(trial, old, new),
                "outputs": outputs,
                "variances": variances,
                "gradients": gradients,
            }
            if any(list(value.items()) != list(getattr(record, name).items()) for name, value in fields.items()):
                transaction.keep_on_record(trial.id)
                transaction.change(trial.id, **fields)
        if changes:
            project = Project.read(transaction)
            chapters = [*project.chapters, *filter(None, [chapter])]
            replace(project, chapters=chapters, verification=None, asked_after=len(trials)).write(transaction)
        transaction.amend(Header(definition, new.budget, new.design_budget))
        last = before.situation(history_of(old, store.budget, [], {}), Memory.read(transaction.memory(), old.modelled))
        transaction.set_memory(strategy.policy.inherited(last).written())
    follow(store, definition, new, goal)
    return strategy


def _carried(trial: Trial, old: Space, new: Space) -> dict[str, Any]:
    """A trial's parameters, as the new space stores them. Runs that had no fidelity are taken to be at the target."""
    params = {name: value for name, value in trial.params.items() if name in (*new.names, *new.other_names)}
    for part in (part for part in new.fidelity.parts if part.name not in params):
        if len(old.fidelity.names) == len(new.fidelity.names) == 1:
            params[part.name] = trial.params[old.fidelity.name]
        elif part.codes:
            params[part.name] = part.decode(part.codes[-1])
    for i, name in enumerate(new.inputs.names):
        if name not in params and not new.inputs.is_held[i]:
            raise ValueError(
                f"The runs so far have no value of {name!r}. First amend the study with that input held at the "
                "value that they had, and then again with its range."
            )
    try:
        return new.stored(params)
    except ValueError as error:
        hint = "To stop using a level or a category, keep it, and limit the goal's levels or use allowed."
        raise ValueError(f"Trial {trial.id} does not fit the amended study: {error} {hint}") from None


def _check_dropped(old: Space, new: Space, trials: Sequence[Trial]) -> None:
    is_renamed = len(old.fidelity.names) == len(new.fidelity.names) == 1
    dropped = [name for name in (old.inputs.names if is_renamed else old.names) if name not in new.names]
    for name in dropped:
        if len({trial.params[name] for trial in trials if trial.state != "abandoned"}) > 1:
            raise ValueError(f"The runs differ in {name!r}, so it cannot be dropped. Hold it at one value instead.")


def _renamed_outputs(old: Space, new: Space, goal: Goal) -> dict[str, str]:
    """An only output that the new study lacks becomes its only one, or its goal's."""
    renamed = {}
    if len(old.outputs.names) == 1 and old.outputs.names[0] not in new.outputs.names:
        own = getattr(goal, "output", None)
        if not isinstance(own, str) and len(new.outputs.names) > 1:
            raise ValueError(
                "Which output have the runs so far given? Amend with that name alone first, as outputs=[name]."
            )
        renamed = {old.outputs.names[0]: own if isinstance(own, str) else new.outputs.names[0]}
    elif not set(old.outputs.names) & set(new.outputs.names):
        raise ValueError(f"The runs have the outputs {old.outputs.names}, so the study must keep at least one of them.")
    for name in old.outputs.names:
        if renamed.get(name, name) in new.outputs.names and old.outputs.size(name) != new.outputs.size(
            renamed.get(name, name)
        ):
            raise ValueError(
                f"The size of {name!r} cannot change, since the runs have it. Give the new one another name."
            )
    return renamed
