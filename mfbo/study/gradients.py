"""The gradients that a study is told, against those that it was led to expect."""

from collections.abc import Mapping, Sequence
from typing import Any

from mfbo.planning.setting import Setting
from mfbo.runners.outcome import Outcome, checked, with_named_slopes
from mfbo.store.trial import Trial

NO_SLOPES = (
    'The study expects gradients, but no run has given a slope that it can use. Return them under the key "gradient".'
)
_PATIENCE = 3  # Runs that could have given slopes.


def checked_outcome(setting: Setting, value: object, variance: object, cost: float | None, gradient: object) -> Outcome:
    """What a user tells of a run, or an error.

    Unless the study uses gradients, a faulty one among the value's keys only gets a warning.
    """
    names = setting.names + setting.other_names
    is_incidental = not setting.gradients and gradient is None
    outcome = checked(
        setting.outputs.sizes, value, variance, cost, gradient, inputs=names, is_gradient_final=is_incidental
    )
    return with_named_slopes(outcome, setting.inputs.names, is_incidental)


def about_gradients(setting: Setting, params: Mapping[str, Any], outcome: Outcome) -> list[str]:
    """A warning if a run gave slopes that the study will not use."""
    if not outcome.gradients or setting.gives_slopes(setting.point(params)[-1]):
        return []
    if not setting.gradients:
        return ["A run's gradient is stored, but not used. To use it, give the study gradients=True."]
    return [f"A run's gradient is stored, but not used, since its fidelity is not among gradients={setting.gradients}."]


def about_missing_gradients(setting: Setting, trials: Sequence[Trial]) -> list[str]:
    """A warning, once, if the first runs that should have given slopes gave none."""
    if not setting.gradients or any(trial.gradients for trial in trials):
        return []
    due = sum(trial.state == "done" and setting.gives_slopes(setting.point(trial.params)[-1]) for trial in trials)
    return [NO_SLOPES] * (due == _PATIENCE)
