"""BoTorch's input and outcome transforms, on models that keep their runs in the caller's units."""

import copy
import math
import warnings
import weakref
from collections.abc import Iterator, Sequence
from typing import TypeVar

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import AffineInputTransform, ChainedInputTransform, InputTransform, Warp
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Log, Standardize
from torch import Tensor
from torch.nn import Module

from mfbo.kernels.binding import Covariance, Values
from mfbo.kernels.priors import Prior, Scales
from mfbo.numerics.linalg import broadcast_shapes, concatenate

Named = TypeVar("Named")
_CONCENTRATION_STD = math.sqrt(0.75)  # Of its logarithm, as in Snoek et al. (2014).
_IN_USE: weakref.WeakSet[Module] = weakref.WeakSet()


def _parts(transform: Module | None) -> list[InputTransform]:
    if isinstance(transform, ChainedInputTransform):
        return [part for link in transform.values() for part in _parts(link)]
    if transform is not None and not isinstance(transform, InputTransform):
        raise TypeError(f"input_transform must be one of BoTorch's input transforms; got {type(transform).__name__}.")
    return [] if transform is None else [transform]


def _is_for_queries(part: InputTransform) -> bool:
    return not part.transform_on_train


def adopted(transform: Module | None, X: Tensor, bounds: Tensor) -> Module | None:
    """A model's input transform, checked, and with any bounds that it learns set to span the runs X and the box.

    The priors already scale to the data, so one that is only affine has nothing to do, and gives `None`. One that
    another model has is copied, so that fitting either leaves the other alone.
    """
    if transform is None or all(isinstance(part, AffineInputTransform) for part in _parts(transform)):
        return None
    transform = (copy.deepcopy(transform) if transform in _IN_USE else transform).to(X)
    points, is_bent = concatenate([bounds, X], dim=-2), False
    for part in _parts(transform):
        name = type(part).__name__
        if _is_for_queries(part):
            if is_bent:
                raise UnsupportedError(f"In a chain, {name} must come before any transform that is not affine.")
            continue
        if not part.transform_on_eval or (list(part.parameters()) and not isinstance(part, Warp)):
            raise UnsupportedError(f"mfbo's models take no {name} that is for training alone, or that has parameters.")
        with torch.no_grad():
            after = part.train()(points)
        if after.shape[-2:] != points.shape[-2:]:
            raise UnsupportedError(f"{name} changes the shape of the runs. Apply it before building the model.")
        if not after.isfinite().all():
            raise ValueError(f"{name} is not finite at some of the runs, or at the bounds.")
        points, is_bent = after, is_bent or not isinstance(part, AffineInputTransform)
    _IN_USE.add(transform)
    return transform.eval()


def queried(transform: Module | None, X: Tensor) -> Tensor:
    """The points, in the runs' units, that X stands for under such transforms as `InputPerturbation`."""
    if transform is None:
        return X
    device = X.device
    X = X.to(next((buffer.device for buffer in transform.buffers()), device))
    earlier: list[InputTransform] = []
    for part in _parts(transform):
        if not _is_for_queries(part):
            earlier.append(part)
            continue
        for affine in earlier:
            X = affine.preprocess_transform(X)
        X = copy.deepcopy(part).eval()(X)  # It may keep its last points, which would count as a change to the model.
        for affine in reversed(earlier):
            X = affine.untransform(X)
    return X.to(device)


def bends_inputs(transform: Module | None) -> bool:
    """Whether a transform changes the distances between runs by more than a change of units."""
    return any(not (_is_for_queries(part) or isinstance(part, AffineInputTransform)) for part in _parts(transform))


class InputWarping:
    """Makes a kernel read transformed inputs, scaled back to the model's box so that its priors keep their meaning.

    Args:
        kept: The columns of the fidelity and of categories, which stay as they are.
    """

    def __init__(self, transform: Module, kept: Sequence[int]) -> None:
        self._parts = [part for part in _parts(transform) if not _is_for_queries(part)]
        self._kept = list(kept)
        warped = {i for part in self._parts if isinstance(part, Warp) for i in part.get_buffer("indices").tolist()}
        if both := sorted(warped & set(kept)):
            warnings.warn(f"Columns {both} hold a fidelity or categories, so they are not warped.", stacklevel=4)

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        """Each `Warp` is expected to be near the identity."""
        for part in self._parts:
            for name, _ in part.named_parameters(recurse=False):
                yield Prior(part, name, 0.0, _CONCENTRATION_STD)

    def applied_to(self, covariance: Covariance, values: Values, bounds: Tensor) -> Covariance:
        """The covariance of the transformed points. Columns beyond those of `bounds` pass through."""
        d = bounds.shape[-1]
        is_kept = bounds.new_tensor([column in self._kept for column in range(d)]).bool()
        steps = [(copy.deepcopy(part).double().eval(), _rows_of_values(part, values)) for part in self._parts]

        def transformed(X: Tensor) -> Tensor:
            for twin, own in steps:
                batch = broadcast_shapes(X.shape[:-2], *(value.shape[:-2] for value in own.values()))
                X = torch.func.functional_call(twin, own, (X.expand(*batch, -1, -1),))
            return X

        low, high = transformed(bounds).split(1, dim=-2)
        scale = bounds.diff(dim=-2) / (high - low).where(high != low, 1.0)

        def embed(X: Tensor) -> Tensor:
            inputs = X[..., :d]
            warped = inputs.where(is_kept, bounds[..., :1, :] + (transformed(inputs) - low) * scale)
            return covariance.embed(concatenate([warped, X[..., d:]], dim=-1))

        return covariance._replace(embed=embed)


def _rows_of_values(part: Module, values: Values) -> dict[str, Tensor]:
    """A transform's parameters, each `... x 1 x k`."""
    return {
        name: values(part, name).unsqueeze(-2) if parameter.dim() == 1 else values(part, name)
        for name, parameter in part.named_parameters(recurse=False)
    }


def warp_for(transform: Module | None, warp: Named, output: int = 0, outputs: int = 1) -> Named | str:
    """The name of one output's warp, given an outcome transform and a model's `warp`.

    The priors already scale to the data, so `Standardize` has nothing to do. `Log` is the warp "log".
    """
    parts = list(transform.values()) if isinstance(transform, ChainedOutcomeTransform) else [transform]
    is_logged = False
    for position, part in enumerate(parts):
        if part is None or type(part) is Standardize:
            continue
        if type(part) is not Log or position:
            raise UnsupportedError(
                f"outcome_transform may be Standardize, Log, or Log and then Standardize; got {type(part).__name__}"
                f'{" after another" if position else ""}. warp="asinh" takes values of either sign.'
            )
        if part(torch.ones(1, outputs, device="cpu"))[0][0, output] == 0:
            if getattr(warp, "name", warp) not in (None, "log"):
                raise ValueError(f"Give outcome_transform=Log() or warp={warp!r}, not both.")
            is_logged = True
    return "log" if is_logged else warp
