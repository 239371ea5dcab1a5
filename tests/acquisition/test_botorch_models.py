"""The criteria on BoTorch's multi-fidelity, multi-task and variational models."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP, SingleTaskVariationalGP
from botorch.models.transforms.input import AppendFeatures, Normalize, Warp
from gpytorch.likelihoods import StudentTLikelihood

from mfbo import acquisition as acq
from mfbo.acquisition.es_loo import es_loo
from mfbo.models.adapter import target_fidelities_of, training_points
from mfbo.numerics.random import forked, sobol
from tests.support import close

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")

BOX = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
X = torch.cat([sobol(12, 2, 0), (torch.arange(12) % 2).unsqueeze(-1)], dim=-1)
Y = (4 * X[:, :1]).sin() + X[:, 1:2] - 2 * X[:, 2:]  # The cheap level looks the better.
TARGETS = torch.cat([sobol(10, 2, 1), X.new_ones(10, 1)], dim=-1)
RUNS = torch.cat([sobol(6, 2, 2), X[:6, 2:]], dim=-1).view(3, 2, 3)

CRITERIA = {
    "entropy": lambda model, points, **options: acq.MaxValueEntropySUR(model, points, **options),
    "KG": lambda model, points, **options: acq.KnowledgeGradientSUR(model, points, own_target=True, **options),
    "EQI": lambda model, _, **options: acq.ExpectedQuantileImprovement(model, None, **options),
    "AEI": lambda model, _, **options: acq.AugmentedExpectedImprovement(model, **options),
    "EI": lambda model, _, **options: acq.PlugInExpectedImprovement(model, **options),
}


def multi_fidelity(X=X, **options):
    return SingleTaskMultiFidelityGP(X, Y, **{"data_fidelities": [-1], **options}).eval()


def up_to_50_iterations():
    runs = X * X.new_tensor([1, 1, 50])
    return multi_fidelity(runs, linear_truncated=False, data_fidelities=None, iteration_fidelity=2)


def multi_task(X=X, Y=Y, task=1, **options):
    with forked(0):
        return MultiTaskGP(X, Y, -1, output_tasks=[task], **options).eval()


def variational(X=X, Y=Y, **options):
    with forked(0):
        model = SingleTaskVariationalGP(X, Y, inducing_points=6, **options)
        model.posterior(X)  # The first call draws the starting values.
        model.model.variational_strategy._variational_distribution.variational_mean.data.normal_()
    return model.eval()


MODELS = {
    "truncated": multi_fidelity,
    "downsampling": lambda: multi_fidelity(linear_truncated=False),
    "iterations": lambda: multi_fidelity(linear_truncated=False, data_fidelities=None, iteration_fidelity=2),
    "tasks": multi_task,
    "list": lambda: ModelListGP(multi_fidelity()),
    "list of tasks": lambda: ModelListGP(multi_task()),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_points_of_interest_are_at_the_models_best_fidelity(name):
    model = MODELS[name]()
    assert target_fidelities_of(model) == {2: 1.0}
    assert (acq.promising_points(model, BOX, 8, seed=0)[:, 2] == 1).all()


@pytest.mark.slow
def test_the_points_of_an_event_are_at_the_models_best_fidelity():
    assert (acq.exceedance_points(multi_fidelity(), 0.0, bounds=BOX, count=16, seed=0)[0][:, 2] == 1).all()


@pytest.mark.parametrize("name", ["truncated", "tasks", "list"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_criterion_aims_at_the_best_fidelity_unless_told_otherwise(criterion, name):
    model, make = MODELS[name](), CRITERIA[criterion]
    found, best, cheap = (make(model, TARGETS, target_fidelities=t)(RUNS) for t in (None, {-1: 1}, {2: 0}))
    close(found, best)
    assert (found - cheap).abs().max() > 0.01


def test_the_target_is_in_the_callers_units():
    model = multi_fidelity(10 + 90 * X, input_transform=Normalize(3, bounds=10 + 90 * BOX))
    assert target_fidelities_of(model) == {2: 100.0}
    assert target_fidelities_of(multi_fidelity(iteration_fidelity=0)) == {0: 1.0, 2: 1.0}
    assert target_fidelities_of(SingleTaskGP(X, Y)) == {}


@pytest.mark.parametrize(
    "make",
    [
        up_to_50_iterations,
        lambda: multi_fidelity(data_fidelities=[2], input_transform=AppendFeatures(X[:1, :1], transform_on_train=True)),
        lambda: ModelListGP(multi_task(task=0), multi_task(task=1)),
    ],
)
def test_a_target_that_cannot_be_told_is_asked_for(make):
    with pytest.raises(ValueError, match=r"Pass target_fidelities=\{2: value\}"):
        acq.promising_points(make(), BOX)


def test_a_given_target_is_used_and_checked():
    model = up_to_50_iterations()
    assert (acq.promising_points(model, BOX, 4, target_fidelities={-1: 50}, seed=0)[:, 2] == 50).all()
    with pytest.raises(ValueError, match="column 3, but the points have 3"):
        acq.KnowledgeGradientSUR(model, TARGETS, target_fidelities={3: 1})


@pytest.mark.parametrize("criterion", CRITERIA)
def test_points_without_a_task_are_at_the_output_task(criterion):
    model, make, runs = multi_task(), CRITERIA[criterion], TARGETS[:6].view(3, 2, 3) * X.new_tensor([0.9, 0.9, 1])
    without = make(model, TARGETS[:, :2], X_pending=TARGETS[7:, :2])(runs[..., :2])
    close(without, make(model, TARGETS, X_pending=TARGETS[7:])(runs))


def test_bounds_without_a_task_give_points_without_one():
    assert acq.promising_points(multi_task(), BOX[:, :2], 4, seed=0).shape == (4, 2)


def test_several_multi_task_outputs_are_integrated_at_their_task():
    model, construct = ModelListGP(multi_task(), multi_task(Y=-Y)), get_acqf_input_constructor(acq.TotalVarianceSUR)
    with_task, without = (construct(model=model, bounds=box)["integration_points"] for box in (BOX, BOX[:, :2]))
    assert (with_task[:, 2] == 1).all() and (without.std(dim=0) > 0.2).all()


@pytest.mark.parametrize("criterion", [*CRITERIA, "PEI"])
def test_a_criterion_on_a_variational_gp_has_the_right_gradient(criterion):
    model = variational()
    value = acq.PseudoExpectedImprovement(model, BOX) if criterion == "PEI" else CRITERIA[criterion](model, TARGETS)
    direction = RUNS[1:2] - 0.5
    for start in (RUNS[:1], RUNS[2:]):
        point = start.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(value(point), point)
        difference = (value(start + 1e-6 * direction) - value(start - 1e-6 * direction)) / 2e-6
        close((gradient * direction).sum(), difference[0].detach(), 1e-4, 1e-6)


def test_the_improvement_on_a_variational_gp_is_botorchs_over_the_best_mean():
    model = variational(5 * X, input_transform=Normalize(3, bounds=5 * BOX))
    close(training_points(model), 5 * X)
    expected = LogExpectedImprovement(model, model.posterior(5 * X).mean.max())
    close(acq.PlugInExpectedImprovement(model)(5 * RUNS[:, :1]), expected(5 * RUNS[:, :1]), rtol=1e-6)


def left_out_by_hand(model, process):
    """ES-LOO from conditioning the prior on all the other runs, one run at a time."""
    prior, errors = model.likelihood(process.forward(X), X), []
    K, residual = prior.covariance_matrix, process.train_targets - prior.mean
    for i in range(len(X)):
        rest = torch.arange(len(X)) != i
        weights = torch.linalg.solve(K[rest][:, rest], K[rest, i])
        errors.append(es_loo(weights @ residual[rest] - residual[i], K[i, i] - weights @ K[rest, i]))
    return torch.stack(errors).detach()


def test_a_variational_gps_errors_are_those_of_the_exact_gp():
    model = variational()
    parts = {name: getattr(model.model, name) for name in ("covar_module", "mean_module")}
    exact = SingleTaskGP(X, Y, likelihood=model.likelihood, outcome_transform=None, **parts)
    close(*(acq.PseudoExpectedImprovement(each, BOX).es_loo for each in (model, ModelListGP(exact))), rtol=1e-6)


@pytest.mark.parametrize("noise", [None, torch.full_like(Y, 0.01)])
def test_the_errors_of_a_multi_task_gp_are_its_output_tasks(noise):
    model = multi_task(train_Yvar=noise)
    criterion = acq.PseudoExpectedImprovement(model, BOX[:, :2], X_pending=TARGETS[:1, :2])
    close(criterion.es_loo, left_out_by_hand(model, model)[1::2], rtol=1e-6)
    values = criterion(TARGETS[:, None, :2])
    close(values, criterion(TARGETS[:, None]))
    assert values[0] < acq.PseudoExpectedImprovement(model, BOX[:, :2])(TARGETS[:1, :2]) - 20


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MultiTaskGP(X, Y, -1), "output_tasks"),
        (lambda: variational(input_transform=Warp(3, [0])), "input transform is learned"),
        (lambda: variational(Y=None), "built with train_Y"),
        (lambda: variational(likelihood=StudentTLikelihood()), "Gaussian noise"),
    ],
)
def test_a_model_that_cannot_serve_is_told_what_can(make, message):
    with pytest.raises(UnsupportedError, match=message):
        acq.PseudoExpectedImprovement(make(), BOX)
