import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.errors import StudyError
from mfbo.runners import detached
from mfbo.runners.detached import Detached, Local
from mfbo.runners.outcome import Order
from mfbo.runners.slurm import Queue
from mfbo.store.formats import stamp
from mfbo.store.lease import locked
from mfbo.store.store import Store
from tests.runners.signals import lines, wait_until
from tests.runners.stand_ins import earlier_folder, program

ORDER = Order(0, {"x": 0.5}, "abc")
TOML = 'budget = 6\ngoal = "minimize"\n[inputs]\nx = [0, 1]\n[simulator]\ncommand = ["echo", "{x}"]\n'
WAIT = "touch begun; until [ -e go ]; do sleep 0.02; done; "


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(detached, "GRACE", 0)


def local(home, script="echo $0"):
    task = program(home, script)
    return Detached(task.root, task, Local())


def left_running(home, script):
    """The folder of a program that has begun, and that no study is waiting for."""
    run, folder = local(home, script), home / "s-runs" / "000000"
    with ThreadPoolExecutor(1) as executor:
        executor.submit(run, ORDER)
        wait_until((folder / "begun").exists)
        run.leave()
    return folder


def test_a_wrapper_that_exits_with_0_in_a_shutdown_is_made_again(tmp_path):
    folder = left_running(tmp_path, "sleep 60 & echo $! > solver; touch begun; wait; echo 999 # $0")
    supervisor = json.loads((folder / ".mfbo-started").read_text())["process"]
    os.kill(int(lines(folder, "solver")[0]), signal.SIGTERM)
    wait_until(lambda: lines(folder, "stdout.log") == ["999"])
    time.sleep(0.06)
    os.kill(supervisor, signal.SIGTERM)
    assert local(tmp_path)(ORDER).values == {"value": 0.5}


@pytest.mark.parametrize(("ending", "value"), [("echo 7 # $0", 7), ('cat "$1/table" # $0', 0.5)])
def test_a_renamed_folders_result_is_collected_and_a_failure_that_the_move_caused_is_not(tmp_path, ending, value):
    (tmp_path / "old").mkdir()
    left_running(tmp_path / "old", WAIT + ending)
    (tmp_path / "old").rename(tmp_path / "new")
    (tmp_path / "new/s-runs/000000/go").touch()
    assert local(tmp_path / "new")(ORDER).values == {"value": value}


def test_a_study_whose_folder_is_renamed_under_it_says_so_and_loses_nothing(tmp_path):
    (tmp_path / "old").mkdir()
    with ThreadPoolExecutor(1) as executor:
        waiting = executor.submit(local(tmp_path / "old", WAIT + "echo 7 # $0"), ORDER)
        wait_until((tmp_path / "old/s-runs/000000/begun").exists)
        (tmp_path / "old").rename(tmp_path / "new")
        (tmp_path / "new/s-runs/000000/go").touch()
    assert "has been moved" in str(waiting.exception()) and local(tmp_path / "new")(ORDER).values == {"value": 7}


def test_a_program_of_an_earlier_release_is_waited_for_and_collected(tmp_path):
    folder = earlier_folder(tmp_path / "s-runs", ORDER)
    lock = locked(folder / ".mfbo-lock")
    with ThreadPoolExecutor(1) as executor:
        waiting = executor.submit(local(tmp_path), ORDER)
        time.sleep(0.1)
        (folder / ".mfbo-ended.json").write_text('{"code": 0, "seconds": 3.0}')
        os.close(lock)
    assert waiting.result().values == {"value": 7}


def test_a_program_of_an_earlier_release_is_stopped_by_a_signal(tmp_path):
    folder = earlier_folder(tmp_path / "s-runs", ORDER)
    lock = locked(folder / ".mfbo-lock")
    command = [sys.executable, "-c", "import time; print(flush=True); time.sleep(9)", "supervisor.py", folder]
    with subprocess.Popen(command, pass_fds=[lock], stdout=subprocess.PIPE) as process:
        os.close(lock)
        process.stdout.readline()
        (folder / ".mfbo-started").write_text(str(process.pid))
        assert detached.stop([folder]) == ([folder], {}) and process.wait() == -signal.SIGTERM


def test_a_program_is_stopped_from_a_host_that_sees_neither_its_process_nor_its_lock(tmp_path):
    folder = left_running(tmp_path, WAIT + "echo 7 # $0")
    (folder / ".mfbo-started").write_text('{"host": "elsewhere", "process": 0}')
    (folder / ".mfbo-lock").unlink()
    assert detached.stop([folder]) == ([folder], {})
    (folder / "go").touch()
    time.sleep(0.1)
    assert lines(folder, "stdout.log") == []


@pytest.mark.parametrize("started", [os.getpid(), {"host": "login2", "process": 0}], ids=["earlier", "present"])
def test_stop_says_that_a_program_which_does_not_answer_was_not_stopped(tmp_path, monkeypatch, capsys, started):
    monkeypatch.setattr(detached, "_STOP_PATIENCE", 0.05)
    (tmp_path / "s.toml").write_text(TOML)
    assert main(["ask", str(tmp_path / "s.toml")]) == 0
    with (store := Store(tmp_path / "s.db")).reading():
        folder = earlier_folder(tmp_path / "s-runs", Order(0, {}, stamp(store.records[0])), started)
    with open(locked(folder / ".mfbo-lock")):
        assert main(["stop", str(tmp_path / "s.toml")]) == 1
    out, errors = capsys.readouterr()
    assert "Trial 0 was not stopped" in errors and "Stopped" not in out + errors
    assert ("login2" in errors) == isinstance(started, dict)


def test_programs_and_slurm_are_refused_on_windows_before_any_run(tmp_path, monkeypatch, capsys):
    (tmp_path / "s.toml").write_text(TOML)
    monkeypatch.setattr(detached, "sys", type("Windows", (), {"platform": "win32"}))
    assert main(["run", str(tmp_path / "s.toml")]) == 1 and os.listdir(tmp_path) == ["s.toml"]
    assert "mfbo run is not supported on Windows" in capsys.readouterr().err
    with pytest.raises(StudyError, match="Slurm is not supported on Windows"):
        Queue(mfbo.Slurm(), None)
