"""Any single-output BoTorch model with a Gaussian posterior, as a belief."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, cast

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import MultiTaskGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.kernels import DownsamplingKernel, ExponentialDecayKernel, LinearTruncatedFidelityKernel
from botorch.models.model import Model, ModelList
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.checks import finite
from mfbo.gp.belief import Belief, Projection
from mfbo.gp.warp import Warp
from mfbo.models.base import BeliefModel
from mfbo.models.joint import JointGP
from mfbo.numerics.linalg import concatenate
from mfbo.space.columns import with_fidelity

_BLOCK = 512  # Covariances come from joint posteriors, whose size is quadratic in their points.


class PosteriorBelief(Belief):
    """Reads a model through `posterior` alone, so its transforms apply as usual."""

    def __init__(self, model: Model) -> None:
        if model.num_outputs != 1:
            advice = " Build it with output_tasks=[the target task]." if isinstance(model, MultiTaskGP) else ""
            raise UnsupportedError(f"mfbo needs a model with one output; this one has {model.num_outputs}.{advice}")
        self._model = model
        self._dtype = next((p.dtype for p in model.parameters()), torch.float64)
        self.batch_shape = model.batch_shape

    def project(self, X: Tensor) -> Projection:
        normals = [self._normal(block) for block in X.split(_BLOCK, dim=-2)]
        mean = torch.cat([normal.mean for normal in normals], dim=-1).double()
        variance = torch.cat([_variance(normal) for normal in normals], dim=-1).double()
        return Projection(X, mean, variance, variance.detach() * 100 * torch.finfo(self._dtype).eps)

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        def block(a: Tensor, b: Tensor) -> Tensor:
            matrix = self._normal(concatenate([a, b], dim=-2)).covariance_matrix
            return matrix[..., : a.shape[-2], a.shape[-2] :]

        columns = right.X.split(_BLOCK, dim=-2)
        rows = [torch.cat([block(a, b) for b in columns], dim=-1) for a in left.X.split(_BLOCK, dim=-2)]
        return torch.cat(rows, dim=-2).double()

    def noise(self, X: Tensor) -> Tensor:
        parts = [_variance(self._normal(x, True)) - _variance(self._normal(x)) for x in X.split(_BLOCK, dim=-2)]
        return torch.cat(parts, dim=-1).double().clamp_min(0)

    def _normal(self, X: Tensor, observation_noise: bool = False) -> Any:
        # An ensemble's posterior inserts the sample dimension itself.
        X = X.select(-3, 0) if is_ensemble(self._model) and X.dim() > 2 else X
        posterior = self._model.posterior(X.to(self._dtype), observation_noise=observation_noise)
        normal = getattr(posterior, "distribution", None)
        if not isinstance(normal, torch.distributions.MultivariateNormal):
            raise UnsupportedError(
                f"mfbo needs a Gaussian posterior, but {type(self._model).__name__} gives a "
                f"{type(posterior).__name__}. Remove any non-linear outcome transform, and use a Gaussian likelihood."
            )
        return normal


def _variance(normal: Any) -> Tensor:
    """GPyTorch's `variance` has a fixed floor, which would make a choice depend on the output's units."""
    if not hasattr(normal, "lazy_covariance_matrix"):
        return normal.variance
    diagonal = normal.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(normal.mean.shape)
    # Rounding can leave it at or below zero. The mean's own rounding is a floor in the right units.
    precision = torch.finfo(diagonal.dtype)
    return torch.maximum(diagonal.abs(), (precision.eps * normal.mean.detach()).square() + precision.tiny**0.5)


def sloped_inputs(model: Model) -> int:
    """Along how many inputs a model has been told slopes."""
    return len(model.slopes.columns) if isinstance(model, BeliefModel) and model.slopes is not None else 0


def warp_of(model: Model) -> Warp:
    """From a model's output to the scale of its belief."""
    return model.warp if isinstance(model, BeliefModel) else Warp()


def output_warp(model: Model, X: Tensor) -> Warp:
    """The same at some points, with any floor or ceiling. It can only be inverted."""
    return model.warp_at(X) if isinstance(model, BeliefModel) else Warp()


def belief_of(model: Model) -> Belief:
    """The conditioning core of an mfbo model, or an adapter for any other."""
    return model.belief() if isinstance(model, BeliefModel) else PosteriorBelief(model)


def target_fidelities_of(model: Model) -> dict[int, float]:
    """`{column: value}` of the fidelity that a model's questions are about, in the caller's units.

    For BoTorch's fidelity kernels it is where they see a 1, and for a `MultiTaskGP` it is the one output task.
    It is empty for a model with no fidelity. If the target cannot be told, an error asks for it.
    """
    if (own := getattr(model, "target_fidelities", None)) is not None:
        return dict(own)
    if not isinstance(model, ModelList):
        return output_task_of(model) | _kernel_targets(model)
    targets: dict[int, float] = {}
    for member in _members(model):
        for column, value in target_fidelities_of(member).items():
            if targets.setdefault(column, value) != value:
                raise ValueError(f"The outputs have the targets {targets[column]:g} and {value:g}. {_ask(column)}")
    return targets


def check_width(model: Model, bounds: Tensor) -> None:
    """Refuse bounds that lack a column of one of mfbo's own models, unless an input transform may add it."""
    if not isinstance(model, BeliefModel) or hasattr(model, "input_transform"):
        return
    if (width := model.bounds.shape[-1]) != bounds.shape[-1]:
        raise ValueError(f"bounds must be 2 x {width}, with any fidelity column; got 2 x {bounds.shape[-1]}.")


def resolved_targets(model: Model, given: Mapping[int, float] | None, d: int) -> dict[int, float]:
    """The given target fidelities, or else the model's, for points of d columns, which are counted from the left."""
    if given is None:
        return {} if _lacks_task(model, d) else target_fidelities_of(model)
    for column, value in given.items():
        if not -d <= column < d:
            raise ValueError(f"target_fidelities names column {column}, but the points have {d} columns.")
        finite(value, "A target fidelity")
    return {column % d: float(value) for column, value in given.items()}


def output_task_of(model: Model) -> dict[int, float]:
    """`{column: task}` for a `MultiTaskGP` with one output task, and empty for any other model."""
    model = only_member(model)
    if not isinstance(model, MultiTaskGP) or model.num_outputs != 1:
        return {}
    return {model._task_feature: float(model._output_tasks[0])}


def with_task(model: Model, X: Tensor) -> Tensor:
    """A `MultiTaskGP` takes points with or without their task. This gives the latter its output task."""
    if not _lacks_task(model, X.shape[-1]):
        return X
    ((column, task),) = output_task_of(_members(model)[0]).items()
    return with_fidelity(X, task, column)


def only_member(model: Model) -> Model:
    """The model within a list of one, or else the model itself."""
    members = _members(model)
    return members[0] if len(members) == 1 else model


def training_points(model: Any) -> Tensor | None:
    """A model's training points in the caller's units, if it keeps them. Replicates may count once."""
    if isinstance(model, ModelList):
        return training_points(model.models[0])
    if isinstance(model, JointGP):
        return model.told_sites().merged.X
    if isinstance(model, ApproximateGPyTorchModel):
        # It keeps only the points as they were first transformed, which a learned transform no longer undoes.
        points, transform = training_points(model.model), getattr(model, "input_transform", None)
        is_learned = transform is not None and any(True for _ in transform.parameters())
        return None if points is None or is_learned else _untransformed(model, points)
    if getattr(model, "_has_transformed_inputs", False):
        points = model._original_train_inputs
        if points.dim() > model.train_inputs[0].dim():  # `subset_output` leaves a copy for each earlier output.
            points = points.select(-3, 0)
    else:
        points = (getattr(model, "train_inputs", None) or [None])[0]
    if not isinstance(points, Tensor):
        return None
    # Some ensembles keep a copy of the points for each member.
    has_copies = is_ensemble(model) and points.dim() - 2 == len(model.batch_shape)
    return points.select(-3, 0) if has_copies else points


def _members(model: Model) -> list[Model]:
    return cast(list[Model], list(model.models)) if isinstance(model, ModelList) else [model]


def _lacks_task(model: Model, d: int) -> bool:
    first = _members(model)[0]
    return bool(output_task_of(first)) and d == first.num_non_task_features


def _kernel_targets(model: Model) -> dict[int, float]:
    columns: list[int] = []
    for kernel in model.modules():
        if isinstance(kernel, LinearTruncatedFidelityKernel):
            columns += kernel.fidelity_dims
        elif isinstance(kernel, DownsamplingKernel | ExponentialDecayKernel) and kernel.active_dims is not None:
            columns += kernel.active_dims.tolist()
    if not columns:
        return {}
    design = training_points(model)
    best = None if design is None else _untransformed(model, torch.ones_like(design[..., :1, :]))
    if design is None or best is None:
        raise ValueError(f"The target of this {type(model).__name__} cannot be told in your units. {_ask(columns[0])}")
    targets = {}
    for column in columns:
        value, highest = float(best[..., column].min()), float(design[..., column].max())
        if highest > value + 1e-6 * abs(value):
            raise ValueError(f"BoTorch's best fidelity is {value:g} here, but a run has {highest:g}. {_ask(column)}")
        targets[column % design.shape[-1]] = value
    return targets


@torch.no_grad()
def _untransformed(model: Model, X: Tensor) -> Tensor | None:
    """Points as the kernel sees them, in the caller's units. None if the input transform has no inverse."""
    transform = getattr(model, "input_transform", None)
    try:
        return X if transform is None else transform.untransform(X)
    except NotImplementedError:
        return None


def _ask(column: int) -> str:
    return f"Pass target_fidelities={{{column}: value}}."


def device_of(model: Model) -> torch.device:
    """Where a model computes."""
    if isinstance(model, BeliefModel):
        return model.runs.X.device
    return next((t.device for t in itertools.chain(model.parameters(), model.buffers())), torch.device("cpu"))


@contextlib.contextmanager
def unchanging(model: torch.nn.Module) -> Iterator[None]:
    """Promise not to change the hyperparameters within the block. Each look at them would make a device wait."""
    parts = [part for part in model.modules() if isinstance(part, JointGP) and not part.is_unchanging]
    try:
        for part in parts:
            part.belief()
            part.is_unchanging = True
        yield
    finally:
        for part in parts:
            part.is_unchanging = False
