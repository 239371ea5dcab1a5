"""Checks each goal's answer on a GPU against the CPU's, and then times both: make gpu

It prints as it goes, and writes its tables to a file. A size that would not end in time is left out.
"""

import argparse
import contextlib
import itertools
import platform
import re
import signal
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import mfbo
from benchmarks.common import HERE, seconds, table
from mfbo.models import KrigingGP
from mfbo.numerics import devices
from mfbo.numerics.random import sobol

LEVELS, MESHES = mfbo.Levels("h", [2, 1], [0.5, 1]), mfbo.Discretization("h", [2, 1], [0.5, 1])
TWO = {"outputs": ["a", "b"]}
SCATTERED = {"inputs": {"x": mfbo.Real(0, 1, scatter=0.05)}}
STUDIES = {
    "Minimize": (mfbo.Minimize(), LEVELS, {}),
    "Maximize": (mfbo.Maximize(), LEVELS, {}),
    "Minimize under a limit": (mfbo.Minimize(output="a", subject_to=["b >= 0.5"]), LEVELS, TWO),
    "Minimize with Precision": (mfbo.Minimize(), mfbo.Precision("h", 0.01, 0.5), {}),
    "Exceedance": (mfbo.Exceedance(0.5, distribution=mfbo.Normal(0.5, 0.1)), LEVELS, {}),
    "Emulate": (mfbo.Emulate(), MESHES, {}),
    "Emulate by ES-LOO": (mfbo.Emulate("es-loo"), LEVELS, {}),
    "Accuracy": (mfbo.Accuracy(0.1), mfbo.Discretization("h", [4, 2, 1], [0.1, 0.3, 1]), {"budget": 30}),
    "Pareto": (mfbo.Pareto(["a", "b"]), LEVELS, TWO),
    "Estimate": (mfbo.Estimate("quantile(value, 0.9)"), LEVELS, {}),
    "Calibrate": (mfbo.Calibrate({"value": 2.0}, noise=0.1), LEVELS, {}),
    "A robust optimum": (
        mfbo.Minimize(output="mean(a) + std(a)", subject_to=["P(b > 0.9) <= 0.1"]),
        LEVELS,
        TWO | SCATTERED,
    ),
}
RELATIVE, ABSOLUTE = 0.05, 2e-3  # Rounding differs, and a whole study lets that grow.
GROWTH = 5  # The next size is taken to need at most so many times as long.


def figures_of_a_study(goal, fidelity, options, device):
    """Its answer, and its predictions at two points."""

    def simulator(x, h):
        value = (x - 0.4) ** 2 * 9 + 0.01 * h
        return {"a": value, "b": x} if "outputs" in options else {"value": value, "cost": 1}

    arguments = {"inputs": {"x": (0, 1)}, "budget": 7, "seed": 0, "inference": "map"} | options
    study = mfbo.Study(fidelity=fidelity, goal=goal, device=device, **arguments)
    result, output = study.run(simulator, progress=False), "a" if "outputs" in options else None
    assert study.model.bounds.device.type == torch.device(device).type
    figure = result.value or result.details.get("hypervolume") or (result.params or {}).get("x") or result.error
    return [figure, *study.predict([0.2, 0.3], output).mean]


def with_every_model_there():
    """Small models would stay on the CPU."""
    return patch.object(devices, "SMALL_WORK", 0)


@contextlib.contextmanager
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def checks(device, names):
    for name in names:
        expected = figures_of_a_study(*STUDIES[name], "cpu")
        try:
            with with_every_model_there():
                found = figures_of_a_study(*STUDIES[name], device)
        except Exception as error:  # The other goals are still worth checking.
            yield [name, expected[0], f"{type(error).__name__}: {str(error).splitlines()[0][:80]}", "NO"]
        else:
            yield [name, expected[0], found[0], "yes" if np.allclose(found, expected, RELATIVE, ABSOLUTE) else "NO"]


def kriging(n, device):
    X = sobol(n, 6, 0)
    Y = mfbo.problems.Hartmann().truth(X).unsqueeze(-1)
    return KrigingGP(X.to(device), Y.to(device), torch.zeros_like(Y).to(device)), float(Y.median())


def criterion(n, device):
    """`ExceedanceSUR` on 1,024 points, for n runs and four times as many candidates."""
    model, threshold = kriging(n, device)
    gain = mfbo.acquisition.ExceedanceSUR(model, threshold, sobol(1024, 6, 1).to(device))
    candidates = sobol(4 * n, 6, 2).to(device).unsqueeze(-2)
    with torch.no_grad():
        return seconds(lambda: gain(candidates), 1)


def fit(n, device):
    model, _ = kriging(n, device)
    return seconds(lambda: mfbo.fit(model, starts=1, seed=0), 1, warm_up=False)


def lockstep(repetitions, device, **options):
    """Four steps from 60 runs in six inputs."""
    problem, first = mfbo.problems.Hartmann(), sobol(60 * repetitions, 6, 0).view(repetitions, 60, 6)
    options |= {"goal": mfbo.Emulate(), "budget": 64, "initial_runs": first, "repetitions": repetitions, "seed": 0}
    options |= {"error": lambda model: torch.zeros(model.batch_shape), "at": [64], "progress": False}
    return seconds(lambda: mfbo.run_lockstep(problem.truth, problem.inputs, device=device, **options), 1, False)


SERIES = (
    (criterion, "A criterion with {:,} runs", (32, 256, 1024, 4096)),
    (fit, "A fit to {:,} runs", (32, 256, 1024, 4096)),
    (lockstep, "{:,} repetitions in lockstep", (2, 8, 32, 128)),
    (partial(lockstep, model_options="published"), "{:,} repetitions with the published model", (8, 32, 128, 512)),
)


def timings(device, deadline, sizes_of_each):
    """Small sizes of every series come first. The last column keeps small models on the device too."""
    columns = [("cpu", one_thread), ("cpu", contextlib.nullcontext)]
    columns += [(device, contextlib.nullcontext), (device, with_every_model_there)]
    last = {}
    for step, (job, label, sizes) in itertools.product(range(sizes_of_each), SERIES):
        row = [label.format(sizes[step])]
        for column, (where, placing) in enumerate(columns):
            if GROWTH * last.get((job, column), 0) > (deadline - time.monotonic()) / 2:
                last[job, column] = np.inf
                row.append("-")
                continue
            start = time.monotonic()
            with placing():
                row.append(job(sizes[step], where))
            last[job, column] = time.monotonic() - start
        yield row


class OutOfTime(BaseException):
    pass


@contextlib.contextmanager
def stopped_after(limit):
    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(round(limit))
    with contextlib.suppress(OutOfTime):
        yield
    signal.alarm(0)


def main(args, device):
    name = torch.cuda.get_device_name(device) if torch.device(device).type == "cuda" else "A simulated device"
    title = (
        f"{name}, beside {torch.get_num_threads()} thread(s) on {platform.machine()}, with torch {torch.__version__}.\n"
    )
    names, checked, timed = list(STUDIES)[:: 4 if args.short else 1], [], []
    deadline = time.monotonic() + args.seconds
    print(title, flush=True)
    with stopped_after(args.seconds):
        for rows, source in (
            (checked, checks(device, names)),
            (timed, timings(device, deadline, 1 if args.short else 4)),
        ):
            for row in source:
                rows.append(row)
                print(*(f"{cell:.4g}" if isinstance(cell, float) else cell for cell in row), sep=" | ", flush=True)
    with args.out.open("w") as file, contextlib.redirect_stdout(file):
        print(title)
        table(["Goal", "The answer on the CPU", "On the device", "They agree"], checked)
        table(
            ["Seconds", "One thread", "All threads", "Device", "Device, for small models too"],
            sorted(timed, key=lambda row: re.sub(r"[\d,]", "", row[0])),
        )
    agreed = sum(row[-1] == "yes" for row in checked)
    print(f"\n{agreed} of {len(names)} answers agree. The tables are in {args.out}.")
    return int(agreed < len(names))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda", help='or "simulated", whose times mean nothing')
    parser.add_argument("--seconds", type=int, default=440, help="after which it stops, and writes what it has")
    parser.add_argument("--short", action="store_true", help="three goals, and the least size of each series")
    parser.add_argument("--out", type=Path, default=HERE / "gpu.md")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.device == "simulated":
        from tests.simulated_device import simulated_device

        with simulated_device() as simulated:
            sys.exit(main(args, simulated))
    try:
        devices.working_device(args.device)
    except ValueError as error:
        sys.exit(str(error))
    sys.exit(main(args, args.device))
