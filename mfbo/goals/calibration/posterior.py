"""The posterior of a simulator's unknowns, given measurements and an emulator that has doubts of its own."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition import CalibrationSUR
from mfbo.goals.calibration.emulator import Emulator, Predicted
from mfbo.goals.calibration.likelihood import Fit, Likelihood
from mfbo.goals.calibration.window import Window
from mfbo.goals.scope import Scope
from mfbo.inference.tempering import Draws, tempered
from mfbo.models.adapter import warp_of
from mfbo.models.moments import mixture_moments, mixture_quantile
from mfbo.models.outputs.curve import Expansion
from mfbo.models.outputs.multi_output import joined
from mfbo.numerics.devices import chunk_rows
from mfbo.numerics.normal import TINY
from mfbo.report.result import Prediction
from mfbo.space.distributions import Measure
from mfbo.space.measurements import Measured, Measurements
from mfbo.space.space import Space

T = TypeVar("T")

_CRITERION_POINTS, _LEAST_SAMPLES = 1024, 16
_TYPICAL = 32  # Runs.
_FEW_SETTINGS = 12
_NEGLIGIBLE = 0.5  # Of the deviation of the mean of all the measurements.


class Posterior:
    """Its points are standard normal under the prior: a score for each unknown, and then those of each likelihood.

    Args:
        window: The prior is cut off outside it.
    """

    def __init__(self, model: Model, scope: Scope, discrepancy: bool, window: Window | None = None) -> None:
        self.scope, self.window = scope, window
        self.measurements = measurements = cast(Measurements, scope.needs.measurements)
        self.prior = Measure(None, scope.space.inputs) if window is None else window.prior
        self.emulators = {
            name: Emulator(scope.members(model, name), scope.inflation, len(own.rows))
            for name, own in measurements.outputs.items()
        }
        self.likelihoods: dict[str, Likelihood] = {}
        self._columns: dict[str, slice] = {}
        self._emulated: dict[str, Tensor] = {}  # The rows of the settings at which each output's model is read.
        self.size = len(measurements.unknown)
        has_scatter = scope.is_noisy and not (scope.needs.is_latent or scope.space.fidelity.is_noisy)
        for name, measured in measurements.outputs.items():
            settings = (
                shares_of(scope.space, measurements, measurements.settings[measured.rows]) if discrepancy else None
            )
            spread = _spread(measured, scope.runs.values[name])
            self._emulated[name], expansion = self._expansion(name)
            scatter = self.emulators[name].scatter(scope.space.at_target(scope.runs.inputs)) if has_scatter else None
            self.likelihoods[name] = own = Likelihood(measured, expansion, spread, settings, scatter)
            self._columns[name] = slice(self.size, self.size + own.scores)
            self.size += own.scores

    def draw(self, count: int, seed: int, more: int = 1) -> Draws:
        """`count` samples are tempered, and then made `more` times as many."""
        draws = tempered(self.log_likelihood, count, (*self.scope.runs.inputs.shape[:-2], self.size), seed, more)
        if not self.log_likelihood(draws.points[:1]).isfinite().all():
            raise ValueError("No value of the unknowns is allowed at all the settings of the experiments.")
        return draws

    def prior_scores(self, points: Tensor) -> Tensor:
        """Those of the unknowns under the whole prior."""
        scores = points[..., : len(self.measurements.unknown)]
        return scores if self.window is None else self.window.prior_scores(scores)

    def inputs(self, points: Tensor) -> Tensor:
        """In model coordinates, `... x d`. The columns that experiments set hold no meaning."""
        scores = points.new_zeros(*points.shape[:-1], self.scope.space.d)
        scores[..., self.measurements.unknown] = self.prior_scores(points)
        return self.prior.at(scores)

    def scores(self, name: str, points: Tensor) -> Tensor:
        """Those of one output's likelihood."""
        return points[..., self._columns[name]]

    def log_likelihood(self, points: Tensor, inputs: Tensor | None = None) -> Tensor:
        """Of `S x batch x P` points, up to a constant. Any `inputs` take the place of their unknowns."""
        inputs = self.inputs(points) if inputs is None else inputs
        total = sum(torch.cat(self._in_chunks(name, inputs, points, _log_likelihood)) for name in self.likelihoods)
        if self.scope.space.region is None:
            return torch.as_tensor(total)
        return torch.where(self.scope.contains(self._at(inputs, slice(None))).all(dim=-1), total, -math.inf)

    def fits(self, points: Tensor) -> dict[str, Fit]:
        inputs = self.inputs(points)
        parts = {name: self._in_chunks(name, inputs, points, _fit) for name in self.likelihoods}
        return {name: Fit(*map(torch.cat, zip(*chunks, strict=True))) for name, chunks in parts.items()}

    def criterion(self, points: Tensor) -> tuple[CalibrationSUR, Tensor]:
        """The criterion for samples of the posterior, and its points as one list, `batch x n x d`."""
        rows = torch.cat(list(self._emulated.values())).unique()
        points = thinned(points, max(_LEAST_SAMPLES, _CRITERION_POINTS // len(rows)))
        X, slopes = self._at(self.inputs(points), rows), []
        for name, fit in self.fits(points).items():
            own = X.new_zeros(*X.shape[:-1], fit.slopes.shape[-1])
            own[..., torch.searchsorted(rows, self._emulated[name]), :] = fit.slopes
            slopes.append(own)
        model = joined([member for emulator in self.emulators.values() for member in emulator.members])
        X, noises = X.movedim(0, -3), self.scope.noises_of(list(self.emulators))
        gain = CalibrationSUR(model, X, torch.cat(slopes, dim=-1).movedim(0, -3), future_noise=noises)
        return gain, X.flatten(-3, -2)

    def _at(self, inputs: Tensor, rows: Tensor | slice) -> Tensor:
        """The model's points at some of the settings."""
        return self.scope.space.at_target(self.measurements.at_settings(inputs, self.measurements.settings[rows]))

    def _in_chunks(
        self, name: str, inputs: Tensor, points: Tensor, work: Callable[[Likelihood, Predicted, Tensor], T]
    ) -> list[T]:
        likelihood, emulator, X = self.likelihoods[name], self.emulators[name], self._at(inputs, self._emulated[name])
        entries = emulator.width * X.shape[-2] * (X.shape[-2] + self.scope.runs.inputs.shape[-2])
        rows = chunk_rows(likelihood.width * X.shape[1:-2].numel() + entries, X.device)
        chunks = zip(X.split(rows), self.scores(name, points).split(rows), strict=True)
        return [work(likelihood, emulator.at(part), scores) for part, scores in chunks]

    def _expansion(self, name: str) -> tuple[Tensor, Expansion]:
        """The rows of the settings at which an output is emulated, and how its measured values follow."""
        scope, measured, emulator = self.scope, self.measurements.outputs[name], self.emulators[name]
        if name in scope.curves:
            return measured.rows, scope.curves[name].expansion()
        warp = warp_of(emulator.members[0])
        if len(measured.rows) <= _FEW_SETTINGS:
            return measured.rows, Expansion.of_itself(len(measured.rows), warp)
        scope.agreed(torch.arange(scope.runs.inputs.shape[:-2].numel()) == 0)  # Each of a batch has its own knots.
        # The runs follow the posterior, so the latest, and points between them, are typical of it.
        latest = scope.runs.inputs.flatten(0, -2).flip(0)[:_TYPICAL]
        typical = torch.cat([latest, scope.space.snapped(latest.lerp(latest.roll(1, dims=0), 0.5))])
        noise = float(measured.weight.max()) ** -0.5 if measured.noise_is_known and measured.errors == "normal" else 0
        least = _NEGLIGIBLE * noise / len(measured.rows) ** 0.5 if warp.name is None else 0.0
        knots, expansion = emulator.interpolation(self._at(typical, measured.rows), least)
        return measured.rows[knots], expansion


def shares_of(space: Space, measurements: Measurements, settings: Tensor) -> Tensor:
    """Settings as shares of their ranges. Any two labels are a whole range apart."""
    inputs, columns = space.inputs, [settings.new_zeros(len(settings), 0)]
    for column, values in zip(measurements.known, settings.T, strict=True):
        if column in inputs.categories:
            labels = torch.arange(len(inputs.categories[column].values))
            columns.append((values.unsqueeze(-1) == labels).double() / math.sqrt(2))
        else:
            columns.append(values.unsqueeze(-1) / inputs.side[column])
    return torch.cat(columns, dim=-1)


def _log_likelihood(likelihood: Likelihood, found: Predicted, scores: Tensor) -> Tensor:
    return likelihood.log_likelihood(found.mean, found.covariance, scores)


def _fit(likelihood: Likelihood, found: Predicted, scores: Tensor) -> Fit:
    fit = likelihood.fit(found.mean, found.covariance, scores)
    return fit._replace(slopes=fit.slopes * found.response.expand_as(found.mean).mT)


def thinned(points: Tensor, count: int) -> Tensor:
    """At most so many, evenly spaced."""
    return points[:: math.ceil(len(points) / count)]


def _spread(measured: Measured, runs: Tensor) -> float:
    """The deviation of the measurements from one setting or point to another, or for want of that of the runs."""
    for values in (measured.mean[measured.weight > 0], runs[runs.isfinite()]):
        if len(values) > 1 and values.std() > 0:
            return float(values.std())
    return 1.0


class Predictive(NamedTuple):
    """A posterior, and samples of it."""

    posterior: Posterior
    points: Tensor

    @torch.no_grad()
    def at(self, scope: Scope, output: str, inputs: Tensor) -> Prediction:
        """An output that the scope models, with any discrepancy, at the settings among `n x d` inputs."""
        posterior, points = self
        unknowns, measurements = posterior.inputs(points), posterior.measurements
        scope = posterior.scope if output in posterior.likelihoods else scope
        likelihood, parts = posterior.likelihoods.get(output), []
        fit = posterior.fits(points)[output] if likelihood and likelihood.discrepancy else None
        for settings in inputs[:, measurements.known].split(16):
            found = scope.estimate(scope.reported(), output, measurements.at_settings(unknowns, settings).flatten(0, 1))
            means, variances = (part.view(len(points), len(settings), -1) for part in (found.mean, found.std.square()))
            if fit and likelihood and likelihood.discrepancy:
                features = likelihood.discrepancy.features(shares_of(scope.space, measurements, settings))
                amplitudes = likelihood.amplitude(posterior.scores(output, points))[:, None, None]
                means = means + torch.einsum("esm,nm->nes", features, fit.shift)
                variances = variances + torch.einsum("esm,nmk->nesk", features, fit.shift_factor).square().sum(dim=-1)
                variances = variances + amplitudes.square() * (1 - features.square().sum(dim=-1)).clamp_min(0)
            mean, variance = mixture_moments(means, variances)
            ends = [mixture_quantile(means, variances.clamp_min(TINY).sqrt(), share) for share in (0.025, 0.975)]
            parts.append(torch.stack([mean, variance.sqrt(), *ends]))
        joined = torch.cat(parts, dim=1)
        mean, std, lower, upper = (joined if output in scope.curves else joined[..., 0]).numpy()
        return Prediction(mean, std, lower=lower, upper=upper)
