"""Stand-ins for Slurm's commands, whose answers a test writes, and small studies of shell scripts."""

import json
import os
import shutil
from pathlib import Path

import pytest

import mfbo
from mfbo.runners import controller, detached, jobs
from mfbo.runners.detached import Detached
from mfbo.runners.outcome import Order
from mfbo.runners.program import Program
from mfbo.runners.slurm import Queue

ORDER = Order(0, {"x": 0.5}, "abc")
WELL = {"code": 0, "seconds": 3.0}
POLICY = "Batch job submission failed: Job violates accounting/QOS policy (job submit limit, user's size and/or time)"
CANCELLED = "slurmstepd-n1: error: *** JOB 12 ON n1 CANCELLED AT 2026-01-01T10:00:00{} ***"

on_slurm = pytest.mark.skipif(
    "SLURM_CONF" not in os.environ or not shutil.which("sbatch"), reason="It needs the Slurm that .ci/slurm starts."
)

# Each call is logged. It fails with the first line of NAME.errors, which it uses up, or else it runs NAME.sh.
_COMMAND = """#!/bin/bash
self=$0
echo "$* $(env | grep -E '^(SQUEUE|SCANCEL|SBATCH)_' | xargs)" >> "$self.calls"
if [ -s "$self.errors" ]; then
  head -1 "$self.errors" >&2
  tail -n +2 "$self.errors" > "$self.rest" && mv "$self.rest" "$self.errors"
  exit 1
fi
. "$self.sh"
"""
# The job is run at once, and is listed in the state that the file `state` holds.
_SBATCH = """home=$(dirname "$self")
for word; do case $word in --output=*) log=${word#*=};; --job-name=*) name=${word#*=};;
  --clusters=*) cluster=";${word#*=}";; esac; done
id=$(grep -c '' "$self.calls")
SLURM_JOB_ID=$id bash "${@: -1}" >> "$log" 2>&1
echo "$id|$(cat "$home/state")|None|$name|$log" >> "$home/queue$cluster"
echo COMPLETED'|0|N/A' > "$home/state"
echo "$id$cluster"
"""
_SQUEUE = """for word; do case $word in --clusters=*) cluster=";${word#*=}";;
  --jobs=*) echo "${word#*=}|RUNNING|0|N/A|None||"; exit;; esac; done
cat "$(dirname "$self")/queue$cluster" 2>/dev/null || true
"""
_SCRIPTS = {
    "sbatch": _SBATCH,
    "squeue": _SQUEUE,
    "scancel": "",
    "sacct": "exit 1",
    "scontrol": "echo PrivateData = none",
}


class Cluster:
    """`sbatch`, `squeue`, `scancel`, `sacct` and `scontrol` in a folder of their own."""

    def __init__(self, home: Path) -> None:
        self.home = home
        home.mkdir()
        for name, script in _SCRIPTS.items():
            (home / name).write_text(_COMMAND)
            (home / name).chmod(0o755)
            self.write(f"{name}.sh", script)
            self.write(f"{name}.calls")
        self.write("state", "COMPLETED|0|N/A")

    def write(self, name, *lines):
        (self.home / name).write_text("".join(f"{line}\n" for line in lines))

    def calls(self, name):
        return (self.home / f"{name}.calls").read_text().splitlines()


def stand_in(home, monkeypatch):
    """A `Cluster` in place of the real commands, on which little time is spent in waiting."""
    monkeypatch.setenv("PATH", f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(controller, "_QUICKEST", 0.01)
    monkeypatch.setattr(detached, "GRACE", 0)
    return Cluster(home / "bin")


def program(home, script, jobs_folder=None):
    """A shell script as a simulator. It gets x as $0, and the study's folder as $1."""
    command = ["sh", "-c", script, "{x}", "{study}"]
    return Program(home / "s.toml", ["x"], None, {"command": command}, jobs_folder=jobs_folder)


def earlier_folder(root, order, started=4242, ending=None):
    """A run's folder as earlier releases left it, with a bare process id."""
    folder = root / f"{order.id:06d}"
    folder.mkdir(parents=True)
    (folder / ".mfbo-order.json").write_text(json.dumps({"stamp": order.stamp, "command": ["true"], "timeout": None}))
    (folder / ".mfbo-started").write_text(json.dumps(started))
    (folder / "stdout.log").write_text("value = 7\n")
    (folder / "stderr.log").touch()
    if ending is not None:
        (folder / ".mfbo-ended.json").write_text(json.dumps(ending))
    return folder


def on_queue(home, script='echo "value = $0"', **options):
    task = program(home, script)
    return Detached(task.root, task, Queue(mfbo.Slurm(**options), None))


def earlier_job(home, log="", ending=WELL):
    """Job 12, of one minute, with the files that submitit kept for earlier releases."""
    folder = earlier_folder(home / "s-runs", ORDER, ending=ending)
    (folder / jobs.FILES).mkdir()
    (folder / jobs.FILES / "12_submission.sh").write_text("#!/bin/bash\n#SBATCH --nodes=1\n#SBATCH --time=1\n")
    (folder / jobs.FILES / "12_0_log.out").write_text(f"{log}\n")
    return folder


def line(folder, state, reason="None"):
    return f"12|{state}|{reason}|renamed|{folder}/{jobs.FILES}/%j_0_log.out"
