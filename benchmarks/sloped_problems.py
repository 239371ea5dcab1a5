"""Generated problems with exact gradients, for `benchmarks.gradients`. All are on the unit box."""

import functools

import numpy as np
import torch
from scipy import optimize


def _rotation(rng, d):
    return torch.from_numpy(np.linalg.qr(rng.normal(size=(d, d)))[0])


def _uniform(rng, low, high, *shape):
    return torch.from_numpy(rng.uniform(low, high, shape))


def bowl(rng, d):
    """A rotated quadratic whose curvatures differ up to three hundredfold, with a quartic term."""
    center, rotation = _uniform(rng, 0.15, 0.85, d), _rotation(rng, d)
    scales, quartic = torch.logspace(0, -rng.uniform(0.5, 1.25), d, dtype=torch.float64), rng.uniform(0, 3)

    def response(x):
        z = (x - center) @ rotation * scales
        return (z**2).sum(-1) + quartic * (z**4).sum(-1)

    return response


def valley(rng, d):
    """A chain of bent valleys, like Rosenbrock's but about a random point."""
    center, steep, bend = _uniform(rng, 0.2, 0.8, d), rng.uniform(5, 40), rng.uniform(0.5, 2)

    def response(x):
        z = x - center
        return (steep * (z[..., 1:] - 0.5 * z[..., :-1] - bend * z[..., :-1] ** 2) ** 2).sum(-1) + (z**2).sum(-1)

    return response


def powers(rng, d):
    """A sum of products of powers, as a structure's compliance and mass are. Its optimum may be on the bounds."""
    exponents = torch.from_numpy(rng.normal(0, 1.5, (2 * d, d)) * (rng.random((2 * d, d)) < 3 / d))
    offsets, sizes = _uniform(rng, 0.3, 0.8, d), _uniform(rng, 0.3, 1, 2 * d)
    return lambda x: torch.exp(torch.log((x + offsets) / (0.5 + offsets)) @ exponents.T) @ sizes


def worst_case(rng, d):
    """A smooth maximum of planes, as an aggregated stress is, in a shallow bowl."""
    planes, center = torch.from_numpy(rng.normal(0, 2, (3 * d, d))), _uniform(rng, 0.2, 0.8, d)
    return lambda x: torch.logsumexp((x - center) @ planes.T, -1) + 0.5 * ((x - center) ** 2).sum(-1)


def ripples(rng, d):
    """Waves in a bowl. It may have several minima."""
    wave, center, weights = waves(rng, d, 2.5, 2 * d), _uniform(rng, 0.2, 0.8, d), _uniform(rng, 0.3, 1, d)
    return lambda x: wave(x) + 3 * (weights * (x - center) ** 2).sum(-1)


def waves(rng, d, frequency, count=6):
    frequencies, phases = torch.from_numpy(rng.normal(0, frequency / d**0.5, (d, count))), _uniform(rng, 0, 7, count)
    return lambda x: torch.sin(x @ frequencies + phases).sum(-1)


def bumps(rng, d):
    centers, scales = _uniform(rng, 0.1, 0.9, 4, d), 1 / _uniform(rng, 0.25, 0.5, 4, d) / (d / 2) ** 0.5
    return lambda x: torch.exp(-(((x[..., None, :] - centers) * scales) ** 2).sum(-1)).sum(-1)


def front(rng, d):
    side, rest, steepness = waves(rng, d, 2.0), waves(rng, d, 4.0), rng.uniform(1, 2.5)
    return lambda x: torch.tanh(steepness * side(x)) + 0.3 * rest(x)


FOR_OPTIMA = (bowl, valley, powers, worst_case, ripples)
FOR_EMULATORS = (lambda rng, d: waves(rng, d, 6.0), bumps, powers, front, valley)


class Sloped:
    """A response, and a cheap level 0 that is shifted a little, scaled, and has a smooth error of 2% to 10%."""

    def __init__(self, kind, seed, d=None):
        rng = np.random.default_rng([kind == "optimum", seed])
        shapes = FOR_OPTIMA if kind == "optimum" else FOR_EMULATORS
        self.d = d = d or int(rng.integers(10, 31) if kind == "optimum" else rng.integers(2, 9))
        self.names = [f"x{i}" for i in range(d)]
        self.inputs = dict.fromkeys(self.names, (0.0, 1.0))
        self.dear = dear = shapes[seed % len(shapes)](rng, d)
        sample, error = _uniform(rng, 0, 1, 512, d), waves(rng, d, 1.5)
        self.deviation = float(dear(sample).std())
        size = self.deviation * 0.02 * 5 ** rng.random() / error(sample).std()
        shift, scale = _uniform(rng, -0.02, 0.02, d), rng.uniform(0.8, 1.2)
        self.cheap = lambda x: scale * dear(x + shift) + size * error(x)
        self.cheap_cost = round(rng.uniform(0.1, 0.25), 2)

    def with_gradient(self, x, level=1):
        point = torch.tensor(np.asarray(x), dtype=torch.float64, requires_grad=True)
        with torch.enable_grad():
            value = (self.dear if level else self.cheap)(point)
        return float(value.detach()), torch.autograd.grad(value, point)[0].numpy()

    def truth(self, X):
        return self.dear(torch.from_numpy(X)).numpy()

    def __call__(self, level=1, **params):
        value, gradient = self.with_gradient([params[name] for name in self.names], level)
        return {"value": value, "gradient": gradient}

    @functools.cached_property
    def optimum(self):
        starts = [np.full(self.d, 0.5), *np.random.default_rng(0).random((8, self.d))]
        options = {"jac": True, "bounds": [(0, 1)] * self.d, "options": {"ftol": 1e-15, "gtol": 1e-12}}
        return min(optimize.minimize(self.with_gradient, start, method="L-BFGS-B", **options).fun for start in starts)

    def regret(self, value):
        """As a share of that in the middle of the box."""
        return max((value - self.optimum) / (self.with_gradient([0.5] * self.d)[0] - self.optimum), 1e-10)
