"""Words that several kinds of answer share."""

from collections.abc import Iterator, Mapping

from mfbo.report.answers import Answer, Extrapolation
from mfbo.space.distributions import WORTH_A_WARNING
from mfbo.space.space import Space


def place(params: Mapping[str, object], space: Space) -> str:
    """A point's parameters, with those that were chosen ahead of those that are held."""
    names = chosen_first(params, space)
    return ", ".join(f"{name}={space.with_unit(name, space.inputs.shown(name, params[name]))}" for name in names)


def chosen_first(params: Mapping[str, object], space: Space) -> list[str]:
    is_held = dict(zip(space.inputs.names, space.inputs.is_held.tolist(), strict=True))
    return sorted(params, key=lambda name: is_held.get(name, True))


def verdict(answer: Answer, tolerance: float | None, opening: str = ", which") -> str:
    """The end of a sentence, if there is a tolerance."""
    if tolerance is None:
        return ""
    return f"{opening} {'meets' if answer.error <= tolerance else 'does not meet'} the tolerance of {tolerance:g}"


def about_failures(answer: Answer) -> Iterator[str]:
    if answer.failing_share:
        yield (
            f"Runs give no result on about {100 * answer.failing_share:.2g}% of the inputs. The error leaves those "
            "out, and predictions there are extrapolations."
        )


def about_extrapolation(found: Extrapolation | None, what: str) -> Iterator[str]:
    if found is not None and found.outside_bounds > WORTH_A_WARNING:
        yield (
            f"{found.outside_bounds:.0%} of {what} lies outside the bounds, mostly those of {found.input!r}, where no "
            "run is made and the model must extrapolate. Widen them, give the input as a distribution, or truncate "
            "a heavy tail."
        )
    elif found is not None and found.outside_region > WORTH_A_WARNING:
        yield f"{found.outside_region:.0%} of {what} lies outside the allowed region, so the model must extrapolate."
    if found is not None and found.few_points:
        yield (
            f"The distribution rests on {found.few_points:,} sample points, which may be too few for so rare an "
            "event. The truth may lie well beyond the error bar. Give a distribution that has quantiles."
        )
