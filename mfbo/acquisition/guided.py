"""A gain that tells the search where to look."""

from collections.abc import Callable

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from mfbo.acquisition.climbing import Slopes, slopes_of
from mfbo.acquisition.rate import MaxRateSUR, OfAGain, log_value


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
