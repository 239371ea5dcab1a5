"""While mfbo alone has some models, what it has worked out about them need not be checked again."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

from mfbo.models.core import ModelCore

T = TypeVar("T")

_kept: ContextVar[WeakKeyDictionary[ModelCore, dict[str, object]] | None] = ContextVar("custody", default=None)


@contextlib.contextmanager
def custody() -> Iterator[None]:
    """Within this, a model's modules, buffers and priors change only through its own methods."""
    token = _kept.set(WeakKeyDictionary() if (outer := _kept.get()) is None else outer)
    try:
        yield
    finally:
        _kept.reset(token)


def kept(model: ModelCore, name: str, make: Callable[[], T]) -> T:
    """What `make` gives. In custody it is called once, until the model has other runs or calls `forget`."""
    if (models := _kept.get()) is None:
        return make()
    if models.get(model, {}).get("runs") is not model.runs:
        models[model] = {"runs": model.runs}
    if name not in models[model]:
        models[model][name] = make()
    return cast(T, models[model][name])


def forget(model: ModelCore) -> None:
    if (models := _kept.get()) is not None:
        models.pop(model, None)
