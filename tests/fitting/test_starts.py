import numpy as np
import pytest

import mfbo
from mfbo.designs import nested_lhs


def forrester(x, level):
    dear = (6 * x - 2) ** 2 * np.sin(12 * x - 4)
    return dear if level == 2 else dear / 2 + 10 * (x - 0.5) - 5


def test_a_smooth_response_is_not_left_at_a_rough_local_optimum():
    levels = mfbo.Levels("level", [1, 2], [0.1, 1])
    study = mfbo.Study({"x": (0, 1)}, levels, goal=mfbo.Emulate(), budget=99, seed=1, inference="map")
    for level, design in zip(levels.values, nested_lhs([20, 7], 1, 1), strict=True):
        for (x,) in design.tolist():
            study.add({"x": x, "level": level}, forrester(x, level))
    x = np.linspace(0, 1, 101)
    assert study.predict(x[:, None]).mean == pytest.approx(forrester(x, 2), abs=0.02)
