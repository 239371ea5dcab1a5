"""The slopes that a run returned, checked. Nothing here imports torch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mfbo.checks import known_name
from mfbo.store.trial import SINGLE_OUTPUT, Gradients, Sizes
from mfbo.tables.text import matching

GRADIENT = "gradient"

Unnamed = dict[str, dict[str, float] | list[float]]
"""By output: slopes by a name that is not yet checked, or in the order of the inputs. NaN is unknown."""


def read_gradient(sizes: Sizes, given: Any) -> Unnamed:
    """A run's `gradient` as plain numbers. One for a study's only output need not name it."""
    names = [name for name, size in (sizes or {SINGLE_OUTPUT: None}).items() if size is None]
    if given is None:
        return {}
    is_by_output = hasattr(given, "keys") and any(map(_holds_several, _items(given).values()))
    if not is_by_output and len(sizes or [SINGLE_OUTPUT]) == 1 == len(names):
        return {names[0]: _slopes(given)}
    if not hasattr(given, "keys"):
        raise TypeError(f"A run's gradient must be a dict with some of the keys {names}; got {repr(given)[:200]}.")
    found = {}
    for key, slopes in _items(given).items():
        if (sizes or {}).get(key):
            raise ValueError(f"The curve {key!r} takes no gradient.")
        if slopes is not None:
            found[known_name(matching(str(key), names) or key, names, "one of the outputs")] = _slopes(slopes)
    return found


def by_input(gradients: Unnamed, inputs: Sequence[str]) -> Gradients:
    """With the inputs' own names, and without the slopes that are unknown."""
    found = {}
    for output, slopes in gradients.items():
        if isinstance(slopes, list) and len(slopes) != len(inputs):
            raise ValueError(
                f"A gradient that is a list must have a slope for each of {list(inputs)}; got {len(slopes)}."
            )
        pairs = zip(inputs, slopes, strict=True) if isinstance(slopes, list) else slopes.items()
        named = {known_name(matching(key, inputs) or key, inputs, "one of the inputs"): slope for key, slope in pairs}
        if len(named) < len(slopes):
            raise ValueError(f"A gradient names an input twice; got {list(slopes)}.")
        found[output] = {name: named[name] for name in inputs if math.isfinite(named.get(name, math.nan))}
    return {output: slopes for output, slopes in found.items() if slopes}


def _items(named: Any) -> Mapping[Any, Any]:
    return {key: named[key] for key in named.keys()}  # noqa: SIM118


def _holds_several(item: Any) -> bool:
    return hasattr(item, "keys") or isinstance(item, list | tuple) or math.prod(getattr(item, "shape", ())) > 1


def _slopes(given: Any) -> dict[str, float] | list[float]:
    try:
        if hasattr(given, "keys"):
            return {str(key): _slope(item) for key, item in _items(given).items()}
        entries = given.reshape(-1).tolist() if hasattr(given, "reshape") else given
        return list(map(_slope, entries if isinstance(entries, list | tuple) else [entries]))
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise TypeError(
            f"A gradient must hold one number for each input, by name or in order; got {repr(given)[:200]}."
        ) from None


def _slope(item: Any) -> float:
    if isinstance(item, str | bytes | bool):
        raise TypeError
    return math.nan if item is None else float(item.item() if hasattr(item, "item") else item)
