"""A study that is sent signals at random moments and resumed, for the tests and for benchmarks/signals.py."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter

from mfbo.store.store import Store

# Without -e the shell would go on from a killed sleep, and count a run that was cut short as finished.
TOML = """budget = {runs}
initial = {runs}
seed = 0
inference = "map"
goal = "minimize"
[inputs]
x = [0, 1]
[simulator]
command = [
  "sh", "-ec", 'echo $0 >> "$1/begun"; sleep {seconds}; echo "value = $0"; echo $0 >> "$1/ended"', "{{x}}", "{{study}}"
]
workers = 4
"""
SCRIPT = """
import subprocess, sys, mfbo
from concurrent.futures import ThreadPoolExecutor
def simulate(x):
    subprocess.run(["sh", "-c", f"echo {{x}} >> begun; sleep {seconds}"], check=True)
    with open("ended", "a") as file:
        print(x, file=file)
    return x
study = mfbo.Study(
    {{"x": (0, 1)}}, goal=mfbo.Minimize(), budget={runs}, initial={runs}, seed=0, inference="map", path="s.db"
)
options = {{
    "processes": {{"workers": 4}},
    "threads": {{"executor": ThreadPoolExecutor(4)}},
    "inline": {{}},
    "slurm": {{"workers": 4, "executor": mfbo.Slurm()}},
}}
study.run(simulate, progress=False, **options[sys.argv[1]])
"""


def prepare(folder, workers, runs, seconds):
    """The command that runs the study: as a "program", on "slurm", or in Python with some kind of worker."""
    if workers in ("program", "jobs"):
        (folder / "s.toml").write_text(TOML.format(runs=runs, seconds=seconds) + "[slurm]\n" * (workers == "jobs"))
        return [sys.executable, "-m", "mfbo", "run", "s.toml"]
    (folder / "script.py").write_text(SCRIPT.format(runs=runs, seconds=seconds))
    return [sys.executable, "script.py", workers]


def lines(folder, name):
    return (folder / name).read_text().split() if (folder / name).exists() else []


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def family(root):
    """A process and all its descendants, whatever their sessions."""
    parents = {}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError), open(f"/proc/{pid}/stat") as file:
            parents[int(pid)] = int(file.read().rpartition(")")[2].split()[1])
    found = [root]
    for pid in found:
        found += [child for child, parent in parents.items() if parent == pid]
    return found


def interrupt(folder, command, kind, rng, longest):
    """Start the study, and soon after a run has begun send it a signal as a terminal or a scheduler would."""
    before = len(lines(folder, "begun"))
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(command, cwd=folder, process_group=0, preexec_fn=_with_default_signals, **quiet)
    wait_until(lambda: len(lines(folder, "begun")) > before or process.poll() is not None)
    time.sleep(rng.uniform(0, longest))
    number = getattr(signal, kind)
    # A scheduler signals every process of a job, and here the runs come first. A terminal signals its group.
    targets = {"SIGTERM": family(process.pid)[::-1], "SIGKILL": [process.pid]}.get(kind, [-process.pid])
    for target in targets:
        with contextlib.suppress(ProcessLookupError):
            os.kill(target, number)
    process.wait(60)


def _with_default_signals():
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


def tally(folder):
    """How many runs failed, were finished twice, were finished but are not stored, and were stored."""
    store = Store(folder / "s.db")
    with store.reading():
        states = Counter(trial.state for trial in store.trials)
        stored = {json.dumps(trial.value) for trial in store.trials}
    ended = Counter(lines(folder, "ended"))
    return {
        "failed": states["failed"],
        "twice": ended.total() - len(ended),
        "lost": len(set(ended) - stored),
        "done": states["done"],
    }
