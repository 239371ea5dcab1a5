"""A run's results, as they are typed."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfbo.checks import known_name
from mfbo.runners.outcome import Outcome, checked
from mfbo.runners.results import Reader
from mfbo.store.layout import Layout
from mfbo.store.trial import Sizes
from mfbo.tables.text import folded, number


def told(args: Namespace, layout: Layout) -> Outcome:
    """A run's result: from a number, from words such as `mass=1.2`, or from `@file`."""
    words, sizes = [args.value, *args.more], layout.sizes
    variance = None if args.variance is None else _by_name(args.variance.split(), sizes)
    cost = None if args.cost is None else number(args.cost, ".")
    if len(words) == 1 and words[0].startswith("@"):
        value, in_file, its_cost = Reader(sizes, None, layout.names).read(Path(words[0][1:]))
        return checked(sizes, value, in_file if variance is None else variance, its_cost if cost is None else cost)
    return checked(sizes, _by_name(words, sizes), variance, cost)


def _by_name(words: Sequence[str], sizes: Sizes) -> Any:
    if len(words) == 1 and "=" not in words[0]:
        value = _numbers(words[0], next(iter(sizes.values())) if sizes and len(sizes) == 1 else None)
        if sizes is None or len(sizes) == 1 or value != value:  # NaN marks the whole run failed.
            return value
    if sizes is None:
        raise ValueError(f"This study has one output, so give one number; got {' '.join(words)!r}.")
    spelled, values = {folded(name): name for name in sizes}, {}
    for word in words:
        given, sign, text = word.rpartition("=")
        if not sign:
            raise ValueError(f"Give each output by name, as in {next(iter(sizes))}=1.5; got {word.strip()!r}.")
        name = known_name(spelled.get(folded(given), given), sizes, "one of the outputs")
        if name in values:
            raise ValueError(f"{name!r} is given twice.")
        values[name] = _numbers(text, sizes[name])
    return values


def _numbers(text: str, size: int | None) -> float | list[float]:
    if size is None or folded(text) == "nan":
        return number(text, ".")
    return [number(part, ".") for part in text.strip("[] ").split(",")]
