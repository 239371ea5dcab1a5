"""Which inputs the output depends on: Sobol' indices of the model."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from botorch.models.model import Model, ModelList
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.display import Printable, text_table
from mfbo.errors import FitWarning
from mfbo.fitting.fit import fit
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.gp.belief import Draws
from mfbo.kernels.categorical import categorical_columns
from mfbo.models.adapter import belief_of, device_of, resolved_targets, warp_of
from mfbo.models.base import BeliefModel
from mfbo.models.joint import JointGP
from mfbo.models.moments import predicted, rough_means
from mfbo.models.surrogate.ensembles import most_probable
from mfbo.numerics.normal import TINY
from mfbo.numerics.random import Seed, as_integer, cpu_generator, derive, normals, on_cpu, sobol_normals
from mfbo.progress import tick
from mfbo.space.columns import at_targets
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs, Integer

_MEMBERS = 8  # Of an ensemble.
_DRAWS = 64
_SETS = 8  # Independent sets of points, whose scatter gives the quadrature's error.
_EVALUATIONS, _ROUGH_EVALUATIONS = 8192, 512  # In each set, about.
_ANCHORS = 192
_ANOVA_INPUTS, _ANOVA_RUNS = 12, 500  # Beyond, its fit would take too long.
_FEW_RUNS = 64  # With more, one start finds its hyperparameters, and their doubt is slight.
_CLEAR_LEAD = 5.0
_FOLDS, _FOLDED_RUNS = 5, range(10, 1001)

Response = Callable[[Tensor], Tensor]
"""From `n x d` points to `draws x n` values."""


@dataclass(frozen=True, repr=False)
class Sensitivity(Printable):
    """Sobol' indices by input name, as fractions of the output's variance at the target fidelity.

    Attributes:
        first: The first-order indices: the fraction that each input explains on its own.
        total: The total indices: the fraction that each input explains together with all its interactions.
        first_std: The posterior standard deviations of the first-order indices.
        total_std: The posterior standard deviations of the total indices.

    Examples:
        >>> study = mfbo.Study({"a": (0, 1), "b": (0, 1)}, goal=mfbo.Emulate(), budget=0, seed=0, inference="map")
        >>> a, b = mfbo.designs.maximin_lhs(12, 2, seed=0).T.numpy()
        >>> count = study.add_table({"a": a, "b": b, "value": a + 3 * b})
        >>> found = study.sensitivity(rough=True)
        >>> found.ranking, round(found.total["b"], 1)
        (['b', 'a'], 0.9)
    """

    first: dict[str, float]
    total: dict[str, float]
    first_std: dict[str, float]
    total_std: dict[str, float]

    @property
    def ranking(self) -> list[str]:
        """The names of the inputs, in decreasing order of their total index."""
        return sorted(self.total, key=lambda name: -self.total[name])

    def __str__(self) -> str:
        def row(name: str) -> dict[str, str]:
            first, total = (
                f"{value[name]:.3f} +/- {std[name]:.3f}"
                for value, std in ((self.first, self.first_std), (self.total, self.total_std))
            )
            return {"input": name, "first": first, "total": total}

        return text_table([row(name) for name in self.ranking])


@on_cpu
def sobol_indices(
    model: Model, bounds: Tensor, *, inputs: Sequence[str] | None = None, distribution: object = None, seed: Seed = None
) -> Sensitivity:
    """Compute the Sobol' indices of a fitted model at its target fidelity.

    Args:
        model: One of mfbo's models, or any BoTorch model with a Gaussian posterior. It is not changed. For a list of
            models or a `MultiOutputGP`, the variances of the outputs are summed.
        bounds: The `2 x d` bounds, including the fidelity column if there is one.
        inputs: The names of the columns, with or without that of the fidelity. The default is "x0", "x1" and so on.
        distribution: The distribution of the inputs, as for `Exceedance`. The inputs must be independent. The default
            is uniform over `bounds`.
        seed: The seed of the sample points.

    Returns:
        The first-order and total indices, with their posterior standard deviations.

    Examples:
        >>> X = mfbo.designs.maximin_lhs(12, 2, seed=0)
        >>> Y = X[:, :1] + 3 * X[:, 1:]
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> found = mfbo.sobol_indices(model, torch.tensor([[0.0, 0.0], [1.0, 1.0]]), inputs=["a", "b"], seed=0)
        >>> round(found.first["a"], 1), round(found.first["b"], 1)
        (0.1, 0.9)
    """
    models = cast(list[Model], list(model.models)) if isinstance(model, ModelList) else [model]
    if any(len(each.batch_shape) > is_ensemble(each) for each in models):
        raise ValueError("sobol_indices takes one model, and not a batch of them or a model of fantasies.")
    box, first = torch.as_tensor(bounds, dtype=torch.float64).cpu(), models[0]
    if box.dim() != 2 or len(box) != 2 or (isinstance(first, BeliefModel) and box.shape != first.bounds.shape):
        raise ValueError(f"bounds must be 2 x d, with each of the model's columns; got shape {tuple(box.shape)}.")
    targets, root = resolved_targets(model, None, box.shape[-1]), as_integer(seed)
    categories = categorical_columns(first.covar_module, first.fidelity_dim) if isinstance(first, JointGP) else []
    sides = {
        name: Integer(*map(round, box[:, column].tolist())) if column in categories else tuple(box[:, column].tolist())
        for column, name in _names(inputs, box.shape[-1], targets).items()
    }
    measure = Measure(distribution, Inputs(sides))
    if isinstance(model, BeliefModel):
        models = [with_separate_effects(model, root)]
    return indices_over(models, measure, lambda X: at_targets(X, targets), root)


def _names(inputs: Sequence[str] | None, d: int, targets: dict[int, float]) -> dict[int, str]:
    """The name of each column that is not a fidelity."""
    columns = [column for column in range(d) if column not in targets]
    names = [f"x{column}" for column in columns] if inputs is None else list(inputs)
    if isinstance(inputs, str) or len(names) not in (d, len(columns)) or len(set(names)) < len(names):
        raise ValueError(f"inputs must list {len(columns)} different names, one for each input; got {inputs!r}.")
    return {column: names[column if len(names) == d else position] for position, column in enumerate(columns)}


def with_separate_effects(model: Any, seed: int) -> Any:
    """The same model with `anova=True`, if the runs favour that. Indices turn on just the structure that it learns."""
    keywords = model.keywords if isinstance(model, BeliefModel) and model.slopes is None else None
    if keywords is None or any(keywords.get(name) for name in ("anova", "categorical_features", "covar_module")):
        return model
    X, y, known, share = model.warp.unwarped(model.runs)
    if not (1 < X.shape[-1] <= _ANOVA_INPUTS and len(X) <= _ANOVA_RUNS):
        return model
    other = type(model)(X, y[:, None], known[:, None], noise_scale=share[:, None], **keywords | {"anova": True})
    are_few = len(X) <= _FEW_RUNS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        fit(other, seed=seed, tolerance=0.1, starts=None if are_few else 1)
        if _log_posterior(other) < _log_posterior(model) + _CLEAR_LEAD:
            return model
        return fit(other, "smc", seed, starts=1, samples=2 * _MEMBERS) if model.num_mcmc_samples and are_few else other


@torch.no_grad()
def _log_posterior(model: Any) -> float:
    target = LogPosterior(model, "map")
    return float(target(target.hyperparameters.read()))


@torch.no_grad()
def indices_over(
    models: Sequence[Any], measure: Measure, at_target: Callable[[Tensor], Tensor], seed: int, rough: bool = False
) -> Sensitivity:
    """Saltelli's and Jansen's estimators. Several models' variances are summed.

    The point estimate's mean is integrated on many points, and how far posterior draws differ from it on fewer.

    A model smooths away some of what it has not seen, which biases the indices in a way that its draws do not show.
    So their deviation includes how far they move, on average, when a fifth of the runs is left out.
    """
    if not measure.is_independent:
        raise ValueError("Sobol' indices need independent inputs, and the distribution ties some together.")
    anchors = at_target(measure.sample(_ANCHORS, seed))
    drawn = [_posterior_response(model, anchors, derive(seed, 0, i)) for i, model in enumerate(models)]
    evaluations = _ROUGH_EVALUATIONS if rough else _EVALUATIONS
    designs = [at_target(_pick_and_freeze(measure, evaluations, derive(seed, 1, i))) for i in range(_SETS)]
    d = len(measure.inputs)
    means = list(map(_mean_response, models))
    of_the_mean = torch.cat([_indices(means, X, d) for X in designs])
    indices = _indices(drawn, designs[0], d) - of_the_mean[0] + of_the_mean.mean(dim=0)
    spread = indices.var(dim=0) + of_the_mean.var(dim=0) / _SETS
    if all(isinstance(model, JointGP) and len(model.runs.y) in _FOLDED_RUNS for model in models):
        folded = _indices([_folded_response(model) for model in models], designs[0], d)
        spread = spread + (folded[1:].mean(dim=0) - folded[0]).square()
    first, total = indices.mean(dim=0).clamp(0, 1).chunk(2)
    # No first index can exceed its total, which has the more exact estimator.
    columns = (first.minimum(total), total, *spread.sqrt().chunk(2))
    return Sensitivity(*(dict(zip(measure.inputs.names, column.tolist(), strict=True)) for column in columns))


def _pick_and_freeze(measure: Measure, evaluations: int, seed: int) -> Tensor:
    """Two independent sets of inputs, and then the first with each input in turn taken from the second."""
    d = len(measure.inputs)
    count = 2 ** max(7, (evaluations // (d + 2)).bit_length() - 1)
    first, second = (measure.at(scores) for scores in sobol_normals(count, 2 * d, seed).chunk(2, dim=-1))
    mixed = second.where(torch.eye(d, dtype=torch.bool, device="cpu").unsqueeze(-2), first)
    return torch.cat([first, second, *mixed])


def _indices(responses: Sequence[Response], X: Tensor, d: int) -> Tensor:
    """The first-order and the total indices, `draws x 2 d`."""
    sums = torch.stack([_variances(response(X).unflatten(-1, (d + 2, -1))) for response in responses]).sum(dim=0)
    return sums[:, :-1] / sums[:, -1:].clamp_min(TINY)


def _variances(values: Tensor) -> Tensor:
    """From `draws x (d + 2) x n` values to the first-order, the total and the whole variance, `draws x (2 d + 1)`."""
    values = values - values[:, :2].mean(dim=(1, 2), keepdim=True)
    first, second, mixed = values.split([1, 1, values.shape[1] - 2], dim=1)
    parts = (second * (mixed - first), (mixed - first).square() / 2, (first.square() + second.square()) / 2)
    return torch.cat([part.mean(dim=-1) for part in parts], dim=-1)


def _posterior_response(model: Any, anchors: Tensor, seed: int) -> Response:
    """`Draws` at the anchors, extended to other points, in the output's units."""
    if isinstance(model, BeliefModel) and model.num_mcmc_samples > _MEMBERS:
        model = copy.deepcopy(model)
        for part in model.parts_to_fit():
            part.samples = part.samples[:_MEMBERS]
    belief, anchors = belief_of(model), anchors.to(device_of(model))
    count = max(_DRAWS // belief.batch_shape.numel(), 1)
    z = normals((*belief.batch_shape, count, len(anchors)), cpu_generator(seed)).to(anchors)
    deviations = Draws(belief, belief.project(anchors)).extended(z)

    def response(X: Tensor) -> Tensor:
        blocks = map(belief.project, X.to(anchors).split(512))
        tick()
        drawn = torch.cat([points.mean.unsqueeze(-2) + deviations(points) for points in blocks], dim=-1)
        return warp_of(model).inverse(drawn).reshape(-1, len(X)).cpu()

    return response


def _mean_response(model: Model) -> Response:
    single = most_probable(model) if isinstance(model, BeliefModel) else model
    return lambda X: warp_of(model).inverse(torch.cat([predicted(single, block)[0] for block in X.split(512)]))[None]


def _folded_response(model: JointGP) -> Response:
    """The point estimate's mean given all the runs, and then without each fold of them. Folds share each level."""
    runs = model.runs
    fold = runs.X[:, -1].cpu().argsort(stable=True).argsort() % _FOLDS
    members = [copy.deepcopy(model) for _ in range(_FOLDS + 1)]
    for left_out, member in enumerate(members, -1):
        member.samples = None
        member.set_runs(runs.rows((fold != left_out).nonzero()[:, 0].tolist()))
        if model.slopes is not None:
            member.keep_slopes([row for row in model.slopes.rows if fold[row] != left_out] or model.slopes.rows)
    return lambda X: model.warp.inverse(torch.stack([rough_means(member, X) for member in members]))
