import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mfbo
from mfbo import plots

GOALS = [
    mfbo.Minimize(output="f"),
    mfbo.Minimize(output="f", subject_to=["g >= 0.3"]),
    mfbo.Pareto(["f"], ["g"]),
    mfbo.Exceedance(0.8, output="f"),
    mfbo.Emulate(),
]
FIDELITIES = [
    None,
    mfbo.Levels("h", [1, 2], [0.5, 1]),
    mfbo.Discretization("h", bounds=(0.1, 1), costs=lambda h: 1.1 - h / 2),
]


@pytest.mark.parametrize("goal", GOALS, ids=["minimum", "limited", "front", "exceedance", "emulate"])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
@pytest.mark.slow
def test_no_run_or_answer_leaves_a_random_space_and_none_is_repeated(goal, seed):
    rng = np.random.default_rng(seed)
    labels, slope, has_pool = list("pqr")[: rng.integers(1, 4)], rng.uniform(0.5, 3), rng.random() < 0.4
    inputs = {
        "x": (0, 1),
        "k": mfbo.Real(0.1, 1, log=True),
        "n": mfbo.Integer(1, 3),
        "c": mfbo.Categorical(labels),
        "held": 2.5,
    }
    columns = {"x": rng.integers(5, size=60) / 8, "k": rng.choice([0.3, 1], 60), "n": rng.integers(1, 4, 60)}
    pool = pd.DataFrame({**columns, "c": rng.choice(labels, 60), "held": 2.5, "name": range(60)})
    study = mfbo.Study(
        inputs,
        FIDELITIES[rng.integers(3)],
        outputs=["f", "g"],
        allowed=[f"k >= {slope!r} * x", "x + n < 3.2"],
        candidates=pool if has_pool else None,
        goal=goal,
        budget=7,
        seed=seed,
        inference="map",
    )

    def simulate(x, k, n, c, name=0, h=0, **_):
        return {"f": k - x + labels.index(c) / 4 + h / 9 + name / 1e4, "g": n * x}

    result = study.run(simulate, progress=False)
    runs = [trial.params for trial in study.trials]
    assert len({tuple(run.values()) for run in runs}) == len(runs) > 5
    for run in [*runs, *(each.params for each in result.front or [result] if each.params)]:
        assert run["k"] >= slope * run["x"] and run["x"] + run["n"] < 3.2 and run["c"] in labels and run["held"] == 2.5
        assert not has_pool or pool.iloc[run["name"]].to_dict().items() <= run.items()


@pytest.mark.parametrize("allowed", ["a^2 + b^2 <= 1", lambda a, b: math.hypot(a, b) <= 1], ids=["text", "function"])
@pytest.mark.slow
def test_an_optimum_on_the_edge_of_a_small_region_is_reached_despite_a_better_run_outside(allowed):
    study = mfbo.Study(
        dict.fromkeys("ab", (-30, 30)), allowed=allowed, goal=mfbo.Maximize(), budget=11, seed=0, inference="map"
    )
    study.add({"a": 3, "b": 4}, 25.0)
    result = study.run(lambda a, b: 3 * a + 4 * b, progress=False)
    assert result.value == pytest.approx(5, abs=1e-3) and 4.99 < result.details["best_run"]["value"] <= 5


def test_the_default_distribution_is_even_over_the_region():
    study = mfbo.Study(
        dict.fromkeys("ab", (0, 1)), allowed="a <= b", goal=mfbo.Exceedance(0.5), budget=9, seed=0, inference="map"
    )
    result = study.run(lambda a, b: a, progress=False)
    assert abs(result.value - 0.25) < 2 * result.std < 0.02


def test_a_design_balances_categories_at_each_level_and_they_are_stored_and_imported(tmp_path):
    inputs = {"x": (0, 1), "c": mfbo.Categorical(["a", "B", 3])}
    study = mfbo.Study(
        inputs, FIDELITIES[1], goal=mfbo.Minimize(), budget=30, initial=[9, 3], seed=0, path=tmp_path / "s.db"
    )
    for trial in study.ask(12):
        study.tell(trial, trial.params["x"] + len(str(trial.params["c"])))
    assert sorted(Counter((t.params["h"], t.params["c"]) for t in study.trials).values()) == [1, 1, 1, 3, 3, 3]
    assert mfbo.Study.load(tmp_path / "s.db").trials == study.trials
    other = mfbo.Study(inputs, FIDELITIES[1], goal=mfbo.Minimize(), budget=0, inference="map")
    assert other.add_table(study.to_dataframe()) == 12 and not other.ask()
    assert other.predict([[0.5, "B"]]).mean == pytest.approx([1.5], abs=0.05)
    assert [label.get_text() for label in plots.plot_model(other, "c").axes[0].get_xticklabels()] == ["a", "B", "3"]
    with pytest.raises(ValueError, match="Did you mean 'B'"):
        other.add({"x": 0, "c": "b", "h": 1}, 1.0)


def test_rows_with_equal_inputs_stay_distinct_through_storage_and_import(tmp_path):
    (tmp_path / "pool.csv").write_text("Id;X\n007;1,5\n008;1,5\n009;2\n010;3\n")
    values = {"007": 1.0, "008": 5.0, "009": 2.0, "010": 0.0}

    def made(**options):
        return mfbo.Study(
            ["x"], candidates=tmp_path / "pool.csv", goal=mfbo.Maximize(), budget=9, seed=0, inference="map", **options
        )

    study = made(path=tmp_path / "s.db")
    result = study.run(lambda Id: values[Id], progress=False)
    assert study.spent == 4 and result.params == {"x": 1.5, "Id": "008"} and result.value == pytest.approx(5, abs=1e-3)
    other = made()
    assert other.add_table(mfbo.Study.load(tmp_path / "s.db").to_dataframe()) == 4 and not other.ask()
    with pytest.raises(ValueError, match="Say which is meant"):
        other.add({"x": 1.5}, 1.0)


def test_a_pool_of_100000_rows_is_searched_whole():
    X = np.random.default_rng(0).random((100_000, 2))
    study = mfbo.Study(["a", "b"], candidates=X, goal=mfbo.Minimize(), budget=9, initial=7, seed=0, inference="map")
    result = study.run(lambda a, b: a + b, progress=False)
    assert [result.params["a"], result.params["b"]] == X[X.sum(axis=1).argmin()].tolist()


@pytest.mark.parametrize("goal", [mfbo.Emulate("es-loo"), mfbo.Accuracy(0.1)])
def test_goals_that_need_distances_refuse_categories(goal):
    with pytest.raises(ValueError, match="no categories"):
        mfbo.Study({"c": mfbo.Categorical([1, 2])}, mfbo.Discretization("h", [2, 1], [1, 2]), goal=goal, budget=99)


def test_sobol_indices_are_those_of_the_formula_over_the_inputs_distributions():
    inputs = {"a": stats.norm(), "b": stats.norm(0, 2), "c": (0, 1)}
    study = mfbo.Study(inputs, goal=mfbo.Emulate(), budget=30, initial=30, seed=0, inference="map")
    study.run(lambda a, b, c: a + a * b, progress=False)
    found = study.sensitivity()
    errors = np.abs(np.array([*found.first.values(), *found.total.values()]) - [0.2, 0, 0, 1, 0.8, 0])
    assert (
        errors.max() < 0.03
        and (errors <= 3 * np.array([*found.first_std.values(), *found.total_std.values()]) + 1e-4).all()
    )


def test_the_indices_deviations_cover_what_the_model_smooths_away():
    """Between the runs, the model misses the steep ends of the second term. Its draws alone would not show that."""
    study = mfbo.Study(dict.fromkeys("ab", (-1, 1)), goal=mfbo.Emulate(), budget=0, seed=0, inference="map")
    a, b = 2 * stats.qmc.Halton(2, seed=1).random(24).T - 1
    study.add_table({"a": a, "b": b, "value": a + 2 * b**9})
    found = study.sensitivity()
    assert abs(found.total["b"] - 12 / 31) < 2 * found.total_std["b"] < 0.02


@pytest.mark.slow
def test_few_runs_leave_the_indices_in_doubt_and_correlated_inputs_are_refused():
    table = {"a": [0.1, 0.5, 0.9, 0.3], "b": [0.4, 0.9, 0.2, 0.6], "value": [1, 0, 3, 2]}
    study = mfbo.Study(dict.fromkeys("ab", (0, 1)), goal=mfbo.Emulate(), budget=0, seed=0)
    study.add_table(table)
    assert study.sensitivity().total_std["a"] > 0.1
    goal = mfbo.Exceedance(1, distribution=mfbo.Normal([0.5, 0.5], 0.1, correlation=[[1, 0.5], [0.5, 1]]))
    study = mfbo.Study(dict.fromkeys("ab", (0, 1)), goal=goal, budget=0, inference="map")
    study.add_table(table)
    with pytest.raises(ValueError, match="independent"):
        study.sensitivity()
