import functools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mfbo
from mfbo import plots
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
