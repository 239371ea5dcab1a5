"""Reading a study's model: its answer, its predictions and its checks."""

import copy
import difflib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.checks import known_name
from mfbo.errors import StudyError
from mfbo.fitting.stages import MANY_POINTS
from mfbo.goals import Accuracy
from mfbo.goals.optima.robust import Robust
from mfbo.goals.scope import Needs
from mfbo.models.base import BeliefModel
from mfbo.models.diagnostics import Diagnostics, Finding, examined
from mfbo.models.outputs.multi_output import joined, members_of
from mfbo.models.surrogate.ensembles import FEW_AT_THE_TARGET
from mfbo.numerics.devices import copy_on
from mfbo.planning.failures import failure_warnings
from mfbo.planning.history import History
from mfbo.planning.setting import Setting
from mfbo.planning.situation import Situation
from mfbo.policies.strategy import Strategy
from mfbo.report.result import Result
from mfbo.space.inputs import as_columns
from mfbo.study.convergence import with_convergence
from mfbo.study.gradients import NO_SLOPES
from mfbo.tables.text import matching

_UNEVEN_NOISE = 4.0
_SCORES_OF_A_MAP = 128


class Answers:
    """A strategy's answer, which is worked out again only once the runs have changed."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy
        self._last: tuple[History, Result] | None = None

    def given(self, situation: Situation) -> Result:
        if self._last is None or not self._last[0].has_the_runs_of(situation.history):
            self._last = (situation.history, answer(self._strategy, situation, thorough=True))
        return copy.deepcopy(self._last[1])


def answer(strategy: Strategy, situation: Situation, thorough: bool = False) -> Result:
    """The goal's answer, with what the policy and the failures add, and if `thorough` the discretization's error."""
    setting, history, result = situation.setting, situation.history, situation.answer()
    if not isinstance(result, Result):
        raise TypeError(f"A goal's answer must be an mfbo.Result; got {type(result).__name__}.")
    inputs = None
    if result.X is not None and result.X.numel() == setting.bounds.shape[-1]:
        inputs = setting.fidelity.inputs_of(result.X.detach().cpu().double().flatten())
        result = replace(result, params=result.params or setting.params_at_target(inputs))
    result = replace(
        result, warnings=[*result.warnings, *failure_warnings(setting, history, inputs), *_omissions(situation)]
    )
    result = with_convergence(situation, result) if thorough else result
    return strategy.policy.report(situation, result).with_rows(partial(_in_user_units, setting))


def with_any_unknowns(setting: Setting, needs: Needs, X: Any) -> dict[str, Any] | None:
    """If X is a table that names none of a calibration's unknowns, the same with some value for each."""
    table = as_columns(X)
    if needs.measurements is None or not hasattr(table, "keys"):
        return None
    labels = [label for label, _ in table.items()]
    unknown = [setting.inputs.names[i] for i in needs.measurements.unknown]
    if not all(isinstance(label, str) for label in labels) or any(matching(name, labels) for name in unknown):
        return None
    settings = [setting.inputs.names[i] for i in needs.measurements.known if not setting.inputs.is_held[i]]
    if not labels and settings:
        raise ValueError(f"To predict under the posterior, give values for the settings: {', '.join(settings)}.")
    for label in labels:
        if difflib.get_close_matches(label, unknown, 1, 0.75) and not matching(label, setting.names):
            known_name(label, unknown, "an input of this study")
    anywhere = setting.inputs.decode(setting.inputs.bounds[0])
    return dict(table.items()) | {name: anywhere[name] for name in unknown}


def _omissions(situation: Situation) -> Iterator[str]:
    """What an answer does not rest on, though a reader would take it to."""
    setting, needs = situation.setting, situation.needs
    fidelity, levels = setting.fidelity, setting.fidelity.separate_levels
    if len(levels) > 1 and levels[-1] not in situation.history.X[:, -1]:
        yield (
            f"No run with {fidelity.name}={fidelity.decode(levels[-1])!r}, the target, has finished. The answer rests "
            "on the other levels alone, and its error bar on a guess at how far they are from the target."
        )
    if (slopes := situation.history.slopes) is not None and slopes.isnan().all():
        yield NO_SLOPES
    scope = situation.scope()
    at_target = int(scope.runs.at_target.sum())
    is_large = fidelity.codes and situation.history.finished > MANY_POINTS and at_target < FEW_AT_THE_TARGET
    if is_large and not any(map(is_ensemble, members_of(scope.reported()))):
        yield (
            f"With so many runs the model takes its hyperparameters as known, though only {at_target} are at the "
            "target. So the error bar may be too narrow. Make more runs there, or use fewer cheap ones."
            if levels or at_target
            else "No run is at the target, and with so many runs the model takes its order of convergence as known. "
            "So the error bar is too narrow. Make the finest mesh the target, or use fewer cheap runs."
        )
    if setting.region is not None and (share := setting.region.share_if_scattered) is not None:
        yield (
            f"The allowed region is only about {share:.1g} of the box, and is bent or in several pieces. A piece that "
            "is far smaller than those that were found may have been missed."
        )
    for name in needs.thresholds if setting.noisy else ():
        values = situation.scope().runs.told[name]
        for threshold in needs.thresholds_of(name):
            if (ties := int((values == threshold).sum())) > 1:
                yield (
                    f"{ties} runs have a {setting.outputs.label(name)} of exactly {threshold:g}. A noisy model counts "
                    "a tie as half above and half below, so do not trust the answer. Compare with a value that "
                    "no run gives."
                )
    for statistic in filter(None, [needs.estimand, *(each.statistic for each in needs.requirements)]):
        if all(term.kind == "nominal" for term in statistic.terms):
            yield (
                f"{statistic.text} is taken with every random input at its median, so it allows for no scatter. For "
                "that, write a statistic such as mean(...), quantile(...) or P(...)."
            )
    for name, share in needs.measure.without_a_logarithm().items() if needs.measure else ():
        yield f"{name!r} is on a log scale, so the {share:.2%} of its distribution that is not above zero was moved up."
    if needs.measure is not None and not (fidelity.is_noisy or needs.is_latent):
        told = situation.history.variance[situation.history.variance > 0]
        if len(told) and told.max() > _UNEVEN_NOISE * told.min():
            yield (
                "The runs' reported variances differ widely, but a statistic takes the noise to be of one size "
                "everywhere. A deviation, a quantile or a probability may be far out. Make the noise's cause an input."
            )
    if needs.signs and setting.inputs.marginals:
        names = ", ".join(setting.inputs.names[column] for column in setting.inputs.marginals)
        yield (
            f"The goal has optimised {names} like any other input, far into the tails of the distribution. To "
            f'average over a random input, ask for output="mean({needs.outputs[0]})".'
        )


def _in_user_units(setting: Setting, X: Tensor) -> Tensor:
    """A user's own goal may answer with a row that is no point."""
    return setting.in_user_units(X.detach().cpu()).to(X) if X.shape[-1:] == setting.bounds.shape[-1:] else X


def model_of(situation: Situation, *outputs: str) -> Model:
    """The model that error bars are read from, of some outputs or of their curves' components."""
    scope = situation.scope()
    model = scope.reported()
    return situation.handed_over(
        model if outputs == situation.setting.modelled else joined(scope.members(model, *outputs))
    )


def check_enough_for_indices(situation: Situation, output: str) -> None:
    """Between two points, nothing shows which input made the difference. The indices would be the prior's."""
    if (count := len(situation.history.of(output).X[:, : situation.setting.d].unique(dim=0))) < 3:
        raise StudyError(f"Sensitivity indices need runs at three or more different inputs; there are {count}.")


def intervals(situation: Situation, output: str) -> Callable[[Tensor], Sequence[Tensor]]:
    """From `n x d` inputs to the mean, the lower end and the upper end that `predict` gives, on the CPU alone."""
    scope, goal = situation.scope(), situation.goal
    model = copy_on(scope.reported(), torch.device("cpu"))
    estimate = goal.estimator(model, scope) if isinstance(goal, Accuracy) else partial(scope.estimate, model, output)
    return lambda inputs: attrgetter("mean", "lower", "upper")(estimate(inputs))


@torch.no_grad()
def design_map(situation: Situation, best: Tensor, designs: Tensor) -> Tensor:
    """`n x statistics`, on scores that suit the `best` design: the objective, and then slacks that hold above zero."""
    robust = Robust(situation.model(), situation.scope(), situation.seed())
    samples = robust.samples_at(best, _SCORES_OF_A_MAP)
    columns = torch.cat([robust.columns(part, samples, 0.0) for part in designs.split(128)]) * robust.spreads
    return torch.cat([columns[:, :1] * situation.needs.aims[0][1], columns[:, robust.aims :]], dim=-1)


def diagnostics(situation: Situation, output: str) -> Diagnostics:
    """Those of one output's model, with the study's costs and its names for the levels."""
    found = _examined(situation, output)
    if found is None:
        raise StudyError("Only mfbo's own models can be diagnosed, and this study has a surrogate of yours.")
    return replace(found[0], warnings=[finding.text for finding in found[1]])


def model_warnings(situation: Situation) -> list[str]:
    """Those of the goal's outputs. A level is poor value only if it is so for all of them."""
    setting, outputs = situation.setting, situation.needs.outputs
    each = {name: found[1] for name in outputs if (found := _examined(situation, name))}
    poor = [{finding.level for finding in findings if finding.kind == "value"} for findings in each.values()]
    is_named = len(outputs) > 1 or setting.outputs.size(outputs[0]) or bool(situation.needs.limits)
    return [
        f"For {name!r}: {finding.text}" if is_named else finding.text
        for name, findings in each.items()
        for finding in findings
        if finding.kind != "value" or all(finding.level in levels for levels in poor)
    ]


def _examined(situation: Situation, output: str) -> tuple[Diagnostics, list[Finding]] | None:
    """A curve is represented by the component that varies most."""
    scope, fidelity = situation.scope(), situation.setting.fidelity
    members, curve = scope.members(scope.reported(), output), scope.curves.get(output)
    model = members[0 if curve is None else int(curve.scores.square().sum(dim=0).argmax())]
    if not isinstance(model, BeliefModel):
        return None
    costs = names = None
    codes = getattr(model, "levels", fidelity.codes) if model.fidelity_dim is not None else None
    if codes:
        costs, names = situation.level_costs(codes), list(map(fidelity.decode, codes))
    trials = situation.history.of(output).ids
    found, findings = examined(
        model, costs if costs and min(costs) > 0 else None, codes, names, trials, situation.setting.inputs.names
    )
    if curve is not None:
        choice = f"The curve is modelled through {len(members)} component(s). These figures are the largest's."
        found = replace(found, choices=[choice])
    verdict = situation.surrogate.verdicts(situation).get(output)
    doubts = [
        f"Trial {id_} is far from all that the other runs suggest. It is a narrow peak or a wild run, and is kept "
        "until a run beside it shows which."
        for id_ in (verdict.doubted if verdict else ())
    ]
    return found, [*(Finding("outlier", text) for text in doubts), *findings]
