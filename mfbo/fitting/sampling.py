"""Drawing a model's hyperparameters from their posterior."""

import copy
import warnings
from typing import Any

from torch import Tensor

from mfbo.errors import FitWarning
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.fitting.protocols import Part
from mfbo.inference import nuts
from mfbo.inference.gaussian import Gaussian, laplace
from mfbo.inference.particles import Particles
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


def has_particles(model: Part, count: int) -> bool:
    """Whether the model, or the one it was started from, left `count` particles that it can follow on from."""
    particles = model.fit_state.get("particles")
    hyperparameters = model.hyperparameters()
    return particles is not None and particles.shape == (count, *hyperparameters.batch_shape, hyperparameters.size)


def sample(model: Part, method: str, count: int, seed: Seed) -> None:
    """Make the model an ensemble. Unless it has particles to follow, it must be at its mode."""
    target = LogPosterior(model, method)
    hyperparameters, state = target.hyperparameters, model.fit_state
    if method == "nuts":
        theta, diagnostics = nuts.sample(target, laplace(target, hyperparameters.read().detach()), count, seed)
        values = target(theta)
    else:
        if has_particles(model, count):
            theta = hyperparameters.unpack(state["particles"])
            particles = Particles(theta, Gaussian(theta.mean(dim=0), state["root"].to(theta)), cpu_generator(seed))
            diagnostics = particles.follow(_earlier_posterior(model, target, state), target)
        else:
            particles = Particles.around(laplace(target, hyperparameters.read().detach()), count, cpu_generator(seed))
            diagnostics = particles.settle(target)
        theta, values = particles.points, particles.values
        state.update(particles=hyperparameters.pack(theta), root=particles.shape.root, runs=model.runs)
        state["scales"] = copy.deepcopy(model.scales)
    best = values.argmax(dim=0, keepdim=True).unsqueeze(-1)
    hyperparameters.write(theta.gather(0, best.expand(1, *theta.shape[1:]))[0])
    model.samples, model.fit_diagnostics = hyperparameters.pack(theta), diagnostics
    poor = [f"{k} = {v:.3g}" for k, v in diagnostics.items() if k in _SOUND and not _SOUND[k][0] <= v <= _SOUND[k][1]]
    if poor:
        warnings.warn(
            f"The {method} sampler mixed poorly ({', '.join(poor)}), so error bars may be too narrow. "
            "Try more samples, or the other sampler.",
            FitWarning,
            stacklevel=4,
        )


def _earlier_posterior(model: Part, target: LogPosterior, state: dict[str, Any]) -> Any:
    """The posterior that the particles were drawn from, in the present model's coordinates."""
    earlier = copy.deepcopy(model)
    earlier.set_runs(state["runs"])
    earlier.scales = state["scales"]
    old = LogPosterior(earlier.to(model.runs.X), "smc")

    def density(theta: Tensor) -> Tensor:
        return old(old.hyperparameters.unpack(target.hyperparameters.pack(theta)))

    return density
