"""Where the simulator fails."""

import bisect

import torch
from torch import Tensor

from mfbo.fitting.fit import fit
from mfbo.models import KrigingGP
from mfbo.optim.search import Preference
from mfbo.planning.history import History
from mfbo.planning.setting import Setting

_NEARER = 1.5
_MOST = 200  # Of each outcome, the latest.


def believed_failures(setting: Setting, history: History) -> Tensor:
    """The failed runs that say something about where runs fail.

    A failure may be a passing one, such as a licence server's. It is confirmed by another that is nearer to it than
    about any finished run is, if some run finished between the two, so that they are not of one outage. Those that no
    run has finished since count for now: the next run then goes where it is safe, and shows whether the outage is over.
    """
    width, failed = setting.bounds.shape[-1], history.failed
    side = setting.bounds.diff(dim=0).masked_fill(setting.bounds.diff(dim=0) == 0, 1.0)
    bad, good = failed[:, :width] / side, history.X[:, :width] / side
    spell = failed.new_tensor([bisect.bisect(history.ids, id_) for id_ in history.failed_ids])
    witness = torch.cdist(bad, bad).masked_fill(spell == spell.unsqueeze(-1), torch.inf).amin(dim=-1)
    is_confirmed = witness < _NEARER * torch.cdist(bad, good).amin(dim=-1)
    return failed[is_confirmed | (spell == history.finished)]


def clear_of_failures(setting: Setting, history: History) -> Preference:
    """For the runs that are no nearer to any failed one than the nearest finished run is."""
    failed = history.failed[-_MOST:]
    nearest = _distances(setting, history.X, failed).amin(dim=0)
    return lambda X, _: (_distances(setting, X, failed) >= nearest).all(dim=-1)


def _distances(setting: Setting, X: Tensor, runs: Tensor) -> Tensor:
    """Between the inputs of `... x d` points and of n runs, as shares of the box. `... x n`."""
    return ((X[..., None, : setting.d] - runs[:, : setting.d]) / setting.inputs.side).norm(dim=-1)


def failure_warnings(setting: Setting, history: History, answer: Tensor | None) -> list[str]:
    """About a cheap level that always fails, the latest runs, and an answer that lies nearest to a failed run."""
    texts, fidelity = [], setting.fidelity
    for code in fidelity.separate_levels[:-1]:
        if (count := int((history.failed[:, -1] == code).sum())) > 1 and code not in history.X[:, -1]:
            level = f"{fidelity.name}={fidelity.decode(code)!r}"
            texts.append(f"All {count} runs with {level} failed, so the answer has no help from that level.")
    if len(latest := history.latest_failures) > 1:
        texts.append(f"The last {len(latest)} runs failed. If the cause has passed, retry has them made again.")
    if (trial := nearest_if_failed(setting, history, answer)) is not None:
        texts.append(f"The run nearest to the answer, trial {trial}, failed.")
    return texts


def nearest_if_failed(setting: Setting, history: History, answer: Tensor | None) -> int | None:
    """The id of the run that is nearest to an answer's inputs, if it failed."""
    if answer is None or not len(history.failed):
        return None
    to_failed, to_finished = (_distances(setting, answer, runs) for runs in (history.failed, history.X))
    return history.failed_ids[int(to_failed.argmin())] if to_failed.min() < to_finished.min() else None


class Failures:
    """Kriging on +1 for a finished run and -1 for a failed one.

    The kernel is the exponential one, which can follow a step. Its noise is inferred, so a failure
    among successes, such as a dead worker's, closes no region.
    """

    def __init__(self, setting: Setting, history: History, failed: Tensor) -> None:
        good, bad = history.X[-_MOST:], failed[-_MOST:]
        X = torch.cat([good, bad])[:, : setting.bounds.shape[-1]]
        self._good = history.X[:, : X.shape[-1]]
        labels = torch.cat([X.new_ones(len(good), 1), -X.new_ones(len(bad), 1)])
        self._belief = fit(
            KrigingGP(X, labels, bounds=setting.bounds, nu=0.5, categorical_features=setting.inputs.category_counts),
            starts=2,
        ).belief()

    def allowed(self, X: Tensor) -> Tensor:
        """Whether a run at each of `... x d` points is more likely to finish than to fail."""
        return self._margin(X) > 0

    def chance(self, X: Tensor) -> Tensor:
        """The chance that it fails, which is none where a point is `safe`."""
        return (0.5 - self._margin(X)).clamp(0, 1)

    def safe(self, X: Tensor) -> Tensor:
        """Whether each point is fit to be an answer: a run there has finished, or is three times as likely to."""
        finished = (X.unsqueeze(-2) == self._good).all(dim=-1).any(dim=-1)
        return finished | (self._margin(X) > 0.5)

    def tries(self, X: Tensor) -> Tensor:
        """The expected number of runs at each point for one to finish."""
        return 2 / (1 + self._margin(X).clamp(-0.98, 1))

    def _margin(self, X: Tensor) -> Tensor:
        return self._belief.project(X.reshape(-1, X.shape[-1]).cpu()).mean.reshape(X.shape[:-1]).to(X.device)


class FailureBook:
    """A study's model of its failures, which is fitted again only once the runs have changed."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._last: tuple[History, Failures | None] | None = None

    def given(self, history: History) -> Failures | None:
        if min(history.finished, len(history.failed)) == 0:
            return None
        if self._last is None or not self._last[0].has_the_runs_of(history):
            failed = believed_failures(self._setting, history)
            self._last = (history, Failures(self._setting, history, failed) if len(failed) else None)
        return self._last[1]
