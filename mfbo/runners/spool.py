"""Results on their way to a study's file.

Whatever makes a run writes its result here at once. So it survives the process that was to store it.
"""

import contextlib
import json
from pathlib import Path

from mfbo.runners.outcome import Order, Outcome, Run


class Spool:
    """Small files beside a study's. A study in memory has none."""

    def __init__(self, study: Path | None) -> None:
        self._study = study

    def keeping(self, run: Run, order: Order) -> Outcome:
        """Make a run, and keep its result. A failure may be a shutdown's doing, so it is not kept."""
        outcome = run(order)
        if self._study is not None and outcome.values:
            # A worker on another machine may not see the study's folder.
            with contextlib.suppress(OSError):
                write_outcome(self._file(order), outcome)
        return outcome

    def kept(self, order: Order) -> Outcome | None:
        return None if self._study is None else read_outcome(self._file(order))

    def discard(self, order: Order) -> None:
        if self._study is not None:
            self._file(order).unlink(missing_ok=True)

    def _file(self, order: Order) -> Path:
        assert self._study is not None
        return self._study.with_name(f"{self._study.name}-result-{order.id}-{order.stamp}")


def write_outcome(path: Path, outcome: Outcome) -> None:
    path.write_text(json.dumps(outcome), encoding="utf-8")


def read_outcome(path: Path) -> Outcome | None:
    """`None` if the file is absent, or was cut short."""
    try:
        return Outcome(*json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
