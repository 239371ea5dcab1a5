"""A statistic in words, and the reasons to doubt it."""

from collections.abc import Iterator
from typing import Any

from scipy import special

from mfbo.display import cell
from mfbo.report.answers import Estimation, EventFacts
from mfbo.report.phrases import about_extrapolation, about_failures, verdict
from mfbo.report.result import Result
from mfbo.space.distributions import WORTH_A_WARNING
from mfbo.space.space import Space

_UNRESOLVED = 5.0  # The ratio between an interval's ends beyond which a probability has no significant digit.
_UNCHECKED = 3  # Runs at the target. Its mean and its factor on the level below fit two of them exactly.


def of_an_estimate(answer: Estimation, space: Space, tolerance: float | None) -> Result:
    (value, std, (lower, upper)), event, name = answer.summary, answer.event, answer.text
    is_resolved = answer.is_reached and (event is None or upper <= _UNRESOLVED * lower)
    details: dict[str, Any] = {"resolved": is_resolved, "mean": answer.mean, "std_parts": answer.parts}
    message = f"The model cannot yet tell {name}. It is between {lower:.3g} and {upper:.3g}; a guess is {value:.3g}"
    if is_resolved:
        digits = 4 if event else 6
        ends = f"{lower:.{digits - 1}g} to {upper:.{digits - 1}g}"
        message = (
            f"{name} = {value:.{digits}g} +/- {space.with_unit(name, f'{std:.2g}')}, with a 95% interval from {ends}"
        )
    lines, warnings = [message + verdict(answer, tolerance)], list(_doubts(answer, is_resolved))
    if event is None:
        warnings += about_failures(answer)
    else:
        details |= _details_of(event, answer, space)
        lines += _reading(details) if is_resolved and value < 0.5 else ()
        warnings += _about_an_event(event, answer, details.get("failing"))
    return Result(value, std, message="\n".join(lines), details=details, interval=(lower, upper), warnings=warnings)


def _details_of(event: EventFacts, answer: Estimation, space: Space) -> dict[str, Any]:
    share, without = answer.failing_share, event.without_failing
    return {
        "reliability_index": float(-special.ndtri(answer.value)),
        "regions": [
            {"params": space.inputs.decode(region.inputs), "distance": region.distance, "share": region.share}
            for region in event.regions
        ],
        "importance": dict(zip(space.inputs.names, event.importance, strict=True)),
        "std_bound": event.std_bound,
        "uncertainty": event.uncertainty,
    } | ({"failing": {"share": share, "without": without, "with": min(without + share, 1.0)}} if share else {})


def _reading(details: dict[str, Any]) -> Iterator[str]:
    ranked = sorted(details["importance"].items(), key=lambda pair: -pair[1])
    drivers = ", ".join(f"{name} ({share:.0%})" for name, share in ranked[:4] if share >= 0.05 or name == ranked[0][0])
    yield f"The reliability index is {details['reliability_index']:.2f}. The inputs that matter most: {drivers}"
    for region in details["regions"]:
        where = ", ".join(f"{name}={cell(x)}" for name, x in region["params"].items())
        yield f"{region['share']:.0%} of the probability is around {where}"


def _doubts(answer: Estimation, is_resolved: bool) -> Iterator[str]:
    (value, std, (lower, upper)), dear = answer.summary, answer.runs_at_the_target
    what = "the probability" if answer.event else "what the statistic turns on"
    if not answer.is_reached:
        yield (
            "No run has reached the threshold, so the probability is an extrapolation. "
            "The interval is what so many runs can rule out without a model."
        )
    elif not is_resolved:
        yield "The model cannot yet tell the probability: read its interval, not its value. More runs will narrow it."
    if std > max(upper - lower, WORTH_A_WARNING * abs(value)):
        yield "There is a small chance that a region with no runs moves the answer far, so std is large."
    yield from about_extrapolation(answer.extrapolation, what)
    if dear is not None and dear <= _UNCHECKED:
        yield (
            f"The target level has only {dear} run(s), which can agree with the cheap ones by chance. "
            "The error bar may then be far too narrow, so check it with a few more."
        )


def _about_an_event(event: EventFacts, answer: Estimation, failing: dict[str, float] | None) -> Iterator[str]:
    if event.sampling_error > answer.summary.std:
        yield (
            f"The answer is the share of the {event.sample_points:,.0f} sample points. If those were drawn from a "
            f"wider population, its probability is uncertain by a further {event.sampling_error:.2g}."
        )
    if failing is not None:
        yield (
            f"As far as the runs show, {100 * failing['share']:.2g}% of the inputs' distribution gives no result. "
            f"{answer.text} is {failing['without']:.3g} if those inputs never count as the event, and "
            f"{failing['with']:.3g} if they all do."
        )
