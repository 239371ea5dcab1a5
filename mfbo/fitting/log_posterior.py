"""The one function of the hyperparameters that every fit maximises or samples."""

import copy
import functools
import math
from typing import Self

import torch
from torch import Tensor

from mfbo.fitting.core_likelihood import CoreLikelihood
from mfbo.fitting.protocols import Part
from mfbo.gp.likelihood import log_likelihood, log_squared_loo_error
from mfbo.gp.runs import Sites
from mfbo.inference.bfgs import by_autograd
from mfbo.numerics.arrays import Array, module_of
from mfbo.progress import tick

_CPU_ENTRIES, _DEVICE_ENTRIES = 2**18, 2**22  # Matrix entries held at once over a batch of vectors.


class LogPosterior:
    """Maps `K x batch x P` hyperparameter vectors to `K x batch` values.

    Args:
        method: One of `fit`'s, or "loo", which puts the leave-one-out error in the likelihood's place.
    """

    def __init__(self, model: Part, method: str) -> None:
        self._method = method
        self.hyperparameters = model.hyperparameters()
        self.sites = model.sites()
        self._process = model.process_family()
        self._core = None if method == "loo" else CoreLikelihood.of(model, self.hyperparameters, self._process)

    def given(self, sites: Sites) -> Self:
        """The same, for some of the runs."""
        other = copy.copy(self)
        other.sites = sites
        return other

    @property
    def at_once(self) -> int:
        """How many of the K vectors are evaluated together."""
        entries = self.hyperparameters.batch_shape.numel() * self.sites.count**2
        return max(
            1, (_CPU_ENTRIES * torch.get_num_threads() if self.sites.index.is_cpu else _DEVICE_ENTRIES) // entries
        )

    def log_likelihood(self, theta: Tensor, patient: bool = True) -> Tensor:
        if theta.dim() > len(self.hyperparameters.batch_shape) + 1 and len(theta) > self.at_once:
            return torch.cat([self.log_likelihood(part, patient) for part in theta.split(self.at_once)])
        tick()
        twin = functools.partial(self._by_autograd, patient=patient)
        if self._core is None or not self._core.takes(theta.shape[:-1].numel(), self.sites):
            return twin(theta)
        return self._core(theta, self.sites, self._method != "mle", patient, twin)

    def _by_autograd(self, theta: Tensor, patient: bool) -> Tensor:
        process = self._process(self.hyperparameters.values(theta))
        if self._method == "loo":
            return -self.sites.count / 2 * log_squared_loo_error(process, self.sites)
        return log_likelihood(process, self.sites, self._method != "mle", patient, theta)

    def log_prior(self, theta: Tensor) -> Tensor:
        own = self.hyperparameters
        return own.wall(theta) if self._method == "mle" else own.log_prior(theta, self._method != "map")

    def with_gradient(self, theta: Array, patient: bool = True, wanted: Array | None = None) -> tuple[Array, Array]:
        """The values and the gradients at `K x batch x P` vectors. `bfgs.Objective` describes the arguments."""
        own, core, xp = self.hyperparameters, self._core, module_of(theta)
        if len(theta) > self.at_once:
            blocks = [slice(i, i + self.at_once) for i in range(0, len(theta), self.at_once)]
            parts = [self.with_gradient(theta[i], patient, None if wanted is None else wanted[i]) for i in blocks]
            return xp.concatenate([part[0] for part in parts]), xp.concatenate([part[1] for part in parts])
        if core is None or own.has_own_priors or not core.takes(math.prod(theta.shape[:-1]), self.sites):
            return by_autograd(lambda point: self.log_likelihood(point, patient) + self.log_prior(point), theta)
        tick()
        value, gradient = core.on_arrays(theta, self.sites, self._method != "mle", True, patient, wanted)
        prior, slopes = own.default_prior(theta, self._method != "mle")
        return value + prior[..., 0], gradient + slopes()[0]

    def __call__(self, theta: Tensor) -> Tensor:
        return self.log_likelihood(theta) + self.log_prior(theta)
