"""BoTorch's own models and criteria, with the settings of its tutorials."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    FixedFeatureAcquisitionFunction,
    LogExpectedImprovement,
    PosteriorMean,
    qLogNoisyExpectedImprovement,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.exceptions import BotorchWarning, ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import GenericDeterministicModel, ModelListGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.model import Model
from botorch.models.transforms.input import AffineInputTransform
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from mfbo.planning.step import Step
from mfbo.policies.criteria import ByBotorch

_LEAST_NOISE = 1.001e-6  # Of the values' variance, and just what GPyTorch allows. It tells BoTorch that runs are exact.
_FANTASIES, _CANDIDATES = 128, 1000


@dataclass(frozen=True)
class Baseline:
    """An optimum's question, as BoTorch's parts need it.

    Attributes:
        objective: Its column among the outputs.
        limits: The column, the sign and the bound of each. One holds where `sign * (value - bound) <= 0`.
        cheapest: The code of the cheapest fidelity, which the model takes as 0, with the target as 1.
    """

    maximize: bool
    objective: int = 0
    limits: tuple[tuple[int, float, float], ...] = ()
    cheapest: float = 0.0

    def surrogate(self, step: Step) -> Model:
        models = [self._fitted(step, column) for column in range(step.Y.shape[-1])]
        return models[0] if len(models) == 1 else ModelListGP(*models)

    def log_ei(self, model: Model, step: Step) -> AcquisitionFunction:
        """Analytic where BoTorch has it so, and else the noisy Monte Carlo form that it recommends."""
        is_exact = step.Yvar is not None and not step.Yvar.any()
        if is_exact and step.X_pending is None and model.num_outputs == 1:
            best = step.Y.max() if self.maximize else step.Y.min()
            return ByBotorch(LogExpectedImprovement(model, best, maximize=self.maximize))
        constraints: list[Callable[[Tensor], Tensor]] = [partial(_excess, *limit) for limit in self.limits]
        objective = LinearMCObjective(self._weights(step))
        return ByBotorch(
            qLogNoisyExpectedImprovement(
                model, step.X, objective=objective, constraints=constraints or None, X_pending=step.X_pending
            )
        )

    def knowledge_gradient(self, model: Model, step: Step) -> AcquisitionFunction:
        ((column, target),) = step.target_fidelities.items()
        transform = ScalarizedPosteriorTransform(self._weights(step))
        mean = FixedFeatureAcquisitionFunction(PosteriorMean(model, transform), column + 1, [column], [target])
        _, best = optimize_acqf(mean, step.bounds[:, :-1], 1, 10, 1024, {"batch_limit": 10, "maxiter": 200})
        return qMultiFidelityKnowledgeGradient(
            model,
            _FANTASIES,
            posterior_transform=transform,
            current_value=best,
            cost_aware_utility=_per_cost(step),
            project=_to_target(step),
            X_pending=step.X_pending,
        )

    def gibbon(self, model: Model, step: Step) -> AcquisitionFunction:
        low, high = step.bounds
        candidates = low + (high - low) * torch.rand(_CANDIDATES, len(low), dtype=low.dtype).to(low)
        criterion = qMultiFidelityLowerBoundMaxValueEntropy(
            model,
            _to_target(step)(candidates),
            posterior_transform=None if model.num_outputs == 1 else ScalarizedPosteriorTransform(self._objective(step)),
            maximize=self.maximize,
            cost_aware_utility=_per_cost(step),
            project=_to_target(step),
        )
        if step.X_pending is not None:
            criterion.set_X_pending(step.X_pending)
        return ByBotorch(criterion)

    def _objective(self, step: Step) -> Tensor:
        return torch.eye(step.Y.shape[-1]).to(step.Y)[self.objective]

    def _weights(self, step: Step) -> Tensor:
        return self._objective(step) * (1 if self.maximize else -1)

    def _fitted(self, step: Step, column: int) -> SingleTaskGP:
        rows = step.Y[:, column].isfinite()
        X, Y, (low, high) = step.X[rows], step.Y[rows, column, None], step.bounds.clone()
        least = _LEAST_NOISE * (Y.var() if len(Y) > 1 and Y.var() > 0 else 1.0)
        noise = None if step.Yvar is None else step.Yvar[rows, column, None].clamp_min(least)
        if step.target_fidelities and step.Yvar is not None and not step.Yvar.any():
            noise = None  # The tutorials infer it, and fantasies with less noise than that cannot be factored.
        for fidelity, target in step.target_fidelities.items():
            low[fidelity], high[fidelity] = self.cheapest, target
        to_unit_cube = AffineInputTransform(len(low), (high - low).where(high != low, 1.0), low)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BotorchWarning)
            model = (
                SingleTaskMultiFidelityGP(
                    X, Y, noise, data_fidelities=[*step.target_fidelities], input_transform=to_unit_cube
                )
                if step.target_fidelities
                else SingleTaskGP(X, Y, noise, input_transform=to_unit_cube)
            )
        try:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        except ModelFittingError:
            warnings.warn("BoTorch could not fit a model, so one step has its first hyperparameters.", stacklevel=1)
        return model


def _excess(column: int, sign: float, bound: float, samples: Tensor) -> Tensor:
    return sign * (samples[..., column] - bound)


def _per_cost(step: Step) -> InverseCostWeightedUtility:
    return InverseCostWeightedUtility(GenericDeterministicModel(lambda X: step.cost(X).unsqueeze(-1)))


def _to_target(step: Step) -> partial[Tensor]:
    return partial(project_to_target_fidelity, target_fidelities=step.target_fidelities, d=step.bounds.shape[-1])
