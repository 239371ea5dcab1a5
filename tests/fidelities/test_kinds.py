"""Fractions, several parameters, codes in no order and runs that resume, each together with the older features."""

import json
import math
import sys

import numpy as np
import pytest
import torch

import mfbo
from mfbo.cli.main import main
from mfbo.numerics.random import sobol

LINE = {"x": (0, 1)}
COUNTS = [4, 8, 16]


def mesh_and_step(**options):
    return [mfbo.Discretization(name, COUNTS, [1, 2, 4], **options) for name in ("cells", "steps")]


def solver(x, cells, steps):
    return np.sin(3 * x) + x / cells**2 + (1 + x) / steps


def with_a_star(fidelity, goal=None, **options):
    """Runs at the coarsest combination, and with each parameter alone refined."""
    study = mfbo.Study(LINE, fidelity, goal=goal or mfbo.Emulate(), seed=0, **{"budget": 0, **options})
    rows = [(x, 4, 4) for x in np.linspace(0, 1, 9)]
    rows += [(x, *pair) for x in (0, 0.375, 0.625, 1) for n in (8, 16) for pair in ((n, 4), (4, n))]
    x, cells, steps = np.transpose(rows)
    study.add_table({"x": x, "cells": cells, "steps": steps, "value": solver(x, cells, steps)})
    return study


def test_two_parameters_extrapolate_and_share_out_the_error():
    study, x = with_a_star(mesh_and_step(target=math.inf)), np.linspace(0, 1, 50)
    found, errors = study.predict(x), study.result().details["discretization_error"]["value"]
    assert np.abs(found.mean - np.sin(3 * x)).max() < np.abs(solver(x, 16, 16) - np.sin(3 * x)).max() / 3
    assert ((found.lower < np.sin(3 * x)) & (np.sin(3 * x) < found.upper)).mean() > 0.85
    assert errors["steps"] == pytest.approx(np.sqrt(np.mean((1 + x) ** 2)) / 16, rel=0.2) and errors["cells"] < 0.01


@pytest.mark.slow
def test_the_exact_solutions_other_probability_is_a_warning():
    result = with_a_star(mesh_and_step(), mfbo.Exceedance(1.02)).result()
    assert result.value > 0.2 and "For the exact solution the probability would be" in result.warnings[0]


@pytest.mark.slow
def test_a_limit_that_the_exact_solution_breaks_is_a_warning():
    goal = mfbo.Minimize(output="mass", subject_to=["load >= 1"])
    study = mfbo.Study(
        LINE, mfbo.Discretization("n", [1, 2, 4], [1, 2, 4]), goal=goal, outputs=["mass", "load"], budget=0
    )
    x, n = np.tile(np.linspace(0, 1, 6), 3), np.repeat([1, 2, 4], 6)
    study.add_table({"x": x, "n": n, "mass": x, "load": 2 * x * (1 + 1 / n**2)})
    result = study.result()
    assert result.details["discretization_error"]["load"]["n"] == pytest.approx(1 / 17, rel=0.25)
    assert "likely to break load >= 1" in result.warnings[0] and "exact solution" in result.message


@pytest.mark.slow
def test_several_parameters_are_stored_resumed_amended_exported_and_drawn(tmp_path):
    costs = mfbo.Fidelities(mesh_and_step(), costs=lambda cells, steps: cells + steps)
    study = with_a_star(costs, mfbo.Maximize(), budget=100, path=tmp_path / "s.db", inference="map")
    (trial,) = study.ask()
    assert trial.cost == trial.params["cells"] + trial.params["steps"]
    again = mfbo.Study.load(tmp_path / "s.db", costs=costs.costs)
    assert again.trials == study.trials and again.spend[4, 4][0] >= 9
    again.amend(fidelity=[mfbo.Discretization("cells", [*COUNTS, 32], [1, 2, 4, 8]), costs.parameters[1]])
    assert again.result().params["cells"] == 32 and list(again.to_dataframe())[1:4] == ["x", "cells", "steps"]
    mfbo.plots.report(again, tmp_path / "report.html")
    assert "(cells, steps)" in (tmp_path / "report.html").read_text()


def test_monte_carlo_steps_beside_a_mesh_set_each_runs_noise():
    fidelity = [mesh_and_step()[0], mfbo.Precision("draws", 0.5, step_cost=1 / 16, max_steps=64)]
    study, rng = mfbo.Study(LINE, fidelity, goal=mfbo.Emulate(), budget=60, seed=0), np.random.default_rng(0)
    for trial in study.ask(20):
        study.tell(trial, math.sin(3 * trial.params["x"]) + rng.normal() * (0.5 / trial.params["draws"]) ** 0.5)
    points = torch.tensor([study.space.point({"x": 0.5, "cells": 16, "draws": n}) for n in (4, 64)])
    noise = study.model.belief().noise(points.to(study.model.bounds))
    assert noise.reshape(-1, 2)[0].tolist() == pytest.approx([0.5 / 4, 0.5 / 64]) and len(study.ask()) == 1


@pytest.mark.parametrize(
    "fidelity",
    [mfbo.Fraction("s"), [mfbo.Fraction("s", [0, 1]), mfbo.Levels("code", ["a", "b"])]],
    ids=["fraction", "several"],
)
@pytest.mark.slow
def test_costs_are_learned(fidelity):
    study = mfbo.Study(LINE, fidelity, goal=mfbo.Minimize(), budget=30, seed=0, inference="map")
    result = study.run(lambda x, s, code="b": {"value": (x - 0.4) ** 2 + (1 - s) * x / 9, "cost": 2 + 2 * s})
    assert 26 < study.spent <= 30 and abs(result.params["x"] - 0.4) < 0.1 and result.params["s"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("fidelity", [mfbo.Fraction("s", costs=lambda s: 1 + 3 * s), mesh_and_step()])
def test_lockstep_gives_the_simulator_each_parameter(fidelity):
    curves = mfbo.run_lockstep(
        lambda X: (X[..., 0] - 0.4) ** 2 + X[..., 0] / (20 + X[..., 1:].sum(dim=-1)),
        LINE,
        fidelity,
        goal=mfbo.Minimize(),
        budget=70 if isinstance(fidelity, list) else 30,
        repetitions=2,
        error=lambda model, answer: torch.tensor([abs(each.params["x"] - 0.39) for each in answer]),
        seed=0,
    )
    assert curves.error[:, -1].max() < 0.03
    assert curves.X[0][-1, 1:].tolist() == ([16, 16] if isinstance(fidelity, list) else [1])


@pytest.mark.slow
def test_the_order_of_unordered_codes_changes_nothing_and_each_informs_the_target():
    X = sobol(30, 2, 0).numpy()
    first, second = np.sin(5 * X[:, 0]), np.cos(4 * X[:, 1]) * X[:, 0]
    rows = {"a": (slice(0, 12), first), "b": (slice(6, 26), second), "full": (slice(20, 26), first + second)}
    means = []
    for order in (["a", "b"], ["b", "a"]):
        codes = mfbo.Levels("code", [*order, "full"], [1, 1, 9], ordered=False, uses={"a": ["x"]})
        study = mfbo.Study({"x": (0, 1), "y": (0, 1)}, codes, goal=mfbo.Emulate(), budget=0, seed=0, inference="map")
        for code, (own, values) in rows.items():
            for (x, y), value in zip(X[own], values[own], strict=True):
                study.add({"x": x, "code": code} | ({} if code == "a" else {"y": y}), value)
        means.append(study.predict(X).mean)
    assert (means[0] == means[1]).all() and np.abs(means[0] - first - second).max() < 0.05


def test_a_code_gets_only_the_inputs_that_it_uses():
    codes, calls = mfbo.Levels("code", ["a", "b"], [1, 2], uses={"a": ["x"]}), set()
    study = mfbo.Study({"x": (0, 1), "y": (0, 1)}, codes, goal=mfbo.Emulate(), budget=8, initial=[4, 2], seed=0)
    study.run(lambda code, **inputs: calls.add((code, *inputs)) or sum(inputs.values()))
    assert calls == {("a", "x"), ("b", "x", "y")}


def test_a_run_that_resumes_is_charged_the_difference_and_its_stages_are_free():
    epochs = mfbo.Discretization("epochs", [3, 9, 27], [3, 9, 27], resumes=True)
    study, reached = mfbo.Study(LINE, epochs, goal=mfbo.Minimize(), budget=120, seed=0, inference="map"), {}
    while trials := study.ask():
        x, total = trials[0].params.values()
        assert trials[0].cost == pytest.approx(total - reached.get(x, 0))
        study.tell(trials[0], {"value": (x - 0.4) ** 2 + x / total, "stages": {3: (x - 0.4) ** 2 + x / 3}})
        reached[x] = total
    assert study.spent == pytest.approx(sum(reached.values())) and study.spend[3][0] == len(reached)
    assert any(trial.cost < trial.params["epochs"] for trial in study.trials if not trial.added)


@pytest.mark.slow
def test_a_program_gets_the_folder_that_it_goes_on_from(tmp_path):
    script = "import sys; x, s, earlier = sys.argv[1:]; open('from', 'w').write(earlier); print(float(x) + float(s))"
    (tmp_path / "study.toml").write_text(f"""
        budget = 6
        initial = [2, 2]
        inputs = {{ x = [0, 1] }}
        goal = "emulate"
        fidelity = {{ kind = "fraction", name = "s", values = [0.5, 1], costs = [1, 2], resumes = true }}
        simulator.command = {json.dumps([sys.executable, "-c", script, "{x}", "{s}", "{earlier}"])}
    """)
    assert main(["run", str(tmp_path / "study.toml")]) == 0
    folders = sorted((tmp_path / "study-runs").glob("0*"))
    assert [(folder / "from").read_text() for folder in folders[:4]] == ["", "", *map(str, folders[:2])]


def test_a_study_file_takes_several_parameters(tmp_path, capsys):
    sections = "".join(
        f'[[fidelity]]\nkind = "discretization"\nname = "{name}"\nvalues = [4, 8]\ncosts = [1, 2]\n' for name in "nm"
    )
    (path := tmp_path / "study.toml").write_text(f'budget = 40\ngoal = "emulate"\n[inputs]\nx = [0, 1]\n{sections}')
    assert main(["ask", str(path), "--json"]) == 0 and '"m": 4' in capsys.readouterr().out
    assert main(["tell", str(path), "0", "1.5"]) == 0
    assert mfbo.Study.load(tmp_path / "study.db").trials[0].value == 1.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mfbo.Fraction("s", [0.5, 1], [2, 1]), "must be dearer"),
        (lambda: mfbo.Fraction("s", costs=lambda s: s), "The cost at 0"),
        (lambda: mfbo.Fidelities([mfbo.Fraction("s"), mfbo.Fraction("s")]), "different names"),
        (lambda: mfbo.Fidelities([mfbo.Fraction("s"), mfbo.Precision("n")]), "max_steps"),
        (lambda: with_a_star(mesh_and_step()).add({"x": 0, "cells": 5, "steps": 4}, 1), "not a combination"),
        (lambda: with_a_star(mesh_and_step(), mfbo.Accuracy(1)), "one Discretization"),
        (lambda: with_a_star(mfbo.Levels("l", [0, 1], uses={0: ["z"]})), "'z' is not an input"),
        (lambda: with_a_star(mfbo.Fraction("s", resumes=True)), "state the costs"),
    ],
)
def test_a_mistake_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_an_added_run_keeps_its_stages():
    study = mfbo.Study(LINE, mfbo.Discretization("e", [3, 9, 27], [3, 9, 27]), goal=mfbo.Minimize(), budget=100)
    study.add({"x": 0.5, "e": 27}, {"value": 1, "stages": {3: 3, 9: 2}})
    assert [(trial.params["e"], trial.value) for trial in study.trials] == [(27, 1), (3, 3), (9, 2)]
