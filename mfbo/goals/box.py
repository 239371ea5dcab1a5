"""The scope of a user's own loop, read from a model and its bounds."""

import functools
from collections.abc import Callable, Mapping, Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.fidelities.columns import Columns
from mfbo.goals.scope import Needs, Scope, Trusted
from mfbo.gp.runs import Runs
from mfbo.kernels import CategoricalMaternKernel
from mfbo.models.adapter import check_width, resolved_targets, training_points
from mfbo.models.base import BeliefModel
from mfbo.models.moments import moments
from mfbo.models.outputs.multi_output import joined, members_of
from mfbo.models.surrogate.plugin import covering, told_runs, with_samples
from mfbo.space.columns import checked_box
from mfbo.space.inputs import Categorical, Inputs
from mfbo.space.outputs import Outputs
from mfbo.space.space import Space

_NOISY = 0.01  # Of the response's range. A smaller deviation is taken for a nugget.


def in_a_box(
    model: Model,
    bounds: Tensor,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    target_fidelities: Mapping[int, float] | None,
    needs_of: Callable[[Space], Needs],
) -> tuple[Model, Scope]:
    """A goal's model and scope, from the arguments of `Goal.acquisition`."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a BoTorch model; got {type(model).__name__}.")
    members, box = members_of(model), checked_box(bounds)
    check_width(members[0], box)
    targets = resolved_targets(members[0], target_fidelities, box.shape[-1])
    space = _space_of(members[0], box, targets, inputs, _named_outputs(outputs, len(members)))
    needs, names = needs_of(space), space.outputs.names
    members = [covering(member, needs.thresholds_of(name)) for name, member in zip(names, members, strict=True)]
    reported = functools.cache(lambda: joined([with_samples(member) for member in members]))
    runs = _runs_of(dict(zip(names, members, strict=True)), space)
    is_noisy = _is_noisy(members[names.index(needs.outputs[0])])
    return joined(members), Scope(space, needs, tuple(names), runs, is_noisy, reported)


def _named_outputs(names: Sequence[str] | None, count: int) -> Outputs:
    outputs = Outputs([f"y{i}" for i in range(count)] if names is None and count > 1 else names)
    if len(outputs.names) != count:
        raise ValueError(f"outputs must name each of the model's {count} output(s); got {outputs.names}.")
    return outputs


def _space_of(
    model: Model, bounds: Tensor, targets: dict[int, float], names: Sequence[str] | None, outputs: Outputs
) -> Space:
    width = bounds.shape[-1]
    names = [f"x{i}" for i in range(width)] if names is None else list(names)
    if len(names) == width - len(targets):
        for column in sorted(targets):
            names.insert(column, "fidelity" if len(targets) == 1 else f"fidelity{column}")
    if len(set(names)) != width:
        raise ValueError(f"inputs must give each of the {width} columns a name of its own; got {names}.")
    kernel = next((part for part in model.modules() if isinstance(part, CategoricalMaternKernel)), None)
    counts = {} if kernel is None else kernel.categories
    sides = [
        (name, side) for i, (name, side) in enumerate(zip(names, bounds.T.tolist(), strict=True)) if i not in targets
    ]
    inputs = {name: Categorical(range(counts[i])) if i in counts else side for i, (name, side) in enumerate(sides)}
    return Space(Inputs(inputs), Columns(names, targets, getattr(model, "levels", ())), outputs, None, None, None)


def _runs_of(members: dict[str, Model], space: Space) -> Trusted:
    """The first output's runs. Only mfbo's own models say what their values were."""
    first = next(iter(members.values()))
    points = told_runs(first).X if isinstance(first, BeliefModel) else training_points(first)
    X = space.at_target(space.sample(1, 0)) if points is None else points.detach().cpu().double()
    inputs = space.fidelity.inputs_of(X)
    columns = {name: _told_at(member, X) for name, member in members.items()}
    values, told, is_exact = ({name: own[i] for name, own in columns.items()} for i in range(3))
    codes = X[..., min(space.targets)] if space.targets else torch.zeros_like(X[..., 0])
    return Trusted(inputs, codes, (space.at_target(inputs) == X).all(dim=-1), values, told, is_exact)


def _told_at(model: Model, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """An output's columns of `Trusted` at some runs: its values, those that were told, and whether they are exact."""
    if not isinstance(model, BeliefModel) or model.has_fantasies:
        missing = torch.full_like(X[..., 0], torch.nan)
        return missing, missing, missing.isfinite()
    values, is_exact = _looked_up(model.warp.unwarped(model.runs), X)
    return values, _looked_up(told_runs(model), X)[0], is_exact


def _looked_up(runs: Runs, X: Tensor) -> tuple[Tensor, Tensor]:
    """The runs' value at each point, or NaN, and whether it is exact."""
    own, y, known, share = (t.detach().cpu().double() for t in runs)
    if own.equal(X):
        return y, known + share == 0
    distance, row = torch.cdist(X, own, p=1).min(dim=-1)
    return y.gather(-1, row).where(distance == 0, torch.nan), ((known + share).gather(-1, row) == 0) & (distance == 0)


def _is_noisy(model: Model) -> bool:
    points = training_points(model)
    if points is None or (isinstance(model, BeliefModel) and not (model.runs.known + model.runs.share).any()):
        return False
    mean, _, noise = moments(model, points[..., :256, :])
    return bool(noise.mean().sqrt() > _NOISY * (mean.max() - mean.min()))
