"""The loop behind `Study.run`: a free worker gets the next run at once."""

import contextlib
import itertools
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mfbo.errors import DataWarning, StorageError, StudyError
from mfbo.runners.detached import Detached, Function, Local
from mfbo.runners.outcome import Order, Outcome, Run
from mfbo.runners.program import Program
from mfbo.runners.slurm import Queue, Slurm
from mfbo.runners.spool import Spool
from mfbo.runners.workers import Inline, Pool, Record
from mfbo.space.fidelity import Level
from mfbo.store.lease import lease
from mfbo.store.trial import shown
from mfbo.study.ledger import Ledger

# So many runs without an output stop a study. Fewer do if the program prints a label that is nearly its name.
_RUNS, _RUNS_IF_MISSPELT = 5, 3
_DEAR_RUNS = 2

# So many failures in a row are taken to be a fault in the set-up. A design goes blindly, so it is allowed more.
_STREAK, _STREAK_IN_THE_DESIGN = 5, 8
_SHOWN_EVERY = 50  # Runs of a block.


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


def run(
    ledger: Ledger,
    simulator: Run | Program,
    workers: int,
    executor: Any,
    progress: bool,
    timeout: float | None,
    asks: bool,
) -> None:
    """Make the runs that are pending or to be retried, and then new ones if it `asks`."""
    told: list[int] = []
    spool = Spool(ledger.store.path)
    lacking = LackingOutputs(ledger)

    def record(order: Order, outcome: Outcome) -> None:
        try:
            ledger.tell(order.id, outcome)
        except StorageError as error:
            raise StorageError(
                f"{error} Trial {order.id} gave {shown(outcome.values)}; tell it once there is room."
            ) from error
        except StudyError:
            if ledger.trials[order.id].state == "pending":  # Otherwise it was abandoned or told meanwhile.
                raise
        told.append(order.id)
        lacking.note(order.id, outcome)
        spool.discard(order)

    pools = _pool(ledger, simulator, spool, record, workers, executor, timeout)
    with lease(ledger.store.path) as owner, pools as pool, _progress_bar(ledger, progress) as show:
        waiting, streak = deque(ledger.adopt_orphans(owner)), list[int]()
        is_a_block, started = False, set[int]()
        while True:
            while pool.running < pool.size and not lacking.never_given():
                # A block goes blindly, and so may fail many times in a row. It is nearly free.
                if not (is_a_block and waiting) and (streak := _streak(ledger, told)):
                    break
                if not waiting:
                    waiting.extend(ledger.ask(1, owner, takes_blocks=True) if asks else ledger.retried(1, owner))
                    is_a_block = len(waiting) > 1
                # A run that resumes is charged as if it went on from the shorter one, and so waits for it.
                if not waiting or (pool.running and ledger.awaited_by(waiting[0].id) & started):
                    break
                order = ledger.order(waiting.popleft().id)
                if (outcome := spool.kept(order)) is not None:
                    record(order, outcome)
                elif ledger.can_start(order.id):
                    started.add(order.id)
                    pool.start(order)
            if not pool.running:
                break
            pool.wait()
            if not (is_a_block and len(waiting) % _SHOWN_EVERY):
                show()
    _raise_if_failing(ledger, streak)
    lacking.report()


@contextlib.contextmanager
def _pool(
    ledger: Ledger,
    simulator: Run | Program,
    spool: Spool,
    record: Record,
    workers: int,
    executor: Any,
    timeout: float | None,
) -> Iterator[Inline | Pool]:
    with contextlib.ExitStack() as stack:
        if isinstance(simulator, Program) or isinstance(executor, Slurm):
            if timeout is not None:
                raise ValueError("On Slurm a run's limit is its job's. Pass time= to mfbo.Slurm, and no timeout.")
            executor, detached = (
                stack.enter_context(ThreadPoolExecutor(workers)),
                _detached(ledger, simulator, executor),
            )
            stack.callback(detached.leave)
            make: Run = detached
        else:
            make = partial(spool.keeping, simulator)
        is_inline = workers == 1 and executor is None and timeout is None
        pool = Inline(make, record) if is_inline else Pool(make, record, workers, executor, timeout)
        stack.callback(pool.close)
        yield pool


def _detached(ledger: Ledger, simulator: Run | Program, slurm: Slurm | None) -> Detached:
    path, fidelity = ledger.store.path, ledger.strategy.setting.fidelity
    if slurm is None:
        assert isinstance(simulator, Program)
        return Detached(simulator.root, simulator, Local())
    fidelity = next(iter(fidelity.parts), fidelity)  # A job's resources go by the first parameter.
    levels: list[Level | None] = [fidelity.decode(code) for code in fidelity.choices or fidelity.codes]
    for level in levels or [None]:
        slurm.parameters(level)
    queue = Queue(slurm, next(iter(fidelity.names), None))
    if isinstance(simulator, Program):
        return Detached(simulator.root, simulator, queue)
    root = slurm.folder or (Path("mfbo-runs").resolve() if path is None else path.with_name(f"{path.stem}-runs"))
    return Detached(root, Function(simulator), queue)


def _streak(ledger: Ledger, told: list[int]) -> list[int]:
    """This call's latest runs, if so many of them have failed in a row that it should stop."""
    trials = ledger.store.trials
    failed = list(itertools.takewhile(lambda id_: trials[id_].state == "failed", reversed(told)))
    chosen = sum(id_ >= sum(ledger.strategy.design.sizes) for id_ in failed)
    return failed[::-1] if chosen >= _STREAK or len(failed) >= _STREAK_IN_THE_DESIGN else []


def _raise_if_failing(ledger: Ledger, streak: list[int]) -> None:
    trials = ledger.trials
    have_all_failed = bool(trials) and all(trial.state == "failed" for trial in trials)
    if streak or have_all_failed:
        first = trials[streak[0] if streak else 0]
        count = f"All {len(trials)}" if have_all_failed else f"The last {len(streak)}"
        raise StudyError(
            f"{count} runs failed, so the study stopped. Trial {first.id}, at {first.params}:\n{first.reason}\n"
            "Once the cause is put right, study.retry() or `mfbo retry` has them made again, at no further cost."
        )


@contextlib.contextmanager
def _progress_bar(ledger: Ledger, wanted: bool) -> Any:
    if not (wanted and ledger.budget):
        yield lambda: None
        return
    layout = "{percentage:3.0f}%|{bar}| spent {n:.4g} of {total:.4g} [{elapsed}{postfix}]"
    with tqdm(total=ledger.budget, initial=min(ledger.spent, ledger.budget), bar_format=layout) as bar:

        def show() -> None:
            states = [trial.state for trial in ledger.trials]
            failed = f", {states.count('failed')} failed" if "failed" in states else ""
            bar.set_postfix_str(f"{states.count('done')} runs{failed}", refresh=False)
            bar.update(min(ledger.spent, ledger.budget) - bar.n)

        yield show
