"""Problems drawn from a seed, so that no default can have been fitted to them.

Design on the seeds of `RANGES["design"]`. Those of `RANGES["report"]` are only for reporting.
"""

import functools
import math

import numpy as np
import torch
from scipy.optimize import minimize

import mfbo
from benchmarks.suite import jitter, scrambled
from mfbo.numerics.random import sobol

RANGES = {"design": 0, "report": 10_000}
"""The first seed of each."""

KINDS = ("emulation", "optimum", "limits", "probability")
INPUTS, SHARES = [2, 3, 4, 5, 6, 8, 12], [0.35, 0.3, 0.17, 0.08, 0.05, 0.03, 0.02]
FAULTS = {"none": 0.55, "one level": 0.15, "jitter": 0.1, "outliers": 0.1, "useless": 0.1}
SCATTER = 0.1  # The deviation of a rare event's inputs, whose mean is a half.


def waves(rng, weights):
    frequencies = rng.normal(0, 4.5, (len(weights), 4)) * weights[:, None]
    phases, heights = rng.uniform(0, 2 * math.pi, 4), rng.uniform(0.3, 1, 4)
    return lambda X: np.sin(X @ frequencies + phases) @ heights


def powers(rng, weights):
    exponents, offsets = rng.uniform(-2.5, 2.5, (2, len(weights))) * weights, rng.uniform(0.5, 1.5, len(weights))
    return lambda X: np.exp(np.log(np.abs(X + offsets) + 1e-3) @ exponents.T).sum(axis=-1)


def bumps(rng, weights):
    centers, depths = rng.uniform(0.1, 0.9, (4, len(weights))), rng.uniform(0.6, 1, 4)
    scales = weights / rng.uniform(0.2, 0.45, centers.shape)
    return lambda X: -np.exp(-np.square((X[..., None, :] - centers) * scales).sum(axis=-1)) @ depths


def kink(rng, weights):
    first, second = (standardised(shape(rng, weights), len(weights)) for shape in (waves, powers))
    return lambda X: np.maximum(first(X), second(X))


def front(rng, weights):
    side, rest = (standardised(waves(rng, weights * scale), len(weights)) for scale in (0.3, 0.7))
    steepness = rng.uniform(3, 8)
    return lambda X: np.tanh(steepness * side(X)) + 0.4 * rest(X)


def valley(rng, weights):
    center, order, bend = rng.uniform(0.25, 0.75, len(weights)), np.argsort(-weights), rng.uniform(1, 3)

    def response(X):
        Z = ((X - center) * weights)[..., order]
        return 20 * np.square(Z[..., 1:] - bend * Z[..., :-1] ** 2).sum(axis=-1) + np.square(Z).sum(axis=-1)

    return response


def floor(rng, weights):
    smooth, level = standardised(waves(rng, weights), len(weights)), rng.uniform(-0.8, 0)
    return lambda X: np.maximum(smooth(X), level)


SHAPES = (waves, powers, bumps, kink, front, valley, floor)


def standardised(response, d):
    """The same shape, with a mean of zero and a deviation of one over the unit box."""
    values = response(sobol(1024, d, 0).numpy())
    mean, std = values.mean(), values.std() or 1.0
    return lambda X: (response(X) - mean) / std


class Generated:
    """A simulator on the unit box with a cheap level, and a question about it.

    Attributes:
        outputs: The objective, and then any that must stay at or below zero.
        budget: In dear runs.
    """

    def __init__(self, kind, seed):
        rng = np.random.default_rng([KINDS.index(kind), seed])
        self.kind, self.seed = kind, seed
        self.d = d = int(rng.choice(INPUTS, p=SHARES))
        self.shape, self.fault = SHAPES[seed % len(SHAPES)], rng.choice(list(FAULTS), p=list(FAULTS.values()))
        self.is_rare = kind == "probability" and seed % 2 == 1
        self.inputs = {f"x{i}": mfbo.Normal(0.5, SCATTER) if self.is_rare else (0.0, 1.0) for i in range(d)}
        cost = round(math.exp(rng.uniform(math.log(0.12), math.log(0.4))), 2)
        self.fidelity = None if self.fault == "one level" else mfbo.Levels("level", [0, 1], [cost, 1])
        self.budget = 2 * d + 8
        self._weights = rng.permutation(rng.uniform(0.55, 0.9) ** np.arange(d))
        self._dear = [self._objective(rng)]
        if kind == "limits":
            self._dear += [self._limit(rng) for _ in range(rng.integers(1, 3))]
        self._cheap = [self._cheapened(response, rng) for response in self._dear]
        self.outputs = ["f", "g1", "g2"][: len(self._dear)] if kind == "limits" else None
        self._wanted = 10 ** rng.uniform(*((-5, -3) if self.is_rare else (-1.7, -0.5)))

    def __str__(self):
        return f"{self.kind} {self.seed}: {self.shape.__name__}, {self.d} inputs, {self.fault}"

    def __call__(self, level=1, **params):
        values = self.evaluate(np.array([*(params[name] for name in self.inputs), level]))
        return float(values[0]) if self.outputs is None else dict(zip(self.outputs, values.tolist(), strict=True))

    def evaluate(self, X):
        """The `... x outputs` values of `... x (d + 1)` runs."""
        cheap = np.stack([response(X[..., :-1]) for response in self._cheap], axis=-1)
        return np.where(X[..., -1:] == 0, cheap, self.truth(X[..., :-1]))

    def truth(self, X):
        return np.stack([response(X) for response in self._dear], axis=-1)

    @property
    def goal(self):
        if self.kind == "emulation":
            return mfbo.Emulate()
        if self.kind == "probability":
            return mfbo.Exceedance(self.event[0])
        limits = [f"{name} <= 0" for name in (self.outputs or ["f"])[1:]]
        return mfbo.Minimize(output="f", subject_to=limits) if limits else mfbo.Minimize()

    def penalised(self, X):
        """The objective, with ten times the amount by which the limits are broken."""
        values = self.truth(X)
        return values[..., 0] + 10 * values[..., 1:].clip(0).sum(axis=-1)

    @functools.cached_property
    def optimum(self):
        """The least of `penalised`, by shrinking clouds around many starts and then SLSQP."""
        rng, X = np.random.default_rng(0), sobol(8192, self.d, 1).numpy()
        best = X[self.penalised(X).argsort()[:12]]
        for radius in np.geomspace(0.2, 1e-4, 60):
            clouds = (best[:, None] + radius * rng.normal(size=(64, self.d)) * (np.arange(64) > 0)[:, None]).clip(0, 1)
            best = clouds[np.arange(len(best)), self.penalised(clouds).argmin(axis=-1)]
        limits = [{"type": "ineq", "fun": lambda x: -self.truth(x)[1:]}] * (len(self._dear) > 1)
        options = {"method": "SLSQP", "bounds": [(0, 1)] * self.d, "constraints": limits, "tol": 1e-10}
        polished = [minimize(lambda x: self.truth(x)[0], x, **options).x for x in best[:4]]
        return float(self.penalised(np.vstack([best, polished]).clip(0, 1)).min())

    @functools.cached_property
    def event(self):
        """A threshold, the probability of exceeding it, and that figure's standard error from eight samples."""
        Z = torch.stack([sobol(2**15, self.d, seed) for seed in range(8)]).numpy()
        weights = np.ones(Z.shape[:-1])
        if self.is_rare:
            spread = 1 + 1.2 * self._weights
            scores = spread * torch.special.ndtri(torch.tensor(Z).clamp(1e-12, 1 - 1e-12)).numpy()
            weights = np.exp((np.square(scores / spread) - np.square(scores)).sum(axis=-1) / 2) * spread.prod()
            Z = 0.5 + SCATTER * scores
        values = self._dear[0](Z)
        order = np.argsort(-values[0])
        threshold = float(values[0, order][np.searchsorted(weights[0, order].cumsum(), self._wanted * len(order))])
        shares = (weights * (values > threshold)).mean(axis=-1)
        return threshold, float(shares.mean()), float(shares.std(ddof=1) / len(shares) ** 0.5)

    def _objective(self, rng):
        """A bowl keeps an optimum off the corners and off a floor. A slope keeps a probability off a plateau."""
        shape, center = standardised(self.shape(rng, self._weights), self.d), rng.uniform(0.2, 0.8, self.d)
        if self.kind == "emulation":
            return shape
        if self.kind == "probability":
            return standardised(lambda X: shape(X) + 4 * (X - 0.5) @ ((center - 0.5) * self._weights), self.d)
        return standardised(lambda X: shape(X) + 3 * np.square((X - center) * self._weights).sum(axis=-1), self.d)

    def _limit(self, rng):
        """It holds on 45% to 80% of the box, and tends to shut out the objective's lowest part."""
        own, objective = standardised(SHAPES[rng.integers(2)](rng, self._weights), self.d), self._dear[0]
        X = sobol(1024, self.d, 0).numpy()
        sign = np.sign(own(X[objective(X).argmin()]) - np.median(own(X))) or 1.0
        level = np.quantile(sign * own(X), rng.uniform(0.45, 0.8))
        return lambda X: sign * own(X) - level

    def _cheapened(self, dear, rng):
        """Shifted a little, scaled, bent, and with a smooth error of 3% to 50%."""
        shift, scale, bend = rng.normal(0, 0.015, self.d), rng.uniform(0.7, 1.3), rng.normal(0, 0.15)
        error, size = standardised(waves(rng, 0.6 * self._weights), self.d), 0.03 * (0.5 / 0.03) ** rng.random()
        unrelated, offset = standardised(waves(rng, self._weights), self.d), rng.normal(0, 0.5)

        def cheap(X):
            value = (unrelated if self.fault == "useless" else dear)(X + shift)
            value = offset + scale * (value + bend * np.logaddexp(value, 0)) + size * error(X)
            points = torch.tensor(np.array(X, ndmin=2))
            if self.fault == "jitter":
                return value + 0.03 * jitter(points, 1).numpy().reshape(value.shape)
            if self.fault == "outliers":
                return value + 15 * (scrambled(points, 2) < 0.05).numpy().reshape(value.shape)
            return value

        return cheap
