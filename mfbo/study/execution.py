"""The loop behind `Study.run`: a free worker gets the next run at once."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from mfbo.errors import StorageError, StudyError
from mfbo.space.checks import positive
from mfbo.study.lease import is_held, lease
from mfbo.study.outcome import Outcome
from mfbo.study.trial import Trial
from mfbo.study.workers import Inline, Pool, executor_and_size

if TYPE_CHECKING:
    from mfbo.study.study import Study

_HOPELESS = 8  # If so many runs fail before any succeeds, the fault is taken to be in the set-up.


def run(
    study: "Study", simulator: Callable[..., Any], workers: int, executor: Any, progress: bool, timeout: float | None
) -> None:
    outcomes: list[Outcome] = []

    def record(trial: Trial, outcome: Outcome) -> None:
        try:
            study._tell(trial.id, outcome)
        except StorageError as error:
            raise StorageError(f"{error} Trial {trial.id} gave {outcome.value}; tell it once there is room.") from error
        outcomes.append(outcome)

    timeout = None if timeout is None else positive(timeout, "timeout")
    if executor is not None:
        executor, workers = executor_and_size(executor, workers)
    inline = workers == 1 and executor is None and timeout is None
    pool: Inline | Pool = Inline(simulator, record) if inline else Pool(simulator, record, workers, executor, timeout)
    with lease(study._store.path) as owner, contextlib.closing(pool), _progress_bar(study, progress) as show:
        orphans = _adopt_orphans(study, owner)
        while True:
            hopeless = len(outcomes) >= _HOPELESS and all(outcome.value is None for outcome in outcomes)
            hopeless = hopeless and not any(trial.state == "done" and not trial.added for trial in study.trials)
            while not hopeless and pool.running < pool.size and (trials := orphans or study._ask(1, owner)):
                pool.start(trials.pop(0))
            if not pool.running:
                break
            pool.wait()
            show()
    trials = study.trials
    if hopeless or (trials and all(trial.state == "failed" for trial in trials)):
        failed = [trial for trial in trials if trial.state == "failed" and not trial.added] or trials
        first = failed[-len(outcomes) :][0]
        raise StudyError(
            f"All {len(failed)} runs failed, so the study stopped. Trial {first.id}, at {first.params}:\n{first.reason}"
        )


def _adopt_orphans(study: "Study", owner: str) -> list[Trial]:
    """Take over the runs of calls that have ended. They are charged already."""
    store = study._store
    with store.writing() as transaction:
        dead = {
            token for token in {origin.owner for origin in store.origins} if token and not is_held(store.path, token)
        }
        orphans = [
            t
            for t, origin in zip(store.trials, store.origins, strict=True)
            if t.state == "pending" and origin.owner in dead
        ]
        transaction.adopt([trial.id for trial in orphans], owner)
    return orphans


@contextlib.contextmanager
def _progress_bar(study: "Study", wanted: bool) -> Any:
    if not wanted:
        yield lambda: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| spent {n:.4g} of {total:.4g} [{elapsed}{postfix}]"
    with tqdm(total=study.budget, initial=min(study.spent, study.budget), bar_format=layout) as bar:

        def show() -> None:
            states = [trial.state for trial in study.trials]
            failed = f", {states.count('failed')} failed" if "failed" in states else ""
            bar.set_postfix_str(f"{states.count('done')} runs{failed}", refresh=False)
            bar.update(min(study.spent, study.budget) - bar.n)

        yield show
