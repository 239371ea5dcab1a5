"""Simulators with tunable precision (Picheny et al. 2013, section 7)."""

import math
from abc import abstractmethod

from torch import Tensor

from mfbo.fidelities.precision import Precision
from mfbo.numerics.random import Seed
from mfbo.problems.base import Problem, unit_inputs
from mfbo.problems.two_level import hartmann


class Tunable(Problem):
    """A function to minimise, seen as the mean of `steps` draws with the given `variance` each."""

    fidelity: Precision
    optimum: float
    noisy = True

    def __init__(self, *, variance: float = 0.1, seed: Seed = None) -> None:
        super().__init__(seed=seed)
        self.fidelity = Precision("steps", variance)
        self._variance = variance

    @abstractmethod
    def truth(self, X: Tensor) -> Tensor:
        """The function without noise, at `... x d` points."""

    def evaluate(self, X: Tensor) -> Tensor:
        steps = X[..., -1]
        return self.truth(X[..., :-1]) + (self._variance / steps).sqrt() * self._normal(steps)


class TunableCurve(Tunable):
    """The one-input example, equation 19."""

    inputs = {"x": (0.0, 1.0)}
    optimum = -0.8444630643262399

    def truth(self, X: Tensor) -> Tensor:
        x = X[..., 0]
        return ((20 * x).sin() / (1 + x) + 3 * x**3 * (5 * x).cos() + 10 * (x - 0.5).square() - 0.6) / 2


class TunableAckley(Tunable):
    """Ackley's function of five inputs, equation 21, scaled to a standard deviation of one.

    The paper does not give the box. This one is [-2, 2]^5, mapped to the unit cube.
    """

    inputs = unit_inputs(5)
    optimum = 0.0

    def truth(self, X: Tensor) -> Tensor:
        x = 4 * X - 2
        bowl = -20 * (-0.2 * x.square().mean(dim=-1).sqrt()).exp()
        return (bowl - (2 * math.pi * x).cos().mean(dim=-1).exp() + 20 + math.e) / 0.8334


class TunableHartmann(Tunable):
    """Hartmann's function of six inputs: equation 20, with the logarithm that it omits."""

    inputs = unit_inputs(6)
    optimum = -(2.58 + math.log(3.322368011415515)) / 1.94

    def truth(self, X: Tensor) -> Tensor:
        return -(2.58 + hartmann(X).log()) / 1.94
