"""Which check suits a question."""

from mfbo.errors import StudyError
from mfbo.goals import GOALS, Accuracy
from mfbo.goals.goal import Goal
from mfbo.goals.scope import Needs
from mfbo.space.space import Space
from mfbo.verification.calibrations import CalibrationCheck
from mfbo.verification.check import Check
from mfbo.verification.designs import DesignsCheck
from mfbo.verification.emulators import EmulatorCheck
from mfbo.verification.statistics import StatisticsCheck


def check_for(goal: Goal, space: Space, needs: Needs) -> type[Check]:
    """Or an error, if no run can check the answer."""
    if not isinstance(goal, GOALS):
        raise StudyError(f"Only the answers of mfbo's own goals can be verified; this is a {type(goal).__name__}.")
    target = space.at_target(space.inputs.bounds[0]).tolist()
    if isinstance(goal, Accuracy) or space.fidelity.is_noisy or not space.fidelity.may_be_run(target):
        raise StudyError(
            "The answer is about the limit of ever finer runs, which no run reaches, so it cannot be verified. "
            "Amend the study with a target that can be run."
        )
    if needs.measurements:
        return CalibrationCheck
    if needs.measure:
        return StatisticsCheck
    return DesignsCheck if needs.signs else EmulatorCheck
