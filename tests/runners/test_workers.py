import math
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
from dask.distributed import Client, LocalCluster

import mfbo
from mfbo.errors import StudyError


def study_of(budget, **options):
    return mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=budget, seed=0, inference="map", **options)


@pytest.mark.slow
def test_local_workers_run_a_closure_and_survive_a_death_and_a_time_out():
    home = os.getpid()

    def simulator(x):
        if x < 1 / 8:
            os._exit(1)
        time.sleep(600 * (x > 7 / 8))
        return (x - 0.4) ** 2 + (os.getpid() == home)

    study = study_of(8, initial=8)
    result = study.run(simulator, workers=2, progress=False, timeout=12)
    reasons = [t.reason for t in sorted(study.trials, key=lambda t: t.params["x"])]
    assert "worker died" in reasons[0] and reasons[1:] == [None] * 6 + ["Timed out after 12 s."]
    assert result.value == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("goal", [mfbo.Minimize(), mfbo.Exceedance(0.5), mfbo.Emulate(), mfbo.Emulate("es-loo")])
def test_a_free_worker_gets_new_runs_while_a_slow_one_is_pending(goal):
    study = mfbo.Study({"x": (0, 1)}, goal=goal, budget=8, initial=5, seed=0, inference="map")
    lock, others, calls = threading.Lock(), threading.Event(), []

    def simulator(x):
        with lock:
            calls.append(x)
            first = len(calls) == 1
        if len(calls) == 8:
            others.set()
        return math.sin(6 * x) if not first or others.wait(120) else math.nan

    with ThreadPoolExecutor(2) as executor:
        study.run(simulator, executor=executor, progress=False)
    assert [t.state for t in study.trials] == ["done"] * 8 and len(set(calls)) == 8


def test_a_simulator_that_cannot_be_sent_is_refused_without_failing_runs():
    study, lock = study_of(9), threading.Lock()
    with pytest.raises(StudyError, match="cannot be sent"):
        study.run(lambda x: lock and x, workers=2, progress=False)
    assert {t.state for t in study.trials} == {"pending"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_a_dask_study_finishes_though_a_worker_is_killed_mid_run(tmp_path):
    marker = str(tmp_path / "killed")

    def simulator(x):
        if not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), 9)
        return (x - 0.4) ** 2

    study = study_of(8, initial=6, path=tmp_path / "s.db")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster) as client,
    ):
        result = study.run(simulator, executor=client, progress=False)
    assert os.path.exists(marker) and [t.state for t in study.trials] == ["done"] * 8
    assert result.params["x"] == pytest.approx(0.4, abs=0.03)


@pytest.fixture
def empty_cluster():
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield cluster, client


@pytest.mark.filterwarnings("ignore")
def test_dask_workers_are_used_as_they_arrive(tmp_path, monkeypatch, empty_cluster):
    monkeypatch.setattr(mfbo.Study, "result", lambda self: None)
    (cluster, client), study, deadline = empty_cluster, study_of(3, initial=3), time.time() + 30

    def runs_begun(x):
        (tmp_path / str(x)).touch()
        while len(list(tmp_path.iterdir())) < 3 and time.time() < deadline:
            time.sleep(0.01)
        return len(list(tmp_path.iterdir()))

    threading.Timer(0.3, cluster.scale, [3]).start()
    study.run(runs_begun, executor=client, progress=False)
    assert [trial.value for trial in study.trials] == [3, 3, 3]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_wait_for_a_clusters_first_worker_is_no_time_out(monkeypatch, empty_cluster):
    monkeypatch.setattr(mfbo.Study, "result", lambda self: None)
    (cluster, client), study = empty_cluster, study_of(2, initial=2)
    threading.Timer(4, cluster.scale, [1]).start()
    study.run(lambda x: x, workers=2, executor=client, progress=False, timeout=3)
    assert [trial.state for trial in study.trials] == ["done", "done"]


def crash(folder, crashes, x):
    (folder / str(x)).touch()
    while len(list(folder.iterdir())) < 4:
        time.sleep(0.01)
    if x < crashes / 4:
        os._exit(1)
    time.sleep(60)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="Other ways to start are slow.")
@pytest.mark.parametrize("crashes", [1, 4])
def test_only_a_run_that_is_known_to_have_crashed_a_process_pool_fails(tmp_path, monkeypatch, crashes):
    monkeypatch.setattr(mfbo.Study, "result", lambda self: None)
    study = study_of(4, initial=4)
    executor = ProcessPoolExecutor(4, multiprocessing.get_context("fork"))
    with executor, pytest.raises(StudyError, match="the others stay pending"):
        study.run(partial(crash, tmp_path, crashes), executor=executor, progress=False)
    states = [trial.state for trial in sorted(study.trials, key=lambda t: t.params["x"])]
    assert states == ["failed"] + ["pending"] * 3 if crashes == 1 else states.count("pending") >= 3
    study.run(lambda x: x, progress=False)
    assert sum(trial.state == "done" for trial in study.trials) == states.count("pending") and study.spent == 4
