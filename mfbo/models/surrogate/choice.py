"""The search of forms, as one refit uses it."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from mfbo.models.joint import JointGP
from mfbo.models.surrogate.candidates import Candidate, SharedRivals
from mfbo.models.surrogate.family import Family
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.selection import choose_form
from mfbo.models.surrogate.state import Verdict


class FormChoice:
    """One refit's choice of form.

    Args:
        ids: Those of the family's rows.
        before: The last choice, if there was one.

    Attributes:
        form: As much of the last choice as still suits the data.
        is_carried: Whether it is the last choice.
    """

    def __init__(self, family: Family, ids: Sequence[int], before: Verdict | None) -> None:
        self.family = family
        self._ids = ids
        self.form, self.is_carried = family.first, False
        if before is not None:
            rows = sorted(ids.index(id_) for id_ in before.form.wild_runs if id_ in ids)
            earlier = replace(before.form, wild_runs=tuple(rows))
            self.form = family.carried(earlier)
            self.is_carried = self.form == earlier

    def chosen(
        self, fitted: Candidate, seed: int, keep: Collection[int], shared: SharedRivals | None
    ) -> tuple[JointGP, Verdict]:
        """The fitted model, or a better one in another form."""
        choice = choose_form(self.family, fitted, seed, keep, shared)
        form = replace(choice.form, wild_runs=tuple(self._ids[row] for row in choice.form.wild_runs))
        return choice.model, Verdict(form, [self._ids[row] for row in choice.doubted])


def form_of(verdict: Verdict | None) -> Form:
    return Form() if verdict is None else verdict.form
