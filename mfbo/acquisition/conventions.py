"""How every criterion keeps torch's conventions on derivatives and pickling."""

from abc import abstractmethod

from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.acquisition.pickling import StateByValue
from mfbo.numerics.derivatives import differentiable_once


class LogAcquisition(AcquisitionFunction):
    """An acquisition that is computed in logarithms, and returns them if BoTorch's flag `_log` is set.

    It has a gradient and no other derivative, so that any part of it may have a hand-written one.
    """

    _log = True

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` candidates on any device to `batch` values on the same one."""
        value = self.log_value(differentiable_once(X, type(self).__name__))
        return (value if self._log else value.exp()).to(X.dtype)

    @abstractmethod
    def log_value(self, X: Tensor) -> Tensor:
        """The logarithm of the value, in float64 and on the device of X, whatever the `log` option."""

    def __getstate__(self) -> dict[str, object]:
        # Tensors are left to the caller's pickler too, so that `torch.load` can map them to another device.
        modules = {id(module) for module in self.model.modules()}
        return StateByValue(
            super().__getstate__(), lambda part: isinstance(part, Tensor | LogAcquisition) or id(part) in modules
        )
