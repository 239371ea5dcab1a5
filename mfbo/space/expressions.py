"""Inequalities written as text. They are parsed into tensor operations, and never run as Python."""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable

import torch
from torch import Tensor

from mfbo.checks import known_name
from mfbo.space.inputs import Inputs

MAX_LENGTH = 2000
MAX_DEPTH = 120

Function = Callable[[Tensor], Tensor]
"""From `... x d` points in the user's units, with a category as its position, to `...` values."""

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: torch.pow,
    ast.Mod: torch.remainder,
}
_ROOTS_AND_LOGS = ("abs", "floor", "ceil", "sqrt", "exp", "log", "log2", "log10")
_TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
_OF_ONE = {name: getattr(torch, name) for name in (*_ROOTS_AND_LOGS, *_TRIGONOMETRIC)}
_OF_SEVERAL = {"min": torch.minimum, "max": torch.maximum, "hypot": torch.hypot}
_CONSTANTS = {"pi": math.pi, "e": math.e}
_SPELLINGS = {"^": "**", "\u2264": "<=", "\u2265": ">=", "\u2212": "-", "\u00d7": "*", "\n": " "}
_STRICTLY = 1e-12  # Of the two sides' size.


def slacks_of(text: str, inputs: Inputs) -> list[Function]:
    """One function for each inequality in the text, which is at least zero where that holds."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"An entry of allowed may have at most {MAX_LENGTH} characters; got {len(text)}.")
    try:
        return _Parser(inputs).parse(text)
    except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
        raise ValueError(f"allowed has {text[:200]!r}, which cannot be read: {getattr(error, 'msg', error)}.") from None
    except ValueError as error:
        raise ValueError(f"allowed has {text[:200]!r}: {error}") from None


class _Parser:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._columns = {name: i for i, name in enumerate(inputs.names)}

    def parse(self, text: str) -> list[Function]:
        """Names are replaced first, so that one may hold spaces or be one of Python's own words."""
        names = "|".join(map(re.escape, sorted(self._inputs.names, key=len, reverse=True)))
        spellings = "|".join(map(re.escape, _SPELLINGS))
        tokens = rf"""("[^"]*"|'[^']*')|(?<![\w.])({names})(?![\w(])|({spellings})"""
        source = re.sub(tokens, lambda m: m[1] or (f"_input_{self._columns[m[2]]}" if m[2] else _SPELLINGS[m[3]]), text)
        return self._condition(ast.parse(source.strip(), mode="eval").body, 0)

    def _condition(self, node: ast.expr, depth: int) -> list[Function]:
        if isinstance(node, ast.BoolOp):
            parts = [self._condition(value, _deeper(depth)) for value in node.values]
            if isinstance(node.op, ast.And):
                return [slack for part in parts for slack in part]
            return [_reduced(torch.fmax, [_reduced(torch.minimum, part) for part in parts])]
        if not isinstance(node, ast.Compare):
            raise ValueError("it must be an inequality, such as w >= 5 * t.")
        sides = [node.left, *node.comparators]
        return [self._comparison(*triple, depth) for triple in zip(sides, node.ops, sides[1:], strict=False)]

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr, depth: int) -> Function:
        if isinstance(sign, ast.Eq | ast.NotEq):
            return self._equality(left, right, isinstance(sign, ast.Eq), depth)
        if not isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
            raise ValueError("only <, <=, >, >=, == and != can compare.")
        less, more = (
            self._value(side, depth)
            for side in ((left, right) if isinstance(sign, ast.Lt | ast.LtE) else (right, left))
        )
        if isinstance(sign, ast.LtE | ast.GtE):
            return lambda X: more(X) - less(X)
        return lambda X: more(X) - less(X) - _STRICTLY * (more(X).abs() + less(X).abs()) - 1e-300

    def _equality(self, left: ast.expr, right: ast.expr, is_equal: bool, depth: int) -> Function:
        """Between a category and one of its values, or between whole numbers."""
        left, right = (right, left) if self._column(right) in self._inputs.categories else (left, right)
        column = self._column(left)
        if column in self._inputs.categories and isinstance(right, ast.Constant):
            position = self._inputs.categories[column].position(right.value, self._inputs.names[column])
            return lambda X: ((X[..., column].round() == position) == is_equal).double() - 0.5
        used = {self._column(node) for side in (left, right) for node in ast.walk(side)} - {None}
        if not used <= set(self._inputs.integers):
            raise ValueError("an equality of continuous inputs leaves no volume. Work one input out from the others.")
        first, second = self._value(left, depth), self._value(right, depth)
        return lambda X: ((first(X) == second(X)) == is_equal).double() - 0.5

    def _value(self, node: ast.expr, depth: int) -> Function:
        depth = _deeper(depth)
        if (column := self._column(node)) is not None:
            if column in self._inputs.categories:
                raise ValueError(f"{self._inputs.names[column]!r} is categorical, so only == and != take it.")
            return lambda X: X[..., column]
        if isinstance(node, ast.Name) and node.id not in _CONSTANTS:
            known_name(node.id, self._inputs.names, "an input")
        if isinstance(node, ast.Name) or (isinstance(node, ast.Constant) and type(node.value) in (int, float)):
            number = _CONSTANTS[node.id] if isinstance(node, ast.Name) else float(node.value)  # type: ignore[arg-type]
            return lambda X: X.new_full(X.shape[:-1], number)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            inner, factor = self._value(node.operand, depth), -1 if isinstance(node.op, ast.USub) else 1
            return lambda X: factor * inner(X)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _reduced(_OPERATORS[type(node.op)], [self._value(node.left, depth), self._value(node.right, depth)])  # type: ignore[arg-type]
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            name = known_name(node.func.id, [*_OF_ONE, *_OF_SEVERAL], "a known function")
            arguments = [self._value(argument, depth) for argument in node.args]
            if name in _OF_SEVERAL and len(arguments) > 1:
                return _reduced(_OF_SEVERAL[name], arguments)
            if name in _OF_ONE and len(arguments) == 1:
                return lambda X: _OF_ONE[name](arguments[0](X))
            raise ValueError(f"{name} cannot take {len(arguments)} argument(s).")
        raise ValueError("only numbers, inputs, arithmetic, powers and the usual functions can be used.")

    def _column(self, node: ast.AST) -> int | None:
        match = re.fullmatch(r"_input_(\d+)", node.id) if isinstance(node, ast.Name) else None
        return int(match[1]) if match and int(match[1]) < len(self._inputs) else None


def _reduced(join: Callable[[Tensor, Tensor], Tensor], parts: list[Function]) -> Function:
    return lambda X: functools.reduce(join, (part(X) for part in parts))


def _deeper(depth: int) -> int:
    if depth >= MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep.")
    return depth + 1
