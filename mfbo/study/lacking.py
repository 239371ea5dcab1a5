"""Stopping a study whose runs end well, but never give an output that its goal needs."""

import warnings

from mfbo.errors import DataWarning, StudyError
from mfbo.runners.outcome import Outcome
from mfbo.study.ledger import Ledger

# So many runs without an output stop a study. Fewer do if the program prints a label that is nearly its name.
_RUNS, _RUNS_IF_MISSPELT = 5, 3
_DEAR_RUNS = 2


class LackingOutputs:
    """Follows the runs of one call of `Study.run`, so that a call with a mended simulator starts afresh."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._done: list[int] = []
        self._misspelt: dict[str, str] = {}

    def note(self, id_: int, outcome: Outcome) -> None:
        if outcome.values:
            self._misspelt |= outcome.misspelt
            self._done.append(id_)

    def never_given(self) -> str | None:
        """One of the goal's outputs that no trial has, once enough runs have been made to give up on it."""
        for name in filter(self._is_lacking, self._ledger.strategy.needs.outputs):
            if name in self._misspelt and len(self._done) >= _RUNS_IF_MISSPELT:
                return name
            if len(self._done) >= _RUNS and self._has_tried_the_dear_level():
                return name
        return None

    def report(self) -> None:
        """Raise an error for an output that the goal needs, and warn of any other that seems misspelt."""
        if (name := self.never_given()) is not None:
            raise StudyError(
                f"No run has given {name!r}, which the goal needs, so the study stopped after {len(self._done)}. "
                f"{self._cause(name)} Put that right and run again. The runs so far keep their other outputs, "
                "and study.correct() or `mfbo correct` can add this one."
            )
        for name in filter(self._is_lacking, self._misspelt):
            warnings.warn(f"No run has given {name!r}. {self._cause(name)}", DataWarning, stacklevel=4)

    def _is_lacking(self, name: str) -> bool:
        return not any(name in trial.values for trial in self._ledger.store.trials)

    def _has_tried_the_dear_level(self) -> bool:
        """A cheap code may not compute every output, so its runs in the initial design prove nothing."""
        design, trials = self._ledger.strategy.design, self._ledger.store.trials
        if not design.codes or sum(id_ >= sum(design.sizes) for id_ in self._done) >= _RUNS:
            return True
        dearest = [code for code, size in zip(design.codes, design.sizes, strict=True) if size][-1:]
        fidelity = self._ledger.strategy.setting.fidelity
        codes = [fidelity.encode(fidelity.level_of(trials[id_].params)) for id_ in self._done]
        return sum(code in dearest for code in codes) >= _DEAR_RUNS

    def _cause(self, name: str) -> str:
        if name in self._misspelt:
            return f"The program prints {self._misspelt[name]!r}. Is that meant to be {name!r}?"
        return "Each time it was absent, or not a finite number."
