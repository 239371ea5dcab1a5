import os
import random
import shlex
import shutil
import subprocess
import sys
import time
from concurrent.futures import Future

import pytest

import mfbo
from mfbo.errors import StudyError
from mfbo.store.lease import is_held, lease
from tests.runners import signals
from tests.runners.stand_ins import on_slurm

KINDS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGKILL")


def finish(folder, command, runs):
    subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=240)
    assert signals.tally(folder) == {"failed": 0, "twice": 0, "lost": 0, "done": runs}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "kinds"),
    [("program", KINDS), ("processes", KINDS[:2]), ("threads", KINDS[:2])],
    ids=lambda value: str(value)[:9],
)
def test_no_run_is_failed_lost_or_finished_twice_by_a_shutdown(tmp_path, workers, kinds):
    # Each signal comes well before the runs under way end, since a run that is stopped as it ends may count as either.
    command, rng = signals.prepare(tmp_path, workers, 12 if workers == "program" else 4, 1.5), random.Random(0)
    for kind in kinds:
        signals.interrupt(tmp_path, command, kind, rng, 0.3)
    finish(tmp_path, command, 12 if workers == "program" else 4)


@pytest.mark.slow
def test_a_killed_drivers_programs_are_waited_for_and_can_be_stopped(tmp_path):
    command = signals.prepare(tmp_path, "program", 4, 600)
    signals.interrupt(tmp_path, command, "SIGKILL", random.Random(0), 0)
    second = subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL)
    signals.wait_until(
        lambda: len(list(tmp_path.glob("s.db-run-*"))) == 1 and len(signals.lines(tmp_path, "begun")) == 4
    )
    time.sleep(3)
    second.terminate(), second.wait()
    stopped = subprocess.run([*command[:3], "stop", "s.toml"], cwd=tmp_path, capture_output=True, text=True)
    assert "Stopped trials 0, 1, 2, 3" in stopped.stdout and len(signals.lines(tmp_path, "begun")) == 4


def test_a_result_that_was_never_stored_is_collected(tmp_path, monkeypatch):
    study, calls = (
        mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=2, inference="map", path=tmp_path / "s.db"),
        [],
    )

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mfbo.study.ledger.Ledger.tell", interrupted)
        study.run(lambda x: calls.append(x) or x, progress=False)
    study.run(lambda x: calls.append(x) or x, progress=False)
    assert [trial.value for trial in study.trials] == calls and os.listdir(tmp_path) == ["s.db"]


def test_the_lock_holds_though_the_studys_folder_is_copied(tmp_path):
    (tmp_path / "a").mkdir()
    with lease(tmp_path / "a" / "s.db") as token:
        shutil.copytree(tmp_path / "a", tmp_path / "b")
        script = (
            "import sys, pathlib; from mfbo.store.lease import is_held; print(is_held(pathlib.Path(sys.argv[1]), "
            "sys.argv[2]))"
        )
        assert (
            subprocess.check_output([sys.executable, "-c", script, tmp_path / "a" / "s.db", token]).strip() == b"True"
        )
    assert not is_held(tmp_path / "a" / "s.db", token)


@pytest.mark.slow
def test_a_time_out_does_not_count_a_slow_import(tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text(
        "import os, time\ntime.sleep(2.5 * (os.getpid() != int(os.environ['HOME_PID'])))\ndef f(x): return x"
    )
    monkeypatch.setenv("HOME_PID", str(os.getpid()))
    monkeypatch.syspath_prepend(tmp_path)
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=2, inference="map")
    study.run(__import__("slow").f, timeout=2, progress=False)
    assert [trial.state for trial in study.trials] == ["done"] * 2


def test_an_executor_that_closes_leaves_its_runs_pending():
    class Closing:
        def submit(self, *_):
            future = Future()
            future.cancel()
            return future

    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=9)
    with pytest.raises(StudyError, match="stay pending"):
        study.run(lambda x: x, executor=Closing(), progress=False)
    assert [trial.state for trial in study.trials] == ["pending"]


def test_a_submitit_executor_works(tmp_path):
    import submitit

    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=2, inference="map")
    study.run(lambda x: x, workers=2, executor=submitit.LocalExecutor(tmp_path), progress=False)
    assert [trial.value for trial in study.trials] == [trial.params["x"] for trial in study.trials]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cores": {"a": 1}}, "no entry"),
        ({"time": "2h"}, "time must be"),
        ({"memory": "8 bytes"}, "memory must be"),
        ({"tasks": {"a": 1, "b": 0}}, "tasks must be"),
        ({"partition": "a\nb"}, "line break"),
    ],
)
def test_a_jobs_faulty_resources_are_refused_before_any_run(options, message):
    study = mfbo.Study({"x": (0, 1)}, mfbo.Levels("code", ["a", "b"], [1, 2]), goal=mfbo.Minimize(), budget=20)
    with pytest.raises(ValueError, match=message):
        study.run(lambda x, code: x, executor=mfbo.Slurm(**options))
    assert study.trials == []


@on_slurm
@pytest.mark.slow
def test_each_fidelity_gets_its_own_resources_and_the_queue_costs_nothing(tmp_path):
    study = mfbo.Study(
        {"x": (0, 1)},
        mfbo.Levels("code", ["a", "b"]),
        goal=mfbo.Minimize(),
        budget=0.01,
        initial=[1, 1],
        path=tmp_path / "s.db",
    )
    study.add({"x": 0.5, "code": "b"}, 1.0)
    slurm = mfbo.Slurm(cores={"a": 2, "b": 3}, memory=0.5, begin="now+3")

    def simulate(x, code):
        time.sleep(0.1)
        return int(os.environ["SLURM_CPUS_PER_TASK"]) * int(os.environ["SLURM_MEM_PER_NODE"])

    study.run(simulate, executor=slurm, progress=False)
    assert study.trials[1].value == 1024 and 0.1 <= study.spent < 1


@on_slurm
@pytest.mark.slow
def test_jobs_outlive_a_killed_driver_and_a_cancelled_job_that_held_it_and_a_cancelled_run_is_made_again(tmp_path):
    command = signals.prepare(tmp_path, "jobs", 8, 4)
    signals.interrupt(tmp_path, command, "SIGKILL", random.Random(0), 0)
    holder = subprocess.check_output(
        ["sbatch", "--parsable", "--wrap", shlex.join(command)], cwd=tmp_path, text=True
    ).strip()
    signals.wait_until(lambda: len(signals.lines(tmp_path, "begun")) > 4)
    subprocess.run(["scancel", holder], check=True)
    signals.wait_until(lambda: not subprocess.check_output(["squeue", "--noheader", "--jobs", holder]).strip())
    subprocess.run([*command[:3], "stop", "s.toml"], cwd=tmp_path, check=True)
    finish(tmp_path, command, 8)
