"""A model's likelihood as the core computes it."""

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
from mfbo.gp.noise import LevelNoise
from mfbo.gp.runs import Sites
from mfbo.kernels.binding import Values, frozen
from mfbo.numerics.arrays import Array, as_array
from mfbo.numerics.linalg import concatenate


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
