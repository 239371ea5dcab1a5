"""What makes large studies and repeated answers quick must leave their results as they were."""

import json
import sqlite3

import numpy as np
import pytest
import torch
from botorch.test_functions import Hartmann

import mfbo
from mfbo import progress
from mfbo.acquisition import AugmentedExpectedImprovement, ExpectedQuantileImprovement
from mfbo.core.place import through_torch
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.gp.runs import Runs
from mfbo.inference.bfgs import value_and_gradient
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, NonlinearGP
from mfbo.numerics.random import sobol
from tests.support import close

LEVELS = mfbo.Levels("level", [1, 2], [0.1, 1])
PLAIN = dict.fromkeys(["jitter", "warp", "unlinked", "wild_runs"], False) | {"link": "linear", "trend": "constant"}


def response(a, b, level):
    return np.sin(5 * a) + abs(b - 0.4) ** 1.5 + (level == 1) * 0.3 * a * b


def data(cheap, dear):
    levels = torch.tensor([1.0] * cheap + [2.0] * dear, dtype=torch.float64)
    X = torch.cat([torch.cat([sobol(cheap, 2, 0), sobol(dear, 2, 0)]), levels[:, None]], dim=-1)
    return X, torch.tensor(response(*X.numpy().T))[:, None]


def study_of(cheap, dear, path=None, **options):
    study = mfbo.Study(
        {"a": (0, 1), "b": (0, 1)}, LEVELS, goal=mfbo.Emulate(), budget=99, seed=0, path=path, initial=[9, 3], **options
    )
    X, Y = data(cheap, dear)
    study.add_table({"a": X[:, 0], "b": X[:, 1], "level": X[:, 2], "value": Y[:, 0]})
    return study


def step(study, offset=0.0):
    (trial,) = study.ask()
    study.tell(trial, response(**trial.params) + offset)


@pytest.fixture
def evaluations(monkeypatch):
    """The number of points in each evaluation of a likelihood."""
    counts = []

    def counting(original):
        return lambda self, *args, **options: counts.append(self.sites.count) or original(self, *args, **options)

    for name in ("log_likelihood", "with_gradient"):
        monkeypatch.setattr(LogPosterior, name, counting(getattr(LogPosterior, name)))
    return counts


@pytest.mark.parametrize("kind", [AutoregressiveGP, NonlinearGP, AdditiveFidelityGP])
@pytest.mark.parametrize("options", [{"jitter": True}, {}], ids=["jitter", "noise"])
def test_blocks_and_sparse_levels_give_the_dense_likelihood_and_gradient(monkeypatch, kind, options):
    X, Y = data(170, 30)
    levels = {} if kind is AdditiveFidelityGP else {"levels": [1, 2]}
    with through_torch():
        target = LogPosterior(kind(X, Y, 0 * Y if options else None, **levels, **options), "map")
    theta = 0.3 * (sobol(2, target.hyperparameters.size, 1) - 0.5)
    with monkeypatch.context() as patch:
        for module in ("kernels.autoregressive", "gp.jitter"):
            patch.setattr(f"mfbo.{module}.MANY_PAIRS", 10**9)
        expected = value_and_gradient(target, theta)
    monkeypatch.setattr("mfbo.gp.blocks._CPU_ENTRIES", 64 * 200)
    for module in ("kernels.autoregressive", "gp.jitter"):
        monkeypatch.setattr(f"mfbo.{module}.MANY_PAIRS", 1)
    for found, wanted in zip(
        (*value_and_gradient(target, theta), target(theta)), (*expected, expected[0]), strict=True
    ):
        close(found, wanted, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("repeats", [False, True])
def test_an_extended_factor_is_the_one_made_afresh(repeats):
    X, Y = data(40, 12)
    if repeats:
        X[-1] = X[0]
    model, noise = AutoregressiveGP(X[:45], Y[:45], 0 * Y[:45] + 1e-6, levels=[1, 2]), 0 * Y[45:, 0] + 1e-6
    longer = model.extended(Runs(X[45:], Y[45:, 0], noise, 0 * noise))
    found, latest = longer.posterior(X[::7] * X.new_tensor([0.9, 0.9, 1])), longer.left_out(True, 3)
    longer.set_runs(longer.runs._replace())
    expected = longer.posterior(X[::7] * X.new_tensor([0.9, 0.9, 1]))
    close(found.mean, expected.mean, atol=1e-7)
    close(found.variance, expected.variance, rtol=1e-5)
    close(torch.stack(latest), torch.stack(longer.left_out(True))[:, -3:], rtol=1e-5)


def test_a_fit_in_stages_reaches_the_optimum_with_few_evaluations_of_all_the_points(monkeypatch, evaluations):
    X, Y = data(420, 30)
    staged = mfbo.fit(AutoregressiveGP(X, Y, 0 * Y + 1e-6, levels=[1, 2]), starts=2, tolerance=0.05)
    assert evaluations[0] == 160 and 0 < evaluations.count(450) < 40
    target = LogPosterior(staged, "map")
    before = float(target(target.hyperparameters.read()).detach())
    mfbo.fit(staged, starts=1, tolerance=1e-3)
    assert float(target(target.hyperparameters.read()).detach()) < before + 2
    evaluations.clear()
    mfbo.fit(staged, starts=1, most_points=100, tolerance=1)
    assert set(evaluations) == {100}


@pytest.mark.parametrize(
    "criterion", [lambda m: ExpectedQuantileImprovement(m, None, 0.99), AugmentedExpectedImprovement]
)
def test_passing_over_hopeless_runs_changes_no_incumbent(monkeypatch, criterion):
    X, Y = data(290, 10)
    model = AutoregressiveGP(X, Y, 0 * Y + 0.05, levels=[1, 2])
    found = criterion(model)(X[::30, None])
    monkeypatch.setattr("mfbo.acquisition.incumbent._MANY", 10**6)
    close(found, criterion(model)(X[::30, None]))


def test_a_settled_study_fits_only_for_a_surprise_and_resumes_with_the_same_runs(tmp_path, evaluations):
    options = {"inference": "map", "model_options": {"jitter": False, "warp": None, "link": "linear"}}
    whole = study_of(60, 30, tmp_path / "whole.db", **options)
    step(whole)
    (tmp_path / "copy.db").write_bytes((tmp_path / "whole.db").read_bytes())
    evaluations.clear()
    for _ in range(2):
        step(whole)
        step(mfbo.Study.load(tmp_path / "copy.db"))
    assert evaluations == [] and whole.trials == mfbo.Study.load(tmp_path / "copy.db").trials
    step(whole, offset=0.5)
    whole.ask()
    assert evaluations


@pytest.mark.parametrize(("cheap", "dear", "samples"), [(260, 6, 16), (210, 56, 0), (400, 6, 12)])
@pytest.mark.slow
def test_few_dear_runs_keep_their_samples_among_many_cheap_ones(cheap, dear, samples):
    assert study_of(cheap, dear, model_options=PLAIN).model.num_mcmc_samples == samples


@pytest.mark.slow
def test_answers_reuse_their_samples_between_processes_and_change_no_run(tmp_path, evaluations):
    watched, unwatched = study_of(56, 14, tmp_path / "s.db"), study_of(56, 14)
    first = watched.result()
    evaluations.clear()
    assert mfbo.Study.load(tmp_path / "s.db").result().error == pytest.approx(first.error, rel=1e-6)
    assert len(evaluations) == 1
    for study in (watched, unwatched):
        step(study)
        step(study)
    evaluations.clear()
    assert watched.result().error == pytest.approx(unwatched.result().error, rel=0.25)
    assert watched.trials == unwatched.trials

    watched.correct(60, 2.0)
    with sqlite3.connect(tmp_path / "s.db") as db:
        before = json.loads(db.execute("SELECT note FROM notes WHERE name = 'looks'").fetchone()[0])
        watched.result()
        after = json.loads(db.execute("SELECT note FROM notes WHERE name = 'looks'").fetchone()[0])
    db.close()
    assert before["memory"]["samples"]["0 value"]["values"] != after["memory"]["samples"]["0 value"]["values"]


def test_long_work_shows_progress_in_a_terminal_unless_a_run_is_told_not_to(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    study = study_of(9, 3, inference="map")
    study.result()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    step(study)
    assert "Choosing the next run" in capsys.readouterr().err
    study.amend(budget=study.spent + 0.1)
    study.run(response, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("meshes", [{"values": [0.4, 0.2, 0.1]}, {"bounds": (0.1, 0.4)}], ids=["listed", "range"])
def test_a_run_on_a_finer_mesh_brings_a_fit_and_another_coarse_one_does_not(evaluations, meshes):
    fidelity = mfbo.Discretization("h", **meshes, costs=lambda h: 0.1 / h)
    study = mfbo.Study({"x": (0, 1)}, fidelity, goal=mfbo.Emulate(), budget=0, seed=0, inference="map", noisy=True)
    noise = np.random.default_rng(0)

    def fits_after(h, count):
        for x in noise.random(count):
            study.add({"x": x, "h": h}, np.sin(5 * x) + h**2 + noise.normal(0, 0.05))
        evaluations.clear()
        study.predict([0.5])
        return bool(evaluations)

    assert fits_after(0.4, 100) and fits_after(0.2, 20)
    assert not fits_after(0.4, 1)
    assert fits_after(0.1, 1)


def test_a_table_that_no_model_could_take_is_refused_before_it_is_stored():
    study, (X, Y) = study_of(9, 3), data(8100, 8050)
    with pytest.raises(ValueError, match="at most 8,000 at all the others; got 8,100 and 8,050"):
        study.add_table({"a": X[:, 0], "b": X[:, 1], "level": X[:, 2], "value": Y[:, 0]})
    assert len(study.trials) == 12


@pytest.mark.slow
@pytest.mark.parametrize(("dear", "warns"), [(10, True), (60, False)])
def test_a_model_too_large_for_samples_warns_if_its_dear_runs_are_few(dear, warns):
    warned = study_of(4000, dear, model_options=PLAIN).result().warnings
    assert any("takes its hyperparameters as known" in text for text in warned) == warns


@pytest.mark.slow
def test_a_warp_that_suits_many_cheap_runs_is_refused_if_it_spoils_their_link_to_the_target():
    """The dear runs are at some of the cheap ones' inputs, as in a study's design. A subset loses those pairs."""
    cheap, peaks = sobol(700, 6, 0), Hartmann(6, negate=True)
    dear = cheap[:19]

    def target(x):
        return 1.2 * peaks(x) + 0.3 * (2 * x[:, 0] + x[:, 1]).sin() * (1 + x[:, 2])

    study = mfbo.Study(dict.fromkeys("abcdef", (0, 1)), LEVELS, goal=mfbo.Emulate(), budget=0, seed=0, inference="map")
    columns = dict(zip("abcdef", torch.cat([cheap, dear]).T, strict=True))
    study.add_table(columns | {"level": [1] * 700 + [2] * 19, "value": torch.cat([peaks(cheap), target(dear)])})
    assert study.model.warp.name is None
