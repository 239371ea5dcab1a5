"""Which model some runs get."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mfbo.gp.runs import Runs
from mfbo.gp.warp import LogWarp
from mfbo.models.additive import AdditiveFidelityGP
from mfbo.models.base import BeliefModel
from mfbo.models.joint import JointGP
from mfbo.models.surrogate.family import Family
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.slopes import ToldSlopes
from mfbo.numerics.devices import suits_the_cpu

_SAME_LEVEL = 1e-6  # As a share of it, which is what float32 keeps.


class Observed(NamedTuple):
    """One output's runs.

    Attributes:
        ids: A number for each row, by which it is remembered. A late result may move the rows.
        made: The runs that were made. It exceeds the rows where a run has replaced an earlier one.
    """

    runs: Runs
    ids: Sequence[int]
    made: int
    slopes: ToldSlopes | None = None

    def equals(self, other: "Observed") -> bool:
        tensors = zip(self.runs, other.runs, strict=True)
        same = all(a.shape == b.shape and a.allclose(b, rtol=0, atol=0, equal_nan=True) for a, b in tensors)
        same = same and (other.slopes is None if self.slopes is None else self.slopes.equals(other.slopes))
        return same and (list(self.ids), self.made) == (list(other.ids), other.made)


@dataclass(frozen=True)
class Recipe:
    """A class of model, and what is fixed about it.

    Attributes:
        options: The constructor's keywords, and any choices of form.
        thresholds: Values that a warp must be able to take, beside the runs' own.
        kept: The rows that stay in the model however far out they are.
        device: For the models that are large enough to gain from it. The others stay where the runs are.
        prefers_logarithms: Unless the options name a warp, values of one sign are taken in logarithms.
        rescaled: The columns that hold logarithms or normal scores already.
    """

    model_class: type[BeliefModel]
    options: Mapping[str, object]
    thresholds: Sequence[float] = ()
    kept: Callable[[Runs], list[int]] = field(default=lambda runs: [], compare=False)
    device: torch.device | None = None
    prefers_logarithms: bool = False
    rescaled: Sequence[int] = ()

    def family(self, runs: Runs, slopes: ToldSlopes | None = None) -> Family | None:
        """The forms that the model may take, if there is a choice."""
        family = self.forms(runs, slopes)
        return family if family.free else None

    def build(self, runs: Runs, form: Form | None = None, slopes: ToldSlopes | None = None) -> BeliefModel:
        """A model that is not yet fitted. The default form is the plain one."""
        family = self.forms(runs, slopes)
        return family.build(form or family.first)

    def within(self, bounds: Tensor) -> "Recipe":
        return replace(self, options={**self.options, "bounds": bounds})

    def device_for(self, runs: Runs) -> torch.device:
        return runs.X.device if self.device is None or suits_the_cpu(runs.X) else self.device

    def counts(self, X: Tensor) -> list[int]:
        """The runs at each level, on average over a batch."""
        return [round(sum(each) / len(each)) for each in zip(*self.counts_of_each(X), strict=True)]

    def counts_of_each(self, X: Tensor) -> list[list[int]]:
        """For each model of a batch. A step size counts its own runs and those at finer ones."""
        levels = cast(Sequence[float] | None, self.options.get("levels"))
        if levels is None:
            return [[X.shape[-2]]] * X.shape[:-2].numel()
        dim = np.ravel(cast(int, self.options.get("fidelity_dim", -1)))[0]
        column, values = X.numpy(force=True)[..., dim, None], np.array(levels, dtype=float)
        gaps = column - values if self.model_class is AdditiveFidelityGP else abs(column - values)
        return (gaps <= _SAME_LEVEL * abs(values)).sum(axis=-2).reshape(-1, len(values)).tolist()

    def forms(self, runs: Runs, slopes: ToldSlopes | None = None) -> Family:
        """The forms that the model may take, even if there is only one."""
        Y, known, share = (column.unsqueeze(-1) for column in runs[1:])
        options = {"noise_scale": share, "hedged": True, **self.options}
        if self.prefers_logarithms and options.get("warp", "auto") == "auto" and LogWarp(runs.y).covers(runs.y):
            options["warp"] = "log"
        model_class = cast(type[JointGP], self.model_class)
        return Family(
            model_class, runs.X, Y, known, options, self.thresholds, self.device_for(runs), self.rescaled, slopes
        )
