"""A different criterion for each model of a batch."""

from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisition.rate import log_value


def switched(choice: Tensor, chosen: AcquisitionFunction, other: AcquisitionFunction) -> AcquisitionFunction:
    """One gain for the models of a batch where `choice` holds, and another for the rest."""
    return chosen if choice.all() else _Switch(choice, chosen, other)


class _Switch(AcquisitionFunction):
    _log = True

    def __init__(self, choice: Tensor, chosen: AcquisitionFunction, other: AcquisitionFunction) -> None:
        super().__init__(chosen.model)
        self._choice, self._gains = choice, (chosen, other)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        super().set_X_pending(X_pending)
        for gain in self._gains:
            gain.set_X_pending(X_pending)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` candidates to `batch` values."""
        return self.log_value(X).to(X.dtype)

    def log_value(self, X: Tensor) -> Tensor:
        chosen, other = (log_value(gain, X) for gain in self._gains)
        return chosen.where(self._choice.to(chosen.device), other)
