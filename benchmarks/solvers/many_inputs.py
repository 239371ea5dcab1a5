"""Formulas in many inputs, with no limits."""

import numpy as np
import torch
from botorch.test_functions import Hartmann

import mfbo
from benchmarks.solvers.problems import Design


class Rosenbrock12(Design):
    """With the cheap source of Tang and Paulson (2024), CAGES. Its least value is zero, so its regret is its value."""

    inputs, outputs, limits = {f"x{i}": (0, 2) for i in range(12)}, ["value"], {}
    fidelity, budget, best, levels = mfbo.Levels("source", [0, 1], [0.1, 1]), 40.9, 0.0, ("all",)

    def solve(self, x, source):
        first, second = np.array(x[:-1]), np.array(x[1:])
        ripple = 0.1 * np.sin(10 * first + 5 * second).sum()
        return [(100 * (second - first**2) ** 2 + (first - 1) ** 2).sum() + (1 - source) * ripple]


class Hartmann6In20(Design):
    """Only six of its inputs are active."""

    inputs, outputs, limits = {f"x{i}": (0, 1) for i in range(20)}, ["value"], {}
    fidelity, budget, best, levels = mfbo.Levels("level", [1], [1]), 60, -3.32237, ("one",)

    def solve(self, x, level):
        return [float(Hartmann()(torch.tensor([x[1:18:3]], dtype=torch.float64)))]


class Hartmann6In50(Hartmann6In20):
    inputs = {f"x{i}": (0, 1) for i in range(50)}


MANY_INPUTS = {problem.__name__: problem for problem in (Rosenbrock12, Hartmann6In20, Hartmann6In50)}
