import pytest
import scipy
import torch
from botorch.generation.gen import get_reasons_against_fast_path
from botorch.optim import optimize_acqf_mixed

from mfbo.acquisition import MaxRateSUR, VarianceSUR
from mfbo.numerics.random import forked
from mfbo.optim import choose_runs
from mfbo.optim.climb import climb
from mfbo.optim.domain import Domain
from tests.support import at, close, fitted, points, rand, tensor

BOUNDS = tensor([[0, 0, 1], [1, 1, 2]])


def rate(dear=10.0, kind="autoregressive"):
    return MaxRateSUR(VarianceSUR(fitted(kind), points(kind, 40)), lambda X: torch.where(X[..., -1] == 2, dear, 1.0))


def test_the_choice_is_as_good_as_a_dense_search_and_as_botorchs_own():
    acquisition, state = rate(), torch.get_rng_state()
    best = acquisition(choose_runs(acquisition, BOUNDS, levels=[1, 2], seed=0)[None])
    assert torch.equal(state, torch.get_rng_state())
    assert best >= acquisition(torch.cat([at(rand(3000, 1, 2), level) for level in (1, 2)])).max() - 1e-4
    with forked(0):
        _, theirs = optimize_acqf_mixed(acquisition, BOUNDS, 1, 4, [{2: 1.0}, {2: 2.0}], raw_samples=64)
    assert best >= theirs - 1e-3


def test_a_start_with_no_gradient_does_not_hold_the_others_back():
    def value(X):
        return -(X - 0.4).square().sum(dim=(-2, -1)) + 0 * (X[..., 0, 0] - 0.1).sqrt()

    domain = Domain(tensor([[0, 0], [1, 1]]), None, -1, [])
    close(climb(value, tensor([[0.05, 0.5], [0.9, 0.9]]), domain, 40, 1e-12), [[0.05, 0.5], [0.4, 0.4]], atol=1e-5)


def test_each_model_of_a_batch_climbs_its_own_hill():
    tops, domain = rand(5, 1, 2), Domain(tensor([[0, 0], [1, 1]]), None, -1, [])
    found = climb(lambda X: -(X - tops).square().sum(dim=(-2, -1)), rand(3, 5, 2, seed=1), domain, 40, 1e-12)
    close(found, tops[:, 0].expand(3, 5, 2), atol=1e-5)


def test_the_choice_is_the_same_at_a_scipy_that_botorch_does_not_know(monkeypatch):
    known = choose_runs(rate(), BOUNDS, 2, levels=[1, 2], seed=0)
    monkeypatch.setattr(scipy, "__version__", "1.99.0")
    assert get_reasons_against_fast_path("L-BFGS-B", True, {}, None)
    assert torch.equal(choose_runs(rate(), BOUNDS, 2, levels=[1, 2], seed=0), known)


def test_the_costs_decide_the_level():
    assert [choose_runs(rate(dear), BOUNDS, levels=[1, 2], seed=0)[0, 2] for dear in (1.0, 1000.0)] == [2, 1]


@pytest.mark.parametrize(("budget", "levels"), [(2.5, [2, 1]), (1.2, [1]), (0.5, [])])
def test_a_batch_holds_only_what_the_budget_affords(budget, levels):
    acquisition = rate(1.4)
    assert choose_runs(acquisition, BOUNDS, 4, levels=[1, 2], budget=budget, seed=0)[:, 2].tolist() == levels
    assert acquisition.X_pending is None


def test_a_range_of_fidelity_is_searched_within_the_budget():
    acquisition = MaxRateSUR(VarianceSUR(fitted("additive"), points("additive", 40)), lambda X: X[..., -1] ** -0.02)
    bounds = tensor([[0, 0, 0.1], [1, 1, 1]])
    dense = rand(4000, 1, 3) * bounds.diff(dim=0) + bounds[0]
    for finest in (0.1, 0.3):
        runs = choose_runs(acquisition, bounds, budget=finest**-0.02, seed=0)
        assert runs[0, 2] >= finest - 1e-9
        assert acquisition(runs[None]) >= acquisition(dense[dense[:, 0, 2] >= finest]).max() - 1e-3


def test_a_pool_gives_its_best_member_first_and_no_repeats():
    acquisition, pool = rate(), points("autoregressive", 4, seed=7)
    runs = choose_runs(acquisition, candidates=pool, q=9, avoid=pool[:0])
    assert torch.equal(runs[0], pool[acquisition(pool[:, None]).argmax()]) and len(runs.unique(dim=0)) == len(runs) == 4
