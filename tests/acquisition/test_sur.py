import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.models.transforms import Normalize

from mfbo.acquisition import ExceedanceSUR, MaxRateSUR, VarianceSUR
from mfbo.numerics.random import sobol
from tests.support import DEVICE, close, column, data, fitted, grid, points, rand, reference_model


@pytest.mark.parametrize(
    ("batch", "exceedance", "variance"),
    [
        ([0.1], 0.02189614533289766, 0.06948993072461353),
        ([0.5], 8.294036291555275e-05, 0.0017610477919070716),
        ([0.62], 0.014094157302841913, 0.078947155717369),
        ([0.1, 0.62], 0.03598243069975756, 0.14828320159951233),
    ],
)
def test_gains_match_the_reference_values(batch, exceedance, variance):
    model, X = reference_model(), column(batch)[None]
    gain = ExceedanceSUR(model, 0.3, grid(50), log=False)
    close(gain(X), [exceedance])
    close(gain.uncertainty(), 0.08444842763485644)
    close(VarianceSUR(model, grid(50))(X).exp(), [variance])


def stock_model():
    X, Y = data("kriging")
    return SingleTaskGP(X, Y, torch.full_like(Y, 0.01), input_transform=Normalize(2)).eval()


@pytest.mark.parametrize(("q", "latent"), [(1, False), (2, False), (2, True)])
@pytest.mark.parametrize(
    ("kind", "noise"),
    [("autoregressive", 0.0), ("autoregressive", 0.01), ("additive", 0.0), ("additive", 0.01), ("stock", 0.01)],
)
def test_gains_agree_with_monte_carlo_over_conditioned_models(kind, noise, q, latent):
    model, kind = (stock_model(), "kriging") if kind == "stock" else (fitted(kind, noise), kind)
    targets, weights = points(kind, 30), rand(30, seed=9)
    X = torch.cat([points(kind, 1, seed=3), points(kind, 1, seed=4, level=0)])[:q]
    today = model.posterior(targets)
    threshold = today.mean.median().item()

    def probability(posterior):
        return torch.special.ndtr((posterior.mean - threshold) / (posterior.variance + noise * (not latent)).sqrt())

    draws = torch.special.ndtri(sobol(4096, q, 0)).to(DEVICE)
    Y = model.posterior(X, observation_noise=True).rsample_from_base_samples(torch.Size([4096]), draws)
    options = {"noise": model.likelihood.noise[:q, None]} if isinstance(model, SingleTaskGP) else {}
    future = model.condition_on_observations(X.expand(4096, -1, -1), Y, **options).posterior(targets)
    expected = (probability(future) - probability(today)).square().mean(dim=0)[:, 0] @ weights
    close(ExceedanceSUR(model, threshold, targets, weights, latent)(X[None]).exp()[0], expected, rtol=0.01)
    close(
        VarianceSUR(model, targets, weights)(X[None]).exp()[0],
        (today.variance - future.variance[0])[:, 0] @ weights,
        1e-5,
    )


@pytest.mark.parametrize("make", [VarianceSUR, lambda model, *a, **k: ExceedanceSUR(model, 2.0, *a, **k)])
def test_pending_runs_are_conditioned_on_and_not_charged(make):
    model, targets = fitted("autoregressive"), points("autoregressive", 30)
    pending, X = points("autoregressive", 2, seed=2), points("autoregressive", 1, seed=3, level=0)
    gain = make(model, targets, log=False)
    expected = gain(torch.cat([pending, X])[None]) - gain(pending[None])
    close(make(model, targets, log=False, X_pending=pending)(X[None]), expected, rtol=1e-6)
    close(MaxRateSUR(gain, lambda X: X[..., -1] * 3, log=False, X_pending=pending)(X[None]), expected / 3, rtol=1e-6)


def test_a_batch_costs_its_sum_or_its_dearest_run_under_any_kind_of_cost():
    gain = VarianceSUR(fitted("autoregressive"), points("autoregressive", 10))
    X = points("autoregressive", 4, 3)
    costs = 1 + X[..., 0]
    for cost in (lambda X: 1 + X[..., 0], AffineFidelityCostModel({0: 1.0}, fixed_cost=1.0)):
        close(MaxRateSUR(gain, cost)(X), gain(X) - costs.sum(dim=-1).log())
        close(MaxRateSUR(gain, cost, batch_cost="max")(X), gain(X) - costs.amax(dim=-1).log())
    with pytest.raises(ValueError, match="must be positive"):
        MaxRateSUR(gain, lambda X: X[..., 0] - 2)(X.cpu())


def test_a_botorch_acquisition_can_be_the_gain():
    gain, X = qLogExpectedImprovement(fitted("kriging"), 1.0), points("kriging", 3, 1)
    close(MaxRateSUR(gain, lambda X: 2 + 0 * X[..., 0], log=False)(X), gain(X).exp() / 2)


def test_pruning_loses_no_more_than_it_says():
    model, targets, X = fitted("kriging", 0.0), points("kriging", 400), points("kriging", 20, 1, seed=2)
    full, pruned = (ExceedanceSUR(model, 0.2, targets, log=False, prune=share) for share in (0, 1e-3))
    assert pruned.kept_share < 0.7 and full.kept_share == 1
    assert -1e-9 <= (full(X) - pruned(X)).min() <= (full(X) - pruned(X)).max() <= 1e-3 * full.uncertainty()


def test_a_threshold_far_in_the_tail_still_ranks_candidates():
    X = points("kriging", 5, 1).requires_grad_()
    value = ExceedanceSUR(fitted("kriging"), 30.0, points("kriging", 20))(X)
    assert value.isfinite().all() and value.max() < -500 and len(value.unique()) == 5
    assert torch.autograd.grad(value.sum(), X)[0].abs().sum(dim=(1, 2)).min() > 0
