"""The one function of the hyperparameters that every fit maximises or samples."""

import torch
from torch import Tensor

from mfbo.fitting.protocols import Part
from mfbo.gp.conditioning import log_likelihood, log_squared_loo_error

_CPU_ENTRIES, _CUDA_ENTRIES = 2**18, 2**24  # Matrix entries held at once over a batch of vectors.


class LogPosterior:
    """Maps `K x batch x P` hyperparameter vectors to `K x batch` values.

    Args:
        method: One of `fit`'s, or "loo", which puts the leave-one-out error in the likelihood's place.
    """

    def __init__(self, model: Part, method: str) -> None:
        self._method = method
        self.hyperparameters = model.hyperparameters()
        self._sites = model.sites()
        self._process = model.process_family()
        X = self._sites.merged.X
        entries = self.hyperparameters.batch_shape.numel() * X.shape[-2] ** 2
        self._chunk = max(1, (_CUDA_ENTRIES if X.is_cuda else _CPU_ENTRIES) // entries)

    def log_likelihood(self, theta: Tensor) -> Tensor:
        if theta.dim() > len(self.hyperparameters.batch_shape) + 1 and len(theta) > self._chunk:
            return torch.cat([self.log_likelihood(part) for part in theta.split(self._chunk)])
        process = self._process(self.hyperparameters.values(theta))
        if self._method == "loo":
            return -self._sites.merged.X.shape[-2] / 2 * log_squared_loo_error(process, self._sites)
        return log_likelihood(process, self._sites, integrated=self._method != "mle")

    def log_prior(self, theta: Tensor) -> Tensor:
        wall = self.hyperparameters.wall(theta)
        return wall if self._method == "mle" else wall + self.hyperparameters.log_prior(theta, self._method != "map")

    def __call__(self, theta: Tensor) -> Tensor:
        return self.log_likelihood(theta) + self.log_prior(theta)
