"""A different criterion for each model of a batch."""

from collections.abc import Mapping

from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisition.rate import log_value


class Switch(AcquisitionFunction):
    """The logarithm of the gain that `choice`, which has the model's batch shape, names for each of its members."""

    _log = True

    def __init__(self, gains: Mapping[int, AcquisitionFunction], choice: Tensor) -> None:
        super().__init__(next(iter(gains.values())).model)
        self._gains, self._choice = dict(gains), choice

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        for gain in self._gains.values():
            gain.set_X_pending(X_pending)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` candidates to `batch` values."""
        return self.log_value(X).to(X.dtype)

    def log_value(self, X: Tensor) -> Tensor:
        (_, value), *others = ((key, log_value(gain, X)) for key, gain in self._gains.items())
        for key, other in others:
            value = other.where(self._choice.to(value.device) == key, value)
        return value
