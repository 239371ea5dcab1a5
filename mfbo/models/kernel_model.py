"""The prior of a model that has one kernel, for the core and in torch's operators."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from mfbo.core.description import Description
from mfbo.core.place import Place, is_on
from mfbo.core.prior import Prior
from mfbo.core.sketch import IndescribableError, Sketch
from mfbo.gp.conditioning import Process, SlopeProcess, Trend
from mfbo.gp.described import Described
from mfbo.gp.jitter import Jitter
from mfbo.gp.powers import InputPowers
from mfbo.gp.slope_priors import Differenced, Differentiated
from mfbo.gp.trend import TrendBasis, trend_slopes
from mfbo.kernels.binding import Covariance, Values, bind, describe, frozen, lazily
from mfbo.kernels.constraints import value_array
from mfbo.models.base import BeliefModel
from mfbo.models.custody import kept
from mfbo.models.transforms import InputWarping
from mfbo.numerics.arrays import as_array
from mfbo.numerics.devices import as_bytes


class KernelModel(BeliefModel):
    """A kernel with any jitter and warping of its inputs, a trend and a noise model."""

    covar_module: Kernel
    trend: TrendBasis
    jitter: Jitter | None
    powers: InputPowers | None
    input_warping: InputWarping | None = None
    _description: tuple[list[Module], bytes, Description | None] | None = None

    def process(self, values: Values) -> Process:
        """The prior process at values that need no gradient. It is computed by the core, if it can be."""
        covariance_at, description = self.covariance_family(), self.description()
        if description is None:
            return self._around(covariance_at(values), values)
        vector = description.vector(value_array if values is frozen else lambda *key: as_array(values(*key)))
        twin = partial(covariance_at, description.values_in(vector))
        described = Described(Prior(description, vector), lazily(twin) if description.place.is_compiled else twin())
        return self._around(described.covariance, values)._replace(described=described)

    def description(self, state: bytes | None = None) -> Description | None:
        """The covariance with its jitter as the core takes it, with the noise's parameters for its extras.

        Args:
            state: The buffers `as_bytes`, if the caller has them.
        """
        if self.input_warping is not None or not is_on():
            return None
        return kept(self, "description", lambda: self._description_at(state or as_bytes(list(self.buffers()))[0]))

    def _description_at(self, state: bytes) -> Description | None:
        modules = list(self.modules())
        if (known := self._description) is None or known[0] != modules[1:] or known[1] != state:
            known = self._description = (modules[1:], state, self._described())
        return known[2]

    def _described(self, sloped: Sequence[int] = ()) -> Description | None:
        """For slopes along some columns it is in torch's tensors, and has neither jitter nor noise."""
        origin = self.origin()
        sketch = Sketch(origin, Place.in_torch(origin) if sloped else Place.of(origin))
        try:
            terms = describe(self.covar_module, sketch, range(origin.shape[-1]))
            if self.powers is not None:
                self.powers.describe(sketch, self.scales.bounds)
            if sloped:
                return Description(sketch, terms, sloped=sloped)
            if self.jitter is not None:
                self.jitter.describe(sketch, self.scales.bounds[..., 0, :], self.scales.side)
            return Description(sketch, terms, self.noise_model.describe(sketch))
        except IndescribableError:
            return None

    def origin(self) -> Tensor:
        """A point near the runs, `batch x 1 x d`, as the kernel reads points."""
        return self.scales.bounds.double().mean(dim=-2, keepdim=True)

    def process_family(self) -> Callable[[Values], Process]:
        """The prior process in torch's operators, as a function of the hyperparameters' values."""
        covariance_at, (trend, augment) = self.covariance_family(), self.trend_and_augmenter()
        slopes_at = self._slope_family(trend, augment)
        return lambda values: Process(
            lazily(partial(covariance_at, values)), trend, self.noise_at(values), augment, slopes=slopes_at(values)
        )

    def _around(self, covariance: Covariance, values: Values) -> Process:
        trend, augment = self.trend_and_augmenter()
        return Process(
            covariance, trend, self.noise_at(values), augment, slopes=self._slope_family(trend, augment)(values)
        )

    def _slope_family(
        self, trend: Trend, augment: Callable[[Tensor], Tensor]
    ) -> Callable[[Values], SlopeProcess | None]:
        if (slopes := self.slopes) is None:
            return lambda values: None
        smooth_at, side = self.covariance_family(with_jitter=False), self.scales.side.to(torch.float64, copy=True)
        description = None if self.input_warping is not None else self._described(slopes.columns)
        brought = slopes.brought()

        def slopes_at(values: Values) -> SlopeProcess:
            prior = (
                Differenced(smooth_at(values), augment, slopes.columns, side)
                if description is None
                else Differentiated(description, values)
            )
            return SlopeProcess(prior, trend_slopes(trend, augment, slopes.columns, side), slopes.bind(values), brought)

        return slopes_at

    def covariance_family(self, with_jitter: bool = True) -> Callable[[Values], Covariance]:
        """The kernel with the inputs' warping and the jitter, as a function of the values."""
        kernel, warping, jitter, origin = (
            self.covar_module,
            self.input_warping,
            self.jitter if with_jitter else None,
            self.origin(),
        )
        powers = self.powers
        bounds, side = (t.to(torch.float64, copy=True) for t in (self.scales.bounds, self.scales.side))

        def covariance_at(values: Values) -> Covariance:
            covariance = bind(kernel, values, origin)
            if powers is not None:
                covariance = powers.applied_to(covariance, values, bounds)
            if warping is not None:
                covariance = warping.applied_to(covariance, values, bounds)
            return covariance if jitter is None else jitter.added_to(covariance, values, bounds[..., 0, :], side)

        return covariance_at

    def trend_and_augmenter(self) -> tuple[Trend, Callable[[Tensor], Tensor]]:
        """Those of a `Process`, which do not depend on the hyperparameters."""
        scales = (self.scales.box, self.scales.output_center, self.scales.output_range)
        return self.trend.bind(
            self.told_sites().merged.X, *(t.to(torch.float64, copy=True) for t in scales)
        ), lambda X: X

    def noise_at(self, values: Values) -> Callable[[Tensor], Tensor]:
        """That of a `Process`."""
        return self.noise_model.bind(values)
