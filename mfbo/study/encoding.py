"""A study's definition as plain data, and back. Only the classes listed here are ever built from a file."""

import contextlib
import inspect
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.stats
import torch

from mfbo.errors import StudyError
from mfbo.fidelities import FIDELITIES
from mfbo.goals import GOALS
from mfbo.space.distributions import quantile_bands
from mfbo.space.inputs import Categorical, Integer, Real
from mfbo.space.marginals import Copula, Normal
from mfbo.space.outputs import Output
from mfbo.tables.samples import with_joint_samples

_OWN: dict[str, Any] = {
    cls.__name__: cls for cls in (Real, Integer, Categorical, Normal, Copula, Output, *FIDELITIES, *GOALS)
}
_UNIVARIATE = (scipy.stats.rv_continuous, scipy.stats.rv_discrete)
_OPAQUE = {"kind": "object"}


def describe(value: Any, name: str) -> Any:
    """`value` as JSON. What is not data becomes a request for the argument `name`.

    Such a request has an outline of what was given, which a resumed study is compared with.
    """
    try:
        return _describe(value, name)
    except _NotData:
        outline = _outline(value, name)
        return {"kind": "supplied", "name": name} | ({} if outline == _OPAQUE else {"outline": outline})


def _outline(value: object, name: str) -> object:
    """The parts of `value` that are data, and some quantiles of each distribution that is not."""
    with contextlib.suppress(_NotData):
        return _describe(value, name)
    if isinstance(value, list | tuple):
        return _outline(dict(enumerate(value)), name)
    if isinstance(value, Mapping):
        return {"kind": "dict", "items": [[_outline(k, name), _outline(v, name)] for k, v in value.items()]}
    # A prior in model_options is a distribution too, but need not have quantiles or samples.
    with contextlib.suppress(ValueError, TypeError, RuntimeError):
        if (bands := quantile_bands(value)) is not None and np.isfinite(bands).all():
            return {"kind": "quantiles", "bands": bands.T.tolist()}
    return _OPAQUE


class _NotData(Exception):
    pass


def _describe(value: Any, name: str) -> Any:
    kind = type(value).__name__
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        return value.tolist()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if _OWN.get(kind) is type(value):
        return {
            "kind": kind,
            **{key: describe(getattr(value, key), key) for key in inspect.signature(type(value)).parameters},
        }
    if isinstance(value, list | tuple):
        items = [_describe(item, name) for item in value]
        return items if isinstance(value, list) else {"kind": "tuple", "items": items}
    if hasattr(value, "columns"):
        value = {tuple(value.columns): value.to_numpy()}
    if isinstance(value, Mapping):
        pairs = with_joint_samples(value).items()
        return {"kind": "dict", "items": [[_describe(k, name), _describe(v, name)] for k, v in pairs]}
    family = getattr(value, "dist", None)
    if isinstance(family, _UNIVARIATE) and type(getattr(scipy.stats, value.dist.name, None)) is type(family):
        return {
            "kind": "scipy",
            "family": value.dist.name,
            "args": _describe(value.args, name),
            "kwds": _describe(value.kwds, name),
        }
    if kind == "multivariate_normal_frozen":
        return _describe_normal(value.mean, value.cov)
    if isinstance(value, torch.distributions.MultivariateNormal):
        return _describe_normal(value.mean, value.covariance_matrix)
    if isinstance(value, torch.distributions.Independent):
        return _describe(value.base_dist, name)
    if isinstance(value, torch.distributions.Distribution) and getattr(torch.distributions, kind, None) is type(value):
        names = [key for key in value.arg_constraints if key != "logits"]
        if names and set(names) <= set(inspect.signature(type(value)).parameters):
            arguments = {key: getattr(value, key) for key in names}
            double = all(t.dtype == torch.float64 for t in arguments.values())
            data = {"kind": "torch", "family": kind, "double": double, "kwds": _describe(arguments, name)}
            # Some families have further arguments, which they do not list.
            with contextlib.suppress(TypeError, ValueError):
                revive(data, {})
                return data
    raise _NotData


def _describe_normal(mean: Any, covariance: Any) -> Any:
    return {"kind": "multivariate normal", "mean": mean.tolist(), "covariance": covariance.tolist()}


def revive(data: Any, supplied: Mapping[str, Any]) -> Any:
    """The inverse of `describe`."""
    if not isinstance(data, dict):
        return [revive(item, supplied) for item in data] if isinstance(data, list) else data
    if (kind := data["kind"]) == "supplied":
        return supplied[data["name"]]
    fields = {key: revive(value, supplied) for key, value in data.items() if key != "kind"}
    if kind in ("tuple", "dict"):
        return tuple(fields["items"]) if kind == "tuple" else dict(fields["items"])
    if kind == "table":
        return json.loads(fields["columns"])
    if kind == "multivariate normal":
        return scipy.stats.multivariate_normal(fields["mean"], fields["covariance"], allow_singular=True)
    if kind == "scipy" and isinstance(family := getattr(scipy.stats, fields["family"], None), _UNIVARIATE):
        return family(*fields["args"], **fields["kwds"])
    if kind == "torch":
        cls = getattr(torch.distributions, fields["family"], None)
        if isinstance(cls, type) and issubclass(cls, torch.distributions.Distribution):
            dtype = torch.float64 if fields["double"] else torch.float32
            return cls(**{key: torch.tensor(value, dtype=dtype) for key, value in fields["kwds"].items()})  # type: ignore[arg-type]
    if kind not in _OWN:
        raise StudyError(
            f"The study's definition holds a {fields.get('family', kind)!r}, which this mfbo does not know."
        )
    return _OWN[kind](**fields)


def with_defaults(data: Any, constructor: Any = None) -> Any:
    """A stored description, with the default of each keyword that was added since it was written.

    Args:
        constructor: What the keys of `data` itself are arguments of, if it names no kind.
    """
    if isinstance(data, list):
        return [with_defaults(item) for item in data]
    if not isinstance(data, dict):
        return data
    constructor = constructor or _OWN.get(data.get("kind", ""))
    parameters = inspect.signature(constructor).parameters.values() if constructor else ()
    defaults = {p.name: describe(p.default, p.name) for p in parameters if p.default is not p.empty}
    stored = {key: with_defaults(value) for key, value in data.items()}
    return stored | {key: value for key, value in defaults.items() if key not in stored}
