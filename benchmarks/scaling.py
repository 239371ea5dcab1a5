"""Whole steps and answers at every size, and on a device: python -m benchmarks.scaling

Run it on an idle machine. The part "answers" needs MFBO_RELEASE, a checkout of the release to compare with.
With a GPU, `--only devices --device cuda` compares it with the CPU.
"""

import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np
import torch

import mfbo
from benchmarks.common import HERE, megabytes, options, seconds, table, verdict
from benchmarks.growing import GOALS, Growing


def inversion_seconds(n):
    """Of a Cholesky factorisation and the inverse from it."""
    matrix = torch.rand(n, n, dtype=torch.float64)
    matrix = matrix @ matrix.T + n * torch.eye(n)
    return seconds(lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix)), 5)


def large(device):
    Growing("minimize", "smooth", 20, 8, device).step()  # Whatever is imported on first use is not timed.
    rows = []
    for goal, response in (
        ("minimize", "smooth"),
        ("minimize", "rough"),
        ("exceedance", "rough"),
        ("emulate", "smooth"),
    ):
        study, before = Growing(goal, response, 1000, 100, device), inversion_seconds(1100)
        first, *later = (study.step() for _ in range(26))
        unit = (before + inversion_seconds(1100)) / 2
        rows.append([f"{goal}, {response}", unit, first / unit, np.mean(later) / unit, *study.accuracy()])
    table(["1,100 runs", "Inversion, s", "First step over it", "Later ones", "RMSE", "Coverage"], rows)
    verdict("the first step is at most 60 inversions", max(row[2] for row in rows) <= 60)
    verdict("later ones are at most 5", max(row[3] for row in rows) <= 5)


def limit(device):
    study, times = Growing("minimize", "rough", 9_700, 297, device), []
    memory = megabytes(lambda: times.extend(study.step() for _ in range(3)), device) * 2**20 / (8 * 10_000**2)
    print(f"With 10,000 runs, three steps took {np.round(times, 1)} s")
    verdict(f"memory stays within six copies of the matrix ({memory:.1f})", memory <= 6)


def answers(device):
    """Each side is timed in a process of its own, in turns."""

    def timed(goal, folder):
        command = [sys.executable, str(HERE / "growing.py"), goal, device]
        environment = os.environ | {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
        return json.loads(subprocess.check_output(command, env=environment))

    rows = []
    for goal in GOALS:
        (step, old_first, _), (_, first, later) = (
            timed(goal, path) for path in (os.environ["MFBO_RELEASE"], HERE.parent)
        )
        rows.append([goal, step, old_first / step, first / step, later / step])
    table(["120 runs", "The release's step, s", "Its result over that", "First result", "After a further run"], rows)
    verdict("a first result takes at most 3 steps", max(row[3] for row in rows) <= 3)
    verdict("one after a further run at most one", max(row[4] for row in rows) <= 1)


def waits(device):
    """On the simulated device, which counts what a GPU would have to do. It says nothing of a GPU's speed."""
    from tests.simulated_device import counting, simulated_device

    def counted(function):
        with counting() as count:
            function()
        return count.syncs, count.launches

    problem, rows = mfbo.problems.Forrester(), []
    with simulated_device() as simulated:
        for name, goal in {**GOALS, "exceedance": mfbo.Exceedance(10), "es-loo": mfbo.Emulate("es-loo")}.items():
            study = mfbo.Study(
                problem.inputs, problem.fidelity, goal=goal, budget=40, initial=[12, 5], seed=0, device=simulated
            )
            counts = []
            while len(study.trials) < 30:
                count = counted(study.ask)
                study.tell(study.trials[-1], problem(**study.trials[-1].params))
                counts += [count] * (count[0] > 0 and len(study.trials) > 18)
            rows.append([name, *np.median(counts, axis=0).astype(int), max(counts)[0]])
        table(["A step with about 20 runs", "Waits", "Launches", "Most waits"], rows)
        verdict("a small step waits at most 40 times", max(row[1] for row in rows) <= 40)

        def launches(repetitions):
            arguments = {"goal": mfbo.Exceedance(10), "budget": 6.5, "initial": [6, 3], "repetitions": repetitions}
            marks = []
            with counting() as count:

                def error(model):
                    marks.append(count.launches)
                    return torch.zeros(model.batch_shape)

                mfbo.run_lockstep(
                    problem.evaluate,
                    problem.inputs,
                    problem.fidelity,
                    **arguments,
                    error=error,
                    seed=0,
                    device=simulated,
                )
            return int(np.median(np.diff(marks)))

        table(["Repetitions in lockstep", 1, 4, 16, 64], [["Launches in a step", *map(launches, (1, 4, 16, 64))]])


def devices(device):
    """A later step of a study of each size, and a small study's repetitions in lockstep."""
    problem, names, rows = mfbo.problems.Forrester(), list(dict.fromkeys(["cpu", device])), []

    def step(cheap, where):
        study = Growing("exceedance", "rough", cheap, max(8, cheap // 10), where)
        return float(np.mean([study.step() for _ in range(6)][1:]))

    def lockstep(repetitions, where):
        arguments = {"goal": mfbo.Exceedance(10), "budget": 9, "initial": [6, 3], "repetitions": repetitions, "seed": 0}
        start = time.perf_counter()
        mfbo.run_lockstep(
            problem.evaluate,
            problem.inputs,
            problem.fidelity,
            **arguments,
            error=lambda model: torch.zeros(model.batch_shape),
            device=where,
        )
        return time.perf_counter() - start

    rows += [[f"A step with {cheap:,} cheap runs", *(step(cheap, name) for name in names)] for cheap in (30, 300, 3000)]
    rows += [
        [f"{count} repetitions in lockstep", *(lockstep(count, name) for name in names)] for count in (10, 100, 500)
    ]
    table(["Seconds", *names], rows)


PARTS = {part.__name__: part for part in (large, limit, answers, devices, waits)}

if __name__ == "__main__":
    args = options(__doc__, parts=tuple(PARTS))
    warnings.simplefilter("ignore")
    for part in args.only:
        PARTS[part](args.device)
