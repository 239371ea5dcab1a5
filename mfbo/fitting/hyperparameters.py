"""A model's hyperparameters as one vector that is standard normal under the default priors."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.nn import Module

from mfbo.core.description import Description
from mfbo.core.sketch import IndescribableError
from mfbo.core.values import FreeValues, Link
from mfbo.kernels.binding import Values, constraint_of, frozen
from mfbo.kernels.priors import LOG_100, Prior
from mfbo.numerics.arrays import (
    as_array,
)


def _own_priors(module: Module) -> dict[str, Any]:
    """The GPyTorch priors on a module's own parameters, by name."""
    return {name: prior for name, (prior, *_) in getattr(module, "_priors", {}).items()}


def _kinds_of_bound(constraints: list[Any], like: Tensor) -> list[list[bool]]:
    """For each constraint, whether it has only a lower bound, and whether that is not zero. In one download."""
    rows = [
        like.new_zeros(2, dtype=torch.bool)
        if constraint is None
        else torch.stack([constraint.upper_bound.isinf().all(), constraint.lower_bound.any()])
        for constraint in constraints
    ]
    return torch.stack(rows).tolist() if rows else []


class _Slot:
    """One parameter, and its map from the real line: the exponential if it has only a lower bound."""

    def __init__(self, module: Module, name: str, batch_dims: int, is_open: bool, is_shifted: bool) -> None:
        self.module, self.name = module, name
        self.parameter: Tensor = getattr(module, name)
        self.shape = self.parameter.shape[batch_dims:]
        self.constraint = constraint_of(module, name)
        self.unit: Tensor | float = 1.0
        self.lower: Tensor | None = self.constraint.lower_bound.double() if is_open else None
        self._shifted = is_shifted
        self.own_prior: Any = _own_priors(module).get(f"{name.removeprefix('raw_')}_prior")

    def constrain(self, free: Tensor) -> Tensor:
        if self.lower is not None:
            return self.lower + free.exp() if self._shifted else free.exp()
        return free * self.unit if self.constraint is None else self.constraint.transform(free)

    @property
    def kind(self) -> Link:
        return Link.EXPONENTIAL if self.lower is not None else Link.LOGISTIC if self.constraint else Link.IDENTITY

    def offset_and_scale(self) -> tuple[Tensor | float, Tensor | float]:
        """`constrain` is the offset plus the scale times the link."""
        if self.lower is not None:
            return self.lower, 1.0
        if self.constraint is None:
            return 0.0, self.unit
        lower, upper = self.constraint.lower_bound, self.constraint.upper_bound
        probe = torch.ones_like(lower)
        if not self.constraint.transform(probe).equal(probe.sigmoid() * (upper - lower) + lower):
            raise IndescribableError
        return lower, upper - lower

    def free(self, raw: Tensor) -> Tensor:
        if self.lower is not None:
            return (self.constraint.transform(raw) - self.lower).clamp_min(1e-300).log()
        return raw / self.unit

    def raw(self, free: Tensor) -> Tensor:
        return free * self.unit if self.lower is None else self.constraint.inverse_transform(self.constrain(free))

    def log_jacobian(self, free: Tensor) -> Tensor:
        if self.lower is not None:
            return free
        softplus = torch.nn.functional.softplus
        return torch.zeros_like(free) if self.constraint is None else -softplus(free) - softplus(-free)


class Hyperparameters:
    """Maps between the parameters of `model` and vectors `... x batch x P`.

    A parameter with `requires_grad=False` is left out, and so stays fixed. A GPyTorch prior on a
    parameter replaces the default. One with neither gets a wide prior around its present value.

    Attributes:
        roughening: One for each entry of a vector whose prior `roughens`, and zero for the others.
    """

    def __init__(self, model: Module, priors: Iterable[Prior], batch_shape: torch.Size, like: Tensor) -> None:
        self.batch_shape = batch_shape
        free = [
            (module, name)
            for module in model.modules()
            for name, parameter in module.named_parameters(recurse=False)
            if parameter.requires_grad and parameter.numel()
        ]
        kinds = _kinds_of_bound([constraint_of(*key) for key in free], like)
        self._slots = [_Slot(*key, len(batch_shape), *kind) for key, kind in zip(free, kinds, strict=True)]
        self._check(model)
        self._sizes = [slot.shape.numel() for slot in self._slots]
        self.size = sum(self._sizes)
        self._mean = like.new_zeros(*batch_shape, self.size, dtype=torch.float64)
        self._root = self._mean.new_zeros(self.size, self.size)
        self._default, self._wall = self._mean.new_ones(2, self.size)
        self.roughening = self._mean.new_zeros(self.size)
        by_key = {(prior.module, prior.name): prior for prior in priors}
        spans: dict[tuple[Module, str], slice] = {}
        start = 0
        for slot, size in zip(self._slots, self._sizes, strict=True):
            key, span = (slot.module, slot.name), slice(start, start + size)
            spans[key], start = span, start + size
            prior = by_key.get(key)
            bounded = slot.lower is None and slot.constraint is not None
            if prior is None or slot.own_prior is not None or (bounded and not prior.on_logit):
                prior = Prior(*key, slot.free(slot.parameter.detach().double()), 2.0 if bounded else LOG_100 / 2)
            slot.unit = prior.unit
            self._mean[..., span] = (self._mean.new_zeros(slot.parameter.shape) + prior.mean).view(*batch_shape, size)
            identity = torch.eye(size, dtype=torch.float64, device=like.device)
            self._root[span, span] = (
                prior.std * torch.linalg.cholesky_ex(identity + prior.correlation * (1 - identity)).L
            )
            if prior.parent in spans:
                self._root[span] += self._root[spans[prior.parent]]
            self._default[span], self._wall[span] = slot.own_prior is None, prior.wall
            self.roughening[span] = prior.roughens

    def values(self, theta: Tensor) -> Values:
        """The constrained values at `theta`, with its leading dimensions."""
        table = {(slot.module, slot.name): slot.constrain(free) for slot, free in self._split(theta)}
        return lambda module, name: table[module, name] if (module, name) in table else frozen(module, name)

    def for_the_core(self, description: Description) -> FreeValues:
        """`values`, as the vector that a description takes.

        Raises:
            IndescribableError: If a parameter is bounded in a way of its own, or has a batch dimension of its own.
        """
        place, like = description.place, self._mean
        starts = dict(zip(self._keys(), itertools.accumulate([0, *self._sizes]), strict=False))
        sizes = dict(zip(self._keys(), self._sizes, strict=True))
        places = np.zeros((self.size, description.count))
        for start, size, _, owner, name in description.sources:
            if name and (owner, name) in starts:
                if sizes[owner, name] != size:
                    raise IndescribableError
                places[starts[owner, name] + np.arange(size), start + np.arange(size)] = 1
        offsets, scales = like.new_zeros(2, *like.shape)
        for slot, start, size in zip(self._slots, starts.values(), self._sizes, strict=True):
            for whole, own in zip((offsets, scales), slot.offset_and_scale(), strict=True):
                if isinstance(own, Tensor) and own.numel() > 1:
                    own = own.expand(slot.parameter.shape).reshape(*self.batch_shape, size)
                whole[..., start : start + size] = own
        kinds = np.repeat([slot.kind for slot in self._slots], self._sizes)
        arrays = map(as_array, (self._mean, self._root, offsets, scales))
        return FreeValues(*arrays, kinds, places, description.vector(frozen), place)

    def _keys(self) -> list[tuple[Module | Tensor, str]]:
        return [(slot.module, slot.name) for slot in self._slots]

    def log_prior(self, theta: Tensor, density_of_theta: bool = False) -> Tensor:
        """The log prior, up to a constant.

        As in GPyTorch, a user's prior counts as a density of the parameter itself when it is
        maximised. A sampler needs `density_of_theta`.
        """
        total = -(theta.square() * self._default).sum(dim=-1) / 2
        if any(slot.own_prior is not None for slot in self._slots):
            for slot, free in self._split(theta):
                if slot.own_prior is not None:
                    terms = [slot.own_prior.log_prob(slot.constrain(free)), slot.log_jacobian(free) * density_of_theta]
                    total = total + sum(term.reshape(*total.shape, -1).sum(dim=-1) for term in terms)
        return total

    def wall(self, theta: Tensor) -> Tensor:
        """A penalty on values so extreme that they only arise when the likelihood has no maximum."""
        return -100 * (theta.abs() - self._wall).clamp_min(0).square().sum(dim=-1)

    def read(self) -> Tensor:
        """The vector of the parameters' present values."""
        raws = [slot.parameter.double().reshape(*self.batch_shape, -1) for slot in self._slots]
        return self.unpack(torch.cat([self._mean[..., :0], *raws], dim=-1))

    def pack(self, theta: Tensor) -> Tensor:
        """The raw parameters at `theta`, end to end. Unlike `theta`, they do not depend on the priors."""
        return torch.cat([slot.raw(free).reshape(*theta.shape[:-1], -1) for slot, free in self._split(theta)], dim=-1)

    def unpack(self, raws: Tensor) -> Tensor:
        """The inverse of `pack`."""
        frees = [slot.free(raw).reshape(*raws.shape[:-1], -1) for slot, raw in self._shaped(raws.double())]
        offset = torch.cat([raws[..., :0].double(), *frees], dim=-1) - self._mean
        return torch.linalg.solve_triangular(self._root, offset.unsqueeze(-1), upper=False).squeeze(-1)

    def write(self, theta: Tensor) -> None:
        """Set the parameters to `theta`, which is `batch x P`."""
        for slot, free in self._split(theta):
            slot.parameter.data.copy_(slot.raw(free))

    def _split(self, theta: Tensor) -> list[tuple[_Slot, Tensor]]:
        return self._shaped(self._mean + theta @ self._root.mT)

    def _shaped(self, vector: Tensor) -> list[tuple[_Slot, Tensor]]:
        parts = vector.split(self._sizes, dim=-1) if self._slots else ()
        return [(slot, p.reshape(p.shape[:-1] + slot.shape)) for slot, p in zip(self._slots, parts, strict=True)]

    def _check(self, model: Module) -> None:
        for slot in self._slots:
            if slot.parameter.shape[: len(self.batch_shape)] != self.batch_shape:
                raise UnsupportedError(
                    f"The data have batch shape {tuple(self.batch_shape)}, but {type(slot.module).__name__}."
                    f"{slot.name} has shape {tuple(slot.parameter.shape)}. Give the kernel that batch_shape."
                )
        for module in model.modules():
            parameters = {name.removeprefix("raw_") for name, _ in module.named_parameters(recurse=False)}
            for name in _own_priors(module):
                if name.removesuffix("_prior") not in parameters:
                    raise UnsupportedError(
                        f"A prior must be named after its parameter, as in 'lengthscale_prior'; got {name!r}."
                    )
