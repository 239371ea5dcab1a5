"""A GPyTorch kernel as a plain function of given hyperparameter values.

Values may have leading batch dimensions that the kernel lacks. That is how many starts, or many
posterior samples, go through one kernel at once. It also bypasses GPyTorch's lazy evaluation.
"""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, ProductKernel, RBFKernel, ScaleKernel
from torch import Tensor
from torch.nn import Module

from mfbo.core.polynomials import ONE
from mfbo.core.sketch import Columns, IndescribableError, Sketch, Term
from mfbo.kernels.constraints import LogScale, constraint_of, value_array
from mfbo.numerics.arrays import as_tensor, in_double
from mfbo.numerics.linalg import scaled
from mfbo.numerics.matern import correlation

MANY_PAIRS = 2**15
"""With so many pairs of points, it pays to find those for which a term is not zero. A device would wait for that."""

UNUSED = Positive()
"""GPyTorch makes a constraint for every kernel that is given none, even if it has no lengthscale."""

Values = Callable[[Module, str], Tensor]
"""From a module and the name of one of its raw parameters to that parameter's constrained value."""


Features = Any
"""What a covariance keeps of n points: `... x n x k` tensors, alone or in nested tuples."""

_PROBES, _APART = 2, 0.3  # The models of a trial batch, and how far apart their raw parameters are.


def map_features(function: Callable[[Tensor], Tensor], features: Features) -> Features:
    """Apply a function to each of the tensors."""
    if isinstance(features, Tensor):
        return function(features)
    return tuple(map_features(function, part) for part in features)


def rows_of(features: Features, rows: slice | Tensor) -> Features:
    """Those of some of the points."""
    return map_features(lambda tensor: tensor[..., rows, :], features)


class Covariance(NamedTuple):
    """A covariance function in two steps, so that the work on a fixed set of points is done once.

    `embed` maps `... x n x d` points to features, `cross` two sets of features to `... x n x m`
    covariances, and `diagonal` one set to variances that broadcast to `... x n`.
    """

    embed: Callable[[Tensor], Features]
    cross: Callable[[Features, Features], Tensor]
    diagonal: Callable[[Features], Tensor]

    def gram(self, X: Tensor) -> Tensor:
        features = self.embed(X)
        return self.cross(features, features)


def current(module: Module, name: str) -> Tensor:
    """The `Values` that modules hold now, with gradients."""
    raw, constraint = getattr(module, name), constraint_of(module, name)
    return raw if constraint is None else constraint.transform(raw)


def frozen(module: Module, name: str) -> Tensor:
    """A float64 copy of the `Values` that modules hold now."""
    return as_tensor(in_double(value_array(module, name)))


def log_scale() -> Positive:
    """The constraint for a positive parameter."""
    return LogScale()


class BindingKernel(Kernel):
    """A kernel that is a function of given values, for GPyTorch and for mfbo's models."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options if self.has_lengthscale else {"lengthscale_constraint": UNUSED, **options})

    def bind(self, values: Values, origin: Tensor) -> Covariance:
        """In torch's operators, so that its parts may be any kernels and autograd gives any derivative."""
        raise NotImplementedError

    def describe(self, sketch: Sketch, columns: Columns) -> list[Term]:
        """The same as terms for the core, which is far quicker."""
        raise IndescribableError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if params.get("last_dim_is_batch"):
            raise NotImplementedError(f"{type(self).__name__} does not support last_dim_is_batch.")
        origin = x2[..., :1, :].detach().sum(dim=-2, keepdim=True)
        covariance = self.bind(lambda module, name: current(module, name).to(x1), origin)
        if diag and (x1 is x2 or torch.equal(x1, x2)):
            return covariance.diagonal(covariance.embed(x1)) + x1.new_zeros(x1.shape[:-1])
        matrix = covariance.cross(covariance.embed(x1), covariance.embed(x2))
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


def bind(kernel: Kernel, values: Values, origin: Tensor) -> Covariance:
    """The covariance function of `kernel` at `values`.

    Distances are measured about `origin`, a `... x 1 x d` point near the data, so that inputs far
    from zero lose no digits.
    """
    columns = kernel.active_dims
    if columns is None:
        return _bind_all_columns(kernel, values, origin)
    inner = _bind_all_columns(kernel, values, origin[..., columns])
    return inner._replace(embed=lambda X: inner.embed(X[..., columns]))


def lazily(make: Callable[[], Covariance]) -> Covariance:
    """The covariance that `make` gives, once it is first used."""
    made: list[Covariance] = []

    def own() -> Covariance:
        made.extend([] if made else [make()])
        return made[0]

    return Covariance(lambda X: own().embed(X), lambda a, b: own().cross(a, b), lambda a: own().diagonal(a))


def stationary(origin: Tensor, lengthscale: Tensor, nu: float, blend: Tensor | None = None) -> Covariance:
    """A Matérn correlation, with `lengthscale` of shape `... x 1 x d`."""
    return Covariance(
        lambda X: (X - origin) / lengthscale,
        lambda z1, z2: correlation(z1, z2, nu, blend),
        lambda z: z.new_ones(z.shape[:-1]),
    )


def describe(kernel: Kernel, sketch: Sketch, columns: Columns) -> list[Term]:
    """The terms of `kernel`.

    Raises:
        IndescribableError: If it is no sum of the core's terms.
    """
    if kernel.active_dims is not None:
        columns = [columns[i] for i in kernel.active_dims.tolist()]
    return _describe_all_columns(kernel, sketch, columns)


def stationary_term(kernel: Kernel, sketch: Sketch, columns: Columns, nu: float | None) -> Term:
    """A Matérn correlation with the kernel's lengthscales. For no `nu`, it has the kernel's blend."""
    weights = sketch.by_coordinate(columns, [length**-2 for length in sketch.values(kernel, "raw_lengthscale", 2)])
    return Term(weights, nu or 2.5, ONE if nu else sketch.values(kernel, "raw_blend", 2)[0])


def _describe_all_columns(kernel: Kernel, sketch: Sketch, columns: Columns) -> list[Term]:
    kind = type(kernel)
    if isinstance(kernel, BindingKernel):
        return kernel.describe(sketch, columns)
    if kind in (MaternKernel, RBFKernel):
        return [stationary_term(kernel, sketch, columns, getattr(kernel, "nu", math.inf))]
    if kind is ScaleKernel:
        (variance,) = sketch.values(kernel, "raw_outputscale", 0)
        return [term.scaled(variance) for term in _describe_all_columns(kernel.base_kernel, sketch, columns)]
    if kind is AdditiveKernel:
        return [term for part in kernel.kernels for term in describe(part, sketch, columns)]
    raise IndescribableError


def _bind_all_columns(kernel: Kernel, values: Values, origin: Tensor) -> Covariance:
    kind = type(kernel)
    if isinstance(kernel, BindingKernel):
        return kernel.bind(values, origin)
    if kind in (MaternKernel, RBFKernel):
        return stationary(origin, values(kernel, "raw_lengthscale"), getattr(kernel, "nu", math.inf))
    if kind is ScaleKernel:
        base = _bind_all_columns(kernel.base_kernel, values, origin)
        scale = values(kernel, "raw_outputscale")[..., None, None]
        return Covariance(
            base.embed, lambda a, b: scaled(base.cross(a, b), scale), lambda a: base.diagonal(a) * scale[..., 0]
        )
    if kind in (AdditiveKernel, ProductKernel):
        parts = [bind(part, values, origin) for part in kernel.kernels]
        join: Callable[..., Tensor] = sum if kind is AdditiveKernel else math.prod
        return Covariance(
            lambda X: tuple(part.embed(X) for part in parts),
            lambda a, b: join(part.cross(a[i], b[i]) for i, part in enumerate(parts)),
            lambda a: join(part.diagonal(a[i]) for i, part in enumerate(parts)),
        )
    return _bind_any(kernel, values)


def _bind_any(kernel: Kernel, values: Values) -> Covariance:
    """Any other kernel goes through its own `forward`, once for each entry of an added batch."""
    raws, shapes = {}, {}
    for path, module in kernel.named_modules():
        for name, parameter in module.named_parameters(recurse=False):
            value, constraint = values(module, name), constraint_of(module, name)
            key = f"{path}.{name}".lstrip(".")
            raws[key] = value if constraint is None else constraint.inverse_transform(value)
            shapes[key] = parameter.shape
    added = torch.broadcast_shapes(*(raw.shape[: raw.dim() - len(shapes[key])] for key, raw in raws.items()))
    twin = copy.deepcopy(kernel).to(next(iter(raws.values()), torch.float64))
    twin.active_dims = None

    own_dims = len(kernel.batch_shape) + 2

    def entry(X: Tensor, index: tuple[int, ...]) -> Tensor:
        """The points that go with one entry of the added batch."""
        for dim, position in enumerate(index, -own_dims - len(index)):
            X = X if X.dim() < -dim else X.select(dim, position % X.shape[dim])
        return X

    def evaluate(x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        results = []
        for index in itertools.product(*map(range, added)):
            parameters = {key: raw.expand(added + shapes[key])[index] for key, raw in raws.items()}
            points = (entry(x1, index), entry(x2, index))
            with gpytorch.settings.lazily_evaluate_kernels(False):
                results.append(torch.func.functional_call(twin, parameters, points, {"diag": diag}).to_dense())
        dim = diag - own_dims - 1
        return torch.stack(results, dim).unflatten(dim, added) if added else results[0]

    return Covariance(lambda X: X, lambda x1, x2: evaluate(x1, x2, False), lambda x: evaluate(x, x, True))


def batched(kernel: Kernel, size: int) -> Kernel:
    """GPyTorch's `expand_batch` would expand the buffers too, and leave the copies sharing their memory."""
    batch = copy.deepcopy(kernel)
    for parameter in batch.parameters():
        parameter.data = parameter.data.expand(size, *parameter.shape).clone()
    for part in batch.modules():
        if isinstance(part, Kernel):
            part.batch_shape = torch.Size([size])
    return batch


@torch.no_grad()
def takes_a_batch(kernel: Kernel, X: Tensor) -> bool:
    """Whether the batched kernel gives each model what its own kernel would, at these `n x d` points."""
    try:
        kernel = copy.deepcopy(kernel).to(X)
        batch, singles = batched(kernel, _PROBES), [copy.deepcopy(kernel) for _ in range(_PROBES)]
        for row, single in enumerate(singles):
            for own, stacked in zip(single.parameters(), batch.parameters(), strict=True):
                stacked[row] = own.add_(_APART * row)
        expected = torch.stack([single(X).to_dense() for single in singles])
        found = batch(X.expand(_PROBES, -1, -1)).to_dense()
    except Exception:  # A kernel that was written for one model may fail in any way.
        return False
    return found.shape == expected.shape and torch.allclose(found, expected)
