"""The best emulator of the whole response for a budget."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model

from mfbo import acquisition
from mfbo.acquisition.rate import Guided
from mfbo.checks import one_of, positive, whole
from mfbo.goals.goal import ScopedGoal
from mfbo.goals.scope import Needs, Scope
from mfbo.models import MultiLevelGP
from mfbo.models.adapter import warp_of
from mfbo.models.base import BeliefModel
from mfbo.models.moments import output_variance_of
from mfbo.models.outputs.multi_output import joined
from mfbo.report.answers import Emulator
from mfbo.space.space import Space

_FOR_ES_LOO = {"same_level": False, "random_every": 10, "edge_points": 0, "published": False}


class Emulate(ScopedGoal):
    """The goal of predicting the response at the target fidelity over the whole input space.

    Args:
        method: "variance" chooses the run that removes the most integrated variance per unit of cost (MR-SUR). "es-loo"
            is multi-level ES-LOO, for deterministic simulators. It pairs each run above the first level with a run at
            the same inputs one level down.
        tolerance: Stop early once the estimated root mean squared error is this small.
        levels: The fidelity values that may be run after the initial design. The default is all of them.
        same_level: For ES-LOO, whether all the runs of one `ask` stay at the level of its first run.
        random_every: For ES-LOO, one choice in this many is a random point at an upper level. With 0, none is.
        edge_points: For ES-LOO, as for `MultiLevelPseudoExpectedImprovement`.
        published: For ES-LOO, as for `MultiLevelPseudoExpectedImprovement`.
        output: The name of the output to emulate, or a list of names. The default is all the outputs.
        relative: Whether to reduce the relative error instead of the absolute error. With `True`, an output that has
            one sign is modelled on a logarithmic scale, and `tolerance` and the result's `error` are relative too. With
            `None` and no tolerance, runs reduce the relative error of any output that the model already has on a
            logarithmic scale.

    Examples:
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Emulate(), budget=6, seed=0, inference="map")
        >>> result = study.run(lambda x: x * (1 - x), progress=False)
        >>> result.error < 0.02, study.predict([[0.5]]).mean.round(2).tolist()
        (True, [0.25])
    """

    def __init__(
        self,
        method: str = "variance",
        *,
        tolerance: float | None = None,
        levels: Sequence[Any] | None = None,
        same_level: bool = False,
        random_every: int = 10,
        edge_points: int = 0,
        published: bool = False,
        output: str | Sequence[str] | None = None,
        relative: bool | None = None,
    ) -> None:
        one_of(relative, (None, False, True), "relative")
        one_of(method, ("variance", "es-loo"), "method")
        self.method = method
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        self.levels = None if levels is None else list(levels)
        self.same_level = bool(same_level)
        self.random_every = whole(random_every, "random_every", 0)
        self.edge_points = whole(edge_points, "edge_points", 0)
        self.published = bool(published)
        self.output = output if output is None or isinstance(output, str) else list(output)
        self.relative = relative
        if relative and method == "es-loo":
            raise ValueError('relative=True needs method="variance". For ES-LOO, return the output\'s logarithm.')
        given = [name for name, default in _FOR_ES_LOO.items() if getattr(self, name) != default]
        if given and method != "es-loo":
            warnings.warn(f'{given[0]} applies only to method="es-loo", so it is ignored.', stacklevel=2)

    def needs(self, space: Space) -> Needs:
        wanted = [self.output] if isinstance(self.output, str) else self.output or space.outputs.names
        outputs = tuple(dict.fromkeys(map(space.outputs.named, wanted)))
        if self.tolerance is not None and len(outputs) > 1:
            raise ValueError("A tolerance is in one output's units. Pass output= too.")
        if self.method == "es-loo":
            _check_es_loo(space, outputs)
        return Needs(outputs, tolerance=self.tolerance, relative=bool(self.relative))

    def gain(self, model: Model, scope: Scope, seed: int) -> Guided:
        space, names = scope.space, scope.needs.outputs
        if self.method == "es-loo":
            return Guided(self._es_loo(scope.members(model, *names)[0], space))
        points = space.at_target(space.sample(256 if scope.runs.inputs.shape[-2] < 128 and space.d < 4 else 512, seed))
        groups = [scope.members(model, name) for name in names]
        members = [member for group in groups for member in group]
        relative = list(map(self._is_relative, members))
        if len(members) == 1:
            noise = scope.noise_of(names[0])
            return Guided(acquisition.VarianceSUR(members[0], points, future_noise=noise, relative=relative[0]))
        # Each output counts relative to its own variance, and a curve's components share the curve's.
        weights = [1 / (sum(map(self._variance_of, group)) or 1.0) for group in groups for _ in group]
        noises = scope.noises_of(names)
        return Guided(
            acquisition.TotalVarianceSUR(joined(members), points, weights, future_noise=noises, relative=relative)
        )

    def solve(self, model: Model, scope: Scope, seed: int, is_rough: bool = False) -> Emulator:
        """Several outputs count by their errors over their deviations. Internal."""
        errors = _errors(scope.reported(), scope, seed)
        relative = [name for name in errors if has_shares(scope, name)]
        units = [1.0 if name in relative or len(errors) == 1 else _spread(model, scope, name) for name in errors]
        return Emulator(
            errors=errors,
            overall=math.hypot(*np.divide(list(errors.values()), units)) / len(errors) ** 0.5,
            relative=relative,
            reaching_zero=[name for name in errors if scope.needs.relative and name not in relative],
            failing_share=scope.failing_share(),
        )

    def _is_relative(self, model: Model) -> bool:
        """An output that is not modelled in logarithms has no relative error that a model could integrate."""
        is_wanted = self.tolerance is None if self.relative is None else self.relative
        return is_wanted and warp_of(model).name == "log"

    def _variance_of(self, model: Model) -> float:
        if isinstance(model, BeliefModel) and self._is_relative(model):
            return float(model.runs.y[model.runs.present].var(correction=0))
        return output_variance_of(model)

    def _es_loo(self, model: Model, space: Space) -> AcquisitionFunction:
        box, edge_points = space.inputs.bounds, self.edge_points
        if not space.targets:
            return acquisition.PseudoExpectedImprovement(model, box, edge_points=edge_points)
        return acquisition.MultiLevelPseudoExpectedImprovement(
            cast(MultiLevelGP, model), box, None, published=self.published, edge_points=edge_points
        )


def _check_es_loo(space: Space, outputs: Sequence[str]) -> None:
    if len(outputs) > 1 or space.outputs.size(outputs[0]):
        raise ValueError('ES-LOO takes one output that is no curve. Pass output=, or use method="variance".')
    if space.fidelity.is_noisy:
        raise ValueError("This goal cannot choose Monte Carlo steps. Use Levels, with noisy=True.")
    if space.inputs.categories or space.inputs.is_held.any() or (space.pool and space.pool.has_twins):
        raise ValueError(
            "ES-LOO needs distances between runs, so it takes no categories, held inputs or rows with equal "
            'inputs. Use method="variance".'
        )


def _errors(model: Model, scope: Scope, seed: int) -> dict[str, float]:
    """Each output's root mean squared deviation, or share of its size, over the inputs where runs finish."""
    inputs = scope.space.sample(1024 if len(scope.outputs) == 1 else 256, seed)
    if (finishes := scope.finishes(inputs)).any():
        inputs = inputs[finishes]
    found = {name: scope.estimate(model, name, inputs) for name in scope.needs.outputs}
    errors = {name: each.std / (each.mean.abs() if has_shares(scope, name) else 1) for name, each in found.items()}
    return {name: float(each.square().mean().sqrt()) for name, each in errors.items()}


def has_shares(scope: Scope, name: str) -> bool:
    """Whether an output's error counts as a share of it, which it cannot if the output reaches zero."""
    y = scope.runs.values[name]
    return scope.needs.relative and not ((y <= 0).any() and (y >= 0).any())


def _spread(model: Model, scope: Scope, name: str) -> float:
    """An output's standard deviation over the runs. A curve's is the root mean square of its numbers'."""
    if name not in scope.curves:
        return output_variance_of(scope.members(model, name)[0]) ** 0.5 or 1.0
    values = scope.runs.values[name]
    return float(values[values.isfinite().all(dim=-1)].var(dim=0, correction=0).mean().sqrt()) or 1.0
