"""Engineering formulas that are drawn from a seed: sums of products of powers, in units of their own."""

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import whole
from mfbo.fidelities.levels import Levels
from mfbo.numerics.random import sobol
from mfbo.problems.base import Problem
from mfbo.problems.shapes import standardised, waves

_EXPONENTS = {-3: 0.04, -2: 0.1, -1: 0.22, -0.5: 0.06, 0: 0.08, 0.5: 0.08, 1: 0.28, 2: 0.1, 3: 0.04}
_FORMS = {"plain": 0.55, "1 - ratio": 0.15, "ratio - 1": 0.15, "root": 0.15}


class PowerLaw(Problem):
    """Up to three terms in 2 to 7 positive inputs. With an odd seed it has a cheap level 0 beside its level 1.

    Attributes:
        form: The sum itself, its root, or a limit on it that holds on about half of the box.
    """

    def __init__(self, seed: int) -> None:
        super().__init__(seed=0)
        self.seed = whole(seed, "seed", 0)
        rng = np.random.default_rng([99, self.seed])
        self.d = d = int(rng.integers(2, 8))
        self._low, self._log_spans = 10 ** rng.uniform(-6, 6, d), np.log(1.4 * 10 ** rng.uniform(0, 1, d))
        highs = self._low * np.exp(self._log_spans)
        self.inputs = {f"x{i}": (float(self._low[i]), float(highs[i])) for i in range(d)}
        self.fidelity = Levels("level", [0, 1], [0.2, 1]) if seed % 2 else None
        self.form = str(rng.choice(list(_FORMS), p=list(_FORMS.values())))
        terms = int(rng.choice([1, 2, 3], p=[0.35, 0.45, 0.2]))
        drawn = rng.choice(list(_EXPONENTS), (terms, d), p=list(_EXPONENTS.values()))
        drawn[0, 0] = drawn[0, 0] or 1
        self._exponents = np.where(rng.random((terms, d)) < 0.5, drawn[0], drawn)
        self._sizes = 10 ** np.append(0, rng.uniform(-2, 0, terms - 1))
        self._unit, self._bias = 10 ** rng.uniform(-6, 6), rng.normal(0, 0.15)
        self._error, self._error_size = standardised(waves(rng, np.full(d, 0.4)), d), 10 ** rng.uniform(-2, -0.8)
        self._usual = float(np.median(self._sum(self._low + (highs - self._low) * sobol(256, d, 0).numpy())))

    def __repr__(self) -> str:
        return f"power law {self.seed}: {len(self._sizes)} term(s), {self.d} inputs, {self.form}"

    def facts(self) -> dict[str, object]:
        return {"class": "PowerLaw", "seed": self.seed}

    def evaluate(self, X: Tensor) -> Tensor:
        runs = X.numpy(force=True)
        inputs = runs[..., : self.d]
        ratio = self._sum(inputs) / self._usual
        if self.fidelity is not None:
            error = self._bias + self._error_size * self._error(np.log(inputs / self._low) / self._log_spans)
            ratio = ratio * np.exp(error * (runs[..., -1] == 0))
        forms = {"plain": ratio, "root": np.sqrt(ratio), "1 - ratio": 1 - ratio, "ratio - 1": ratio - 1}
        return torch.as_tensor(self._unit * forms[self.form]).to(X)

    def _sum(self, inputs: np.ndarray) -> np.ndarray:
        """Each term has its size in the middle of the box."""
        return np.exp((np.log(inputs / self._low) - self._log_spans / 2) @ self._exponents.T) @ self._sizes
