"""One parameter of a model, and its map from the real line."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from mfbo.core.sketch import IndescribableError
from mfbo.core.values import Link
from mfbo.kernels.constraints import LogScale, Share, constraint_of


def own_priors(module: Module) -> dict[str, Any]:
    """The GPyTorch priors on a module's own parameters, by name."""
    return {name: prior for name, (prior, *_) in vars(module).get("_priors", {}).items()}


class Slot:
    """The map is the exponential if the parameter has only a lower bound, and else its constraint's own.

    Attributes:
        span: Its entries in the vector of all.
        unit: An unconstrained parameter is so many times its free value.
        is_direct: Whether the raw parameter is the free value, times the unit.
    """

    def __init__(self, module: Module, name: str, parameter: Tensor, batch_dims: int, start: int) -> None:
        self.module, self.name, self.parameter = module, name, parameter
        self.shape = parameter.shape[batch_dims:]
        self.span = slice(start, start + self.shape.numel())
        self.constraint: Any = constraint_of(module, name)
        self.unit: Tensor | float = 1.0
        self.own_prior = own_priors(module).get(f"{name.removeprefix('raw_')}_prior")
        self._is_known = type(self.constraint) in (LogScale, Share)
        if self.constraint is None:
            self.link = Link.IDENTITY
        else:
            is_open = type(self.constraint) is LogScale if self._is_known else self.constraint.upper_bound.isinf().all()
            self.link = Link.EXPONENTIAL if is_open else Link.LOGISTIC
        self.is_direct = self._is_known or self.link != Link.EXPONENTIAL

    def constrain(self, free: Tensor) -> Tensor:
        if self.link == Link.EXPONENTIAL:
            return free.exp() if self._is_known else self.constraint.lower_bound.double() + free.exp()
        return free * self.unit if self.constraint is None else self.constraint.transform(free)

    def offset_and_scale(self) -> tuple[Tensor | float, Tensor | float]:
        """`constrain` is the offset plus the scale times the link."""
        if self._is_known or self.constraint is None:
            return 0.0, self.unit
        lower, upper = self.constraint.lower_bound, self.constraint.upper_bound
        if self.link == Link.EXPONENTIAL:
            return lower, 1.0
        probe = torch.ones_like(lower)
        if not self.constraint.transform(probe).equal(probe.sigmoid() * (upper - lower) + lower):
            raise IndescribableError
        return lower, upper - lower

    def free(self, raw: Tensor) -> Tensor:
        if self.is_direct:
            return raw / self.unit
        return (self.constraint.transform(raw) - self.constraint.lower_bound.double()).clamp_min(1e-300).log()

    def raw(self, free: Tensor) -> Tensor:
        return free * self.unit if self.is_direct else self.constraint.inverse_transform(self.constrain(free))

    def log_jacobian(self, free: Tensor) -> Tensor:
        if self.link == Link.EXPONENTIAL:
            return free
        softplus = torch.nn.functional.softplus
        return torch.zeros_like(free) if self.constraint is None else -softplus(free) - softplus(-free)

    def within(self, vector: Tensor) -> Tensor:
        """Its entries of `... x P` vectors, in the parameter's shape."""
        return vector[..., self.span].reshape(vector.shape[:-1] + self.shape)
