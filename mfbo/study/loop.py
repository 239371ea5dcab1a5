"""The loop behind `Study.run`: a free worker gets the next run at once."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from mfbo.checks import positive
from mfbo.errors import StorageError, StudyError
from mfbo.runners.outcome import Outcome, call
from mfbo.runners.workers import Inline, Pool, executor_and_size
from mfbo.store.lease import lease
from mfbo.store.trial import Trial
from mfbo.study.ledger import Ledger

_HOPELESS = 8  # If so many runs fail before any succeeds, the fault is taken to be in the set-up.


def run(
    ledger: Ledger,
    simulator: Callable[..., Any],
    keywords: list[str],
    workers: int,
    executor: Any,
    progress: bool,
    timeout: float | None,
) -> None:
    outcomes: list[Outcome] = []

    def record(trial: Trial, outcome: Outcome) -> None:
        try:
            ledger.tell(trial.id, outcome)
        except StorageError as error:
            raise StorageError(
                f"{error} Trial {trial.id} gave {outcome.values}; tell it once there is room."
            ) from error
        outcomes.append(outcome)

    timeout = None if timeout is None else positive(timeout, "timeout")
    if executor is not None:
        executor, workers = executor_and_size(executor, workers)
    make = functools.partial(call, simulator, keywords, ledger.planner.setting.outputs.sizes)
    inline = workers == 1 and executor is None and timeout is None
    pool: Inline | Pool = Inline(make, record) if inline else Pool(make, record, workers, executor, timeout)
    with lease(ledger.store.path) as owner, contextlib.closing(pool), _progress_bar(ledger, progress) as show:
        orphans = ledger.adopt_orphans(owner)
        while True:
            hopeless = _is_hopeless(ledger, outcomes)
            while not hopeless and pool.running < pool.size and (trials := orphans or ledger.ask(1, owner)):
                pool.start(trials.pop(0))
            if not pool.running:
                break
            pool.wait()
            show()
    trials = ledger.trials
    if hopeless or (trials and all(trial.state == "failed" for trial in trials)):
        failed = [trial for trial in trials if trial.state == "failed" and not trial.added] or trials
        first = failed[-len(outcomes) :][0]
        raise StudyError(
            f"All {len(failed)} runs failed, so the study stopped. Trial {first.id}, at {first.params}:\n{first.reason}"
        )


def _is_hopeless(ledger: Ledger, outcomes: list[Outcome]) -> bool:
    if len(outcomes) < _HOPELESS or any(outcome.values for outcome in outcomes):
        return False
    return not any(trial.state == "done" and not trial.added for trial in ledger.trials)


@contextlib.contextmanager
def _progress_bar(ledger: Ledger, wanted: bool) -> Any:
    if not wanted:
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
