"""Whole default studies, timed in turn with an earlier checkout, and split by phase.

python -m benchmarks.yardstick --against FOLDER

FOLDER holds the other checkout's `mfbo`, as from `git archive REVISION mfbo | tar -x -C FOLDER`. Each study runs in a
process of its own, on one thread, after a short study that loads every library. The times are the processor's.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from scipy.stats import gmean

import mfbo
from benchmarks.common import table

# A sample belongs to the first phase that has a file on its stack.
PHASES = {
    "answer": ("study/reading.py",),
    "forms": ("selection/search.py",),
    "fits": ("fitting/fit.py",),
    "models": ("planning/surrogates.py",),
    "climb": ("optim/climb.py",),
    "scoring": ("optim/search.py",),
    "criterion": ("goals/goal.py",),
}


def response(X):
    """Smooth, with several basins, on the unit box of any size. The last dimension holds the inputs."""
    weights = 0.8 ** np.arange(X.shape[-1])
    return np.sin(4 * X @ weights) + 3 * np.square(X - 0.35) @ weights + 0.5 * np.cos(5 * X[..., 0] * X[..., -1])


def bias(X):
    return 0.4 * np.sin(3 * X[..., 0] + 2 * X[..., 1]) + 0.2 * X[..., -1]


TWO = mfbo.Levels("f", [1, 0], [0.1, 1])
THREE = mfbo.Levels("f", [1, 0.3, 0], [0.1, 0.3, 1])
MESH = mfbo.Discretization("f", [0.8, 0.4, 0.1], [0.1, 0.3, 1])
SHARE = mfbo.Fraction("f", costs=lambda share: 0.1 + 0.9 * share)
LIMITED = mfbo.Minimize(output="y", subject_to=["g <= 0", "h <= 0"])

# The number of inputs, the fidelity, the goal, the budget and the noise's deviation.
STUDIES = {
    "optimum, one level": (4, None, mfbo.Minimize(), 24, 0),
    "optimum, two levels": (4, TWO, mfbo.Minimize(), 16, 0),
    "optimum, fraction, noisy": (3, SHARE, mfbo.Minimize(), 16, 0.03),
    "limits, two levels": (8, TWO, LIMITED, 20, 0),
    "probability, two levels": (4, TWO, mfbo.Exceedance(2.0), 16, 0),
    "probability, mesh, noisy": (2, MESH, mfbo.Exceedance(1.5), 12, 0.05),
    "emulator, three levels": (3, THREE, mfbo.Emulate(), 14, 0),
    "emulator, mesh": (3, MESH, mfbo.Emulate(), 12, 0),
}
LOCKSTEP = "32 optima in lockstep"


def study(d, fidelity, goal, budget, noise):
    rng, names = np.random.default_rng(0), [f"x{i}" for i in range(d)]

    def simulator(f=0, **params):
        X, error = np.array([params[name] for name in names]), 1 - f if fidelity is SHARE else f
        y = response(X) + error * bias(X) + noise * rng.normal()
        if goal is not LIMITED:
            return y
        return {"y": y, "g": 0.8 - X[0] - X[1] ** 2 + 0.1 * error * X[2], "h": np.sin(3 * X[2]) - X[3] - 0.1 * error}

    outputs = ["y", "g", "h"] if goal is LIMITED else None
    options = {"goal": goal, "budget": budget, "noisy": noise > 0, "outputs": outputs, "seed": 0, "device": "cpu"}
    made = mfbo.Study(dict.fromkeys(names, (0, 1)), fidelity, **options)
    made.run(simulator, progress=False)
    return len(made.trials)


def lockstep(repetitions=32, budget=16, device="cpu"):
    def simulator(runs):
        runs = runs.cpu().numpy()
        return torch.as_tensor(response(runs[..., :-1]) + runs[..., -1] * bias(runs[..., :-1]))

    options = {"goal": mfbo.Minimize(), "budget": budget, "repetitions": repetitions, "seed": 0, "device": device}
    inputs = {f"x{i}": (0, 1) for i in range(4)}
    curves = mfbo.run_lockstep(simulator, inputs, TWO, error=lambda model: torch.zeros(model.batch_shape), **options)
    return round(np.mean([len(runs) for runs in curves.X]))


def measured(name):
    """One study's runs, its seconds, and each phase's share of them."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    study(2, TWO, mfbo.Minimize(), 5, 0)
    samples = Counter()

    def sample(_, frame):
        files = []
        while frame:
            files.append(frame.f_code.co_filename)
            frame = frame.f_back
        found = (phase for phase, ends in PHASES.items() if any(file.endswith(ends) for file in files))
        samples[next(found, "other")] += 1

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.01, 0.01)
    start = time.process_time()
    runs = lockstep() if name == LOCKSTEP else study(*STUDIES[name])
    seconds = time.process_time() - start
    signal.setitimer(signal.ITIMER_PROF, 0)
    return {"runs": runs, "seconds": seconds, "shares": {key: n / samples.total() for key, n in samples.items()}}


def in_a_process(name, checkout):
    root = Path(__file__).parents[1]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(checkout), str(root)]), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "benchmarks.yardstick", "--one", name]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main(args):
    ratios = []

    def rows():
        for name in (name for name in (*STUDIES, LOCKSTEP) if any(word in name for word in args.only)):
            other = args.against and in_a_process(name, args.against.resolve())
            own = in_a_process(name, Path(__file__).parents[1])
            shares = [f"{own['shares'].get(phase, 0):.0%}" for phase in (*PHASES, "other")]
            beside = [other["runs"], other["seconds"], own["seconds"] / other["seconds"]] if other else [""] * 3
            ratios.extend(beside[-1:] if other and name != LOCKSTEP else [])
            yield [name, own["runs"], own["seconds"], *beside, *shares]

    table(["study", "runs", "seconds", "other's runs", "other's seconds", "ratio", *PHASES, "other"], rows())
    if ratios:
        print(f"The geometric mean of the studies' ratios is {gmean(ratios):.3f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, help="a folder that holds another checkout's mfbo")
    parser.add_argument("--only", nargs="+", default=[""], help="the studies that have any of these words")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    print(json.dumps(measured(args.one))) if args.one else main(args)
