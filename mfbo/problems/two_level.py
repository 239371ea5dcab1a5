"""Published pairs of a cheap and a dear function."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.checks import one_of
from mfbo.fidelities.levels import Levels
from mfbo.problems.base import Problem, unit_inputs


class Pair(Problem):
    """A deterministic simulator with a cheap level 1 and a dear level 2.

    `optimum` is the dear level's best value, in the direction that `maximize` gives.
    """

    fidelity: Levels
    optimum: float
    maximize = False
    _costs: Sequence[float] = (0.1, 1.0)

    def __init__(self, *, costs: Sequence[float] | None = None) -> None:
        super().__init__(seed=0)
        self.fidelity = Levels("level", [1, 2], self._costs if costs is None else costs)

    @abstractmethod
    def cheap(self, X: Tensor) -> Tensor:
        """Level 1 at `... x d` points."""

    @abstractmethod
    def truth(self, X: Tensor) -> Tensor:
        """Level 2 at `... x d` points."""

    def evaluate(self, X: Tensor) -> Tensor:
        return torch.where(X[..., -1] == 2, self.truth(X[..., :-1]), self.cheap(X[..., :-1]))


class Forrester(Pair):
    """The two-level function of one input of Forrester et al. (2007), as in equation 13 of Stroh et al. (2022).

    Level 1 is cheap and level 2 is the target.

    Args:
        costs: The costs of a run at the two levels. The default is 0.25 and 1.

    Attributes:
        optimum: The lowest value at level 2.
        threshold: The threshold for an exceedance probability, which is 10.

    Examples:
        >>> problem = mfbo.problems.Forrester()
        >>> round(problem(x=0.757, level=2), 2), round(problem.optimum, 2)
        (3.98, 3.98)
    """

    inputs = {"x": (0.0, 1.0)}
    threshold = 10.0
    optimum = 3.979259944232917
    _costs = (0.25, 1.0)

    def cheap(self, X: Tensor) -> Tensor:
        return (self.truth(X) - 10) / 2 + 10 * (X[..., 0] - 0.5)

    def truth(self, X: Tensor) -> Tensor:
        x = X[..., 0]
        return (6 * x - 2).square() * (12 * x - 4).sin() + 10


class Branin(Pair):
    """Branin's function of two inputs. The cheap level is the augmented function of Wu et al. (2019) at fidelity 0.

    Level 1 is cheap and level 2 is the target.

    Args:
        costs: The costs of a run at the two levels. The default is 0.1 and 1.

    Attributes:
        optimum: The lowest value at level 2.

    Examples:
        >>> problem = mfbo.problems.Branin()
        >>> round(problem(x1=torch.pi, x2=2.275, level=2), 3), round(problem.optimum, 3)
        (0.398, 0.398)
    """

    inputs = {"x1": (-5.0, 10.0), "x2": (0.0, 15.0)}
    optimum = 5 / (4 * math.pi)

    def cheap(self, X: Tensor) -> Tensor:
        return self._branin(X, 0.1)

    def truth(self, X: Tensor) -> Tensor:
        return self._branin(X, 0.0)

    @staticmethod
    def _branin(X: Tensor, bias: float) -> Tensor:
        x1, x2 = X.unbind(-1)
        valley = x2 - (5.1 / (4 * math.pi**2) - bias) * x1.square() + 5 / math.pi * x1 - 6
        return valley.square() + 10 * (1 - 1 / (8 * math.pi)) * x1.cos() + 10


def currin(X: Tensor) -> Tensor:
    """The exponential function of Currin et al. (1988), at `... x 2` points."""
    x1, x2 = X.unbind(-1)
    ratio = (((2300 * x1 + 1900) * x1 + 2092) * x1 + 60) / (((100 * x1 + 500) * x1 + 4) * x1 + 20)
    return -torch.expm1(-0.5 / x2.clamp_min(1e-12)) * ratio


class Currin(Pair):
    """Currin's function of two inputs. The cheap level, from Xiong et al. (2013), is its mean at four nearby points.

    Level 1 is cheap and level 2 is the target.

    Args:
        costs: The costs of a run at the two levels. The default is 0.1 and 1.

    Attributes:
        optimum: The highest value at level 2.

    Examples:
        >>> problem = mfbo.problems.Currin()
        >>> round(problem(x1=0.217, x2=0, level=2), 1), round(problem.optimum, 1)
        (13.8, 13.8)
    """

    inputs = unit_inputs(2)
    maximize = True
    optimum = 13.798722044728434

    def cheap(self, X: Tensor) -> Tensor:
        shifts = 0.05 * X.new_tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])
        return currin(X.unsqueeze(-2) + shifts).mean(dim=-1)

    def truth(self, X: Tensor) -> Tensor:
        return currin(X)


class Park(Pair):
    """The first function of Park (1991), which has four inputs, with the cheap level of Xiong et al. (2013).

    Level 1 is cheap and level 2 is the target.

    Args:
        costs: The costs of a run at the two levels. The default is 0.1 and 1.

    Attributes:
        optimum: The highest value at level 2.

    Examples:
        >>> problem = mfbo.problems.Park()
        >>> round(problem(x1=1, x2=1, x3=1, x4=1, level=2), 2), round(problem.optimum, 2)
        (25.59, 25.59)
    """

    inputs = unit_inputs(4)
    maximize = True
    optimum = (math.sqrt(3) - 1) / 2 + 4 * math.exp(1 + math.sin(1))

    def cheap(self, X: Tensor) -> Tensor:
        x1, x2, x3, _ = X.unbind(-1)
        return (1 + x1.sin() / 10) * self.truth(X) - 2 * x1 + x2.square() + x3.square() + 0.5

    def truth(self, X: Tensor) -> Tensor:
        x1, x2, x3, x4 = X.unbind(-1)
        return ((x1.square() + (x2 + x3.square()) * x4).sqrt() - x1) / 2 + (x1 + 3 * x4) * (1 + x3.sin()).exp()


class Borehole(Pair):
    """The flow of water through a borehole, which has eight inputs, with the cheap level of Xiong et al. (2013).

    Level 1 is cheap and level 2 is the target.

    Args:
        costs: The costs of a run at the two levels. The default is 0.1 and 1.

    Attributes:
        optimum: The highest value at level 2.

    Examples:
        >>> problem = mfbo.problems.Borehole(costs=[1, 5])
        >>> middle = problem.bounds.mean(dim=0)
        >>> round(problem.truth(middle).item(), 1)
        70.9
    """

    inputs = {
        "rw": (0.05, 0.15),
        "r": (100.0, 50000.0),
        "Tu": (63070.0, 115600.0),
        "Hu": (990.0, 1110.0),
        "Tl": (63.1, 116.0),
        "Hl": (700.0, 820.0),
        "L": (1120.0, 1680.0),
        "Kw": (9855.0, 12045.0),
    }
    maximize = True
    optimum = 309.5755876604079

    def cheap(self, X: Tensor) -> Tensor:
        return self._flow(X, 5.0, 1.5)

    def truth(self, X: Tensor) -> Tensor:
        return self._flow(X, 2 * math.pi, 1.0)

    @staticmethod
    def _flow(X: Tensor, factor: float, base: float) -> Tensor:
        rw, r, tu, hu, tl, hl, length, kw = X.unbind(-1)
        log_ratio = (r / rw).log()
        resistance = base + 2 * length * tu / (log_ratio * rw.square() * kw) + tu / tl
        return factor * tu * (hu - hl) / (log_ratio * resistance)


_HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    ),
    6: (
        [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ],
    ),
}


def hartmann(X: Tensor, steps_down: Tensor | float = 0.0) -> Tensor:
    """Hartmann's sum of four bumps, `steps_down` fidelities below the top (Kandasamy et al. 2016)."""
    sharpness, centers = (X.new_tensor(table) for table in _HARTMANN[X.shape[-1]])
    bumps = (-(sharpness * (X.unsqueeze(-2) - centers / 1e4).square()).sum(dim=-1)).exp()
    return bumps @ X.new_tensor([1.0, 1.2, 3.0, 3.2]) + steps_down * (bumps @ X.new_tensor([0.01, -0.01, -0.1, 0.1]))


class Hartmann(Pair):
    """Hartmann's function of 3 or 6 inputs, to be minimised, with the fidelities of Kandasamy et al. (2016).

    Args:
        d: The number of inputs, 3 or 6.
        costs: The cost of a run at each level, cheapest first. There is a level for each cost, numbered from 1. With
            two levels, the cheap one is the paper's lowest fidelity.

    Attributes:
        optimum: The lowest value at the last level.

    Examples:
        >>> problem = mfbo.problems.Hartmann(3, costs=[0.01, 0.1, 1])
        >>> round(problem(x1=0.1146, x2=0.5556, x3=0.8525, level=3), 3), round(problem.optimum, 3)
        (-3.863, -3.863)
    """

    def __init__(self, d: int = 6, *, costs: Sequence[float] = (0.1, 1.0)) -> None:
        one_of(d, _HARTMANN, "d")
        super().__init__()
        self.inputs = unit_inputs(d)
        self.fidelity = Levels("level", range(1, len(costs) + 1), costs)
        self.optimum, self._lowest = {3: (-3.862779787332663, 2.0), 6: (-3.322368011415515, 3.0)}[d]

    def cheap(self, X: Tensor) -> Tensor:
        return -hartmann(X, self._lowest)

    def truth(self, X: Tensor) -> Tensor:
        return -hartmann(X)

    def evaluate(self, X: Tensor) -> Tensor:
        top = len(self.fidelity.values)
        return -hartmann(X[..., :-1], self._lowest * (top - X[..., -1]) / max(top - 1, 1))


class MisleadingHartmann(Pair):
    """Hartmann's function of three inputs, with its mirror image as the cheap level.

    The optimum of the cheap level is therefore a poor point.

    Level 1 is cheap and level 2 is the target.

    Args:
        costs: The costs of a run at the two levels. The default is 0.1 and 1.

    Attributes:
        optimum: The lowest value at level 2.

    Examples:
        >>> problem = mfbo.problems.MisleadingHartmann()
        >>> best = torch.tensor([0.1146, 0.5556, 0.8525], dtype=torch.float64)
        >>> mirrored = torch.cat([1 - best, torch.ones(1)])  # at level 1
        >>> round(problem.truth(best).item(), 2), round(problem.evaluate(mirrored).item(), 2)
        (-3.86, -3.86)
    """

    inputs = unit_inputs(3)
    optimum = -3.862779787332663

    def cheap(self, X: Tensor) -> Tensor:
        return -hartmann(1 - X)

    def truth(self, X: Tensor) -> Tensor:
        return -hartmann(X)


class Waves(Pair):
    """The emulation example with two inputs from section 5 of the multi-level ES-LOO paper (Kimpton et al.).

    Level 1 is a cheap quadratic. Level 2, the target, adds two sine waves to it.

    Args:
        costs: The costs of a run at the two levels. The default is 1 and 8.

    Examples:
        >>> problem = mfbo.problems.Waves()
        >>> round(problem(x1=0.25, x2=0.5, level=2) - problem(x1=0.25, x2=0.5, level=1), 6)
        2.0
    """

    inputs = unit_inputs(2)
    _costs = (1.0, 8.0)

    def cheap(self, X: Tensor) -> Tensor:
        x1, x2 = X.unbind(-1)
        return x2 + x1.square() + x2.square() - math.sqrt(2)

    def truth(self, X: Tensor) -> Tensor:
        x1, x2 = X.unbind(-1)
        return self.cheap(X) + (2 * math.pi * x1).sin() + (4 * math.pi * x1 * x2).sin()
