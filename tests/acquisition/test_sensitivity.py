"""Sobol' indices outside a study."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import stats

import mfbo
from mfbo.models import AutoregressiveGP, KrigingGP
from tests.support import at, rand, tensor

UNIT = tensor([[0, 0], [1, 1]])


def test_indices_are_those_of_the_target_level_under_the_given_distribution():
    U = rand(9, 2)
    X, Y = torch.cat([at(U, 1), at(U, 2)]), torch.cat([U[:, :1], U[:, :1] + 2 * U[:, 1:]])
    model = AutoregressiveGP(X, Y, 0 * Y, levels=[1, 2], trend="linear", anova=True)
    mfbo.fit(model, starts=1)
    bounds, half = tensor([[0, 0, 1], [1, 1, 2]]), {"b": stats.uniform(0, 0.5)}
    found = mfbo.sobol_indices(model, bounds, inputs=["a", "b", "level"], distribution=half, seed=0)
    assert found.first == pytest.approx({"a": 0.5, "b": 0.5}, abs=0.02)


def test_categories_are_equally_likely():
    X = torch.cat([rand(18, 1), tensor([[0], [1], [2]] * 6)], dim=-1)
    Y = X[:, :1] + (X[:, 1:] == 0)
    model = mfbo.fit(KrigingGP(X, Y, 0 * Y, categorical_features=[1]), starts=1)
    found = mfbo.sobol_indices(model, tensor([[0, 0], [1, 2]]), seed=0)
    assert found.total["x1"] == pytest.approx(8 / 11, abs=0.015)


@pytest.mark.slow
def test_one_of_botorchs_models_gives_the_formulas_indices():
    X = rand(40, 2)
    Y = X[:, :1] + 2 * X[:, 1:]
    found = mfbo.sobol_indices(SingleTaskGP(X, Y, torch.full_like(Y, 1e-5)), UNIT, seed=0)
    assert found.total == pytest.approx({"x0": 0.2, "x1": 0.8}, abs=0.02) and found.ranking == ["x1", "x0"]


@pytest.mark.slow
def test_a_loop_gets_what_a_study_gets():
    study = mfbo.Study(dict.fromkeys("ab", (0, 1)), goal=mfbo.Emulate(), budget=0, seed=0, inference="map")
    a, b = stats.qmc.Halton(2, seed=1).random(16).T
    study.add_table({"a": a, "b": b, "value": np.sin(4 * a) + a * b})
    ours, its = mfbo.sobol_indices(study.model, UNIT, inputs=["a", "b"], seed=0), study.sensitivity()
    assert ours.first == pytest.approx(its.first, abs=0.01) and ours.total == pytest.approx(its.total, abs=0.01)


def test_bad_arguments_are_named():
    model = KrigingGP(rand(5, 2), rand(5, 1))
    with pytest.raises(ValueError, match="bounds must be 2 x d"):
        mfbo.sobol_indices(model, UNIT[:, :1])
    with pytest.raises(ValueError, match="2 different names"):
        mfbo.sobol_indices(model, UNIT, inputs=["a", "a"])
    with pytest.raises(ValueError, match="not a batch"):
        mfbo.sobol_indices(KrigingGP(rand(3, 5, 2), rand(3, 5, 1)), UNIT)


def test_no_first_index_exceeds_its_total():
    X = rand(12, 4)
    Y = X @ tensor([[4], [3], [2], [1]])
    model = mfbo.fit(KrigingGP(X, Y, 0 * Y, trend="linear"), starts=1)
    found = mfbo.sobol_indices(model, tensor([[0] * 4, [1] * 4]), seed=0)
    assert all(found.first[name] <= total for name, total in found.total.items())
    assert list(found.first.values()) == pytest.approx([16 / 30, 9 / 30, 4 / 30, 1 / 30], abs=0.01)
