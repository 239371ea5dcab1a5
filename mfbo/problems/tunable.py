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
    """The example of tunable precision with one input from Picheny et al. (2013), equation 19.

    A run returns the mean of `steps` noisy draws, and the function is to be minimised.

    Args:
        variance: The noise variance of one draw.
        seed: The seed of the noise.

    Attributes:
        optimum: The lowest value of the function without noise.

    Examples:
        >>> problem = mfbo.problems.TunableCurve(variance=0.1, seed=0)
        >>> exact = problem.truth(torch.tensor([0.5])).item()
        >>> abs(problem(x=0.5, steps=10_000) - exact) < 0.02
        True
    """

    inputs = {"x": (0.0, 1.0)}
    optimum = -0.8444630643262399

    def truth(self, X: Tensor) -> Tensor:
        x = X[..., 0]
        return ((20 * x).sin() / (1 + x) + 3 * x**3 * (5 * x).cos() + 10 * (x - 0.5).square() - 0.6) / 2


class TunableAckley(Tunable):
    """Ackley's function of five inputs with tunable precision, from Picheny et al. (2013), equation 21.

    It is scaled to a standard deviation of one. The paper does not give the bounds. Here they are [-2, 2]^5, mapped to
    the unit cube.

    A run returns the mean of `steps` noisy draws, and the function is to be minimised.

    Args:
        variance: The noise variance of one draw.
        seed: The seed of the noise.

    Attributes:
        optimum: The lowest value of the function without noise.

    Examples:
        >>> problem = mfbo.problems.TunableAckley(seed=0)
        >>> middle = torch.full((5,), 0.5, dtype=torch.float64)
        >>> abs(problem.truth(middle).item() - problem.optimum) < 1e-9
        True
    """

    inputs = unit_inputs(5)
    optimum = 0.0

    def truth(self, X: Tensor) -> Tensor:
        x = 4 * X - 2
        bowl = -20 * (-0.2 * x.square().mean(dim=-1).sqrt()).exp()
        return (bowl - (2 * math.pi * x).cos().mean(dim=-1).exp() + 20 + math.e) / 0.8334


class TunableHartmann(Tunable):
    """Hartmann's function of six inputs with tunable precision, from Picheny et al. (2013), equation 20.

    The function here includes the logarithm that the printed equation omits.

    A run returns the mean of `steps` noisy draws, and the function is to be minimised.

    Args:
        variance: The noise variance of one draw.
        seed: The seed of the noise.

    Attributes:
        optimum: The lowest value of the function without noise.

    Examples:
        >>> problem = mfbo.problems.TunableHartmann(seed=0)
        >>> best = torch.tensor([0.2017, 0.15, 0.4769, 0.2753, 0.3117, 0.6573], dtype=torch.float64)
        >>> round(problem.truth(best).item(), 3), round(problem.optimum, 3)
        (-1.949, -1.949)
    """

    inputs = unit_inputs(6)
    optimum = -(2.58 + math.log(3.322368011415515)) / 1.94

    def truth(self, X: Tensor) -> Tensor:
        return -(2.58 + hartmann(X).log()) / 1.94
