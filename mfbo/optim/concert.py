"""Several of SciPy's searches at once, so that one batched evaluation serves them all.

SciPy calls the function and cannot be paused, so each search has a thread, which waits at each call.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from queue import SimpleQueue
from typing import Generic, TypeVar

import numpy as np

Answer = TypeVar("Answer")
Search = Callable[[Callable[[np.ndarray], Answer]], object]
"""It is given the function to call."""

Evaluate = Callable[[Mapping[int, np.ndarray]], Sequence[Answer]]
"""From the points that some searches ask about, by their positions, to the answers in the same order."""


class _CancelledError(Exception):
    """Ends a search whose points will not be evaluated."""


def in_concert(searches: Sequence[Search[Answer]], evaluate: Evaluate[Answer]) -> None:
    """Run the searches to their ends. Only one thread runs at a time, and `evaluate` is called in this one."""
    if len(searches) == 1:
        searches[0](lambda point: evaluate({0: point})[0])
        return
    paused = [_Paused(search) for search in searches]
    try:
        asked = {i: point for i, each in enumerate(paused) if (point := each.started()) is not None}
        while asked:
            answers = zip(asked, evaluate(asked), strict=True)
            asked = {i: point for i, answer in answers if (point := paused[i].resumed(answer)) is not None}
    finally:
        for each in paused:
            each.cancel()


class _Paused(Generic[Answer]):
    def __init__(self, search: Search[Answer]) -> None:
        self._questions: SimpleQueue[np.ndarray | Exception | None] = SimpleQueue()
        self._answers: SimpleQueue[list[Answer]] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=(search,), daemon=True)

    def started(self) -> np.ndarray | None:
        """The first point that it asks about, or `None` once it has ended."""
        self._thread.start()
        return self._next()

    def resumed(self, answer: Answer) -> np.ndarray | None:
        self._answers.put([answer])
        return self._next()

    def cancel(self) -> None:
        self._answers.put([])

    def _next(self) -> np.ndarray | None:
        if isinstance(question := self._questions.get(), Exception):
            raise question
        return question

    def _run(self, search: Search[Answer]) -> None:
        try:
            search(self._ask)
        except Exception as error:
            self._questions.put(error)
        else:
            self._questions.put(None)

    def _ask(self, point: np.ndarray) -> Answer:
        self._questions.put(point)
        if not (answers := self._answers.get()):
            raise _CancelledError
        return answers[0]
