"""An ONNX graph under construction."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfbo.errors import StudyError
from mfbo.extras import import_extra

if TYPE_CHECKING:
    from onnx import NodeProto, TensorProto

MOST_BYTES = 2 * 10**9
"""Of a file's constants. That leaves room for its nodes, below protobuf's limit of 2**31."""


def check_size(size: int) -> None:
    """Refuse a model that needs so many bytes, if no file can hold them."""
    if size > MOST_BYTES:
        raise StudyError(
            "This model cannot be exported, because its file would pass ONNX's limit of 2 GB. The size grows with the "
            'square of the number of runs, for each sample of an ensemble. With inference="map" there is only one.'
        )


class Graph:
    """Its nodes and constants. A value is known by its name."""

    def __init__(self) -> None:
        self.onnx = import_extra("onnx", "onnx")
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []
        self._known: dict[tuple[str, tuple[int, ...], bytes], str] = {}
        self._size = 0
        self._by_recipe: dict[tuple[str, ...], str] = {}
        self._originals: dict[str, str] = {}

    def __call__(self, operator: str, *inputs: str, **attributes: object) -> str:
        """Add a node, and return its output."""
        name = f"v{len(self.nodes)}"
        self.nodes.append(self.onnx.helper.make_node(operator, inputs, [name], **attributes))
        recipe = (operator, repr(attributes), *map(self.original, inputs))
        self._originals[name] = self._by_recipe.setdefault(recipe, name)
        return name

    def original(self, value: str) -> str:
        """The first value that was computed in the same way, and so is equal to it for any input."""
        return self._originals.get(value, value)

    def constant(self, value: Tensor | float | Sequence[int], dtype: torch.dtype | None = None) -> str:
        array = torch.as_tensor(value, dtype=dtype).detach().numpy()
        check_size(array.nbytes)
        key = (array.dtype.str, array.shape, array.tobytes())
        if key not in self._known:
            self._size += array.nbytes
            check_size(self._size)
            self._known[key] = f"c{len(self.constants)}"
            self.constants.append(self.onnx.numpy_helper.from_array(np.array(array), self._known[key]))
        return self._known[key]

    def whole(self, numbers: Sequence[int]) -> str:
        return self.constant(list(numbers), torch.int64)

    def cast(self, value: str, dtype: torch.dtype) -> str:
        return self(
            "Cast", value, to=self.onnx.helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=dtype).numpy().dtype)
        )

    def reshaped(self, value: str, shape: Sequence[int]) -> str:
        return self("Reshape", value, self.whole(shape), allowzero=1)
