"""The random damped harmonic oscillator (Stroh et al. 2022, section 4.3)."""

import math

import torch
from torch import Tensor

from mfbo.fidelities.discretization import Discretization
from mfbo.problems.base import Problem

_DURATION = 30.0
_STEPS = [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 0.1, 0.05, 0.02, 0.01]


class Oscillator(Problem):
    """The largest log-displacement in 30 s of `Y'' + 2 zeta omega Y' + omega^2 Y = white noise`.

    It is integrated by the exponential Euler scheme with time step `dt` and spectral intensity 1.
    `threshold`, `initial` and `budget` are the paper's.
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
        """A Monte Carlo estimate of the probability at `n x 2` points, at the finest step."""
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
