import json
import math
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from botorch.test_functions import Branin

import mfbo
from mfbo.errors import StudyError
from mfbo.problems import Forrester, FourBranch, Generated, Problem, TunableCurve, from_botorch
from tests.runners.stand_ins import on_slurm


class Bowl(Problem):
    """Its least value is 0. Where `g <= 0` it is 0.04, at x = 0.5."""

    inputs = {"x": mfbo.Real(0.1, 1, log=True), "y": (-1, 1)}
    fidelity = mfbo.Levels("code", ["rough", "full"], [0.5, 2])

    def evaluate(self, X):
        return (X[..., 0] - 0.3) ** 2 + X[..., 1] ** 2 + 0.1 * (X[..., 2] == 0) * X[..., 0]


class LimitedBowl(Bowl):
    outputs, subject_to = ["f", "g"], ["g <= 0"]

    def evaluate(self, X):
        return torch.stack([super().evaluate(X), 0.5 - X[..., 0]], dim=-1)


class NoisyBowl(Bowl):
    noisy = True

    def evaluate(self, X):
        return super().evaluate(X) + 0.01 * torch.randn_like(X[..., 0])

    def truth(self, X):
        return super().evaluate(self.at_target(X))


def compare(problem=None, methods=("default",), **options):
    defaults = {"goal": mfbo.Minimize(), "budget": 14, "repetitions": 2, "seed": 1, "progress": False, "at": [14]}
    return mfbo.compare({"p": problem or Bowl()}, methods, **defaults | options)


def values(model, answer):
    return [each.value for each in answer]


def same(first, second):
    pairs = [(own[label], second.curves[name][label]) for name, own in first.curves.items() for label in own]
    return all(
        np.array_equal(a, b, equal_nan=True)
        for one, other in pairs
        for a, b in zip(
            [one.cost, one.error, *one.X, *one.y], [other.cost, other.error, *other.X, *other.y], strict=True
        )
    )


def study_of(problem, curves, **options):
    study = mfbo.Study(
        problem.inputs, problem.fidelity, outputs=problem.outputs, seed=curves.seeds[1], inference="map", **options
    )

    def simulator(**params):
        level = params.pop(problem.fidelity.name)
        values = problem.evaluate(torch.tensor([*params.values(), problem.fidelity.encode(level)], dtype=torch.float64))
        return dict(zip(problem.outputs, values.tolist(), strict=True)) if problem.outputs else float(values)

    return study, study.run(simulator, progress=False)


def test_the_regret_is_that_of_a_studys_answer():
    curves = compare().curves["p"]["default"]
    params = study_of(Bowl(), curves, goal=mfbo.Minimize(), budget=14)[1].params
    assert curves.error[1, -1] == pytest.approx((params["x"] - 0.3) ** 2 + params["y"] ** 2, rel=1e-2, abs=1e-9)


def test_an_optimum_gets_the_problems_limits_and_an_answer_that_breaks_them_has_no_finite_regret():
    curves = compare(LimitedBowl(), budget=18, at=[18]).curves["p"]["default"]
    params = study_of(LimitedBowl(), curves, goal=mfbo.Minimize(output="f", subject_to=["g <= 0"]), budget=18)[1].params
    assert curves.error[1, -1] == pytest.approx((params["x"] - 0.3) ** 2 + params["y"] ** 2 - 0.04, abs=1e-5)
    narrow = mfbo.Minimize(output="f", subject_to=["0.39999 <= g <= 0.4", "f <= 1e-9"])
    found = compare(LimitedBowl(), goal=narrow, budget=7, at=[7])
    assert np.isinf(found.curves["p"]["default"].error).all() and "inf" in str(found)


def test_a_stated_optimum_holds_only_in_its_own_direction_and_a_wrong_one_is_named():
    highest = compare(Forrester(), goal=mfbo.Maximize(), budget=3, at=[3], methods=["random"]).curves["p"]["random"]
    top = float(Forrester().truth(torch.ones(1, 1).double()))
    assert all(
        0 < error <= top - y[X[:, 1] == 2].max() + 1e-9
        for (error,), X, y in zip(highest.error, highest.X, highest.y, strict=True)
    )
    wrong = Bowl()
    wrong.optimum = 0.5
    with pytest.warns(UserWarning, match="beats the optimum of 0.5"):
        compare(wrong, repetitions=1)


def test_the_errors_of_a_probability_and_of_an_emulator_are_those_of_a_study():
    problem, goal = Forrester(), mfbo.Exceedance(10)
    line = torch.linspace(0, 1, 200_001, dtype=torch.float64)[:, None]
    curves = compare(problem, goal=goal, budget=5, at=[5]).curves["p"]["default"]
    value = study_of(problem, curves, goal=goal, budget=5)[1].value
    assert curves.error[1, -1] == pytest.approx(abs(value / (problem.truth(line) > 10).numpy().mean() - 1), abs=1e-3)
    curves = compare(problem, goal=mfbo.Emulate(), budget=5, at=[5]).curves["p"]["default"]
    mean = study_of(problem, curves, goal=mfbo.Emulate(), budget=5)[0].predict(line[::100]).mean
    truth = problem.truth(line[::100]).numpy()
    assert curves.error[1, -1] == pytest.approx(np.sqrt(np.mean((mean - truth) ** 2)) / truth.std(), rel=0.02)


def test_a_stated_probability_is_used_on_either_side():
    options = {"goal": mfbo.Exceedance(0, above=False), "budget": 5, "at": [5], "repetitions": 1}
    value = compare(FourBranch(), error=values, **options).curves["p"]["default"].error
    error = compare(FourBranch(), **options).curves["p"]["default"].error
    assert error == pytest.approx(abs(value / FourBranch().probability - 1))
    upside_down = FourBranch()
    upside_down.above = True
    with pytest.raises(ValueError, match="a share of 0.996 is below"):
        compare(upside_down, **options)


def test_a_truth_that_has_noise_is_refused():
    class Forgetful(NoisyBowl):
        noisy, truth = False, Problem.truth

    with pytest.raises(ValueError, match="Set noisy = True"):
        compare(Forgetful(), ["random"], budget=7)


def test_a_problem_may_have_a_region_a_list_of_fidelities_and_a_column_of_values():
    class Fenced(Problem):
        inputs, allowed = {"x": (0, 1), "y": (0, 1)}, ["x + y >= 1"]
        fidelity = [mfbo.Fraction(name, [0.5, 1], [0.5, 1]) for name in "st"]

        def evaluate(self, X):
            return X[:, :2].square().sum(dim=-1, keepdim=True) + (1 - X[:, 2:3] * X[:, 3:]) / 10

    curves = compare(Fenced(), ["one-level"], budget=8, at=[2]).curves["p"]["one-level"]
    assert curves.cost.tolist() == [[2, 8]] * 2 and (curves.error[:, -1] < 0.01).all()
    assert all((X[:, :2].sum(axis=-1) >= 1 - 1e-9).all() and (X[:, 2:] == 1).all() for X in curves.X)


def test_methods_share_their_first_runs_and_one_level_pays_the_targets_cost():
    found = compare(methods=["default", "random", "one-level"], at=None).curves["p"]
    for default, random, alone in zip(*(each.X for each in found.values()), strict=True):
        assert (default[:6] == random[:6]).all() and alone[:3, :2] == pytest.approx(default[:3, :2])
        assert (alone[:, 2] == 1).all() and len(alone) == 7
    for curves in found.values():
        assert np.isfinite(curves.error).all() and (curves.cost[:, -1] > 13.5).all() and (curves.cost <= 14).all()
        assert all(
            Bowl().evaluate(torch.tensor(X)).numpy() == pytest.approx(y)
            for X, y in zip(curves.X, curves.y, strict=True)
        )


def test_a_noisy_problems_noise_follows_from_the_seed_and_the_id():
    few, more = (compare(NoisyBowl(), ["random"], repetitions=ids).curves["p"]["random"] for ids in ([1], [0, 1]))
    noises = [y - Bowl().evaluate(torch.tensor(X)).numpy() for X, y in zip(more.X, more.y, strict=True)]
    assert (few.y[0] == more.y[1]).all() and 0.003 < noises[0].std() < 0.03 and noises[0][0] != noises[1][0]


def test_generated_problems_bring_their_own_goals_and_budgets():
    problems = {str(each): each for each in (Generated("limits", 4), Generated("emulation", 1))}
    found = mfbo.compare(
        problems,
        ["random"],
        goal=lambda p: p.goal,
        budget=lambda p: p.budget,
        at=lambda p: [p.budget],
        repetitions=1,
        progress=False,
    )
    assert list(found.measures.values()) == ["regret", "normalised RMSE"]
    assert all(0 <= problem.budget - found.curves[name]["random"].cost[0, -1] < 1 for name, problem in problems.items())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "goal", "method", "budget", "error"),
    [
        (Forrester(), mfbo.Exceedance(10), "mr-sur", 10, 0.03),
        (Forrester(), mfbo.Emulate(), "mr-sur", 10, 0.05),
        (Forrester(), mfbo.Emulate(), "es-loo", 12, 0.15),
        (TunableCurve(), mfbo.Minimize(increment=20), "eqi", 1000, 0.1),
        (Bowl(), mfbo.Minimize(), "log-ei", 24, 0.01),
        (LimitedBowl(), mfbo.Minimize(), "log-ei", 24, 0.05),
        (NoisyBowl(), mfbo.Minimize(), "log-ei", 30, 0.03),
        (from_botorch(Branin(negate=True)), mfbo.Maximize(), "log-ei", 22, 1.0),
        (Bowl(), mfbo.Minimize(), "mf-gibbon", 14, 0.05),
        (Bowl(), mfbo.Minimize(), "mf-kg", 7.5, 0.5),
    ],
)
def test_each_named_method_answers_its_question(problem, goal, method, budget, error):
    found = compare(problem, [method], goal=goal, budget=budget, at=[budget], repetitions=1)
    assert found.curves["p"][method].error[0, -1] < error


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*was not told")
@pytest.mark.parametrize("method", ["log-ei", "mf-gibbon"])
def test_a_baseline_spreads_the_runs_of_a_batch(method):
    (X,) = compare(methods=[method], q=2, repetitions=1, budget=10, at=[10]).curves["p"][method].X
    first = 3 if method == "log-ei" else 6
    assert np.abs(X[first] - X[first + 1]).max() > 0.02


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"methods": ["mf-gibon"]}, "mf-gibbon"),
        ({"methods": {"mine": {"aquisition": None}}}, "acquisition"),
        ({"methods": {"mine": lambda model, step: None}}, "A method is a name, or a dict"),
        ({"methods": ["default", "mr-sur"]}, "'mr-sur' cannot run on 'p'. MR-SUR is for Exceedance"),
        ({"methods": ["mf-kg"], "problem": from_botorch(Branin())}, "needs one fidelity"),
        ({"methods": ["mf-kg"], "problem": LimitedBowl()}, "take no limits"),
        ({"methods": {"mine": {"goal": mfbo.Maximize()}}}, "another question"),
        ({"problem": Branin()}, "from_botorch"),
        ({"budget": {"q": 3}}, "budget"),
        ({"budget": 1}, "below the cost"),
        ({"goal": mfbo.Minimize}, "goal must be a goal"),
        ({"goal": mfbo.Pareto(["f", "g"]), "problem": LimitedBowl()}, "Pass error="),
        ({"repetitions": 10_000, "methods": dict.fromkeys("abcdefghijk", "default")}, "at most 100,000"),
    ],
)
def test_bad_arguments_are_named_before_anything_runs(options, words, monkeypatch):
    monkeypatch.setattr(Bowl, "evaluate", None)
    with pytest.raises((TypeError, ValueError), match=words):
        compare(**options)


def made_up(errors):
    errors = np.array(errors, dtype=float)
    ids, cost = list(range(len(errors))), np.tile([1.0, 2.0, 3.0], (len(errors), 1))
    return mfbo.Curves(cost, errors[:, None] * [100, 10, 1], [], [], ids, ids, [2.0] * len(errors))


def test_the_table_has_medians_costs_and_wilcoxons_test_of_the_ratios():
    ours, theirs = np.random.default_rng(0).lognormal([[0], [1.5]], 1, (2, 9))
    found = mfbo.Comparison(
        {"p": {"a": made_up(ours), "b": made_up(theirs), "few": made_up([0, math.inf, math.nan])}}, {"p": "regret"}
    )
    table = found.to_dataframe(reach=10.001 * np.median(ours)).set_index("method")
    assert table["median"].tolist() == [np.median(ours), np.median(theirs), math.inf]
    assert table["cost to reach"].tolist() == [2, 3, math.inf]
    assert table.p["b"] == pytest.approx(scipy.stats.wilcoxon(np.log(theirs / ours)).pvalue)
    assert table.wins["b"] == (theirs < ours).sum() and (table.wins["few"], table.losses["few"]) == (1, 2)
    assert found.rows(against="b")[0]["losses"] == table.wins["b"] and "cost to" in str(found)


def test_a_method_reaches_its_own_median_with_an_even_number_of_repetitions():
    assert mfbo.Comparison({"p": {"a": made_up([1, 2, 3, 4])}}, {"p": "regret"}).rows()[0]["cost to reach"] == 3


def test_many_problems_are_summed_up_and_drawn_in_one_panel():
    curves = {f"p{i}": {"a": made_up([i + 1]), "$b": made_up([2 * i + 2])} for i in range(13)}
    found = mfbo.Comparison(curves, dict.fromkeys(curves, "regret"))
    row = found.overall()[1]
    assert (row["median ratio"], row["wins"], row["losses"]) == (2, 0, 13) and row["p"] < 0.001
    assert "p3" not in str(found) and len(mfbo.plots.plot_comparison(found).axes) == 1
    figure = mfbo.plots.plot_comparison(found, problems=["p1", "p2", "p3", "p4", "p5"])
    assert [ax.get_title() for ax in figure.axes] == ["p1", "p2", "p3", "p4", "p5"]
    assert figure.axes[0].lines[2].get_ydata()[[0, -1]].tolist() == [400, 4]
    assert [text.get_text() for text in figure.legends[0].texts] == ["a", r"\$b"]


def test_a_file_from_before_an_argument_existed_is_the_same_experiment(tmp_path):
    path = tmp_path / "a.json"
    first, text = compare(methods=["random"], path=path), path.read_text()
    older = json.loads(text, object_hook=lambda own: {key: own[key] for key in own if key != "confidence"})
    path.write_text(json.dumps(older))
    assert "confidence" in text and same(first, compare(methods=["random"], path=path))
    with pytest.raises(StudyError, match="(?s)different experiment.*beta"):
        compare(methods=["random"], path=path, goal=mfbo.Minimize(beta=0.8))


def test_a_file_from_before_inputs_had_units_is_the_same_experiment(tmp_path):
    path = tmp_path / "a.json"
    first, text = compare(methods=["random"], path=path), path.read_text()
    older = json.loads(text, object_hook=lambda own: {k: own[k] for k in own if (k, own[k]) != ("unit", None)})
    path.write_text(json.dumps(older))
    assert older != json.loads(text) and same(first, compare(methods=["random"], path=path))


def test_a_comparison_is_extended_merged_and_never_mixed_with_another(tmp_path, monkeypatch):
    path, other = tmp_path / "a.json", tmp_path / "b.json"
    first = compare(methods=["random"], path=path, seed=None)
    seed = json.loads(path.read_text())["experiments"][0]["definition"]["seed"]
    compare(methods=["random"], path=other, repetitions=[5], seed=seed)
    more = compare(methods=["random", "one-level"], path=path, repetitions=3, seed=None)
    assert (more.curves["p"]["random"].error[:2] == first.curves["p"]["random"].error).all()
    assert mfbo.Comparison.load(path, other).curves["p"]["random"].repetitions == [0, 1, 2, 5]
    with pytest.raises(StudyError, match="(?s)'random' on 'p'.*different experiment.*method"):
        compare(methods={"random": "default"}, path=path, seed=None)
    with pytest.raises(StudyError, match="NoisyBowl"):
        compare(NoisyBowl(), ["random"], path=path, seed=None)
    corrected = Bowl()
    corrected.optimum = 0.0
    for change in ({"budget": 15}, {"error": values}, {"problem": corrected}, {"goal": mfbo.Maximize()}):
        with pytest.raises(StudyError, match="For 'p'.*different experiment"):
            compare(methods=["default"], path=path, seed=None, **change)
    compare(methods=["one-level"], path=tmp_path / ".c.json", seed=seed, budget=8)
    with pytest.raises(StudyError, match="budget: stored 14"):
        mfbo.Comparison.load(other, tmp_path / ".c.json")
    monkeypatch.setattr(Bowl, "evaluate", None)
    assert same(compare(methods=["random"], path=path, seed=None), first)
    assert sorted(each.name for each in tmp_path.glob("[!.]*")) == ["a.json", "b.json"]


@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_a_method_that_raises_is_named_and_what_had_finished_is_kept(tmp_path, is_elsewhere):
    methods = {"random": "random", "mine": {"acquisition": lambda model, step: 1 / 0}}
    with ThreadPoolExecutor(1) as threads, pytest.raises((StudyError, ZeroDivisionError)) as caught:
        compare(methods=methods, path=tmp_path / "a.json", repetitions=1, executor=threads if is_elsewhere else None)
    assert "'mine' on 'p'" in "".join([str(caught.value), *getattr(caught.value, "__notes__", [])])
    assert list(mfbo.Comparison.load(tmp_path / "a.json").curves["p"]) == ["random"]


@pytest.mark.slow
def test_the_example_of_25_lines_gives_its_table_and_its_figure(tmp_path, monkeypatch, capsys):
    source = (Path(__file__).parents[2] / "examples" / "comparison" / "compare.py").read_text()
    assert len(source.splitlines()) <= 25
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mfbo.experiments.baselines._FANTASIES", 4)
    monkeypatch.setitem(mfbo.policies.criteria._OPTIONS, "maxiter", 5)
    exec(source.replace("budget=10, repetitions=3", "budget=4, at=[4], repetitions=1"), {})
    assert capsys.readouterr().out.count("mf-kg") == 3 and (tmp_path / "comparison.pdf").stat().st_size > 5000


def larger(**options):
    problems = {"bowl": Bowl(), "noisy": NoisyBowl()}
    options |= {"goal": mfbo.Minimize(), "budget": 18, "repetitions": 3, "seed": 1, "at": [12, 18], "progress": False}
    return mfbo.compare(problems, ["default", "one-level"], **options)


@pytest.fixture(scope="module")
def undisturbed():
    return larger()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="It sends SIGKILL.")
def test_a_comparison_that_is_killed_three_times_ends_with_the_same_curves(tmp_path, undisturbed):
    path = tmp_path / "a.json"
    script = f"from tests.experiments.test_compare import larger; larger(path={str(path)!r})"

    def stamps():
        return {(each.name, each.stat().st_mtime_ns) for each in tmp_path.glob("*-parts/[!.]*.json") if each.exists()}

    for saves in (3, 5, 4):
        process, seen = subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parents[2]), stamps()
        wanted = len(seen) + saves
        while len(seen) < wanted and process.poll() is None:
            time.sleep(0.005)
            seen |= stamps()
        process.kill()
        assert process.wait() == -signal.SIGKILL
    assert same(larger(path=path), undisturbed)


@pytest.mark.slow
def test_a_local_dask_cluster_gives_the_same_curves(undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, dashboard_address=None) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert same(larger(executor=client, path=tmp_path / "a.json"), undisturbed)


@pytest.mark.slow
@on_slurm
def test_slurm_gives_the_same_curves_and_a_failed_job_is_made_again(tmp_path):
    flag = tmp_path / "mended"

    class Fragile(Problem):
        inputs = {"x": (0, 1)}

        def evaluate(self, X):
            return X[:, 0] ** 2 + float(flag.read_text())

    options = {"methods": ["default"], "budget": 6, "at": [6]}
    elsewhere = {"executor": mfbo.Slurm(time=10), "path": tmp_path / "a.json"}
    with pytest.raises(StudyError, match="(?s)'default' on 'p' has failed.*FileNotFoundError"):
        compare(Fragile(), **options, **elsewhere)
    flag.write_text("0")
    assert same(compare(Fragile(), **options, **elsewhere), compare(Fragile(), **options))


@pytest.mark.slow
def test_a_process_for_each_device_gives_the_same_curves(undisturbed):
    assert same(larger(device=["cpu", "cpu"]), undisturbed)
