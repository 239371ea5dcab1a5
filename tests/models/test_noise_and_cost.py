import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility

import mfbo
from mfbo.acquisition import VarianceSUR
from mfbo.fitting.replicates import Replicates
from mfbo.inference import bfgs
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP, LogCostGP
from tests.support import at, close, column, grid, rand, randn, tensor


def noise_std(model, X):
    return (model.posterior(X, observation_noise=True).variance - model.posterior(X).variance).sqrt()


@pytest.mark.parametrize(("X", "tolerance"), [(grid(12).repeat(300, 1), 0.1), (grid(200), 0.35)])
def test_noise_that_varies_is_learned_with_or_without_replicates_and_used_in_look_ahead(X, tolerance):
    def std(X):
        return 0.05 * (3 * X).exp()

    model, test = mfbo.fit(KrigingGP(X, (5 * X).sin() + std(X) * randn(len(X), 1), noise="input"), starts=1), grid(4)
    close(noise_std(model, test), std(test), rtol=tolerance)
    variance = model.posterior(test[3:]).variance
    close(
        VarianceSUR(model, test[3:], log=False)(test[None, 3:]),
        (variance**2 / (variance + noise_std(model, test[3:]) ** 2))[0],
        1e-5,
    )


def test_a_targets_noise_follows_the_nearest_step_size_unless_the_papers_prior_is_asked_for():
    steps = {1.0: 1.0, 0.8: 1.0, 0.6: 1.0, 0.05: 0.1}
    X = torch.cat([at(grid(4).repeat(15, 1), h) for h in steps])
    Y = X[:, :1] + column(list(steps.values())).repeat_interleave(60, dim=0) * randn(240, 1)
    near, pooled = (
        noise_std(mfbo.fit(AdditiveFidelityGP(X, Y, noise_prior=prior), starts=1), tensor([[0.5, 0]])).item()
        for prior in ("converging", "exchangeable")
    )
    assert near == pytest.approx(0.1, rel=0.25) and pooled > 0.4


def test_a_cost_that_depends_on_the_input_is_learned_and_extrapolated():
    def cost(X):
        return (1 + 2 * X[..., :1]) * X[..., 1:] ** -2

    X, test = torch.cat([at(rand(8, 1, seed=i), h) for i, h in enumerate((1, 0.5, 0.25))]), at(grid(4), 0.05)
    model = LogCostGP(X, cost(X) * (0.03 * randn(24, 1)).exp())
    close(model(X), cost(X), rtol=0.08)
    close(model(test), cost(test), rtol=0.3)
    assert (model.quantile(test, 2) > cost(test)[:, 0]).all()
    close(InverseCostWeightedUtility(model)(test.unsqueeze(-2), tensor([[1] * 4])), 1 / model(test).T)
    assert torch.autograd.gradcheck(model, X[:2].add(0.01).requires_grad_(), rtol=1e-3)


def test_a_level_never_run_is_expected_to_be_dearer():
    model = LogCostGP(at(grid(3), 5), column([2, 2, 2]), levels=[5, 1])
    close(model(tensor([[0.5, 5], [0.5, 1]])), [[2], [6]], rtol=1e-6)


@pytest.mark.parametrize("related", [True, False])
def test_diagnostics_give_errors_and_correlations_and_name_a_useless_level(related):
    X = torch.cat([at(grid(21), 1), at(grid(7), 2)])
    dear = (10 * X[:, :1]).sin()
    Y = torch.where(X[:, 1:] == 2, dear, 2 * dear + X[:, :1] if related else (60 * X[:, :1] ** 2).cos())
    model = mfbo.fit(AutoregressiveGP(X, Y, 0 * Y, levels=[1, 2]))
    found = mfbo.diagnose(model, costs=[0.2, 1])
    assert [row["runs"] for row in found.levels] == [21, 7] and (abs(found.correlation[0, 1]) > 0.9) == related
    close(found.levels[1]["rmse"], (model.leave_one_out().mean - Y)[21:].square().mean().sqrt())
    assert ("Level 1.0 is not worth its cost" in str(found)) != related


def test_a_level_that_ties_with_the_target_is_not_called_poor_value():
    x = torch.linspace(0, 1, 40, dtype=torch.float64)
    X = torch.stack([x, 0.1 + 0.01 * (torch.arange(40) % 2).double()], dim=-1)
    Y = (6 * x).sin().unsqueeze(-1)
    model = mfbo.fit(mfbo.models.AdditiveFidelityGP(X, Y, torch.full_like(Y, 0.01), target=0.1))
    assert not any("worth" in text for text in mfbo.diagnose(model, costs=[1.04, 1.0]).warnings)


def test_many_replicates_take_no_more_steps_to_fit_than_few_and_reach_the_same_mode(monkeypatch):
    rounds, evaluate = [], bfgs._evaluated
    monkeypatch.setattr(bfgs, "_evaluated", lambda *args: rounds.append(1) or evaluate(*args))

    def fitted(repeats):
        X = grid(16).repeat(repeats, 1)
        model = KrigingGP(X, (5 * X).sin() + 0.3 * (0.05 + X).sqrt() * randn(len(X), 1), noise="input")
        rounds.clear()
        return mfbo.fit(model), len(rounds)

    (_, few), (model, many) = fitted(1), fitted(500)
    assert many < 1.5 * few
    monkeypatch.setattr(Replicates, "settled", lambda self, starts: starts)
    slow, creeping = fitted(500)
    assert creeping > 1.5 * many and model.compute_custom_loss() < slow.compute_custom_loss() + 0.1 / 8000


def test_equal_replicates_of_a_simulator_said_to_be_noisy_leave_next_to_no_noise():
    X = grid(8).repeat(5, 1)
    assert noise_std(mfbo.fit(KrigingGP(X, (5 * X).sin())), grid(3)).max() < 1e-4


def test_a_cost_model_predicts_as_the_state_that_it_loaded():
    X = torch.cat([grid(8), column([1, 0.5, 0.25, 0.5] * 2)], dim=-1)
    source, target = LogCostGP(X, (1 + 3 * X[:, :1]) / X[:, 1:] ** 2), LogCostGP(X[:5], 7 / X[:5, 1:])
    target(X)
    target.load_state_dict(source.state_dict())
    close(target(X / 2), source(X / 2))
    close(target.quantile(X / 2, 2), source.quantile(X / 2, 2))
