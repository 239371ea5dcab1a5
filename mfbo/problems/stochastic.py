"""The stochastic examples of Stroh et al. (2022): an oscillator, a stand-in for the fire, and a sample path."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch import Tensor

from mfbo.fidelities.discretization import Discretization
from mfbo.kernels import AdditiveFidelityKernel
from mfbo.numerics.random import Seed, as_integer
from mfbo.problems.base import Problem
from mfbo.space.marginals import Normal

_DURATION = 30.0
_STEPS = [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 0.1, 0.05, 0.02, 0.01]

_WEATHER = Normal([10, 100, 22.5], [20 / 3, 2 / 3, 2.5], correlation=[[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])
_SCENARIO = {"growth": 0.1057, "area": 14.0, "heat_release": 460.0, "fuel_load": 450.0, "soot": 0.027}
_NOISE_STD = 0.15

_WAVES = 2000
_IDEAL, _ERROR = (1.0, 0.3), (4.0, 0.1)  # Each part's variance and lengthscale.
_KNOTS = np.append(0, np.geomspace(1e-2, 1, 41))


class Oscillator(Problem):
    """A damped oscillator driven by white noise, from Stroh et al. (2022).

    The output is the logarithm of the largest displacement in 30 s of
    `Y'' + 2 zeta omega Y' + omega^2 Y = white noise`. The noise has spectral intensity 1, and the equation is
    integrated by the exponential Euler scheme with the time step `dt`.

    Args:
        seed: The seed of the noise.

    Attributes:
        threshold: The paper's threshold for the output.
        initial: The paper's number of initial runs at each time step.
        budget: The paper's budget.

    Examples:
        >>> problem = mfbo.problems.Oscillator(seed=0)
        >>> runs = torch.tensor([[2.0, 0.1, 0.1]], dtype=torch.float64).expand(100, 3)  # omega, zeta and dt
        >>> bool((problem.evaluate(runs) > problem.threshold).all())
        True
    """

    inputs = {"omega": (0.0, 30.0), "zeta": (0.0, 1.0)}
    fidelity: Discretization = Discretization("dt", _STEPS, [9.792e-3 / dt + 2.08e-2 for dt in _STEPS])
    noisy = True
    threshold = -3.0
    initial = (180, 60, 20, 10, 5, 0, 0, 0, 0, 0)
    budget = 20.0

    def evaluate(self, X: Tensor) -> Tensor:
        runs = X.reshape(-1, 3)
        peaks = runs.new_empty(len(runs))
        for dt in runs[:, 2].unique().tolist():
            chosen = runs[:, 2] == dt
            peaks[chosen] = torch.cat([self._peak(part, dt) for part in runs[chosen].split(16384)])
        return peaks.log().reshape(X.shape[:-1])

    def probability(self, X: Tensor, runs: int = 1000) -> Tensor:
        """Estimate by Monte Carlo the probability that a run at the finest time step exceeds `threshold`.

        Args:
            X: The `n x 2` inputs.
            runs: The number of runs to make at each point.

        Returns:
            The n probabilities.
        """
        points = torch.nn.functional.pad(X, (0, 1), value=_STEPS[-1])
        return (self.evaluate(points.expand(runs, -1, -1)) > self.threshold).to(X).mean(dim=0)

    def _peak(self, runs: Tensor, dt: float) -> Tensor:
        omega, zeta = runs[:, 0], runs[:, 1]
        drift = torch.stack([torch.zeros_like(omega), torch.ones_like(omega), -omega.square(), -2 * zeta * omega], -1)
        flow = torch.linalg.matrix_exp(dt * drift.view(-1, 2, 2))
        # By Cayley-Hamilton the displacement alone obeys a two-term recurrence.
        trace, determinant = flow[:, 0, 0] + flow[:, 1, 1], (-2 * zeta * omega * dt).exp()
        now, before, peak = (torch.zeros_like(omega) for _ in range(3))
        for _ in range(int(_DURATION / dt + 1e-9)):
            kick = torch.randn(len(runs), generator=self._generator, dtype=torch.float32, device="cpu").to(runs)
            now, before = kick.addcmul_(trace, now).addcmul_(determinant, before, value=-1), now
            peak = torch.maximum(peak, now.abs())
        return (peak * flow[:, 0, 1].abs() * math.sqrt(2 * math.pi * dt)).clamp_min(1e-300)


class FireStandIn(Problem):
    """An invented formula for the visibility in a fire, in metres. It is not a fire model.

    It has the structure of the fire example of Stroh et al. (2022), which needs a CFD code. There are eight inputs, of
    which three are random and correlated and five are fixed at a scenario. There are four meshes with their costs, the
    runs are noisy, and no initial run is on the target mesh. The question is how often the visibility is below
    `threshold`.

    Args:
        seed: The seed of the noise.

    Attributes:
        distribution: The distribution of the inputs, as `Exceedance` takes it.
        threshold: The least acceptable visibility, in metres.
        initial: The number of initial runs on each mesh.
        budget: The budget of the example.

    Examples:
        >>> problem = mfbo.problems.FireStandIn(seed=0)
        >>> goal = mfbo.Exceedance(problem.threshold, above=False, distribution=problem.distribution)
        >>> study = mfbo.Study(problem.inputs, problem.fidelity, goal=goal, budget=problem.budget, noisy=True)
        >>> len(study.inputs), problem.fidelity.target
        (8, 0.2)
    """

    inputs = {
        "outside_temperature": (-10.0, 30.0),
        "pressure": (98.0, 102.0),
        "inside_temperature": (15.0, 30.0),
        "growth": (0.01, 0.19),
        "area": (1.0, 20.0),
        "heat_release": (300.0, 500.0),
        "fuel_load": (300.0, 500.0),
        "soot": (0.01, 0.05),
    }
    fidelity: Discretization = Discretization("mesh", [0.5, 1 / 3, 0.25, 0.2], [1 / 42, 1 / 8, 1 / 2.5, 1])
    distribution: dict[Any, Any] = {("outside_temperature", "pressure", "inside_temperature"): _WEATHER, **_SCENARIO}
    noisy = True
    threshold = 5.0
    initial = (90, 30, 10, 0)
    budget = 33.9

    def evaluate(self, X: Tensor) -> Tensor:
        mean = self._mean(X)
        return mean + _NOISE_STD * self._normal(mean)

    def probability(self) -> float:
        """The true probability on the finest mesh, by Gauss-Hermite quadrature."""
        nodes, weights = (torch.tensor(a) for a in np.polynomial.hermite_e.hermegauss(80))
        root = np.linalg.cholesky(_WEATHER.correlation).T * _WEATHER.std
        weather = torch.cartesian_prod(nodes, nodes, nodes) @ torch.tensor(root) + torch.tensor(_WEATHER.mean)
        rest = weather.new_tensor([*_SCENARIO.values(), self.fidelity.target]).expand(len(weather), -1)
        below = torch.special.ndtr((self.threshold - self._mean(torch.cat([weather, rest], -1))) / _NOISE_STD)
        mass = torch.cartesian_prod(weights, weights, weights).prod(dim=-1)
        return float(below @ mass / mass.sum())

    def _mean(self, X: Tensor) -> Tensor:
        low, high = self.bounds.to(X)
        outside, pressure, inside, growth, area, heat, fuel, soot = ((X[..., :8] - low) / (high - low)).unbind(-1)
        smoke = 0.9 * soot + 0.5 * area * (0.6 + 0.4 * heat) + 0.4 * (2 * growth).sin() + 0.1 * fuel
        draught = 0.45 * (inside - 1.6 * outside) + 0.08 * pressure + 0.1 * (3 * outside).sin() * area
        mesh_error = X[..., 8].square() * (5 + 3 * (4 * area + 2 * outside).cos() - 3 * soot)
        return 16 * (draught - smoke).exp() + mesh_error


class SamplePath(Problem):
    """A draw from the additive fidelity model on [-0.5, 0.5], observed with noise (Stroh et al. 2022).

    A run with the step size `delta` costs `1 / delta`. The path is a sum of random waves with the Matérn 5/2 spectrum.
    The weights of the waves in its error follow a Brownian motion in `delta^2`.

    Args:
        seed: The seed of both the path and the noise.

    Attributes:
        threshold: The paper's threshold for the output.
        noise_variance: The paper's noise variance.
        steps: The step sizes of the paper's initial design.
        initial: The number of initial runs at each of `steps`.

    Examples:
        >>> problem = mfbo.problems.SamplePath(seed=0)
        >>> runs = torch.tensor([[0.1, 0.5]], dtype=torch.float64).expand(400, 2)  # u and delta
        >>> round((problem.evaluate(runs) - problem.truth(runs)).std().item(), 1)  # the noise
        0.4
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
        """Return the path without noise at `... x 2` points, whose columns are `u` and `delta`. `delta` may be 0."""
        waves = (X[..., :1, None] * self._frequencies.to(X) + self._phases.to(X)).cos() * math.sqrt(2 / _WAVES)
        times = X.new_tensor(_KNOTS).square()
        elapsed = torch.minimum(X[..., 1:].square() - times[:-1], times.diff()).clamp_min(0)
        error = (waves[..., 1, :] @ self._steps.to(X).T * elapsed / times.diff().sqrt()).sum(dim=-1)
        return waves[..., 0, :] @ self._ideal.to(X) + error

    def evaluate(self, X: Tensor) -> Tensor:
        return self.truth(X) + math.sqrt(self.noise_variance) * self._normal(X[..., 0])
