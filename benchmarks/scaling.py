"""Whole steps and answers at every size: python -m benchmarks.scaling

Run it on an idle machine.
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch

import mfbo
from benchmarks.common import megabytes, options, seconds, table, verdict
from benchmarks.growing import GOALS, Growing
from benchmarks.inverse_problems import PROBLEMS
from mfbo import plots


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
    verdict("the first step is at most 40 inversions", max(row[2] for row in rows) <= 40)
    verdict("later ones are at most 4", max(row[3] for row in rows) <= 4)


def limit(device):
    study, times = Growing("minimize", "rough", 9_700, 297, device), []
    memory = megabytes(lambda: times.extend(study.step() for _ in range(3)), device) * 2**20 / (8 * 10_000**2)
    print(f"With 10,000 runs, three steps took {np.round(times, 1)} s")
    verdict(f"memory stays within six copies of the matrix ({memory:.1f})", memory <= 6)


def answers(device):
    """The seconds of a step, of the answer after it, and then of the report."""
    beam, inverse = mfbo.problems.Beam(), PROBLEMS["banana"]
    measured = dict(zip("uv", inverse.measured(inverse.truth, 0), strict=True))
    limited = mfbo.Minimize(output="mass", subject_to=["stress <= 200"])
    calibrated = mfbo.Calibrate(measured, dict(zip(measured, inverse.noise, strict=True)))
    options = {"budget": 99, "seed": 0, "device": device}
    studies = {
        "A design under limits": (
            mfbo.Study(beam.inputs, beam.fidelity, outputs=beam.outputs, goal=limited, **options),
            beam,
        ),
        "A calibration": (
            mfbo.Study(inverse.inputs, outputs=list(measured), goal=calibrated, **options),
            lambda a, b: dict(zip(measured, inverse.at([a, b]), strict=True)),
        ),
    }
    for goal in GOALS:
        growing = Growing(goal, "rough", 88, 25, device)
        studies[goal] = growing.study, growing.simulate
    rows = []
    for name, (study, simulate) in studies.items():
        steps = []
        for _ in range(max(7, 30 - len(study.trials))):
            steps.append(seconds(study.ask, 1, warm_up=False))
            study.tell(study.trials[-1], simulate(**study.trials[-1].params))
        with tempfile.TemporaryDirectory() as folder:
            calls = study.result, partial(plots.report, study, Path(folder) / "report.html")
            rows.append([name, len(study.trials), np.mean(steps[-6:]), *(seconds(f, 1, warm_up=False) for f in calls)])
    table(["Seconds", "Runs", "A step", "The answer", "Then the report"], rows)


PARTS = {part.__name__: part for part in (large, limit, answers)}

if __name__ == "__main__":
    args = options(__doc__, parts=tuple(PARTS))
    warnings.simplefilter("ignore")
    for part in args.only:
        PARTS[part](args.device)
