"""Responses that are drawn at random, and the faults that a simulator may add to them.

Each shape takes a weight for each input, which says how much that input matters.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from mfbo.numerics.random import sobol

Response = Callable[[np.ndarray], np.ndarray]
"""From `... x d` points of the unit box to `...` values."""


def waves(rng: np.random.Generator, weights: np.ndarray) -> Response:
    frequencies = rng.normal(0, 4.5, (len(weights), 4)) * weights[:, None]
    phases, heights = rng.uniform(0, 2 * math.pi, 4), rng.uniform(0.3, 1, 4)
    return lambda X: np.sin(X @ frequencies + phases) @ heights


def powers(rng: np.random.Generator, weights: np.ndarray) -> Response:
    exponents, offsets = rng.uniform(-2.5, 2.5, (2, len(weights))) * weights, rng.uniform(0.5, 1.5, len(weights))
    return lambda X: np.exp(np.log(np.abs(X + offsets) + 1e-3) @ exponents.T).sum(axis=-1)


def bumps(rng: np.random.Generator, weights: np.ndarray) -> Response:
    centers, depths = rng.uniform(0.1, 0.9, (4, len(weights))), rng.uniform(0.6, 1, 4)
    scales = weights / rng.uniform(0.2, 0.45, centers.shape)
    return lambda X: -np.exp(-np.square((X[..., None, :] - centers) * scales).sum(axis=-1)) @ depths


def kink(rng: np.random.Generator, weights: np.ndarray) -> Response:
    first, second = (standardised(shape(rng, weights), len(weights)) for shape in (waves, powers))
    return lambda X: np.maximum(first(X), second(X))


def front(rng: np.random.Generator, weights: np.ndarray) -> Response:
    side, rest = (standardised(waves(rng, weights * scale), len(weights)) for scale in (0.3, 0.7))
    steepness = rng.uniform(3, 8)
    return lambda X: np.tanh(steepness * side(X)) + 0.4 * rest(X)


def valley(rng: np.random.Generator, weights: np.ndarray) -> Response:
    center, order, bend = rng.uniform(0.25, 0.75, len(weights)), np.argsort(-weights), rng.uniform(1, 3)

    def response(X: np.ndarray) -> np.ndarray:
        Z = ((X - center) * weights)[..., order]
        return 20 * np.square(Z[..., 1:] - bend * Z[..., :-1] ** 2).sum(axis=-1) + np.square(Z).sum(axis=-1)

    return response


def floor(rng: np.random.Generator, weights: np.ndarray) -> Response:
    smooth, level = standardised(waves(rng, weights), len(weights)), rng.uniform(-0.8, 0)
    return lambda X: np.maximum(smooth(X), level)


SHAPES = (waves, powers, bumps, kink, front, valley, floor)


def standardised(response: Response, d: int) -> Response:
    """The same shape, with a mean of zero and a deviation of one over the unit box."""
    values = response(sobol(1024, d, 0).numpy())
    mean, std = values.mean(), values.std() or 1.0
    return lambda X: (response(X) - mean) / std


def scrambled(X: np.ndarray, stream: int) -> np.ndarray:
    """For each point, a number in [0, 1) that repeats at the same point and is unrelated between neighbours."""
    digits = (X * 2**30).round().astype(np.int64).astype(np.uint64)
    state = np.full((*X.shape[:-1], 1), stream, dtype=np.uint64)
    for column in np.split(digits, X.shape[-1], axis=-1):
        state = (state ^ column) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        state ^= state >> np.uint64(32)
    return (state[..., 0] >> np.uint64(11)) / 2.0**53


def jitter(X: np.ndarray, stream: int) -> np.ndarray:
    """The same with a standard normal distribution, like the error of remeshing."""
    return ndtri(scrambled(X, stream).clip(1e-9, 1 - 1e-9))
