"""A statistic of weighted values. Each is `... x M`, with a weight for each of the M."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from mfbo.space.statistics import Comparison, Event, Term

Values = Callable[[str, float], Tensor]
"""From an output's name to its values. They may lean upwards for a direction of 1, and downwards for -1."""

_BAND = 0.12  # The width of a quantile's smoothing, in the logit of its level.
_HAIR = 1e-12


def subject_of(term: Term, values: Values, scales: Mapping[str, float], direction: float) -> Tensor:
    """The term's output, or the margin by which its event happens, in the outputs' `scales`."""
    if isinstance(term.subject, str):
        return values(term.subject, direction)
    return _margin(term.subject, values, scales, direction)


def value_of(term: Term, subject: Tensor, weights: Tensor, blur: float = 0.0) -> Tensor:
    """The weights of a tail's points are used as they are, and need not sum to one.

    Args:
        blur: The margin over which a probability counts an event in part, so that it has a slope.
    """
    if term.kind == "P":
        counts = torch.special.ndtr(subject / blur) if blur else (subject > 0).to(subject)
        happens, fails = ((weights * each).sum(dim=-1) for each in (counts, 1 - counts))
        return torch.where(happens < fails, happens, 1 - fails).clamp(0, 1)
    if term.kind == "quantile":
        return (
            _upper_quantile(subject, weights, 1 - term.level)
            if term.level >= 0.5
            else -_upper_quantile(-subject, weights, term.level)
        )
    weights = weights / weights.sum(dim=-1, keepdim=True)
    mean = (weights * subject).sum(dim=-1, keepdim=True)
    return (weights * (subject - mean).square()).sum(dim=-1).add(1e-300).sqrt() if term.kind == "std" else mean[..., 0]


def _upper_quantile(values: Tensor, weights: Tensor, tail: float) -> Tensor:
    """An average of the order statistics around the one that has this weight above it. So it is continuous."""
    ordered, order = values.sort(dim=-1, descending=True)
    above = weights.expand_as(values).gather(-1, order).cumsum(dim=-1)
    passed = torch.special.ndtr((above.clamp(1e-300, 1).logit() - values.new_tensor(tail).logit()) / _BAND)
    passed = torch.nn.functional.pad(torch.nn.functional.pad(passed[..., :-1], (1, 0)), (0, 1), value=1.0)
    return (passed.diff(dim=-1) * ordered).sum(dim=-1)


def _margin(event: Event, values: Values, scales: Mapping[str, float], direction: float) -> Tensor:
    if not isinstance(event, Comparison):
        parts = torch.stack([_margin(part, values, scales, direction) for part in event.parts])
        return parts.amax(dim=0) if event.is_any else parts.amin(dim=0)
    sides = ((event.larger, direction), (event.smaller, -direction))
    larger, smaller = (values(side, lean) if isinstance(side, str) else side for side, lean in sides)
    scale = max(scales[side] for side, _ in sides if isinstance(side, str))
    return torch.as_tensor(larger - smaller) / scale + (0.0 if event.is_strict else _HAIR)
