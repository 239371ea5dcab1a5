"""A gain that tells the search where to look."""

from collections.abc import Callable

from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisition.rate import MaxRateSUR, OfAGain, log_value


class Guided(OfAGain):
    """The logarithm of a gain, with hints that `choose_runs` and a study follow. Other optimisers may ignore them.

    Attributes:
        starts: `batch x m x d` points at the target fidelity, whose inputs are worth trying at every level.
        preferred: From `N x batch x d` runs to whether each is of the kind wanted. One that is goes first.
    """

    _log = True

    def __init__(
        self,
        gain: AcquisitionFunction,
        starts: Tensor | None = None,
        preferred: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(gain)
        self.starts, self.preferred = starts, preferred

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` candidates to `batch` values."""
        return self.log_value(X).to(X.dtype)

    def log_value(self, X: Tensor) -> Tensor:
        """The same in float64."""
        return log_value(self.gain, X)


def guidance_of(acquisition: AcquisitionFunction) -> Guided:
    """The hints of an acquisition, or of the gain that it divides by a cost. Most have none."""
    gain = acquisition.gain if isinstance(acquisition, MaxRateSUR) else acquisition
    return gain if isinstance(gain, Guided) else Guided(gain)
