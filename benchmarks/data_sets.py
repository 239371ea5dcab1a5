"""Runs of generated problems, with test points, in the layouts that studies leave behind."""

from typing import NamedTuple

import numpy as np
import torch

from mfbo.designs import nested_lhs
from mfbo.numerics.random import sobol
from mfbo.problems import Generated
from mfbo.problems.power_laws import PowerLaw
from mfbo.problems.shapes import standardised, waves

LAYOUTS = ("spread", "powers", "gathered", "five", "diverged", "meshes")
STEPS = [0.1, 0.05, 0.025, 0.0125]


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
    problem = PowerLaw(seed) if is_a_power_law else _generated(seed, needs_levels=layout == "five")
    d, (low, high) = problem.d, problem.bounds.numpy()
    test = sobol(1000, d, 7).numpy()
    test_y = problem.truth(torch.tensor(low + (high - low) * test)).numpy()
    if layout == "meshes":
        designs = nested_lhs([6 * d + 6, 3 * d + 3, d + 3, 3], d, seed)
        U, levels = torch.cat(designs).numpy(), np.repeat(STEPS, list(map(len, designs)))
        y = problem.truth(torch.tensor(U)).numpy() + _numerical_error(rng, U, levels / STEPS[0])
        return DataSet(str(problem), np.stack([low, high]), U, levels, y, test, test_y)
    if layout == "gathered":
        U, levels = _gathered(rng, test[test_y.argmin()], 4 * d + 6), None
    elif problem.fidelity is None or layout == "diverged":
        U, levels = nested_lhs([4 * d + 6], d, seed)[0].numpy(), None
    else:
        cheap, dear = nested_lhs([6 * d + 6, 5 if layout == "five" else 2 * d + 4], d, seed)
        U, levels = torch.cat([cheap, dear]).numpy(), np.repeat([0, 1], [len(cheap), len(dear)])
    X = torch.tensor(low + (high - low) * U)
    y = problem.truth(X) if levels is None else problem.evaluate(torch.column_stack([X, torch.tensor(levels)]))
    y, row = y.numpy(), None
    if layout == "diverged":
        row = int(rng.integers(len(y)))
        y[row] += rng.choice([-1, 1]) * 10 ** rng.uniform(0.5, 4) * np.ptp(test_y)
    if not is_a_power_law and rng.random() < 0.5:
        low = 10 ** rng.uniform(-3, 3, d)
        high = low * 1.4 * 10 ** rng.uniform(0, 1, d)
    X, test = (low + (high - low) * each for each in (U, test))
    return DataSet(str(problem), np.stack([low, high]), X.clip(low, high), levels, y, test, test_y, row)


def _generated(seed, needs_levels):
    problems = (Generated("emulation", seed + 100_000 * attempt) for attempt in range(100))
    return next(problem for problem in problems if problem.fidelity or not needs_levels)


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
