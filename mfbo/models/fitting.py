"""Fitting a model's hyperparameters."""

import warnings
from typing import Any, TypeVar

import torch
from torch import Tensor

from mfbo.errors import FitError, FitWarning
from mfbo.inference.bfgs import maximize
from mfbo.models.base import CoreGP
from mfbo.models.core import log_likelihood
from mfbo.numerics.random import Seed, sobol
from mfbo.space.checks import one_of, whole

Model = TypeVar("Model", bound=CoreGP)

METHODS = ("map", "mle")
_DRAWS_PER_START = 6
_MATRIX_ENTRIES = 2**17  # Held at once over a batch of hyperparameter vectors.


class LogPosterior:
    """The function of `K x batch x P` hyperparameter vectors that a fit maximises or samples."""

    def __init__(self, model: CoreGP, method: str) -> None:
        self._model, self._method = model, method
        self.hyperparameters = model._hyperparameters()
        self._sites, self._trend = model._sites(), model._trend()
        entries = self.hyperparameters.batch_shape.numel() * self._sites.merged.X.shape[-2] ** 2
        self._chunk = max(1, _MATRIX_ENTRIES // entries)

    def log_likelihood(self, theta: Tensor) -> Tensor:
        if theta.dim() > len(self.hyperparameters.batch_shape) + 1 and len(theta) > self._chunk:
            return torch.cat([self.log_likelihood(part) for part in theta.split(self._chunk)])
        process = self._model._process(self.hyperparameters.values(theta), self._trend)
        return log_likelihood(process, self._sites, integrated=self._method != "mle")

    def log_prior(self, theta: Tensor) -> Tensor:
        wall = self.hyperparameters.wall(theta)
        return wall if self._method == "mle" else wall + self.hyperparameters.log_prior(theta, self._method != "map")

    def __call__(self, theta: Tensor) -> Tensor:
        return self.log_likelihood(theta) + self.log_prior(theta)


def fit(
    model: Model, method: str = "map", seed: Seed = None, *, starts: int | None = None, warm_start: CoreGP | None = None
) -> Model:
    """Fit a model's hyperparameters in place, and return it in evaluation mode.

    Args:
        method: "map" maximises the posterior, with the trend integrated out. "mle" maximises the
            likelihood, with the trend at its best value.
        seed: For the starts. With `None` they are always the same.
        starts: How many local searches to run at once. The first begins at the present values.
            The default is 6, or 1 with `warm_start`.
        warm_start: The same kind of model, fitted to most of the same runs. Its values, and what
            its fit learned of the curvature, make a refit take a few steps.

    Raises:
        FitError: If no start gives a finite likelihood. The model is then unchanged.
    """
    if not isinstance(model, CoreGP):
        raise TypeError(f"mfbo.fit takes mfbo's models; for a {type(model).__name__}, use fit_gpytorch_mll.")
    one_of(method, METHODS, "method")
    count = whole(starts if starts is not None else 6 if warm_start is None else 1, "starts", 1)
    if model.batch_shape != model.scales.output_range.shape:
        raise FitError("A model of fantasies cannot be fitted: its batch entries share their hyperparameters.")
    if warm_start is not None:
        _copy_values(warm_start, model)
    _maximize(model, method, 0 if seed is None else seed, count)
    return model.eval()


def fit_for_botorch(model: CoreGP, mll: Any, **options: Any) -> Any:
    """What `fit_gpytorch_mll` does with an mfbo model."""
    if (optimizer := options.get("optimizer")) is not None:
        optimizer(mll.train(), closure=options.get("closure"), **(options.get("optimizer_kwargs") or {}))
    else:
        fit(model)
    return mll.eval()


def _copy_values(source: CoreGP, model: CoreGP) -> None:
    if type(source) is not type(model):
        raise TypeError(f"warm_start must be a {type(model).__name__}; got {type(source).__name__}.")
    known = dict(source.named_parameters())
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and name in known and known[name].shape == parameter.shape:
            parameter.data.copy_(known[name].data)
    model._fit_state = dict(source._fit_state)


def _maximize(model: CoreGP, method: str, seed: Seed, count: int) -> None:
    target = LogPosterior(model, method)
    hyperparameters = target.hyperparameters
    if hyperparameters.size == 0:
        return
    starts = hyperparameters.read().detach().clamp(-10, 10).unsqueeze(0)
    if count > 1:
        starts = torch.cat([starts, _promising_draws(target, starts, count - 1, seed)])
    curvature = model._fit_state.get("inverse_hessian")
    if curvature is not None and curvature.shape != (*starts.shape[1:], starts.shape[-1]):
        curvature = None
    best = maximize(target, starts, curvature)
    if not best.value.isfinite().all():
        if count == 1:
            return _maximize(model, method, seed, 6)
        raise FitError(
            f"The likelihood is not finite at any of {count} starts. Check the kernel, and the data for extreme values."
        )
    if not best.converged.all():
        warnings.warn("The fit stopped before it converged. Fit again to continue it.", FitWarning, stacklevel=3)
    hyperparameters.write(best.point)
    model._fit_state = {"inverse_hessian": best.inverse_hessian}
    return None


def _promising_draws(target: LogPosterior, like: Tensor, count: int, seed: Seed) -> Tensor:
    """The best of some draws from the middle of the prior, `count x batch x P`."""
    size = like.shape[-1]
    draws = 2.4 * (sobol(count * _DRAWS_PER_START, size, seed).to(like) - 0.5)
    draws[0] = 0
    draws = draws.view(-1, *[1] * (like.dim() - 2), size).expand(-1, *like.shape[1:])
    with torch.no_grad():
        order = target(draws).nan_to_num(-torch.inf).topk(count, dim=0).indices
    return draws.gather(0, order.unsqueeze(-1).expand(*order.shape, size))
