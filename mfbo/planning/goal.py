"""A question about a simulator."""

from abc import ABC, abstractmethod

from mfbo.planning.planner import Planner
from mfbo.planning.setting import Setting


class Goal(ABC):
    """A question about a simulator. Its attributes are its arguments, so one can serve many studies."""

    @abstractmethod
    def planner(self, setting: Setting) -> Planner:
        """The object that answers the question in one setting. It is not part of the public interface."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def checked_planner(setting: Setting, goal: Goal) -> Planner:
    """The goal's planner, once everything that can be checked without a run has been."""
    if not isinstance(goal, Goal):
        raise TypeError(f"goal must be a goal such as mfbo.Minimize() or mfbo.Exceedance(threshold); got {goal!r}.")
    planner = goal.planner(setting)
    X = planner.initial.at_level(setting.bounds[:, : setting.d], 0)
    if setting.model_options:
        planner.check_model_options(X)
    return planner
