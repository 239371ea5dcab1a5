"""What replicates alone say about the noise. With it, a fit to many takes no more steps than a fit to few."""

import functools

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from mfbo.fitting.hyperparameters import Hyperparameters
from mfbo.gp.noise import LevelNoise
from mfbo.gp.runs import Sites

_MOST_SITES = 512
_STEP = 1e-5


class Replicates:
    """The sample variances at the sites that have most replicates. Their logarithms have variance `2 / spare`."""

    def __init__(self, noise: LevelNoise, sites: Sites, hyperparameters: Hyperparameters) -> None:
        self._noise = noise
        self._hyperparameters = hyperparameters
        self._has_any = self._plentiful = False
        if not sites.has_replicates:
            return
        spare = sites.spare.reshape(-1, sites.count).amax(dim=0).cpu()
        kept = spare.topk(min(_MOST_SITES, int((spare > 0).sum()))).indices
        self._X = sites.merged.X[..., kept, :]
        self._spare = sites.spare[..., kept]
        self._scatter = sites.scatter[..., kept]
        self._has_any, self._plentiful = len(kept) > 0, bool(spare.sum() > len(spare))

    def inverse_information(self, theta: Tensor, least: float) -> Tensor:
        """The inverse of `least` plus their Fisher information at `K x batch x P` vectors. It is on the CPU."""
        identity = torch.eye(theta.shape[-1], dtype=theta.dtype, device="cpu")
        if not self._has_any:
            return (identity / least).repeat(*theta.shape[:-1], 1, 1)
        slopes = self._log_noise(theta)[1]
        return (((slopes * self._spare.unsqueeze(-2) / 2) @ slopes.mT).cpu() + least * identity).inverse()

    def settled(self, starts: Tensor) -> Tensor:
        """`K x P` starts with the noise that fits the sample variances, if replicates outnumber sites.

        Many replicates leave the posterior a narrow, curved ridge. BFGS would creep along it, while
        least squares follows it in a few steps.
        """
        if not self._plentiful or starts.dim() > 2:
            return starts
        observed = (self._scatter / self._spare).log()
        weights, observed = (self._spare / 2).sqrt() * observed.isfinite(), observed.nan_to_num(0.0, 0.0, 0.0)
        identity = np.eye(starts.shape[-1])

        @functools.lru_cache(maxsize=1)
        def linearised(*theta: float) -> tuple[np.ndarray, np.ndarray]:
            logs, slopes = self._log_noise(starts.new_tensor(theta))
            misfit, rate = _deviance(logs - observed)
            misfit, slopes = weights * misfit, (weights * rate * slopes).T
            return np.concatenate([misfit.cpu(), theta]), np.concatenate([slopes.cpu(), identity])

        def residuals(theta: np.ndarray) -> np.ndarray:
            return linearised(*theta)[0]

        def jacobian(theta: np.ndarray) -> np.ndarray:
            return linearised(*theta)[1]

        found = least_squares(residuals, np.zeros(len(identity)), jacobian, ftol=1e-3, max_nfev=40).x
        about_noise = starts.new_tensor(jacobian(found)[: len(weights)]).abs().amax(dim=0) > 1e-6
        return starts.new_tensor(found).where(about_noise, starts)

    @torch.no_grad()
    def _log_noise(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The log variances at the sites, `... x n`, and their slopes, `... x P x n`."""
        size = theta.shape[-1]
        steps = _STEP * torch.eye(size + 1, size, dtype=theta.dtype, device=theta.device)
        values = self._hyperparameters.values(theta + steps.view(-1, *[1] * (theta.dim() - 1), size))
        logs = self._noise.bind(values)(self._X).clamp_min(1e-300).log()
        return logs[-1], ((logs[:-1] - logs[-1]) / _STEP).movedim(0, -2)


def _deviance(excess: Tensor) -> tuple[Tensor, Tensor]:
    """For a log variance this far above the sample's: the residual whose square is the deviance, and its slope."""
    excess = excess.clamp_min(-100.0).where(excess.abs() > 1e-6, 1e-6)
    residual = (2 * (excess + torch.expm1(-excess))).sqrt() * excess.sign()
    return residual, -torch.expm1(-excess) / residual
