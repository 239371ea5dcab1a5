import pytest
import torch

import mfbo
from mfbo.goals.optima.search import TrustRegion
from mfbo.models import KrigingGP
from mfbo.numerics.random import sobol
from mfbo.space.inputs import Inputs


def test_it_reaches_to_the_nearest_runs_and_leaves_categories_and_one_whole_step_free():
    inputs = Inputs({"x": (0, 10), "n": mfbo.Integer(0, 4), "kind": mfbo.Categorical(list("abc"))})
    runs = torch.tensor([[x, 2, i % 3] for i, x in enumerate([0.5, 0.4, 0.7, 0.9, 1.5, 9])], dtype=torch.float64)
    region = TrustRegion.around(runs[:1], runs, inputs, neighbours=len(inputs) + 1)
    assert torch.cat([region.low, region.high]).tolist() == [[0, 1, 0], [1.5, 3, 2]]
    assert region.contains(runs).tolist() == [True] * 5 + [False]


def test_the_region_binds_at_most_every_other_one_of_the_runs_made_at_once():
    X = torch.cat([sobol(8, 2, 0), 0.35 + 0.05 * sobol(4, 2, 1)])
    Y = (X - 0.3).square().sum(dim=-1, keepdim=True)
    bounds, corner = X.new_tensor([[0, 0], [1, 1]]), X.new_ones(1, 2)
    gain = mfbo.Minimize().acquisition(mfbo.fit(KrigingGP(X, Y, 0 * Y, bounds=bounds)), bounds, seed=0)
    best, allowed = X[Y.argmin()].unsqueeze(0), []
    for pending in (None, best + 1e-3, torch.cat([best + 1e-3, corner])):
        gain.set_X_pending(pending)
        allowed.append(gain.preferred(torch.cat([best, corner])).tolist())
    assert allowed == [[True, False], [True, True], [True, False]]


@pytest.mark.parametrize("subject_to", [None, ["g >= 0.3"]])
def test_a_study_that_has_converged_stops_repeating_its_best_run(subject_to):
    goal = mfbo.Minimize(output="f", subject_to=subject_to)
    study = mfbo.Study({"x": (0, 1)}, outputs=["f", "g"], goal=goal, budget=16, seed=0, inference="map")
    result = study.run(lambda x: {"f": (x - 0.1) ** 2, "g": x}, progress=False)
    best = 0.3 if subject_to else 0.1
    assert result.params["x"] == pytest.approx(best, abs=2e-3)
    assert sum(abs(trial.params["x"] - best) < 0.01 for trial in study.trials) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_spare_runs_find_the_category_that_the_cheap_level_maligns(seed):
    basins = {"a": (0.2, 0.3), "b": (0.8, 0), "c": (0.5, 0.15), "d": (0.1, 0.5)}

    def simulator(x, kind, level):
        return 4 * (x - basins[kind][0]) ** 2 + basins[kind][1] + (1 - level) * (0.8 * (kind == "b") + 0.1 * x)

    inputs, levels = {"x": (0, 1), "kind": mfbo.Categorical(list(basins))}, mfbo.Levels("level", [0, 1], [0.2, 1])
    study = mfbo.Study(inputs, levels, goal=mfbo.Minimize(), budget=16, seed=seed)
    assert study.run(simulator, progress=False).params["kind"] == "b"
