"""Five calibration problems, and their posteriors by MCMC on the simulators themselves.

Each simulator maps its unknowns and a level to a vector. Level 1 is the real one, 0 is cheap, and -1 is biased too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.mixture import GaussianMixture

from mfbo.problems import Beam, HeatedPlate


class Inverse(NamedTuple):
    simulate: Callable
    inputs: dict
    truth: list
    noise: float | list
    is_curve: bool

    @property
    def bounds(self):
        return np.array(list(self.inputs.values()), dtype=float).T

    def at(self, x, level=1):
        y = np.asarray(self.simulate(*x, max(level, 0)))
        if level >= 0:
            return y
        low, high = self.bounds
        return 1.1 * y + 10 * np.asarray(self.noise) * np.sin(2 * np.sum((x - low) / (high - low)) / len(low) ** 0.5)

    def measured(self, x, seed):
        y = self.at(x)
        return y + np.asarray(self.noise) * np.random.default_rng(seed).normal(size=len(y))

    def log_likelihood(self, observed):
        return lambda x: -0.5 * np.sum(((self.at(x) - observed) / self.noise) ** 2)


def banana(a, b, level):
    bend = 2 * np.cosh(a) - 2 if level else a**2 + a**4 / 12
    return [np.sinh(a / 2) + 0.1 * b, b - bend]


def source(x, y, strength, level):
    """A source beside a line of sensors, which cannot tell on which side it is."""
    core = 0.25 if level else 0.28
    return strength / np.sqrt((np.linspace(-1, 1, 9) - x) ** 2 + y**2 + core)


def heat(k, c, x0, level):
    return HeatedPlate().readings(k, c, x0, 16 if level else 8, 16)


def beam(root, middle, tip, modulus, level):
    return list(Beam().solve(root, middle, tip, 1 / 4 if level else 1 / 2, modulus=modulus).values())


def aquifer(*arguments):
    """The head at 12 wells in a steady flow, where the logarithm of the conductivity is a series of eight cosines."""
    *weights, level = arguments
    cells = 208 if level else 26
    x, orders = (np.arange(cells) + 0.5) / cells, np.arange(8)
    resistance = np.exp(-(np.array(weights) / (1 + orders)) @ np.cos(np.pi * np.outer(orders, x)))
    return np.cumsum(resistance * (2 - x))[cells // 13 - 1 :: cells // 13][:12] / cells


PROBLEMS = {
    "banana": Inverse(banana, {"a": (-3, 3), "b": (-2, 8)}, [0.2, 1.0], [0.4, 0.15], False),
    "two modes": Inverse(source, {"x": (-1, 1), "y": (-1, 1), "strength": (0.5, 2)}, [0.2, 0.5, 1.2], 0.02, True),
    "heat": Inverse(heat, HeatedPlate.inputs, [0.5, 4.0, 0.45], 0.2, True),
    "beam": Inverse(beam, Beam.inputs | {"modulus": (150e3, 250e3)}, [60, 45, 30, 205e3], [0.02, 4.0, 0.05], False),
    "aquifer": Inverse(
        aquifer, {f"w{i}": (-1, 1) for i in range(8)}, [0.2, -0.4, 0.5, 0.1, -0.3, 0.4, -0.2, 0.3], 0.005, True
    ),
}


def reference(name):
    """The means and deviations by MCMC, and how far the halves of the chains differ, in deviations.

    The burn-in anneals, by differential evolution. Afterwards, every other proposal is from a mixture of normals.
    """
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    log_likelihood, (low, high) = problem.log_likelihood(problem.measured(problem.truth, 0)), problem.bounds
    chains, sweeps = (24, 1500) if name in ("heat", "beam") else (48, 6000)
    x, mixture = rng.uniform(size=(chains, len(low))), None
    values, kept = np.array([log_likelihood(low + row * (high - low)) for row in x]), []
    for sweep in range(sweeps):
        power = min(1.0, 1e-5 ** (1 - 8 * sweep / sweeps))
        if sweep in (sweeps // 4, sweeps // 3):
            mixture = GaussianMixture(12, reg_covar=1e-9, random_state=rng.integers(2**31))
            mixture.fit(np.concatenate(kept[sweeps // 6 :])).set_params(random_state=np.random.RandomState(sweep))
        is_independent = mixture is not None and sweep % 2
        if is_independent:
            drawn = rng.permutation(mixture.sample(chains)[0])
            odds = mixture.score_samples(x) - mixture.score_samples(drawn)
        for i in range(chains):
            a, b = rng.choice(np.delete(np.arange(chains), i), 2, replace=False)
            length = 1.0 if rng.random() < 0.1 else 2.4 / np.sqrt(2 * len(low)) * rng.uniform(0.1, 1.2)
            new = drawn[i] if is_independent else x[i] + length * (x[a] - x[b]) + 1e-6 * rng.normal(size=len(low))
            if (new > 0).all() and (new < 1).all():
                value = log_likelihood(low + new * (high - low))
                if np.log(rng.random()) < power * (value - values[i]) + (odds[i] if is_independent else 0):
                    x[i], values[i] = new, value
        kept.append(x.copy())
    kept = low + np.concatenate(kept[sweeps // 3 :]) * (high - low)
    first, second = np.array_split(kept, 2)
    drift = np.abs(first.mean(axis=0) - second.mean(axis=0)) / kept.std(axis=0)
    return {"mean": kept.mean(axis=0).tolist(), "std": kept.std(axis=0).tolist(), "drift": float(drift.max())}


def pyvbmc(name, seed):
    """The number of runs, the means and the deviations after each of PyVBMC's iterations, with its defaults."""
    from pyvbmc import VBMC

    np.random.seed(seed)  # noqa: NPY002
    problem = PROBLEMS[name]
    log_likelihood, (low, high) = problem.log_likelihood(problem.measured(problem.truth, 0)), problem.bounds
    plausible = [(low + share * (high - low))[None] for share in (0.16, 0.84)]
    start = np.random.default_rng(seed).uniform(*plausible)
    fit = VBMC(lambda x: log_likelihood(np.ravel(x)), start, low[None], high[None], *plausible, {"display": "off"})
    last, results = fit.optimize()
    steps = [*zip(fit.iteration_history["func_count"], fit.iteration_history["vp"], strict=True)]
    draws = [(int(runs), posterior.sample(20000)[0]) for runs, posterior in [*steps, (results["func_count"], last)]]
    return [[runs, x.mean(axis=0).tolist(), x.std(axis=0).tolist()] for runs, x in draws]
