"""A user's own surrogate, acquisition and goal, in a study and in lockstep."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import mfbo
from mfbo.acquisition import VarianceSUR
from mfbo.errors import DataWarning, StudyError
from mfbo.problems import Forrester

BOX = {"x": (-2, 3)}
PROBLEM = Forrester()


def bowl(x):
    return (x - 0.7) ** 2 + 5


def single_task(step):
    normalize = Normalize(step.X.shape[-1], bounds=step.bounds)
    model = SingleTaskGP(step.X, step.Y, input_transform=normalize)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def log_ei(model, step):
    return LogExpectedImprovement(model, step.Y.amin(dim=(-2, -1)), maximize=False)


class Average(mfbo.Goal):
    """The response's mean over the box, at the second level."""

    def points(self, bounds):
        x = (torch.arange(64).to(bounds) + 0.5) / 64
        return torch.stack([x, torch.full_like(x, 2)], dim=-1)

    def acquisition(self, model, bounds, X_pending=None, seed=None):
        return VarianceSUR(model, self.points(bounds), X_pending=X_pending)

    def answer(self, model, bounds, seed=None):
        return mfbo.Result(value=float(model.posterior(self.points(bounds)).mean.mean()), message="The average")


@pytest.mark.parametrize(
    "parts", [{"surrogate": single_task, "acquisition": log_ei}, {"surrogate": single_task}, {"acquisition": log_ei}]
)
def test_botorchs_model_and_criterion_run_in_a_study(parts):
    result = mfbo.Study(BOX, goal=mfbo.Minimize(), budget=10, seed=0, **parts).run(bowl, progress=False)
    assert result.params["x"] == pytest.approx(0.7, abs=0.05) and result.value == pytest.approx(5, abs=0.05)


@pytest.mark.parametrize(
    "parts", [{"surrogate": single_task, "acquisition": log_ei}, {"surrogate": single_task}, {"acquisition": log_ei}]
)
def test_botorchs_model_and_criterion_run_in_lockstep(parts):
    curves = mfbo.run_lockstep(
        lambda X: bowl(X[..., 0]), BOX, goal=mfbo.Minimize(), budget=9, repetitions=3, seed=0,
        error=lambda model, runs: runs.Y.amin(dim=(-2, -1)) - 5, **parts,
    )  # fmt: skip
    assert curves.error[:, -1].tolist() == pytest.approx([y.min() - 5 for y in curves.y])
    assert curves.error[:, -1].max() < 0.01 and len({tuple(X[:, 0]) for X in curves.X}) == 3


@pytest.mark.slow
def test_lockstep_gives_each_repetitions_answer():
    curves = mfbo.run_lockstep(
        PROBLEM.evaluate, PROBLEM.inputs, PROBLEM.fidelity, goal=mfbo.Minimize(), budget=8, repetitions=2, seed=0,
        error=lambda model, answer: torch.tensor([abs(float(each.X[0]) - 0.75725) for each in answer]),
    )  # fmt: skip
    for seed, error in zip(curves.seeds, curves.error, strict=True):
        study = mfbo.Study(PROBLEM.inputs, PROBLEM.fidelity, goal=mfbo.Minimize(), budget=8, seed=seed, inference="map")
        assert error[-1] == pytest.approx(abs(float(study.run(PROBLEM, progress=False).X[0]) - 0.75725), abs=1e-3)
    assert curves.error[:, -1].max() < curves.error[:, 0].max()


def test_a_step_holds_the_runs_as_they_were_told():
    steps = []

    def acquisition(model, step):
        steps.append(step)
        return log_ei(model, step)

    study = mfbo.Study(PROBLEM.inputs, PROBLEM.fidelity, goal=mfbo.Maximize(), budget=9, acquisition=acquisition)
    while not steps:
        (trial,) = study.ask()
        if not steps:
            study.tell(trial, PROBLEM(**trial.params))
    step, done = steps[0], study.trials[:-1]
    assert step.Y[:, 0].tolist() == [each.value for each in done] and not step.Yvar.any() and step.X_pending is None
    assert step.X.tolist() == [list(each.params.values()) for each in done] and step.target_fidelities == {1: 2}
    assert step.left == pytest.approx(9 - float(step.cost(step.X).sum()))
    assert step.bounds.tolist() == [[0, 1], [1, 2]]
    with pytest.warns(RuntimeWarning, match="not told of the runs under way"):
        (later,) = study.ask()
    assert steps[-1].X_pending.tolist() == [list(trial.params.values())] and later.params != trial.params


def test_random_runs_are_uniform_and_keep_to_the_budget_and_the_region():
    study = mfbo.Study(
        PROBLEM.inputs, PROBLEM.fidelity, goal=mfbo.Minimize(), budget=40, seed=0, acquisition="random",
        allowed=lambda **params: next(iter(params.values())) < 0.5, inference="map",
    )  # fmt: skip
    study.run(PROBLEM, progress=False)
    x, level = np.array([list(trial.params.values()) for trial in study.trials]).T
    assert stats.kstest(x, "uniform", (0, 0.5)).pvalue > 0.01 and x.max() < 0.5 and 0.3 < (level == 2).mean() < 0.7
    assert 39.7 < sum(trial.cost for trial in study.trials) <= 40


@pytest.mark.slow
def test_a_users_goal_runs_in_a_study_and_in_lockstep():
    arguments = {"goal": Average(), "budget": 12, "seed": 0}
    truth = float(PROBLEM.evaluate(Average().points(torch.ones(1).double())).mean())
    result = mfbo.Study(PROBLEM.inputs, PROBLEM.fidelity, **arguments).run(PROBLEM, progress=False)
    assert result.value == pytest.approx(truth, rel=0.005) and "The average" in str(result)
    curves = mfbo.run_lockstep(
        PROBLEM.evaluate, PROBLEM.inputs, PROBLEM.fidelity, repetitions=2, **arguments,
        error=lambda model, answer: [abs(each.value - truth) for each in answer],
    )  # fmt: skip
    assert curves.error[:, -1].max() < 0.005 * truth


@pytest.mark.parametrize(
    ("own", "arguments"),
    [
        ({"surrogate": single_task, "acquisition": log_ei}, {"goal": mfbo.Minimize()}),
        ({"goal": Average()}, {}),
        ({}, {"goal": mfbo.Minimize(), "acquisition": "random"}),
    ],
)
@pytest.mark.slow
def test_a_stored_study_asks_for_them_again_and_makes_the_same_runs(tmp_path, own, arguments):
    def study(**more):
        return mfbo.Study(PROBLEM.inputs, PROBLEM.fidelity, budget=7, seed=0, **own, **arguments, **more)

    whole, first = study(), study(path=tmp_path / "study")
    whole.run(PROBLEM, progress=False)
    for _ in range(len(whole.trials) - 2):
        (trial,) = first.ask()
        first.tell(trial, PROBLEM(**trial.params))
    if own:
        with pytest.raises(StudyError, match="|".join(own)):
            mfbo.Study.load(tmp_path / "study")
    resumed = mfbo.Study.load(tmp_path / "study", **own)
    resumed.run(PROBLEM, progress=False)
    assert [trial.params for trial in resumed.trials] == [trial.params for trial in whole.trials]


@pytest.mark.parametrize(
    ("parts", "error", "words"),
    [
        ({"surrogate": lambda step: None}, TypeError, "surrogate must return a fitted BoTorch model"),
        ({"acquisition": lambda model, step: 1.0}, TypeError, "acquisition must return a BoTorch acquisition"),
        ({"acquisition": LogExpectedImprovement}, TypeError, "function of a model and a step"),
        ({"acquisition": "ei"}, TypeError, "random"),
    ],
)
def test_a_faulty_part_is_named(parts, error, words):
    with pytest.raises(error, match=words):
        mfbo.Study(BOX, goal=mfbo.Minimize(), budget=8, seed=0, **parts).run(bowl, progress=False)


def test_a_surrogate_of_negated_values_is_noticed():
    parts = {"surrogate": lambda step: single_task(replace(step, Y=-step.Y)), "acquisition": "random"}
    with pytest.warns(DataWarning, match="not negated or rescaled"):
        mfbo.Study(BOX, goal=mfbo.Minimize(), budget=6, seed=0, **parts).run(bowl, progress=False)


def test_an_answers_row_and_the_runs_are_in_the_users_units():
    def simulator(X):
        return (X[..., 0].log10() - 2).square() + 10 / X[..., 1]

    inputs, cells = {"r": mfbo.Real(1, 1e4, log=True)}, mfbo.Discretization("n", [10, 40], [0.4, 1], finer="larger")
    curves = mfbo.run_lockstep(
        simulator, inputs, cells, goal=mfbo.Minimize(), budget=7, repetitions=2, seed=0,
        error=lambda model, answer: simulator(torch.stack([each.X for each in answer])) - 0.25,
    )  # fmt: skip
    assert np.abs(curves.error[:, -1]).max() < 0.01 and set(curves.X[0][:, 1]) == {10, 40}


@pytest.mark.slow
@pytest.mark.parametrize("parts", [{"goal": mfbo.Minimize(), "surrogate": single_task}, {"goal": Average()}])
def test_a_report_is_written_with_a_users_parts(tmp_path, parts):
    inputs = {"x": (0, 1)} | ({"z": (0, 1)} if "surrogate" in parts else {})
    study = mfbo.Study(inputs, mfbo.Levels("level", [1, 2], [0.3, 1]), budget=8, seed=0, **parts)
    study.run(lambda x, level, z=0: (x - 0.4) ** 2 + z + level, progress=False)
    mfbo.plots.report(study, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "The model" in page and ("predicted from the others" in page) == ("surrogate" not in parts)
