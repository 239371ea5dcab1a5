import itertools
import math

import numpy as np
import pytest
import torch

import mfbo
from mfbo.models.interpolator import Interpolator
from mfbo.optim.stacking import allocate, convergence_rate
from mfbo.problems import Poisson
from tests.support import close, grid, rand, tensor

X = np.linspace(0, 1, 301)


def meshes(count=7):
    return mfbo.Discretization("h", [2.0**-i for i in range(1, count + 1)], lambda h: h**-2)


def second_order(x, h):
    return math.sin(6 * x) + h**2 * math.exp(x)


def run(simulator, goal, fidelity=None, budget=1e6):
    study = mfbo.Study({"x": (0, 1)}, fidelity or meshes(), goal=goal, budget=budget, seed=0)
    return study, study.run(simulator, progress=False)


def test_the_finite_element_problem_is_emulated_within_the_tolerance_and_the_bounds():
    problem = Poisson()
    study = mfbo.Study(problem.inputs, problem.fidelity, goal=mfbo.Accuracy(0.005, "sup"), budget=1e6, seed=0)
    result, prediction = study.run(problem, progress=False), study.predict(2 * X - 1)
    error = np.abs(prediction.mean - problem.truth(torch.tensor(2 * X - 1)[:, None]).numpy())
    assert (
        result.details["met"]
        and error.max() <= result.error <= 0.005
        and np.mean(error <= 1.05 * prediction.bound) > 0.95
    )
    assert result.details["alpha"] == pytest.approx(2, abs=0.15) and result.details["favours"] == "many levels"
    assert [row["mesh"] for row in result.details["stages"]] == [1 / 4, 1 / 8, 1 / 16, 1 / 32]


def test_each_stage_is_one_nested_batch_and_a_known_rate_saves_a_level():
    study = mfbo.Study({"x": (0, 1)}, meshes(), goal=mfbo.Accuracy(0.3, alpha=2), budget=1e6, seed=0)
    while trials := study.ask(1000):
        assert study.ask() == []
        for trial in trials:
            study.tell(trial, second_order(**trial.params))
    coarse, fine = ({t.params["x"] for t in study.trials if t.params["h"] == h} for h in (0.5, 0.25))
    assert fine <= coarse and len(fine) + len(coarse) == len(study.trials)
    assert study.result().details["stages"][-1]["simulation error"] == pytest.approx(
        np.sqrt(np.mean(np.exp(2 * X))) / 16, rel=0.02
    )


@pytest.mark.parametrize(
    ("simulator", "options", "reason"),
    [
        (second_order, {"budget": 700}, "budget"),
        (second_order, {"fidelity": meshes(3)}, "no mesh finer than h=0.125"),
        (lambda x, h: x + math.log(h), {}, "does not seem to converge"),
    ],
)
def test_a_tolerance_that_is_not_met_comes_with_the_reason(simulator, options, reason):
    study, result = run(simulator, mfbo.Accuracy(0.005), **options)
    assert not result.details["met"] and "was not met" in result.message and reason in result.message
    assert study.spent <= study.budget


def test_a_region_that_fails_is_left_out():
    study, result = run(lambda x, h: second_order(x, h) if x < 0.7 else math.nan, mfbo.Accuracy(0.05))
    assert result.details["met"] and sum(trial.state == "failed" for trial in study.trials) <= 4
    assert np.abs(study.predict(X[:180]).mean - np.sin(6 * X[:180])).max() < 0.05


def test_the_bound_is_the_power_function_times_the_norm():
    design, test = rand(9, 1), grid(7)
    y = (9 * design[:, 0]).sin().abs()
    level = Interpolator(design, y, tensor([[0], [1]]))
    K, k = (level.model.covar_module(design, other).to_dense().detach() for other in (design, test))
    inverse = K.inverse()
    centered = y - (inverse @ y).sum() / inverse.sum()
    power = K[0, 0] - (k * (inverse @ k)).sum(dim=0) + (1 - (inverse @ k).sum(dim=0)) ** 2 / inverse.sum()
    close(level.at(test)[1], (power * (centered @ inverse @ centered)).sqrt(), rtol=1e-3)
    after = level.model.condition_on_observations(test[:2], test[:2]).posterior(test[2:]).variance[:, 0]
    close(level.bounds_after(test[:2], test[2:])[:, 2], (8 * after).sqrt(), rtol=1e-2)


def test_the_rate_is_recovered_on_uneven_meshes():
    a, b, c = (h**1.7 for h in (0.5, 0.3, 0.05))
    assert convergence_rate([0.5, 0.3, 0.05], (a - b) / (b - c)) == pytest.approx(1.7)


def test_sizes_are_the_cheapest_nested_ones_for_their_bound():
    costs, bounds = np.array([1, 3, 20.0]), np.array([[1], [4], [0.5]]) / np.arange(1, 26) ** 1.5
    rows = np.arange(3)
    sizes = allocate(bounds, costs, lambda n: bounds[rows, n].sum() > 0.3)[1]
    peaks = [
        n
        for n in itertools.combinations_with_replacement(range(24, -1, -1), 3)
        if bounds[rows, n].sum() <= bounds[rows, sizes].sum()
    ]
    assert bounds[rows, sizes].sum() <= 0.3 and sizes @ costs == min(n @ costs for n in np.array(peaks))


def test_stages_name_each_mesh_by_its_cells():
    cells = mfbo.Discretization("cells", [2, 4, 8], [1, 4, 16], finer="larger")
    result = run(lambda x, cells: second_order(x, 1 / cells), mfbo.Accuracy(0.005), cells)[1]
    assert result.details["stages"][-1]["mesh"] == 8 and "0.125" not in result.message
