import torch

import mfbo
from mfbo.goals.optima.search import TrustRegion
from mfbo.space.inputs import Inputs


def test_it_reaches_to_the_nearest_runs_and_leaves_categories_and_one_whole_step_free():
    inputs = Inputs({"x": (0, 10), "n": mfbo.Integer(0, 4), "kind": mfbo.Categorical(list("abc"))})
    runs = torch.tensor([[x, 2, i % 3] for i, x in enumerate([0.5, 0.4, 0.7, 0.9, 1.5, 9])], dtype=torch.float64)
    region = TrustRegion.around(runs[:1], runs, inputs)
    assert torch.cat([region.low, region.high]).tolist() == [[0, 1, 0], [1.5, 3, 2]]
    assert region.contains(runs).tolist() == [True] * 5 + [False]
