import pickle

import numpy as np
import pytest
import torch
from botorch import test_functions
from botorch.test_functions import multi_fidelity, multi_objective, synthetic

import mfbo
from mfbo.problems import Generated, from_botorch


def inside(problem, n=7):
    low, high = problem.bounds
    return low + (high - low) * mfbo.designs.maximin_lhs(n, len(low), 0)


@pytest.mark.parametrize(
    ("function", "d"),
    [
        (multi_fidelity.AugmentedBranin(), 2),
        (multi_fidelity.AugmentedHartmann(negate=True), 6),
        (multi_fidelity.AugmentedRosenbrock(5), 3),
    ],
)
def test_an_augmented_function_keeps_its_values_its_direction_and_its_optimum(function, d):
    problem = from_botorch(function)
    X, share = inside(problem), torch.full((7, function.dim - d), 0.3, dtype=torch.float64)
    assert len(problem.inputs) == d and problem.fidelity.cost(1) == 1 and problem.maximize == function.negate
    assert problem.evaluate(torch.cat([X, share[:, :1]], dim=-1)).equal(function(torch.cat([X, share], dim=-1)))
    assert problem.truth(function.optimizers[:1, :d]) == pytest.approx(problem.optimum, abs=1e-4)


def test_a_given_fidelity_takes_the_last_columns_and_must_lie_within_their_bounds():
    function, halves = multi_fidelity.AugmentedRosenbrock(4), [mfbo.Fraction(name, [0.5, 1], [1, 2]) for name in "st"]
    assert from_botorch(function, halves)(x1=1, x2=2, s=0.5, t=1) == function(torch.tensor([[1, 2, 0.5, 1]]).double())
    assert not hasattr(from_botorch(function, mfbo.Fraction("s", [0.2, 0.5], [1, 2])), "optimum")
    with pytest.raises(ValueError, match="from 0 to 1"):
        from_botorch(function, mfbo.Levels("level", [1, 2], [1, 2]))


def test_listed_fidelities_keep_their_costs_with_the_dearest_as_the_target():
    function = multi_fidelity.WingWeightMultiFidelity()
    problem = from_botorch(function)
    assert problem.fidelity.values == [3, 2, 1, 0] and problem.fidelity.costs == [1, 10, 100, 1000]
    assert problem.truth(inside(problem)).equal(function(torch.nn.functional.pad(inside(problem), (0, 1))))


def test_constraints_and_several_objectives_become_named_outputs():
    function = synthetic.ConstrainedGramacy()
    problem = from_botorch(function)
    assert problem.outputs == ["f", "c1", "c2"] and problem.subject_to == ["c1 >= 0", "c2 >= 0"]
    X = inside(problem, 30)
    assert (problem.truth(X)[:, 1:] >= 0).all(dim=-1).equal(function.is_feasible(X, noise=False))
    assert from_botorch(multi_objective.BraninCurrin()).outputs == ["f1", "f2"]


def test_noise_has_the_functions_deviation_and_the_truth_has_none():
    problem = from_botorch(test_functions.Branin(noise_std=0.5))
    X = inside(problem, 1).expand(4000, -1)
    assert problem.noisy and (problem.seeded(0).evaluate(X) - problem.truth(X)).std() == pytest.approx(0.5, rel=0.05)
    assert problem.seeded(1).evaluate(X).equal(problem.seeded(1).evaluate(X))


@pytest.mark.parametrize("seed", range(4))
def test_a_generated_problems_truths_agree_with_plain_monte_carlo(seed):
    rng, problem = np.random.default_rng(0), Generated("probability", 2 * seed)
    values = problem.truth(torch.tensor(rng.random((100_000, problem.d))))
    assert (values > problem.threshold).double().mean() == pytest.approx(problem.probability, abs=0.005)
    problem = pickle.loads(pickle.dumps(Generated("limits", seed)))
    values = problem.truth(torch.tensor(rng.random((100_000, problem.d))))
    assert 0 <= values[(values[:, 1:] <= 0).all(dim=-1), 0].min() - problem.optimum < 0.5
