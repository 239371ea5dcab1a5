"""The search of forms, as one refit uses it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from mfbo.models.joint import JointGP
from mfbo.models.selection.forms import Family, Form
from mfbo.models.selection.search import Choice, choose_form
from mfbo.models.surrogate.state import Values, Verdict
from mfbo.numerics.devices import suits_the_cpu

_PROVEN = 15.0  # A level with this log Bayes factor for its link is not weighed again after each run at the target.


class FormChoice:
    """One refit's choice of form.

    Args:
        ids: Those of the family's rows.
        before: The last choice, if there was one.

    Attributes:
        form: The last choice if it still suits the data, and otherwise the plain form.
        is_carried: Whether it is the last choice.
    """

    def __init__(self, family: Family, ids: Sequence[int], before: Verdict | None) -> None:
        self.family = family
        self._ids = ids
        self._before = before or Verdict()
        self.form = family.first
        if before is not None:
            rows = sorted(ids.index(id_) for id_ in before.form.wild_runs if id_ in ids)
            self.form = replace(before.form, wild_runs=tuple(rows))
        self.is_carried = before is not None and family.allows(self.form)
        if not self.is_carried:
            self.form = replace(self.form, warp=family.first.warp)

    def chosen(
        self, model: JointGP, at_target: int, seed: int, keep: Collection[int], search: bool
    ) -> tuple[JointGP, Verdict]:
        """The fitted model, or a better one in another form. Without a `search`, only the links are weighed."""
        before = self._before
        proven = {} if search else {level: support for level, support in before.support if support >= _PROVEN}
        if not search and (len(proven) == len(before.support) or at_target == before.at_target):
            return model, before
        choice = self._searched(model, seed, keep, not search, proven)
        form = replace(choice.form, wild_runs=tuple(self._ids[row] for row in choice.form.wild_runs))
        doubted = [self._ids[row] for row in choice.doubted]
        return choice.model, Verdict(form, doubted, list(choice.support.items()), at_target)

    def _searched(
        self, model: JointGP, seed: int, keep: Collection[int], links_only: bool, proven: dict[float, float]
    ) -> Choice:
        family = self.family
        if family.device == family.runs.X.device or not suits_the_cpu(family.runs.X):
            return choose_form(family, self.form, model, seed, keep, links_only=links_only, proven=proven)
        twin = family.on_the_cpu().build(self.form)
        Values.of(model).restore(twin, with_scales=True)
        choice = choose_form(family.on_the_cpu(), self.form, twin, seed, keep, links_only=links_only, proven=proven)
        return choice._replace(model=model if choice.model is twin else choice.model.to(family.device))


def form_of(verdict: Verdict | None) -> Form:
    return Form() if verdict is None else verdict.form
