"""A user's own criterion, goal or model in lockstep. It may have been written for one study, or for a batch."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.acquisition.rate import Wrapper
from mfbo.experiments.cohorts import Cohort
from mfbo.models.adapter import training_points
from mfbo.optim.domain import Domain
from mfbo.planning.setting import Setting
from mfbo.planning.situation import Situation
from mfbo.planning.step import Step
from mfbo.policies import criteria

T = TypeVar("T")
_PROBES = 8
_AGREEMENT = 1e-5


def for_one_study(setting: Setting) -> Setting:
    """The setting, with parts that serve one study even if they were written for a batch."""
    surrogate, acquisition, options = setting.surrogate, setting.acquisition, setting.model_options
    if isinstance(kernel := options.get("covar_module"), Kernel) and kernel.batch_shape:
        if not all(parameter.eq(parameter[0]).all() for parameter in kernel.parameters()):
            warnings.warn("Every repetition starts from the first kernel of covar_module's batch.", stacklevel=3)
        options = options | {"covar_module": kernel[0]}

    def own_surrogate(step: Step) -> Model:
        assert surrogate is not None
        return _either_way(step, surrogate, _OneModel)

    def own_acquisition(model: Model, step: Step) -> AcquisitionFunction:
        assert callable(acquisition)
        return _either_way(step, lambda given: acquisition(model, given), _OneCriterion)

    return replace(
        setting,
        surrogate=surrogate and own_surrogate,
        acquisition=own_acquisition if callable(acquisition) else acquisition,
        model_options=options,
    )


def _either_way(step: Step, function: Callable[[Step], T], unbatched: Callable[[T], T]) -> T:
    """A function that fails on one study's step is tried on a batch of one. If that fails, the first error stands."""
    try:
        return function(step)
    except Exception as error:
        if step.X.dim() > 2:
            raise
        runs = {"X": step.X[None], "Y": step.Y[None], "Yvar": None if step.Yvar is None else step.Yvar[None]}
        try:
            return unbatched(function(replace(step, **cast(Any, runs), left=step.Y.new_tensor([step.left]))))
        except Exception:
            raise error from None


class _OneCriterion(Wrapper):
    def forward(self, X: Tensor) -> Tensor:
        return self.gain(X.unsqueeze(-3)).squeeze(-1)


class _OneModel(Model):
    batch_shape = torch.Size()

    def __init__(self, batch: Model) -> None:
        super().__init__()
        self.batch = batch
        if (points := training_points(batch)) is not None:
            self.train_inputs = (points[0],)

    @property
    def num_outputs(self) -> int:
        return self.batch.num_outputs

    def posterior(self, X: Tensor, *args: Any, **options: Any) -> GPyTorchPosterior:
        normal = cast(GPyTorchPosterior, self.batch.posterior(X.unsqueeze(-3), *args, **options)).distribution
        return GPyTorchPosterior(normal[(slice(None),) * (X.dim() - 2) + (0,)])


@torch.no_grad()
def is_the_same_in_a_batch(cohort: Cohort) -> bool:
    """Whether a user's criterion gives each member of a cohort the values that it gives that member alone.

    One that takes the best of all the values, say, would mix the repetitions up without a word.
    """
    together = cohort.situation()
    setting = together.setting
    runs = Domain.of_runs(setting, setting.bounds, together.levels).spread(_PROBES, 0)[-4 * _PROBES :].unsqueeze(-2)
    expected = torch.stack([_values(member.situation(), runs) for member in cohort.members], dim=-1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = _values(together, runs.unsqueeze(-3).expand(-1, len(cohort.members), -1, -1))
        except Exception:  # BoTorch refuses a batch of models in many ways.
            return False
    return found.shape == expected.shape and torch.allclose(found, expected, _AGREEMENT, 0.0, equal_nan=True)


def _values(situation: Situation, runs: Tensor) -> Tensor:
    criterion_of = criteria.of_the_goal if situation.setting.acquisition is None else criteria.of_the_user
    with torch.enable_grad():
        return criterion_of(situation).acquisition(runs).detach()
