"""Twenty problems with the faults that real simulators have, in two halves.

The defaults were designed on `DESIGN`. `HELD_OUT` was fixed at the same time, and is only for reporting. Five of its
problems come from the `mf2` package, which has to be installed.
"""

import functools
import math

import numpy as np
import torch
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import minimize

import mfbo
from benchmarks import battery
from mfbo import problems
from mfbo.numerics.random import sobol_in
from mfbo.problems import shapes
from mfbo.problems.base import unit_inputs
from mfbo.problems.two_level import Pair


def scrambled(X, stream):
    return torch.tensor(shapes.scrambled(X.numpy(), stream))


def jitter(X, stream):
    return torch.tensor(shapes.jitter(X.numpy(), stream))


class Searched(Pair):
    """A pair whose optimum is found numerically."""

    @functools.cached_property
    def optimum(self):
        sign, X = -1 if self.maximize else 1, sobol_in(self.bounds, 4096, 0)

        def height(x):
            return sign * float(self.truth(torch.tensor(x)))

        options = {"xatol": 1e-10, "fatol": 1e-13, "maxfev": 3000}
        starts = X[(sign * self.truth(X)).argsort()[:4]].numpy()
        bounds = self.bounds.T.numpy()
        return sign * min(minimize(height, x, method="Nelder-Mead", bounds=bounds, options=options).fun for x in starts)


class JitteryBowl(Searched):
    """A bowl whose cheap level is biased, and has the repeatable error of remeshing."""

    inputs = unit_inputs(3)

    def truth(self, X):
        offset = X - X.new_tensor([0.3, 0.6, 0.45])
        return (1 - (2.5 * offset).cos()) @ X.new_tensor([0.5, 0.3, 0.4])

    def cheap(self, X):
        return 0.9 * self.truth(X) + 0.1 * X[..., 0] - 0.05 * X[..., 1] ** 2 + 0.03 * jitter(X, 1)


class Levy(Pair):
    """Levy's function, whose cheap level is a little shifted and tilted."""

    inputs = dict.fromkeys(("x1", "x2", "x3"), (-10.0, 10.0))
    optimum = 0.0

    def truth(self, X):
        w = 1 + (X - 1) / 4
        middle = ((w[..., :-1] - 1) ** 2 * (1 + 10 * (math.pi * w[..., :-1] + 1).sin() ** 2)).sum(dim=-1)
        last = (w[..., -1] - 1) ** 2 * (1 + (2 * math.pi * w[..., -1]).sin() ** 2)
        return (math.pi * w[..., 0]).sin() ** 2 + middle + last

    def cheap(self, X):
        return 0.8 * self.truth(X + 0.3) + 0.3 * X[..., 0]


class GoldsteinPrice(Pair):
    """Goldstein and Price's function, which is positive and spans six decades."""

    inputs = dict.fromkeys(("x1", "x2"), (-2.0, 2.0))
    optimum = 3.0

    def truth(self, X):
        a, b = X.unbind(-1)
        first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
        return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))

    def cheap(self, X):
        return self.truth(X) ** 0.9 * (0.2 * X[..., 0] + 0.3 * X[..., 1].sin()).exp()


class Battery(Searched):
    """PyBaMM's three models of a cell, of which the cheapest misleads and the second has a cliff."""

    inputs = dict.fromkeys(("negative", "positive"), (0.15, 0.55))
    maximize = True

    def __init__(self):
        super().__init__()
        self.fidelity = mfbo.Levels("level", [1, 2, 3], [0.12, 0.3, 1])
        ticks = battery.POROSITIES
        table = np.loadtxt(battery.TABLE, delimiter=",", skiprows=1).T.reshape(3, len(ticks), len(ticks))
        self.models = [RegularGridInterpolator((ticks, ticks), energy, "pchip") for energy in table]

    def energy(self, X, level):
        return torch.tensor(self.models[level - 1](X.clamp(0.15, 0.55).reshape(-1, 2).numpy())).reshape(X.shape[:-1])

    def cheap(self, X):
        return self.energy(X, 1)

    def truth(self, X):
        return self.energy(X, 3)

    def evaluate(self, X):
        levels = X[..., 2].unique().int().tolist()
        return sum(self.energy(X[..., :2], level) * (X[..., 2] == level) for level in levels)


class FromMf2(Searched):
    """A pair from the `mf2` package of van Rijn and Schmitt. An adjustable one has a `setting`."""

    def __init__(self, name, setting=None):
        import mf2

        super().__init__()
        self.pair = getattr(mf2, name) if setting is None else getattr(mf2.adjustable, name)(setting)
        sides = zip(self.pair.l_bound.tolist(), self.pair.u_bound.tolist(), strict=True)
        self.inputs = {f"x{i + 1}": side for i, side in enumerate(sides)}

    def cheap(self, X):
        return torch.tensor(self.pair.low(X.reshape(-1, X.shape[-1]).numpy())).reshape(X.shape[:-1])

    def truth(self, X):
        return torch.tensor(self.pair.high(X.reshape(-1, X.shape[-1]).numpy())).reshape(X.shape[:-1])


def ripples(X):
    a, b = X.unbind(-1)
    return (7 * a).sin() * (5 * b + 0.5).cos() + 1.5 * (a - 0.6) ** 2 + (b - 0.3) ** 2


class Saturating(Searched):
    """The dear level is a bent function of the cheap one."""

    inputs = unit_inputs(2)

    def cheap(self, X):
        return ripples(X)

    def truth(self, X):
        return 2 * (1.2 * ripples(X) + 0.8).atan() + 0.2 * X[..., 0]


class Remeshed(Searched):
    """The cheap level has jitter, and the dear one is printed to four decimals."""

    inputs = unit_inputs(4)

    def smooth(self, X):
        a, b, c, d = X.unbind(-1)
        return (a - 0.7 * b - 0.1) ** 2 + (-4 * (b - 0.4) ** 2).exp() * (3 * c + 1).cos() + 0.6 * (d - 0.3 * c) ** 2

    def truth(self, X):
        return self.smooth(X).round(decimals=4)

    def cheap(self, X):
        return 1.1 * self.smooth(X) + 0.15 * X[..., 0] * X[..., 3] + 0.02 * jitter(X, 2)


class Diverging(Searched):
    """One cheap run in twenty-five diverges, upwards or downwards."""

    inputs = unit_inputs(2)

    def truth(self, X):
        return ripples(1 - X) + 0.3 * X[..., 0] * X[..., 1]

    def cheap(self, X):
        size = torch.where(scrambled(X, 4) < 0.5, 8.0, -20.0) * (1 + scrambled(X, 5))
        return 0.8 * ripples(1 - X) + 0.5 + size * (scrambled(X, 3) < 0.04)


class Reaction(Searched):
    """A rate that follows Arrhenius's law, over five decades."""

    inputs = unit_inputs(3)
    maximize = True

    def truth(self, X):
        heat, mix, age = X.unbind(-1)
        exponent = 14 - 12 / (1 + heat) - 7 * heat**3 - 14 * (mix - 0.3 - 0.3 * heat) ** 2 + (4 * age).sin()
        return exponent.exp()

    def cheap(self, X):
        return 0.6 * self.truth(X) * (0.5 * X[..., 1] - 0.4 * X[..., 2] ** 2).exp()


class Unrelated(Searched):
    """The cheap level says nothing about the dear one."""

    inputs = unit_inputs(2)

    def truth(self, X):
        a, b = X.unbind(-1)
        return (4 * a + 2 * b).cos() + (5 * b - 1).sin() * a + 2 * (a - 0.5) ** 2

    def cheap(self, X):
        a, b = X.unbind(-1)
        return (9 * a * b + 2).sin() + (8 * b - 5 * a).cos()


DESIGN = {
    "Forrester": functools.partial(problems.Forrester, costs=(0.1, 1)),
    "Branin": problems.Branin,
    "Currin": problems.Currin,
    "Hartmann 3": functools.partial(problems.Hartmann, 3),
    "Hartmann 6": functools.partial(problems.Hartmann, 6),
    "Misleading": problems.MisleadingHartmann,
    "Jittery bowl": JitteryBowl,
    "Levy": Levy,
    "Goldstein-Price": GoldsteinPrice,
    "Battery": Battery,
}
HELD_OUT = {
    "Bohachevsky": functools.partial(FromMf2, "bohachevsky"),
    "Booth": functools.partial(FromMf2, "booth"),
    "Himmelblau": functools.partial(FromMf2, "himmelblau"),
    "Six-hump camel": functools.partial(FromMf2, "six_hump_camelback"),
    "Park 91b": functools.partial(FromMf2, "park91b"),
    "Saturating": Saturating,
    "Remeshed": Remeshed,
    "Diverging": Diverging,
    "Reaction": Reaction,
    "Unrelated": Unrelated,
}
HALVES = {"design": DESIGN, "held-out": HELD_OUT}
MISLEADING = ("Misleading", "Battery", "Unrelated")


@functools.cache
def problem_named(name):
    return (DESIGN | HELD_OUT)[name]()


def budget(problem):
    """In dear runs, the initial design included."""
    return 15 if isinstance(problem, Battery) else 4 * len(problem.inputs) + 6


def run_study(problem, goal, seed, alone, **options):
    """A study that has spent the budget, and its result. One that is `alone` has the dearest level only."""
    fidelity = None if alone else problem.fidelity
    study = mfbo.Study(problem.inputs, fidelity, goal=goal, budget=budget(problem), seed=seed, **options)
    dearest = {problem.fidelity.name: problem.fidelity.values[-1]}
    return study, study.run(lambda **params: problem(**dearest | params), progress=False)


@functools.cache
def response_range(problem):
    values = problem.truth(sobol_in(problem.bounds, 4096, 0))
    return float((values - problem.optimum).abs().max())


def one_shot_sizes(problem, ratio, total=None):
    """The runs at each level that the budget buys, with `ratio` times as many at each cheaper one."""
    costs, total = np.array(problem.fidelity.costs), total or budget(problem)
    shares = ratio ** np.arange(len(costs))[::-1]
    sizes = max(int(total / (shares @ costs) + 1e-9), 1) * shares
    sizes[0] += int((total - sizes @ costs) / costs[0] + 1e-9)
    return sizes.tolist()
