import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import mfbo
from mfbo.cli.main import main
from mfbo.errors import StudyError
from mfbo.runners import controller, detached, jobs
from mfbo.runners.detached import Detached, Function, Local
from mfbo.runners.outcome import Interrupted, Outcome
from mfbo.runners.slurm import Queue
from tests.runners import endings
from tests.runners.signals import wait_until
from tests.runners.stand_ins import CANCELLED, ORDER, POLICY, earlier_job, line, on_queue, on_slurm, program, stand_in

MEMORY = (
    "slurmstepd: error: Detected 1 oom-kill event(s) in StepId=12.batch. Some of your processes may have been killed"
)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    return stand_in(tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("queue", "accounts", "log", "expected"),
    [
        ("COMPLETED|0|N/A", "", "", "believed"),
        *[(f"{state}|0|N/A", "", "", "again") for state in ("CANCELLED", "PREEMPTED", "NODE_FAIL")],
        ("COMPLETED|0|2026-01-01T10:00:00", "", "", "again"),
        ("TIMEOUT|0|2026-01-01T10:00:00", "", "", "again"),
        ("COMPLETED|1|N/A", "", "", "again"),
        ("PENDING|1|N/A", "", "", "again"),
        ("TIMEOUT|0|N/A", "", "", "time limit"),
        ("OUT_OF_MEMORY|0|N/A", "", "", "out of memory"),
        *[(f"{state}|0|N/A", "", "", "waiting") for state in ("RUNNING", "COMPLETING", "SUSPENDED")],
        ("", "", "", "believed"),
        ("", "COMPLETED\nCOMPLETED\nCANCELLED", "", "believed"),
        ("", "CANCELLED by 1000\nCOMPLETED", "", "again"),
        ("", "COMPLETED\nOUT_OF_MEMORY", "", "out of memory"),
        ("", "", CANCELLED.format(""), "again"),
        ("", "", CANCELLED.format(" DUE TO PREEMPTION"), "again"),
        ("", "", CANCELLED.format(" DUE TO TIME LIMIT"), "time limit"),
        ("", "", MEMORY, "out of memory"),
        ("", "", MEMORY.replace("oom-kill event(s)", "oom_kill event"), "out of memory"),
        ("", "", "12|RUNNING|0|N/A|None||", "believed"),
        ("", "", "12|COMPLETING|0|N/A|None||", "again"),
        ("", "", "12|RUNNING|0|2026-01-01T10:00:00|None||", "again"),
    ],
)
def test_an_exit_code_of_0_is_believed_only_if_the_job_ended_well(cluster, tmp_path, queue, accounts, log, expected):
    folder = earlier_job(tmp_path, log)
    cluster.write("queue", line(folder, queue) if queue else "")
    cluster.write("sacct.sh", f"echo '{accounts}'")
    verdict = jobs.Jobs().verdict(folder)
    found = "waiting" if verdict is None else "believed" if verdict.is_believed else verdict.fault or "again"
    assert expected in found


def test_a_job_of_an_earlier_release_is_collected_whatever_starts_new_runs(cluster, tmp_path):
    cluster.write("queue", line(earlier_job(tmp_path), "COMPLETED|0|N/A"))
    task = program(tmp_path, "echo $0", jobs_folder="scratch")
    assert task.root == tmp_path / "scratch"
    for launcher in (Local(), Queue(mfbo.Slurm(), None)):
        assert Detached(task.root, task, launcher)(ORDER).values == {"value": 7}
    assert not cluster.calls("sbatch") and len(cluster.calls("squeue")) == 2


@pytest.mark.parametrize("log_age", [0, 172_800])
def test_a_time_out_costs_at_most_its_limit_however_late_it_is_seen(cluster, tmp_path, log_age):
    folder = earlier_job(tmp_path, CANCELLED.format(" DUE TO TIME LIMIT"), None)
    for path, age in ((".mfbo-started", 172_870), (f"{jobs.FILES}/12_0_log.out", log_age)):
        os.utime(folder / path, (time.time() - age,) * 2)
    outcome = on_queue(tmp_path)(ORDER)
    assert "time limit" in outcome.reason and outcome.seconds == 60 and not cluster.calls("sbatch")


def test_a_preempted_job_is_made_again_in_a_clean_folder(cluster, tmp_path):
    cluster.write("state", "COMPLETED|0|2026-01-01T10:00:00")
    script = 'test -e used && exit 1; touch used; test -e "$1/once" || { touch "$1/once"; exit 143; }; echo $0'
    assert on_queue(tmp_path, script)(ORDER).values == {"value": 0.5} and len(cluster.calls("sbatch")) == 2


def test_a_job_is_known_by_its_id_and_cluster_whatever_the_environment(cluster, tmp_path, monkeypatch):
    for name in ("SBATCH_JOB_NAME", "SBATCH_TIMELIMIT", "SBATCH_ARRAY_INX", "SQUEUE_PARTITION", "SCANCEL_STATE"):
        monkeypatch.setenv(name, "1")
    assert on_queue(tmp_path, clusters="big", time=7)(ORDER).values == {"value": 0.5}
    (call,), folder = cluster.calls("sbatch"), tmp_path / "s-runs" / "000000"
    assert "--time=7" in call and "--job-name=mfbo" in call and "SBATCH_ARRAY_INX" not in call
    cluster.write("queue;big", f"1|RUNNING|0|N/A|None|renamed|{folder}/{jobs.FILES}/job.out")
    assert detached.stop([folder]) == ([folder], {}) and cluster.calls("scancel")[0].startswith("1 --clusters=big")
    assert "SQUEUE_" not in str(cluster.calls("squeue")) and "SCANCEL_" not in str(cluster.calls("scancel"))
    cluster.write("queue;big", "1|RUNNING|0|N/A|None|another job with that id|/elsewhere")
    assert detached.stop([folder]) == ([], {}) and len(cluster.calls("scancel")) == 1


@pytest.mark.parametrize("refusal", [f"QOSMaxSubmitJobPerUserLimit {POLICY}", "Unable to contact slurm controller"])
def test_a_refusal_that_passes_is_waited_out(cluster, tmp_path, refusal):
    cluster.write("sbatch.errors", *[refusal] * 4)
    with pytest.warns(RuntimeWarning, match=refusal[:20]) as caught:
        assert on_queue(tmp_path)(ORDER).values == {"value": 0.5}
    assert len(caught) == 1 and os.listdir(tmp_path / "s-runs") == ["000000"]


@pytest.mark.parametrize("refusal", [f"QOSMaxWallDurationPerJobLimit {POLICY}", "Invalid partition name specified"])
def test_a_refusal_that_lasts_is_shown(cluster, tmp_path, refusal):
    cluster.write("sbatch.errors", *[refusal] * 9)
    with pytest.raises(StudyError, match=f"stays pending: {refusal[:20]}"):
        on_queue(tmp_path)(ORDER)


def test_a_submission_whose_answer_was_lost_is_not_repeated(cluster, tmp_path):
    with (cluster.home / "sbatch.sh").open("a") as script:
        script.write("echo 'Socket timed out on send/recv operation' >&2; exit 1")
    with pytest.warns(RuntimeWarning, match="Socket timed out"):
        assert on_queue(tmp_path)(ORDER).values == {"value": 0.5} and len(cluster.calls("sbatch")) == 1


def test_a_silent_controller_is_named_and_asked_ever_less_often(cluster, tmp_path, monkeypatch):
    folder, watch = earlier_job(tmp_path), jobs.Jobs()
    cluster.write("squeue.sh", "echo 'Unable to contact slurm controller' >&2; exit 1")
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="Unable to contact") as caught:
        patch.setattr(controller, "_QUICKEST", 1.0)
        for second in range(600):
            patch.setattr(time, "monotonic", lambda second=second: second)
            assert watch.verdict(folder) is None
    assert len(caught) == 1 and len(cluster.calls("squeue")) == 10
    assert "may still be running" in detached.stop([folder])[1][folder]


def test_a_setup_that_fails_stops_the_job_and_is_quoted(cluster, tmp_path):
    with pytest.raises(StudyError, match=r"modul: command not found.*The setup failed at: modul load solver"):
        on_queue(tmp_path, setup="modul load solver")(ORDER)
    (tmp_path / "profile").write_text("false\nexport SCALE=3\n")
    assert on_queue(tmp_path, "echo $SCALE # $0", setup=f". {tmp_path}/profile")(ORDER).values == {"value": 3}


def test_options_become_those_of_sbatch():
    slurm = mfbo.Slurm(tasks={"a": 1, "b": 16}, requeue=False, exclusive=False, nice=0, mail_type="END")
    expected = {"cpus-per-task": 1, "time": 60, "no-requeue": True, "ntasks": 16, "nice": 0, "mail-type": "END"}
    assert slurm.parameters("b") == expected
    assert mfbo.Slurm(4, requeue=True).parameters(None) == {"cpus-per-task": 4, "time": 60, "nodes": 1, "requeue": True}


def test_a_function_is_called_only_as_it_was_sent(tmp_path):
    task = Function(lambda order: Outcome({"value": order.params["x"]}, {}))
    (tmp_path / ".mfbo-order.json").write_text(json.dumps(task.prepare(tmp_path, ORDER)))
    (tmp_path / ".mfbo-call.pickle").write_bytes(b"something else")
    assert b"has changed" in subprocess.run(task.command(tmp_path), capture_output=True).stderr


@on_slurm
@pytest.mark.slow
@pytest.mark.parametrize("kind", endings.SLURM)
def test_no_job_that_slurm_cuts_short_is_done_and_only_a_time_out_is_failed(tmp_path, kind):
    counts = endings.cut_short(tmp_path, kind, 4)
    del counts["placeholder"]
    failed = 4 * (kind == "time-out")
    assert counts == {"wrongly done": 0, "believed later": 0, "failed": failed, "made again": 4 - failed}


@on_slurm
@pytest.mark.slow
def test_an_mpi_solver_gets_its_tasks_in_the_folder_given_whatever_the_environment(tmp_path, monkeypatch):
    settings = {"SBATCH_JOB_NAME": "mine", "SBATCH_TIMELIMIT": "1", "SQUEUE_PARTITION": "short", "SQUEUE_NAMES": "no"}
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "solve").write_text(
        'test "$(env -u SQUEUE_PARTITION -u SQUEUE_NAMES squeue -h -j $SLURM_JOB_ID -o %l)" = 7:00 || exit 1\n'
        "srun echo | wc -l"
    )
    (tmp_path / "s.toml").write_text(
        'budget = 4\ninitial = [2, 1]\ninference = "map"\ngoal = "minimize"\n[inputs]\nx = [0, 1]\n'
        '[fidelity]\nkind = "levels"\nname = "code"\nvalues = ["a", "b"]\ncosts = [1, 2]\n'
        '[simulator]\nworkers = 3\ncommand = ["sh", "solve", "{x}", "{code}"]\n'
        '[slurm]\ntasks = { a = 2, b = 16 }\ntime = 7\nfolder = "50% scratch"'
    )
    assert main(["run", str(tmp_path / "s.toml")]) == 0
    trials = mfbo.Study.load(tmp_path / "s.db").trials
    assert sorted((trial.params["code"], trial.value) for trial in trials) == [("a", 2), ("a", 2), ("b", 16)]
    assert len(os.listdir(tmp_path / "50% scratch")) == 3 and not (tmp_path / "s-runs").exists()


@on_slurm
@pytest.mark.slow
def test_a_job_that_can_never_start_shows_its_reason_and_can_be_stopped(tmp_path, capsys):
    toml = tmp_path / "s.toml"
    (tmp_path / "wrapper.sh").touch()
    toml.write_text(endings.TOML.format(runs=2, slurm='partition = "short"\ntime = 5'))
    with subprocess.Popen([sys.executable, "-m", "mfbo", "run", toml], stderr=subprocess.PIPE, text=True) as study:
        try:
            wait_until(lambda: len(list(tmp_path.glob("s-runs/*/*/job.sh"))) == 2)
            time.sleep(8)
        finally:
            study.terminate()
        assert "is pending (PartitionTimeLimit)" in study.stderr.read()
    assert main(["trials", str(toml)]) == 0 and "of trial 1, is pending (PartitionTimeLimit)" in capsys.readouterr().out
    assert main(["stop", str(toml)]) == 0 and "Stopped trials 0, 1" in capsys.readouterr().out


@on_slurm
@pytest.mark.slow
def test_a_running_job_is_collected_from_a_renamed_folder(tmp_path):
    (tmp_path / "old").mkdir()
    script = "touch begun; until [ -e go ]; do sleep 0.1; done; echo $0"
    run = on_queue(tmp_path / "old", script)
    with ThreadPoolExecutor(1) as executor:
        waiting = executor.submit(run, ORDER)
        wait_until((tmp_path / "old/s-runs/000000/begun").exists)
        run.leave()
    assert isinstance(waiting.exception(), Interrupted)
    (tmp_path / "old").rename(tmp_path / "new")
    (tmp_path / "new/s-runs/000000/go").touch()
    assert on_queue(tmp_path / "new", "exit 1 # $0")(ORDER).values == {"value": 0.5}


@on_slurm
@pytest.mark.slow
def test_a_function_that_crashes_its_job_is_a_failed_run(tmp_path):
    outcome = Detached(tmp_path, Function(lambda _: os._exit(3)), Queue(mfbo.Slurm(), None))(ORDER)
    assert "Its job died" in outcome.reason and os.listdir(tmp_path) == ["000000"]
