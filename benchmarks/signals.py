"""Signals, jobs that Slurm cuts short, and the time that `tell` takes: python -m benchmarks.signals"""

import random
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mfbo
from benchmarks.common import collect, options, seconds, table, verdict
from tests.runners import endings, signals

SECONDS = 1.0  # Of each run. A signal comes at any moment within so long after one has begun.


def survival(workers, kind, count):
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), random.Random(0)
        command = signals.prepare(folder, workers, 8 * count + 8, SECONDS)
        for _ in range(count):
            if kind != "scancel":
                signals.interrupt(folder, command, kind, rng, 1.3 * SECONDS)
                continue
            before = len(signals.lines(folder, "begun"))
            job = subprocess.check_output(
                ["sbatch", "--parsable", "--wrap", shlex.join(command)], cwd=folder, text=True
            ).strip()
            signals.wait_until(lambda before=before: len(signals.lines(folder, "begun")) > before)
            time.sleep(rng.uniform(0, 1.3 * SECONDS))
            subprocess.run(["scancel", job], check=True)
            signals.wait_until(
                lambda job=job: not subprocess.check_output(["squeue", "--noheader", "--jobs", job]).strip()
            )
        # The rest of the budget is not needed, so the last call only sees the runs under way through.
        study = mfbo.Study.load(folder / "s.db")
        script = folder / command[-1 if workers in ("program", "jobs") else 1]
        script.write_text(
            script.read_text()
            .replace(f"budget = {8 * count + 8}", f"budget = {study.spent}")
            .replace(f"budget={8 * count + 8}", f"budget={study.spent}")
        )
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return signals.tally(folder)


def job_endings(count):
    found = {}
    for kind in endings.SLURM:
        with tempfile.TemporaryDirectory() as name:
            found[kind] = endings.cut_short(Path(name), kind, count)
    table(["Ending", "jobs", *found["time-out"]], [[kind, count, *row.values()] for kind, row in found.items()])
    wrong = sum(row["wrongly done"] + row["believed later"] for row in found.values())
    verdict("no job that was cut short is stored as done", wrong == 0)
    verdict("every time-out is a failed run", found.pop("time-out")["failed"] == count)
    verdict("every other job is made again", all(row["made again"] == count for row in found.values()))


def tell_time():
    with tempfile.TemporaryDirectory() as name:
        toml = Path(name) / "s.toml"
        toml.write_text(
            'budget = 20\nseed = 0\ngoal = "minimize"\n[inputs]\n' + "".join(f"{x} = [0, 1]\n" for x in "abcde")
        )
        command = [sys.executable, "-m", "mfbo"]
        subprocess.run([*command, "ask", toml, "-n", "8"], check=True, capture_output=True)
        mfbo.Study.load(toml.with_suffix(".db")).add_table(
            {x: [random.random() for _ in range(10_000)] for x in (*"abcde", "value")}
        )
        ids = iter(range(8))
        tell = seconds(
            lambda: subprocess.run([*command, "tell", toml, str(next(ids)), "1"], check=True, capture_output=True)
        )
        return tell, seconds(lambda: subprocess.run([sys.executable, "-c", "import torch"], check=True), 3)


def main():
    args = options(__doc__, 30, ("program", "processes", "threads", "jobs", "endings", "tell"))
    local = ("SIGINT", "SIGTERM", "SIGHUP", "SIGKILL")
    cases = [
        (w, kind, args.repetitions)
        for w in args.only
        if w not in ("endings", "tell")
        for kind in (("SIGKILL", "scancel") if w == "jobs" else local)
    ]
    if cases:
        found = collect("signals", survival, cases, args)
        table(
            ["Workers", "signal", "sent", "failed", "twice", "lost", "done"],
            [[*case, *row.values()] for case, row in found.items()],
        )
    if "endings" in args.only:
        job_endings(args.repetitions)
    if "tell" in args.only:
        tell, torch = tell_time()
        verdict(f"tell takes under a quarter of import torch ({tell:.3f} s and {torch:.2f} s)", tell < torch / 4)


if __name__ == "__main__":
    main()
