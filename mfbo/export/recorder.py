"""Writes down what torch does to one tensor, as it does it.

A tensor is a view of some storage. Each storage that depends on the input has a flat value in the graph, which a view
reads and writes at fixed positions. So views and operations in place need no translation, and all else is a constant.
That is why `torch.onnx` is not used: it cannot follow a model's caches, or its triangular solves.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode  # The place that torch's manual imports it from.

from mfbo.errors import StudyError
from mfbo.export.graph import Graph
from mfbo.export.operators import OF_THE_SHAPE, Call, translated


class Recorder(TorchDispatchMode):
    """Within it, operations on `source`, whose value in the graph is `name`, are added to the graph."""

    def __init__(self, graph: Graph, source: Tensor, name: str) -> None:
        super().__init__()
        self._graph = graph
        # A tensor is kept with each value, so that no other storage can take its address.
        self._values: dict[int, tuple[str, Tensor]] = {}
        self._write(source, name)

    def __torch_dispatch__(self, func: Any, types: object, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.__name__.partition(".")[0]
        given = [*args, *kwargs.values()]
        tensors = [t for item in given for t in (item if isinstance(item, list | tuple) else [item])]
        if func.is_view or name in OF_THE_SHAPE or not any(map(self.varies, tensors)):
            return func(*args, **kwargs)
        # An operation in place overwrites its operand, which may be a constant.
        is_in_place = name.endswith("_") and not self.varies(args[0])
        operands = [args[0].clone(), *args[1:]] if is_in_place else args
        result = func(*args, **kwargs)
        if name in ("_unsafe_view", "squeeze_", "unsqueeze_"):
            return result
        if name == "equal" and self._compare_alike_for_any_input(*args):
            return result
        if not isinstance(result, Tensor):
            raise StudyError(f"This model cannot be exported, because what it does depends on its input ({name}).")
        if result.numel():
            call = Call(self._graph, self.read, self.varies, operands, kwargs, result)
            self._write(result, translated(name.rstrip("_"), call))
        return result

    def varies(self, item: object) -> bool:
        return isinstance(item, Tensor) and item.numel() > 0 and item.untyped_storage().data_ptr() in self._values

    def read(self, tensor: Tensor) -> str:
        """Its present value in the graph."""
        graph = self._graph
        compact = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
        if not self.varies(tensor):
            value = graph.constant(compact)
        elif _is_whole(compact):
            value = graph.reshaped(self._flat(tensor), compact.shape)
        else:
            value = graph("Gather", self._flat(tensor), graph.constant(_positions(compact)))
        return value if compact.shape == tensor.shape else graph("Expand", value, graph.whole(tensor.shape))

    def _compare_alike_for_any_input(self, a: Tensor, b: Tensor) -> bool:
        """GPyTorch's kernels ask whether their two sets of points are the same one."""
        return a.shape != b.shape or self._graph.original(self.read(a)) == self._graph.original(self.read(b))

    def _flat(self, tensor: Tensor) -> str:
        if self.varies(tensor):
            return self._values[tensor.untyped_storage().data_ptr()][0]
        return self._graph.constant(tensor.as_strided([_size(tensor)], [1], 0))

    def _write(self, tensor: Tensor, value: str) -> None:
        flat = self._graph.reshaped(value, [-1])
        if not _is_whole(tensor):
            # A tensor in another order overwrites all its storage, whose present numbers are no constants.
            before = flat if tensor.numel() == _size(tensor) else self._flat(tensor)
            flat = self._graph("ScatterElements", before, self._graph.constant(_positions(tensor).flatten()), flat)
        self._values[tensor.untyped_storage().data_ptr()] = (flat, tensor)


def _size(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _is_whole(tensor: Tensor) -> bool:
    return tensor.is_contiguous() and tensor.numel() == _size(tensor)


def _positions(tensor: Tensor) -> Tensor:
    return torch.arange(_size(tensor)).as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
