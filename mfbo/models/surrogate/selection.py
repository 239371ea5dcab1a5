"""The search for the form with the most evidence, one change at a time."""

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from mfbo.fitting.fit import copy_values, fit
from mfbo.fitting.stages import FIRST_STAGE, MANY_POINTS
from mfbo.models.additive import AdditiveFidelityGP
from mfbo.models.autoregressive import AutoregressiveGP
from mfbo.models.fraction import FractionGP
from mfbo.models.joint import JointGP
from mfbo.models.kriging import KrigingGP
from mfbo.models.outputs.multi_output import by_output, has_several_outputs
from mfbo.models.surrogate.candidates import STARTS, TOLERANCE, Candidate, SharedRivals
from mfbo.models.surrogate.family import Family
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.wild import still_wild
from mfbo.numerics.fitted import FITTED
from mfbo.numerics.random import Seed, as_integer

_MOST_PASSES = 3
_MOST_RUNS = MANY_POINTS  # With more, the search is on a subset, and from one start.
_FEWEST_RUNS = 6  # With fewer, the plain form is kept.
_FEWEST_TO_JUDGE = 5  # Runs at the target, before a link may be made nonlinear or be cut.
_RUNS_PER_SLOPE = 8  # Before a linear trend is tried.
_TARGET_MARGIN = 1.0  # By which a warp may lower the log density of the target's runs.
_MISPLACED_MARGIN = 0.1
_ANOTHER_PEAK = 0.5  # A lesser lead in log evidence is within what two fits of one peak differ by.
_CLOSE = 5.0  # A lead in log evidence that a longer fit could also give.


class Selection:
    """A greedy search that starts from a fitted model.

    Args:
        keep: Rows that stay in the model, however wild they look.
        starts: Of each form's fit.
        shared: If the start is one row of a batch, the fits that the other rows' searches make too.

    Attributes:
        best: The form chosen so far.
        doubted: The rows among `keep` that do look wild.
    """

    def __init__(
        self,
        family: Family,
        start: Candidate,
        seed: int,
        keep: Collection[int],
        starts: int,
        shared: SharedRivals | None,
    ) -> None:
        self._starts = starts
        self._family = family
        self._seed = seed
        self._keep = keep
        self._shared = shared
        self.best = self._start = start
        self.doubted: list[int] = []
        self._tried = {start.form: start}
        self._exchanged: set[Form] = set()

    def search(self) -> None:
        """Try each open choice in turn, until none helps."""
        moves = {
            "inside_only": self._try_far_runs,
            "warp" if "warp" in self._family.free else "log_inputs": self._try_scales,
            "wild_runs": self._try_wild_runs,
            "jitter": self._try_jitter,
            "link": self._try_link,
            "trend": self._try_trend,
        }
        for _ in range(_MOST_PASSES if self._family.runs.y.shape[-1] >= _FEWEST_RUNS else 0):
            before = self.best.form
            for name, move in moves.items():
                if name in self._family.free:
                    move()
            if self.best.form == before:
                break

    def judge_levels(self) -> None:
        """Weigh each cheap level's link against none, and cut those that do not earn their place."""
        if "unlinked" not in self._family.free:
            return
        target = self._family.levels[-1]
        if target in self.best.form.unlinked:
            self.best = self._fitted(self._with_link(target, True)) or self.best
        cheap = self._family.levels[:-1]
        for level in cheap:
            self._weigh(level)
        # Cheap levels can bear each other out, and still say nothing about the target.
        if len(cheap) - len(self.best.form.unlinked) > 1:
            self._weigh(target)

    def without_warp(self) -> Candidate | None:
        """The best form with no warp, if the search chose one."""
        is_chosen = self.best.form.warp is not None and "warp" in self._family.free
        return self._fitted(replace(self.best.form, warp=None)) if is_chosen else None

    def _weigh(self, level: float) -> None:
        """Link a level to the others, or cut it off."""
        was_cut = level in self.best.form.unlinked
        linked, cut = (self._fitted(self._with_link(level, is_linked)) for is_linked in (True, False))
        if linked is None or cut is None:
            return
        if was_cut and self._may_bend(linked.form):
            bent = self._fitted(replace(linked.form, link="nonlinear", trend=self._family.first.trend, log_inputs=()))
            linked = bent if bent and bent.evidence > linked.evidence else linked
        self.best = cut if self._can_judge() and cut.evidence > linked.evidence else linked

    def _with_link(self, level: float, is_linked: bool) -> Form:
        """The best form, with one level linked or cut off. With no link left, there is no nonlinear one."""
        unlinked = set(self.best.form.unlinked) - {level} if is_linked else {*self.best.form.unlinked, level}
        form = replace(self.best.form, unlinked=tuple(sorted(unlinked)))
        return form if self._has_link(form) or "link" not in self._family.free else replace(form, link="linear")

    def _try_scales(self) -> None:
        """Those of the inputs and of the output together, since a power law shows only in the logarithms of both.

        Most evidence is about cheap runs, so a warp must also do no worse at the target and the thresholds.
        """
        family, form = self._family, self.best.form
        plain = self._fitted(replace(form, warp=family.first.warp, log_inputs=family.first.log_inputs))
        if plain is None:
            return
        others = filter(None, map(self._fitted, dict.fromkeys([form, *family.promising_scales(form)])))
        self.best = _likeliest([plain, *(other for other in others if _does_no_harm(other, plain))])

    def _try_far_runs(self) -> None:
        """A run that looks wild beside the far ones may be ordinary without them."""
        form = self.best.form
        self._try(replace(form, inside_only=not form.inside_only, wild_runs=self._family.first.wild_runs))

    def _try_trend(self) -> None:
        """A linear one needs runs to spare."""
        form, (runs, columns) = self.best.form, self._family.runs.X.shape[-2:]
        if form.link != "nonlinear" and runs >= _RUNS_PER_SLOPE * columns:
            self._try(replace(form, trend="constant" if form.trend == "linear" else "linear"))

    def _try_jitter(self) -> None:
        before = self.best
        self._try(replace(before.form, jitter=not before.form.jitter))
        if self.best.form.jitter and 0 < self.best.evidence - before.evidence < _CLOSE:
            # The second fit may only have climbed further, so the form without jitter starts again from there.
            del self._tried[before.form]
            self._try(before.form)

    def _try_link(self) -> None:
        """Dear runs often have a cheap one at the same inputs, and the evidence then judges a link on that exact value.

        Elsewhere a nonlinear link passes on all the doubt about the cheap level, so it must not leave more than a line.
        """
        form, family = self.best.form, self._family
        links = ["linear", "reversed"] if self._may_reverse(form) else ["linear"]
        lines = [self._either_way_round(replace(form, link=link)) for link in links]
        if not any(lines):
            return
        self.best = line = _likeliest([each for each in lines if each])
        if form.link == "nonlinear" or self._may_bend(form):
            bent = self._fitted(replace(form, link="nonlinear", trend=family.first.trend, log_inputs=()))
            if bent and bent.evidence > line.evidence and bent.log_doubt < line.log_doubt + FITTED["link_doubt"]:
                self.best = bent

    def _either_way_round(self, form: Form) -> Candidate | None:
        """As `_fitted`, with the better of a reversed link's two peaks."""
        found = self._fitted(form)
        if found and form.link == "reversed" and form not in self._exchanged:
            self._exchanged.add(form)
            other = found.exchanged(self._family, self._seed)
            if other and other.evidence > found.evidence + _ANOTHER_PEAK:
                self._tried[form] = other
        return self._tried.get(form)

    def _try_wild_runs(self) -> None:
        """A warp can hide outliers in its tail, so they are also looked for without it."""
        starts: list[Candidate | None] = [self.best]
        if self.best.form.warp is not None and "warp" in self._family.free:
            starts.append(self._fitted(replace(self.best.form, warp=None)))
        self.best = _likeliest([self._screened(start) for start in starts if start])
        if doubted := [row for row in self.best.form.wild_runs if row in self._keep]:
            self.doubted = doubted
            rest = tuple(row for row in self.best.form.wild_runs if row not in doubted)
            self.best = self._fitted(replace(self.best.form, wild_runs=rest)) or self.best

    def _screened(self, start: Candidate) -> Candidate:
        """Let back the runs that no longer look wild, and then try the model without its worst."""
        if start.form.wild_runs:
            start = self._cleaned(start.form, start.form.wild_runs) or start
        kept = self._family.kept(start.form)
        rows = [kept[row] for row in start.suspects()]
        cleaned = self._cleaned(start.form, [*start.form.wild_runs, *rows]) if rows else None
        return cleaned if cleaned and cleaned.evidence > start.evidence else start

    def _cleaned(self, form: Form, rows: Sequence[int]) -> Candidate | None:
        """The model without those of these rows that it finds wild."""
        while True:
            candidate = self._fitted(replace(form, wild_runs=tuple(sorted(rows))))
            if candidate is None or not rows:
                return candidate
            wild = still_wild(candidate.model, self._family.runs, rows)
            if len(wild) == len(rows):
                return candidate
            rows = wild

    def _can_judge(self) -> bool:
        return self.best.runs_at_the_target >= _FEWEST_TO_JUDGE

    def _has_link(self, form: Form) -> bool:
        return len(form.unlinked) < len(self._family.levels) - 1

    def _may_reverse(self, form: Form) -> bool:
        """The cheap runs alone favour a sum of two kernels. Only spare dear ones show that one of those is an error.

        A level's mean, rho and a slope for each input use up as many runs.
        """
        used_up = self._family.runs.X.shape[-1] + 1
        return (
            self._family.may_reverse
            and self._has_link(form)
            and self.best.runs_at_the_target > used_up + FITTED["spare_runs"]
        )

    def _may_bend(self, form: Form) -> bool:
        """With slopes a nonlinear link is many times slower, so it is used only if it is asked for."""
        is_open = "link" in self._family.free and not self._family.slope_count
        return is_open and self._has_link(form) and self._can_judge()

    def _try(self, form: Form) -> None:
        candidate = self._fitted(form)
        if candidate and candidate.evidence > self.best.evidence:
            self.best = candidate

    def _fitted(self, form: Form) -> Candidate | None:
        """A form's model and its evidence, or `None` if it cannot be fitted."""
        if form not in self._tried:
            row = self.best.row if self.best is self._start else None
            found = None if self._shared is None or row is None else self._shared.of(row, form)
            if found := found or self.best.rival(self._family, form, self._seed, self._starts):
                self._tried[form] = found
        return self._tried.get(form)


def _does_no_harm(warped: Candidate, plain: Candidate) -> bool:
    allowed = _TARGET_MARGIN + FITTED["warp_target_share"] * (warped.evidence - plain.evidence)
    return warped.form.warp == plain.form.warp or (
        warped.target_score > plain.target_score - allowed
        and warped.misplaced < plain.misplaced + _MISPLACED_MARGIN
        and warped.keeps_the_mean
    )


def _likeliest(candidates: Sequence[Candidate]) -> Candidate:
    return candidates[0] if len(candidates) == 1 else max(candidates, key=lambda candidate: candidate.evidence)


class Choice(NamedTuple):
    """A model and its form. If that form is new, the model is only near its best fit. `Selection` has `doubted`."""

    form: Form
    model: JointGP
    doubted: list[int]


def _target_score(family: Family, form: Form, fitted: JointGP) -> float:
    """On all the family's runs, with the hyperparameters of a model of some of them."""
    model = family.build(form)
    copy_values(fitted, model)
    return Candidate(family, form, model).target_score


def choose_form(
    family: Family, fitted: Candidate, seed: int, keep: Collection[int] = (), shared: SharedRivals | None = None
) -> Choice:
    """The best form that a search from a fitted model finds. With many runs, it searches on some of them."""
    count, form, model = family.runs.y.shape[-1], fitted.form, fitted.model
    rows, some, start = list(range(count)), family, fitted
    if count > _MOST_RUNS or family.slope_count > FIRST_STAGE:
        kept = family.kept(form)
        odd = [kept[row] for row in fitted.suspects()] if "wild_runs" in family.free else []
        some, rows = family.thinned(min(FIRST_STAGE, _MOST_RUNS // 2), [*odd, *form.wild_runs, *keep])
        first = replace(form, wild_runs=tuple(rows.index(row) for row in form.wild_runs))
        start = Candidate(some, first, fit(some.build(first), seed=seed, warm_start=model, tolerance=TOLERANCE))
    selection = Selection(
        some,
        start,
        seed,
        [rows.index(row) for row in keep],
        STARTS if some is family and not family.slope_count else 1,
        shared,
    )
    selection.search()
    selection.judge_levels()
    best = selection.best
    wild_runs = tuple(rows[row] for row in best.form.wild_runs)
    if some is not family and (plain := selection.without_warp()) is not None:
        # A subset shows little of the link between the levels, which is what a warp can spoil.
        scores = [_target_score(family, replace(each.form, wild_runs=wild_runs), each.model) for each in (best, plain)]
        best = best if scores[0] > scores[1] - _TARGET_MARGIN else plain
    chosen = replace(best.form, wild_runs=wild_runs)
    if chosen != form or best is not start:
        model = best.model
        if some is not family or best.row is not None:
            model = family.build(chosen)
            copy_values(best.model, model, best.row)
    return Choice(chosen, model, [rows[row] for row in selection.doubted])


def select_model(
    model_class: type[JointGP],
    train_X: Tensor,
    train_Y: Tensor,
    train_Yvar: Tensor | None = None,
    *,
    keep: Sequence[int] = (),
    seed: Seed = 0,
    **options: Any,
) -> Any:
    """Fit a model in the form that the data support, with a preference for the plain form.

    It chooses `jitter`, `warp`, the `link` between levels ("linear" or "nonlinear"), the `trend`, the levels that are
    `unlinked`, and the outliers to leave out, `wild_runs`. Give any of these as a keyword to fix it. Jitter, a warp, a
    trend and the wide priors are chosen automatically only for runs without noise.

    With `hedged=True` or `log_inputs="auto"`, it also chooses whether the positive inputs are `log_inputs`. With
    `hedged=True`, the link may also be "reversed", and the model may use only the runs within `bounds`, which is the
    choice `inside_only`.

    A batch of models gets one form, and keeps all its runs. Each of several outputs gets its own form.

    Args:
        model_class: `KrigingGP`, `AutoregressiveGP`, `AdditiveFidelityGP` or `FractionGP`.
        train_X: The `batch x n x d` runs.
        train_Y: Their `batch x n x m` values.
        train_Yvar: Known noise variances, with the shape of `train_Y`. Give zeros for a deterministic simulator. With
            `None`, the noise is inferred.
        keep: Rows that stay in the model even if they look like outliers, such as the best run of an optimisation.
        seed: The seed of the fits.
        **options: Any choices to fix, and the other keywords of the model's constructor.

    Returns:
        The fitted model, whose `wild_runs` are the rows that were left out. It is a `NonlinearGP` if a nonlinear link
            was chosen, and a `MultiOutputGP` of such models if there are several outputs.

    Examples:
        >>> X = torch.linspace(0, 1, 20, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> Y[7] = 50  # a run that diverged
        >>> mfbo.models.select_model(mfbo.models.KrigingGP, X, Y, torch.zeros_like(Y)).wild_runs
        [7]
    """
    check_selection(model_class, train_Y, keep, options)
    if has_several_outputs(train_Y):
        data = {"train_X": train_X, "train_Y": train_Y, "train_Yvar": train_Yvar}
        return by_output(functools.partial(select_model, model_class, keep=keep, seed=seed), data | options)
    family, root = Family(model_class, train_X, train_Y, train_Yvar, options), as_integer(seed)
    if not set(keep) <= set(family.kept(family.first)):
        raise ValueError(f"keep must list rows of the data; got {list(keep)}.")
    start = Candidate(family, family.first, fit(family.build(family.first), seed=root))
    choice = choose_form(family, start, root, keep)
    return fit(choice.model, seed=root, starts=1)


def check_selection(model_class: type, train_Y: Tensor, keep: Sequence[int], options: Mapping[str, object]) -> None:
    """Raise an error for arguments that no search of forms can take."""
    if model_class not in (KrigingGP, AutoregressiveGP, AdditiveFidelityGP, FractionGP):
        raise TypeError(
            f"model_class must be KrigingGP, AutoregressiveGP, AdditiveFidelityGP or FractionGP; got {model_class!r}."
        )
    if model_class is AutoregressiveGP and "levels" not in options:
        raise TypeError("AutoregressiveGP needs levels=, the values in the fidelity column.")
    if keep and has_several_outputs(train_Y) and train_Y.isnan().any():
        raise ValueError("keep lists rows, so with it every run must have every output.")
