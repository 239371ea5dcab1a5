"""Some data, their model in each form, and the evidence for it."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.fitting.evidence import log_evidence
from mfbo.fitting.fit import fit
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.fitting.stages import FOR_VALUES, thinned
from mfbo.gp.censoring import Censoring
from mfbo.gp.powers import positive_columns
from mfbo.gp.runs import checked_runs
from mfbo.gp.scales import FEWEST_INSIDE, DataScales
from mfbo.gp.slopes import checked_slopes
from mfbo.gp.warp import LogWarp, Warp, warp_named
from mfbo.models.autoregressive import AutoregressiveGP
from mfbo.models.joint import JointGP
from mfbo.models.kriging import KrigingGP
from mfbo.models.nonlinear import NonlinearGP
from mfbo.models.surrogate.forms import CHOICES, Form
from mfbo.models.surrogate.planes import Planes
from mfbo.models.surrogate.slopes import ToldSlopes, UsedSlopes
from mfbo.numerics.normal import TINY
from mfbo.space.columns import checked_targets

_OF_A_LINEAR_LINK = ("wide_priors", "anova", "ordered", "uses")
_NEGLIGIBLE = 1e-8  # A known variance, as a share of the values' own.


class Family:
    """Some data, and how to build a model of them in each form.

    Args:
        options: The constructor's keywords. Any of `CHOICES` among them is fixed, unless it is "auto". With `hedged`,
            jitter, slopes and the strength of a link are hyperparameters, and so are no choices.
        thresholds: Values that a warp must be able to take, beside the data's.
        device: For the models, if it is not the data's. Building them first saves a wait for each check.
        rescaled: Columns that are on a scale of their own already, and so get no power.
        slopes: In place of a `train_dY` among the options.

    Attributes:
        slopes: Those that its models get.
        first: The plain form, with the fixed choices.
        free: The choices that are open.
        may_reverse: Whether an open choice of link includes the reversed one.
    """

    def __init__(
        self,
        model_class: type[JointGP],
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        options: Mapping[str, Any],
        thresholds: Sequence[float] = (),
        device: torch.device | None = None,
        rescaled: Sequence[int] = (),
        slopes: ToldSlopes | None = None,
    ) -> None:
        self.device, self._rescaled = device or X.device, rescaled
        fixed = {name: value for name, value in options.items() if name in CHOICES and value != "auto"}
        if "reverse" in options:
            raise ValueError(
                'reverse is for a constructor. Where the form is chosen, give link="reversed" or "linear".'
            )
        self.runs = checked_runs(X, Y, Yvar, options.get("noise_scale"))
        self._is_hedged = bool(options.get("hedged"))
        known, y = self.runs.known[self.runs.present], self.runs.y[self.runs.present]
        is_noisy = known.median() > _NEGLIGIBLE * y.var(correction=0) if self._is_hedged else self.runs.known.any()
        self._is_exact = not (self.runs.share.any() or is_noisy)
        if self._is_hedged:
            is_plain = options.get("covar_module") is not None or options.get("nu") is not None
            fixed = {"jitter": self._is_exact, "trend": "constant" if is_plain else "learned", "unlinked": ()} | fixed
        elif "log_inputs" not in options:
            fixed["log_inputs"] = ()
        self.first = Form.of(fixed)
        self.levels = [float(level) for level in options["levels"]] if model_class is AutoregressiveGP else []
        self._class = model_class
        self._options = {
            name: value for name, value in options.items() if name not in (*CHOICES, "noise_scale", "train_dY")
        }
        if options.get("train_dY") is not None:
            dY = checked_slopes(options["train_dY"], self.runs.X, len(self.targets()))
            slopes = None if dY is None else ToldSlopes(dY)
        self.slopes = (
            None if slopes is None else UsedSlopes.of(slopes, self.runs, self._scales.side, list(self.targets()))
        )
        self._thresholds = self.runs.y.new_tensor(thresholds)
        self._values = torch.cat([self.runs.y.flatten(), self._thresholds])
        self.may_reverse = self._is_hedged
        self._apart: dict[tuple[int, ...], Tensor] = {}
        self.free = self._open_choices() - set(fixed)
        if not self.levels and (self.first.link != "linear" or self.first.unlinked):
            raise ValueError("link and unlinked are for separate Levels, and so for AutoregressiveGP.")
        if self.first.link == "nonlinear" and (self.first.trend == "linear" or {"rho", "covar_module"} & set(options)):
            raise ValueError("A nonlinear link takes no rho, trend or covar_module.")
        if self.first.link == "reversed" and not self._is_a_chain:
            raise ValueError("A reversed link needs two or more ordered levels that all take every input.")
        if self.first.link == "nonlinear" and self.first.log_inputs:
            raise ValueError("A nonlinear link takes no log_inputs.")
        if not set(self.first.wild_runs) < set(range(X.shape[-2])):
            raise ValueError(
                f"wild_runs must be some of the {X.shape[-2]} rows of the data; got {self.first.wild_runs}."
            )
        if self.first.warp is not None:
            warp_named(self.first.warp, self.runs.y).check(self._values, "the output")

    def carried(self, form: Form) -> Form:
        """As much of a form that was chosen on fewer runs as still suits the data."""
        form = replace(self.first, **{name: getattr(form, name) for name in self.free})
        choices = ((), self.positive_columns, self._columns_from_zero)
        if "log_inputs" in self.free and form.log_inputs not in choices:
            form = replace(form, log_inputs=self.positive_columns)
        return form if self._takes(form.warp) else replace(form, warp=self.first.warp)

    @cached_property
    def positive_columns(self) -> tuple[int, ...]:
        """The inputs whose bounds are positive."""
        return tuple(column for column in self._columns_from_zero if (self._scales.bounds[..., column] > 0).all())

    @cached_property
    def _columns_from_zero(self) -> tuple[int, ...]:
        """All the inputs that may be taken in logarithms, with those whose lower bound is zero."""
        excluded = [*self.targets(), *self._rescaled, *(self._options.get("categorical_features") or ())]
        return positive_columns(self._scales.bounds, excluded)

    def kept(self, form: Form) -> list[int]:
        """The rows that a model in this form has."""
        return sorted(set(range(self.runs.y.shape[-1])) - {*form.wild_runs, *self._far_runs(form)})

    def _far_runs(self, form: Form) -> list[int]:
        """The rows well outside the bounds, if the form leaves them out and enough others remain."""
        if not form.inside_only or self.runs.X.dim() > 2 or self._options.get("bounds") is None:
            return []
        X = self.runs.X
        rows: list[int] = self._scales.is_far(X, self.targets()).nonzero()[:, 0].tolist()
        return rows if len(X) - len({*rows, *form.wild_runs}) >= FEWEST_INSIDE else []

    def subset(self, rows: Sequence[int]) -> Self:
        """The same family, for some of the runs."""
        other = copy.copy(self)
        other.runs, other._apart = self.runs.rows(rows), {}
        other.slopes = self.slopes and self.slopes.of_rows(rows)
        return other

    @property
    def slope_count(self) -> int:
        return 0 if self.slopes is None else self.slopes.count

    def thinned(self, count: int, kept: Collection[int]) -> tuple[Self, list[int]]:
        """The family for about `count` rows, shared between the levels, and the `kept` ones. Also those rows.

        With slopes it has about `count` of those, the runs that give them, and a few more.
        """
        other, groups = copy.copy(self), self._groups()
        other.slopes = self.slopes and replace(self.slopes, most=count)
        sloped = [] if other.slopes is None else other.slopes.used_rows
        levels = groups.reshape(-1, *groups.shape[-2:])[0].int().argmax(dim=-1).cpu().numpy()
        rows = sorted({*sloped, *kept, *thinned(levels, count // FOR_VALUES if sloped else count)})
        return other.subset(rows), rows

    def build(self, form: Form) -> JointGP:
        """A model that is not yet fitted."""
        X, *columns = self.runs.rows(self.kept(form)) if form.wild_runs or form.inside_only else self.runs
        Y, known, share = (column.unsqueeze(-1) for column in columns)
        options: dict[str, Any] = {**copy.deepcopy(self._options), "noise_scale": share, "jitter": form.jitter}
        options["warp"] = self._warp(form)
        if form.link == "reversed":
            options["reverse"] = True
        if form.link != "nonlinear":
            options = {"wide_priors": self._is_exact, "trend": form.trend, "log_inputs": form.log_inputs} | options
        else:
            options = {name: value for name, value in options.items() if name not in _OF_A_LINEAR_LINK}
        if form.unlinked:
            options["unlinked"] = form.unlinked
        slopes = self.slopes and self.slopes.of_rows(self.kept(form))
        if slopes is not None:
            options["train_dY"] = slopes.told.dY.unsqueeze(-2)
        constructor: Any = NonlinearGP if form.link == "nonlinear" else self._class
        model: JointGP = constructor(X, Y, known, **options)
        if slopes is not None:
            slopes.hand_to(model)
        model.wild_runs = list(form.wild_runs)
        model.far_runs = [row for row in self._far_runs(form) if row not in form.wild_runs]
        model.is_screened = "wild_runs" in self.free
        return model if self.device == X.device else model.to(self.device)

    @torch.no_grad()
    def evidence(self, form: Form, model: JointGP) -> Tensor:
        """The log density of all the data in the output's units, over all the hyperparameters, plus `log_odds`."""
        target = LogPosterior(model, "map")
        warp, observed = model.warp, self.runs.y.to(self.device, torch.float64)
        sites = model.told_sites()
        # Exact repeats of a run count once.
        counted = torch.where(sites.runs.share > 0, 1.0, sites.weight)
        jacobian = (counted * warp.slope(observed[..., self.kept(form)]).log()).sum(dim=-1)
        if (slopes := sites.slopes) is not None:
            factors = warp.slope(observed[..., self.kept(form)][..., slopes.runs]).log()
            jacobian = jacobian + (slopes.values.isfinite().sum(dim=-1) * factors).sum(dim=-1)
        # The trend's flat priors have no scale of their own, so they are given that of the warped output.
        trend = model.trend.flat.shape[-1] * model.scales.output_range.log()
        censored = 0.0 if model.censoring is None else model.censoring.log_correction
        value = log_evidence(target) + censored + jacobian - trend
        # A wild run could have been as far out as it is, on either side.
        usual = observed[..., self.kept(form)]
        reach = (observed[..., list(form.wild_runs)] - usual.median()).abs() + usual.max() - usual.min()
        wild = (2 * reach + TINY).log().sum() + (self.slopes.log_volume(form.wild_runs) if self.slopes else 0.0)
        far = self._evidence_apart(tuple(model.far_runs)) if model.far_runs else 0.0
        return value - wild + far + form.log_odds(sites.merged.y.shape[-1])

    def _evidence_apart(self, rows: tuple[int, ...]) -> Tensor:
        """That of some runs as a response of their own, in a box of their own."""
        if rows not in self._apart:
            family, form = self.subset(rows), replace(self.first, wild_runs=(), log_inputs=(), inside_only=False)
            family._options = {name: value for name, value in self._options.items() if name != "bounds"}
            self._apart[rows] = family.evidence(form, fit(family.build(form), seed=0))
        return self._apart[rows]

    def promising_scales(self, form: Form) -> list[Form]:
        """The form with each pair of scales, for the inputs and for the output, that is worth a fit."""
        planes, given = self._planes(form), replace(form, log_inputs=self.first.log_inputs)
        columns = self.positive_columns if "log_inputs" in self.free else self.first.log_inputs
        logged = replace(form, log_inputs=columns, link=form.link.replace("nonlinear", "linear")) if columns else given
        if "warp" not in self.free:
            return [logged]
        names = [name for name in ("log", "asinh") if self._takes(name)]
        found = [replace(given, warp=name) for name in planes.less_skewed(names)]
        flattest, height = planes.flattest([None, *names], columns)
        if columns:
            found.append(replace(logged, warp=flattest))
        if self._fits_its_warp and planes.gains_by_a_shift(columns, height):
            found.append(replace(logged, warp="shifted-log"))
        # Most boxes that start at zero are no engineer's, so their logarithms get a fit only if a plane shows a law.
        wider = self._columns_from_zero
        may_widen = "log_inputs" in self.free and wider != columns and "log" in names
        if may_widen and planes.flattest(["log"], wider)[1] > height and planes.is_a_power_law("log", wider):
            found.append(replace(form, warp="log", log_inputs=wider, link=form.link.replace("nonlinear", "linear")))
        return found

    def _takes(self, warp: str | None) -> bool:
        """Only the logarithm refuses any values. Building another warp to ask it would search for its numbers."""
        return warp != LogWarp.name or LogWarp(self.runs.y).covers(self._values)

    def _warp(self, form: Form) -> Warp | str | None:
        """One that the user has named is left to the model, unless it has a centre to be found."""
        is_fitted = self._fits_its_warp and (form.warp == "shifted-log" or "warp" in self.free)
        return self._planes(form).warp(form.warp, form.log_inputs) if form.warp and is_fitted else form.warp

    @property
    def _fits_its_warp(self) -> bool:
        """A batch shares its warp's numbers, so it gets none that are fitted."""
        return self._is_hedged and self.runs.y.dim() == 1

    def _planes(self, form: Form) -> Planes:
        rows = self.kept(form)
        X, y, at_level = self.runs.X[..., rows, :], self.runs.y[..., rows], self._groups()[..., rows, :]
        return Planes(X, y, self._scales.bounds, list(self.targets()), at_level, self._thresholds)

    @torch.no_grad()
    def target_score(self, form: Form, model: JointGP) -> Tensor:
        """The log density of each run at the last level given all others, summed and in the output's units."""
        rows = self.kept(form)
        mean, variance = (t.squeeze(-1) for t in model.left_out(True))
        densities = -((model.runs.y - mean).square() / variance + variance.log()) / 2
        densities = densities.to(self.runs.y.device) + model.warp.slope(self.runs.y[..., rows].double()).log()
        return densities.where(self._groups()[..., rows, -1] & densities.isfinite(), 0.0).sum(dim=-1)

    @torch.no_grad()
    def noise_at_the_target(self, model: JointGP) -> Tensor:
        """A run's mean noise variance on the warped scale, times the number of runs at the target."""
        runs, at_target = model.runs.double(), self._groups()[..., -1].sum(dim=-1)
        noise = (runs.known + runs.share * model.belief().noise(runs.X)).where(runs.present, torch.nan)
        return noise.nanmean(dim=-1).to(at_target.device) * at_target

    @torch.no_grad()
    def misplaced(self, model: JointGP) -> Tensor:
        """How many runs the others put on the wrong side of a threshold: the sum of their Brier scores."""
        mean, variance = model.left_out(True)
        thresholds = model.warp(self._thresholds.to(mean))
        above = torch.special.ndtr((mean - thresholds) / variance.sqrt())
        return (above - (model.runs.y.unsqueeze(-1) > thresholds).double()).square().sum(dim=(-2, -1))

    @cached_property
    def _scales(self) -> DataScales:
        """Those that a model would have, but for the first fidelity column's bounds."""
        dim = next(iter(self.targets()), None)
        return DataScales(self.runs, self._options.get("bounds"), dim, self.runs.X.new_zeros(2))

    def _groups(self) -> Tensor:
        """Whether each run is at each level, `batch x n x levels`."""
        X = self.runs.X
        if not self.levels:
            return torch.ones_like(X[..., :1], dtype=torch.bool)
        return torch.isclose(X[..., list(self.targets())], X.new_tensor(self.levels))

    @property
    def _is_a_chain(self) -> bool:
        return len(self.levels) > 1 and self._options.get("ordered", True) and not self._options.get("uses")

    def _open_choices(self) -> set[str]:
        """Inferred noise already covers jitter, and a censored response is no smooth function of another."""
        own_kernel = self._options.get("covar_module") is not None
        may_be_censored = self._is_hedged and not (self.runs.share.any() or self.slope_count)
        is_censored = may_be_censored and Censoring.found_in(self.runs, self.targets()) is not None
        may_warp = not own_kernel or (self._is_hedged and _suits_any_scale(self._options["covar_module"]))
        # Runs gather at an optimum, and a warp that suits their values would put a cusp there.
        may_warp = may_warp and not (self.slopes and self.slope_count and self.slopes.told.leaders)
        linear_only = (
            own_kernel
            or self._options.get("anova")
            or self._options.get("rho", "constant") != "constant"
            or self.first.trend == "linear"
            or self.first.log_inputs
        )
        conditions = {
            "jitter": self._is_exact,
            "warp": (self._is_exact or self._is_hedged) and may_warp and not is_censored,
            "link": self._is_a_chain and not (linear_only or is_censored),
            "trend": self._is_exact
            and not own_kernel
            and self.first.link != "nonlinear"
            and not self._options.get("categorical_features"),
            "unlinked": self._is_a_chain and not own_kernel,
            "wild_runs": self.runs.X.dim() == 2,
            "inside_only": self._is_hedged and not self.slope_count and len(self._far_runs(Form(inside_only=True))) > 1,
            "log_inputs": not own_kernel and self.first.link != "nonlinear" and "input_transform" not in self._options,
        }
        return {name for name, is_open in conditions.items() if is_open}

    def targets(self) -> dict[int, float]:
        """`{column: value}` of the target fidelity."""
        if self._class is KrigingGP:
            return {}
        target = self.levels[-1] if self.levels else self._options.get("target", self._class.default_target)
        return checked_targets(self._options.get("fidelity_dim", -1), target, self.runs.X)


def _suits_any_scale(kernel: Kernel) -> bool:
    """Whether a user's kernel says nothing of the output's units, by a prior or by a fixed value."""
    return not list(kernel.named_priors()) and all(parameter.requires_grad for parameter in kernel.parameters())
