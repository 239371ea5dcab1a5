import copy

import pytest
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.models import SingleTaskGP
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

import mfbo
from mfbo import acquisition as acq
from mfbo.models import AutoregressiveGP, KrigingGP, MultiOutputGP
from tests.simulated_device import counting
from tests.support import SIMULATED, at, close, grid, points, several, several_data, tensor

MAKERS = {
    "constrained": lambda m, **k: acq.ConstrainedImprovement(m, {1: (-2, 0.5), 2: (None, 5)}, **k),
    "front": lambda m, **k: acq.HypervolumeImprovement(m, [0, 2], [True, False], constraints={2: (None, 5)}, **k),
    "variance": lambda m, **k: acq.TotalVarianceSUR(
        m, points("additive", 20, seed=8) * tensor([1, 1, 8]), [1, 2, 3], **k
    ),
    "calibration": lambda m, **k: acq.CalibrationSUR(
        m,
        (points("additive", 20, seed=8) * tensor([1, 1, 8])).view(10, 2, 3),
        points("additive", 20, seed=9).view(10, 2, 3) - 0.5,
        **k,
    ),
}
each_criterion = pytest.mark.parametrize("name", MAKERS)


def exact():
    X, Y = several_data("kriging")
    return X, Y, mfbo.fit(KrigingGP(X[:8], Y[:8], 0 * Y[:8], nu=1.5), starts=1)


def test_at_the_target_it_is_botorchs_constrained_improvement():
    (_, Y, model), X = exact(), points("kriging", 9, 1)
    best = Y[:8][(Y[:8, 1] > -1) & (Y[:8, 1] < 0.5), 0].max()
    theirs = LogConstrainedExpectedImprovement(model, best, 0, {1: (-1.0, 0.5)})(X)
    close(acq.ConstrainedImprovement(model, {1: (-1, 0.5)})(X), theirs, rtol=1e-4)


def test_inflation_widens_the_objective_alone():
    (_, Y, model), X = exact(), points("kriging", 9, 1)
    best = Y[:8][(Y[:8, 1] > -1) & (Y[:8, 1] < 0.5), 0].max()
    posterior, unit = model.posterior(X), torch.distributions.Normal(0, 1)
    mean, std = posterior.mean[:, 0].T, posterior.variance[:, 0].sqrt().T
    z = (mean[0] - best) / (8 * std[0])
    inside = unit.cdf((0.5 - mean[1]) / std[1]) - unit.cdf((-1 - mean[1]) / std[1])
    expected = 8 * std[0] * (z * unit.cdf(z) + unit.log_prob(z).exp()) * inside
    close(acq.ConstrainedImprovement(model, {1: (-1, 0.5)}, inflation=8, log=False)(X), expected, rtol=1e-4, atol=1e-10)


@pytest.mark.filterwarnings("ignore")
def test_at_the_target_it_is_botorchs_hypervolume_improvement():
    (_, Y, model), X = exact(), points("kriging", 9, 1)
    theirs = ExpectedHypervolumeImprovement(model, [-2.0] * 3, FastNondominatedPartitioning(tensor([-2.0] * 3), Y[:8]))
    close(acq.HypervolumeImprovement(model, [-2] * 3, log=False)(X), theirs(X), rtol=1e-4, atol=1e-10)


def test_a_cheap_run_counts_through_a_limit_in_doubt_even_if_it_says_nothing_of_the_objective():
    X = torch.cat([at(grid(4), 1), at(grid(4), 2)])
    objective = mfbo.fit(AutoregressiveGP(X, X[:, :1], 0 * X[:, :1], levels=[1, 2], unlinked=[1]))
    limited = mfbo.fit(AutoregressiveGP(X, (9 * X[:, :1]).sin(), 0 * X[:, :1], levels=[1, 2]))

    def share(limit):
        gain = acq.ConstrainedImprovement(MultiOutputGP(objective, limited), {1: (None, limit)}, log=False)
        return float(gain(tensor([[[1.0, 1]]])) / gain(tensor([[[1.0, 2]]])))

    assert share(0.0) > 0.5 and share(100.0) < 1e-6


def test_with_no_feasible_run_it_follows_the_probability_of_feasibility():
    X = grid(5) / 2
    model = mfbo.fit(KrigingGP(X, torch.cat([-X, X], dim=-1), 0 * X))
    assert grid(20)[acq.ConstrainedImprovement(model, {1: (0.8, None)})(grid(20).unsqueeze(-2)).argmax()] > 0.8


def test_the_total_variance_is_the_weighted_sum():
    model, X, targets = several("additive"), points("additive", 4, 2), points("additive", 20, seed=8)
    each = [
        weight * acq.VarianceSUR(member, targets, log=False)(X)
        for weight, member in zip((1, 2, 3), model.models, strict=True)
    ]
    close(acq.TotalVarianceSUR(model, targets, [1, 2, 3], log=False)(X), sum(each))


@each_criterion
@pytest.mark.parametrize(("kind", "q"), [("autoregressive", 1), ("nonlinear", 2)])
def test_the_gradient_is_right_and_a_pending_run_is_worth_less(name, kind, q):
    pending, X = points(kind, 2, seed=6), points(kind, 2, q, seed=4, level=0)
    gain = MAKERS[name](several(kind), X_pending=pending)
    inputs = X[..., :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda u: gain(torch.cat([u, X[..., 2:]], -1)), inputs, atol=1e-4)
    assert (gain(pending.unsqueeze(-2)) < MAKERS[name](several(kind))(pending.unsqueeze(-2))).all()


@each_criterion
@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
def test_ensembles_batches_and_botorchs_models_work(name):
    X, Y = several_data("autoregressive")
    where, make = points("autoregressive", 3, 1), MAKERS[name]
    ensemble = mfbo.fit(copy.deepcopy(several("autoregressive")), "smc", samples=8, starts=1)
    assert make(ensemble)(where).isfinite().all() and make(SingleTaskGP(X, Y))(where).isfinite().all()
    both, second = (
        AutoregressiveGP(x, y, torch.full_like(y, 0.01), levels=[1, 2])
        for x, y in ((X.expand(2, -1, -1), torch.stack([Y, Y / 2])), (X, Y / 2))
    )
    close(make(both)(where.unsqueeze(-3))[:, 1], make(second)(where))


@each_criterion
@pytest.mark.skipif(not SIMULATED, reason="tests/test_device.py runs it on a simulated device.")
def test_value_and_gradient_never_wait_for_the_device(name):
    gain, X = MAKERS[name](several("autoregressive")), points("autoregressive", 3, 1).requires_grad_()
    with counting() as count:
        gain(X).sum().backward()
    assert count.launches > 20 and count.syncs == 0
