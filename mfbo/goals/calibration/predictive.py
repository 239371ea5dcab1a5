"""Predictions that average over a posterior."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.goals.calibration.posterior import Posterior
from mfbo.goals.scope import Scope
from mfbo.models.moments import mixture_moments, mixture_quantile
from mfbo.numerics.normal import TINY
from mfbo.report.result import Prediction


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
