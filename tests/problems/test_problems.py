import pickle

import pytest
import torch
from botorch import test_functions
from botorch.test_functions.multi_fidelity import AugmentedBranin
from scipy.optimize import differential_evolution

from mfbo import problems
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs
from tests.support import at, close, rand, tensor


@pytest.mark.parametrize(("dt", "mean", "std"), [(1, -9.21, 0.19), (0.1, -2.42, 0.12), (0.01, -2.30, 0.11)])
def test_the_oscillator_has_independently_computed_moments(dt, mean, std):
    runs = problems.Oscillator(seed=0).evaluate(tensor([15, 0.5, dt]).expand(2000, -1))
    close([runs.mean(), runs.std()], [mean, std], atol=0.015)


def test_the_oscillators_initial_design_costs_what_the_paper_says():
    problem = problems.Oscillator()
    assert sum(n * c for n, c in zip(problem.initial, problem.fidelity.costs, strict=True)) == pytest.approx(
        9.88, abs=0.01
    )


def test_the_fire_stand_ins_probability_agrees_with_sampling():
    problem = problems.FireStandIn(seed=0)
    X = Measure(problem.distribution, Inputs(problem.inputs)).sample(2**16, 0)
    close((problem.evaluate(at(X, 0.2)) < problem.threshold).double().mean(), problem.probability(), atol=0.004)


def test_sample_paths_have_the_covariance_of_their_kernel():
    X = tensor([[0, 0], [0.1, 0.5], [0.05, 1], [-0.2, 1]])
    paths = torch.stack([problems.SamplePath(seed=seed).truth(X) for seed in range(600)])
    expected = problems.SamplePath().kernel().to(X)(X).to_dense()
    scale = expected.diagonal().sqrt()
    close(paths.T.cov() / scale / scale[:, None], expected / scale / scale[:, None], atol=0.15)


@pytest.mark.parametrize(
    "name", ["Forrester", "Branin", "Currin", "Park", "Borehole", "MisleadingHartmann", "TunableCurve"]
)
def test_a_stated_optimum_is_the_one_that_a_search_finds(name):
    problem = getattr(problems, name)()
    sign = -1 if getattr(problem, "maximize", False) else 1
    found = differential_evolution(
        lambda x: sign * problem.truth(torch.tensor(x.T)).numpy(),
        list(problem.inputs.values()),
        seed=0,
        vectorized=True,
        updating="deferred",
    )
    assert sign * found.fun == pytest.approx(problem.optimum, rel=1e-5)


def test_functions_match_botorchs():
    X = rand(9, 6).cpu()
    close(problems.Hartmann(6).truth(X), test_functions.Hartmann(6)(X), rtol=1e-6)
    close(problems.Branin().cheap(10 * X[:, :2]), AugmentedBranin()(at(10 * X[:, :2], 0)))
    close(problems.TunableAckley().truth(X[:, :5]) * 0.8334, test_functions.Ackley(5)(4 * X[:, :5] - 2))


@pytest.mark.parametrize("problem", [problems.TunableAckley(), problems.TunableHartmann()])
def test_the_tunable_functions_have_a_standard_deviation_of_one(problem):
    close(problem.truth(rand(50_000, len(problem.inputs))).std(), 1, rtol=0.05)


def test_the_finite_element_solution_converges_at_second_order():
    problem = problems.Poisson()
    errors = [problem(x=0.7, h=h) - problem.truth(tensor([0.7])).item() for h in (1 / 16, 1 / 32)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_copies_sent_to_workers_draw_different_noise():
    problem = problems.TunableCurve(seed=0)
    assert len({pickle.loads(pickle.dumps(problem))(x=0.5, steps=1) for _ in range(3)}) == 3
