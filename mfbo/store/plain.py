"""Typed state as the JSON that a study stores, and back."""

import dataclasses
import types
import typing
from typing import Any, TypeVar

T = TypeVar("T")


def as_plain(value: object) -> Any:
    """Dataclasses become dicts by field. Long lists of numbers are shared, not copied."""
    if dataclasses.is_dataclass(value):
        return {field.name: as_plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, list) and value and dataclasses.is_dataclass(value[0]):
        return list(map(as_plain, value))
    return value


def from_plain(cls: type[T], data: Any) -> T:
    """The inverse of `as_plain`. A field that the data lack gets its default, so adding one needs no migration."""
    hints = {field.name: field.type for field in dataclasses.fields(typing.cast(Any, cls))}
    return cls(**{name: _typed(hints[name], value) for name, value in data.items() if name in hints})


def _typed(hint: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if value is None:
        return None
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return from_plain(hint, value)
    if origin in (types.UnionType, typing.Union):
        return _typed(arguments[0], value) if arguments[1:] == (types.NoneType,) else value
    if origin is tuple:
        return tuple(value)
    if origin is list and (dataclasses.is_dataclass(arguments[0]) or typing.get_origin(arguments[0]) is tuple):
        return [_typed(arguments[0], item) for item in value]
    return value
