"""From any typed answer to the result that a user reads."""

from collections.abc import Callable
from dataclasses import replace

from mfbo.report import answers
from mfbo.report.calibrations import of_a_calibration
from mfbo.report.emulators import of_a_bound, of_an_emulator
from mfbo.report.estimates import of_an_estimate
from mfbo.report.optima import of_a_front, of_an_optimum
from mfbo.report.result import Result
from mfbo.space.space import Space

_WORDINGS: dict[type[answers.Answer], Callable[..., Result]] = {
    answers.Estimation: of_an_estimate,
    answers.BestPoint: of_an_optimum,
    answers.Front: of_a_front,
    answers.Emulator: of_an_emulator,
    answers.Bound: of_a_bound,
    answers.Calibration: of_a_calibration,
}


def in_words(answer: answers.Answer, space: Space, tolerance: float | None) -> Result:
    result = _WORDINGS[type(answer)](answer, space, tolerance)
    return result if tolerance is None else replace(result, details=result.details | {"met": answer.error <= tolerance})
