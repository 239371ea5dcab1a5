"""Jobs that another user submitted, or that only the accounts know of, on stand-ins for Slurm's commands."""

import json
import os
import pwd
import time

import pytest

from mfbo.runners import controller, detached, jobs
from mfbo.runners.traces import FILES, TICKET
from tests.runners.stand_ins import CANCELLED, WELL, earlier_job, line, stand_in

OWNER = pwd.getpwuid(os.getuid()).pw_name
LAST_ACT = "12|RUNNING|0|N/A|None||"


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    return stand_in(tmp_path, monkeypatch)


@pytest.fixture
def colleague(monkeypatch):
    """The test's files are still its own user's, but mfbo takes itself to be run by another."""
    other = pwd.getpwnam("nobody").pw_uid
    monkeypatch.setattr(os, "getuid", lambda: other)


@pytest.fixture
def private(cluster, colleague):
    cluster.write("scontrol.sh", "echo 'PrivateData             = accounts,jobs,usage'")


def test_the_jobs_of_the_submitter_are_listed_and_stopped(cluster, colleague, tmp_path):
    folder = earlier_job(tmp_path, ending=None)
    cluster.write("squeue.sh", f"[[ $* != *--user=nobody,{OWNER}* ]] || echo '{line(folder, 'RUNNING|0|N/A')}'")
    assert jobs.Jobs().verdict(folder) is None
    assert jobs.described([folder]) == ["Job 12, of trial 0, is running."]
    cluster.write("scancel.errors", "Access/permission denied")
    assert f"permission denied. It was submitted by {OWNER}" in detached.stop([folder])[1][folder]
    assert detached.stop([folder]) == ([folder], {})


def test_all_jobs_are_listed_for_a_submitter_who_has_no_name_here(cluster):
    controller.listed(None, 2**31 - 7)
    assert "--user" not in cluster.calls("squeue")[0]


@pytest.mark.parametrize("state", ["RUNNING", "PENDING", "SUSPENDED", "REQUEUED"])
def test_a_job_that_the_accounts_call_alive_is_awaited_shown_and_stopped(cluster, tmp_path, state):
    folder = earlier_job(tmp_path, ending=None)
    cluster.write("sacct.sh", f"[[ $* != *--allusers* ]] || echo {state}")
    with pytest.warns(RuntimeWarning, match="The queue does not list it"):
        assert jobs.Jobs().verdict(folder) is None
    assert jobs.described([folder]) == [f"Job 12, of trial 0, is {state.lower()} (by sacct)."]
    assert detached.stop([folder]) == ([folder], {}) and cluster.calls("scancel")[0].startswith("12")
    assert jobs.Jobs().verdict(folder) == jobs.Verdict()  # Although the accounts still call it alive.


def test_the_accounts_are_asked_once_for_each_listing(cluster, tmp_path, monkeypatch):
    folder, watch = earlier_job(tmp_path, ending=None), jobs.Jobs()
    cluster.write("sacct.sh", "echo RUNNING")
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning) as caught:
        patch.setattr(controller, "_QUICKEST", 1.0)
        for tick in range(100):
            patch.setattr(time, "monotonic", lambda tick=tick: tick / 10)
            assert watch.verdict(folder) is None
    assert len(caught) == 1 and 2 < len(cluster.calls("sacct")) == len(cluster.calls("squeue")) <= 10


@pytest.mark.parametrize(
    ("log", "ending", "expected"),
    [
        (LAST_ACT, WELL, (True, None)),
        (CANCELLED.format(""), WELL, (False, None)),
        (CANCELLED.format(" DUE TO TIME LIMIT"), None, (False, "Its job reached its time limit")),
        ("The setup failed at: false", None, (False, None)),
    ],
)
def test_a_log_that_shows_an_end_comes_before_the_accounts(cluster, tmp_path, log, ending, expected):
    folder = earlier_job(tmp_path, log, ending)
    cluster.write("sacct.sh", "echo RUNNING")
    assert jobs.Jobs().verdict(folder)[:2] == expected
    assert jobs.described([folder]) == [] and detached.stop([folder]) == ([], {})


def test_an_ending_without_a_last_act_is_an_end_only_after_a_while(cluster, tmp_path):
    folder = earlier_job(tmp_path)
    cluster.write("sacct.sh", "echo RUNNING")
    with pytest.warns(RuntimeWarning):
        assert jobs.Jobs().verdict(folder) is None
    os.utime(folder / ".mfbo-ended.json", (time.time() - 100,) * 2)
    assert jobs.Jobs().verdict(folder).is_believed


def test_a_job_that_has_taken_the_id_is_not_cancelled_on_the_word_of_the_accounts(cluster, tmp_path):
    folder = earlier_job(tmp_path, ending=None)
    cluster.write("queue", "12|RUNNING|0|N/A|None|another|/elsewhere")
    cluster.write("sacct.sh", "echo RUNNING")
    assert detached.stop([folder]) == ([], {}) and not cluster.calls("scancel")


def test_a_hidden_job_is_awaited_until_its_log_shows_an_end(cluster, private, tmp_path):
    folder, watch = earlier_job(tmp_path), jobs.Jobs()
    with pytest.warns(RuntimeWarning, match=f"hidden by the cluster, since {OWNER} submitted it"):
        assert watch.verdict(folder) is None
    assert "is hidden" in jobs.described([folder])[0]
    assert f"{OWNER}, who can stop it" in detached.stop([folder])[1][folder] and not cluster.calls("scancel")
    (folder / FILES / "12_0_log.out").write_text(LAST_ACT)
    time.sleep(0.1)
    assert watch.verdict(folder).is_believed


def test_a_hidden_submission_without_an_id_is_repeated_with_a_warning(private, tmp_path):
    folder = earlier_job(tmp_path, ending=None)
    (folder / FILES / TICKET).write_text(json.dumps([None, None, 60]))
    with pytest.warns(RuntimeWarning, match="waits for its log"):
        assert jobs.Jobs().verdict(folder) is None
    (folder / ".mfbo-started").unlink()
    with pytest.warns(RuntimeWarning, match="Trial 0 is submitted again"):
        assert jobs.Jobs().verdict(folder) == jobs.Verdict()


def test_a_colleagues_forgotten_job_is_made_again_once_the_cluster_says_that_it_hides_none(
    cluster, colleague, tmp_path
):
    folder = earlier_job(tmp_path, ending=None)
    cluster.write("scontrol.errors", "Socket timed out on send/recv operation")
    with pytest.warns(RuntimeWarning):
        assert jobs.Jobs().verdict(folder) is None
    assert jobs.Jobs().verdict(folder) == jobs.Verdict()


def test_ones_own_jobs_are_never_hidden(cluster, tmp_path):
    cluster.write("scontrol.sh", "echo 'PrivateData = jobs'")
    assert jobs.Jobs().verdict(earlier_job(tmp_path, ending=None)) == jobs.Verdict()
