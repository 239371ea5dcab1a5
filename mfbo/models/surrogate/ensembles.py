"""The samples of the hyperparameters that answers are read from. Earlier ones serve for as long as they are good."""

import copy
from dataclasses import dataclass

from botorch.models.model import Model

from mfbo.fitting.fit import find_mode, fit
from mfbo.fitting.sampling import can_be_sampled, reuse, sample
from mfbo.fitting.stages import MANY_POINTS
from mfbo.gp.vecchia import MANY_SITES
from mfbo.inference.particles import MOST_ROUNDS
from mfbo.models.base import BeliefModel
from mfbo.models.surrogate.forms import Form
from mfbo.models.surrogate.state import Numbers
from mfbo.numerics.random import derive

_SAMPLES = 128
_AUTO_SAMPLES = ((60, 64), (100, 32), (250, 16))  # Up to so many distinct points, so many samples.
FEW_AT_THE_TARGET = 50  # However many cheap runs there are, these leave the target in doubt.
_WITH_FEW = ((400, 16), (1000, 12), (MANY_SITES, 8))
_SAMPLED_ON_ALL = 1000  # Points. With more, the chains see `MANY_POINTS` of them, among which are all the target's.
_SKEWED_UP_TO = 40  # Points. With more, the posterior nears the Gaussian that the chains start from.


@dataclass(frozen=True)
class Samples:
    """An ensemble as plain data.

    Attributes:
        runs, method, form: How many runs it saw, how it was drawn, and the model's form.
        values, densities: For each part that has any, the raw parameters and their log posteriors.
    """

    runs: int
    method: str
    form: Form
    values: list[list[Numbers]]
    densities: list[Numbers]
    diagnostics: dict[str, float]


def sampling(inference: str, model: BeliefModel) -> tuple[str, int]:
    """The sampler, and the size of the ensemble. Zero keeps the point estimate."""
    if inference != "auto":
        return inference, _SAMPLES if inference in ("smc", "nuts") else 0
    sizes = _AUTO_SAMPLES + _WITH_FEW if _runs_at_the_target(model) < FEW_AT_THE_TARGET else _AUTO_SAMPLES
    return "smc", next((count for most, count in sizes if count_points(model) <= most), 0)


def _runs_at_the_target(model: BeliefModel) -> int:
    X = model.runs.X
    return X.shape[-2] if model.fidelity_dim is None else int((X[..., model.fidelity_dim] == model.target).sum())


def ensemble(
    model: BeliefModel, inference: str, form: Form, earlier: Samples | None, runs: int, seed: int
) -> tuple[BeliefModel, Samples]:
    """A copy of a fitted model that has samples, and those samples. They are the `earlier` ones if those will do."""
    method, count = sampling(inference, model)
    is_alike = earlier and (earlier.method, earlier.form, {*map(len, earlier.values)}) == (method, form, {count})
    if earlier is not None and is_alike and (reused := _reused(model, earlier)) is not None:
        return reused, earlier
    result, seed = copy.deepcopy(model), derive(seed, 4, runs)
    rounds = max(1, round(MOST_ROUNDS * (_SKEWED_UP_TO / count_points(model)) ** 3))
    if inference != "auto" or rounds >= MOST_ROUNDS:
        fit(result, method, seed, starts=1, samples=count)
    else:
        for index, part in enumerate(filter(can_be_sampled, result.parts_to_fit())):
            most = _SAMPLED_ON_ALL if part.slopes is None else MANY_POINTS
            some = MANY_POINTS if part.told_sites().rows > most else None
            if some:
                find_mode(part, "map", seed, 1, most_points=some)
            sample(part, method, count, derive(seed, index), rounds, some)
            result.fit_diagnostics = part.fit_diagnostics
    parts = list(filter(can_be_sampled, result.parts_to_fit()))
    values, densities = [part.samples.tolist() for part in parts], [p.fit_state["densities"].tolist() for p in parts]
    return result, Samples(runs, method, form, values, densities, result.fit_diagnostics)


def _reused(model: BeliefModel, earlier: Samples) -> BeliefModel | None:
    result, like = copy.deepcopy(model), model.bounds
    result.fit_diagnostics = dict(earlier.diagnostics)
    parts = zip(filter(can_be_sampled, result.parts_to_fit()), earlier.values, earlier.densities, strict=True)
    # The more runs there are, the less of the error bar is the hyperparameters' share.
    least = 0.5 if count_points(model) <= _AUTO_SAMPLES[0][0] else 0.25
    is_good = all(reuse(part, like.new_tensor(own), like.new_tensor(logs), least) for part, own, logs in parts)
    return result if is_good else None


def most_probable(model: BeliefModel) -> BeliefModel:
    """An ensemble's most probable member, or a point estimate itself."""
    if model.num_mcmc_samples == 0:
        return model
    single = copy.deepcopy(model)
    for part in single.parts_to_fit():
        part.samples = None
    return single


def with_fewer_samples(model: Model, count: int) -> Model:
    """One of mfbo's ensembles with about so many of its members. Any other model stays as it is."""
    if not isinstance(model, BeliefModel) or model.num_mcmc_samples < 2 * count:
        return model
    smaller, step = copy.deepcopy(model), model.num_mcmc_samples // count
    for part in smaller.parts_to_fit():
        part.samples = None if part.samples is None else part.samples[::step]
    return smaller


def count_points(model: BeliefModel) -> int:
    """The distinct points and the slopes of its largest part."""
    return max(part.told_sites().rows for part in model.parts_to_fit())
