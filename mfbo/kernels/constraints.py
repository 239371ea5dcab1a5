"""The two constraints that mfbo's own parameters have. Their class tells their bounds, with no tensor to read."""

import torch
from gpytorch.constraints import Interval, Positive
from torch.nn import Module

from mfbo.numerics.arrays import Array, as_array, module_of, special_of


class LogScale(Positive):
    """A positive parameter that is stored as its logarithm, so that any unit is as good as another."""

    def __init__(self) -> None:
        super().__init__(transform=torch.exp, inv_transform=torch.log)


class Share(Interval):
    """A parameter between zero and one, which is stored as its logit."""

    def __init__(self) -> None:
        super().__init__(0.0, 1.0)


def constraint_of(module: Module, name: str) -> Interval | None:
    """The GPyTorch constraint on a raw parameter, if it has one."""
    return getattr(module, f"{name}_constraint", None)


def value_array(module: Module, name: str) -> Array:
    """A parameter's present value, in its own precision. It may share the parameter's memory."""
    raw, constraint = getattr(module, name), constraint_of(module, name)
    if type(constraint) is LogScale:
        return module_of(array := as_array(raw)).exp(array)
    if type(constraint) is Share:
        return special_of(array := as_array(raw)).expit(array)
    return as_array(raw if constraint is None else constraint.transform(raw))
