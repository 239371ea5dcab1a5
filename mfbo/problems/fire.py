"""An analytic stand-in for the fire safety example (Stroh et al. 2022, section 4.4)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.fidelities.discretization import Discretization
from mfbo.problems.base import Problem
from mfbo.space.marginals import Normal

_WEATHER = Normal([10, 100, 22.5], [20 / 3, 2 / 3, 2.5], correlation=[[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])
_SCENARIO = {"growth": 0.1057, "area": 14.0, "heat_release": 460.0, "fuel_load": 450.0, "soot": 0.027}
_NOISE_STD = 0.15


class FireStandIn(Problem):
    """An invented formula for visibility in metres. It is not a fire model.

    It has the shape of the paper's example, which needs a CFD code: eight inputs, of which three
    are random and correlated and five are held at a scenario; four meshes, with their costs; noise;
    and no initial run on the target mesh. The question is how often visibility is below `threshold`.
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
