"""The standard cases of structural reliability. Each fails where its output is below its threshold.

Level 2 is the published function. Level 1 is an invented, cruder model of it, at a tenth of the cost.
The probabilities are from importance sampling on the functions, and some differ a little from those in print.
"""

import math
from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from mfbo.checks import one_of, positive, whole
from mfbo.fidelities.levels import Levels
from mfbo.problems.base import Problem
from mfbo.space.marginals import Normal, with_moments


class _Reliability(Problem):
    """Its inputs are distributions, and `probability` is that of being below `threshold` at level 2."""

    fidelity: Levels = Levels("level", [1, 2], [0.1, 1])
    threshold = 0.0
    probability: float

    @abstractmethod
    def truth(self, X: Tensor) -> Tensor:
        """Level 2 at `... x d` points."""

    @abstractmethod
    def cheap(self, X: Tensor) -> Tensor:
        """Level 1."""

    def evaluate(self, X: Tensor) -> Tensor:
        return torch.where(X[..., -1] == 2, self.truth(X[..., :-1]), self.cheap(X[..., :-1]))


def _standard_normals(d: int) -> dict[str, Any]:
    return {f"x{i + 1}": Normal(0, 1) for i in range(d)}


class FourBranch(_Reliability):
    """A series system of four branches in two standard normal inputs, with k = 6 (Waarts 2000).

    Level 2 is the published function, and level 1 is an invented, cruder one at a tenth of the cost.

    Args:
        rare: Whether to lower the threshold from 0 to -4, which makes failure far rarer.

    Attributes:
        threshold: The system fails where the output is below this value.
        probability: The true probability of failure at level 2.

    Examples:
        >>> problem = mfbo.problems.FourBranch()
        >>> goal = mfbo.Exceedance(problem.threshold, above=False)
        >>> problem(x1=0, x2=0, level=2), problem.probability
        (3.0, 0.004457)
    """

    inputs = _standard_normals(2)

    def __init__(self, rare: bool = False) -> None:
        super().__init__()
        self.threshold, self.probability = (-4.0, 5.597e-9) if rare else (0.0, 4.457e-3)

    def truth(self, X: Tensor) -> Tensor:
        a, b = X.unbind(-1)
        curved = 3 + 0.1 * (a - b).square() - (a + b).abs() / math.sqrt(2)
        return torch.minimum(curved, 6 / math.sqrt(2) - (a - b).abs())

    def cheap(self, X: Tensor) -> Tensor:
        return 0.9 * self.truth(X) + 0.5 + 0.3 * (X[..., 0] / 3).sin() - 0.05 * X[..., 1]


class GaytonHat(_Reliability):
    """A reliability problem with a cubic failure boundary in two standard normal inputs (Echard et al. 2013).

    Level 2 is the published function, and level 1 is an invented, cruder one at a tenth of the cost.

    Args:
        seed: Has no effect, because the simulator is deterministic.

    Attributes:
        threshold: The system fails where the output is below this value.
        probability: The true probability of failure at level 2.

    Examples:
        >>> problem = mfbo.problems.GaytonHat()
        >>> problem(x1=2, x2=5, level=2) < problem.threshold < problem(x1=0, x2=0, level=2)
        True
    """

    inputs = _standard_normals(2)
    probability = 2.875e-5

    def truth(self, X: Tensor) -> Tensor:
        return 0.5 * (X[..., 0] - 2).square() - 1.5 * (X[..., 1] - 5) ** 3 - 3

    def cheap(self, X: Tensor) -> Tensor:
        return 0.4 * (X[..., 0] - 2.3).square() - 1.4 * (X[..., 1] - 5.1) ** 3 - 1.5


class NonlinearOscillator(_Reliability):
    """An undamped oscillator under a rectangular pulse, with six normal inputs (Echard et al. 2011).

    Level 2 is the published function. Level 1 ignores the second spring, and costs a tenth as much.

    Args:
        force: The mean force of the pulse: 1, or 0.6 or 0.45 for the variants in which failure is rare.

    Attributes:
        threshold: The system fails where the output is below this value.
        probability: The true probability of failure at level 2.

    Examples:
        >>> problem = mfbo.problems.NonlinearOscillator(force=0.6)
        >>> list(problem.inputs), problem.probability
        (['m', 'c1', 'c2', 'r', 'F', 't'], 9.12e-06)
    """

    _VARIANTS = {1.0: (0.2, 2.858e-2), 0.6: (0.1, 9.12e-6), 0.45: (0.075, 1.514e-8)}

    def __init__(self, force: float = 1.0) -> None:
        super().__init__()
        one_of(force, self._VARIANTS, "force")
        spread, self.probability = self._VARIANTS[force]
        moments = {
            "m": (1, 0.05),
            "c1": (1, 0.1),
            "c2": (0.1, 0.01),
            "r": (0.5, 0.05),
            "F": (force, spread),
            "t": (1, 0.2),
        }
        self.inputs = {name: Normal(*pair) for name, pair in moments.items()}

    def truth(self, X: Tensor) -> Tensor:
        return self._margin(X, X[..., 1] + X[..., 2])

    def cheap(self, X: Tensor) -> Tensor:
        return self._margin(X, X[..., 1])

    def _margin(self, X: Tensor, stiffness: Tensor) -> Tensor:
        mass, _, _, reach, force, duration = X.unbind(-1)
        return 3 * reach - (2 * force / stiffness * ((stiffness / mass).sqrt() * duration / 2).sin()).abs()


class DampedOscillator(_Reliability):
    """Two coupled damped oscillators under white noise, with eight log-normal inputs (Dubourg et al. 2013).

    The capacity of the secondary spring has the mean 27.5. Level 2 is the published function. Level 1 takes the ratio
    of the two masses to be 30% larger, and costs a tenth as much.

    Args:
        seed: Has no effect, because the simulator is deterministic.

    Attributes:
        threshold: The system fails where the output is below this value.
        probability: The true probability of failure at level 2.

    Examples:
        >>> problem = mfbo.problems.DampedOscillator()
        >>> means = torch.tensor([1.5, 0.01, 1, 0.01, 0.05, 0.02, 27.5, 100], dtype=torch.float64)
        >>> bool(problem.truth(means) > problem.threshold), problem.probability
        (True, 3.79e-07)
    """

    _MEANS_AND_SPREADS = {
        "mp": (1.5, 0.1),
        "ms": (0.01, 0.1),
        "kp": (1.0, 0.2),
        "ks": (0.01, 0.2),
        "zp": (0.05, 0.4),
        "zs": (0.02, 0.5),
        "Fs": (27.5, 0.1),
        "S0": (100.0, 0.1),
    }
    inputs = {
        name: with_moments("lognormal", mean, mean * spread) for name, (mean, spread) in _MEANS_AND_SPREADS.items()
    }
    probability = 3.79e-7

    def truth(self, X: Tensor) -> Tensor:
        return self._margin(X, 1.0)

    def cheap(self, X: Tensor) -> Tensor:
        return self._margin(X, 1.3)

    def _margin(self, X: Tensor, coupling: float) -> Tensor:
        mp, ms, kp, ks, zp, zs, capacity, intensity = X.unbind(-1)
        wp, ws = (kp / mp).sqrt(), (ks / ms).sqrt()
        wa, za = (wp + ws) / 2, (zp + zs) / 2
        tuning = (wp - ws) / wa
        resonance = za * zs / (zp * zs * (4 * za**2 + tuning**2) + coupling * ms / mp * za**2)
        response = (
            math.pi * intensity / (4 * zs * ws**3) * resonance * (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
        )
        return capacity - 3 * ks * response.sqrt()


class NormalSum(_Reliability):
    """A linear reliability problem in d standard normal inputs, `beta - sum(x) / sqrt(d)`.

    That function is level 2. Level 1 is an invented, cruder one at a tenth of the cost.

    Args:
        d: The number of inputs, at least 2.
        beta: The reliability index, so that the probability of failure is `Phi(-beta)`.

    Attributes:
        threshold: The system fails where the output is below this value.
        probability: The true probability of failure at level 2.

    Examples:
        >>> problem = mfbo.problems.NormalSum(d=4, beta=3)
        >>> problem(x1=1, x2=1, x3=1, x4=1, level=2), round(problem.probability, 5)
        (1.0, 0.00135)
    """

    def __init__(self, d: int = 10, beta: float = 5.0) -> None:
        super().__init__()
        self.inputs = _standard_normals(whole(d, "d", 2))
        self.beta = positive(beta, "beta")
        self.probability = math.erfc(self.beta / math.sqrt(2)) / 2

    def truth(self, X: Tensor) -> Tensor:
        return self.beta - X.sum(dim=-1) / math.sqrt(X.shape[-1])

    def cheap(self, X: Tensor) -> Tensor:
        return 0.9 * self.truth(X) + 0.3 + 0.1 * X[..., 0] + 0.02 * X[..., 1].square()
