"""What every acquisition must do."""

import copy
import functools
from unittest import mock

import pytest
import torch
from botorch.optim import optimize_acqf_mixed

import mfbo
from mfbo import acquisition as acq
from mfbo.numerics.random import forked
from tests.simulated_device import counting
from tests.support import SIMULATED, build, close, fitted, off_the_cpu, points, tensor


def box():
    return tensor([[0, 0], [1, 1]])


def targets(kind):
    return points(kind, 30, seed=8)


MAKERS = {
    "exceedance": ("additive", lambda m, **k: acq.ExceedanceSUR(m, 2.0, targets("additive"), **k)),
    "variance": ("autoregressive", lambda m, **k: acq.VarianceSUR(m, targets("autoregressive"), **k)),
    "statistic": (
        "autoregressive",
        lambda m, **k: acq.StatisticSUR(m, targets("autoregressive"), targets("autoregressive")[:, 0], **k),
    ),
    "tail": (
        "kriging",
        lambda m, **k: acq.StatisticSUR(m, targets("kriging"), targets("kriging")[:, 0] - 0.3, pointwise=True, **k),
    ),
    "rate": (
        "multi-level",
        lambda m, **k: acq.MaxRateSUR(acq.VarianceSUR(m, targets("multi-level")), lambda X: 1 + X[..., 0], **k),
    ),
    "knowledge": (
        "autoregressive",
        lambda m, **k: acq.KnowledgeGradientSUR(m, targets("autoregressive"), own_target=True, **k),
    ),
    "entropy": ("autoregressive", lambda m, **k: acq.MaxValueEntropySUR(m, targets("autoregressive"), **k)),
    "EQI": ("additive", lambda m, **k: acq.ExpectedQuantileImprovement(m, lambda X: 0.1 + X[..., 0], **k)),
    "AEI": ("autoregressive", acq.AugmentedExpectedImprovement),
    "EI": ("kriging", acq.PlugInExpectedImprovement),
    "nonlinear exceedance": ("nonlinear", lambda m, **k: acq.ExceedanceSUR(m, 2.0, targets("nonlinear"), **k)),
    "nonlinear knowledge": ("nonlinear", lambda m, **k: acq.KnowledgeGradientSUR(m, targets("nonlinear"), **k)),
    "nonlinear entropy": ("nonlinear", lambda m, **k: acq.MaxValueEntropySUR(m, targets("nonlinear"), **k)),
    "nonlinear EQI": ("nonlinear", lambda m, **k: acq.ExpectedQuantileImprovement(m, None, **k)),
    "jitter entropy": ("jitter", lambda m, **k: acq.MaxValueEntropySUR(m, targets("jitter"), **k)),
    "warped variance": ("warped", lambda m, **k: acq.VarianceSUR(m, targets("warped"), **k)),
    "PEI": ("kriging", lambda m, **k: acq.PseudoExpectedImprovement(m, box(), **k)),
    "multi-level PEI": ("multi-level", lambda m, **k: acq.MultiLevelPseudoExpectedImprovement(m, box(), [1, 8], **k)),
}
pytestmark = pytest.mark.parametrize("name", MAKERS)


@functools.cache
def made(name, pending=False):
    kind, make = MAKERS[name]
    return make(fitted(kind), X_pending=points(kind, 2, seed=6) if pending else None)


def candidates(name, n, q):
    return points(MAKERS[name][0], n, q, seed=4, level=0)


@pytest.mark.parametrize(("q", "pending"), [(1, False), (2, True)])
def test_the_gradient_is_right(name, q, pending):
    X = candidates(name, 2, q)
    inputs = X[..., :2].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda u: made(name, pending)(torch.cat([u, X[..., 2:]], -1)), inputs, atol=1e-4)


@off_the_cpu
@pytest.mark.parametrize(("q", "pending"), [(1, False), (2, True)])
def test_a_device_gives_the_cpus_values(name, q, pending):
    kind, make = MAKERS[name]
    X = candidates(name, 5, q).requires_grad_()
    value = made(name, pending)(X)
    (gradient,) = torch.autograd.grad(value.sum(), X)
    assert value.device == gradient.device == X.device
    with mock.patch("tests.support.DEVICE", torch.device("cpu")):
        model = copy.deepcopy(fitted(kind)).cpu()
        expected = make(model, X_pending=points(kind, 2, seed=6) if pending else None)(X.detach().cpu())
    close(value, expected, rtol=1e-5)


@pytest.mark.skipif(not SIMULATED, reason="tests/test_device.py runs it on a simulated device.")
@pytest.mark.parametrize(("q", "pending"), [(1, False), (2, True)])
def test_value_and_gradient_never_wait_for_the_device_and_do_not_loop_over_candidates(name, q, pending):
    acquisition, counts = made(name, pending), []
    for n in (3, 3, 12):
        X = candidates(name, n, q).requires_grad_()
        with counting() as count:
            acquisition(X).sum().backward()
        counts.append((count.launches, count.syncs))
    assert counts[1] == counts[2] and counts[1][0] > 20 and counts[1][1] == 0


def test_chunks_and_the_log_option_do_not_change_values_or_gradients(name, monkeypatch):
    kind, make = MAKERS[name]
    X = candidates(name, 7, 1).requires_grad_()
    whole = made(name)(X)
    monkeypatch.setattr("mfbo.acquisition.base.chunk_rows", lambda *_: 2)
    chunked = make(fitted(kind))(X)
    close(chunked, whole)
    close(make(fitted(kind), log=False)(X), whole.exp())
    close(*(torch.autograd.grad(value.sum(), X)[0] for value in (chunked, whole)), atol=1e-9)


def test_a_pending_run_is_not_worth_making_again(name):
    X = points(MAKERS[name][0], 2, seed=6).unsqueeze(-2)
    assert (made(name, True)(X) < made(name)(X)).all()


def test_botorch_builds_a_batch(name):
    kind, make = MAKERS[name]
    cheapest = candidates(name, 1, 1)[0, 0, 2:]
    bounds = torch.cat([box(), cheapest.expand(2, -1)], dim=-1)
    fixed = [{2: float(cheapest)}] if len(cheapest) else [{0: 0.3}]
    with forked(0):
        X, value = optimize_acqf_mixed(make(fitted(kind)), bounds, 2, 2, fixed, raw_samples=16, options={"maxiter": 5})
    assert X.shape == (2, len(bounds.T)) and value.isfinite().all()


@functools.cache
def ensemble(kind):
    return mfbo.fit(build(kind), "smc", samples=8, starts=1)


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
@pytest.mark.parametrize(("q", "pending"), [(1, False), (2, True)])
def test_an_ensemble_gives_the_average_over_its_samples(name, q, pending):
    kind, make = MAKERS[name]
    model, X = ensemble(kind), candidates(name, 3, q).requires_grad_()
    options = {"log": False, "X_pending": points(kind, 2, seed=6) if pending else None}
    value = make(model, **options)(X)
    assert value.shape == (3,) and value.max() > 0 and torch.autograd.grad(value.sum(), X)[0].isfinite().all()
    if kind != "multi-level" and name != "PEI":
        each, single = [], build(kind)
        single.load_state_dict({key: value for key, value in model.state_dict().items() if key != "samples"})
        for raws in model.samples:
            single.hyperparameters().write(single.hyperparameters().unpack(raws))
            each.append(make(single, **options)(X))
        close(value, torch.stack(each).mean(dim=0), rtol=1e-6)
