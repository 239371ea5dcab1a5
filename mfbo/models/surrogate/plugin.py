"""A study's model, for a user's own loop."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.gp.runs import Runs, checked_runs
from mfbo.gp.slopes import checked_slopes
from mfbo.models.base import BeliefModel
from mfbo.models.joint import JointGP
from mfbo.models.outputs.multi_output import MultiOutputGP, by_output, has_several_outputs, members_of
from mfbo.models.surrogate.choice import form_of
from mfbo.models.surrogate.ensembles import ensemble, sampling
from mfbo.models.surrogate.recipe import Observed, Recipe
from mfbo.models.surrogate.refitting import Job, Refitter, refitted
from mfbo.models.surrogate.selection import check_selection
from mfbo.models.surrogate.slopes import ToldSlopes
from mfbo.models.surrogate.state import Fit
from mfbo.numerics.random import Seed, as_integer

_ORIGIN = "surrogate_origin"


class _Origin(NamedTuple):
    """What `fit_surrogate` made a model of. It is kept on the model."""

    recipe: Recipe
    runs: Runs
    fit: Fit
    seed: int
    slopes: ToldSlopes | None


def fit_surrogate(
    model_class: type[JointGP],
    train_X: Tensor,
    train_Y: Tensor,
    train_Yvar: Tensor | None = None,
    *,
    keep: Sequence[int] = (),
    seed: Seed = 0,
    warm_start: Model | None = None,
    **options: object,
) -> BeliefModel | MultiOutputGP:
    """Fit the model that a study would choose its runs with: a point estimate, in the form that the data support.

    Given this model, a goal's `answer` adds the uncertainty about the hyperparameters, as a study does.

    The arguments other than `warm_start` are those of `select_model`.

    Args:
        warm_start: The model that this function returned for the first rows of the same data. The fit then continues
            from that model, and the form is selected again only once the posterior has moved.

    Returns:
        The fitted model. With several outputs it is a `MultiOutputGP`.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.models.fit_surrogate(mfbo.models.KrigingGP, X[:7], Y[:7], 0 * Y[:7])
        >>> model = mfbo.models.fit_surrogate(mfbo.models.KrigingGP, X, Y, 0 * Y, warm_start=model)
        >>> round(model.posterior(X.new_tensor([[0.25]])).mean.item(), 1)  # sin(1.5)
        1.0
    """
    check_selection(model_class, train_Y, keep, options)
    count = train_Y.shape[-1] if has_several_outputs(train_Y) else 1
    earlier = [None] * count if warm_start is None else [_origin_of(member) for member in members_of(warm_start)]
    if warm_start is not None and (len(earlier) != count or None in earlier):
        raise ValueError(f"warm_start must be a model of {count} output(s) that fit_surrogate returned.")
    arguments: dict[str, Any] = {"train_X": train_X, "train_Y": train_Y, "train_Yvar": train_Yvar, **options}
    fit_one = partial(_fit_one, model_class, list(keep), as_integer(seed))
    if count == 1:
        return fit_one(earlier[0], **arguments)
    return by_output(lambda **own: fit_one(earlier.pop(0), **own), arguments)


def _fit_one(
    model_class: type[JointGP],
    keep: list[int],
    seed: int,
    earlier: _Origin | None,
    train_X: Tensor,
    train_Y: Tensor,
    train_Yvar: Tensor | None,
    noise_scale: Tensor | None = None,
    train_dY: Tensor | None = None,
    **options: object,
) -> BeliefModel:
    runs = checked_runs(train_X, train_Y, train_Yvar, noise_scale)
    if not set(keep) <= set(range(runs.y.shape[-1])):
        raise ValueError(f"keep must list rows of the data; got {keep}.")
    recipe = Recipe(model_class, options, kept=partial(_listed, keep))
    dY = None if train_dY is None else checked_slopes(train_dY, runs.X, len(recipe.forms(runs).targets()))
    slopes = None if dY is None else ToldSlopes(dY.cpu(), keep)
    return _fitted(recipe, runs, slopes, earlier.fit if earlier and _continues(earlier, recipe, runs) else None, seed)


def _listed(rows: list[int], runs: Runs) -> list[int]:
    return rows


def _continues(earlier: _Origin, recipe: Recipe, runs: Runs) -> bool:
    """Whether a model of the same kind was fitted to the first of these runs."""
    first = runs.rows(slice(earlier.runs.y.shape[-1]))
    kinds = [(each.model_class, repr(sorted(each.options.items()))) for each in (earlier.recipe, recipe)]
    return kinds[0] == kinds[1] and all(a.equal(b.to(a)) for a, b in zip(earlier.runs, first, strict=True))


def _fitted(recipe: Recipe, runs: Runs, slopes: ToldSlopes | None, before: Fit | None, seed: int) -> BeliefModel:
    count = runs.y.shape[-1]
    observed = Observed(Runs(*(column.cpu() for column in runs)), range(count), count, slopes)
    ((model, fit),) = refitted([Job(Refitter(replace(recipe, device=runs.X.device), seed), observed, before)])
    if model.bounds.device != runs.X.device:
        model.to(runs.X.device)
    setattr(model, _ORIGIN, _Origin(recipe, runs, fit, seed, slopes))
    return model


def _origin_of(model: Model) -> _Origin | None:
    return getattr(model, _ORIGIN, None)


def _as_returned(model: Model) -> _Origin | None:
    """The origin of a model that has been given no further runs and no samples since."""
    origin = _origin_of(model)
    if origin is None or not isinstance(model, BeliefModel) or model.num_mcmc_samples:
        return None
    left_out = len(model.wild_runs) + len(model.far_runs)
    return origin if model.runs.y.shape[-1] + left_out == origin.runs.y.shape[-1] else None


def told_runs(model: BeliefModel) -> Runs:
    """A model's runs in the output's units. Those of `fit_surrogate`'s include any that it has left out."""
    origin = _as_returned(model)
    return model.warp.unwarped(model.runs) if origin is None or not (model.wild_runs or model.far_runs) else origin.runs


def covering(model: Model, thresholds: Sequence[float]) -> Model:
    """A model whose warp can take these values. One of `fit_surrogate`'s that has another warp is fitted again."""
    origin = _as_returned(model)
    if origin is None or not isinstance(model, BeliefModel) or model.warp.covers(torch.tensor(thresholds)):
        return model
    return _fitted(replace(origin.recipe, thresholds=thresholds), origin.runs, origin.slopes, None, origin.seed)


def with_samples(model: Model) -> Model:
    """One of `fit_surrogate`'s models as the ensemble that a study would report with. Any other stays as it is."""
    origin = _as_returned(model)
    if origin is None or not isinstance(model, BeliefModel) or sampling("auto", model)[1] == 0:
        return model
    return ensemble(model, "auto", form_of(origin.fit.verdict), None, origin.runs.y.shape[-1], origin.seed)[0]
