"""When a study chooses its model's form again, and what it remembers of the choice."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch

from mfbo.models.joint import JointGP
from mfbo.models.selection.forms import Family, Form
from mfbo.models.selection.search import Choice, choose_form
from mfbo.models.selection.wild import is_wild, left_out_errors
from mfbo.numerics.devices import suits_the_cpu
from mfbo.planning.history import History, Memory
from mfbo.planning.modelling.state import remembered, restore

_GROWTH = 1.4  # Of a level's runs, between two searches.
_SURPRISING = 5.0  # Deviations of a new run from what the others predict.
_MOVING = 4.0  # And those at which it is worth a fit.
_PROVEN = 15.0  # A level with this much log evidence for its link is not weighed again after each run at the target.


class FormChoice:
    """One refit's choice of form. Runs are remembered by trial, since a late result moves the rows.

    Args:
        before: What was remembered of the last choice, if there was one.

    Attributes:
        form: The last choice if it still suits the data, and otherwise the plain form.
        is_carried: Whether it is the last choice.
    """

    def __init__(self, family: Family, history: History, before: Memory | None) -> None:
        self._family = family
        self._history = history
        self._before = before or {}
        self._surprise = 0.0
        self._looks_wild = False
        self.form = family.first
        if before is not None:
            self.form = Form.of(
                before | {"wild_runs": [history.ids.index(id_) for id_ in before["wild_runs"] if id_ in history.ids]}
            )
        self.is_carried = before is not None and family.allows(self.form)
        if not self.is_carried:
            self.form = replace(self.form, warp=family.first.warp)

    def note_surprise(self, model: JointGP, new_runs: int) -> None:
        """See how far the latest runs are from what the model expects, before it is fitted to them."""
        if self._family.free and model.runs.y.dim() == 1:
            deviations, size = torch.stack(left_out_errors(model, new_runs)).cpu()
            self._surprise = float(deviations.max())
            self._looks_wild = bool(is_wild(deviations, size).any())

    @property
    def calls_for_a_fit(self) -> bool:
        """Whether the latest runs, or a doubt about an earlier one, could move the hyperparameters or the form."""
        return self._surprise > _MOVING or bool(self._before.get("doubted"))

    def chosen(self, model: JointGP, counts: list[int], seed: int, keep: Collection[int]) -> tuple[JointGP, Memory]:
        """The fitted model, or a better one in another form, and what to remember.

        Args:
            counts: The runs at each level.
        """
        before, ids = self._before, self._history.ids
        has_grown = not self.is_carried or any(
            now >= _GROWTH * then + 1 for now, then in zip(counts, before["searched"], strict=True)
        )
        # A response that the model keeps misjudging would be searched at every step, so each search raises the bar.
        is_surprised = self._surprise > max(_SURPRISING, 2 * before.get("surprise", 0.0)) or self._looks_wild
        search = has_grown or is_surprised or bool(before["doubted"])
        proven = {level: support for level, support in before.get("support", ()) if support >= _PROVEN}
        in_doubt = len(proven) < len(before.get("support", ()))
        if not (search or (in_doubt and counts[-1] != before["at_target"])):
            return model, before
        if search and (not self.is_carried or counts[-1] >= _GROWTH * before["weighed"]):
            proven = {}
        choice = self._searched(model, seed, keep, links_only=not search, proven=proven)
        is_settled = not (has_grown or self._looks_wild) and choice.form == self.form
        return choice.model, choice.form.as_data() | {
            "wild_runs": [ids[row] for row in choice.form.wild_runs],
            "doubted": [ids[row] for row in choice.doubted],
            "support": [list(pair) for pair in choice.support.items()],
            "searched": counts if search else before["searched"],
            "at_target": counts[-1],
            "weighed": before["weighed"] if proven else counts[-1],
            "surprise": max(self._surprise, before["surprise"]) if is_settled else 0.0,
        }

    def _searched(self, model: JointGP, *args: Any, **options: Any) -> Choice:
        family = self._family
        if family.device.type == "cpu" or not suits_the_cpu(family.runs.X):
            return choose_form(family, self.form, model, *args, **options)
        twin = family.on_the_cpu().build(self.form)
        restore(twin, remembered(model), with_scales=True)
        choice = choose_form(family.on_the_cpu(), self.form, twin, *args, **options)
        return choice._replace(model=model if choice.model is twin else choice.model.to(family.device))
