"""The fidelity column of a tensor of points."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mfbo.checks import finite
from mfbo.numerics.interpolation import hat_weights


def at_targets(inputs: Tensor, targets: Mapping[int, float]) -> Tensor:
    """`... x d` inputs as a model's points, with each `{column: value}` put in its place."""
    for column, value in sorted(targets.items()):
        inputs = with_fidelity(inputs, value, column)
    return inputs


def split_fidelity(X: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Split `... x (d + 1)` points into inputs, `... x d`, and fidelities, `...`."""
    dim %= X.shape[-1]
    if dim == X.shape[-1] - 1:
        return X[..., :dim], X[..., dim]
    return torch.cat([X[..., :dim], X[..., dim + 1 :]], dim=-1), X[..., dim]


def with_fidelity(inputs: Tensor, fidelity: Tensor | float, dim: int = -1) -> Tensor:
    """The inverse of `split_fidelity`."""
    dim %= inputs.shape[-1] + 1
    if dim == inputs.shape[-1] and not isinstance(fidelity, Tensor):
        return torch.nn.functional.pad(inputs, (0, 1), value=fidelity)
    column = (inputs.new_zeros(inputs.shape[:-1]) + fidelity).unsqueeze(-1)
    return torch.cat([inputs[..., :dim], column, inputs[..., dim:]], dim=-1)


def is_at(X: Tensor, fidelities: Mapping[int, float]) -> Tensor:
    """Whether each of `... x d` points has these `{column: value}`, to float32 accuracy."""
    there = torch.ones_like(X[..., 0], dtype=torch.bool)
    for column, value in fidelities.items():
        there = there & ((X[..., column] - value).abs() <= 1e-6 * abs(value))
    return there


def nearest_level(fidelity: Tensor, levels: Tensor) -> Tensor:
    """The position in `levels` of each fidelity value."""
    return (fidelity.unsqueeze(-1) - levels).abs().argmin(dim=-1)


def check_levels(fidelity: Tensor, levels: Sequence[float], what: str) -> None:
    """Raise an error that names the first value that is not a level, to float32 accuracy."""
    values, known = fidelity.detach().cpu().numpy(), np.asarray(levels)
    close = np.abs(values[..., None] - known) <= 1e-6 * np.abs(known) + 1e-9 * np.ptp(known)
    if not (found := close.any(axis=-1)).all():
        index = tuple(np.argwhere(~found)[0])
        raise ValueError(
            f"Row {index[-1]} of {what} has the fidelity {values[index]:g}, which is not one of the levels "
            f"{list(levels)}. To optimise over levels, use optimize_acqf_mixed, or choose_runs with levels=."
        )


def checked_targets(dims: int | Sequence[int], targets: float | Sequence[float], X: Tensor) -> dict[int, float]:
    """`{column: value}` for one fidelity column or several. One value may stand for all."""
    columns = [checked_fidelity_dim(dim, X) for dim in np.atleast_1d(dims).tolist()]
    values = [finite(value, "target") for value in np.atleast_1d(targets).tolist()]
    if not 0 < len(set(columns)) == len(columns) < X.shape[-1] or len(values) not in (1, len(columns)):
        raise ValueError(f"Give different fidelity columns, and one target for all or for each; got {dims}, {targets}.")
    return dict(zip(columns, itertools.cycle(values)))


def checked_fidelity_dim(fidelity_dim: int | Sequence[int], X: Tensor) -> int:
    """The only fidelity column's position, counted from the left."""
    if isinstance(fidelity_dim, Sequence):
        if len(fidelity_dim) != 1:
            raise ValueError("Only AdditiveFidelityGP and FractionGP take several fidelity columns.")
        (fidelity_dim,) = fidelity_dim
    d = X.shape[-1]
    if d < 2:
        raise ValueError(f"train_X needs at least one input beside its fidelity column; got shape {tuple(X.shape)}.")
    if not -d <= fidelity_dim < d:
        raise ValueError(f"fidelity_dim={fidelity_dim} is not one of the {d} columns of train_X.")
    return fidelity_dim % d


def level_weights(X: Tensor, levels: Tensor, dim: int | None, interpolate: bool) -> Tensor:
    """Each level's share in each of `... x n x d` points, `... x n x levels`. To `interpolate`, they must increase."""
    if dim is None:
        return X.new_ones(*X.shape[:-1], 1)
    if interpolate:
        return hat_weights(X[..., dim], levels)
    return (nearest_level(X[..., dim], levels).unsqueeze(-1) == torch.arange(len(levels), device=X.device)).to(X)


def rounded(X: Tensor, integers: Sequence[int], logs: Sequence[int] = ()) -> Tensor:
    """The nearest points whose `integers` are whole. Those among `logs` hold a whole number's logarithm."""
    X, plain = X.clone(), [column for column in integers if column not in logs]
    X[..., plain], X[..., logs] = X[..., plain].round(), X[..., logs].exp().round().clamp_min(1).log()
    return X


def floating(X: Tensor) -> Tensor:
    """The same, or in float64 if it holds integers."""
    return X if X.is_floating_point() else X.double()


def checked_box(bounds: Tensor) -> Tensor:
    """A user's `2 x d` bounds in float64, or an error."""
    if not isinstance(bounds, Tensor) or bounds.dim() != 2 or len(bounds) != 2:
        raise ValueError("bounds must be a 2 x d tensor, with the fidelity column.")
    if not (bounds.isfinite().all() and (bounds[0] <= bounds[1]).all()):
        raise ValueError(f"bounds must be finite, with the lower ones in the first row; got {bounds.tolist()}.")
    return bounds.double()
