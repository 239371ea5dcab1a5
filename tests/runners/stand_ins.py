"""Stand-ins for Slurm's commands, whose answers a test writes, and small studies of shell scripts."""

import json
import os
import shutil
from pathlib import Path

import pytest

from mfbo.runners.program import Program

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


class Cluster:
    """`sbatch`, `squeue`, `scancel` and `sacct` in a folder of their own."""

    def __init__(self, home: Path) -> None:
        self.home = home
        home.mkdir()
        for name, script in {"sbatch": _SBATCH, "squeue": _SQUEUE, "scancel": "", "sacct": "exit 1"}.items():
            (home / name).write_text(_COMMAND)
            (home / name).chmod(0o755)
            self.write(f"{name}.sh", script)
            self.write(f"{name}.calls")
        self.write("state", "COMPLETED|0|N/A")

    def write(self, name, *lines):
        (self.home / name).write_text("".join(f"{line}\n" for line in lines))

    def calls(self, name):
        return (self.home / f"{name}.calls").read_text().splitlines()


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
