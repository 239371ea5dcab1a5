"""The check of a calibration: samples of its posterior are run, and weighed again by their true likelihood."""

import math
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
import torch
from scipy.special import logsumexp, softmax

from mfbo.errors import StudyError
from mfbo.functionals.posterior import Summary
from mfbo.goals import Calibrate
from mfbo.goals.calibration.likelihood import Likelihood
from mfbo.goals.calibration.posterior import shares_of
from mfbo.goals.goal import Goal
from mfbo.goals.scope import Needs, Scope
from mfbo.gp.warp import Warp
from mfbo.models.outputs.curve import Expansion
from mfbo.report.result import Result
from mfbo.report.verdicts import Figure, Verdict
from mfbo.space.measurements import Measurements
from mfbo.space.space import Space
from mfbo.verification.check import Check, Params, Values, Z, check_runs, with_interval

_FEWEST_SAMPLES = 4
_EVEN = 0.3  # The least effective share of the samples with which their weights can sharpen the answer.
_SHIFT = 0.5  # Of the posterior's deviations. An emulator that claims to be settled may be out by so much.
_WORSE = 3.0  # In the mean log likelihood.


@dataclass
class CalibrationCheck(Check):
    """Each sample is run at every setting of the experiments.

    Attributes:
        unknowns, claims: By name: the samples, and the answer's mean, deviation and interval.
        emulated: Each sample's log likelihood under the emulator.
        scores, spreads: By output, what its `Likelihood` takes.
        error: How far the answer said that more runs could move it.
    """

    unknowns: dict[str, list[float]]
    claims: dict[str, list[float]]
    emulated: list[float]
    scores: dict[str, list[list[float]]]
    spreads: dict[str, float]
    error: float

    @classmethod
    def planned(cls, goal: Goal, scope: Scope, answer: Result, runs: int, seed: int) -> tuple[Self, list[Params]]:
        if scope.is_noisy:
            raise StudyError("One run of a noisy simulator gives no likelihood, so its calibration cannot be verified.")
        space, settings = scope.space, cast(Measurements, scope.needs.measurements).settings
        check_runs(runs, _FEWEST_SAMPLES * len(settings), f"a calibration to {len(settings)} setting(s)")
        posterior, points = cast(Calibrate, goal).predictive(scope, seed)
        points = points[np.random.default_rng(seed).permutation(len(points))[: runs // len(settings)]]
        inputs, figures = posterior.inputs(points), answer.details
        values = dict(zip(space.inputs.names, space.inputs.to_user(inputs).T.tolist(), strict=True))
        check = cls(
            {name: values[name] for name in figures["mean"]},
            {name: [mean, figures["std"][name], *figures["interval"][name]] for name, mean in figures["mean"].items()},
            posterior.log_likelihood(points).tolist(),
            {name: posterior.scores(name, points).tolist() for name in posterior.likelihoods},
            {name: own.spread for name, own in posterior.likelihoods.items()},
            answer.error or 0.0,
        )
        return check, list(
            map(space.params_at_target, posterior.measurements.at_settings(inputs, settings).flatten(0, 1))
        )

    def judged(self, goal: Goal, space: Space, needs: Needs, values: Values) -> Verdict:
        measurements, discrepancy = cast(Measurements, needs.measurements), cast(Calibrate, goal).discrepancy
        exact = sum(self._exact(name, space, measurements, discrepancy, values[name]) for name in measurements.outputs)
        ratios = exact - np.array(self.emulated)
        if (is_whole := ~np.isnan(ratios)).sum() < 2:
            return Verdict([], faults=["Too few of the samples could be run at every setting."])
        ratios = ratios[is_whole]
        weights, count = softmax(ratios), len(ratios)
        effective = float(1 / (weights @ weights))
        are_even = effective >= max(_EVEN * count, 2)
        figures = [
            self._figure(name, np.array(own)[is_whole], weights, are_even) for name, own in self.unknowns.items()
        ]
        faults, notes = list[str](), list[str]()
        if logsumexp(ratios) - math.log(count) < -_WORSE:
            faults.append("At the samples, the simulator fits the measurements far worse than the emulator did.")
        if not are_even:
            text = (
                f"The runs leave only {effective:.1f} effective samples of {count}, so the true posterior is not "
                "where they are, or is narrower."
            )
            (faults if self.error < _SHIFT else notes).append(text)
        if faults:  # The true posterior may then lie anywhere.
            figures = [_within_the_prior(figure, space) for figure in figures]
        params = {figure.name: figure.found.value for figure in figures}
        return Verdict(
            figures,
            params=params,
            faults=faults,
            notes=notes,
            details={"effective_samples": effective},
            is_of_unknowns=True,
        )

    def _exact(
        self, name: str, space: Space, measurements: Measurements, discrepancy: bool, values: np.ndarray
    ) -> np.ndarray:
        """The log likelihood of one output's measurements, with the runs in the emulator's place."""
        measured, count = measurements.outputs[name], len(self.emulated)
        runs = torch.from_numpy(values).view(count, len(measurements.settings), -1)[:, measured.rows]
        cells, groups = (runs, len(measured.rows)) if measured.is_a_curve else (runs.mT, 1)
        none = cells.new_zeros(1, cells.shape[-1])
        settings = shares_of(space, measurements, measurements.settings[measured.rows]) if discrepancy else None
        expansion = Expansion(cells.nan_to_num(), none, none[:0], none[0], Warp())
        scores = torch.tensor(self.scores[name], dtype=torch.float64)
        found = Likelihood(measured, expansion, self.spreads[name], settings).log_likelihood(
            cells.new_zeros(count, 1, groups), cells.new_zeros(count, 1, groups, groups), scores
        )
        return found.where(cells.isfinite().all(dim=(-2, -1)), torch.nan).numpy()

    def _figure(self, name: str, samples: np.ndarray, weights: np.ndarray, are_even: bool) -> Figure:
        """The answer's own moments are control variates, so only the change that the weights make is estimated."""
        mean, std, lower, upper = self.claims[name]
        center = weights @ samples
        shift = float(center - samples.mean())
        error = float(np.linalg.norm(weights * (samples - center) - (samples - samples.mean()) / len(samples)))
        scale = math.sqrt(weights @ np.square(samples - center) / (samples.var() or math.inf)) if are_even else 1.0
        error = error if are_even else max(error, abs(shift))
        ends = [
            mean + shift + sign * math.hypot(scale * (end - mean), Z * error) for sign, end in ((-1, lower), (1, upper))
        ]
        found = Summary(mean + shift, math.hypot(scale * std, error), (ends[0], ends[1]))
        agrees = abs(shift) - Z * error <= max(_SHIFT, Z * self.error) * std
        return Figure(name, found, Summary(mean, std, (lower, upper)), agrees)


def _within_the_prior(figure: Figure, space: Space) -> Figure:
    bounds = space.inputs.user_bounds[:, space.inputs.names.index(figure.name)]
    return figure._replace(found=with_interval(figure.found.value, *bounds.tolist()))
