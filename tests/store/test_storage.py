import math
import multiprocessing
import os
import random
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest
import scipy.stats
import torch

import mfbo
from mfbo.errors import StorageError, StudyError

# A forked child has torch imported already, which saves seconds for each.
FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


def simulator(x, code):
    return math.sin(8 * x) + 0.3 * x * (code == "rough")


def study_at(path, **options):
    fidelity = mfbo.Levels("code", ["rough", "full"], [0.25, 1])
    defaults = {"inputs": {"x": (0, 1)}, "fidelity": fidelity, "goal": mfbo.Minimize(), "budget": 30, "initial": [4, 3]}
    return mfbo.Study(**defaults | {"seed": 0, "inference": "map", "device": "cpu"} | options, path=path)


def advance(study, steps):
    for _ in range(steps):
        (trial,) = study.ask()
        study.tell(trial, simulator(**trial.params))
    return study


@pytest.mark.slow
def test_a_study_resumed_in_a_new_process_makes_the_same_runs(tmp_path):
    advance(study_at(tmp_path / "s.db"), 7 + 5)
    script = """
import sys, mfbo, tests.conftest, tests.store.test_storage as t
t.advance(mfbo.Study.load(sys.argv[1], device="cpu"), 5)"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "s.db"], check=True, cwd=Path(__file__).parents[2])
    assert study_at(tmp_path / "s.db").trials == advance(study_at(None), 7 + 10).trials


@pytest.mark.parametrize(
    ("goal", "fidelity"),
    [
        (mfbo.Minimize(), mfbo.Precision("h", None)),
        (mfbo.Emulate("es-loo", random_every=2), mfbo.Levels("h", [2, 1], [1, 2])),
        (mfbo.Accuracy(0.1), mfbo.Discretization("h", [0.4, 0.2, 0.1], [1, 1, 1])),
    ],
)
def test_every_policys_state_survives_being_stored(tmp_path, goal, fidelity):
    straight, stored = (
        mfbo.Study({"x": (0, 1)}, fidelity, goal=goal, budget=30, seed=0, path=p) for p in (None, tmp_path / "s.db")
    )
    for _ in range(14):
        for study in (straight, mfbo.Study.load(tmp_path / "s.db")):
            (trial,) = study.ask()
            study.tell(trial, math.sin(5 * trial.params["x"]) + 0.1 * trial.params["h"])
    assert straight.trials == stored.trials


@pytest.mark.slow
def test_thirty_kills_lose_no_run_and_count_none_twice(tmp_path):
    path, log = tmp_path / "s.db", tmp_path / "starts.txt"

    def logged(x, code):
        with log.open("a") as file:
            print(x, code, file=file)
        time.sleep(0.004)
        return simulator(x, code)

    def script():
        study = study_at(path, budget=155, initial=[500, 30])
        study.result = mfbo.Result
        study.run(logged, progress=False)

    rng, finished = random.Random(0), {}
    for _ in range(30):
        size, child = log.stat().st_size if log.exists() else 0, FORK.Process(target=script)
        child.start()
        while child.is_alive() and not (log.exists() and log.stat().st_size > size):
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.06))
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        now = {t.id: t.value for t in mfbo.Study.load(path).trials if t.state == "done"}
        assert finished.items() <= now.items()
        finished = now
    script()
    study, starts = mfbo.Study.load(path), log.read_text().splitlines()
    assert [t.value for t in study.trials] == [simulator(**t.params) for t in study.trials]
    assert len(study.trials) == len(set(starts)) == 530 and len(starts) <= 530 + 30 and study.spent == 155


def test_eight_processes_asking_and_telling_at_once_lose_nothing(tmp_path):
    barrier = FORK.Barrier(8)

    def work():
        barrier.wait()
        advance(study_at(tmp_path / "s.db", initial=[64, 4], seed=None), 8)

    children = [FORK.Process(target=work) for _ in range(8)]
    for action in ("start", "join"):
        [getattr(child, action)() for child in children]
    trials = mfbo.Study.load(tmp_path / "s.db").trials
    assert [child.exitcode for child in children] == [0] * 8 and len({t.params["x"] for t in trials}) == 64
    assert [t.value for t in trials] == [simulator(**t.params) for t in trials]


def test_ctrl_c_leaves_a_run_to_be_made_again_while_asked_ones_stay_pending(tmp_path):
    study = study_at(tmp_path / "s.db", budget=4)
    (asked,) = study.ask()
    with pytest.raises(KeyboardInterrupt):
        study.run(lambda x, code: signal.default_int_handler(signal.SIGINT, None), progress=False)
    study_at(tmp_path / "s.db", budget=4).run(simulator, progress=False)
    assert [t.state for t in study.trials] == ["pending"] + ["done"] * 6 and asked.state == "pending"
    assert study.spent == 4 and os.listdir(tmp_path) == ["s.db"]


def test_a_live_processs_run_is_not_taken_over(tmp_path):
    started, release = FORK.Event(), FORK.Event()

    def slow(x, code):
        started.set()
        return release.wait() and 123.0

    child = FORK.Process(target=lambda: study_at(tmp_path / "s.db", budget=4).run(slow, progress=False))
    child.start()
    started.wait()
    study = study_at(tmp_path / "s.db", budget=4)
    study.run(simulator, progress=False)
    release.set()
    child.join()
    assert [t.value == 123 for t in study.trials] == [True] + [False] * 6


def test_a_script_run_again_repeats_no_add_while_replicates_count(tmp_path):
    for replicates in (2, 2, 3):
        study = study_at(tmp_path / "s.db", noisy=True)
        ids = [study.add({"x": 0.5, "code": "full"}, 1.0).id for _ in range(replicates)]
        assert ids == [trial.id for trial in study.trials] == list(range(replicates))


def test_a_larger_budget_extends_and_another_definition_is_refused_with_the_difference(tmp_path):
    first = study_at(tmp_path / "s.db", budget=5, initial=None)
    first.run(simulator, progress=False)
    study_at(tmp_path / "s.db", budget=6, initial=None).run(simulator, progress=False)
    assert first.spent == first.budget == 6
    with pytest.raises(StudyError, match=r"(?s)inputs.x.high: stored 1.0, given 2.0.*noisy: stored False, given True"):
        study_at(tmp_path / "s.db", inputs={"x": (0, 2)}, noisy=True, initial=None)
    with pytest.raises(StudyError, match="budget cannot be 3"):
        study_at(tmp_path / "s.db", budget=3, initial=None)


@pytest.mark.parametrize(
    "distribution",
    [
        {"a": scipy.stats.beta(2, 5), "b": 0.5},
        [torch.distributions.Normal(0.5, 0.1), mfbo.Normal(0.4, 0.1)],
        scipy.stats.multivariate_normal([0.5, 0.5], [[0.01, 0.005], [0.005, 0.01]]),
        {("b", "a"): torch.tensor([[0.1, 0.2], [0.6, 0.9], [0.3, 0.8]])},
    ],
)
def test_load_needs_only_the_file(tmp_path, distribution):
    goal = mfbo.Exceedance(1.0, distribution=distribution)
    study = mfbo.Study(
        {"a": (0, 1), "b": (0, 1)}, goal=goal, budget=5, initial=5, inference="map", path=tmp_path / "s.db"
    )
    result = study.run(lambda a, b: a + b, progress=False)
    assert mfbo.Study.load(tmp_path / "s.db").result().value == pytest.approx(result.value)


def test_load_asks_for_callables_by_name(tmp_path):
    study_at(tmp_path / "s.db", fidelity=mfbo.Discretization("h", bounds=(0.1, 1), costs=lambda h: 0.1 / h))
    with pytest.raises(StudyError, match="needs costs="):
        mfbo.Study.load(tmp_path / "s.db")
    assert mfbo.Study.load(tmp_path / "s.db", costs=lambda h: 0.1 / h).ask()[0].cost == 0.1


def test_a_full_disk_gives_a_clear_error_and_leaves_the_file_as_it_was(tmp_path):
    study = study_at(path := tmp_path / "s.db")
    (trial,), before, limits = study.ask(), path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(StorageError, match="free space"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
            study.tell(trial, 1.0)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before and trial.state == "pending"
    study.tell(trial, 1.0)
    assert trial.state == "done"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
        (lambda path: path.write_text("x,y\n1,2\n" * 99), "not a study"),
        (lambda path: sqlite3.connect(path).executescript("PRAGMA user_version = 4"), "has format 4.*Upgrade"),
        (lambda path: sqlite3.connect(path).executescript("PRAGMA application_id = 0"), "not a study"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_left_alone(tmp_path, damage, message):
    advance(study_at(path := tmp_path / "s.db"), 3)
    damage(path)
    before = path.read_bytes()
    for opener in (study_at, mfbo.Study.load):
        with pytest.raises(StorageError, match=message):
            opener(path)
    assert path.read_bytes() == before


def test_a_file_of_format_1_opens_whole_and_goes_on(tmp_path):
    path = shutil.copy(Path(__file__).with_name("format_1.db"), tmp_path)
    study = study_at(path)
    assert [t.state for t in study.trials] == ["done"] * 10 + ["failed", "pending"] and study.trials[0].added
    assert (
        all(t.value == simulator(**t.params) for t in study.trials[:10])
        and study.trials[10].reason == "The value was nan."
    )
    assert mfbo.Study.load(path).result().params["x"] == pytest.approx(3 * math.pi / 16, abs=0.03)
    assert advance(study, 1).trials[12].state == "done"
