"""What a study maximises: its goal's gain, a user's acquisition, or nothing but chance."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import torch
from botorch.acquisition import AcquisitionFunction, analytic, qLogNoisyExpectedImprovement
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from mfbo.acquisition.rate import FromTheCpu, Guided, MaxRateSUR, Wrapper, guidance_of
from mfbo.numerics.random import cpu_generator, forked
from mfbo.planning.situation import Situation

# As in BoTorch's tutorials on multi-fidelity optimisation. With listed levels, each has a search of its own.
_IN_A_BOX, _AT_EACH_LEVEL = (10, 512), (5, 128)
# The tutorials save memory by climbing from five starts at a time, which finds the same points in twice the time.
_OPTIONS: dict[str, bool | float | int | str] = {"batch_limit": 10, "init_batch_limit": 32, "maxiter": 200}

_WITH_BEST_F = (
    analytic.ExpectedImprovement,
    analytic.LogExpectedImprovement,
    analytic.ProbabilityOfImprovement,
    analytic.LogProbabilityOfImprovement,
)


class ByBotorch(Wrapper):
    """Asks a study to maximise a criterion of single runs with BoTorch's tutorials' settings."""

    def forward(self, X: Tensor) -> Tensor:
        return self.gain(X)


class GivenFantasies(Wrapper):
    """A one-shot criterion as one of single runs. Its further points stay where they suited the best run."""

    def __init__(self, gain: OneShotAcquisitionFunction, further: Tensor) -> None:
        super().__init__(gain)
        self._further = further

    def forward(self, X: Tensor) -> Tensor:
        return self.gain(torch.cat([X, self._further.expand(*X.shape[:-2], -1, -1)], dim=-2))


def optimised(
    acquisition: AcquisitionFunction, bounds: Tensor, levels: list[float] | None
) -> tuple[AcquisitionFunction, Tensor]:
    """A criterion of single runs, and BoTorch's best runs for it, one for each of any levels of the last column."""
    inner = acquisition.gain if isinstance(acquisition, ByBotorch) else acquisition
    restarts, samples = _IN_A_BOX if levels is None or len(levels) == 1 else _AT_EACH_LEVEL
    found = [
        optimize_acqf(inner, bounds, 1, restarts, samples, dict(_OPTIONS), fixed_features=fixed, return_full_tree=True)
        for fixed in ([None] if levels is None else [{bounds.shape[-1] - 1: level} for level in levels])
    ]
    runs = torch.stack([points[0] for points, _ in found])
    if not isinstance(inner, OneShotAcquisitionFunction):
        return inner, runs
    best = max(found, key=lambda pair: float(cast(Tensor, pair[1])))[0]
    return GivenFantasies(inner, best[1:]), runs


class Criterion(NamedTuple):
    """An acquisition of points on the CPU, and how to search it.

    Attributes:
        per_cost: Whether it is the logarithm of a gain, which the cost is to divide.
        takes_pending: Whether one can choose a whole batch. Otherwise it is built again for each run.
        candidates: `m x D` runs that another optimiser has found.
    """

    acquisition: AcquisitionFunction
    hints: Guided
    per_cost: bool = True
    takes_pending: bool = True
    has_gradient: bool = True
    candidates: Tensor | None = None


CriterionOf = Callable[[Situation], Criterion]


def of_the_goal(situation: Situation) -> Criterion:
    with forked(situation.goals_seed(3)):
        gain = _checked(situation.gain(), "A goal's acquisition")
    return Criterion(FromTheCpu(gain), guidance_of(gain), takes_pending=isinstance(gain, Guided))


def of_the_user(situation: Situation) -> Criterion:
    function = situation.setting.acquisition
    assert callable(function)
    model, step = situation.handed_over(situation.model()), situation.step()
    # BoTorch's samplers draw from the global generator, and a resumed study must make the same runs.
    with forked(step.seed):
        acquisition = _checked(function(model, step), "acquisition")
    if step.X_pending is not None and acquisition.model is model and not _was_told(acquisition, step.X_pending):
        warnings.warn(
            f"{type(acquisition).__name__} was not told of the runs under way, so it may choose them again. Give "
            "step.X_pending to a criterion that takes it, such as qLogExpectedImprovement.",
            RuntimeWarning,
            stacklevel=1,
        )
    _align_best_f(acquisition, step.X.shape[:-2])
    if isinstance(getattr(acquisition, "gain", None), OneShotAcquisitionFunction) and isinstance(
        acquisition, MaxRateSUR
    ):
        raise UnsupportedError("MaxRateSUR takes no one-shot criterion. Give that a cost_aware_utility instead.")
    if not isinstance(acquisition, OneShotAcquisitionFunction | ByBotorch):
        return Criterion(FromTheCpu(acquisition, is_log=True), guidance_of(acquisition), False, False)
    if situation.history.is_batch:
        raise UnsupportedError("BoTorch's optimiser takes one model at a time.")
    with forked(step.seed), torch.enable_grad():
        plain, runs = optimised(acquisition, step.bounds, _affordable_levels(situation))
    return Criterion(FromTheCpu(plain, is_log=True), Guided(plain), False, False, candidates=runs.detach().cpu())


def _was_told(acquisition: AcquisitionFunction, pending: Tensor) -> bool:
    """BoTorch's noisy improvement keeps the runs under way among its baseline."""
    baselines = (part.X_baseline for part in acquisition.modules() if isinstance(part, qLogNoisyExpectedImprovement))
    is_in_a_baseline = any((rows == pending[0]).all(dim=-1).any() for rows in baselines)
    return is_in_a_baseline or getattr(acquisition, "X_pending", None) is not None


def _affordable_levels(situation: Situation) -> list[float] | None:
    """`None` if the model's last column is no list of levels."""
    if situation.levels is None or not situation.setting.fidelity.codes:
        return None
    pairs = zip(situation.levels, situation.level_costs(situation.levels), strict=True)
    return [level for level, cost in pairs if cost <= situation.history.left] or list(situation.levels[:1])


def _align_best_f(acquisition: AcquisitionFunction, batch: torch.Size) -> None:
    """BoTorch documents a `best_f` of the batch's shape, but its analytic criteria subtract it from `batch x 1`."""
    for part in acquisition.modules():
        if batch and isinstance(part, _WITH_BEST_F) and part.get_buffer("best_f").shape == batch:
            part.register_buffer("best_f", part.get_buffer("best_f").unsqueeze(-1))


def at_random(situation: Situation) -> Criterion:
    chance = _Chance(situation.own_seed(3))
    return Criterion(chance, Guided(chance), False, False, has_gradient=False)


class _Chance(AcquisitionFunction):
    def __init__(self, seed: int) -> None:
        super().__init__(cast(Model, None))
        self._generator = cpu_generator(seed)

    def forward(self, X: Tensor) -> Tensor:
        return torch.rand(X.shape[:-2], generator=self._generator, dtype=X.dtype, device="cpu")


def _checked(acquisition: object, what: str) -> AcquisitionFunction:
    if not isinstance(acquisition, AcquisitionFunction):
        raise TypeError(f"{what} must return a BoTorch acquisition function; got {type(acquisition).__name__}.")
    return acquisition
