"""Limits, a second user and directives, on the real Slurm of .ci/slurm."""

import contextlib
import os
import pwd
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from mfbo.errors import StudyError
from mfbo.runners import controller, detached, jobs
from mfbo.runners.outcome import Interrupted
from mfbo.runners.traces import ticket_of
from tests.runners.signals import wait_until
from tests.runners.stand_ins import ORDER, on_queue, on_slurm

pytestmark = [on_slurm, pytest.mark.slow]
as_root = pytest.mark.skipif(os.getuid() != 0, reason="Only root can act as a second user.")


@pytest.fixture
def home():
    """A folder that both users can reach, which pytest's own are not."""
    mask = os.umask(0)
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        os.chmod(name, 0o777)
        yield Path(name)
    os.umask(mask)


@contextlib.contextmanager
def as_nobody():
    user = pwd.getpwnam("nobody").pw_uid
    os.setresuid(user, user, 0)
    try:
        yield
    finally:
        os.setresuid(0, 0, 0)


def left_in_the_queue(home, script, **options):
    """The folder of a job whose study has left."""
    run, folder = on_queue(home, script, **options), home / "s-runs" / "000000"
    with ThreadPoolExecutor(1) as executor:
        waiting = executor.submit(run, ORDER)
        wait_until(lambda: waiting.done() or ticket_of(folder).id)
        run.leave()
    with pytest.raises(Interrupted):
        waiting.result()
    return folder


@contextlib.contextmanager
def running(run):
    """The future of a run, which does not outlast a test that fails."""
    with ThreadPoolExecutor(1) as executor:
        try:
            yield executor.submit(run, ORDER)
        finally:
            run.leave()


def test_a_job_beyond_a_limit_on_cores_stops_the_study(tmp_path):
    run = on_queue(tmp_path, cores=4, qos="two-cores")
    with running(run) as waiting, pytest.raises(StudyError, match=r"QOSMaxCpuPerUserLimit.*job submit limit"):
        waiting.result(60)


def test_a_limit_on_submitted_jobs_is_waited_out(tmp_path, recwarn):
    command = ["sbatch", "--parsable", "--hold", "--qos=one-job", "--wrap=true"]
    first = subprocess.check_output(command, cwd=tmp_path, text=True).strip()
    with running(on_queue(tmp_path, qos="one-job")) as waiting:
        try:
            with pytest.raises(TimeoutError):  # A refusal that lasts has stopped the study by then.
                waiting.result(6)
        finally:
            controller.cancel(first, None)
        assert waiting.result(120).values == {"value": 0.5}
    assert "QOSMaxSubmitJobPerUserLimit" in str(recwarn.pop(RuntimeWarning).message)


@as_root
def test_a_colleague_collects_a_running_job_and_is_told_who_can_stop_it(home):
    folder = left_in_the_queue(home, "touch begun; until [ -e go ]; do sleep 0.1; done; echo $0")
    job_id, name = ticket_of(folder).id, jobs.job_name(folder)
    try:
        wait_until((folder / "begun").exists)
        with as_nobody(), running(on_queue(home, "exit 1 # $0")) as waiting:
            wait_until(lambda: controller.accounted(job_id, name, None)[:1] == ["RUNNING"])
            assert jobs.Jobs().verdict(folder) is None and not controller.hides_jobs(None)
            assert jobs.described([folder]) == [f"Job {job_id}, of trial 0, is running."]
            assert "permission denied. It was submitted by root" in detached.stop([folder])[1][folder]
            (folder / "go").touch()
            assert waiting.result(60).values == {"value": 0.5}
    finally:
        subprocess.run(["scancel", job_id], check=False)
    assert os.listdir(home / "s-runs") == ["000000"]


@as_root
@pytest.mark.filterwarnings("ignore:.*JobHeldUser")
def test_an_operator_stops_a_colleagues_job(home):
    with as_nobody():
        folder = left_in_the_queue(home, "echo $0", hold=True)
    assert "is pending (JobHeldUser)" in jobs.described([folder])[0]
    assert detached.stop([folder]) == ([folder], {})
    assert "is cancelled" in jobs.described([folder])[0]


@pytest.mark.filterwarnings("ignore:.*JobHeldUser")
def test_slurm_gives_a_job_what_its_directives_ask_for(tmp_path, monkeypatch):
    monkeypatch.setenv("SBATCH_TIMELIMIT", "1")
    setup = [
        "true",
        "  #SBATCH -t 1-2:3 -Hc2 --ntasks 3 # -n 4",
        """#SBATCH --requ --mem-per-c=10 -M tests --comment 'a "b" #c'""",
    ]
    folder = left_in_the_queue(tmp_path, "echo $0", setup=setup)
    ticket = ticket_of(folder)
    shown = subprocess.check_output(["scontrol", "show", "job", ticket.id], text=True)
    assert detached.stop([folder]) == ([folder], {})
    expected = ["TimeLimit=1-02:03:00", "CPUs/Task=2", "NumTasks=3", "Requeue=1", "MinMemoryCPU=10M", '=a "b" #c']
    assert [words for words in expected if words not in shown] == []
    assert ticket[1:] == ("tests", 60 * 1563) and not controller.hides_jobs("tests")
