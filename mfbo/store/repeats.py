"""Telling runs that were added before from new replicates."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence


def already_present(
    rows: Sequence[Hashable], source: str, stored: Iterable[tuple[str, Hashable]], noisy: bool
) -> Counter[Hashable]:
    """How many times each of a file's rows is in the study already.

    An exact simulator's equal runs are one run, wherever they came from. A noisy one can return
    equal values, so its rows match only those of the same file: one of the same name, or one whose
    rows include all of these or are all among them.
    """
    groups: dict[str, Counter[Hashable]] = defaultdict(Counter)
    for name, row in stored:
        groups[name][row] += 1
    wanted, everything = Counter(rows), sum(groups.values(), Counter[Hashable]())
    if not noisy or wanted <= everything:
        return everything
    return sum((group for name, group in groups.items() if name == source or group <= wanted), Counter())
