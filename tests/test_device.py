"""The CUDA path, on a second device that computes on the CPU and is as strict as CUDA."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import mfbo
from mfbo.models import LogCostGP
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs
from tests.support import DEVICE, SIMULATED, build, close, off_the_cpu, points, tensor


@pytest.mark.skipif(SIMULATED, reason="This is the process that it started.")
@pytest.mark.parametrize(
    "suite",
    ["models/test_conformance.py", "acquisition/test_contract.py", "acquisition/test_outputs.py", "test_device.py"],
)
def test_a_suite_passes_on_the_simulated_device(suite):
    # Registering a device cannot be undone, so it has a process of its own.
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", f"tests/{suite}"]
    environment = os.environ | {"MFBO_SIMULATED_DEVICE": "1"}
    done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-5000:] + done.stderr[-2000:]


@off_the_cpu
def test_a_cost_model_moves_to_the_device():
    X = torch.tensor([[0.1, 1], [0.5, 0.5], [0.9, 0.25], [0.3, 0.5]], dtype=torch.float64)
    model = LogCostGP(X, (1 + X[:, :1]) / X[:, 1:] ** 2)
    expected = model.quantile(X / 2, 2)
    moved = model.to(DEVICE).quantile(tensor(X / 2), 2)
    assert moved.device.type == DEVICE.type
    close(moved, expected)


@off_the_cpu
@pytest.mark.parametrize(
    "make",
    [
        mfbo.Normal,
        lambda a, b: mfbo.Normal([a[0]], [b[0]]),
        torch.distributions.Normal,
        torch.distributions.LogNormal,
        torch.distributions.Beta,
        lambda a, b: torch.distributions.MultivariateNormal(a, b[None]),
    ],
)
def test_a_distribution_on_the_device_is_the_same_as_on_the_cpu(make):
    a, b = tensor([0.5]), tensor([0.2])
    there, here = (Measure(make(*pair), Inputs({"x": (0, 1)})).sample(64, 3) for pair in ((a, b), (a.cpu(), b.cpu())))
    assert torch.equal(there, here)


@off_the_cpu
@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
def test_sampling_works_where_the_device_is_torchs_default():
    expected = mfbo.fit(build("kriging"), "smc", samples=8, starts=2)
    model, X = build("kriging"), points("kriging", 3)
    with torch.device(DEVICE):
        mean = mfbo.fit(model, "smc", samples=8, starts=2).posterior(X).mean
    close(mean, expected.posterior(X).mean)


@off_the_cpu
@pytest.mark.parametrize(
    ("goal", "fidelity"),
    [
        (mfbo.Exceedance(0.5, distribution=mfbo.Normal(0.5, 0.1)), mfbo.Levels("h", [2, 1], [0.5, 1])),
        (mfbo.Minimize(), mfbo.Levels("h", [2, 1])),
        (mfbo.Minimize(), mfbo.Precision("h", 0.01, 0.5)),
        (mfbo.Emulate(), mfbo.Discretization("h", [2, 1], [0.5, 1])),
        (mfbo.Emulate("es-loo"), mfbo.Levels("h", [2, 1], [0.5, 1])),
        (mfbo.Accuracy(0.1), mfbo.Discretization("h", [2, 1], [0.5, 1])),
    ],
)
def test_a_study_runs_where_the_device_is_torchs_default(goal, fidelity):
    def study_on(device):
        study = mfbo.Study({"x": (0, 1)}, fidelity, goal=goal, budget=9, seed=0, device=device, inference="map")
        result = study.run(lambda x, h: {"value": (x - 0.4) ** 2 * 9 + 0.01 * h, "cost": 1}, progress=False)
        return [result.value or result.error, *study.predict([0.2, 0.7]).mean]

    expected = study_on("cpu")
    with torch.device(DEVICE):
        assert study_on(DEVICE) == pytest.approx(expected, rel=0.02, abs=2e-3)
