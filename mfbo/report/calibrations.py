"""A calibration's posterior in words."""

from collections.abc import Iterator

import numpy as np

from mfbo.display import text_table
from mfbo.report.answers import Calibration
from mfbo.report.result import Result
from mfbo.space.space import Space

_UNSETTLED, _FAILING = 0.5, 0.05  # In the posterior's deviations, and as a share of it.
_UNFIT = "No value of the unknowns fits the measurements of the {output}, so the intervals are too narrow: "
_AT_A_BOUND = " bound of {figure:g}. Widen the bounds, unless it cannot lie beyond."
_WILD = "The measurement {figure:g} of the {output}, {reading}, is far from what the others suggest"
_FINDINGS = {
    "wild": _WILD + ', and pulls the answer with it. Correct it, leave it out, or pass errors="student".',
    "discounted": _WILD + ", so it counts for little.",
    "misfit": _UNFIT + "the best miss them by {figure:.3g} times the noise. {advice}",
    "pattern": _UNFIT + "what is left has a pattern, which independent noise has not. {advice}",
    "one-sided": _UNFIT + "they lie to one side of every prediction. {advice}",
    "few": "{figure} measurement(s) of the {output} are too few to infer their noise, so the intervals rest on a "
    "guess of it. Pass noise=.",
    "tail": "The measurements put {name!r} far in the tail of its distribution, which holds it back. Widen that.",
    "lower": "The posterior of {name!r} is against its lower" + _AT_A_BOUND,
    "upper": "The posterior of {name!r} is against its upper" + _AT_A_BOUND,
}


def of_a_calibration(answer: Calibration, space: Space, tolerance: float | None) -> Result:
    advice = "Check their order, the units, the bounds and the noise"
    advice += "." if answer.has_discrepancy else ", or pass discrepancy=True."
    warnings = [
        _FINDINGS[kind].format(
            name=name, output=space.outputs.label(name), figure=figure, advice=advice, reading=_reading(place)
        )
        for kind, name, figure, place in answer.findings
    ]
    if answer.shift > _UNSETTLED:
        warnings.append(
            "The emulator is still in doubt about the posterior, and may have missed a solution. Make more runs."
        )
    if (share := answer.failing_share) >= _FAILING:
        warnings.append(
            f"Runs give no result on about {share:.0%} of the posterior, so that part rests on extrapolation."
        )
    return Result(
        params=answer.params,
        error=answer.shift,
        message="\n".join(_sentences(answer, space)),
        details=answer.figures,
        warnings=warnings,
        samples=answer.samples,
    )


def _reading(place: tuple[int, ...]) -> str:
    """Counted from one, as a reader would count."""
    row, point = (*(index + 1 for index in place), None, None)[:2]
    return f"in row {row}" if point is None else f"at point {point} of curve {row}"


def _sentences(answer: Calibration, space: Space) -> Iterator[str]:
    samples, params, details = answer.samples, answer.params, answer.figures
    yield (
        f"The unknowns, given {answer.measurements} measurement(s). More runs could move them by about "
        f"{answer.shift:.2g} deviations."
    )
    rows = []
    for name, column in samples.items():
        if name in details["std"]:
            std = details["std"][name]
            value, low, high = (_short(each, std) for each in (params[name], *details["interval"][name]))
            rows.append(
                {
                    "unknown": space.labelled(name),
                    "value": value,
                    "std": f"{std:.3g}",
                    "95% interval": f"{low} to {high}",
                }
            )
        else:
            chance = f"probability {np.mean(column == params[name]):.2f}"
            rows.append({"unknown": name, "value": str(params[name]), "std": "", "95% interval": chance})
    yield text_table(rows)
    if len(modes := details["modes"]) > 1:
        yield f"There are {len(modes)} separate solutions. The values are the first's, and the intervals span all."
        places = [{name: _short(mode["params"][name]) for name in samples} for mode in modes]
        yield text_table([{"(share)": f"{mode['share']:.0%}", **own} for mode, own in zip(modes, places, strict=True)])
    for group in details["confounded"]:
        yield f"The measurements confound {', '.join(group)}: they fix a combination far better than each one."
    if details["uninformed"]:
        yield f"The measurements say next to nothing about {' and '.join(details['uninformed'])}."
    for kind in ("noise", "discrepancy"):
        for name, size in details.get(kind, {}).items():
            yield f"The {kind} of the {space.outputs.label(name)} is about {size:.3g}."


def _short(value: object, std: float = 0.0) -> str:
    """With digits enough to show a tenth of its deviation."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.{max(5, len(f'{abs(value) / std:.0f}') + 2) if std else 5}g}"
