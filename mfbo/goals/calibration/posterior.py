"""The posterior of a simulator's unknowns, given measurements and an emulator that has doubts of its own."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from botorch.models.model import Model
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.acquisition import CalibrationSUR
from mfbo.acquisition.base import Candidates
from mfbo.goals.calibration.likelihood import Fit, Likelihood
from mfbo.goals.scope import Scope
from mfbo.inference.tempering import Draws, tempered
from mfbo.models.adapter import belief_of, device_of, warp_of
from mfbo.models.moments import mixture_moments, mixture_quantile
from mfbo.models.outputs.curve import Expansion
from mfbo.models.outputs.multi_output import joined
from mfbo.models.outputs.stacking import grouped
from mfbo.models.surrogate.ensembles import with_fewer_samples
from mfbo.numerics.devices import chunk_rows
from mfbo.numerics.normal import TINY
from mfbo.report.result import Prediction
from mfbo.space.distributions import Measure
from mfbo.space.measurements import Measured, Measurements

T = TypeVar("T")

_CRITERION_POINTS, _LEAST_SAMPLES = 1024, 16
_ENSEMBLE = 16  # Members. Only their mean and covariance count, and each is evaluated at a great many points.
_MARKS = 32  # Quantiles, for the moments of a clipped normal.


class Predicted(NamedTuple):
    """Means, `S x batch x k x E`, their covariances, and how far each moves with the latent response."""

    mean: Tensor
    covariance: Tensor
    response: Tensor


class Emulator:
    """The k modelled numbers of one output, at several points together, with deviations `inflation` times their own."""

    def __init__(self, members: Sequence[Model], inflation: float) -> None:
        self.members = members = [with_fewer_samples(member, _ENSEMBLE) for member in members]
        self._groups = grouped(members, [True] * len(members))
        self._beliefs = [belief_of(group.model) for group in self._groups]
        self._order = torch.tensor([i for group in self._groups for i in group.outputs]).argsort()
        self._inflation = inflation
        self.width = sum(belief.batch_shape.numel() for belief in self._beliefs)

    def at(self, X: Tensor) -> Predicted:
        """At `S x batch x E x d` points, on the CPU. An output with a floor or a ceiling is clipped."""
        means, covariances, X = [], [], X.to(device_of(self.members[0]))
        for group, belief in zip(self._groups, self._beliefs, strict=True):
            has_samples = is_ensemble(group.model)
            points = Candidates(belief, X.unsqueeze(-3) if group.is_stacked or has_samples else X).groups()
            mean = points.mean
            covariance = belief.joint(points) if X.shape[-2] > 1 else points.variance.unsqueeze(-1)
            if has_samples:
                apart = mean - mean.mean(dim=-2, keepdim=True)
                mean, covariance = mean.mean(dim=-2), covariance.mean(dim=-3) + apart.mT @ apart / apart.shape[-2]
            means.append(mean if group.is_stacked else mean.unsqueeze(-2))
            covariances.append(covariance if group.is_stacked else covariance.unsqueeze(-3))
        mean, covariance = torch.cat(means, dim=-2).cpu(), torch.cat(covariances, dim=-3).cpu()
        mean, covariance = mean[..., self._order, :], covariance[..., self._order, :, :] * self._inflation**2
        if (censoring := getattr(self.members[0], "censoring", None)) is None or len(self.members) > 1:
            return Predicted(mean, covariance, mean.new_ones(()))
        std = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(TINY).sqrt()
        marks = torch.special.ndtri((torch.arange(_MARKS, dtype=mean.dtype) + 0.5) / _MARKS)
        latent = mean[..., 0, :] + std[..., 0, :] * marks.view(-1, *[1] * (mean.dim() - 1))
        clipped = censoring.observed(X.cpu(), latent).unsqueeze(-2)
        shrinkage = clipped.std(dim=0) / marks.std() / std
        return Predicted(clipped.mean(dim=0), covariance * shrinkage.unsqueeze(-1) * shrinkage.unsqueeze(-2), shrinkage)


class Posterior:
    """Its points are standard normal under the prior: a score for each unknown, and then those of each likelihood."""

    def __init__(self, model: Model, scope: Scope, measurements: Measurements, discrepancy: bool) -> None:
        self.scope, self.measurements = scope, measurements
        self._prior = Measure(None, scope.space.inputs)
        self.emulators = {name: Emulator(scope.members(model, name), scope.inflation) for name in measurements.outputs}
        self.likelihoods: dict[str, Likelihood] = {}
        self._columns: dict[str, slice] = {}
        self.size = len(measurements.unknown)
        for name, measured in measurements.outputs.items():
            settings = self.shares(measurements.settings[measured.rows]) if discrepancy else None
            spread = _spread(measured, scope.runs.values[name])
            self.likelihoods[name] = own = Likelihood(measured, self._expansion(name), spread, settings)
            self._columns[name] = slice(self.size, self.size + own.scores)
            self.size += own.scores

    def draw(self, count: int, seed: int, more: int = 1) -> Draws:
        """`count` samples are tempered, and then made `more` times as many."""
        draws = tempered(self.log_likelihood, count, (*self.scope.runs.inputs.shape[:-2], self.size), seed, more)
        if not self.log_likelihood(draws.points[:1]).isfinite().all():
            raise ValueError("No value of the unknowns is allowed at all the settings of the experiments.")
        return draws

    def inputs(self, points: Tensor) -> Tensor:
        """In model coordinates, `... x d`. The columns that experiments set hold no meaning."""
        unknown = self.measurements.unknown
        scores = points.new_zeros(*points.shape[:-1], self.scope.space.d)
        scores[..., unknown] = points[..., : len(unknown)]
        return self._prior.at(scores)

    def scores(self, name: str, points: Tensor) -> Tensor:
        """Those of one output's likelihood."""
        return points[..., self._columns[name]]

    def shares(self, settings: Tensor) -> Tensor:
        """Settings as shares of their ranges. Any two labels are a whole range apart."""
        inputs, known = self.scope.space.inputs, self.measurements.known
        columns = [settings.new_zeros(len(settings), 0)]
        for column, values in zip(known, settings.T, strict=True):
            if column in inputs.categories:
                labels = torch.arange(len(inputs.categories[column].values))
                columns.append((values.unsqueeze(-1) == labels).double() / math.sqrt(2))
            else:
                columns.append(values.unsqueeze(-1) / inputs.side[column])
        return torch.cat(columns, dim=-1)

    def log_likelihood(self, points: Tensor) -> Tensor:
        """Of `S x batch x P` points, up to a constant."""
        X = self._at_experiments(points, self.measurements.settings)
        total = sum(torch.cat(self._in_chunks(name, X, points, _log_likelihood)) for name in self.likelihoods)
        if self.scope.space.region is None:
            return torch.as_tensor(total)
        return torch.where(self.scope.contains(X).all(dim=-1), total, -math.inf)

    def fits(self, points: Tensor) -> dict[str, Fit]:
        X = self._at_experiments(points, self.measurements.settings)
        parts = {name: self._in_chunks(name, X, points, _fit) for name in self.likelihoods}
        return {name: Fit(*map(torch.cat, zip(*chunks, strict=True))) for name, chunks in parts.items()}

    def criterion(self, points: Tensor) -> tuple[CalibrationSUR, Tensor]:
        """The criterion for samples of the posterior, and its points as one list, `batch x n x d`."""
        settings = self.measurements.settings
        points = thinned(points, max(_LEAST_SAMPLES, _CRITERION_POINTS // len(settings)))
        X, slopes = self._at_experiments(points, settings), []
        for name, fit in self.fits(points).items():
            own = X.new_zeros(*X.shape[:-1], fit.slopes.shape[-1])
            own[..., self.measurements.outputs[name].rows, :] = fit.slopes
            slopes.append(own)
        model = joined([member for emulator in self.emulators.values() for member in emulator.members])
        X, noises = X.movedim(0, -3), self.scope.noises_of(list(self.emulators))
        gain = CalibrationSUR(model, X, torch.cat(slopes, dim=-1).movedim(0, -3), future_noise=noises)
        return gain, X.flatten(-3, -2)

    def _at_experiments(self, points: Tensor, settings: Tensor) -> Tensor:
        return self.scope.space.at_target(self.measurements.at_settings(self.inputs(points), settings))

    def _in_chunks(
        self, name: str, X: Tensor, points: Tensor, work: Callable[[Likelihood, Predicted, Tensor], T]
    ) -> list[T]:
        likelihood, emulator = self.likelihoods[name], self.emulators[name]
        X = X[..., likelihood.measured.rows, :]
        entries = emulator.width * X.shape[-2] * (X.shape[-2] + self.scope.runs.inputs.shape[-2])
        rows = chunk_rows(likelihood.width * X.shape[1:-2].numel() + entries, X.device)
        chunks = zip(X.split(rows), self.scores(name, points).split(rows), strict=True)
        return [work(likelihood, emulator.at(part), scores) for part, scores in chunks]

    def _expansion(self, name: str) -> Expansion:
        if name in self.scope.curves:
            return self.scope.curves[name].expansion()
        return Expansion.of_a_number(warp_of(self.emulators[name].members[0]))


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
        likelihood, parts = posterior.likelihoods.get(output), []
        fit = posterior.fits(points)[output] if likelihood and likelihood.discrepancy else None
        for settings in inputs[:, measurements.known].split(16):
            found = scope.estimate(scope.reported(), output, measurements.at_settings(unknowns, settings).flatten(0, 1))
            means, variances = (part.view(len(points), len(settings), -1) for part in (found.mean, found.std.square()))
            if fit and likelihood and likelihood.discrepancy:
                features = likelihood.discrepancy.features(posterior.shares(settings))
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
