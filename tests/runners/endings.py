"""Jobs that a real Slurm cuts short, for the tests and for benchmarks/signals.py. It needs that of .ci/slurm."""

import subprocess
import sys

from mfbo.runners.jobs import judged
from mfbo.runners.traces import ticket_of
from mfbo.store.store import Store
from tests.runners.signals import lines, wait_until

SLURM = {
    "cancellation": "",
    "time-out": "time = 1",
    "requeue": 'partition = "requeue"',
    "requeue = true": 'partition = "requeue"\nrequeue = true',
    "GraceTime": 'partition = "grace"',
}
"""The `[slurm]` section for each way of ending."""

# It outlives its solver, prints the last value that it has, and exits with 0. Every other solver is a step of its own.
WRAPPER = """trap : TERM
value=999
if [ -e used ]; then
  value=888
elif [ -e "$2/calm" ]; then
  value=$1
else
  touch used
  solver='echo $0 >> "$1/begun"; exec sleep 600'
  if [ $(($3 % 2)) = 0 ]; then srun sh -c "$solver" "$1" "$2"; else sh -c "$solver" "$1" "$2"; fi
fi
echo "value = $value"
exit 0
"""
TOML = """budget = {runs}
initial = {runs}
seed = 0
inference = "map"
goal = "minimize"
[inputs]
x = [0, 1]
[simulator]
command = ["sh", "wrapper.sh", "{{x}}", "{{study}}", "{{id}}"]
workers = {runs}
[slurm]
{slurm}
"""


def cut_short(folder, kind, runs):
    """Run a study whose first jobs are all cut short in one way, and count what it stores.

    "placeholder" counts the first jobs whose wrapper went on to print one. "believed later" counts those that a study
    would believe once the queue had forgotten them.
    """
    (folder / "wrapper.sh").write_text(WRAPPER)
    (folder / "s.toml").write_text(TOML.format(runs=runs, slurm=SLURM[kind]))
    command = [sys.executable, "-m", "mfbo", "run", "s.toml"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as study:
        try:
            wait_until(lambda: len(lines(folder, "begun")) == runs)
            first = sorted((folder / "s-runs").iterdir())
            (folder / "calm").touch()
            if kind == "cancellation":
                wait_until(lambda: all(ticket_of(path).id for path in first))
                subprocess.run(["scancel", *(ticket_of(path).id for path in first)], check=True)
            elif kind != "time-out":
                urgent = ["sbatch", "--quiet", "--partition=urgent", "--exclusive", "--wrap=true"]
                subprocess.run(urgent, cwd=folder, check=True)
            study.wait(400)
        finally:
            study.kill()
    store = Store(folder / "s.db")
    with store.reading():
        done = [trial for trial in store.trials if trial.state == "done"]
        failed = [trial for trial in store.trials if trial.state == "failed"]
    right = sum(trial.value == trial.params["x"] for trial in done)
    return {
        "placeholder": sum("999" in lines(path, "stdout.log") for path in first),
        "wrongly done": len(done) - right,
        "believed later": sum(judged(path, [], []).is_believed for path in first),
        "failed": len(failed),
        "made again": right,
    }
