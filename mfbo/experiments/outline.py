"""What can be seen of a user's own objects, so that a stored experiment is not resumed with others."""

import functools
import hashlib
import inspect
import json
from collections.abc import Mapping

import torch


def outline(value: object) -> object:
    """As JSON. A function has only its name, and a module has its parts, its plain attributes and its tensors."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): outline(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(outline, value))
    if isinstance(value, functools.partial):
        return outline(value.func)
    if inspect.isroutine(value):
        return value.__name__
    if not isinstance(value, torch.nn.Module):
        return type(value).__name__
    parts = [(type(part).__name__, _plain_attributes(part)) for part in value.modules()]
    # Parameters are rounded, because another processor's may differ in the last digit.
    tensors = [[f"{number:.5g}" for number in own.flatten().tolist()] for own in value.state_dict().values()]
    return f"{type(value).__name__} {hashlib.sha256(json.dumps([parts, tensors]).encode()).hexdigest()[:8]}"


def _plain_attributes(module: torch.nn.Module) -> dict[str, object]:
    public = ((name, item) for name, item in sorted(vars(module).items()) if not name.startswith("_"))
    return {name: item for name, item in public if isinstance(item, int | float | str) and name != "training"}
