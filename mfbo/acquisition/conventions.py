"""How every criterion keeps torch's conventions on derivatives and pickling."""

import copy
import io
import pickle
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence

import cloudpickle
from botorch.acquisition import AcquisitionFunction
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mfbo.numerics.derivatives import differentiable_once


class StateByValue(dict[str, object]):
    """An object's state, which any pickler writes through cloudpickle. It is copied as a plain dictionary is.

    Args:
        is_shared: Whether a part is left to the pickler that was called. Such a part stays one object with its other
            uses in the same file. The state's owner must be one.
    """

    def __init__(self, state: Mapping[str, object], is_shared: Callable[[object], bool]) -> None:
        super().__init__(state)
        self._is_shared = is_shared

    def __reduce__(self) -> tuple[object, ...]:
        file = io.BytesIO()
        writer = _Writer(file, self._is_shared)
        writer.dump(dict(self))
        return _restored, (file.getvalue(), writer.shared)

    def __deepcopy__(self, memo: dict[int, object]) -> dict[str, object]:
        return copy.deepcopy(dict(self), memo)


class _Writer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, is_shared: Callable[[object], bool]) -> None:
        self._is_shared = is_shared
        self.shared: list[object] = []
        super().__init__(file)

    def persistent_id(self, part: object) -> int | None:
        if not self._is_shared(part):
            return None
        self.shared.append(part)
        return len(self.shared) - 1


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, shared: Sequence[object]) -> None:
        super().__init__(io.BytesIO(data))
        self._shared = shared

    def persistent_load(self, position: int) -> object:
        return self._shared[position]


def _restored(data: bytes, shared: Sequence[object]) -> dict[str, object]:
    state: dict[str, object] = _Reader(data, shared).load()
    return state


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
