"""The simulated example of Stroh et al. (2022), section 3.3."""

import math

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch import Tensor

from mfbo.fidelities.discretization import Discretization
from mfbo.kernels import AdditiveFidelityKernel
from mfbo.numerics.random import Seed, as_integer
from mfbo.problems.base import Problem

_WAVES = 2000
_IDEAL, _ERROR = (1.0, 0.3), (4.0, 0.1)  # Each part's variance and lengthscale.
_KNOTS = np.append(0, np.geomspace(1e-2, 1, 41))


class SamplePath(Problem):
    """A draw from the additive model on [-0.5, 0.5], seen with noise. A run costs `1 / delta`.

    `seed` picks the path as well as the noise. The path is a sum of random waves with the Matérn
    5/2 spectrum, whose error weights follow a Brownian motion in `delta^2`.

    `threshold`, `noise_variance` and the initial design (`initial` runs at `steps`) are the paper's.
    """

    inputs = {"u": (-0.5, 0.5)}
    fidelity: Discretization = Discretization("delta", costs=lambda delta: 1 / delta, bounds=(0.01, 1), target=0)
    noisy = True
    threshold = 0.0
    noise_variance = 0.4**2
    steps = (1, 1 / 2, 1 / 5, 1 / 10)
    initial = (12, 6, 6, 3)

    def __init__(self, *, seed: Seed = None) -> None:
        super().__init__(seed=seed)
        rng = np.random.default_rng(as_integer(self._generator))
        self._frequencies = torch.tensor(rng.standard_t(5, (2, _WAVES)) / [[_IDEAL[1]], [_ERROR[1]]])
        self._phases = torch.tensor(rng.uniform(0, 2 * math.pi, (2, _WAVES)))
        self._ideal = torch.tensor(rng.normal(size=_WAVES) * math.sqrt(_IDEAL[0]))
        self._steps = torch.tensor(rng.normal(size=(len(_KNOTS) - 1, _WAVES)) * math.sqrt(_ERROR[0]))

    def kernel(self) -> AdditiveFidelityKernel:
        """The covariance that the path was drawn from."""
        parts = [ScaleKernel(MaternKernel(2.5)).double() for _ in range(2)]
        for part, values in zip(parts, (_IDEAL, _ERROR), strict=True):
            part.outputscale, part.base_kernel.lengthscale = torch.tensor(values, dtype=torch.float64)
        return AdditiveFidelityKernel(*parts)

    def truth(self, X: Tensor) -> Tensor:
        """The path without noise at `... x 2` points. `delta` may be 0."""
        waves = (X[..., :1, None] * self._frequencies.to(X) + self._phases.to(X)).cos() * math.sqrt(2 / _WAVES)
        times = X.new_tensor(_KNOTS).square()
        elapsed = torch.minimum(X[..., 1:].square() - times[:-1], times.diff()).clamp_min(0)
        error = (waves[..., 1, :] @ self._steps.to(X).T * elapsed / times.diff().sqrt()).sum(dim=-1)
        return waves[..., 0, :] @ self._ideal.to(X) + error

    def evaluate(self, X: Tensor) -> Tensor:
        return self.truth(X) + math.sqrt(self.noise_variance) * self._normal(X[..., 0])
