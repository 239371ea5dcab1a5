import itertools
import math

import pytest
import torch
from botorch.models import SingleTaskGP

import mfbo
from mfbo.acquisition import MultiLevelPseudoExpectedImprovement, PseudoExpectedImprovement
from mfbo.acquisition.es_loo import es_loo, pseudo_points
from mfbo.models import KrigingGP, MultiLevelGP
from tests.support import at, close, column, data, fitted, points, rand, randn, reference_model, tensor

BOX = tensor([[0, 0], [1, 1]])


def test_the_errors_match_the_reference_values():
    model = reference_model(0.0)
    mean = [0.0658233186862491, 0.3933784673008782, 0.3928681789667972, 0.4190752630991076, -0.09189477819309769]
    variance = [1.2424296294441617, 1.213907543926662, 1.215025300741853, 1.213907543926662, 1.2424296294441617]
    errors = [0.7665859668312952, 0.7465430245865053, 0.797972845351744, 0.7439744061797957, 0.987796296713133]
    close(model.leave_one_out().mean, column(mean))
    close(model.leave_one_out().variance, column(variance))
    close(PseudoExpectedImprovement(model, column([0, 1])).es_loo, errors)


def test_the_normalised_error_agrees_with_monte_carlo():
    squares = (1.3 + 0.7 * randn(400_000)).square()
    close(es_loo(tensor(1.3), tensor(0.49)), squares.mean() / squares.std(), rtol=0.01)


def test_pseudo_points_are_the_nearest_points_projections():
    design = tensor([[0.25, 0.25], [0.75, 0.75]])
    assert sorted(pseudo_points(design).tolist()) == [[0, 0.25], [0.25, 0], [0.75, 1], [1, 0.75]]
    assert sorted(y for x, y in pseudo_points(design, 3).tolist() if x == 1) == [0.25, 0.5, 0.75, 0.75]


def test_the_value_is_expected_improvement_times_repulsion():
    acquisition, X = PseudoExpectedImprovement(fitted("kriging", 0.0), BOX, log=False), points("kriging", 5)
    surface, design = acquisition._surfaces[0].model, data("kriging")[0]
    kernel, posterior = surface.covar_module.base_kernel, surface.posterior(X)
    assert kernel.lengthscale.min() >= 0.16475
    gap, std = posterior.mean[:, 0] - acquisition.es_loo.max(), posterior.variance[:, 0].sqrt()
    improvement = gap * torch.special.ndtr(gap / std) + std * (-((gap / std) ** 2) / 2).exp() / math.sqrt(2 * math.pi)
    repellers = torch.cat([design, pseudo_points(design), tensor(list(itertools.product([0, 1], repeat=2)))])
    close(acquisition(X[:, None]), improvement * (1 - kernel(X, repellers).to_dense()).prod(dim=-1), rtol=1e-6)


def test_a_stock_model_gives_the_errors_of_its_own_refits():
    X, Y = data("kriging")
    model = SingleTaskGP(X, Y, outcome_transform=None).eval()
    without = SingleTaskGP(X[1:], Y[1:], outcome_transform=None).posterior(X[:1], observation_noise=True)
    close(PseudoExpectedImprovement(model, BOX).es_loo[0], es_loo(without.mean - Y[0], without.variance)[0, 0], 1e-6)


def test_an_upper_level_is_charged_for_both_its_runs():
    model, X = fitted("multi-level", 0.0), torch.stack([at(rand(1, 2, seed=3), level) for level in (1, 2)])
    first, second = (MultiLevelPseudoExpectedImprovement(model, BOX, costs)(X) for costs in ([1, 1], [2, 8]))
    close((first - second).exp(), [2, 5])


@pytest.mark.parametrize("published", [False, True])
def test_only_the_published_form_depends_on_the_outputs_offset(published):
    X, Y = data("multi-level")
    models = [mfbo.fit(MultiLevelGP(X, Y + shift, levels=[1, 2]), starts=1) for shift in (0, 50)]
    a, b = (MultiLevelPseudoExpectedImprovement(m, BOX, [1, 8], published=published).es_loo[1] for m in models)
    assert torch.allclose(a, b, rtol=1e-3) != published


def test_twenty_inputs_and_hundreds_of_points_stay_finite_and_off_the_corners():
    X = rand(200, 20)
    acquisition = PseudoExpectedImprovement(KrigingGP(X, X[:, :1].sin(), 0 * X[:, :1]), tensor([[0] * 20, [1] * 20]))
    corner = rand(1, 1, 20, seed=1).round()
    values = acquisition(torch.cat([corner, 0.9 * corner + 0.05]))
    assert values.isfinite().all() and values[0] < values[1] - 20
