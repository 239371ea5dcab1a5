import copy
import math

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

import mfbo
from mfbo.models import AutoregressiveGP, CurveComponents, KrigingGP, MultiOutputGP, select_model
from mfbo.models.outputs.stacking import alike, stacked
from tests.support import KINDS, close, grid, points, several, several_data


@pytest.mark.parametrize("kind", ["kriging", "additive jitter", "warped", "nonlinear", "multi-level"])
def test_each_output_gets_the_fit_that_it_would_alone(kind):
    X, Y = several_data(kind)
    together, where = several(kind), points(kind, 4)
    alone = mfbo.fit(KINDS[kind][0](X, Y[:, 1:2], torch.full_like(Y[:, :1], 0.01)), starts=2).posterior(where)
    assert together.num_outputs == 3 and together.posterior(where).mean.shape == (4, 3)
    close(together.subset_output([1]).posterior(where).mean, alone.mean, rtol=0, atol=0.02)
    close(together.posterior(where).variance[:, 1:2], alone.variance, rtol=0.15)


def test_outputs_of_one_form_are_one_batch_with_their_own_posteriors():
    members, where = list(several("jitter").models), points("jitter", 4)
    assert alike([*members, several("autoregressive").models[0]]) == [[0, 1, 2], [3]]
    close(stacked(members).posterior(where).variance[..., 0].T, several("jitter").posterior(where).variance)


def test_a_run_that_lacks_one_output_counts_for_the_others_and_each_may_have_its_warp():
    X, Y = several_data("kriging")
    Y = torch.stack([Y[:, 0], Y[:, 1].exp()], dim=-1)
    Y[3, 0] = math.nan
    model = mfbo.fit(KrigingGP(X, Y, 0 * Y.nan_to_num(), warp=[None, "log"]))
    assert [len(each.train_targets) for each in model.models] == [13, 14]
    assert model.posterior(5 * points("kriging", 20)).rsample(torch.Size([50]))[..., 1].min() > 0
    assert [
        each.warp.name
        for each in select_model(KrigingGP, X, torch.cat([X[:, :1], (15 * X[:, 1:]).exp()], -1), 0 * X).models
    ] == [None, "log"]


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
def test_it_is_fitted_stored_sampled_and_conditioned_as_botorch_expects():
    X, Y = several_data("autoregressive")
    model, fresh = (AutoregressiveGP(X, Y, levels=[1, 2]) for _ in range(2))
    where = points("autoregressive", 2)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    fresh.load_state_dict(model.state_dict())
    close(fresh.posterior(where).mean, model.posterior(where).mean)
    fantasy = model.fantasize(where, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert (
        isinstance(fantasy, MultiOutputGP)
        and (fantasy.posterior(where).variance < model.posterior(where).variance).all()
    )
    ensemble = mfbo.fit(copy.deepcopy(model), "smc", samples=8, starts=1)
    assert ensemble.posterior(where).mean.shape == (8, 2, 3) and ensemble.posterior(where).mean.std(dim=0).min() > 0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["autoregressive", "warped"])
def test_botorchs_constrained_criteria_work_over_it(kind, monkeypatch):
    # BoTorch would spend a minute compiling a quicker kernel.
    monkeypatch.setattr("botorch.acquisition.multi_objective.logei._load_attempted", True, raising=False)
    model, baseline, limit = several(kind), points(kind, 5, seed=3), [lambda Y: Y[..., 2] - 3]
    objective = GenericMCObjective(lambda Y, X=None: Y[..., 0])
    for gain in (
        qLogNoisyExpectedImprovement(model, baseline, objective=objective, constraints=limit),
        qLogNoisyExpectedHypervolumeImprovement(model, [-5.0] * 3, baseline, constraints=limit),
    ):
        X = points(kind, 3, 2).requires_grad_()
        assert gain(X).shape == (3,) and torch.autograd.grad(gain(X).sum(), X)[0][..., :2].abs().max() > 0


def test_a_curves_error_bars_include_what_its_components_leave_out():
    def curves(X):
        return (6 * X * grid(50).T).sin()

    X, where = grid(15), grid(40)
    components = CurveComponents(curves(X), count=2)
    found = components.estimate(mfbo.fit(KrigingGP(X, components.scores, 0 * components.scores)), where)
    error = (found.mean - curves(where)).square().mean().sqrt()
    assert error > 0.02 and 0.7 < found.std.square().mean().sqrt() / error < 2
