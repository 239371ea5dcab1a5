"""Data and models that many tests share. All are on CUDA where there is one, or on a simulated device."""

import functools
import os

import pytest
import torch
from gpytorch.kernels import RBFKernel

import mfbo
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, FractionGP, KrigingGP, MultiLevelGP, NonlinearGP
from mfbo.numerics import devices

# tests/test_device.py sets this, in a process of its own.
SIMULATED = "MFBO_SIMULATED_DEVICE" in os.environ
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
if SIMULATED:
    from tests.simulated_device import simulated_device  # It needs a recent torch.

    _for_the_whole_process = simulated_device()
    DEVICE = _for_the_whole_process.__enter__()
SMALL_WORK = devices.SMALL_WORK
if DEVICE.type != "cpu":
    devices.SMALL_WORK = 0  # The tests' models are small, and would otherwise be fitted and searched on the CPU.
off_the_cpu = pytest.mark.skipif(DEVICE.type == "cpu", reason="tests/test_device.py runs it on a simulated device.")


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64, device=DEVICE)


def column(values):
    return tensor(values).unsqueeze(-1)


def generator(seed):
    return torch.Generator().manual_seed(seed)


def rand(*shape, seed=0):
    return torch.rand(shape, generator=generator(seed), dtype=torch.float64).to(DEVICE)


def randn(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64).to(DEVICE)


def at(X, fidelity):
    return torch.nn.functional.pad(X, (0, 1), value=fidelity)


def grid(n):
    return column([(i + 0.5) / n for i in range(n)])


def close(actual, expected, rtol=1e-7, atol=0.0):
    torch.testing.assert_close(tensor(actual).detach(), tensor(expected).detach(), rtol=rtol, atol=atol)


def reference_model(noise=0.02):
    """The five-point example of the EQI paper, for which independent values were computed."""
    kernel = RBFKernel().double()
    kernel.lengthscale = tensor(0.1).cpu()
    Y = column([0.95, -0.3636793419966163, -0.6315547982115066, -0.3209636925572645, 1.6037295908767464])
    return KrigingGP(column([0, 0.25, 0.5, 0.75, 1]), Y, torch.full_like(Y, noise), kernel)


# For each kind of model: its constructor, and its fidelities from the cheapest to the target.
KINDS = {
    "kriging": (KrigingGP, []),
    "linear kriging": (functools.partial(KrigingGP, trend="linear"), []),
    "autoregressive": (functools.partial(AutoregressiveGP, levels=[1, 2]), [1.0, 2.0]),
    "linear rho": (functools.partial(AutoregressiveGP, levels=[1, 2], rho="linear"), [1.0, 2.0]),
    "additive": (functools.partial(AdditiveFidelityGP, target=0.25), [1.0, 0.25]),
    "fraction": (functools.partial(FractionGP, hedged=True, trend="learned"), [0.25, 1.0]),
    "jitter": (functools.partial(AutoregressiveGP, levels=[1, 2], jitter=True, wide_priors=True), [1.0, 2.0]),
    "additive jitter": (functools.partial(AdditiveFidelityGP, target=0.25, jitter=True), [1.0, 0.25]),
    "unlinked": (functools.partial(AutoregressiveGP, levels=[1, 2], unlinked=[1]), [1.0, 2.0]),
    "reversed": (functools.partial(AutoregressiveGP, levels=[1, 2], reverse=True, hedged=True), [1.0, 2.0]),
    "anova": (functools.partial(KrigingGP, anova=True), []),
    "warped": (functools.partial(KrigingGP, warp="asinh"), []),
    "log inputs": (functools.partial(KrigingGP, log_inputs=[0]), []),
    "nonlinear": (functools.partial(NonlinearGP, levels=[1, 2]), [1.0, 2.0]),
    "multi-level": (lambda X, Y, Yvar: MultiLevelGP(X, Y, train_Yvar=Yvar, levels=[1, 2], rho=1.2), [1.0, 2.0]),
}


def points(kind, *shape, seed=1, level=-1):
    X, levels = rand(*shape, 2, seed=seed), KINDS[kind][1]
    return at(X, levels[level]) if levels else X


def data(kind, seed=0):
    """14 cheap and 7 nested dear runs in two inputs, or 14 runs for a single fidelity."""
    U, levels = rand(14, 2, seed=seed), KINDS[kind][1]
    cheap = (7 * U[:, :1]).sin() + (5 * U[:, 1:]).cos() * U[:, :1]
    if not levels:
        return U, cheap
    dear = 1.3 * cheap[:7] + 0.6 * (6 * U[:7, 1:] + 4 * U[:7, :1]).sin() + 2
    return torch.cat([at(U, levels[0]), at(U[:7], levels[1])]), torch.cat([cheap, dear])


def build(kind, noise=0.01, seed=0):
    """An unfitted model. `noise` is a known variance, or `None` to infer it."""
    X, Y = data(kind, seed)
    return KINDS[kind][0](X, Y, None if noise is None else torch.full_like(Y, noise))


@functools.cache
def fitted(kind, noise=0.01):
    """Shared between tests, so not to be changed."""
    return mfbo.fit(build(kind, noise), starts=2)


def several_data(kind):
    """`data`, with three outputs."""
    X, Y = data(kind)
    return X, torch.cat([Y, (4 * X[:, :1]).cos() - Y / 2, Y + 3 * X[:, 1:2]], dim=-1)


@functools.cache
def several(kind):
    X, Y = several_data(kind)
    return mfbo.fit(KINDS[kind][0](X, Y, torch.full_like(Y, 0.01)), starts=2)
