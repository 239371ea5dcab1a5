"""The CUDA path, on a second device that computes on the CPU and is as strict as CUDA."""

import math
import os
import statistics
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import mfbo
from benchmarks import gpu
from mfbo.goals import GOALS
from mfbo.models import LogCostGP
from mfbo.numerics.random import forked
from mfbo.problems import Forrester
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs
from tests.simulated_device import counting
from tests.support import DEVICE, SIMULATED, SMALL_WORK, build, close, off_the_cpu, points, tensor
from tests.test_docs import WITH_CODE

starts_a_process = pytest.mark.skipif(SIMULATED, reason="This is the process that it started.")


def check_on_the_simulated_device(*selection):
    # Registering a device cannot be undone, so it has a process of its own.
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *selection]
    environment = os.environ | {"MFBO_SIMULATED_DEVICE": "1"}
    done = subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-5000:] + done.stderr[-2000:]


@pytest.mark.slow
@starts_a_process
@pytest.mark.parametrize("page", [page.name for page in WITH_CODE])
def test_a_pages_code_runs_on_the_simulated_device(page):
    check_on_the_simulated_device(f"tests/test_docs.py::test_a_pages_code_runs[{page}]")


@pytest.mark.slow
@starts_a_process
@pytest.mark.parametrize(
    "suite",
    [
        "models/test_conformance.py",
        "acquisition/test_contract.py",
        "acquisition/test_outputs.py",
        "acquisition/test_conventions.py",
        "acquisition/test_future_slopes.py -k on_a_device",
        "models/test_any_device.py",
        "numerics/test_devices.py",
        "gp/test_many_runs.py",
        "core/test_agreement.py -k portable",
        "core/test_criteria.py -k portable",
        "test_device.py",
    ],
)
def test_a_suite_passes_on_the_simulated_device(suite):
    check_on_the_simulated_device(*f"tests/{suite}".split())


@pytest.mark.skipif(SIMULATED, reason="It has no generator of its own.")
def test_a_seed_fixes_the_draws_on_the_device_and_leaves_its_generator_alone():
    def draws(seed):
        with forked(seed):
            return torch.randn(3, device=DEVICE).tolist()

    with forked(5):
        assert draws(0) == draws(0) != draws(1)
        assert torch.randn(3, device=DEVICE).tolist() == draws(5)


@off_the_cpu
def test_a_simulator_computes_with_its_runs_and_the_ids_of_their_repetitions():
    def simulator(X, repetitions):
        return X[..., 0] + repetitions.view(-1, *[1] * (X.dim() - 2))

    options = {"goal": mfbo.Emulate(), "budget": 5, "initial": 4, "repetitions": [3, 7], "device": DEVICE}
    curves = mfbo.run_lockstep(simulator, {"x": (0, 1)}, error=lambda model, repetitions: repetitions, **options)
    assert [y - X[:, 0] for X, y in zip(curves.X, curves.y, strict=True)] == [pytest.approx(3), pytest.approx(7)]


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


STUDIES = [
    *gpu.STUDIES.values(),
    (mfbo.Minimize(), mfbo.Levels("h", [2, 1]), {}),
    (mfbo.Minimize(), gpu.LEVELS, {"allowed": ["x <= 0.35"], "model_options": {"warp": "asinh"}}),
    (mfbo.Minimize(), gpu.LEVELS, {"candidates": {"x": [i / 20 for i in range(21)]}}),
    (mfbo.Emulate(), gpu.LEVELS, gpu.TWO),
]


@pytest.mark.slow
@starts_a_process
def test_the_short_form_of_make_gpu_runs_on_the_simulated_device(tmp_path):
    command = [sys.executable, "-m", "benchmarks.gpu", "--device=simulated", "--short", f"--out={tmp_path / 'gpu.md'}"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0 and "3 of 3 answers agree" in done.stdout, done.stdout + done.stderr[-2000:]
    assert "| 2 repetitions in lockstep |" in (tmp_path / "gpu.md").read_text()


def test_every_goal_has_a_study_on_the_device():
    assert {type(goal) for goal, _, _ in gpu.STUDIES.values()} == set(GOALS)


@off_the_cpu
@pytest.mark.parametrize(("goal", "fidelity", "options"), STUDIES)
def test_a_study_runs_where_the_device_is_torchs_default(goal, fidelity, options):
    expected = gpu.figures_of_a_study(goal, fidelity, options, "cpu")
    with torch.device(DEVICE):
        assert gpu.figures_of_a_study(goal, fidelity, options, DEVICE) == pytest.approx(expected, rel=0.05, abs=2e-3)


@off_the_cpu
@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
def test_failures_curves_and_samples_work_on_the_device():
    def simulator(x):
        return {"y": (x - 0.4) ** 2 if x < 0.7 else math.nan, "curve": [x, x * x, 1 - x] if x < 0.7 else [math.nan] * 3}

    outputs = {"y": mfbo.Output(), "curve": mfbo.Output(3)}
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(output="y"), budget=9, seed=0, device=DEVICE, outputs=outputs)
    assert study.run(simulator, progress=False).params["x"] == pytest.approx(0.4, abs=0.02)
    assert study.predict([0.5], "curve").mean[0] == pytest.approx([0.5, 0.25, 0.5], abs=0.02)
    assert study.sensitivity().first["x"] > 0.9


@off_the_cpu
def test_a_study_takes_the_device_that_the_manuals_code_is_given_as_its_default(monkeypatch):
    monkeypatch.setattr("mfbo.numerics.devices._default_device", lambda: DEVICE)
    study, X = mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate(), budget=5, seed=0, inference="map"), tensor([[0.4]]).cpu()
    study.run(lambda x: x * x, progress=False)
    mean = study.model.posterior(X).mean
    assert study.model.bounds.device.type == DEVICE.type and mean.is_cpu
    close(mean, X * X, atol=0.01)


@pytest.mark.skipif(not SIMULATED, reason="Only the simulated device counts.")
@pytest.mark.parametrize(
    "goal", [mfbo.Exceedance(10), mfbo.Minimize(), mfbo.Emulate()], ids=lambda goal: type(goal).__name__
)
def test_a_small_step_seldom_waits_for_the_device(goal):
    problem, waits = Forrester(), []
    study = mfbo.Study(problem.inputs, problem.fidelity, goal=goal, budget=30, initial=[12, 6], seed=0, device=DEVICE)
    for step in range(5):
        with counting() as count:
            trials = study.ask(1 if step else 18)
        waits.append(count.syncs)
        for trial in trials:
            study.tell(trial, problem(**trial.params))
    assert waits[0] == 0 < statistics.median(waits[2:]) <= 40


@pytest.mark.skipif(not SIMULATED, reason="Only the simulated device counts.")
def test_small_work_stays_on_the_cpu_and_users_get_theirs_on_the_device(monkeypatch):
    monkeypatch.setattr("mfbo.numerics.devices.SMALL_WORK", SMALL_WORK)
    problem, options = Forrester(), {"goal": mfbo.Minimize(), "budget": 6, "seed": 0, "device": DEVICE}
    study = mfbo.Study(problem.inputs, problem.fidelity, **options)
    with counting() as count:
        while trials := study.ask():
            study.tell(trials[0], problem(**trials[0].params))
    assert count.syncs == 0 and count.launches == count.uploads <= len(study.trials)
    devices = [study.model.bounds.device.type]

    def error(model):
        devices.append(model.bounds.device.type)
        return torch.zeros(model.batch_shape)

    mfbo.run_lockstep(problem.evaluate, problem.inputs, problem.fidelity, repetitions=3, error=error, **options)
    assert set(devices) == {DEVICE.type}


@pytest.mark.skipif(not SIMULATED, reason="Only the simulated device counts.")
@pytest.mark.parametrize("method", ["map", "smc"])
def test_a_small_model_is_fitted_on_the_cpu_and_comes_back(method, monkeypatch):
    monkeypatch.setattr("mfbo.numerics.devices.SMALL_WORK", SMALL_WORK)
    model, X = build("jitter"), points("jitter", 3)
    with counting() as count:
        mfbo.fit(model, method, samples=8)
    assert count.launches < 100 and model.bounds.device.type == DEVICE.type
    close(model.posterior(X).mean, mfbo.fit(build("jitter").cpu(), method, samples=8).posterior(X).mean, rtol=1e-4)
    mfbo.fit(model.condition_on_observations(X, X[:, :1]) if method == "map" else model, method, samples=8)


@pytest.mark.skipif(not SIMULATED, reason="Only the simulated device counts.")
@pytest.mark.parametrize("goal", [mfbo.Minimize(), mfbo.Emulate()], ids=["minimize", "emulate"])
def test_a_lockstep_steps_launches_do_not_grow_with_repetitions_of_one_form(goal):
    def launches(repetitions):
        """For each wait, and the waits in a step. A fit goes on for as long as its slowest repetition needs."""
        with counting() as count:
            options = {"goal": goal, "budget": 6, "initial": [6, 3], "seed": 0, "device": DEVICE}
            options |= {"model_options": "published", "error": lambda model: torch.zeros(model.batch_shape)}
            curves = mfbo.run_lockstep(
                Forrester().evaluate, Forrester.inputs, Forrester().fidelity, repetitions=repetitions, **options
            )
        return count.launches / count.syncs, count.syncs / curves.cost.shape[1]

    few, many = launches(3), launches(48)
    assert many[0] < 1.25 * few[0] and many[1] < 2.5 * few[1]
