"""A model's hyperparameters as one vector that is standard normal under the default priors."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.nn import Module

from mfbo.core.bridge import Sloped, pointwise
from mfbo.core.description import Description
from mfbo.core.place import Place
from mfbo.core.sketch import IndescribableError
from mfbo.core.values import FreeValues, Link
from mfbo.kernels.binding import Values, frozen
from mfbo.kernels.constraints import LogScale, Share, constraint_of, value_array
from mfbo.kernels.priors import LOG_100, Prior
from mfbo.numerics.arrays import Array, as_array, as_tensor, at_least, module_of

_STEEPNESS = 100.0  # Of the wall.
_LEAST_LOGARITHM = -690.0  # Stands for that of a parameter which was set to zero.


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


class Hyperparameters:
    """Maps between the parameters of `model` and vectors `... x batch x P`.

    A parameter with `requires_grad=False` is left out, and so stays fixed. A GPyTorch prior on a
    parameter replaces the default. One with neither gets a wide prior around its present value.

    Attributes:
        roughening: One for each entry of a vector whose prior `roughens`, and zero for the others.
    """

    def __init__(self, model: Module, priors: Iterable[Prior], batch_shape: torch.Size, like: Tensor) -> None:
        self.batch_shape, self.size, self._place = batch_shape, 0, Place.of(like)
        self._slots: dict[tuple[Module | Tensor, str], Slot] = {}
        modules = dict(model.named_modules(remove_duplicate=False))
        for path, parameter in model.named_parameters(remove_duplicate=False):
            owner, _, name = path.rpartition(".")
            if parameter.requires_grad and parameter.numel() and (modules[owner], name) not in self._slots:
                slot = self._slots[modules[owner], name] = Slot(
                    modules[owner], name, parameter, len(batch_shape), self.size
                )
                self.size = slot.span.stop
        self._check(modules.values())
        self.has_own_priors = any(slot.own_prior is not None for slot in self._slots.values())
        by_key = {(prior.module, prior.name): prior for prior in priors}
        chosen = [_prior_for(slot, by_key.get((slot.module, slot.name))) for slot in self._slots.values()]
        table = np.zeros((4, self.size))
        for slot, prior in zip(self._slots.values(), chosen, strict=True):
            slot.unit = prior.unit
            floor = _LEAST_LOGARITHM if slot.link == Link.EXPONENTIAL else -np.inf
            table.T[slot.span] = (slot.own_prior is None, prior.wall, prior.roughens, floor)
        self._root, self._table = self._root_of(chosen), self._place.sent(table)
        self.roughening, self._floor = as_tensor(self._table[2]), as_tensor(self._table[3])
        self._mean = self._vector([prior.mean for prior in chosen])
        self._is_direct = all(
            slot.is_direct and not isinstance(slot.unit, Tensor) and slot.unit == 1 for slot in self._slots.values()
        )

    def values(self, theta: Tensor) -> Values:
        """The constrained values at `theta`, with its leading dimensions."""
        free, slots = self._free(theta), self._slots
        table = {key: slot.constrain(slot.within(free)) for key, slot in slots.items()}
        return lambda module, name: table[module, name] if (module, name) in table else frozen(module, name)

    def for_the_core(self, description: Description) -> FreeValues:
        """`values`, as the vector that a description takes.

        Raises:
            IndescribableError: If a parameter is bounded in a way of its own, or has a batch dimension of its own.
        """
        sources, links = np.full(description.count, -1.0), np.zeros(self.size)
        for start, size, _, owner, name in description.sources:
            if name and (slot := self._slots.get((owner, name))):
                if slot.shape.numel() != size:
                    raise IndescribableError
                sources[start : start + size] = range(slot.span.start, slot.span.stop)
                links[slot.span] = slot.link
        pairs = [slot.offset_and_scale() for slot in self._slots.values()]
        offsets, scales = map(self._vector, zip(*pairs, strict=True))
        mean, root, present = as_array(self._mean), as_array(self._root), description.vector(value_array)
        return FreeValues(mean, root, as_array(offsets), as_array(scales), links, sources, present, self._place)

    def log_prior(self, theta: Tensor, density_of_theta: bool = False) -> Tensor:
        """The log prior with the `wall`, up to a constant.

        As in GPyTorch, a user's prior counts as a density of the parameter itself when it is
        maximised. A sampler needs `density_of_theta`.
        """
        total = pointwise(self.default_prior, theta).squeeze(-1)
        for slot in self._slots.values():
            if slot.own_prior is not None:
                free = slot.within(self._free(theta))
                terms = [slot.own_prior.log_prob(slot.constrain(free)), slot.log_jacobian(free) * density_of_theta]
                total = total + sum(term.reshape(*total.shape, -1).sum(dim=-1) for term in terms)
        return total

    def wall(self, theta: Tensor) -> Tensor:
        """A penalty on values so extreme that they only arise when the likelihood has no maximum."""
        return pointwise(functools.partial(self.default_prior, is_normal=False), theta).squeeze(-1)

    def default_prior(self, theta: Array, is_normal: bool = True) -> Sloped:
        """`log_prior` without users' priors, `... x 1`. Unless it `is_normal`, it is only the wall."""
        pull, excess = (self._table[0] if is_normal else 0.0) * theta, at_least(abs(theta) - self._table[1], 0.0)
        value = -(pull * theta / 2 + _STEEPNESS * excess * excess).sum(-1)[..., None]
        return value, lambda: [-pull - 2 * _STEEPNESS * excess * module_of(theta).sign(theta)]

    def read(self) -> Tensor:
        """The vector of the parameters' present values."""
        return self.unpack(self._raws())

    def pack(self, theta: Tensor) -> Tensor:
        """The raw parameters at `theta`, end to end. Unlike `theta`, they do not depend on the priors."""
        return self._slot_by_slot(Slot.raw, self._free(theta))

    def unpack(self, raws: Tensor) -> Tensor:
        """The inverse of `pack`."""
        offset = self._slot_by_slot(Slot.free, raws.double()).maximum(self._floor) - self._mean
        return torch.linalg.solve_triangular(self._root, offset.unsqueeze(-1), upper=False).squeeze(-1)

    def write(self, theta: Tensor, held: Tensor | None = None) -> None:
        """Set the parameters to `theta`, which is `batch x P`, but for the models of the batch that are `held`."""
        packed = self.pack(theta)
        raws = as_array(packed if held is None else self._raws().where(held.to(theta.device)[..., None], packed))
        for slot in self._slots.values():
            as_array(slot.parameter)[...] = raws[..., slot.span].reshape(raws.shape[:-1] + tuple(slot.shape))

    def _raws(self) -> Tensor:
        raws = [slot.parameter.reshape(*self.batch_shape, -1) for slot in self._slots.values()]
        return torch.cat([self._mean[..., :0], *raws], dim=-1)

    def _root_of(self, priors: Sequence[Prior]) -> Tensor:
        """The lower factor of the free values' prior covariance, `batch x P x P`."""
        correlations, parents = np.zeros((self.size, self.size)), np.eye(self.size)
        stds = self._place.sent(np.zeros((*self.batch_shape, self.size, 1)))
        for slot, prior in zip(self._slots.values(), priors, strict=True):
            span = slot.span
            correlations[span, span] = _correlation_root(prior.correlation, span.stop - span.start)
            stds[..., span, :] = as_array(prior.std)[..., None, None] if isinstance(prior.std, Tensor) else prior.std
            if (parent := prior.parent and self._slots.get(prior.parent)) and parent.span.start < span.start:
                parents[span] += parents[parent.span]
        return as_tensor(self._place.sent(parents) @ (stds * self._place.sent(correlations)))

    def _free(self, theta: Tensor) -> Tensor:
        return self._mean + (self._root * theta.unsqueeze(-2)).sum(dim=-1)

    def _slot_by_slot(self, function: Callable[[Slot, Tensor], Tensor], vector: Tensor) -> Tensor:
        if self._is_direct:
            return vector
        parts = [function(slot, slot.within(vector)) for slot in self._slots.values()]
        return torch.cat([part.reshape(*vector.shape[:-1], -1) for part in parts], dim=-1)

    def _vector(self, parts: Iterable[Tensor | float]) -> Tensor:
        """`batch x P`, from something for each parameter that broadcasts to it."""
        vector = self._place.sent(np.zeros((*self.batch_shape, self.size)))
        for slot, part in zip(self._slots.values(), parts, strict=True):
            if isinstance(part, Tensor):
                vector[..., slot.span].reshape(slot.parameter.shape)[...] = as_array(part)
            else:
                vector[..., slot.span] = part
        return as_tensor(vector)

    def _check(self, modules: Iterable[Module]) -> None:
        for slot in self._slots.values():
            if slot.parameter.shape[: len(self.batch_shape)] != self.batch_shape:
                raise UnsupportedError(
                    f"The data have batch shape {tuple(self.batch_shape)}, but {type(slot.module).__name__}."
                    f"{slot.name} has shape {tuple(slot.parameter.shape)}. Give the kernel that batch_shape."
                )
        for module in modules:
            for name in own_priors(module):
                parameters = {name.removeprefix("raw_") for name, _ in module.named_parameters(recurse=False)}
                if name.removesuffix("_prior") not in parameters:
                    raise UnsupportedError(
                        f"A prior must be named after its parameter, as in 'lengthscale_prior'; got {name!r}."
                    )


def _prior_for(slot: Slot, default: Prior | None) -> Prior:
    is_bounded = slot.link == Link.LOGISTIC
    if default is not None and slot.own_prior is None and (default.on_logit or not is_bounded):
        return default
    present = slot.free(slot.parameter.detach().double())
    return Prior(slot.module, slot.name, present, 2.0 if is_bounded else LOG_100 / 2)


def _correlation_root(correlation: Tensor | float, size: int) -> np.ndarray:
    if not isinstance(correlation, Tensor):
        return _equally_correlated(correlation, size)
    identity = torch.eye(size, dtype=torch.float64, device="cpu")
    root: np.ndarray = torch.linalg.cholesky_ex(identity + correlation.cpu() * (1 - identity)).L.numpy()
    return root


@functools.lru_cache(maxsize=64)
def _equally_correlated(correlation: float, size: int) -> np.ndarray:
    return _correlation_root(torch.tensor(correlation, dtype=torch.float64, device="cpu"), size)
