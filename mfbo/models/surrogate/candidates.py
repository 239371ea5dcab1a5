"""A fitted model in one form, and the measures by which a search of forms compares it with others."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor

from mfbo.errors import DataWarning, FitError, FitWarning
from mfbo.fitting.fit import copy_values, fit
from mfbo.gp.runs import Runs
from mfbo.models.joint import JointGP
from mfbo.models.surrogate.family import Family
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.wild import left_out_errors, suspects
from mfbo.numerics.random import sobol_in
from mfbo.space.columns import with_fidelity

STARTS = 2
_DOUBT_POINTS = 64
TOLERANCE = 0.2  # Of the log evidence. The choices turn on whole units of it.
_SLIGHT_NOISE = 4.0  # With no more, a warped model's median is within a standard error of the mean.


@dataclass(frozen=True)
class Candidate:
    """Each measure is worked out once, for all the models of a batch.

    Attributes:
        row: The model of the batch that it stands for. With `None`, a batch is judged by its mean.
    """

    family: Family
    form: Form
    model: JointGP
    row: int | None = None
    _measures: dict[str, Tensor] = field(default_factory=dict)

    def of_row(self, row: int) -> "Candidate":
        return replace(self, row=row)

    @property
    def evidence(self) -> float:
        return self._number("evidence", lambda: self.family.evidence(self.form, self.model))

    @property
    def target_score(self) -> float:
        return self._number("target score", lambda: self.family.target_score(self.form, self.model))

    @property
    def misplaced(self) -> float:
        return self._number("misplaced", lambda: self.family.misplaced(self.model))

    @property
    def keeps_the_mean(self) -> bool:
        return self._number("noise", lambda: self.family.noise_at_the_target(self.model)) <= _SLIGHT_NOISE

    @property
    def runs_at_the_target(self) -> float:
        levels = self.model.told_sites().merged.X[..., self.model.fidelity_dim]
        return self._number("runs", lambda: (levels == self.model.target).sum(dim=-1).double())

    @property
    def log_doubt(self) -> float:
        """The mean logarithm of the target's deviation over the box, on the warp's scale."""
        return self._number("doubt", lambda: _log_doubt(self.model))

    def suspects(self) -> list[int]:
        """The model's rows that may be wild."""
        errors = self._measured("errors", lambda: torch.stack(left_out_errors(self.model), dim=-2))
        runs = self.model.runs if self.row is None else Runs(*(column[self.row] for column in self.model.runs))
        return suspects(self.model, runs, *errors)

    def rival(self, family: Family, form: Form, seed: int, starts: int) -> "Candidate | None":
        """The family's model in another form, or `None` if that cannot be fitted. If it is alike, it starts here."""
        with _quietly():
            model = family.build(form)
            if (form.warp, form.inside_only) == (self.form.warp, self.form.inside_only):
                self._start(model)
            return Candidate(family, form, fit(model, seed=seed, starts=starts, tolerance=TOLERANCE))
        return None

    def exchanged(self, family: Family, seed: int) -> "Candidate | None":
        """A reversed link, fitted again with the response's kernel and that of the next level's error exchanged.

        The cheap runs see only the sum of the two. So each way round is a peak, and no climb leads to the other.
        """
        with _quietly():
            model = family.build(self.form)
            self._start(model)
            response, error = (kernel.parameters() for kernel in model.covar_module.kernels[:2])
            for first, second in zip(response, error, strict=True):
                first.data, second.data = second.data, first.data
            return Candidate(family, self.form, fit(model, seed=seed, starts=1, tolerance=TOLERANCE))
        return None

    def _start(self, model: JointGP) -> None:
        copy_values(self.model, model, self.row)
        model.fit_state = {}

    def _number(self, name: str, measure: Callable[[], Tensor]) -> float:
        return float(self._measured(name, lambda: measure().cpu()).mean())

    def _measured(self, name: str, measure: Callable[[], Tensor]) -> Tensor:
        if name not in self._measures:
            self._measures[name] = measure()
        return self._measures[name] if self.row is None else self._measures[name][self.row]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A form that is only being tried raises no warning, and no error if it cannot be fitted."""
    with warnings.catch_warnings(), contextlib.suppress(FitError):
        for category in (DataWarning, FitWarning):
            warnings.simplefilter("ignore", category)
        yield


@torch.no_grad()
def _log_doubt(model: JointGP) -> Tensor:
    inputs = sobol_in(model.scales.box.double(), _DOUBT_POINTS, 0)
    X = with_fidelity(inputs, cast(float, model.target), cast(int, model.fidelity_dim))
    return model.belief().project(X).variance.log().mean(dim=-1) / 2


class SharedRivals:
    """For a batch of repetitions: a form that one of them asks about is fitted for all, which costs little more."""

    def __init__(self, start: Candidate, seed: int) -> None:
        self._start, self._seed = start, seed
        self._fitted: dict[Form, Candidate | None] = {}

    def of(self, row: int, form: Form) -> Candidate | None:
        """`None` if the models of a batch cannot have this form side by side."""
        if not form.suits_a_batch:
            return None
        if form not in self._fitted:
            self._fitted[form] = self._start.rival(self._start.family, form, self._seed, STARTS)
        return None if (found := self._fitted[form]) is None else found.of_row(row)
