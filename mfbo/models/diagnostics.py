"""How well a model predicts each level, and what each level is worth."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import positive
from mfbo.display import Printable, text_table
from mfbo.gp.runs import Runs
from mfbo.models.base import BeliefModel
from mfbo.models.joint import JointGP
from mfbo.models.moments import mixture_moments, moments, predicted
from mfbo.numerics.random import sobol_in
from mfbo.space.columns import nearest_level, split_fidelity, with_fidelity

_MOST_LEVELS = 12


@dataclass(frozen=True, repr=False)
class Diagnostics(Printable):
    """A model's report on itself.

    Attributes:
        levels: For each level, cheapest first, a dict of its `level`, its number of `runs`, their
            leave-one-out `rmse`, the `coverage` of their 95% intervals, and its `correlation`
            with the target.
        correlation: Between the levels' predicted responses over the box, `levels x levels`.
        warnings: What deserves a look, in words.
        observed, mean, std, position: For each run, its value, its leave-one-out prediction with
            noise, and its place in `levels`.
    """

    levels: list[dict[str, Any]]
    correlation: np.ndarray
    warnings: list[str]
    observed: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    position: np.ndarray

    def __str__(self) -> str:
        return "\n".join([text_table(self.levels), *self.warnings])


def diagnose(
    model: BeliefModel,
    costs: Sequence[float] | None = None,
    *,
    levels: Sequence[float] | None = None,
    names: Sequence[Any] | None = None,
) -> Diagnostics:
    """Leave-one-out errors and coverage for each level, the correlation between levels, and warnings.

    A level is not worth its cost if the same money, spent on runs at the last level, would have
    left the model less uncertain there. A `MultiLevelGP` needs all its levels, so none is judged.

    Args:
        costs: Of a run at each level. Without them no level is judged on its cost.
        levels: Cheapest first. The default is the model's, or the step sizes in its data.
        names: What to call the levels.
    """
    if not isinstance(model, BeliefModel) or model.train_targets.dim() > 1:
        raise TypeError("diagnose takes one of mfbo's models, without a batch.")
    X, y, dim = model.runs.X.double(), model.runs.y.double(), model.fidelity_dim
    values = list(levels or getattr(model, "levels", None) or ([0.0] if dim is None else _step_sizes(X[:, dim])))
    if costs is not None and len(costs) != len(values):
        raise ValueError(f"Give one cost for each of the levels {values}; got {len(costs)}.")
    position = torch.zeros_like(y).long() if dim is None else nearest_level(X[:, dim], X.new_tensor(values))
    loo = model.leave_one_out(observation_noise=True)
    mean, variance = mixture_moments(*(t.double().reshape(-1, len(y)) for t in loo))
    correlation = _correlation(model, values)
    rows, warnings = [], []
    for i, name in enumerate(names or ([None] if dim is None else values)):
        error, std = (y - mean)[position == i], variance[position == i].sqrt()
        n, r = len(error), float(correlation[i, -1])
        coverage = float((error.abs() <= 1.96 * std).double().mean())
        rmse = float(error.square().mean().sqrt())
        rows.append({"level": name, "runs": n, "rmse": rmse, "coverage": coverage, "correlation": r})
        where = "" if dim is None else f" at level {name}"
        if n and coverage < 0.95 - 0.05 - 3 * math.sqrt(0.95 * 0.05 / n):
            warnings.append(f"The 95% intervals{where} hold only {coverage:.0%} of its {n} runs: they are too narrow.")
        if costs is not None and i < len(values) - 1 and n > 2 and isinstance(model, JointGP):
            instead = n * positive(costs[i], "A cost") / positive(costs[-1], "A cost")
            if not _is_worth(model, position == i, values[-1], instead):
                warnings.append(
                    f"Level {name} is not worth its cost: its {n} runs tell less about level {(names or values)[-1]} "
                    f"than the {instead:.2g} runs there that the same money buys."
                )
    return Diagnostics(rows, correlation, warnings, *(t.cpu().numpy() for t in (y, mean, variance.sqrt(), position)))


def _is_worth(model: JointGP, own: Tensor, level: float, instead: float) -> bool:
    """Whether the runs `own` leave less variance at `level` than `instead` runs there would, a number or a fraction.

    Those are put at the inputs of the runs that they replace, least known first, so that only the fidelity differs.
    """
    dim, other, rest = model.fidelity_dim or 0, copy.deepcopy(model), Runs(*(t[~own] for t in model.runs))
    box = with_fidelity(sobol_in(model.scales.box.double(), 256, 0), level, dim)

    def variance(runs: Runs, points: Tensor) -> Tensor:
        other.set_runs(runs)
        return moments(other, points)[1].mean(dim=0)

    if len(rest.y) == 0:
        return True
    places = with_fidelity(split_fidelity(model.runs.X[own], dim)[0], level, dim)
    places, instead = places[variance(rest, places).argsort(descending=True)], min(instead, len(places))
    log_variance = 0.0
    for count in {math.floor(instead), math.ceil(instead)}:
        runs = rest.join(model.at_their_levels_noise(places[:count], places.new_zeros(count)))
        log_variance += float(variance(runs, box).mean().log()) * (1 - abs(instead - count))
    return float(variance(model.runs, box).mean().log()) <= log_variance


def _step_sizes(steps: Tensor) -> list[float]:
    sizes = steps.unique().flip(0).tolist()
    return [sizes[i] for i in np.unique(np.linspace(0, len(sizes) - 1, _MOST_LEVELS).round().astype(int))]


def _correlation(model: BeliefModel, levels: list[float]) -> np.ndarray:
    if model.fidelity_dim is None:
        return np.ones((1, 1))
    inputs = sobol_in(model.scales.box.double(), 256, 0)
    means = torch.stack([predicted(model, with_fidelity(inputs, level, model.fidelity_dim))[0] for level in levels])
    return means.corrcoef().nan_to_num(0.0).reshape(len(levels), -1).cpu().numpy()
