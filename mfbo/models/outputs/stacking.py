"""Models of several outputs as one batch, which costs little more than one of them.

Models can be stacked if they have the same form and the same points. Their warps may differ, since the batch is
given the warped values.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble

from mfbo.fitting.fit import fit
from mfbo.gp.vecchia import MANY_SITES
from mfbo.numerics.linalg import concatenate

_PER_OUTPUT = ("warp",)


def alike(models: Sequence[Any]) -> list[list[int]]:
    """The models' positions, in groups that can be stacked."""
    groups: list[list[int]] = []
    for i, model in enumerate(models):
        group = next((group for group in groups if _can_stack(models[group[0]], model)), None)
        groups.append([i]) if group is None else group.append(i)
    return groups


def stacked(models: Sequence[Any]) -> Any:
    """One model whose last batch dimension runs over these, with their hyperparameters."""
    first, dim = models[0], models[0].runs.y.dim() - 1
    # It is built on the CPU, where its checks make nothing wait.
    table = torch.stack([_table(*model.runs) for model in models], dim).cpu()
    X, Y, known, share = table.split([table.shape[-1] - 3, 1, 1, 1], dim=-1)
    batch = type(first)(X, Y, known, noise_scale=share, **_shared(first))
    batch = batch if first.bounds.is_cpu else batch.to(first.bounds.device)
    states = [model.state_dict() for model in models]
    for name, tensor in batch.state_dict().items():
        own = [state[name] for state in states]
        tensor.copy_(torch.stack(own, dim) if tensor.dim() > own[0].dim() else own[0])
    if first.samples is not None:
        batch.samples = torch.stack([model.samples for model in models], dim + 1)
    curvatures = [model.fit_state.get("inverse_hessian") for model in models]
    if all(matrix is not None for matrix in curvatures):
        batch.fit_state["inverse_hessian"] = torch.stack(curvatures, dim)
        batch.fit_state["points"] = min(model.fit_state.get("points", 0) for model in models)
    return batch.eval()


def fit_together(models: Sequence[Any], *args: Any, **options: Any) -> list[tuple[list[int], Any]]:
    """`fit` each model in place. Returns each group's positions, and its fitted batch or its only model."""
    fitted = []
    for group in alike(models):
        members = [models[i] for i in group]
        batch = fit(members[0] if len(group) == 1 else stacked(members), *args, **options)
        for position, member in enumerate(members if len(group) > 1 else ()):
            _take_back(member, batch, position)
        fitted.append((group, batch))
    return fitted


def _take_back(model: Any, batch: Any, position: int) -> None:
    dim, values = model.runs.y.dim() - 1, dict(batch.named_parameters())
    for name, parameter in model.named_parameters():
        parameter.data.copy_(values[name].data.select(dim, position))
    model.samples = None if batch.samples is None else batch.samples.select(dim + 1, position).clone()
    model.fit_state = {"inverse_hessian": batch.fit_state["inverse_hessian"].select(dim, position)}
    model.fit_state["points"] = batch.fit_state["points"]
    model.fit_diagnostics = batch.fit_diagnostics
    model.eval()


def _shared(model: Any) -> dict[str, Any]:
    return {name: copy.deepcopy(value) for name, value in model.keywords.items() if name not in _PER_OUTPUT}


def _can_stack(a: Any, b: Any) -> bool:
    if (
        type(a) is not type(b)
        or not (_is_stackable(a) and _is_stackable(b))
        or a.num_mcmc_samples != b.num_mcmc_samples
    ):
        return False
    left, right = _shared(a), _shared(b)
    if left.keys() != right.keys() or not all(_same(left[name], right[name]) for name in left):
        return False
    return torch.equal(*(_table(X, known > 0, share > 0) for X, _, known, share in (a.runs, b.runs)))


def _table(X: torch.Tensor, *columns: torch.Tensor) -> torch.Tensor:
    return concatenate([X, *(column.unsqueeze(-1) for column in columns)], dim=-1)


def _is_stackable(model: Any) -> bool:
    keywords = getattr(model, "keywords", None)
    if keywords is None or keywords.get("covar_module") is not None or model.has_fantasies or model.censoring:
        return False
    if model.slopes is not None:
        return False
    if model.runs.y.shape[-1] > MANY_SITES and model.told_sites().count > MANY_SITES:
        return False
    return all(parameter.requires_grad for parameter in model.parameters())


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, torch.Tensor) or isinstance(b, torch.Tensor):
        return type(a) is type(b) and a.equal(b)
    return bool(a == b)


class Group(NamedTuple):
    """Some outputs' positions, and one model of them. If they are several, they are its last batch dimension."""

    outputs: list[int]
    model: Model

    @property
    def is_stacked(self) -> bool:
        return len(self.outputs) > 1


def grouped(members: Sequence[Model], may_stack: Sequence[bool]) -> list[Group]:
    """Models of one output each, in as few groups as can be computed at once."""
    plain = [i for i, member in enumerate(members) if may_stack[i] and not is_ensemble(member)]
    groups = [[plain[i] for i in group] for group in alike([members[i] for i in plain])]
    groups += [[i] for i in range(len(members)) if i not in plain]
    return [Group(own, stacked([members[i] for i in own]) if len(own) > 1 else members[own[0]]) for own in groups]
