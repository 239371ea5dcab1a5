"""An emulator's error in words."""

from mfbo.report.answers import Bound, Emulator
from mfbo.report.phrases import about_failures, verdict
from mfbo.report.result import Result
from mfbo.space.space import Space


def of_an_emulator(answer: Emulator, space: Space, tolerance: float | None) -> Result:
    errors = answer.errors
    listed = ", ".join(f"{error:.3g}" + f" for {name}" * (len(errors) > 1) for name, error in errors.items())
    message = f"The emulator's estimated root mean squared {'relative ' * bool(answer.relative)}error is {listed}"
    warnings = [
        f"The {space.outputs.label(name)} reaches zero, where a relative error has no meaning. So the runs aim "
        "at its absolute error, and that is the one given."
        for name in answer.reaching_zero
    ]
    return Result(
        error=answer.error,
        message=message + verdict(answer, tolerance),
        details={"errors": errors} if len(errors) > 1 or any(map(space.outputs.size, errors)) else {},
        warnings=[*warnings, *about_failures(answer)],
    )


def of_a_bound(answer: Bound, space: Space, tolerance: float) -> Result:
    warnings = list(about_failures(answer))
    if not answer.is_steady:
        warnings.append("The meshes are not yet converging at a steady order, so the bound has a factor of safety.")
    message = outcome_of_stacking(tolerance, answer.norm, answer.bound)
    return Result(error=answer.bound, message=message, details={"alpha": answer.alpha}, warnings=warnings)


def outcome_of_stacking(tolerance: float, norm: str, bound: float, reason: str | None = None) -> str:
    outcome = "met" if bound <= tolerance else "not met" + f": {reason}" * bool(reason)
    return f"The tolerance of {tolerance:g} was {outcome}. The {norm} error bound is {bound:.3g}."
