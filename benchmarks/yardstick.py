"""Whole default studies, timed in turn with an earlier checkout, and split by phase.

python -m benchmarks.yardstick --against FOLDER

FOLDER holds the other checkout's `mfbo`, as from `git archive REVISION mfbo | tar -x -C FOLDER`. Each checkout has a
process of its own, with one thread. A shared machine's speed can change by half within a minute. So the two take turns
in short slices, and the quicker repeats the study until the slower has finished. The times are the processor's.
"""

import argparse
import atexit
import contextlib
import io
import json
import os
import select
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
    "forms": ("surrogate/selection.py",),
    "fits": ("fitting/fit.py",),
    "models": ("planning/surrogates.py", "surrogate/repetitions.py"),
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
SLICE = 0.25  # Seconds.
LOCKSTEP = "32 optima in lockstep"


def study(d, fidelity, goal, budget, noise, seed=0):
    rng, names = np.random.default_rng(seed), [f"x{i}" for i in range(d)]

    def simulator(f=0, **params):
        X, error = np.array([params[name] for name in names]), 1 - f if fidelity is SHARE else f
        y = response(X) + error * bias(X) + noise * rng.normal()
        if goal is not LIMITED:
            return y
        return {"y": y, "g": 0.8 - X[0] - X[1] ** 2 + 0.1 * error * X[2], "h": np.sin(3 * X[2]) - X[3] - 0.1 * error}

    outputs = ["y", "g", "h"] if goal is LIMITED else None
    options = {"goal": goal, "budget": budget, "noisy": noise > 0, "outputs": outputs, "seed": seed, "device": "cpu"}
    made = mfbo.Study(dict.fromkeys(names, (0, 1)), fidelity, **options)
    made.run(simulator, progress=False)
    return len(made.trials)


def lockstep(repetitions=32, budget=16, device="cpu"):
    def simulator(runs):
        runs = runs.cpu().numpy()
        return torch.as_tensor(response(runs[..., :-1]) + runs[..., -1] * bias(runs[..., :-1]))

    options = {"goal": mfbo.Minimize(), "budget": budget, "repetitions": repetitions, "seed": 0, "device": device}
    inputs = {f"x{i}": (0, 1) for i in range(4)}
    with contextlib.redirect_stderr(io.StringIO()):  # An earlier checkout may not take `progress`.
        curves = mfbo.run_lockstep(simulator, inputs, TWO, error=lambda m: torch.zeros(m.batch_shape), **options)
    return round(np.mean([len(runs) for runs in curves.X]))


def measured(name, seeds):
    """A study's runs and its seconds, on average over so many seeds, and the samples in each phase."""
    samples = Counter()

    def sample(_, frame):
        files = set()
        while frame:
            files.add(frame.f_code.co_filename)
            frame = frame.f_back
        found = (phase for phase, ends in PHASES.items() if any(file.endswith(ends) for file in files))
        samples[next(found, "other")] += 1

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, 0.02, 0.02)
    start = time.process_time()
    runs = [lockstep()] if name == LOCKSTEP else [study(*STUDIES[name], seed) for seed in range(seeds)]
    seconds = (time.process_time() - start) / len(runs)
    signal.setitimer(signal.ITIMER_PROF, 0)
    return {"runs": round(np.mean(runs)), "seconds": seconds, "samples": samples}


def serve(seeds):
    """Measure each study that is named on the input, after a short one that loads every library."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    study(2, TWO, mfbo.Minimize(), 5, 0)
    print("{}", flush=True)
    for line in sys.stdin:
        print(json.dumps(measured(line.strip(), seeds)), flush=True)


class Checkout:
    """A process that measures one checkout's studies, and runs only while it is given a turn."""

    def __init__(self, folder, seeds):
        paths = os.pathsep.join([str(folder), str(Path(__file__).parents[1])])
        command = [sys.executable, "-P", __file__, "--serve", f"--seeds={seeds}"]
        environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
        self.process = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.process.stdout.readline()
        self._is_busy = False

    def turn(self, name):
        """A slice of the study, which starts if it is not under way. Returns a list of any result."""
        if not self._is_busy:
            print(name, file=self.process.stdin, flush=True)
        self.process.send_signal(signal.SIGCONT)
        self._is_busy = not select.select([self.process.stdout], [], [], SLICE)[0]
        results = [] if self._is_busy else [json.loads(self.process.stdout.readline())]
        self.process.send_signal(signal.SIGSTOP)
        return results


def in_turns(name, own, other):
    """This checkout's results, for as long as the other takes over one, and that one."""
    results, beside, has_finished = [], [], False
    while not (has_finished and (beside or other is None)):
        beside = beside or ([] if other is None else other.turn(name))
        results += (new := own.turn(name))
        has_finished = bool(new)
    return results, beside


def main(args):
    folders = (Path(__file__).parents[1], args.against)
    ratios, checkouts = [], [folder and Checkout(folder.resolve(), args.seeds) for folder in folders]
    for checkout in filter(None, checkouts):
        atexit.register(checkout.process.kill)

    def rows():
        for name in (name for name in (*STUDIES, LOCKSTEP) if any(word in name for word in args.only)):
            results, others = in_turns(name, *checkouts)
            seconds = np.mean([result["seconds"] for result in results])
            samples = sum((Counter(result["samples"]) for result in results), Counter())
            shares = [f"{samples[phase] / samples.total():.0%}" for phase in (*PHASES, "other")]
            beside = [others[0]["runs"], others[0]["seconds"], seconds / others[0]["seconds"]] if others else [""] * 3
            ratios.extend(beside[-1:] if others and name != LOCKSTEP else [])
            yield [name, results[0]["runs"], seconds, *beside, *shares]

    table(["study", "runs", "seconds", "other's runs", "other's seconds", "ratio", *PHASES, "other"], rows())
    if ratios:
        print(f"The geometric mean of the studies' ratios is {gmean(ratios):.3f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--against", type=Path, help="a folder that holds another checkout's mfbo")
    parser.add_argument("--only", nargs="+", default=[""], help="the studies that have any of these words")
    parser.add_argument("--seeds", type=int, default=1, help="of each study, whose number of runs varies with the seed")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    serve(args.seeds) if args.serve else main(args)
