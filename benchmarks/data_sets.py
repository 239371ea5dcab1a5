"""Runs of generated problems, with test points, in the layouts that studies leave behind."""

from typing import NamedTuple

import numpy as np
import torch
from botorch.test_functions import synthetic

from mfbo.designs import nested_lhs
from mfbo.numerics.random import sobol
from mfbo.problems import Generated, Problem, from_botorch
from mfbo.problems.power_laws import PowerLaw
from mfbo.problems.shapes import standardised, waves

LAYOUTS = (
    "spread", "powers", "gathered", "five", "diverged", "meshes", "botorch", "patchy", "lacking", "zero", "rounded",
    "jittery", "far", "wiggly", "dense",
)  # fmt: skip
STEPS = [0.1, 0.05, 0.025, 0.0125]
FUNCTIONS = {
    "Ackley": (2, 4), "Beale": (), "Branin": (), "Bukin": (), "Cosine8": (), "DixonPrice": (2, 4), "Hartmann": (3, 6),
    "Levy": (3,), "Michalewicz": (2,), "Powell": (), "Rosenbrock": (2, 4), "Shekel": (), "SixHumpCamel": (),
    "StyblinskiTang": (2, 4), "ThreeHumpCamel": (),
}  # fmt: skip
"""BoTorch's test functions, and the numbers of inputs of those that take any."""


class DataSet(NamedTuple):
    """`levels` is `None` for one level, and may hold step sizes. `diverged` is the row of any wrong value."""

    name: str
    bounds: np.ndarray
    X: np.ndarray
    levels: np.ndarray | None
    y: np.ndarray
    test_X: np.ndarray
    test_y: np.ndarray
    diverged: int | None = None


def data_set(layout, seed):
    """Half of the other responses have positive bounds too, so that a power is there to be found by mistake."""
    rng = np.random.default_rng([LAYOUTS.index(layout), seed])
    is_a_power_law = layout == "powers" or (layout in ("gathered", "five") and seed % 4 == 3)
    problem = PowerLaw(seed) if is_a_power_law else _generated(seed, layout)
    if layout == "botorch":
        problem, layout = _borrowed(rng), ("spread", "gathered")[seed % 2]
    if layout == "zero":
        problem, layout, is_a_power_law = _FromZero(rng), ("spread", "gathered")[seed % 2], True
    d, (low, high) = len(problem.inputs), problem.bounds.numpy()
    test = sobol(1000, d, 7).numpy()
    test_y = problem.truth(torch.tensor(low + (high - low) * test)).numpy()
    if layout == "lacking":  # The levels change places, so that the cheap one lacks a part of the dear one.
        test_y = problem.evaluate(torch.tensor(np.pad(test, [(0, 0), (0, 1)]))).numpy()
    if layout == "meshes":
        designs = nested_lhs([6 * d + 6, 3 * d + 3, d + 3, 3], d, seed)
        U, levels = torch.cat(designs).numpy(), np.repeat(STEPS, list(map(len, designs)))
        y = problem.truth(torch.tensor(U)).numpy() + _numerical_error(rng, U, levels / STEPS[0])
        return DataSet(str(problem), np.stack([low, high]), U, levels, y, test, test_y)
    if layout == "gathered":
        U, levels = _gathered(rng, test[test_y.argmin()], 4 * d + 6), None
    elif problem.fidelity is None or layout in ("diverged", "rounded", "jittery", "far"):
        plenty = 6 if layout in ("jittery", "rounded") else 1  # Only close runs tell jitter from detail.
        U, levels = nested_lhs([plenty * (4 * d + 6)], d, seed)[0].numpy(), None
    else:
        has_five = layout == "five" or (layout == "lacking" and seed % 3 == 0)
        plenty = 3 if layout in ("wiggly", "dense") else 1
        cheap, dear = nested_lhs([plenty * (6 * d + 6), 5 if has_five else 2 * d + 4], d, seed)
        U, levels = torch.cat([cheap, dear]).numpy(), np.repeat([0, 1], [len(cheap), len(dear)])
    X = torch.tensor(low + (high - low) * U)
    codes = 1 - levels if layout == "lacking" else levels
    y = problem.truth(X) if levels is None else problem.evaluate(torch.column_stack([X, torch.tensor(codes)]))
    y, row = y.numpy(), None
    if layout == "diverged":
        row = int(rng.integers(len(y)))
        y[row] += rng.choice([-1, 1]) * 10 ** rng.uniform(0.5, 4) * np.ptp(test_y)
    if layout == "patchy":
        y = y + (levels == 0) * _patch(rng, U)
    if layout == "wiggly":
        y = y + (levels == 0) * rng.uniform(0.2, 0.8) * standardised(waves(rng, np.full(d, 3 / d**0.5)), d)(U)
    if layout == "rounded":
        y = y.round(rng.integers(1, 4))
    if layout == "jittery":
        y = y + 10 ** rng.uniform(-2.5, -0.5) * rng.normal(size=len(y))
    if layout == "far":
        U, y = _with_far_runs(rng, problem, U, y)
    if not is_a_power_law and layout != "far" and rng.random() < 0.5:
        low = 10 ** rng.uniform(-3, 3, d)
        high = low * 1.4 * 10 ** rng.uniform(0, 1, d)
    X, test = (low + (high - low) * each for each in (U, test))
    X = X if layout == "far" else X.clip(low, high)
    return DataSet(str(problem), np.stack([low, high]), X, levels, y, test, test_y, row)


class _FromZero(Problem):
    """One or two products of positive powers, with bounds from zero. A third of them have a constant term."""

    def __init__(self, rng):
        super().__init__(seed=0)
        d, terms = rng.integers(2, 6), rng.integers(1, 3)
        self.inputs, self.fidelity = {f"x{i}": (0.0, 10 ** rng.uniform(-3, 3)) for i in range(d)}, None
        self._exponents = rng.choice([0, 0.5, 1, 2, 3], (terms, d), p=[0.15, 0.15, 0.5, 0.15, 0.05])
        self._exponents[0, 0] = self._exponents[0, 0] or 1
        self._sizes, self._constant = 10 ** rng.uniform(-1, 0, terms), rng.choice([0, 0, 0.1])

    def evaluate(self, X):
        shares = (X / self.bounds[1]).numpy()[..., None, :]
        return torch.as_tensor((shares**self._exponents).prod(axis=-1) @ self._sizes + self._constant)


def _with_far_runs(rng, problem, U, y):
    """Runs of an earlier study, whose box was from 1.5 to 30 times as wide. In half, the response fades out there."""
    wider = 0.5 + 1.5 * 20 ** rng.random() * (nested_lhs([len(U)], U.shape[-1], rng)[0].numpy() - 0.5)
    values, beyond = problem.truth(torch.tensor(wider)).numpy(), np.linalg.norm(wider - wider.clip(0, 1), axis=-1)
    if rng.random() < 0.5:
        values = values * np.exp(-np.square(beyond / 0.3)) + rng.normal() * beyond ** rng.uniform(1, 2)
    return np.vstack([U, wider]), np.append(y, values)


def _generated(seed, layout):
    problems = (Generated("emulation", seed + 100_000 * attempt) for attempt in range(100))
    if layout == "lacking":
        return next(problem for problem in problems if problem.fault == "none")
    return next(
        problem for problem in problems if problem.fidelity or layout not in ("five", "patchy", "wiggly", "dense")
    )


def _borrowed(rng):
    name = rng.choice(list(FUNCTIONS))
    sizes = {"dim": int(rng.choice(FUNCTIONS[name]))} if FUNCTIONS[name] else {}
    return from_botorch(getattr(synthetic, name)(**sizes))


def _patch(rng, U):
    """The error of a cheap level that breaks down beyond a plane, at once or by degrees."""
    along = U @ rng.normal(size=U.shape[-1])
    beyond = (along - np.quantile(along, rng.uniform(0.55, 0.85))) / along.std()
    size = rng.choice([-1, 1]) * 10 ** rng.uniform(0, 0.8)
    return size * (beyond > 0 if rng.random() < 0.5 else beyond.clip(min=0))


def _numerical_error(rng, U, h):
    """Its order is from 0.15 to 2.5. It has a further term of the next order, and on some meshes a little jitter."""
    d, order, size = U.shape[-1], 0.15 * (2.5 / 0.15) ** rng.random() ** 0.5, 10 ** rng.uniform(-1.5, 0)
    first, second = (rng.normal() + standardised(waves(rng, np.full(d, 0.3)), d)(U) for _ in range(2))
    roughness = rng.choice([0, 0.02]) * rng.normal(size=len(U))
    return size * h**order * (first + rng.uniform(0, 0.5) * h * second + roughness)


def _gathered(rng, best, n):
    """Half of the runs explore, and half of those on the box's faces. The others close in on the best point."""
    spread = nested_lhs([n // 2], len(best), rng)[0].numpy()
    on_a_face = (rng.random(spread.shape) < 0.5) & (np.arange(len(spread)) >= len(spread) // 2)[:, None]
    radii = np.geomspace(0.15, 0.003, n - len(spread))[:, None]
    near = best + radii * rng.normal(size=(len(radii), len(best)))
    return np.unique(np.vstack([np.where(on_a_face, spread.round(), spread), near.clip(0, 1)]), axis=0)
