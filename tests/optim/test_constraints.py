import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.models.deterministic import GenericDeterministicModel

from mfbo.optim import choose_runs
from tests.support import close, rand, tensor

BOX = tensor([[0, 0, 0], [1, 1, 1]])
UPHILL = PosteriorMean(GenericDeterministicModel(lambda X: X @ X.new_tensor([[1.0], [2.0], [2.0]])))
COLUMNS = torch.tensor([0, 1, 2])


@pytest.mark.parametrize(
    ("constraints", "best"),
    [
        ({"inequality_constraints": [(COLUMNS, tensor([-1, -1, -4]), -1.5)]}, [0.5, 1, 0]),
        ({"equality_constraints": [(COLUMNS, tensor([1, 1, 4]), 1.5)]}, [0.5, 1, 0]),
        ({"nonlinear_inequality_constraints": [(lambda x: 0.36 - x @ x, True)]}, [0.2, 0.4, 0.4]),
    ],
)
def test_the_search_reaches_an_optimum_on_the_edge(constraints, best):
    close(choose_runs(UPHILL, BOX, seed=0, **constraints)[0], best, rtol=0, atol=0.01)


def test_constraints_sift_candidates():
    candidates = rand(50, 3)
    (run,) = choose_runs(UPHILL, candidates=candidates, inequality_constraints=[(COLUMNS[:1], tensor([-1]), -0.2)])
    kept = candidates[candidates[:, 0] <= 0.2]
    assert run.equal(kept[UPHILL(kept.unsqueeze(-2)).argmax()])


def test_many_categories_are_searched_without_listing_their_combinations():
    scored, wanted = [], tensor([3, 0, 7, 5])

    def matches(X):
        scored.append(X.shape[:-1].numel())
        return (X[..., :4] == wanted).sum(dim=-1, keepdim=True) - (X[..., 4:] - 0.3).square()

    box = tensor([[0] * 5, [9] * 4 + [1]])
    (run,) = choose_runs(PosteriorMean(GenericDeterministicModel(matches)), box, categorical_dims=range(4), seed=0)
    close(run, [3, 0, 7, 5, 0.3], atol=1e-3)
    assert sum(scored) < 2000
