"""Problems drawn from a seed, so that no method can have been fitted to them."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from mfbo.checks import one_of, whole
from mfbo.fidelities.levels import Levels
from mfbo.goals import Emulate, Estimate, Exceedance, Minimize
from mfbo.goals.goal import Goal
from mfbo.numerics.random import sobol
from mfbo.problems.base import Problem
from mfbo.problems.search import best_point, penalised
from mfbo.problems.shapes import SHAPES, Response, jitter, scrambled, standardised, waves
from mfbo.space.marginals import Normal

KINDS = ("emulation", "optimum", "limits", "probability", "statistic")
SCATTER = 0.1  # The deviation of a rare event's inputs, whose mean is a half.
_INPUTS = {2: 0.35, 3: 0.3, 4: 0.17, 5: 0.08, 6: 0.05, 8: 0.03, 12: 0.02}
_FAULTS = {"none": 0.55, "one level": 0.15, "jitter": 0.1, "outliers": 0.1, "useless": 0.1}
_LEVELS = (0.05, 0.5, 0.9, 0.99, 0.999)  # Of a quantile.
_PENALTY = 10.0


class _Event(NamedTuple):
    threshold: float
    probability: float
    standard_error: float


class Generated(Problem):
    """A random test problem that is drawn from a seed, together with a goal and a budget.

    It has 2 to 12 inputs on the unit cube, and its response has a standard deviation of one. Level 1 is the target.
    Most of these problems also have a cheap level 0, which may have a fault: jitter, outliers, or no relation to the
    target.

    Args:
        kind: The kind of goal: "emulation", "optimum", "limits" (a constrained optimum), "probability" or "statistic".
        seed: The seed from which the problem is drawn. With an odd seed, a probability is that of a rare event, and a
            statistic is a quantile instead of the mean.

    Attributes:
        budget: A budget that suits the problem, in runs at level 1.

    Examples:
        >>> problem = mfbo.problems.Generated("optimum", seed=0)
        >>> study = mfbo.Study(problem.inputs, problem.fidelity, goal=problem.goal, budget=problem.budget, seed=0)
        >>> isinstance(study.goal, mfbo.Minimize), study.budget == 2 * len(problem.inputs) + 8
        (True, True)
    """

    above = True

    def __init__(self, kind: str, seed: int) -> None:
        super().__init__(seed=0)
        one_of(kind, KINDS, "kind")
        self.kind, self.seed = kind, whole(seed, "seed", 0)
        rng = np.random.default_rng([KINDS.index(kind), self.seed])
        self.d = d = int(rng.choice(list(_INPUTS), p=list(_INPUTS.values())))
        self.shape, self.fault = SHAPES[seed % len(SHAPES)], str(rng.choice(list(_FAULTS), p=list(_FAULTS.values())))
        self.is_rare = kind == "probability" and seed % 2 == 1
        self._is_normal = self.is_rare or (kind == "statistic" and seed % 4 > 1)
        self.inputs = {f"x{i}": Normal(0.5, SCATTER) if self._is_normal else (0.0, 1.0) for i in range(d)}
        cost = round(math.exp(rng.uniform(math.log(0.12), math.log(0.4))), 2)
        self.fidelity = None if self.fault == "one level" else Levels("level", [0, 1], [cost, 1])
        self.budget = 2 * d + 8
        self._weights = rng.permutation(rng.uniform(0.55, 0.9) ** np.arange(d))
        self._dear = [self._objective(rng)]
        if kind == "limits":
            self._dear += [self._limit(rng) for _ in range(rng.integers(1, 3))]
            self.outputs = ["f", "g1", "g2"][: len(self._dear)]
            self.subject_to = [f"{name} <= 0" for name in self.outputs[1:]]
        self._cheap = [self._cheapened(response, rng) for response in self._dear]
        self._wanted = 10 ** rng.uniform(*((-5, -3) if self.is_rare else (-1.7, -0.5)))
        self._level = float(rng.choice(_LEVELS)) if seed % 2 == 1 else None

    def __repr__(self) -> str:
        return f"{self.kind} {self.seed}: {self.shape.__name__}, {self.d} inputs, {self.fault}"

    def __reduce__(self) -> tuple[type, tuple[str, int]]:
        return type(self), (self.kind, self.seed)

    def facts(self) -> dict[str, object]:
        return {"class": "Generated", "kind": self.kind, "seed": self.seed}

    def evaluate(self, X: Tensor) -> Tensor:
        if self.fidelity is None:
            return self.truth(X)
        is_cheap = X[..., -1:] == 0 if self.outputs else X[..., -1] == 0
        return self._tensor(self._cheap, X[..., :-1]).where(is_cheap, self.truth(X[..., :-1]))

    def truth(self, X: Tensor) -> Tensor:
        return self._tensor(self._dear, X)

    @property
    def goal(self) -> Goal:
        """The goal that goes with the problem's `kind`."""
        if self.kind == "emulation":
            return Emulate()
        if self.kind == "probability":
            return Exceedance(self.threshold)
        if self.kind == "statistic":
            return Estimate("mean(value)" if self._level is None else f"quantile(value, {self._level})")
        return Minimize(output="f", subject_to=self.subject_to) if self.outputs else Minimize()

    def penalised(self, X: np.ndarray) -> np.ndarray:
        """The objective, plus ten times the amount by which the limits are broken. Internal."""
        return penalised(_stacked(self._dear, X), _PENALTY)

    @functools.cached_property
    def optimum(self) -> float:
        return float(self.penalised(best_point(functools.partial(_stacked, self._dear), self.d, _PENALTY)))

    @property
    def threshold(self) -> float:
        return self.event.threshold

    @property
    def probability(self) -> float:
        return self.event.probability

    @functools.cached_property
    def event(self) -> _Event:
        """From eight samples, which are spread wider for a rare event. Internal."""
        Z = torch.stack([sobol(2**15, self.d, seed) for seed in range(8)]).numpy()
        weights = np.ones(Z.shape[:-1])
        if self.is_rare:
            spread = 1 + 1.2 * self._weights
            scores = spread * ndtri(Z.clip(1e-12, 1 - 1e-12))
            weights = np.exp((np.square(scores / spread) - np.square(scores)).sum(axis=-1) / 2) * spread.prod()
            Z = 0.5 + SCATTER * scores
        values = self._dear[0](Z)
        order = np.argsort(-values[0])
        threshold = float(values[0, order][np.searchsorted(weights[0, order].cumsum(), self._wanted * len(order))])
        shares = (weights * (values > threshold)).mean(axis=-1)
        return _Event(threshold, float(shares.mean()), float(shares.std(ddof=1) / len(shares) ** 0.5))

    @functools.cached_property
    def statistic(self) -> tuple[float, float]:
        """The true mean or quantile, and its standard error, from eight samples. Internal."""
        Z = torch.stack([sobol(2**15, self.d, seed) for seed in range(8)]).numpy()
        values = self._dear[0](0.5 + SCATTER * ndtri(Z.clip(1e-12, 1 - 1e-12)) if self._is_normal else Z)
        each = values.mean(axis=-1) if self._level is None else np.quantile(values, self._level, axis=-1)
        return float(each.mean()), float(each.std(ddof=1) / len(each) ** 0.5)

    def _tensor(self, responses: list[Response], X: Tensor) -> Tensor:
        values = torch.from_numpy(_stacked(responses, X.numpy(force=True))).to(X)
        return values if self.outputs else values[..., 0]

    def _objective(self, rng: np.random.Generator) -> Response:
        """A bowl keeps an optimum off the corners and off a floor. A slope keeps a probability off a plateau."""
        shape, center = standardised(self.shape(rng, self._weights), self.d), rng.uniform(0.2, 0.8, self.d)
        if self.kind == "emulation":
            return shape
        if self.kind in ("probability", "statistic"):
            return standardised(lambda X: shape(X) + 4 * (X - 0.5) @ ((center - 0.5) * self._weights), self.d)
        return standardised(lambda X: shape(X) + 3 * np.square((X - center) * self._weights).sum(axis=-1), self.d)

    def _limit(self, rng: np.random.Generator) -> Response:
        """It holds on 45% to 80% of the box, and tends to shut out the objective's lowest part."""
        own, objective = standardised(SHAPES[rng.integers(2)](rng, self._weights), self.d), self._dear[0]
        X = sobol(1024, self.d, 0).numpy()
        sign = np.sign(own(X[objective(X).argmin()]) - np.median(own(X))) or 1.0
        level = np.quantile(sign * own(X), rng.uniform(0.45, 0.8))
        return lambda X: sign * own(X) - level

    def _cheapened(self, dear: Response, rng: np.random.Generator) -> Response:
        """Shifted a little, scaled, bent, and with a smooth error of 3% to 50%."""
        shift, scale, bend = rng.normal(0, 0.015, self.d), rng.uniform(0.7, 1.3), rng.normal(0, 0.15)
        error, size = standardised(waves(rng, 0.6 * self._weights), self.d), 0.03 * (0.5 / 0.03) ** rng.random()
        unrelated, offset = standardised(waves(rng, self._weights), self.d), rng.normal(0, 0.5)

        def cheap(X: np.ndarray) -> np.ndarray:
            value = (unrelated if self.fault == "useless" else dear)(X + shift)
            value = offset + scale * (value + bend * np.logaddexp(value, 0)) + size * error(X)
            if self.fault == "jitter":
                return value + 0.03 * jitter(X, 1)
            return value + 15 * (scrambled(X, 2) < 0.05) if self.fault == "outliers" else value

        return cheap


def _stacked(responses: list[Response], X: np.ndarray) -> np.ndarray:
    return np.stack([response(X) for response in responses], axis=-1)
