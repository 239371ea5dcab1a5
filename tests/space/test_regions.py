import math

import numpy as np
import pytest
import torch
from scipy import stats

import mfbo
from mfbo.space.space import checked_space

INPUTS = {
    "t": (1, 8),
    "wall width": mfbo.Real(2, 80, log=True),
    "lambda": mfbo.Integer(1, 9),
    "alloy": mfbo.Categorical(["t", "b"]),
}


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("wall width >= 5*t", lambda t, w, n, a: w >= 5 * t),
        ("2 < t^2 - -lambda \u2264 2e1", lambda t, w, n, a: 2 < t**2 + n <= 20),
        ("hypot(t, lambda) < max(6, log(wall width), pi)", lambda t, w, n, a: math.hypot(t, n) < 6),
        ('alloy != "t" or t < 3 and lambda % 2 == 0', lambda t, w, n, a: a != "t" or (t < 3 and n % 2 == 0)),
        ("sqrt(t - 4) >= 0.5", lambda t, w, n, a: t >= 4.25),
        ("lambda < 5", lambda t, w, n, a: n < 5),
        (lambda t, alloy: alloy == "b" and math.sin(t) > 0, lambda t, w, n, a: a == "b" and math.sin(t) > 0),
        (lambda t: 3 - t, lambda t, w, n, a: t <= 3),
    ],
)
def test_a_condition_means_what_it_says(text, meaning):
    space, X = checked_space(INPUTS, None, allowed=text), checked_space(INPUTS, None).sample(256, 0)
    assert space.contains(X).tolist() == [meaning(*space.params(x).values()) for x in X]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tt > 1", "Did you mean 't'"),
        ("t + 1", "must be an inequality"),
        ("t == 2", "leaves no volume"),
        ("alloy > 1", "is categorical"),
        ("alloy == 'c'", "not a category"),
        ("open('made', 'w') > t", "not a known function"),
        ("t.real > 1", "only numbers"),
        ("t >", "cannot be read"),
        ("-" * 500 + "t > 1", "nested more than"),
        ("t + " * 600 + "1 > 0", "at most 2000"),
        ("t > 9 ** 9 ** 9", "region is empty"),
        (["t > 5", "t < 4"], "region is empty"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_faulty_condition_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        checked_space(INPUTS, None, allowed=text)


@pytest.mark.parametrize("d", [3, 12])
@pytest.mark.slow
def test_a_thin_region_is_sampled_evenly(d):
    """The simplex is a six-thousandth of the box in three inputs, and 2e-21 of it in twelve."""
    names = [f"x{i}" for i in range(d)]
    X = checked_space(dict.fromkeys(names, (0, 10)), None, allowed=" + ".join(names) + " <= 1").sample(2000, 0)
    assert (
        X.sum(dim=-1).max() <= 1
        and max(stats.kstest(column, stats.beta(1, d).cdf).statistic for column in X.T.numpy()) < 0.1
    )


@pytest.mark.slow
def test_a_number_of_cells_reaches_the_simulator_whole_and_the_model_as_its_reciprocal(tmp_path):
    cells = mfbo.Discretization("cells", bounds=(3, 49), costs=lambda n: n / 49, target=math.inf)
    study = mfbo.Study(
        {"x": (0, 1)}, cells, goal=mfbo.Emulate(), budget=6, seed=0, inference="map", path=tmp_path / "s.db"
    )
    study.run(lambda x, cells: x + len(range(cells)) ** -2, progress=False)
    assert study.predict([0.5]).mean == pytest.approx([0.5], abs=2e-3) and {3, 49} & set(study.spend)
    assert mfbo.Study.load(tmp_path / "s.db", costs=cells.costs).trials == study.trials
    assert mfbo.Discretization("n", [30, 10], [9, 1]).codes == [0.1, 1 / 30]


@pytest.mark.parametrize("X", [{"Height": [2], "width": [1]}, [{"height": 2, "width": 1}], np.array([[1, 2]])])
def test_points_are_matched_by_name(X):
    import pandas as pd

    inputs = checked_space({"width": (0, 3), "height": (0, 3)}, None).inputs
    for form in (X, pd.DataFrame(X), pd.DataFrame(X).iloc[0]):
        assert torch.equal(inputs.points(form), torch.tensor([[1.0, 2.0]]).double())
    with pytest.raises(ValueError, match="lacks the input 'height'. Is it 'heigth'"):
        inputs.points(pd.DataFrame({"heigth": [2], "width": [1]}))
