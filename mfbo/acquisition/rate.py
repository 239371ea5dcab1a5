"""Criteria that are made from a gain: its rate per unit of cost, and its hints to a search."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.deterministic import DeterministicModel
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.climbing import Slopes, slopes_of, through
from mfbo.acquisition.conventions import LogAcquisition
from mfbo.checks import one_of
from mfbo.models.adapter import device_of
from mfbo.numerics.arrays import as_array, as_tensor, module_of
from mfbo.numerics.devices import on_device
from mfbo.numerics.normal import TINY

Cost = Model | Callable[[Tensor], Tensor]


def run_costs(cost: Cost, X: Tensor) -> Tensor:
    """The cost of each of `... x q x d` runs, `... x q`, in float64."""
    probabilistic = isinstance(cost, Model) and not isinstance(cost, DeterministicModel)
    value = cast(Any, cost).posterior(X).mean if probabilistic else cost(X)
    value = torch.as_tensor(value, dtype=torch.float64, device=X.device)
    value = value.squeeze(-1) if value.dim() == X.dim() else value
    if value.dim() and value.shape != X.shape[:-1]:
        raise ValueError(f"cost must give one value for each point, {tuple(X.shape[:-1])}; got {tuple(value.shape)}.")
    if X.device.type == "cpu" and not ((costs := value.detach().numpy()) > 0).all():
        raise ValueError(f"Every cost must be positive; got {np.min(costs):g}.")
    return value.expand(X.shape[:-1])


def log_value(acquisition: AcquisitionFunction, X: Tensor, is_log: bool = False) -> Tensor:
    """The logarithm of any acquisition's value. It may say that it returns one, or `is_log` may."""
    if own := getattr(acquisition, "log_value", None):
        value: Tensor = own(X)
        return value
    value = acquisition(X).double()
    if is_log or getattr(acquisition, "_log", False):
        return value
    # A Monte Carlo estimate of a gain can dip below zero, but not at most points.
    if value.is_cpu and (value < 0).double().mean() > 0.5:
        warnings.warn(
            f"{type(acquisition).__name__} is negative here, which counts as no gain. If it is a logarithm, give its "
            "class the attribute `_log = True`, as BoTorch does, or pass gain_is_log=True to MaxRateSUR.",
            RuntimeWarning,
            stacklevel=3,
        )
    return value.clamp_min(TINY).log()


class Wrapper(AcquisitionFunction):
    """An acquisition that is made from another, which holds the pending runs."""

    def __init__(self, gain: AcquisitionFunction) -> None:
        super().__init__(gain.model)
        self.gain = gain

    @property
    def X_pending(self) -> Tensor | None:  # type: ignore[override]
        return getattr(self.gain, "X_pending", None)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.gain.set_X_pending(X_pending)


class OfAGain(Wrapper, LogAcquisition):
    """A wrapper that is computed in logarithms."""


class FromTheCpu(OfAGain):
    """The logarithm of an acquisition on any device, for points on the CPU. With `is_log`, its own value."""

    def __init__(self, gain: AcquisitionFunction, is_log: bool = False) -> None:
        super().__init__(gain)
        self._device = device_of(gain.model)
        self._from_the_cpu = on_device(functools.partial(log_value, gain, is_log=is_log), self._device)

    def forward(self, X: Tensor) -> Tensor:
        return self._from_the_cpu(X)

    def log_value(self, X: Tensor) -> Tensor:
        return self._from_the_cpu(X)

    def slopes(self, X: Tensor) -> Slopes | None:
        if self._device.type == "cpu":
            return slopes_of(self.gain, X)
        if (found := slopes_of(self.gain, X.detach().to(self._device).requires_grad_())) is None:
            return None
        values, gradient = map(as_tensor, found)
        both = torch.cat([values[..., None, None], gradient], dim=-1).cpu().numpy()  # One wait for the two.
        return Slopes(both[..., 0, 0], both[..., 1:])


class MaxRateSUR(OfAGain):
    """The gain of a run per unit of its cost, `gain(X) / cost(X)` (Stroh et al., eq. 12).

    Args:
        gain: An acquisition function whose values are not negative, or are the logarithms of such values.
        cost: A BoTorch cost model, or a function from `... x d` points to `...` costs.
        batch_cost: The cost of a batch: the "sum" of the costs of its runs, or their "max" for runs that are made in
            parallel.
        gain_is_log: Set this if the gain is a logarithm but its class lacks BoTorch's flag for that, `_log = True`.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way. They are passed to the gain, and their cost is not counted.

    Examples:
        >>> X = torch.tensor([[0, 1], [0.3, 1], [0.6, 1], [1, 1], [0, 2], [0.6, 2], [1, 2]], dtype=torch.float64)
        >>> Y = mfbo.problems.Forrester().evaluate(X).unsqueeze(-1)
        >>> model = mfbo.fit(mfbo.models.AutoregressiveGP(X, Y, torch.zeros_like(Y), levels=[1, 2]))
        >>> gain = mfbo.acquisition.PlugInExpectedImprovement(model, maximize=False, log=False)
        >>> rate = mfbo.acquisition.MaxRateSUR(gain, lambda X: torch.where(X[..., -1] == 2, 1.0, 0.25), log=False)
        >>> runs = X.new_tensor([[[0.2, 1]], [[0.2, 2]]])
        >>> (rate(runs) / gain(runs)).round().tolist()
        [4.0, 1.0]
    """

    def __init__(
        self,
        gain: AcquisitionFunction,
        cost: Cost,
        *,
        batch_cost: str = "sum",
        gain_is_log: bool = False,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        if not isinstance(gain, AcquisitionFunction):
            raise TypeError(f"gain must be an acquisition function; got {type(gain).__name__}.")
        if not callable(cost):
            raise TypeError(f"cost must be a BoTorch cost model or a callable of the points; got {cost!r}.")
        one_of(batch_cost, ("sum", "max"), "batch_cost")
        super().__init__(gain)
        self.cost, self.batch_cost, self._log = cost, batch_cost, bool(log)
        self._gain_is_log = bool(gain_is_log)
        if X_pending is not None:
            self.set_X_pending(X_pending)

    def log_value(self, X: Tensor) -> Tensor:
        costs = run_costs(self.cost, X)
        total = costs.sum(dim=-1) if self.batch_cost == "sum" else costs.amax(dim=-1)
        return log_value(self.gain, X, self._gain_is_log) - total.log()

    def slopes(self, X: Tensor) -> Slopes | None:
        """As `slopes_of`. Internal."""
        if (gain := slopes_of(self.gain, X)) is None:
            return None
        costs = run_costs(self.cost, X)
        cost = as_array(costs)
        return Slopes(gain.values - module_of(cost).log(cost[..., 0]), gain.gradient - through(costs, X, 1 / cost))


class Guided(OfAGain):
    """The logarithm of a gain, with hints that `choose_runs` and a study follow. Other optimisers may ignore them.

    Attributes:
        starts: `batch x m x d` points at the target fidelity, whose inputs are worth trying at every level.
        preferred: From `N x batch x d` runs to whether each is of the kind wanted. One that is goes first.
    """

    def __init__(
        self,
        gain: AcquisitionFunction,
        starts: Tensor | None = None,
        preferred: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(gain)
        self.starts, self.preferred = starts, preferred

    def log_value(self, X: Tensor) -> Tensor:
        return log_value(self.gain, X)

    def slopes(self, X: Tensor) -> Slopes | None:
        """As `slopes_of`. Internal."""
        return slopes_of(self.gain, X)


def guidance_of(acquisition: AcquisitionFunction) -> Guided:
    """The hints of an acquisition, or of the gain that it divides by a cost. Most have none."""
    gain = acquisition.gain if isinstance(acquisition, MaxRateSUR) else acquisition
    return gain if isinstance(gain, Guided) else Guided(gain)
