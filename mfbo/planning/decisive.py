"""The runs without which an answer would be quite another. They stay in the model until a run beside them is made.

A true narrow peak shows in that run too, and a diverged run does not.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.goals.scope import Needs
from mfbo.gp.runs import Runs
from mfbo.space.space import Space

BESIDE = 1e-3
"""How far away a run is checked, as a share of the box."""


def unchecked_decisive(space: Space, needs: Needs, output: str, runs: Runs) -> list[int]:
    """An objective's best run at the target, and any that is alone there on its side of a threshold."""
    if runs.X.dim() > 2:
        return []
    inputs = space.fidelity.inputs_of(runs.X)
    at_target = (space.at_target(inputs) == runs.X).all(dim=-1)
    rows = []
    if output in needs.signs and (eligible := at_target & space.contains(inputs)).any():
        rows.append(int((needs.signs[output] * runs.y).where(eligible, -torch.inf).argmax()))
    for threshold in needs.thresholds_of(output):
        sides = [(at_target & side).nonzero()[:, 0].tolist() for side in (runs.y > threshold, runs.y <= threshold)]
        rows += [side[0] for side in sides if len(side) == 1]
    return unchecked(space, runs.X, sorted(set(rows)), runs.X)


def unchecked(space: Space, X: Tensor, rows: Sequence[int], others: Tensor) -> list[int]:
    """Those `rows` of X that have none of the `others` beside them, at their own fidelity. No row of a pool has."""
    gaps, reach = (X[list(rows)].unsqueeze(-2) - others).abs(), torch.zeros_like(X[:1])
    reach[:, : space.d] = 2 * BESIDE * space.inputs.bounds.diff(dim=0).to(X) * (space.pool is None)
    beside = (gaps <= reach).all(dim=-1) & (gaps > 0).any(dim=-1)
    return [row for row, is_checked in zip(rows, beside.any(dim=-1).tolist(), strict=True) if not is_checked]
