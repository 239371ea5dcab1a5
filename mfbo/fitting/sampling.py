"""Drawing a model's hyperparameters from their posterior."""

import copy
import functools
import warnings
from typing import Any

from torch import Tensor

from mfbo.errors import FitWarning
from mfbo.fitting.hyperparameters import Hyperparameters
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.fitting.protocols import Part
from mfbo.fitting.stages import some_sites
from mfbo.inference import nuts
from mfbo.inference.particles import MOST_ROUNDS, Gaussian, Particles, effective_share, laplace
from mfbo.numerics.random import Seed, cpu_generator

# The range in which each diagnostic raises no doubt.
_SOUND = {
    "acceptance": (0.05, 1.0),
    "correlation_with_start": (-1.0, 0.6),
    "effective_share": (0.3, 2.0),
    "r_hat": (0.0, 1.2),
    "effective_size": (10.0, float("inf")),
    "divergent_share": (0.0, 0.1),
}


def can_be_sampled(model: Part) -> bool:
    """Whether it has any hyperparameter that is not fixed."""
    return any(parameter.requires_grad and parameter.numel() for _, parameter in model.named_parameters())


def has_particles(model: Part, count: int) -> bool:
    """Whether the model, or the one it was started from, left `count` particles that it can follow on from."""
    particles = model.fit_state.get("particles") if model.sites().slopes is None else None
    hyperparameters = model.hyperparameters()
    return particles is not None and particles.shape == (count, *hyperparameters.batch_shape, hyperparameters.size)


def sample(
    model: Part, method: str, count: int, seed: Seed, most_rounds: int = MOST_ROUNDS, most_points: int | None = None
) -> None:
    """Make the model an ensemble. Unless it has particles to follow, it must be at or near its mode.

    Args:
        most_rounds: Of Metropolis steps, for new particles. With few they stay near the Gaussian that they are from.
        most_points: Sample the posterior given only so many points, shared between the levels. That is a little wider.
    """
    target = LogPosterior(model, method)
    target = target if most_points is None else target.given(some_sites(model, most_points))
    hyperparameters, state = target.hyperparameters, model.fit_state
    if method == "nuts":
        theta, diagnostics = nuts.sample(target, _laplace(target), count, seed)
        values = target(theta)
    else:
        if has_particles(model, count):
            theta = hyperparameters.unpack(state["particles"].to(target.sites.index.device))
            particles = Particles(theta, Gaussian(theta.mean(dim=0), state["root"].to(theta)), cpu_generator(seed))
            diagnostics = particles.follow(_earlier_posterior(model, target, state), target)
        else:
            start = Particles.around if most_rounds == MOST_ROUNDS else functools.partial(Particles.nearer, target)
            particles = start(_laplace(target), count, cpu_generator(seed))
            diagnostics = particles.settle(target, most_rounds)
            if most_rounds < MOST_ROUNDS:
                del diagnostics["correlation_with_start"]
        theta, values = particles.points, particles.values
        state.update(particles=hyperparameters.pack(theta), root=particles.shape.root, runs=model.runs)
        state["scales"] = copy.deepcopy(model.scales)
    _adopt(model, hyperparameters, theta, values)
    model.fit_diagnostics = diagnostics
    poor = [f"{k} = {v:.3g}" for k, v in diagnostics.items() if k in _SOUND and not _SOUND[k][0] <= v <= _SOUND[k][1]]
    if poor:
        warnings.warn(
            f"The {method} sampler mixed poorly ({', '.join(poor)}), so error bars may be too narrow. "
            "Try more samples, or the other sampler.",
            FitWarning,
            stacklevel=4,
        )


def reuse(model: Part, samples: Tensor, densities: Tensor, least_share: float) -> bool:
    """Give the model the samples of an earlier one, unless the runs since would weigh them very unequally.

    Args:
        samples, densities: That model's `samples`, and the "densities" of its `fit_state`.
        least_share: The effective share of the samples that must be left under those weights.
    """
    target = LogPosterior(model, "smc")
    if samples.shape[-1] != target.hyperparameters.size:
        return False
    theta = target.hyperparameters.unpack(samples)
    if not effective_share(target(theta) - densities).min() >= least_share:
        return False
    _adopt(model, target.hyperparameters, theta, densities)
    model.samples = samples
    return True


def _adopt(model: Part, hyperparameters: Hyperparameters, theta: Tensor, densities: Tensor) -> None:
    best = densities.argmax(dim=0, keepdim=True).unsqueeze(-1)
    hyperparameters.write(theta.gather(0, best.expand(1, *theta.shape[1:]))[0])
    model.samples, model.fit_state["densities"] = hyperparameters.pack(theta), densities


def _laplace(target: LogPosterior) -> Gaussian:
    return laplace(target, target.hyperparameters.read().detach(), max(2, target.at_once))


def _earlier_posterior(model: Part, target: LogPosterior, state: dict[str, Any]) -> Any:
    """The posterior that the particles were drawn from, in the present model's coordinates."""
    earlier = copy.deepcopy(model)
    earlier.set_runs(state["runs"])
    earlier.scales = state["scales"]
    old = LogPosterior(earlier.to(model.runs.X), "smc")

    def density(theta: Tensor) -> Tensor:
        return old(old.hyperparameters.unpack(target.hyperparameters.pack(theta)))

    return density
