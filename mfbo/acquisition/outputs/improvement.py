"""Expected improvement under constraints, of one objective or of a front, for a run at any fidelity."""

import functools
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions.non_dominated import FastNondominatedPartitioning
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from mfbo.acquisition.base import Noise, in_chunks
from mfbo.acquisition.climbing import Slopes, through
from mfbo.acquisition.conventions import LogAcquisition
from mfbo.acquisition.outputs.beliefs import Beliefs, Forecast, checked_noises, output_models
from mfbo.acquisition.outputs.limits import FAR, Constraints, Limits
from mfbo.acquisition.outputs.one_objective import log_constrained_improvement
from mfbo.core.bridge import Sloped, pointwise
from mfbo.core.place import is_on
from mfbo.models.adapter import device_of, resolved_targets, training_points
from mfbo.numerics.arrays import Array, as_array
from mfbo.numerics.linalg import concatenate
from mfbo.numerics.normal import log_positive_part

MAX_OBJECTIVES = 4
_LIKELY = math.log(0.8)  # A point is an incumbent if it is this likely to be feasible.
_CHECKED_WITHIN = 0.03  # Of the objective's range.
_OPEN_END = 1e100  # Infinity would leave the gradient undefined.


class _FeasibleImprovement(LogAcquisition):
    """`V(x) * sum_k w_k rho_k^2 / sum_k w_k`, where `w_k = (s_k d log V / d m_k)^2`.

    V is the expected volume that the objectives at the target fidelity would add to some boxes, times the
    probability that the constraints hold there. Output k has the mean m_k and the deviation s_k, and the run would
    remove the share `rho_k^2` of its variance. So the fraction is, to first order, how much of the doubt about V
    the run would settle. It is one for an exact run at the target.

    Attributes:
        _lower, _upper: The boxes' corners, `... x boxes x k`.
    """

    _lower: Tensor
    _upper: Tensor

    def __init__(
        self,
        model: Model,
        objectives: Sequence[int],
        signs: Sequence[float],
        constraints: Constraints | None,
        X_baseline: Tensor | None,
        target_fidelities: Mapping[int, float] | None,
        future_noise: Sequence[Noise] | None,
        log: bool,
    ) -> None:
        super().__init__(model)
        self._log = bool(log)
        indices = list(dict.fromkeys([*objectives, *(constraints or {})]))
        self._noises = None if future_noise is None else [checked_noises(future_noise, model)[i] for i in indices]
        members = output_models(model, indices)
        design = training_points(members[0]) if X_baseline is None else X_baseline
        if design is None:
            raise UnsupportedError(f"{type(self).__name__} needs X_baseline, or a model that keeps its train_inputs.")
        design = design.to(device_of(members[0]))
        self._ensemble = any(map(is_ensemble, members))
        self._batch_shape = members[0].batch_shape[: -1 if is_ensemble(members[0]) else None]
        self._runs = design.shape[-2] * len(members) * max(member.batch_shape.numel() for member in members)
        with torch.no_grad():
            self._today = Beliefs(members)
        self._signs = design.new_tensor(signs, dtype=torch.float64)
        self._limits = Limits(
            {indices.index(i): pair for i, pair in (constraints or {}).items()}, self._today.warps, design
        )
        targets = resolved_targets(members[0], target_fidelities, design.shape[-1])
        self._target = self._signs.new_full(design.shape[-1:], math.nan)
        for column, value in targets.items():
            self._target[column] = value
        self._is_free = self._target.isnan()
        self._baseline = design.detach().double()

    @abstractmethod
    def _prepare(self, baseline: Tensor, means: Tensor, feasible: Tensor) -> None:
        """Set the boxes of what would improve on the baseline's `... x n x k` means, larger being better."""

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Runs under way are taken to return the posterior mean."""
        super().set_X_pending(X_pending)
        self._beliefs, baseline = self._today, self._baseline
        with torch.no_grad():
            if X_pending is not None and X_pending.shape[-2]:
                pending = X_pending.detach().to(baseline)
                self._beliefs = self._today.given(self._with_sample_dim(pending))
                baseline = concatenate([baseline, pending], dim=-2)
            baseline = self._with_sample_dim(baseline)
            forecast = self._beliefs.forecast(self._at_target(baseline))
            feasible = self._limits.log_probabilities(forecast)[0].sum(dim=-1) > _LIKELY
            self._prepare(baseline, self._objectives(forecast).mean, feasible)

    def log_value(self, X: Tensor) -> Tensor:
        """The logarithm of the value, in float64. A batch is the sum of its runs, each less sure than those before."""
        if X.shape[-1] != len(self._target):
            raise ValueError(f"X must be q x {len(self._target)}, with the columns of train_X; got {tuple(X.shape)}.")
        width = 2 * X.shape[-2] * (self._runs + self._lower.numel())
        return in_chunks(self._summed, X, self._batch_shape, self._target.device, width)

    def slopes(self, X: Tensor) -> Slopes | None:
        """As `slopes_of`. Internal."""
        is_plain = not (self._ensemble or self._noises) and X.shape[1:-2] == self._batch_shape
        return self._with_gradient(X) if is_plain else None

    def _with_gradient(self, X: Tensor) -> Slopes | None:
        return None

    def _summed(self, X: Tensor) -> Tensor:
        X = X.unsqueeze(-3) if self._ensemble else X
        beliefs = [self._beliefs.given(X[..., :j, :]) if j else self._beliefs for j in range(X.shape[-2])]
        values = [self._single(each, X[..., j : j + 1, :]) for j, each in enumerate(beliefs)]
        total = values[0] if len(values) == 1 else torch.stack(values).logsumexp(dim=0)
        return total.logsumexp(dim=-1) - math.log(total.shape[-1]) if self._ensemble else total

    def _single(self, beliefs: Beliefs, run: Tensor) -> Tensor:
        noises = [(noise(run) if callable(noise) else noise or 0.0) + 0 * run[..., 0] for noise in self._noises or ()]
        numbers, noise = beliefs.pairs(run, self._at_target(run), torch.stack(noises, -1) if noises else None)
        return self._of_pairs(numbers, noise, self._lower_for(run))

    def _of_pairs(self, numbers: Tensor, noise: Tensor, lower: Tensor) -> Tensor:
        mean, variance, covariance, own, nugget = numbers.unbind(-1)
        forecast = Forecast(mean, variance.sqrt())
        shares = covariance.square().minimum(own * variance) / variance / (own + nugget + noise.squeeze(-1))
        log_volume, volume_slopes = self._log_volume(self._objectives(forecast), lower)
        log_inside, slopes = self._limits.log_probabilities(forecast)
        count = len(self._signs)
        slopes = torch.cat([slopes[..., :count].logaddexp(volume_slopes), slopes[..., count:]], dim=-1)
        settled = ((2 * slopes).softmax(dim=-1) * shares).sum(dim=-1)
        return log_volume + log_inside.sum(dim=-1) + settled.clamp_min(1e-60).log()

    def _log_volume(self, forecast: Forecast, lower: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithms of the expected volume, and of its relative slope in each objective's standard mean."""
        mean, std = (t.unsqueeze(-2) for t in forecast)
        first = ((mean - lower) / std).clamp_min(-FAR)
        last = ((mean - self._upper) / std).clamp_min(-2 * FAR)
        lengths = _log_difference(log_positive_part(first), log_positive_part(last))
        rises = _log_difference(torch.special.log_ndtr(first), torch.special.log_ndtr(last))
        volumes = lengths.sum(dim=-1, keepdim=True)
        total = volumes.logsumexp(dim=-2)
        return total.squeeze(-1) + forecast.std.log().sum(dim=-1), (volumes + rises - lengths).logsumexp(dim=-2) - total

    def _lower_for(self, run: Tensor) -> Tensor:
        """The boxes' lower corners, for `... x 1 x d` runs."""
        return self._lower

    def _objectives(self, forecast: Forecast) -> Forecast:
        count = len(self._signs)
        return Forecast(forecast.mean[..., :count] * self._signs, forecast.std[..., :count])

    def _at_target(self, X: Tensor) -> Tensor:
        return torch.where(self._is_free, X, self._target)

    def _with_sample_dim(self, X: Tensor) -> Tensor:
        return X.unsqueeze(-3) if self._ensemble and X.dim() > 2 else X


class ConstrainedImprovement(_FeasibleImprovement):
    """Constrained expected improvement for a run at any fidelity.

    It is the constrained expected improvement at the target fidelity, times the fraction of the uncertainty about it
    that the run would remove. The objective and each constraint contribute to that fraction in proportion to how much
    their uncertainty matters at the run's inputs. For a run without noise at the target, this is the usual constrained
    expected improvement. If no point is feasible yet, any feasible point is an improvement.

    Args:
        model: A fitted model with several Gaussian outputs.
        constraints: The limits on the outputs, as `{output index: (lower, upper)}`, with `None` for no limit.
        objective_index: The index of the output to optimise.
        maximize: Whether the objective is to be maximised, or else minimised.
        X_baseline: `n x d` runs whose inputs are the points to improve on. The default is the training points.
        target_fidelities: The target fidelity, as `{column: value}`. The default is a multi-fidelity model's own
            target.
        inflation: A factor on the objective's posterior standard deviation. Above one, it makes the search explore
            more. A batch of models may have a factor each.
        check_at: A fidelity, as `{column: value}`, at which a run needs only to improve on the baseline's runs at that
            fidelity, and to come within 3% of the objective's range of the best point. This favours checking a point
            that only cheaper runs support, which suits a study's last expensive run.
        future_noise: For each output, the noise variance of the next run: a number, or a function from `... x d` points
            to `...` variances. The default is the model's own.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = torch.cat([X.exp(), X**2], dim=-1)
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> gain = mfbo.acquisition.ConstrainedImprovement(model, constraints={1: (None, 0.25)})
        >>> gain(X.new_tensor([[[0.2]], [[0.48]], [[0.8]]])).argmax().item()  # x must be at most 0.5
        1
    """

    def __init__(
        self,
        model: Model,
        constraints: Constraints | None,
        objective_index: int = 0,
        maximize: bool = True,
        *,
        X_baseline: Tensor | None = None,
        target_fidelities: Mapping[int, float] | None = None,
        inflation: float | Tensor = 1.0,
        check_at: Mapping[int, float] | None = None,
        future_noise: Sequence[Noise] | None = None,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        self._sign, self._checks = 1.0 if maximize else -1.0, bool(check_at)
        signs = [self._sign]
        super().__init__(model, [objective_index], signs, constraints, X_baseline, target_fidelities, future_noise, log)
        self._inflation = torch.as_tensor(inflation).to(self._target)[(..., *[None] * (1 + self._ensemble))]
        if not (self._inflation > 0).all():
            raise ValueError(f"inflation must be positive; got {inflation}.")
        self._checking = torch.full_like(self._target, math.nan)
        for column, value in (check_at or {}).items():
            self._checking[column] = value
        self.set_X_pending(X_pending)

    def _prepare(self, baseline: Tensor, means: Tensor, feasible: Tensor) -> None:
        least, most = means.amin(dim=-2, keepdim=True), means.amax(dim=-2, keepdim=True)
        self._lower, self._checked = (
            means.where(counts.unsqueeze(-1), least - 3 * (most - least)).amax(dim=-2, keepdim=True)
            for counts in (feasible, feasible & self._is_check(baseline))
        )
        # Far below the best, the mark would make any safe point as good a check as the best one.
        self._checked = self._checked.maximum(self._lower - _CHECKED_WITHIN * (most - least))
        self._upper = torch.full_like(self._lower, _OPEN_END)

    def _lower_for(self, run: Tensor) -> Tensor:
        return self._checked.where(self._is_check(run).unsqueeze(-1), self._lower) if self._checks else self._lower

    def _of_pairs(self, numbers: Tensor, noise: Tensor, lower: Tensor) -> Tensor:
        """One objective's formula is short enough to differentiate by hand."""
        if not is_on():
            return super()._of_pairs(numbers, noise, lower)
        return pointwise(functools.partial(self._formula, lower), numbers, noise).flatten(-3)

    def _with_gradient(self, X: Tensor) -> Slopes | None:
        if (found := self._beliefs.with_targets(X, self._target)) is None:
            return None
        (numbers, back), noise = found, self._beliefs.noise(X)
        values, partials = self._formula(self._lower_for(X), numbers, as_array(noise))
        by_numbers, by_noise = partials()
        return Slopes(values[..., 0, 0], back(by_numbers) + through(noise, X, by_noise))

    def _formula(self, lower: Tensor, numbers: Array, noise: Array) -> Sloped:
        limits = self._limits if self._limits.outputs else None
        return log_constrained_improvement(self._sign, limits, lower, self._inflation, numbers, noise)

    def _log_volume(self, forecast: Forecast, lower: Tensor) -> tuple[Tensor, Tensor]:
        return super()._log_volume(forecast._replace(std=forecast.std * self._inflation), lower)

    def _is_check(self, X: Tensor) -> Tensor:
        return (self._checking.isnan() | (self._checking == X)).all(dim=-1)


class HypervolumeImprovement(_FeasibleImprovement):
    """Expected hypervolume improvement of two to four objectives, for a run at any fidelity.

    It is `ConstrainedImprovement` with the gain in hypervolume in place of the improvement, and the arguments that are
    not listed here are those of that class.

    Args:
        reference: The reference point, which has the worst value of interest of each objective. A batch of models may
            have a row each. If an objective is warped, the volume is measured on the warped scale.
        maximize: Whether to maximise: one boolean for all the objectives, or a list with one for each.
        objective_indices: The indices of the outputs that are objectives. The default is the model's first outputs.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = torch.cat([(X - 0.3) ** 2, (X - 0.7) ** 2], dim=-1)
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.zeros_like(Y)))
        >>> gain = mfbo.acquisition.HypervolumeImprovement(model, reference=[1, 1], maximize=False)
        >>> gain(X.new_tensor([[[0.05]], [[0.5]]])).argmax().item()  # the front runs from 0.3 to 0.7
        1
    """

    def __init__(
        self,
        model: Model,
        reference: Sequence[float] | Tensor,
        maximize: bool | Sequence[bool] = True,
        *,
        objective_indices: Sequence[int] | None = None,
        constraints: Constraints | None = None,
        X_baseline: Tensor | None = None,
        target_fidelities: Mapping[int, float] | None = None,
        future_noise: Sequence[Noise] | None = None,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        given = torch.as_tensor(reference, dtype=torch.float64, device="cpu")
        count = given.shape[-1]
        objectives = list(range(count) if objective_indices is None else objective_indices)
        signs = [1.0 if up else -1.0 for up in ([maximize] * count if isinstance(maximize, bool) else maximize)]
        if not 2 <= count <= MAX_OBJECTIVES or not len(set(objectives)) == len(signs) == count:
            raise ValueError(
                f"reference, maximize and objective_indices must each have 2 to {MAX_OBJECTIVES} entries, as many "
                "as the others."
            )
        super().__init__(model, objectives, signs, constraints, X_baseline, target_fidelities, future_noise, log)
        warped = torch.stack(
            [warp(value) for warp, value in zip(self._today.warps, given.unbind(-1), strict=False)], -1
        )
        if not warped.isfinite().all():
            raise ValueError(
                f"reference must be finite, and of the outputs' sign under a log warp; got {given.tolist()}."
            )
        self._reference = warped * warped.new_tensor(signs)
        self.set_X_pending(X_pending)

    def _prepare(self, baseline: Tensor, means: Tensor, feasible: Tensor) -> None:
        """Each model of a batch has its own number of boxes, so the shorter lists end with empty ones."""
        count = means.shape[-1]
        references = self._reference.unsqueeze(-2) if self._ensemble else self._reference
        references = references.expand(*means.shape[:-2], count) if self._reference.dim() > 1 else self._reference
        values = torch.cat([means, feasible.unsqueeze(-1).to(means)], dim=-1).flatten(0, -2).cpu()
        values = values.view(-1, means.shape[-2], count + 1)
        each = [
            FastNondominatedPartitioning(reference, own[own[:, -1] > 0, :-1]).get_hypercell_bounds()
            for reference, own in zip(references.reshape(-1, count).expand(len(values), -1), values, strict=True)
        ]
        corners = values.new_full((2, len(each), max(bounds.shape[1] for bounds in each), count), _OPEN_END)
        for i, bounds in enumerate(each):
            corners[:, i, : bounds.shape[1]] = bounds.clamp_max(_OPEN_END)
        self._lower, self._upper = corners.view(2, *means.shape[:-2], -1, count).to(means)


def _log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    return larger + (-(smaller - larger).clamp_max(-1e-14).expm1()).log()
