"""The calls of BoTorch's multi-fidelity tutorials, with only the model's line changed."""

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import FixedFeatureAcquisitionFunction, PosteriorMean, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.multi_objective.multi_fidelity import MOMF
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Standardize
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.test_functions.multi_fidelity import AugmentedBranin, AugmentedRosenbrock
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.mlls import ExactMarginalLogLikelihood

import mfbo
from mfbo.models import FractionGP, fit_surrogate
from tests.support import rand, tensor

SEARCH = {"num_restarts": 2, "raw_samples": 8, "options": {"maxiter": 5}}
BOUNDS = tensor([[0, 0, 0], [1, 1, 1]])


def fitted(X, Y):
    model = FractionGP(X, Y, outcome_transform=Standardize(Y.shape[-1]), fidelity_dim=2)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


@pytest.mark.parametrize("is_discrete", [False, True])
@pytest.mark.slow
def test_the_knowledge_gradient(is_discrete):
    X = rand(14, 3)
    model = fitted(X, AugmentedBranin(negate=True).to(X)(X).unsqueeze(-1))
    at_target = FixedFeatureAcquisitionFunction(PosteriorMean(model), d=3, columns=[2], values=[1])
    gain = qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=4,
        current_value=optimize_acqf(at_target, BOUNDS[:, :-1], q=1, **SEARCH)[1],
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({2: 1.0}, 5.0)),
        project=lambda X: project_to_target_fidelity(X, {2: 1.0}, d=3),
    )
    if is_discrete:
        runs, _ = optimize_acqf_mixed(gain, BOUNDS, q=2, fixed_features_list=[{2: 0.5}, {2: 1.0}], **SEARCH)
    else:
        runs, _ = optimize_acqf(gain, BOUNDS, q=2, **SEARCH)
    assert runs.shape == (2, 3) and runs.isfinite().all()


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
def test_two_objectives():
    X = rand(12, 3)
    Y = torch.stack([X[:, 0] * X[:, 2], 1 - X[:, 0] * X[:, 1]], dim=-1)
    gain = MOMF(
        fitted(X, Y), [0.0, 0.0], FastNondominatedPartitioning(tensor([0, 0]), Y), cost_call=lambda X: 1 + X[..., 2:]
    )
    assert optimize_acqf(gain, BOUNDS, q=1, **SEARCH)[1] > 0


def test_a_goal_reads_two_fidelity_columns():
    X, bounds = rand(24, 4), tensor([[0] * 4, [1] * 4])
    Y = AugmentedRosenbrock(4).to(X)(X).unsqueeze(-1)
    model = fit_surrogate(FractionGP, X, Y, 0 * Y, fidelity_dim=[2, 3], bounds=bounds)
    rate = mfbo.acquisition.MaxRateSUR(
        mfbo.Minimize().acquisition(model, bounds, seed=0), lambda X: 1 + X[..., 2:].prod(-1)
    )
    assert mfbo.optim.choose_runs(rate, bounds, seed=0).shape == (1, 4)
    assert mfbo.Minimize().answer(model, bounds, seed=0).X[2:].tolist() == [1, 1]
