"""torch's operators in ONNX's, and only in those that onnxruntime has in float64."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfbo.errors import StudyError
from mfbo.export.graph import Graph, check_size

OF_THE_SHAPE = {"empty_like", "zeros_like", "ones_like", "full_like", "new_empty", "new_zeros", "new_ones", "new_full"}
"""Operators that do not read their operand's values."""


@dataclass
class Call:
    """One use of an operator, with the result that torch gave."""

    g: Graph
    read: Callable[[Tensor], str]
    varies: Callable[[object], bool]
    args: Sequence[Any]
    options: Mapping[str, Any]
    result: Tensor

    def of(self, item: Tensor | float, dtype: torch.dtype | None = None) -> str:
        """An operand, by default in the result's type."""
        dtype = dtype or self.result.dtype
        if not isinstance(item, Tensor):
            return self.g.constant(item, dtype)
        return self.read(item) if item.dtype == dtype else self.g.cast(self.read(item), dtype)

    def __getitem__(self, position: int) -> str:
        return self.of(self.args[position])

    def given(self, position: int, name: str, default: Any = None) -> Any:
        return self.args[position] if position < len(self.args) else self.options.get(name, default)

    def times(self, value: str, option: str) -> str:
        factor = self.options.get(option, 1)
        return value if factor == 1 else self.g("Mul", value, self.of(factor))


def translated(name: str, call: Call) -> str:
    if name not in _OPERATORS:
        raise StudyError(f"This model cannot be exported, because it uses torch's {name}, which has no translation.")
    return _OPERATORS[name](call)


def _plain(operator: str, c: Call) -> str:
    return c.g(operator, *map(c.of, c.args))


def _compared(operator: str, c: Call) -> str:
    return c.g(operator, *(c.of(item, torch.result_type(*c.args)) for item in c.args))


def _reduced(operator: str, c: Call) -> str:
    axes, dtype = c.given(1, "dim"), torch.int32 if c.result.dtype == torch.bool else None
    axes = c.g.whole([axes] if isinstance(axes, int) else axes or range(c.args[0].dim()))
    value = c.g(operator, c.of(c.args[0], dtype), axes)
    return value if dtype is None else c.g.cast(value, torch.bool)


def _summed(c: Call) -> str:
    """onnxruntime sums whole numbers in floating point, which would spoil a hash."""
    if c.args[0].dtype != torch.int64 or c.given(1, "dim") != [-1]:
        return _reduced("ReduceSum", c)
    return functools.reduce(functools.partial(c.g, "Add"), map(c.read, c.args[0].unbind(-1)))


def _where(c: Call, condition: Tensor, chosen: Tensor | float, otherwise: Tensor) -> str:
    dtype = torch.int32 if c.result.dtype == torch.bool else None
    value = c.g("Where", c.read(condition), c.of(chosen, dtype), c.of(otherwise, dtype))
    return value if dtype is None else c.g.cast(value, torch.bool)


def _clamped(c: Call) -> str:
    value = c[0]
    for operator, bound in (("Max", c.given(1, "min")), ("Min", c.given(2, "max"))):
        value = value if bound is None else c.g(operator, value, c.of(bound))
    return value


def _solved(c: Call) -> str:
    factor, right = c.args
    if c.varies(factor):
        raise StudyError("This model cannot be exported, because it solves a system of its own for each point.")
    check_size(factor.numel() * factor.element_size())  # Before the inverse is paid for.
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype)
    inverse = c.of(torch.linalg.solve_triangular(factor, identity, upper=c.options["upper"]))
    return c.g("MatMul", *((inverse, c.of(right)) if c.options.get("left", True) else (c.of(right), inverse)))


def _indexed(c: Call) -> str:
    source, indices = c.args
    if not any(map(c.varies, indices)):
        places = torch.ops.aten.index(torch.arange(source.numel()).view(source.shape), indices)
        return c.g("Gather", c.g.reshaped(c[0], [-1]), c.g.constant(places))
    if any(index is not None for index in indices[:-1]) or indices[-1].dtype == torch.bool:
        raise StudyError("This model cannot be exported, because it picks entries by its input.")
    return c.g("Gather", c[0], c.read(indices[-1]), axis=len(indices) - 1)


def _put(c: Call) -> str:
    target, indices, values = c.args[:3]
    if any(map(c.varies, indices)) or c.given(3, "accumulate"):
        raise StudyError("This model cannot be exported, because it sets entries by its input.")
    places = torch.ops.aten.index(torch.arange(target.numel()).view(target.shape), indices)
    flat = (c.g.reshaped(value, [-1]) for value in (c[0], c.of(places, torch.int64), c.of(values.expand(places.shape))))
    return c.g("ScatterElements", *flat)


def _distances(c: Call) -> str:
    if c.given(2, "p", 2) != 2:
        raise StudyError("This model cannot be exported, because it uses a distance that is not Euclid's.")
    gaps = c.g("Sub", c.of(c.args[0].unsqueeze(-2)), c.of(c.args[1].unsqueeze(-3)))
    return c.g("Sqrt", c.g("ReduceSum", c.g("Mul", gaps, gaps), c.g.whole([-1])))


def _softmax(c: Call) -> str:
    axes = c.g.whole([c.args[1]])
    weights = c.g("Exp", c.g("Sub", c[0], c.g("ReduceMax", c[0], axes)))
    return c.g("Div", weights, c.g("ReduceSum", weights, axes))


def _padded(c: Call) -> str:
    pads = [*c.args[1], *[0] * (2 * c.result.dim() - len(c.args[1]))]
    return c.g("Pad", c[0], c.g.whole([*pads[-2::-2], *pads[::-2]]), c.of(c.given(2, "value", 0)))


def _made_finite(c: Call) -> str:
    largest = torch.finfo(c.result.dtype).max
    value = c.g("Where", c.g("Equal", c[0], c[0]), c[0], c.of(c.given(1, "nan") or 0))
    for sign, given in ((1, c.given(2, "posinf")), (-1, c.given(3, "neginf"))):
        is_infinite = c.g("Equal", value, c.of(sign * math.inf))
        value = c.g("Where", is_infinite, c.of(sign * largest if given is None else given), value)
    return value


def _sinh(c: Call) -> str:
    return c.g("Div", c.g("Sub", c.g("Exp", c[0]), c.g("Exp", c.g("Neg", c[0]))), c.of(2))


def _joined(c: Call, parts: Sequence[Tensor]) -> str:
    return c.g("Concat", *(c.of(part) for part in parts if part.numel()), axis=c.given(1, "dim", 0))


def _product_added(c: Call) -> str:
    return c.g("Add", c.times(c[0], "beta"), c.times(c.g("MatMul", c[1], c[2]), "alpha"))


_PLAIN = {
    "abs": "Abs", "neg": "Neg", "exp": "Exp", "log": "Log", "sqrt": "Sqrt", "reciprocal": "Reciprocal", "tanh": "Tanh",
    "round": "Round", "floor": "Floor", "sign": "Sign", "sin": "Sin", "mul": "Mul", "div": "Div", "pow": "Pow",
    "maximum": "Max", "minimum": "Min", "clamp_min": "Max", "clamp_max": "Min", "mm": "MatMul", "bmm": "MatMul",
    "mv": "MatMul", "dot": "MatMul", "clone": "Identity", "_to_copy": "Identity", "bitwise_and": "And",
    "bitwise_or": "Or", "bitwise_not": "Not", "logical_not": "Not",
}  # fmt: skip
_COMPARISONS = {"eq": "Equal", "lt": "Less", "le": "LessOrEqual", "gt": "Greater", "ge": "GreaterOrEqual"}
_REDUCTIONS = {
    "mean": "ReduceMean", "prod": "ReduceProd", "amax": "ReduceMax", "amin": "ReduceMin",
    "any": "ReduceMax", "all": "ReduceMin",
}  # fmt: skip
_OPERATORS: dict[str, Callable[[Call], str]] = {
    **{name: functools.partial(_plain, operator) for name, operator in _PLAIN.items()},
    **{name: functools.partial(_compared, operator) for name, operator in _COMPARISONS.items()},
    **{name: functools.partial(_reduced, operator) for name, operator in _REDUCTIONS.items()},
    "sum": _summed,
    "add": lambda c: c.g("Add", c[0], c.times(c[1], "alpha")),
    "sub": lambda c: c.g("Sub", c[0], c.times(c[1], "alpha")),
    "rsub": lambda c: c.g("Sub", c[1], c.times(c[0], "alpha")),
    "addcmul": lambda c: c.g("Add", c[0], c.times(c.g("Mul", c[1], c[2]), "value")),
    "addmm": _product_added,
    "baddbmm": _product_added,
    "lerp": lambda c: c.g("Add", c[0], c.g("Mul", c[2], c.g("Sub", c[1], c[0]))),
    "rsqrt": lambda c: c.g("Reciprocal", c.g("Sqrt", c[0])),
    "exp2": lambda c: c.g("Exp", c.g("Mul", c[0], c.of(math.log(2)))),
    "log1p": lambda c: c.g("Log", c.g("Add", c[0], c.of(1))),
    "expm1": lambda c: c.g("Sub", c.g("Exp", c[0]), c.of(1)),
    "sigmoid": lambda c: c.g("Reciprocal", c.g("Add", c.of(1), c.g("Exp", c.g("Neg", c[0])))),
    "relu": lambda c: c.g("Max", c[0], c.of(0)),
    "sinh": _sinh,
    "hypot": lambda c: c.g("Sqrt", c.g("Add", c.g("Mul", c[0], c[0]), c.g("Mul", c[1], c[1]))),
    "nan_to_num": _made_finite,
    "erf": lambda c: c.g.cast(c.g("Erf", c.of(c.args[0], torch.float32)), c.result.dtype),
    "ne": lambda c: c.g("Not", _compared("Equal", c)),
    "where": lambda c: _where(c, *c.args),
    "masked_fill": lambda c: _where(c, c.args[1], c.args[2], c.args[0]),
    "clamp": _clamped,
    "copy": lambda c: c.of(c.args[1].expand(c.result.shape)),
    "fill": lambda c: c.g("Expand", c[1], c.g.whole(c.result.shape)),
    "cat": lambda c: _joined(c, c.args[0]),
    "stack": lambda c: _joined(c, [part.unsqueeze(c.given(1, "dim", 0)) for part in c.args[0]]),
    "constant_pad_nd": _padded,
    "index": _indexed,
    "index_put": _put,
    "index_select": lambda c: c.g("Gather", c[0], c.read(c.args[2]), axis=c.args[1]),
    "gather": lambda c: c.g("GatherElements", c[0], c.read(c.args[2]), axis=c.args[1]),
    "argmin": lambda c: c.g("ArgMin", c.read(c.args[0]), axis=c.args[1]),
    "argmax": lambda c: c.g("ArgMax", c.read(c.args[0]), axis=c.args[1]),
    "linalg_solve_triangular": _solved,
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "_softmax": _softmax,
}
