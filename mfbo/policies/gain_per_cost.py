"""The affordable runs with the most gain per unit of cost."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from mfbo.acquisition import MaxRateSUR
from mfbo.acquisition.rate import Cost
from mfbo.fitting.stages import MANY_POINTS
from mfbo.goals import GOALS
from mfbo.models.adapter import unchanging
from mfbo.numerics.linalg import concatenate
from mfbo.numerics.random import forked
from mfbo.optim.domain import Domain
from mfbo.optim.search import Effort, Search, preferences_of
from mfbo.planning.failures import clear_of_failures
from mfbo.planning.situation import Situation
from mfbo.policies.criteria import Criterion, CriterionOf
from mfbo.policies.policy import Policy, Wrapper, one_by_one

_BESIDE_CANDIDATES = 32
_UNLUCKY = 3  # Failures in a row.
_RESUMED = 128  # The latest runs, which a search considers going on with.


class GainPerCost(Policy):
    """Maximises a criterion over the inputs and the fidelity."""

    def __init__(self, criterion_of: CriterionOf) -> None:
        self._criterion_of = criterion_of

    def propose(self, situation: Situation, n: int) -> Tensor:
        is_the_goals = situation.setting.acquisition is None and type(situation.goal) in GOALS
        with unchanging(situation.model()) if is_the_goals else contextlib.nullcontext():
            criterion = self._criterion_of(situation)
            if criterion.takes_pending or n == 1:
                return search(situation, criterion, n)
        return one_by_one(
            situation, n, lambda now: search(now, criterion if now is situation else self._criterion_of(now), 1)
        )


def search(
    situation: Situation,
    criterion: Criterion,
    n: int,
    cost: Cost | None = None,
    reserve: Cost | None = None,
    avoid: Tensor | None = None,
) -> Tensor:
    """The n best runs that the budget affords, at the situation's levels.

    Args:
        cost, reserve: What divides the gain, and what a run needs of the budget. The default is its own cost.
        avoid: Runs not to repeat. The default is all trials, or a noisy simulator's failed ones.
    """
    effort = _effort(situation) if criterion.has_gradient else replace(_effort(situation), restarts=0)
    if criterion.candidates is not None:  # The search is needed only if those may not be run.
        effort = replace(effort, raw_samples=min(effort.raw_samples, _BESIDE_CANDIDATES), restarts=1)
    with unchanging(criterion.acquisition), forked(situation.own_seed(3)):
        runs = _search_of(situation, criterion, cost, reserve, avoid)
        return runs.runs(n, _starts(situation, criterion), effort, situation.seed())


def block(situation: Situation, criterion: Criterion, count: int) -> tuple[Tensor, Tensor]:
    """Up to so many good runs that lie apart, from one search, and what they gain together.

    Their gains overlap. So every other run is scored with the rest under way, and counts for two.
    """
    acquisition, expected = criterion.acquisition, situation.costs.expected
    with torch.no_grad(), unchanging(acquisition), forked(situation.seed(3)):
        runs, rates = _search_of(situation, criterion).block(count, _starts(situation, criterion), situation.seed())
        alone = rates.exp() * expected(runs)
        if len(runs) < 2 or not criterion.takes_pending:
            return runs, alone.sum()
        pending = acquisition.X_pending
        acquisition.set_X_pending(runs[::2] if pending is None else torch.cat([pending.cpu(), runs[::2]]))
        added = acquisition(runs[1::2].unsqueeze(-2)).exp().nan_to_num(0)
        acquisition.set_X_pending(pending)
    return runs, alone[0] + 2 * added.sum()


def _search_of(
    situation: Situation,
    criterion: Criterion,
    cost: Cost | None = None,
    reserve: Cost | None = None,
    avoid: Tensor | None = None,
) -> Search:
    setting, history, costs, failures = situation.setting, situation.history, situation.costs, situation.avoided
    once, domain, hints = cost or costs.expected, _domain(situation), criterion.hints

    def price(X: Tensor) -> Tensor:
        return once(X) if failures is None else once(X) * failures.tries(X)

    if avoid is None and (len(history.failed) or not setting.noisy):
        avoid = history.failed if setting.noisy else history.tried
    return Search(
        MaxRateSUR(criterion.acquisition, price) if criterion.per_cost else criterion.acquisition,
        domain,
        torch.float64,
        reserve or costs.ceiling,
        history.X.new_tensor(history.left),
        avoid,
        [*situation.preferences, *preferences_of(hints)],
    )


def _starts(situation: Situation, criterion: Criterion) -> Tensor | None:
    setting, history, domain, hints = situation.setting, situation.history, _domain(situation), criterion.hints
    starts = None if hints.starts is None else domain.starts_from(hints.starts.cpu(), setting.fidelity.codes)
    if setting.fidelity.resumes and setting.fidelity.codes:  # Only a run at exactly the same inputs is cheaper.
        again = domain.starts_from(history.X[..., -_RESUMED:, :], setting.fidelity.codes)
        starts = again if starts is None else concatenate([starts, again], dim=-2)
    if criterion.candidates is not None:
        found = domain.rounded(criterion.candidates)
        starts = found if starts is None else torch.cat([starts, found])
    return starts


@torch.no_grad()
def gains(situation: Situation, criterion: Criterion) -> tuple[Tensor, Tensor]:
    """The costs and the gains of runs such as a search would begin with."""
    domain, starts = _domain(situation), criterion.hints.starts
    pool = domain.spread(_effort(situation).raw_samples, situation.seed())
    if starts is not None:
        pool = torch.cat([pool, domain.starts_from(starts.cpu(), situation.setting.fidelity.codes)])
    return situation.costs.expected(pool), criterion.acquisition(pool.unsqueeze(-2)).exp()


def _domain(situation: Situation) -> Domain:
    """A pool is tried at a few step sizes of a range."""
    setting = situation.setting
    return Domain.of_runs(
        setting, setting.bounds, situation.levels or (setting.pool and setting.fidelity.codes) or None
    )


def _effort(situation: Situation) -> Effort:
    """A point costs the square of the number of runs to score, so a large study scores fewer."""
    d, levels = situation.setting.d, situation.levels
    free_columns = situation.setting.bounds.shape[-1] if levels is None else d
    per_level = max(
        32 if len(levels or ()) > 8 else 64,
        (256 if situation.history.finished > MANY_POINTS else 512) // len(levels or [0]),
    )
    evaluations = min(2 + 2 * d, 6 + d // 2, 20)
    return Effort(min(32 * free_columns**2, per_level), restarts=4, iterations=evaluations, tolerance=1e-3)


class AvoidingFailures(Wrapper):
    """A run costs its expected number of tries, and none is made where it is likelier to fail than to finish.

    The response is never learned where runs fail, so the gain there stays large. Only a wall keeps a study out.
    Runs that close in on that wall may fail many times in a row. One further back then shows that this is no outage.
    """

    def propose(self, situation: Situation, n: int) -> Tensor:
        if (failures := situation.failures) is not None:
            situation = replace(situation, avoided=failures).preferring(lambda X, _: failures.allowed(X))
            if len(situation.history.latest_failures) >= _UNLUCKY:
                situation = situation.preferring(clear_of_failures(situation.setting, situation.history))
        return self.inner.propose(situation, n)
