import functools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mfbo
from mfbo import plots
from mfbo.plots.response import plot_importance
from mfbo.problems import Forrester


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@functools.cache
def forrester():
    problem = Forrester()
    study = mfbo.Study(
        problem.inputs, problem.fidelity, goal=mfbo.Exceedance(10), budget=6, initial=[6, 3], seed=0, inference="map"
    )
    study.run(problem, progress=False)
    return study


def line(figure, label):
    return next(line for line in figure.axes[0].lines if line.get_label() == label).get_xydata()


def test_the_model_plot_shows_the_studys_prediction():
    x, y = line(plots.plot_model(forrester()), "level = 2").T
    assert y == pytest.approx(forrester().predict(x).mean)


def test_spend_and_progress_end_at_the_studys_figures():
    study = forrester()
    assert [bar.get_width() for bar in plots.plot_spend(study).axes[0].patches] == [
        c for _, c in study.result().spend.values()
    ]
    assert plots.plot_progress(study, points=3).axes[0].lines[0].get_xydata()[-1] == pytest.approx(
        [6, study.result().value], abs=0.03
    )


def test_no_candidate_is_above_the_pareto_front_or_steeper_than_the_marked_one():
    figure = plots.plot_pareto(forrester())
    candidates, front, (best,) = (line(figure, label) for label in ("candidates", "Pareto front", "most gain per cost"))
    assert all(((front[:, 0] <= cost) & (front[:, 1] >= gain)).any() for cost, gain in candidates)
    assert best[1] / best[0] == (candidates[:, 1] / candidates[:, 0]).max()


def test_slices_and_maps_follow_the_inputs_and_their_scales():
    inputs = {"a": (0, 1), "k": mfbo.Real(1e-3, 1, log=True), "n": mfbo.Integer(1, 5)}
    study = mfbo.Study(inputs, goal=mfbo.Exceedance(0.5), budget=12, initial=12, seed=0, inference="map")
    study.run(lambda a, k, n: a, progress=False)
    assert [(ax.get_xlabel(), ax.get_xscale()) for ax in plots.plot_slices(study).axes] == [
        ("a", "linear"),
        ("k", "log"),
        ("n", "linear"),
    ]
    shading = plots.plot_probability(study, ["k", "a"]).axes[0].collections[0]
    assert (shading.get_array().round() == (shading.get_coordinates()[..., 1] > 0.5)).mean() > 0.97
    errors = plots.plot_leave_one_out(study).axes[1].lines[0].get_ydata()
    assert len(errors) == 12 and np.isfinite(errors).all()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plots.plot_model(forrester())


@pytest.mark.slow
def test_a_report_tables_the_design_and_draws_its_limit(tmp_path):
    goal = mfbo.Minimize(output="mass", subject_to=["load >= 1.5", "heat <= 9"])
    inputs, outputs = {"a": (1e9, 1e9 + 1), "b": (0, 1)}, ["mass", "load", "heat"]
    study = mfbo.Study(inputs, goal=goal, outputs=outputs, budget=12, seed=0, inference="map")
    study.run(lambda a, b: {"mass": a - 1e9 + b, "load": 5 * (a - 1e9), "heat": b}, progress=False)
    plots.report(study, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<td>0 to 1</td><td>at its lower bound</td>" in page
    assert "<td>\u2265 1.5</td><td>binds</td>" in page
    assert "<td>\u2264 9</td><td>has room</td>" in page
    assert all(f"<td>{study.space.inputs.shown('a', trial.params['a'])}</td>" in page for trial in study.trials)
    assert "a=1000000000.3" in study.result().message
    assert "load \u2265 1.5" in plots.plot_contour(study).axes[0].get_legend_handles_labels()[1]


def test_an_output_that_spans_decades_gets_a_logarithmic_axis():
    study = mfbo.Study({"x": (0, 12)}, goal=mfbo.Exceedance(20), budget=9, seed=0, inference="map")
    study.run(lambda x: 2.7**x, progress=False)
    assert plots.plot_model(study).axes[0].get_yscale() == "log"


def test_a_large_output_is_shown_with_the_digits_that_vary():
    study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=6, seed=0, inference="map")
    assert "is 1000000000.25 +/-" in study.run(lambda x: 1e9 + 0.25 + x, progress=False).message


@pytest.mark.slow
def test_a_probabilitys_report_charts_the_importance_that_its_text_gives(tmp_path):
    inputs = dict.fromkeys("ab", mfbo.Normal(0, 1))
    study = mfbo.Study(inputs, goal=mfbo.Exceedance(5), budget=9, seed=0, inference="map")
    study.run(lambda a, b: a + 2 * b, progress=False)
    plots.report(study, tmp_path / "page.html")
    assert "part in the event" in (tmp_path / "page.html").read_text()
    bars = plot_importance(study).axes[0].patches
    assert [bar.get_width() for bar in bars] == pytest.approx([0.8, 0.2], abs=0.02)
