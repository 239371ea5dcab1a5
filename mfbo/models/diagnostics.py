"""How well a model predicts each level, and what each level is worth."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import binom
from torch import Tensor

from mfbo.checks import positive
from mfbo.display import Printable, cell, text_table
from mfbo.gp.powers import InputPowers
from mfbo.gp.runs import Runs
from mfbo.gp.scales import FEWEST_INSIDE
from mfbo.gp.slope_checks import WrongSlopes
from mfbo.gp.warp import ShiftedLogWarp
from mfbo.kernels.autoregressive import useless_levels
from mfbo.models.autoregressive import AutoregressiveGP
from mfbo.models.base import BeliefModel
from mfbo.models.joint import JointGP
from mfbo.models.moments import mixture_moments, moments, rough_means
from mfbo.models.nonlinear import NonlinearGP
from mfbo.models.surrogate.ensembles import most_probable
from mfbo.numerics.random import sobol_in
from mfbo.space.columns import nearest_level, split_fidelity, with_fidelity

_SLIGHT_POWER = 0.2
_MOST_LEVELS = 12
_FEWEST_TO_COMPARE = 8
_TOLERABLE, _BY_CHANCE = 0.9, 0.002  # Intervals are too narrow if this coverage would so seldom give so few hits.
_TRIFLE = 2.5  # A level that has cost less than so many runs at the target is not judged on its cost.
_TIE = 0.1  # In the logarithm of the variance that is left. Within this, a level is as good as the target.
_CLOSE = 0.9  # A level that correlates better with the target, at under half its cost, is always worth it.


class Finding(NamedTuple):
    """A warning as a record.

    Attributes:
        kind: "outlier", "slopes", "outside", "coverage", or "value" for a level that is not worth its cost.
        level: The position of the level that it is about, if there is one.
    """

    kind: str
    text: str
    level: int | None = None


@dataclass(frozen=True, repr=False)
class Diagnostics(Printable):
    """The result of `diagnose`: leave-one-out checks of a fitted model.

    The four arrays with an entry for each run leave out the runs that were found to be outliers.

    Attributes:
        levels: A dict for each level, cheapest first. It has the `level`, its number of `runs`, their leave-one-out
            `rmse`, the `coverage` of their 95% intervals, and the level's `correlation` with the target.
        correlation: The `levels x levels` correlations between the levels' predicted responses over the input box.
        warnings: Sentences that describe possible problems.
        observed: The value of each run.
        mean: The leave-one-out prediction of each run.
        std: The standard deviation of that prediction, including noise.
        position: The index of each run's level in `levels`.
        choices: Sentences that say how the model differs from the plain one: a warp, inputs on a logarithmic scale, a
            nonlinear link, a trend or jitter.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> found = mfbo.diagnose(mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y))))
        >>> found.levels[0]["runs"], found.mean.shape
        (8, (8,))
    """

    levels: list[dict[str, Any]]
    correlation: np.ndarray
    warnings: list[str]
    observed: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    position: np.ndarray
    choices: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return "\n".join([text_table(self.levels), *self.choices, *self.warnings])


def diagnose(
    model: BeliefModel,
    costs: Sequence[float] | None = None,
    *,
    levels: Sequence[float] | None = None,
    names: Sequence[Any] | None = None,
    trials: Sequence[int] | None = None,
) -> Diagnostics:
    """Check a fitted model by leave-one-out cross-validation, and judge whether each level is worth its cost.

    A level is not worth its cost if the same money, spent on runs at the last level, would have left the model clearly
    less uncertain there. A `MultiLevelGP` needs all its levels, so none of them is judged.

    Args:
        model: One of mfbo's models, fitted, with one output and without a batch.
        costs: The cost of a run at each level. Without them, no level is judged on its cost.
        levels: The values in the fidelity column, cheapest first. The default is the model's levels, or the step sizes
            in its data.
        names: A name for each level, to use in the report.
        trials: The trial id of each row of the data, by which the warnings name outliers.

    Returns:
        The leave-one-out errors and coverage of each level, the correlations between levels, and warnings.

    Examples:
        >>> X = torch.tensor([[0, 1], [0.3, 1], [0.6, 1], [1, 1], [0, 2], [0.6, 2], [1, 2]], dtype=torch.float64)
        >>> Y = mfbo.problems.Forrester().evaluate(X).unsqueeze(-1)
        >>> model = mfbo.fit(mfbo.models.AutoregressiveGP(X, Y, torch.zeros_like(Y), levels=[1, 2]))
        >>> found = mfbo.diagnose(model, names=["coarse", "fine"])
        >>> [(row["level"], row["runs"]) for row in found.levels]
        [('coarse', 4), ('fine', 3)]
    """
    return examined(model, costs, levels, names, trials)[0]


def examined(
    model: BeliefModel,
    costs: Sequence[float] | None,
    levels: Sequence[float] | None,
    names: Sequence[Any] | None,
    trials: Sequence[int] | None,
    inputs: Sequence[str] | None = None,
) -> tuple[Diagnostics, list[Finding]]:
    """What `diagnose` returns, and the records that its warnings were made from. `inputs` names the columns."""
    if not isinstance(model, BeliefModel) or model.train_targets.dim() > 1:
        raise TypeError("diagnose takes one of mfbo's models, without a batch.")
    X, dim = model.runs.X.double(), model.fidelity_dim
    values = list(levels or getattr(model, "levels", None) or ([0.0] if dim is None else _step_sizes(X[:, dim])))
    if costs is not None and len(costs) != len(values):
        raise ValueError(f"Give one cost for each of the levels {values}; got {len(costs)}.")
    names = list(names or ([None] if dim is None else values))
    position = torch.zeros_like(X[:, 0]).long() if dim is None else nearest_level(X[:, dim], X.new_tensor(values))
    y, mean, std, covered = _left_out(model)
    single = most_probable(model)
    correlation = _correlation(single, values)
    rows = [
        {
            "level": name,
            "runs": int((position == i).sum()),
            "rmse": float((y - mean)[position == i].square().mean().sqrt()),
            "coverage": float(covered[position == i].double().mean()),
            "correlation": float(correlation[i, -1]),
        }
        for i, name in enumerate(names)
    ]
    useless = useless_levels(getattr(model, "levels", ()), getattr(model, "unlinked", ()))
    labels = [_label(name) for name in names]
    unlinked = [i for i, value in enumerate(values) if value in useless]
    outliers = [_wild_warning(model.wild_runs, trials)] if model.wild_runs else []
    if not model.is_screened:
        outliers += [text for i in range(len(rows)) for text in _far_out(y[position == i], mean[position == i])]
    findings = [Finding("outlier", text) for text in outliers]
    findings += [Finding("slopes", _slope_warning(each, inputs, trials)) for each in model.wrong_slopes]
    findings += [Finding("outside", text) for text in _about_far_runs(model, position == len(values) - 1)]
    for i, row in enumerate(rows):
        n, where = row["runs"], "" if dim is None else f" at level {labels[i]}"
        if n and binom.cdf(round(n * row["coverage"]), n, _TOLERABLE) < _BY_CHANCE:
            text = f"The 95% intervals{where} hold only {row['coverage']:.0%} of its {n} runs: they are too narrow."
            findings.append(Finding("coverage", text, i))
        if i in unlinked or (i < len(rows) - 1 and _is_unrelated(model, row, rows[-1])):
            text = (
                f"Level {labels[i]} is not worth its cost: its runs show nothing about level {labels[-1]}, "
                "so it is useless there."
            )
            findings.append(Finding("value", text, i))
        elif (
            costs is not None
            and i < len(values) - 1
            and n > 2
            and isinstance(single, JointGP)
            and single.slopes is None
        ):
            instead = n * positive(costs[i], "A cost") / positive(costs[-1], "A cost")
            is_close = abs(row["correlation"]) > _CLOSE and instead < n / 2
            if instead > _TRIFLE and not is_close and not _is_worth(single, position == i, values[-1], instead):
                text = (
                    f"Level {labels[i]} is not worth its cost: its {n} runs tell less about level {labels[-1]} "
                    f"than the {instead:.2g} runs there that the same money buys."
                )
                findings.append(Finding("value", text, i))
    observed, predictions, stds, positions = (t.cpu().numpy() for t in (y, mean, std, position))
    warnings, choices = [finding.text for finding in findings], _choices(single, values, names, position, inputs)
    return Diagnostics(rows, correlation, warnings, observed, predictions, stds, positions, choices), findings


def _slope_warning(wrong: WrongSlopes, inputs: Sequence[str] | None, trials: Sequence[int] | None) -> str:
    """With no names, an input is called by its position in `train_dY`."""
    if wrong.rows:
        listed = ", ".join(f"row {row}" if trials is None else f"trial {trials[row]}" for row in wrong.rows)
        return f"The slopes of {listed} disagree with the values, so they are not used. They are far too steep."
    labels = [f"input {i}" if inputs is None else repr(inputs[i]) for i in wrong.inputs]
    causes = {
        "sign": "Their sign seems to be flipped.",
        "unit": f"They seem to be {wrong.factor:.3g} times what they should be, as if in another unit.",
        "order": "They seem to be in the wrong order.",
        "zero": "They are always zero, as if the adjoint left them out.",
        "unknown": "Check them against a finite difference.",
    }
    return f"The slopes in {', '.join(labels)} disagree with the values, so they are not used. {causes[wrong.slip]}"


def _about_far_runs(model: BeliefModel, at_the_last_level: Tensor) -> list[str]:
    is_far = model.scales.is_far(model.runs.X, model.targets)
    if is_far.any() and (inside := int((~is_far).sum())) < FEWEST_INSIDE:
        return [
            f"The bounds hold only {inside} of the runs, so the model extrapolates from those outside. Its error bars "
            "hold only if the response is alike in both places."
        ]
    if model.far_runs and hasattr(model, "levels") and not at_the_last_level.any():
        return ["With the runs outside the bounds left out, the model has none at the target."]
    return []


def _is_unrelated(model: BeliefModel, row: dict[str, Any], target: dict[str, Any]) -> bool:
    """Whether a separate level explains under a quarter of the target's variance, which has enough runs to say so."""
    is_separate = isinstance(model, JointGP) and hasattr(model, "levels") and not isinstance(model, NonlinearGP)
    return is_separate and min(row["runs"], target["runs"]) >= 5 and row["correlation"] ** 2 < 0.25


def _label(level: Any) -> str:
    """A level as it was given, unless that is a number with many digits."""
    return cell(level) if len(str(level)) > 8 else str(level)


def _left_out(model: BeliefModel) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each run's value, its prediction from the others and that one's deviation, and whether the interval holds it."""
    z, warp = model.runs.y.double(), model.warp
    mean, variance = mixture_moments(*(t.reshape(-1, len(z)) for t in model.left_out(True)))
    covered = (z - mean).abs() <= 1.96 * variance.sqrt()
    return warp.inverse(z), warp.inverse(mean), variance.sqrt() * warp.secant(mean, variance), covered


def _wild_warning(rows: Sequence[int], trials: Sequence[int] | None) -> str:
    listed = ", ".join(str(row if trials is None else trials[row]) for row in rows)
    noun = "Row" if trials is None else "Trial"
    if len(rows) == 1:
        return f"{noun} {listed} is wild: it is far from all that the other runs suggest, so the model leaves it out."
    return (
        f"{noun}s {listed} are wild: they are far from all that the other runs suggest, so the model leaves them out."
    )


def _far_out(y: Tensor, mean: Tensor) -> list[str]:
    """For a model that has all its runs: a warning if one of a level's is further off than all the others' range."""
    if len(y) < _FEWEST_TO_COMPARE:
        return []
    worst = (y - y.median()).abs().argmax()
    others = torch.cat([y[:worst], y[worst + 1 :]])
    gap = torch.minimum((y[worst] - mean[worst]).abs(), (y[worst] - others).abs().min())
    if gap <= others.max() - others.min():
        return []
    return [f"The run with the value {float(y[worst]):g} is far from all others. If it is wild, it spoils this model."]


def _choices(
    model: BeliefModel, values: list[float], names: list[Any], position: Tensor, inputs: Sequence[str] | None
) -> list[str]:
    """How the model departs from the plain one."""
    choices = []
    if model.warp.name is not None:
        choices.append(f'The output is modelled through the warp "{model.warp.name}".')
    if isinstance(model.warp, ShiftedLogWarp):
        choices[-1] += f" That is the logarithm of its distance from {float(model.warp.center):.4g}."
    if isinstance(model, JointGP) and model.powers is not None:
        choices.append(_powers_in_words(model.powers, inputs))
    if model.slopes is not None:
        noise = float(model.slopes.noise.detach().max().sqrt())
        choices.append(
            f"It uses the slopes of {len(model.slopes.rows)} runs. Their noise is {noise:.1g} of their usual size."
        )
    if model.far_runs:
        choices.append(f"{len(model.far_runs)} runs outside the bounds are left out of the model.")
    if isinstance(model, NonlinearGP):
        choices.append("The link between levels is nonlinear.")
    if isinstance(model, AutoregressiveGP) and model.reverse:
        choices.append("The link is reversed: a cheap level is modelled as the one above it plus an error of its own.")
    if isinstance(model, JointGP) and model.trend.kind == "linear":
        choices.append("The trend is linear in the inputs.")
    if model.censoring is not None:
        ends = model.warp.inverse(model.censoring.ends)[model.censoring.ends.isfinite()].tolist()
        choices.append(f"Runs tie at {' and '.join(map(cell, ends))}, so the output is modelled as clipped there.")
    if isinstance(model, JointGP) and model.jitter is not None:
        stds = model.jitter.variance.detach().sqrt()[
            nearest_level(model.bounds.new_tensor(values), model.jitter.levels)
        ]
        sizes = [
            f"{std:.2g}" + ("" if name is None else f" at level {_label(name)}")
            for std, name in zip(stds.tolist(), names, strict=True)
        ]
        scale = "" if model.warp.name is None else ", on the warped scale"
        if not model.hedged or _jitter_shows(model, stds[position]):
            choices.append(
                f"The runs have jitter, with a standard deviation of {', '.join(sizes)}{scale}. It is detail that is "
                "too fine for them to resolve, whether of the response or of the solver."
            )
    return choices


def _powers_in_words(powers: InputPowers, inputs: Sequence[str] | None) -> str:
    labels = [f"column {column}" if inputs is None else inputs[column] for column in powers.columns]
    pairs = zip(labels, powers.power.tolist(), strict=True)
    each = [
        label if abs(power) < _SLIGHT_POWER else f"{label} (nearer to its power {power:.1f})" for label, power in pairs
    ]
    return f"These inputs are modelled in logarithms: {', '.join(each)}."


def _jitter_shows(model: JointGP, stds: Tensor) -> bool:
    """Whether it is a fair share of the leave-one-out variance at several runs. A hedged model has it in any case."""
    variance = model.left_out(False).variance.flatten()
    shows = (stds.square() > variance / 4) & (stds > 1e-4 * model.scales.output_range)
    return bool(shows.sum() >= _FEWEST_TO_COMPARE)


def _is_worth(model: JointGP, own: Tensor, level: float, instead: float) -> bool:
    """Whether the runs `own` leave less variance at `level` than `instead` runs there would, a number or a fraction.

    Those are put at the inputs of the runs that they replace, least known first, so that only the fidelity differs.
    """
    dim, other, rest = model.fidelity_dim or 0, copy.deepcopy(model), Runs(*(t[~own] for t in model.runs))
    box = with_fidelity(sobol_in(model.scales.box.double(), 256, 0), level, dim)

    def variance(runs: Runs, points: Tensor) -> Tensor:
        other.set_runs(runs)
        return moments(other, points)[1].mean(dim=0)

    if len(rest.y) == 0:
        return True
    places = with_fidelity(split_fidelity(model.runs.X[own], dim)[0], level, dim)
    places, instead = places[variance(rest, places).argsort(descending=True)], min(instead, len(places))
    log_variance = 0.0
    for count in {math.floor(instead), math.ceil(instead)}:
        runs = rest.join(model.at_their_levels_noise(places[:count], places.new_zeros(count)))
        log_variance += float(variance(runs, box).mean().log()) * (1 - abs(instead - count))
    return float(moments(model, box)[1].mean().log()) <= log_variance + _TIE


def _step_sizes(steps: Tensor) -> list[float]:
    sizes = steps.unique().flip(0).tolist()
    return [sizes[i] for i in np.unique(np.linspace(0, len(sizes) - 1, _MOST_LEVELS).round().astype(int))]


def _correlation(model: BeliefModel, levels: list[float]) -> np.ndarray:
    if model.fidelity_dim is None:
        return np.ones((1, 1))
    inputs = sobol_in(model.scales.box.double(), 256, 0)
    means = torch.stack([rough_means(model, with_fidelity(inputs, level, model.fidelity_dim)) for level in levels])
    return means.corrcoef().nan_to_num(0.0).reshape(len(levels), -1).cpu().numpy()
