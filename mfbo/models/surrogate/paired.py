"""The model of the differences between levels, for runs that come with a partner one level down."""

import copy
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from mfbo.gp.differences import Pairing
from mfbo.gp.runs import ABSENT, Runs
from mfbo.models.multi_level import MultiLevelGP
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.recipe import Recipe
from mfbo.models.surrogate.slopes import ToldSlopes, UsedSlopes
from mfbo.numerics.linalg import take_rows
from mfbo.numerics.random import sobol_in
from mfbo.space.columns import with_fidelity


@dataclass(frozen=True)
class PairedRecipe(Recipe):
    """A `MultiLevelGP`, which has no choice of form."""

    def family(self, runs: Runs, slopes: ToldSlopes | None = None) -> None:
        return None

    def build(self, runs: Runs, form: Form | None = None, slopes: ToldSlopes | None = None) -> MultiLevelGP:
        options, wrong = copy.deepcopy(dict(self.options)), []
        if slopes is not None:
            box = cast(Tensor, options["bounds"]).diff(dim=0)[0]
            used = UsedSlopes.of(slopes, runs, box.where(box > 0, 1.0), [len(box) - 1])
            options["train_dY"], wrong = used.told.dY.unsqueeze(-2), list(used.wrong)
        model = paired_model(runs, cast(list[float], options.pop("levels")), options)
        model.wrong_slopes = wrong
        return model.to(self.device_for(runs))


def unpaired_rows(X: Tensor, levels: list[float], bounds: Tensor) -> list[int]:
    """The runs that lack a partner one level down, and are no partner themselves."""
    return Pairing(X, -1, levels, bounds[:, :-1], True).unpaired


def paired_model(runs: Runs, levels: list[float], options: dict[str, Any]) -> MultiLevelGP:
    """A model of the runs at `levels`. A run whose partner is still pending, or failed, is left out."""
    if runs.X.dim() > 2:
        return _paired_batch(runs, levels, options)
    kept = torch.isin(runs.X[:, -1], runs.X.new_tensor(levels))
    X, y, variance = runs.X[kept], runs.y[kept].unsqueeze(-1), runs.known[kept].unsqueeze(-1)
    rows = sorted(set(range(len(X))) - set(unpaired_rows(X, levels, options["bounds"])))
    if "train_dY" in options:
        options = options | {"train_dY": options["train_dY"][kept][rows]}
    return MultiLevelGP(X[rows], y[rows], train_Yvar=variance[rows], levels=levels, **options)


def _paired_batch(runs: Runs, levels: list[float], options: dict[str, Any]) -> MultiLevelGP:
    """In a batch each row has one level throughout. So the runs are sorted by level, and absent ones fill the gaps."""
    inputs, made = runs.X[..., :-1], runs.present
    at = [made & (runs.X[..., -1] == level) for level in levels]
    same = torch.cdist(inputs, inputs, p=1) == 0
    # An absent run has inputs of its own, so that it is no real run's partner.
    spare = sobol_in(options["bounds"][:, :-1], len(levels) * made.shape[-1], 0).split(made.shape[-1])
    X, y, present = [], [], []
    for i, level in enumerate(levels):
        if i == 0:
            is_partner = (same & at[1].unsqueeze(-2)).any(dim=-1) if len(levels) > 1 else ~made
            own = at[0] & ~is_partner
        else:
            has_partner, partner = (same & at[i - 1].unsqueeze(-2)).max(dim=-1)
            own = at[i] & has_partner
        rows = own.int().argsort(dim=-1, descending=True, stable=True)[:, : int(own.sum(dim=-1).max())]
        is_real = own.gather(-1, rows)
        points = take_rows(inputs, rows).where(is_real.unsqueeze(-1), spare[i][: rows.shape[-1]])
        for code, source in [(level, rows)] + ([(levels[i - 1], partner.gather(-1, rows))] if i else []):
            X.append(with_fidelity(points, code))
            y.append(runs.y.gather(-1, source).where(is_real, 0.0))
            present.append(is_real)
    Y = torch.cat(y, dim=-1).unsqueeze(-1)
    known = torch.zeros_like(Y).where(torch.cat(present, dim=-1).unsqueeze(-1), ABSENT)
    return MultiLevelGP(torch.cat(X, dim=-2), Y, train_Yvar=known, levels=levels, **options)
