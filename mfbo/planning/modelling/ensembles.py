"""The samples of the hyperparameters that answers are read from. Earlier ones serve for as long as they are good."""

import copy

from mfbo.fitting.fit import fit
from mfbo.fitting.sampling import can_be_sampled, reuse, sample
from mfbo.inference.particles import MOST_ROUNDS
from mfbo.models.base import BeliefModel
from mfbo.models.selection.forms import CHOICES
from mfbo.numerics.random import derive
from mfbo.planning.history import Memory
from mfbo.planning.setting import Setting

_SAMPLES = 128
_AUTO_SAMPLES = ((60, 64), (100, 32), (250, 16))  # Up to so many distinct points, so many samples.
_FEW_AT_THE_TARGET, _WITH_FEW = 50, (400, 16)  # However many cheap runs there are, these leave the target in doubt.
_SKEWED_UP_TO = 40  # Points. With more, the posterior nears the Gaussian that the chains start from.


def sampling(setting: Setting, model: BeliefModel) -> tuple[str, int]:
    """The sampler, and the size of the ensemble. Zero keeps the point estimate."""
    if setting.inference in ("smc", "nuts"):
        return setting.inference, _SAMPLES
    if setting.inference != "auto" or setting.refit == 0:
        return setting.inference, 0
    sizes = (*_AUTO_SAMPLES, _WITH_FEW) if _runs_at_the_target(model) < _FEW_AT_THE_TARGET else _AUTO_SAMPLES
    return "smc", next((count for most, count in sizes if count_points(model) <= most), 0)


def _runs_at_the_target(model: BeliefModel) -> int:
    X = model.runs.X
    return X.shape[-2] if model.fidelity_dim is None else int((X[..., model.fidelity_dim] == model.target).sum())


def ensemble(
    setting: Setting, model: BeliefModel, fitted: Memory, earlier: Memory | None, runs: int
) -> tuple[BeliefModel, Memory]:
    """A copy of a fitted model that has samples, and what to remember of them.

    Args:
        fitted, earlier: What is remembered of the model, and of the last samples.
    """
    method, count = sampling(setting, model)
    kind = [method, count, *(fitted.get("form", {}).get(name) for name in CHOICES)]
    if earlier is not None and earlier["kind"] == kind and (reused := _reused(model, earlier)) is not None:
        return reused, earlier
    result, seed = copy.deepcopy(model), derive(setting.seed, 4, runs)
    rounds = max(1, round(MOST_ROUNDS * (_SKEWED_UP_TO / count_points(model)) ** 3))
    if setting.inference != "auto" or rounds >= MOST_ROUNDS:
        fit(result, method, seed, starts=1, samples=count)
    else:
        for index, part in enumerate(filter(can_be_sampled, result.parts_to_fit())):
            sample(part, method, count, derive(seed, index), rounds)
            result.fit_diagnostics = part.fit_diagnostics
    parts = [
        {"samples": part.samples.tolist(), "densities": part.fit_state["densities"].tolist()}
        for part in filter(can_be_sampled, result.parts_to_fit())
    ]
    return result, {"runs": runs, "kind": kind, "parts": parts, "diagnostics": result.fit_diagnostics}


def _reused(model: BeliefModel, earlier: Memory) -> BeliefModel | None:
    result, like = copy.deepcopy(model), model.bounds
    result.fit_diagnostics = dict(earlier["diagnostics"])
    pairs = zip(filter(can_be_sampled, result.parts_to_fit()), earlier["parts"], strict=True)
    # The more runs there are, the less of the error bar is the hyperparameters' share.
    least = 0.5 if count_points(model) <= _AUTO_SAMPLES[0][0] else 0.25
    is_good = all(
        reuse(part, like.new_tensor(own["samples"]), like.new_tensor(own["densities"]), least) for part, own in pairs
    )
    return result if is_good else None


def count_points(model: BeliefModel) -> int:
    """The distinct points of its largest part."""
    return max(part.sites().count for part in model.parts_to_fit())


def with_later_fits(memory: Memory, later: Memory) -> Memory:
    """A study's memory, with the fits and the samples of `later` wherever those have seen more runs."""
    merged = dict(memory)
    for key in ("fit", "samples"):
        if key in later and later[key]["runs"] > memory.get(key, {}).get("runs", -1):
            merged[key] = later[key]
    for key in {"outputs", "others"} & set(later):
        own = memory.get(key, {})
        merged[key] = own | {name: with_later_fits(own.get(name, {}), each) for name, each in later[key].items()}
    return merged
