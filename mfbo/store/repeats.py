"""Telling runs that were added before from new replicates."""

import json
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence

from mfbo.store.formats import Record


def run_key(params: Mapping[str, object], outputs: Mapping[str, object], variances: Mapping[str, object]) -> Hashable:
    """What is equal for two records of the same run. The parameters are as they are stored."""
    return (*params.values(), json.dumps([outputs, variances], sort_keys=True))


def earlier_results(corrections: Iterable[Record]) -> dict[int, list[Record]]:
    """The replaced records of each trial that has any."""
    by_trial = defaultdict(list)
    for old in corrections:
        by_trial[old.id].append(old)
    return dict(by_trial)


def run_keys(record: Record, earlier: Sequence[Record], names: Sequence[str]) -> list[Hashable]:
    """A `run_key` for each result that a trial has had, as the study would store it today. The present one is first.

    Args:
        earlier: The trial's replaced records. Only their results count, since an amendment restates the parameters.
        names: The study's outputs. An amendment may have dropped others, or renamed an only one.
    """
    keys = []
    for version in (record, *earlier):
        if version.state == "pending":
            continue
        spellings = [{name: name for name in names}]
        if version is not record and len(version.outputs) == 1:
            spellings += [{old: name} for old in version.outputs if old not in names for name in names]
        for spelling in spellings:
            outputs, variances = (
                {new: each[old] for old, new in spelling.items() if old in each}
                for each in (version.outputs, version.variances)
            )
            keys.append(run_key(record.params, outputs, variances))
    return keys


def already_present(
    rows: Sequence[Hashable], source: str, stored: Iterable[tuple[str, Hashable]], noisy: bool
) -> Counter[Hashable]:
    """How many times each of a file's rows is in the study already.

    An exact simulator's equal runs are one run, wherever they came from. A noisy one can return
    equal values, so its rows match only those of the same file: one of the same name, one whose
    rows include all of these or are all among them, or one that is another version of it.
    """
    groups: dict[str, Counter[Hashable]] = defaultdict(Counter)
    for name, row in stored:
        groups[name][row] += 1
    wanted, everything = Counter(rows), sum(groups.values(), Counter[Hashable]())
    if not noisy or wanted <= everything:
        return everything
    same = (group for name, group in groups.items() if name == source or group <= wanted or _are_alike(group, wanted))
    return sum(same, Counter())


def _are_alike(old: Counter[Hashable], new: Counter[Hashable]) -> bool:
    """Whether two tables share too many runs for chance: most of the smaller, counting equal results once.

    Replicates of an output with few values, such as 0 and 1, are often equal, but then so are their other rows.
    """

    def results(rows: Counter[Hashable]) -> int:
        return len({row[-1] if isinstance(row, tuple) else row for row in rows})

    shared = results(old & new)
    return shared > 1 and results(old | new) > 2 and 2 * shared > min(old.total(), new.total())
