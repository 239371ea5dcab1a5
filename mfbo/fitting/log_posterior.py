"""The one function of the hyperparameters that every fit maximises or samples."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn import Module

from mfbo.core.bridge import Pull, by_hand, needs_gradient
from mfbo.core.description import Description
from mfbo.core.fused import FusedLikelihood
from mfbo.core.likelihood import Data, Likelihood
from mfbo.core.sketch import IndescribableError
from mfbo.core.values import FreeValues
from mfbo.fitting.hyperparameters import Hyperparameters
from mfbo.fitting.protocols import Part
from mfbo.gp.conditioning import Process
from mfbo.gp.likelihood import log_likelihood, log_squared_loo_error
from mfbo.gp.noise import LevelNoise
from mfbo.gp.runs import Sites
from mfbo.inference.bfgs import by_autograd
from mfbo.kernels.binding import Values, frozen
from mfbo.numerics.arrays import Array, as_array, module_of
from mfbo.numerics.linalg import concatenate
from mfbo.progress import tick

_CPU_ENTRIES, _DEVICE_ENTRIES = 2**18, 2**22  # Matrix entries held at once over a batch of vectors.


class CoreLikelihood:
    """A function of the hyperparameters' vector.

    Args:
        process: Gives the trend. Its noise has a first dimension, for no parameter and then for one of each.
    """

    def __init__(self, description: Description, values: FreeValues, process: Process) -> None:
        self._description, self._values, self._process = description, values, process
        self._last: tuple[Sites, FusedLikelihood | Likelihood] | None = None

    @classmethod
    def of(cls, model: Part, hyperparameters: Hyperparameters, family: Callable[[Values], Process]) -> Self | None:
        """`None` if the model's kernel, noise or constraints are not of the core's kinds."""
        if not model.noise_model.is_linear or hyperparameters.size == 0 or (description := model.description()) is None:
            return None
        try:
            values = hyperparameters.for_the_core(description)
        except IndescribableError:
            return None
        return cls(description, values, family(_with_unit_noises(model.noise_model)))

    def takes(self, vectors: int, sites: Sites) -> bool:
        entries = vectors * sites.count**2 * self._description.shape.terms
        return entries > 0 and self._description.place.suits(entries)

    def __call__(
        self, theta: Tensor, sites: Sites, integrated: bool, patient: bool, twin: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """As `log_likelihood`, which `twin` calls."""
        with_gradient = needs_gradient(theta)

        def formula(theta: Array) -> tuple[Sequence[Array], Pull]:
            value, gradient = self.on_arrays(theta, sites, integrated, with_gradient, patient)

            def pull(grads: Sequence[Array | None], _: Sequence[bool]) -> Sequence[Array | None]:
                assert grads[0] is not None and gradient is not None
                return [grads[0][..., None] * gradient]

            return [value], pull

        return by_hand(formula, lambda theta: [twin(theta)], theta)[0]

    def on_arrays(
        self,
        theta: Array,
        sites: Sites,
        integrated: bool,
        with_gradient: bool,
        patient: bool,
        wanted: Array | None = None,
    ) -> tuple[Array, Array | None]:
        """The value and its gradient. Entries that are not `wanted` may be NaN."""
        if self._last is None or self._last[0] is not sites:
            data = self._data(sites)
            fused = FusedLikelihood.of(self._description, self._values, data)
            self._last = (sites, fused or Likelihood(self._description, data))
        if isinstance(likelihood := self._last[1], FusedLikelihood):
            return likelihood(theta, integrated, with_gradient, wanted)
        values, slopes = self._values.at(theta)
        value, by_values = likelihood(values, integrated, with_gradient, patient)
        return value, None if by_values is None else self._values.pull(slopes, by_values)

    @torch.no_grad()
    def _data(self, sites: Sites) -> Data:
        (X, y, known, share), process = sites.merged, self._process
        points, trend = process.augment(X), process.trend
        sides = concatenate([trend.basis(points), (y - trend.center(points)).unsqueeze(-1)], dim=-1)
        noises = process.noise(X)
        noises = noises if noises.dim() > y.dim() else noises.unsqueeze(0)
        fixed, weights = noises[0], (noises[1:] - noises[0]).movedim(0, -1)
        replicates = (as_array(sites.spare), as_array(sites.scatter)) if sites.has_replicates else None
        arrays = map(as_array, (points, sides, trend.precision, known, share, fixed, weights))
        return Data._make([*arrays, replicates])


def _with_unit_noises(noise: LevelNoise) -> Values:
    """The present values, but for the noise's parameters: first all zero, and then each in turn one."""

    def values(module: Module, name: str) -> Tensor:
        own = frozen(module, name)
        if module is not noise:
            return own
        units = torch.eye(own.shape[-1] + 1, dtype=own.dtype, device=own.device)[:, 1:]
        return units.reshape(len(units), *[1] * (own.dim() - 1), -1)

    return values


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
        is_plain = method != "loo" and self.sites.slopes is None
        self._core = CoreLikelihood.of(model, self.hyperparameters, self._process) if is_plain else None

    def given(self, sites: Sites) -> Self:
        """The same, for some of the runs."""
        other = copy.copy(self)
        other.sites = sites
        return other

    @property
    def at_once(self) -> int:
        """How many of the K vectors are evaluated together."""
        entries = self.hyperparameters.batch_shape.numel() * self.sites.rows**2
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
