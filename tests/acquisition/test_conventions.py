"""Every criterion pickles, takes points from any device, and has derivatives that are right or that raise."""

import copy
import functools
import io
import pickle
import subprocess
import sys

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from torch.autograd import forward_ad

import mfbo
from mfbo import acquisition as acq
from mfbo.acquisition.climbing import slopes_of
from mfbo.acquisition.rate import log_value
from mfbo.models import LogCostGP
from tests.acquisition import test_contract, test_outputs
from tests.support import SIMULATED, close, data, fitted, off_the_cpu, points, several, tensor

pytestmark = pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
pickles = pytest.mark.skipif(SIMULATED, reason="The simulated device does not model pickling.")
KIND = "autoregressive"
GOALS = {
    "Minimize": mfbo.Minimize(output="y0"),
    "Minimize with a limit": mfbo.Minimize(output="y0", subject_to=["y1 <= 0"]),
    "Pareto": mfbo.Pareto(["y0", "y1"]),
    "Exceedance": mfbo.Exceedance(2.0, output="y0"),
    "Emulate": mfbo.Emulate(),
    "Estimate": mfbo.Estimate("mean(y0) + std(y1)"),
    "Calibrate": mfbo.Calibrate({"y0": 2.5, "y1": -1.0}, noise={"y0": 0.1, "y1": 0.1}),
}


def bounds():
    return tensor([[0, 0, 1], [1, 1, 2]])


def of_a_goal(goal, model, X_pending):
    return goal.acquisition(model, bounds().to(X_pending.device), X_pending, seed=0)


def rate(cost, model, X_pending):
    return acq.MaxRateSUR(acq.VarianceSUR(model, points(KIND, 9)), cost(), X_pending=X_pending)


def learned_cost():
    X = data(KIND)[0]
    return LogCostGP(X, 1 + X[:, :1] * X[:, 2:], levels=[1, 2])


def with_own_scatter(model, X_pending):
    return acq.VarianceSUR(model, points(KIND, 9), future_noise=lambda X: 0.1 + X[..., 0], X_pending=X_pending)


# For each criterion: its points' kind, its model, and how it is made.
CASES = {
    **{name: (kind, functools.partial(fitted, kind), make) for name, (kind, make) in test_contract.MAKERS.items()},
    **{f"outputs' {name}": (KIND, lambda: several(KIND), make) for name, make in test_outputs.MAKERS.items()},
    **{name: (KIND, lambda: several(KIND), functools.partial(of_a_goal, goal)) for name, goal in GOALS.items()},
    "ensemble": (KIND, lambda: test_contract.ensemble(KIND), with_own_scatter),
    "BoTorch's model": (KIND, lambda: SingleTaskGP(*data(KIND)).eval(), with_own_scatter),
    "learned cost": (KIND, lambda: fitted(KIND), functools.partial(rate, learned_cost)),
    "cost model": (
        KIND,
        lambda: fitted(KIND),
        functools.partial(rate, lambda: GenericDeterministicModel(lambda X: X[..., 2:])),
    ),
}
each_criterion = pytest.mark.parametrize("name", CASES)


@functools.cache
def made(name):
    kind, model, make = CASES[name]
    return make(model(), X_pending=points(kind, 2, seed=6))


def candidates(name):
    return points(CASES[name][0], 3, 1, seed=4, level=0)


def value_and_gradient(criterion, X):
    X = X.clone().requires_grad_()
    value = criterion(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


def saved_and_loaded(thing):
    file = io.BytesIO()
    torch.save(thing, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def test_every_exported_criterion_is_among_the_cases():
    exported = {thing for name in acq.__all__ if isinstance(thing := getattr(acq, name), type)}
    assert exported <= {type(made(name)) for name in CASES}


@each_criterion
def test_a_climbs_slopes_are_autograds_if_a_criterion_gives_any(name):
    criterion, X = made(name), candidates(name)[:, :1].clone().requires_grad_()
    value = log_value(criterion, X)
    expected = [value, torch.autograd.grad(value.sum(), X)[0]]
    for found, right in zip(slopes_of(criterion, X) or expected, expected, strict=True):
        close(found, right, rtol=1e-6, atol=1e-8)


@pickles
@pytest.mark.parametrize("twin_of", [lambda thing: pickle.loads(pickle.dumps(thing)), saved_and_loaded, copy.deepcopy])
@each_criterion
def test_a_copy_gives_the_same_values_and_gradients_and_has_its_own_pending_runs(name, twin_of):
    criterion, X = made(name), candidates(name)
    expected = value_and_gradient(criterion, X)
    twin, model = twin_of((criterion, criterion.model))
    assert twin.model is model is not criterion.model and twin.X_pending.equal(criterion.X_pending)
    for pair in zip(value_and_gradient(twin, X), expected, strict=True):
        close(*pair, rtol=1e-10, atol=1e-12)
    twin.set_X_pending(X[0])
    assert not twin(X).equal(expected[0]) and criterion(X).equal(expected[0])


@pickles
def test_a_pickled_criterion_may_refer_to_itself_and_to_one_of_botorchs():
    gain = qLogExpectedImprovement(fitted(KIND), 2.0)
    criterion, X = acq.MaxRateSUR(gain, lambda X: X[..., 2]), points(KIND, 3, 1)
    criterion.itself = lambda: criterion
    expected, twin = criterion(X), pickle.loads(pickle.dumps(criterion))
    assert twin.itself() is twin and twin.gain.model is twin.model and twin(X).equal(expected)


@pytest.mark.slow
@pickles
def test_a_pickled_criterion_works_in_another_process(tmp_path):
    X = candidates("Minimize")
    criterion = acq.MaxRateSUR(made("Minimize"), lambda X: X[..., 2])
    (tmp_path / "job").write_bytes(pickle.dumps((criterion, X, criterion(X))))
    script = "import pickle; rate, X, value = pickle.load(open('job', 'rb')); assert rate(X).allclose(value)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.skipif(SIMULATED, reason="An error in a backward pass would end the process.")
@each_criterion
def test_any_derivative_but_the_gradient_raises(name):
    criterion, X = made(name), candidates(name)

    def total(X):
        return criterion(X).sum()

    point = X.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(total(point), point, create_graph=True)
    close(gradient, value_and_gradient(criterion, X)[1], rtol=1e-5, atol=1e-6)
    with pytest.raises(NotImplementedError, match=f"{type(criterion).__name__} has no second derivative"):
        torch.autograd.functional.hessian(total, X)
    with pytest.raises(NotImplementedError, match="does not work under torch.func"):
        torch.func.grad(total)(X)
    with pytest.raises(NotImplementedError, match="no forward-mode derivative"):
        torch.func.jvp(total, (X,), (X,))
    with pytest.raises(NotImplementedError, match="no forward-mode derivative"), forward_ad.dual_level():
        total(forward_ad.make_dual(X, X))


@off_the_cpu
@each_criterion
def test_points_from_the_cpu_are_answered_there(name, monkeypatch):
    (kind, model, make), X = CASES[name], candidates(name)
    expected, model = value_and_gradient(made(name), X), model()
    monkeypatch.setattr("tests.support.DEVICE", torch.device("cpu"))  # So its fixed points are on the CPU too.
    criterion = make(model, X_pending=points(kind, 2, seed=6))
    for where in (X.cpu(), X):
        for found, right in zip(value_and_gradient(criterion, where), expected, strict=True):
            assert found.device == where.device
            close(found, right, rtol=1e-5, atol=1e-7)


@off_the_cpu
@pytest.mark.parametrize("name", GOALS)
def test_a_box_on_the_cpu_gives_runs_and_answers_there(name):
    criterion, box = acq.MaxRateSUR(made(name), lambda X: X[..., 2]), bounds().cpu()
    effort = {"raw_samples": 8, "num_restarts": 1, "max_iterations": 2}
    runs = mfbo.optim.choose_runs(criterion, box, 2, levels=[1, 2], avoid=data(KIND)[0], seed=0, **effort)
    assert runs.is_cpu and runs.shape == (2, 3)
    rows = GOALS[name].answer(several(KIND), box, seed=0).X
    assert rows is None or rows.is_cpu
