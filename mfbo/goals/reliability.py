"""The answer of `Exceedance`, and the reasons to doubt it."""

from collections.abc import Iterator
from typing import Any

from scipy import special
from torch import Tensor

from mfbo.acquisition.events.event import Event
from mfbo.acquisition.events.probability import Cloud, Probability
from mfbo.acquisition.events.regions import importance_of, regions_of
from mfbo.display import cell
from mfbo.goals.result import Result
from mfbo.goals.scope import Scope

_NEAR = 0.02  # Of the output's range: a run this near the threshold has as good as reached it.
_NOISE_REACH = 2.0  # Or so many deviations of its noise.
_WORTH_A_WARNING = 0.05  # Of the probability.
_UNRESOLVED = 5.0  # The ratio between an interval's ends beyond which a probability has no significant digit.
_FEW_SAMPLE_POINTS = 30
_UNCHECKED = 3  # Runs at the target. Its mean and its factor on the level below fit two of them exactly.


def is_witnessed(event: Event, sign: Tensor | float, scope: Scope) -> Tensor:
    """Whether, at the inputs of any run, the target is on the threshold's rarer side or close to it: `batch x 1`."""
    gap, noise = event.gap_and_noise(scope.runs.inputs)
    reach = _NEAR * (gap.amax(dim=-1) - gap.amin(dim=-1)).unsqueeze(-1) + _NOISE_REACH * noise.sqrt()
    return (sign * gap + reach >= 0).any(dim=-1, keepdim=True)


def reliability_result(scope: Scope, event: Event, cloud: Cloud, found: Probability) -> Result:
    """The probability, with where the event happens and what leads to it."""
    witnessed, tolerance = bool(is_witnessed(event, cloud.sign, scope)), scope.needs.tolerance
    doubts, dear = list(_doubts(scope, event, cloud, found)), int(scope.runs.at_target.sum())
    if dear <= _UNCHECKED and len(scope.space.fidelity.separate_levels) > 1:
        doubts.append(
            f"The target level has only {dear} run(s), which can agree with the cheap ones by chance. "
            "The error bar may then be far too narrow, so check it with a few more."
        )
    if not witnessed:
        found = _unwitnessed(found, cloud.sign, len(scope.runs.inputs))
        doubts.insert(
            0,
            "No run has reached the threshold, so the probability is an extrapolation. "
            "The interval is what so many runs can rule out without a model.",
        )
    value, std, (lower, upper) = found.value, found.std, found.interval
    resolved = witnessed and upper <= _UNRESOLVED * lower
    if witnessed and not resolved:
        doubts.insert(
            0, "The model cannot yet tell the probability: read its interval, not its value. More runs will narrow it."
        )
    inputs = event.measure.inputs
    regions = [
        {"params": inputs.decode(region.inputs), "distance": region.distance, "share": region.share}
        for region in (regions_of(event, cloud) if witnessed else ())
    ]
    details: dict[str, Any] = {
        "resolved": resolved,
        "reliability_index": float(-special.ndtri(value)),
        "regions": regions,
        "importance": dict(zip(inputs.names, importance_of(event, cloud).tolist(), strict=True)),
        "mean": found.mean,
        "std_parts": found.parts,
        "std_bound": found.bound,
        "uncertainty": found.uncertainty,
    }
    output = scope.needs.outputs[0]
    name = f"P({scope.space.outputs.label(output)} {'>' if event.above else '<'} {scope.needs.thresholds[output][0]:g})"
    if (failing := _where_runs_fail(scope, cloud, value)) is not None:
        details["failing"] = failing
        doubts.append(
            f"As far as the runs show, {100 * failing['share']:.2g}% of the inputs' distribution gives no result. "
            f"{name} is {failing['without']:.3g} if those inputs never count as the event, and "
            f"{failing['with']:.3g} if they all do."
        )
    message = f"{name} = {value:.4g} +/- {std:.2g}, with a 95% interval from {lower:.3g} to {upper:.3g}"
    if not resolved:
        message = f"The model cannot yet tell {name}. It is between {lower:.3g} and {upper:.3g}; a guess is {value:.3g}"
    if tolerance is not None:
        details["met"] = witnessed and std <= tolerance * value
        message += f", which {'meets' if details['met'] else 'does not meet'} the tolerance of {tolerance:g}"
    lines = [message, *(_reading(details) if resolved and value < 0.5 else ())]
    return Result(
        value=value, std=std, interval=(lower, upper), message="\n".join(lines), details=details, warnings=doubts
    )


def _unwitnessed(found: Probability, sign: float, runs: int) -> Probability:
    """The model has seen nothing like the event, so the bar is at least that of n random runs without one."""
    unseen = 1 - 0.05 ** (1 / runs)
    lower, upper = found.interval
    interval = (0.0, max(upper, unseen)) if sign > 0 else (min(lower, 1 - unseen), 1.0)
    return found._replace(std=max(found.std, 1 / (runs + 2)), interval=interval, bound=max(found.bound, unseen))


def _where_runs_fail(scope: Scope, cloud: Cloud, value: float) -> dict[str, float] | None:
    """Their share of the distribution, and the event's probability with them all counted, and with none."""
    if not (share := scope.failing_share()):
        return None
    rarer = float((cloud.weights * cloud.margin.probability) @ scope.chance_of_failing(cloud.inputs))
    without = max(value - (rarer if cloud.sign > 0 else share - rarer), 0.0)
    return {"share": share, "without": without, "with": min(without + share, 1.0)}


def _reading(details: dict[str, Any]) -> Iterator[str]:
    ranked = sorted(details["importance"].items(), key=lambda pair: -pair[1])
    drivers = ", ".join(f"{name} ({share:.0%})" for name, share in ranked[:4] if share >= 0.05 or name == ranked[0][0])
    yield f"The reliability index is {details['reliability_index']:.2f}. The inputs that matter most: {drivers}"
    for region in details["regions"]:
        where = ", ".join(f"{name}={cell(x)}" for name, x in region["params"].items())
        yield f"{region['share']:.0%} of the probability is around {where}"


def _doubts(scope: Scope, event: Event, cloud: Cloud, found: Probability) -> Iterator[str]:
    space = scope.space
    inputs, mass = event.measure.inputs, cloud.weights * cloud.margin.probability
    lower, upper = found.interval
    if found.std > max(upper - lower, _WORTH_A_WARNING * found.value):
        yield "There is a small chance that a region with no runs adds much to the probability, so std is large."
    if not mass.sum() > 0:
        return
    mass = mass / mass.sum()
    outside = inputs.outside(cloud.inputs)
    if space.pool is None and (share := float(mass @ outside.any(dim=-1).double())) > _WORTH_A_WARNING:
        yield (
            f"{share:.0%} of the probability lies outside the bounds, mostly those of "
            f"{inputs.names[(mass @ outside.double()).argmax()]!r}, where no run is made and the model must "
            "extrapolate. Widen them, or give the input as a distribution."
        )
    elif (
        space.region is not None
        and (share := float(mass @ (~space.region.contains(cloud.inputs)).double())) > _WORTH_A_WARNING
    ):
        yield f"{share:.0%} of the probability lies outside the allowed region, so the model must extrapolate."
    if min(found.value, 1 - found.value) < _FEW_SAMPLE_POINTS * event.measure.resolution:
        yield (
            f"The distribution rests on {1 / event.measure.resolution:,.0f} sample points, which may be too few for "
            "so rare an event. Give a distribution that has quantiles."
        )
