"""A different criterion for each model of a batch."""

from collections.abc import Sequence

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.climbing import Slopes, slopes_of
from mfbo.acquisition.conventions import LogAcquisition
from mfbo.acquisition.rate import log_value
from mfbo.numerics.arrays import as_array, module_of


def switched(choice: Tensor, chosen: AcquisitionFunction, other: AcquisitionFunction) -> AcquisitionFunction:
    """One gain for the models of a batch where `choice` holds, and another for the rest."""
    return chosen if choice.all() else _Switch(choice, chosen, other)


class JoinedGains(LogAcquisition):
    """A log gain that is made of several others, which share their pending runs."""

    def __init__(self, model: Model, gains: Sequence[AcquisitionFunction]) -> None:
        super().__init__(model)
        self._gains = tuple(gains)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        for gain in self._gains:
            gain.set_X_pending(X_pending)


class _Switch(JoinedGains):
    def __init__(self, choice: Tensor, chosen: AcquisitionFunction, other: AcquisitionFunction) -> None:
        super().__init__(chosen.model, (chosen, other))
        self._choice = choice

    def log_value(self, X: Tensor) -> Tensor:
        chosen, other = (log_value(gain, X) for gain in self._gains)
        return chosen.where(self._choice.to(chosen.device), other)

    def slopes(self, X: Tensor) -> Slopes | None:
        if (chosen := slopes_of(self._gains[0], X)) is None or (other := slopes_of(self._gains[1], X)) is None:
            return None
        choice = as_array(self._choice.to(X.device))
        where = module_of(choice).where
        return Slopes(
            where(choice, chosen.values, other.values), where(choice[..., None, None], chosen.gradient, other.gradient)
        )
