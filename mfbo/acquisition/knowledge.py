"""The knowledge gradient, exactly, as the expected maximum of lines."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from mfbo.acquisition.base import BeliefAcquisition, Candidates
from mfbo.acquisition.climbing import Slopes, against, through, with_targets
from mfbo.acquisition.targets import check_target_count
from mfbo.checks import whole
from mfbo.core.compiled import Compiled
from mfbo.core.lines import log_gain_of_lines
from mfbo.core.posterior import Posterior
from mfbo.gp.belief import Observations, Pair, as_one_list
from mfbo.models.adapter import resolved_targets
from mfbo.numerics.arrays import as_array, moved, side_by_side
from mfbo.numerics.linalg import concatenate
from mfbo.numerics.normal import work_per_row
from mfbo.numerics.random import normal_pairs
from mfbo.numerics.resampling import running_sum


class KnowledgeGradientSUR(BeliefAcquisition):
    """The knowledge gradient over a finite set of target points (Frazier, Powell and Dayanik 2009).

    It is the expected rise in the best posterior mean, `E[max_j m_(n+1)(x_j)] - max_j m_n(x_j)`, and is exact for one
    run. For a batch, or with pending runs, it is the sum of each run's exact gain given the runs before it, averaged
    over fixed quasi-random outcomes of those runs. Each partial derivative that a run will return counts as a run of
    the batch.

    Args:
        model: A fitted model with one output and a Gaussian posterior.
        target_points: The `M x d` points `x_j`, with the fidelity column at its target.
        maximize: Whether the response is to be maximised, or else minimised.
        own_target: Whether to add each candidate's own inputs, at the target fidelity, to the target points. A few
            dozen target points are then enough in any dimension.
        target_fidelities: The target fidelity, as `{column: value}`. If it is given, the target points are moved to it.
            The default, which only `own_target` needs, is a multi-fidelity model's own target.
        samples: The number of quasi-random outcomes for a batch or for pending runs.
        log: Whether to return the logarithm of the value.
        X_pending: `p x d` runs that are under way. The value is then what the candidates add to the gain of those runs.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> Y = (6 * X).sin()
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, Y, torch.full_like(Y, 0.01)))
        >>> gain = mfbo.acquisition.KnowledgeGradientSUR(model, target_points=X, own_target=True)
        >>> gain(X.new_tensor([[[0.22]], [[0.75]]])).argmax().item()  # the maximum is near 0.25
        0
    """

    def __init__(
        self,
        model: Model,
        target_points: Tensor,
        maximize: bool = True,
        *,
        own_target: bool = False,
        target_fidelities: Mapping[int, float] | None = None,
        samples: int = 32,
        log: bool = True,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, log)
        self._fixed = self._points(target_points, "target_points")
        check_target_count(self._fixed)
        self._sign, self._own, self._samples = 1.0 if maximize else -1.0, own_target, whole(samples, "samples", 2)
        d = self._fixed.shape[-1]
        is_needed = own_target or target_fidelities is not None
        self._target = resolved_targets(model, target_fidelities, d) if is_needed else {}
        if target_fidelities is not None:
            self._fixed = self._at_target(self._fixed)
            self._check(self._fixed, "target_fidelities")
        self._draws: dict[int, Tensor] = {}
        self.set_X_pending(X_pending)

    def _prepare(self) -> None:
        points, self._pending = self._fixed, 0 if self.X_pending is None else self.X_pending.shape[-2]
        if self._own and self._pending:
            points = concatenate([points, self._at_target(self._points(self.X_pending, "X_pending"))], dim=-2)
        self._targets = self._belief.project(points)

    def _entries(self, q: int) -> int:
        draws = self._samples if self._pending or q > 1 else 1
        return q * (self._runs + draws * work_per_row(self._targets.X.shape[-2], self._fixed.device))

    def _log_value(self, X: Tensor) -> Tensor:
        belief, q = self._belief, X.shape[-2]
        if q == 1 and not (self._pending or belief.has_slopes):
            return self._of_one_run(X)
        # The runs and their own targets go through the model together.
        both = Candidates(belief, torch.cat([X, self._at_target(X)], dim=-2) if self._own else X)
        sets, runs, covariances = [self._targets], both.groups(), [both.covariance(self._targets)[..., :q, :].mT]
        if self._own:
            sets.append(runs.map_rows(lambda rows: rows[..., q:, :]))
            runs = runs.map_rows(lambda rows: rows[..., :q, :])
            covariances.append(belief.covariance(sets[1], runs))
        observations = Observations(belief, runs, belief.noise(X))
        slopes = concatenate(list(map(observations.loadings, sets, covariances)), dim=-2).mT
        intercepts = self._sign * concatenate([points.mean for points in sets], dim=-1).unsqueeze(-2)
        # Each run's lines, `samples x q x M`, start from where the runs before it have moved the means.
        before = self._targets.parts[-1].shape[-1] if self._pending else 0
        z = self._outcomes(before + slopes.shape[-2])
        moves = z[:, before:, None] * slopes.unsqueeze(-3)
        intercepts = intercepts.unsqueeze(-3) + running_sum(moves, dim=-2) - moves
        if self._pending:
            loadings = concatenate([points.parts[-1] for points in sets], dim=-2)
            intercepts = intercepts + (z[:, :before] @ loadings.mT).unsqueeze(-2)
        gains = log_gain_of_lines(intercepts, slopes.unsqueeze(-3))
        return gains.flatten(-2).logsumexp(dim=-1) - gains.new_tensor(len(z)).log()

    def _of_one_run(self, X: Tensor) -> Tensor:
        belief, runs, means = self._belief, as_one_list(X), self._targets.mean.unsqueeze(-2)
        (_, variance, nugget), covariance = belief.against(runs, self._targets)
        if self._own:
            numbers = belief.pairs(torch.cat([X, self._at_target(X)], dim=-2)).movedim(0, -2)
            means, covariance = (
                concatenate([means, numbers[..., :1]], -1),
                torch.cat([covariance, numbers[..., 2:3]], -1),
            )
        spread = (variance + nugget + belief.noise(runs)).rsqrt().unsqueeze(-1)
        return log_gain_of_lines(self._sign * means, covariance * spread).movedim(-1, 0)

    def _with_gradient(self, core: Posterior, X: Tensor) -> Slopes | None:
        if not (self._own and isinstance(routines := core.prior.place.routines, Compiled)):
            return None
        runs, noise = as_array(X), self._belief.noise(X)
        target = np.array([self._target.get(column, math.nan) for column in range(X.shape[-1])])
        (loadings, back), (numbers, back_from_pairs) = (
            against(core, runs, self._targets, as_array(noise)),
            with_targets(core, runs, target),
        )
        pair = Pair.of(moved(numbers, 0, -2))
        total = pair.own + pair.nugget + moved(as_array(noise), 0, -2)
        own, means = pair.covariance / total**0.5, side_by_side([as_array(self._targets.mean)[..., None, :], pair.mean])
        values, by_means, by_loadings = routines.envelope(self._sign * means, side_by_side([loadings, own]))
        by_runs, by_noise = back(by_loadings[..., :-1])
        by_total = by_loadings[..., -1:] * own / (-2 * total)
        by_pair = [self._sign * by_means[..., -1:], 0 * own, by_loadings[..., -1:] / total**0.5, by_total, by_total]
        by_numbers = moved(side_by_side(by_pair), -2, 0)
        gradient = by_runs + back_from_pairs(by_numbers) + through(noise, X, by_noise + by_numbers[..., -1:])
        return Slopes(moved(values, -1, 0), gradient)

    def _outcomes(self, count: int) -> Tensor:
        if count not in self._draws:
            self._draws[count] = normal_pairs(self._samples // 2, count).to(self._fixed)
        return self._draws[count]

    def _at_target(self, X: Tensor) -> Tensor:
        X = X.clone()
        for column, value in self._target.items():
            X[..., column] = value
        return X
