"""A repetition is a study: it has its own runs, failures and end, and takes whatever a study takes."""

import json
import math
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement, qMultiFidelityKnowledgeGradient
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import GenericDeterministicModel
from botorch.test_functions.multi_fidelity import AugmentedBranin
from gpytorch.kernels import MaternKernel, ScaleKernel

import mfbo
from mfbo.cli.main import main
from mfbo.errors import StorageError, StudyError
from mfbo.problems import Forrester, from_botorch
from tests.support import SMALL_WORK, at, grid

BOX, LEVELS = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}, mfbo.Levels("level", [0, 1], [0.3, 1])
GOALS = {
    "optimum": mfbo.Minimize(),
    "limits": mfbo.Minimize(output="y", subject_to=["g <= 0"]),
    "probability": mfbo.Exceedance(1.2),
    "emulator": mfbo.Emulate(),
}


def response(X, has_limit=False):
    a, b, c, level = X.unbind(-1)
    y = (5 * a).sin() * (3 * b).cos() + 2 * (c - 0.4) ** 2 + a * b + (1 - level) * (0.2 * a - 0.3 * c)
    return torch.stack([y, 0.9 - a - b**2 + 0.1 * (1 - level) * c], dim=-1) if has_limit else y


def nothing(model, repetitions):
    return torch.zeros(len(repetitions))


def run(simulator=response, inputs=BOX, fidelity=LEVELS, **options):
    defaults = {"goal": mfbo.Minimize(), "budget": 7, "initial": [8, 3], "repetitions": 2, "seed": 3}
    return mfbo.run_lockstep(simulator, inputs, fidelity, **defaults | {"error": nothing, "progress": False} | options)


def runs_of_a_study(simulator, seed, count, q=1, **options):
    study = mfbo.Study(BOX, LEVELS, seed=seed, **{"goal": mfbo.Minimize(), "initial": [8, 3]} | options)
    while len(study.trials) < count and (trials := study.ask(q if study.trials else 11)):
        for trial in trials:
            values = simulator(torch.tensor(list(trial.params.values()), dtype=torch.float64)).tolist()
            study.tell(trial, dict(zip("yg", values, strict=True)) if options.get("outputs") else values)
    return np.array([list(trial.params.values()) for trial in study.trials])


@pytest.mark.slow
@pytest.mark.parametrize("name", GOALS)
def test_a_repetition_makes_the_same_runs_among_two_among_32_and_as_a_study(name):
    options = {"goal": GOALS[name], "budget": 11.4, "outputs": ["y", "g"] if name == "limits" else None}
    simulator = partial(response, has_limit=name == "limits")

    class Enough(Exception):
        pass

    def first_runs(ids):
        made = {id_: [] for id_ in ids}

        def noting(X, repetitions):
            for id_, runs in zip(repetitions.tolist(), X, strict=True):
                made[id_] += runs.reshape(-1, 4).tolist()
            if min(map(len, made.values())) >= 16:
                raise Enough
            return simulator(X)

        with pytest.raises(Enough):
            run(noting, repetitions=ids, at=[options["budget"]], **options)
        return made

    few, many = first_runs([5, 20]), first_runs(range(32))
    for id_ in few:
        alone = runs_of_a_study(simulator, 3 + id_ * 2**32, 16, **options)
        assert np.array(few[id_][:16]) == pytest.approx(alone, abs=1e-3)
        assert np.array(many[id_][:16]) == pytest.approx(alone, abs=1e-3)


def test_repetition_zero_of_the_augmented_branin_does_not_depend_on_the_others():
    problem = from_botorch(AugmentedBranin())
    four, two = (
        run(problem.evaluate, problem.inputs, problem.fidelity, budget=4, initial=None, repetitions=n) for n in (4, 2)
    )
    assert len(two.X[0]) > 8 and four.X[0] == pytest.approx(two.X[0], abs=1e-3)


def test_batches_of_runs_are_those_that_a_study_would_hand_out():
    curves = run(goal=mfbo.Emulate(), q=3, budget=9)
    assert curves.X[1][:17] == pytest.approx(
        runs_of_a_study(response, curves.seeds[1], 17, 3, goal=mfbo.Emulate(), budget=9)[:17], abs=1e-3
    )


def test_a_run_that_gives_nan_fails_alone():
    def simulator(X, repetitions):
        y = response(X)
        if X.dim() == 3:
            y[repetitions == 1, 2] = math.nan
        return y

    sound, faulty = run(), run(simulator)
    assert np.isnan(faulty.y[1]).sum() == 1 and len(faulty.y[1]) > 11 and faulty.cost[1, -1] > 6.7
    assert faulty.X[0] == pytest.approx(sound.X[0], abs=1e-3)


def test_a_repetition_whose_runs_all_fail_has_no_error_and_stops_no_other():
    curves = run(lambda X, repetitions: response(X) / (repetitions != 1).view(-1, *[1] * (X.dim() - 2)))
    assert np.isnan(curves.error[1]).all() and (curves.error[0] == 0).all()


def test_each_repetition_may_have_its_own_problem_and_ends_once_it_has_converged():
    calls = []

    def simulator(X, repetitions):
        calls.append(repetitions.tolist())
        return (X[..., 0] * (2 + 25 * repetitions.view(-1, *[1] * (X.dim() - 2)))).sin()

    curves = run(simulator, {"x": (0, 1)}, None, goal=mfbo.Emulate(tolerance=0.02), budget=16, initial=5)
    assert len(curves.X[0]) < 9 < len(curves.X[1]) and calls[-1] == [1]


@pytest.mark.parametrize("batch", [(), (2,)])
def test_each_repetition_has_a_copy_of_a_users_kernel(batch):
    shape = torch.Size(batch)
    kernel = ScaleKernel(MaternKernel(ard_num_dims=3, batch_shape=shape), batch_shape=shape)
    scales = []

    def error(model, answer):
        scales.append([each.value for each in answer])
        return [each.std for each in answer]

    options = {"fidelity": None, "initial": 6, "budget": 8, "model_options": {"covar_module": kernel}}
    curves = run(lambda X: response(at(X, 1)), error=error, **options)
    study = mfbo.Study(
        BOX,
        goal=mfbo.Minimize(),
        budget=8,
        initial=6,
        seed=curves.seeds[1],
        model_options={"covar_module": kernel[0] if batch else kernel},
    )
    study.run(lambda a, b, c: float(response(torch.tensor([a, b, c, 1.0], dtype=torch.float64))), progress=False)
    assert curves.X[1] == pytest.approx(np.array([list(trial.params.values()) for trial in study.trials]), abs=1e-3)
    assert scales[-1][0] != scales[-1][1] and (kernel.base_kernel.raw_lengthscale == 0).all()


def multi_fidelity(step):
    cost = GenericDeterministicModel(lambda X: step.cost(X).unsqueeze(-1))
    project = partial(project_to_target_fidelity, target_fidelities=step.target_fidelities, d=4)
    return {"cost_aware_utility": InverseCostWeightedUtility(cost), "project": project}


CRITERIA = {
    "knowledge gradient": lambda model, step: qMultiFidelityKnowledgeGradient(
        model, 4, current_value=step.Y.max(), **multi_fidelity(step)
    ),
    "gibbon": lambda model, step: qMultiFidelityLowerBoundMaxValueEntropy(
        model, at(torch.rand(64, 3).to(step.X).round(decimals=1), 1), **multi_fidelity(step)
    ),
    "noisy improvement": lambda model, step: qLogNoisyExpectedImprovement(model, step.X),
    "best of all the values": lambda model, step: LogExpectedImprovement(model, step.Y.max()),
}


@pytest.fixture
def small_models_on_the_cpu(monkeypatch):
    """As for users. A GPU rounds a batch otherwise than one model, and a flat criterion then moves a run by 0.01."""
    monkeypatch.setattr("mfbo.numerics.devices.SMALL_WORK", SMALL_WORK)


@pytest.mark.slow
@pytest.mark.usefixtures("small_models_on_the_cpu")
@pytest.mark.parametrize("name", CRITERIA)
def test_botorchs_criteria_choose_the_runs_that_they_do_in_a_study(name):
    options = {"goal": mfbo.Maximize(), "budget": 6.4, "acquisition": CRITERIA[name]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        curves = run(**options)
        alone = runs_of_a_study(response, curves.seeds[1], 12, **options)
    assert len(alone) == 12 and curves.X[1][:12] == pytest.approx(alone, abs=1e-3)


def test_given_first_runs_pair_two_methods():
    first = at(mfbo.designs.maximin_lhs(5, 3, 0), 1)
    one, other = (run(initial=None, initial_runs=first, budget=6, acquisition=each) for each in (None, "random"))
    assert all(X[:5] == pytest.approx(first.numpy()) for X in one.X + other.X)
    assert (one.cost[:, 0] == 5).all() and (other.cost[:, 0] == 5).all()
    with pytest.raises(ValueError, match="Row 0 of initial_runs has a fidelity|level"):
        run(initial=None, initial_runs=at(first[:, :3], 7))


def test_errors_are_measured_only_at_the_costs_given_and_may_be_several():
    calls = []

    def error(model, runs, predict):
        calls.append(runs.X.shape[-2])
        points = mfbo.designs.maximin_lhs(20, 3, 0)
        misses = [each.mean - response(at(points, 1)).numpy() for each in predict(points)]
        return {"worst": [abs(each).max() for each in misses], "runs": runs.Y[..., 0].isfinite().sum(dim=-1)}

    curves = run(goal=mfbo.Emulate(levels=[1]), budget=9.4, error=error, at=[1, 6.5, 9.4])
    assert calls == [12, 15] and curves["runs"].at([6.5, 9.4]).tolist() == [[12, 15]] * 2
    worst = curves.error["worst"]
    assert np.isnan(worst[:, 0]).all() and (worst[:, 2] < worst[:, 1]).any() and "worst" in str(curves)


def value_error(model, answer):
    return [each.value for each in answer]


def same(first, second):
    return all(
        np.array_equal(a, b)
        for a, b in zip([first.cost, first.error, *first.X], [second.cost, second.error, *second.X], strict=True)
    )


def test_an_interrupted_experiment_resumes_extends_and_merges(tmp_path):
    path, other, calls = tmp_path / "a.json", tmp_path / "b.json", []

    def interrupting(X):
        calls.append(X)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return response(X)

    options = {"error": value_error, "at": [6, 7]}
    with pytest.raises(KeyboardInterrupt):
        run(interrupting, path=path, **options)
    with pytest.raises(StudyError, match="No repetition"):
        mfbo.Curves.load(path)
    whole = run(interrupting, path=path, **options | {"seed": None})
    assert same(whole, run(**options)) and sum(X.shape[:-1].numel() for X in calls) == sum(map(len, whole.X)) + 2
    calls.clear()
    assert same(run(interrupting, path=path, **options), whole) and not calls
    run(path=other, repetitions=[7], **options)
    assert run(path=path, repetitions=3, **options).repetitions == [0, 1, 2]
    assert mfbo.Curves.load(other, path).repetitions == [0, 1, 2, 7]
    with pytest.raises(StudyError, match="(?s)different experiment.*budget"):
        run(path=path, budget=8, **options)
    with pytest.raises(StudyError, match="stored value_error, given nothing"):
        run(path=path, at=[6, 7])


def test_a_file_is_not_resumed_with_another_kernel(tmp_path):
    def with_kernel(nu):
        options = {"initial": 4, "budget": 4, "model_options": {"covar_module": ScaleKernel(MaternKernel(nu))}}
        return run(lambda X: X.sum(dim=-1), fidelity=None, path=tmp_path / "a.json", **options)

    assert same(with_kernel(0.5), with_kernel(0.5))
    with pytest.raises(StudyError, match="covar_module"):
        with_kernel(2.5)


FEATURES = {
    "a region": {"allowed": ["a + b >= 1.1"]},
    "a region that is a function": {"allowed": [lambda a, b, c: bool(a * b < 0.1)]},
    "a probability in a region": {"allowed": ["a + b >= 0.7"], "goal": mfbo.Exceedance(1.2)},
    "limits in a region": {"allowed": ["a + c <= 1"], "goal": GOALS["limits"], "outputs": ["y", "g"]},
    "a pool": {"candidates": dict(zip("abc", np.random.default_rng(0).random((3, 60)).tolist(), strict=True))},
    "noise": {"noisy": True},
    "rare refits": {"refit": 3},
    "a warp": {"model_options": {"warp": "asinh"}},
    "one level to choose": {"goal": mfbo.Maximize(levels=[0])},
    "a front": {"goal": mfbo.Pareto(["y", "g"]), "outputs": ["y", "g"]},
    "a statistic": {"goal": mfbo.Estimate("mean(value)")},
}


@pytest.mark.slow
@pytest.mark.usefixtures("small_models_on_the_cpu")
@pytest.mark.parametrize("name", FEATURES)
def test_a_repetition_is_a_study_with_each_feature(name):
    options = {"budget": 9} | FEATURES[name]
    simulator = partial(response, has_limit="outputs" in options)
    curves = run(simulator, repetitions=3, at=[9], **options)
    assert curves.X[1][:14] == pytest.approx(runs_of_a_study(simulator, curves.seeds[1], 14, **options), abs=1e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,y\n1,2\n", "is not a file of an mfbo experiment"),
        ('{"format": "mfbo experiment", "version": 1, "definition": {}, "repet', "damaged"),
        (json.dumps({"format": "mfbo experiment", "version": 99}), "version 99"),
        (json.dumps({"format": "mfbo comparison", "version": 1}), "holds an mfbo comparison"),
    ],
)
def test_another_file_is_refused_and_left_alone(tmp_path, text, words):
    (path := tmp_path / "a.json").write_text(text)
    with pytest.raises(StorageError, match=words):
        run(path=path)
    assert path.read_text() == text


@pytest.mark.slow
def test_with_the_published_model_sur_at_the_low_level_gains_nothing_as_stroh_et_al_found():
    problem, line = Forrester(), grid(200)

    def error(model):
        posterior = model.posterior(at(line, 2))
        probability = torch.special.ndtr((posterior.mean - 10) / posterior.variance.sqrt())[..., 0]
        return (probability - (problem.truth(line) > 10).double()).square().mean(dim=-1).sqrt()

    options = {"budget": 13.5, "initial": [6, 3], "repetitions": 12, "error": error, "model_options": "published"}
    low, both = (
        run(
            problem.evaluate,
            problem.inputs,
            problem.fidelity,
            goal=mfbo.Exceedance(10, levels=levels),
            at=[13.5],
            **options,
        )
        for levels in ([1], None)
    )
    assert np.median(low.error) > 0.38 and np.median(both.error) < 0.1


def test_a_studys_file_may_ask_for_the_published_model(tmp_path):
    text = 'budget = 5\nmodel = "Published"\n[inputs]\nx = [0, 1]\n[goal]\nkind = "exceedance"\nthreshold = 1\n'
    (path := tmp_path / "s.toml").write_text(text)
    assert main(["ask", str(path)]) == 0
    stored = {"goal": mfbo.Exceedance(1), "budget": 5, "path": tmp_path / "s.db"}
    assert len(mfbo.Study({"x": (0, 1)}, model_options="published", **stored).trials) == 1
    with pytest.raises(StudyError, match="model_options"):
        mfbo.Study({"x": (0, 1)}, **stored)
