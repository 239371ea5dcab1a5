"""Fitting a model's hyperparameters."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

from mfbo.checks import one_of, positive, whole
from mfbo.errors import FitError, FitWarning
from mfbo.fitting import sampling
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.fitting.protocols import Fittable, Part, SeveralOutputs
from mfbo.fitting.replicates import Replicates
from mfbo.fitting.stages import MANY_POINTS, balanced_size, some_sites, stage_sizes
from mfbo.gp.vecchia import CORE, MANY_SITES
from mfbo.inference.bfgs import CURVATURE, maximize
from mfbo.numerics.devices import suits_the_cpu
from mfbo.numerics.random import Seed, as_integer, derive, sobol

Model = TypeVar("Model", bound=Fittable | SeveralOutputs)

METHODS = ("map", "mle", "smc", "nuts")
_STARTS, _DRAWS_PER_START = 6, 6
_PLENTY = 1.75  # Deviations of the prior.
_VANISHED = -2.0  # A rough term at its least, in deviations of its prior.
_ROUGH = 3e-3  # The tolerance for each point, of a search that a larger one will carry on.


def fit(
    model: Model,
    method: str = "map",
    seed: Seed = None,
    *,
    starts: int | None = None,
    warm_start: Fittable | None = None,
    tolerance: float = 1e-3,
    samples: int = 128,
    plug_in: bool = False,
    most_points: int | None = None,
) -> Model:
    """Fit a model's hyperparameters in place.

    Args:
        model: One of mfbo's models.
        method: "map" maximises the posterior, with the trend integrated out. "mle" maximises the likelihood, with the
            trend at its best value. "smc" and "nuts" sample the posterior and turn the model into an ensemble. The
            model's `fit_diagnostics` then has the sampler's report.
        seed: The seed of the starting points and of the samplers. With `None`, the result is always the same.
        starts: The number of local searches, which run together. The first begins at the current values. The default is
            6, or 1 with `warm_start`.
        warm_start: A model of the same class that was fitted to most of the same runs. The fit starts from its values
            and from the curvature that its fit found, so it takes only a few steps. With "smc", its particles are
            carried over to the new runs, as they are for a model that was conditioned on those runs.
        tolerance: A search stops when it expects to raise the log posterior by less than this. With more than 400
            points, the search begins on a subset.
        samples: The size of the ensemble.
        plug_in: Whether, after sampling, to maximise the posterior from the best sample and keep only that point
            estimate, as Stroh et al. do. The particles are kept for the next warm start.
        most_points: The most distinct points with which to find the mode, shared between the levels. Each partial
            derivative counts as a point. The model still predicts from all the points.

    Returns:
        The same model, in evaluation mode.

    Raises:
        FitError: If no start gives a finite likelihood, or if the model is a batch of fantasies. The model is then
            unchanged.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> round(model.posterior(X.new_tensor([[0.25]])).mean.item(), 1)  # sin(1.5)
        1.0
    """
    if isinstance(model, SeveralOutputs):
        options = {"starts": starts, "tolerance": tolerance, "samples": samples, "plug_in": plug_in}
        model.fit_outputs(method, seed, warm_start=warm_start, most_points=most_points, **options)
        return model
    if not isinstance(model, Fittable):
        raise TypeError(f"mfbo.fit takes mfbo's models; for a {type(model).__name__}, use fit_gpytorch_mll.")
    if warm_start is not None and type(warm_start) is not type(model):
        raise TypeError(f"warm_start must be a {type(model).__name__}; got {type(warm_start).__name__}.")
    one_of(method, METHODS, "method")
    default_starts = _STARTS if warm_start is None else 1
    count = whole(default_starts if starts is None else starts, "starts", 1)
    samples = whole(samples, "samples", 8)
    most_points = None if most_points is None else whole(most_points, "most_points", 32)
    root = 0 if seed is None else as_integer(seed)
    if model.has_fantasies:
        raise FitError("A model of fantasies cannot be fitted: its batch entries share their hyperparameters.")
    with _where_it_is_quickest(model):
        for index, part in enumerate(model.parts_to_fit()):
            if warm_start is not None:
                copy_values(warm_start.parts_to_fit()[index], part)
            model.prepare_fit()
            if not (method == "smc" and sampling.has_particles(part, samples)):
                point_method = "mle" if method == "mle" else "map"
                find_mode(part, point_method, derive(root, index), count, positive(tolerance, "tolerance"), most_points)
                while (goes_on := torch.as_tensor(model.refine(index), device="cpu")).any():
                    find_mode(part, point_method, root, 1, tolerance, most_points, None if goes_on.all() else ~goes_on)
            if method in ("smc", "nuts") and sampling.can_be_sampled(part):
                sampling.sample(part, method, samples, derive(root, index, 1))
                if plug_in:
                    find_mode(part, "map", root, 1)
            model.fit_diagnostics = part.fit_diagnostics
    model.eval()
    return model


@contextlib.contextmanager
def _where_it_is_quickest(model: Fittable) -> Iterator[None]:
    """A small model is on the CPU within the block, unless it has a kernel that may not be moved."""
    parts = model.parts_to_fit()
    device, is_small = parts[0].runs.X.device, all(suits_the_cpu(part.runs.X) for part in parts)
    if device.type == "cpu" or not is_small or any(part.description() is None for part in parts):
        yield
        return
    model.to(torch.device("cpu"))
    try:
        yield
    finally:
        model.to(device)


def copy_values(source: Part, model: Part, row: int | None = None) -> None:
    """Start a model from the parameters that it has in common with another, or with one `row` of a batch."""
    known = {name: parameter if row is None else parameter[row] for name, parameter in source.named_parameters()}
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and name in known and known[name].shape == parameter.shape:
            parameter.data.copy_(known[name].data)
    model.fit_state = dict(source.fit_state)
    if row is not None and "inverse_hessian" in model.fit_state:
        model.fit_state["inverse_hessian"] = model.fit_state["inverse_hessian"][row]


def find_mode(
    model: Part,
    method: str,
    seed: Seed,
    count: int,
    tolerance: float = 1e-3,
    most_points: int | None = None,
    held: Tensor | None = None,
) -> Tensor:
    """Set the model to the best of `count` local maxima of its `LogPosterior`, and return the value there.

    Args:
        held: With one start, the models of a batch that stay as they are.
    """
    whole_target = LogPosterior(model, method)
    hyperparameters, state = whole_target.hyperparameters, model.fit_state
    starts = hyperparameters.read().detach().clamp(-10, 10).unsqueeze(0)
    if hyperparameters.size == 0:
        return whole_target(starts[0])
    learned = state.get("inverse_hessian")
    learned = learned if learned is not None and learned.shape[:-1] == starts.shape[1:] else None
    reached = state.get("points") if count == 1 else None
    points = whole_target.sites.rows
    sizes = stage_sizes(min(points, most_points or (CORE if points > MANY_SITES else points)), reached)
    if count > 1 and (balanced := balanced_size(model)) < sizes[0]:
        sizes.insert(0, balanced)
    target = whole_target.given(some_sites(model, sizes[0]))
    replicates = Replicates(model.noise_model, target.sites, hyperparameters)
    if count > 1:
        starts = replicates.settled(torch.cat([starts, _draws(starts, (count - 1) * _DRAWS_PER_START, seed)]))
        starts = torch.cat([starts[:1], _best(target, starts[1:], count - 1)])
    has_rough_terms = bool(hyperparameters.roughening.sum() > 1)
    if count > 2:
        # Any one rough term hides the gain from removing the others, so only a start without them all finds it.
        # And jitter is expected to be so small that no slope leads to it, so one start has plenty of each.
        sizes_of_rough_terms = (_PLENTY, _VANISHED) if has_rough_terms else (_VANISHED,)
        extremes = [starts[-1:].lerp(starts.new_tensor(z), hyperparameters.roughening) for z in sizes_of_rough_terms]
        starts = torch.cat([starts, *extremes])
    elif count == 2 and whole_target.sites.slopes is not None:  # The same holds for the slopes' noise.
        starts[1] = starts[1].lerp(starts.new_tensor(_PLENTY), hyperparameters.roughening)
    guess = replicates.inverse_information(starts, CURVATURE)
    if learned is not None:
        guess[0] = learned * _curvature_ratio(state.get("points"), sizes[0])
    enough = tolerance if len(sizes) == 1 else _ROUGH * sizes[0]
    best = maximize(target, starts, guess, enough, held=held)
    if count > 2 and has_rough_terms:
        # Such a start begins far down and may lose the race. So it is made again from the peak, with no rival.
        smooth = best.point.lerp(starts.new_tensor(_VANISHED), hyperparameters.roughening)
        best = best.or_higher(maximize(target, smooth[None], guess[-1:], enough))
    for before, size in itertools.pairwise(sizes):
        target, guess = whole_target.given(some_sites(model, size)), best.inverse_hessian * before / size
        enough = tolerance if size == sizes[-1] else _ROUGH * size
        best = maximize(target, best.point[None], guess[None], enough, held=held)
    if not best.value.isfinite().all():
        if count == 1:
            return find_mode(model, method, seed, _STARTS, most_points=most_points)
        raise FitError(
            f"The likelihood is not finite at any of {count} starts. Check the kernel, and the data for extreme values."
        )
    if not best.converged.all():
        warnings.warn("The fit stopped before it converged. Fit again to continue it.", FitWarning, stacklevel=3)
    hyperparameters.write(best.point, held)
    state.update(inverse_hessian=best.inverse_hessian, points=sizes[-1])
    model.samples, model.fit_diagnostics = None, {}
    return best.value


def _curvature_ratio(before: int | None, points: int) -> float:
    """What an inverse Hessian is multiplied by, if it was learned on far more or fewer points."""
    return before / points if before and max(before, points) > MANY_POINTS else 1.0


def _draws(like: Tensor, count: int, seed: Seed) -> Tensor:
    """Points from the middle of the prior, `count x batch x P`. The first is its mode."""
    size = like.shape[-1]
    draws = 2.4 * (sobol(count, size, seed).to(like) - 0.5)
    draws[0] = 0
    return draws.view(-1, *[1] * (like.dim() - 2), size).expand(-1, *like.shape[1:])


@torch.no_grad()
def _best(target: LogPosterior, draws: Tensor, count: int) -> Tensor:
    order = target(draws).nan_to_num(-torch.inf).topk(count, dim=0).indices
    return draws.take_along_dim(order.unsqueeze(-1), dim=0)
