"""Independent processes on the first level and on each difference (Kimpton et al., section 2.1)."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from linear_operator.operators import DenseLinearOperator
from torch import Tensor
from torch.nn import Module

from mfbo.checks import finite
from mfbo.errors import DataWarning
from mfbo.gp.conditioning import LeaveOneOut
from mfbo.gp.differences import LevelSum, Pairing
from mfbo.gp.noise import LevelNoise
from mfbo.gp.runs import Runs, checked_runs
from mfbo.gp.scales import DataScales
from mfbo.gp.slopes import checked_slopes
from mfbo.kernels.autoregressive import checked_levels
from mfbo.kernels.binding import frozen
from mfbo.models.base import BeliefModel
from mfbo.models.distribution import UnflooredNormal
from mfbo.models.kriging import KrigingGP
from mfbo.models.transforms import bends_inputs, warp_for
from mfbo.numerics.linalg import whiten
from mfbo.space.columns import check_levels, checked_fidelity_dim, split_fidelity

_RHO_ROUNDS = 8


class MultiLevelGP(BeliefModel):
    """A multi-level model with an independent `KrigingGP` for the first level and for each difference between levels.

    Level l is `f_l = rho_l f_(l-1) + delta_l`, and the independent processes are `f_1` and each `delta_l`.

    A run above the first level needs a partner, which is a run at the same inputs one level down. The two give one
    value of the difference. A run that has neither a partner nor a run above it cannot be used. The constructor lists
    such runs in `unpaired` and warns, and conditioning on one is an error. Fantasies and BoTorch's look-ahead
    acquisition functions therefore work only at the first level. `leave_one_out` leaves out a whole difference, whereas
    BoTorch's `loo_cv` leaves out one of its two runs.

    `fidelity_dim`, `bounds`, `trend`, `nu` and `train_dY` are as for `AutoregressiveGP`. So are `input_transform` and
    `outcome_transform`, except that `Warp` and `Log` are refused.

    Args:
        train_X: The `batch x n x d` runs at all levels. In a batch, a row must have the same level in every entry.
        train_Y: The `batch x n x m` values of the runs themselves, not their differences. With several outputs, the
            constructor returns a `MultiOutputGP`.
        levels: The values in the fidelity column, cheapest first.
        rho: The multipliers: a number, a list with one for each level after the first, or `None` to have `fit` estimate
            them.
        train_Yvar: Known noise variances, with the shape of `train_Y`. By default the runs have no noise.
        kernels: A GPyTorch kernel for each level, over the inputs without the fidelity column.
        share_partners: Whether a partner is also a training point of its own level, as in stacking designs. In the
            ES-LOO paper it is not.

    Attributes:
        parts: The `KrigingGP` of the first level and of each difference.
        rho: The `batch x (levels - 1)` multipliers.

    Examples:
        >>> X = torch.tensor([[0, 1], [0.3, 1], [0.6, 1], [1, 1], [0, 2], [0.6, 2], [1, 2]], dtype=torch.float64)
        >>> Y = mfbo.problems.Forrester().evaluate(X).unsqueeze(-1)
        >>> model = mfbo.fit(mfbo.models.MultiLevelGP(X, Y, levels=[1, 2]))
        >>> len(model.parts), model.unpaired
        (2, [])
    """

    fidelity_dim: int
    rho: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        input_transform: Module | None = None,
        outcome_transform: Module | None = None,
        *,
        levels: Sequence[float] | Tensor,
        rho: float | Sequence[float] | None = 1.0,
        train_Yvar: Tensor | None = None,
        kernels: Sequence[Kernel] | None = None,
        share_partners: bool = True,
        fidelity_dim: int = -1,
        bounds: Tensor | None = None,
        trend: str = "constant",
        nu: float | None = None,
        train_dY: Tensor | None = None,
    ) -> None:
        if bends_inputs(input_transform) or warp_for(outcome_transform, None) is not None:
            raise UnsupportedError("MultiLevelGP warps neither its inputs nor its output. AutoregressiveGP does both.")
        runs = checked_runs(train_X, train_Y, train_Yvar, None)
        X, runs = runs.X, runs._replace(share=torch.zeros_like(runs.share))
        dim, listed = checked_fidelity_dim(fidelity_dim, X), checked_levels(levels)
        check_levels(X[..., dim], listed, "train_X")
        if kernels is not None and len(kernels) != len(listed):
            raise ValueError(f"Give one kernel for each of the {len(listed)} levels; got {len(kernels)}.")
        scales = DataScales(runs, bounds, dim, X.new_tensor([min(listed), max(listed)]))
        super().__init__(runs, scales, LevelNoise(runs, X.new_tensor(listed), dim, X.shape[:-2]))
        self.levels, self.fidelity_dim, self.target = listed, dim, listed[-1]
        self._adopt(input_transform)
        self.share_partners = bool(share_partners)
        self._rho_rounds = None if rho is not None else [0] * len(listed)
        self.register_buffer("rho", X.new_tensor(_checked_rho(rho, len(listed) - 1)).repeat(*X.shape[:-2], 1))
        self._pairing = self._paired()
        if self.unpaired:
            warnings.warn(
                f"Rows {self.unpaired} of train_X have no run at the same inputs one level down, so they cannot be "
                "used. Make those runs, or use AutoregressiveGP, which needs no pairs.",
                DataWarning,
                stacklevel=2,
            )
        self.parts: Any = torch.nn.ModuleList()
        slopes = checked_slopes(train_dY, X, 1)
        if slopes is not None and rho is None:
            raise ValueError("With train_dY, give rho. AutoregressiveGP estimates it from the slopes too.")
        for level in range(len(listed)):
            if rho is None and level and self._pairing.rows[level]:
                self.rho[..., level - 1] = _slope(*(y - y.mean(dim=-1, keepdim=True) for y in self._pair_values(level)))
            inputs, y, known, _ = self._part_runs(level)
            kernel = None if kernels is None else kernels[level]
            self.parts.append(
                KrigingGP(
                    inputs,
                    y[..., None],
                    known[..., None],
                    kernel,
                    bounds=scales.box,
                    trend=trend,
                    nu=nu,
                    train_dY=self._part_slopes(level, slopes),
                )
            )

    @property
    def num_mcmc_samples(self) -> int:
        return max(part.num_mcmc_samples for part in self.parts)

    @property
    def unpaired(self) -> list[int]:
        """The rows of the training data that cannot be used."""
        return self._pairing.unpaired

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior at X, around the estimated trends."""
        inputs, weights = self.belief().split(X.double())
        terms = [(part.forward(inputs.to(X)), w) for part, w in zip(self.parts, weights.to(X).unbind(-1), strict=True)]
        matrix = sum(w[..., None] * normal.covariance_matrix * w[..., None, :] for normal, w in terms)
        return UnflooredNormal(sum(w * normal.mean for normal, w in terms), DenseLinearOperator(matrix))

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        raise NotImplementedError("Build a new MultiLevelGP, which pairs the runs, and pass this one as warm_start.")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        for level, part in enumerate(self.parts):
            part.set_runs(self._part_runs(level))

    def check_points(self, X: Tensor, what: str) -> None:
        super().check_points(X, what)
        check_levels(X[..., self.fidelity_dim], self.levels, what)

    def parts_to_fit(self) -> list[KrigingGP]:
        return list(self.parts)

    def _paired(self) -> Pairing:
        return Pairing(self.runs.X, self.fidelity_dim, self.levels, self.scales.box, self.share_partners)

    def _pair_values(self, level: int) -> tuple[Tensor, Tensor]:
        return self.runs.y[..., self._pairing.rows[level]], self.runs.y[..., self._pairing.partners[level]]

    def _part_runs(self, level: int) -> Runs:
        X, y, known, share = self.runs
        rows, partners = self._pairing.rows[level], self._pairing.partners[level]
        if not rows:
            # Two vague runs stand for a prior: centred on no difference, and as wide as the output's range.
            size = self.scales.output_range.unsqueeze(-1)
            values = size * size.new_tensor([-1, 1]) + self.scales.output_center.unsqueeze(-1) * (level == 0)
            middle = self.scales.box.mean(dim=-2, keepdim=True).repeat_interleave(2, dim=-2)
            return Runs(middle, values, 2 * size.square().expand_as(values), torch.zeros_like(values))
        inputs = split_fidelity(X[..., rows, :], self.fidelity_dim)[0]
        if level == 0:
            return Runs(inputs, y[..., rows], known[..., rows], share[..., rows])
        rho = self.rho[..., level - 1, None]
        variance = known[..., rows] + rho.square() * known[..., partners]
        return Runs(inputs, y[..., rows] - rho * y[..., partners], variance, share[..., rows])

    def _part_slopes(self, level: int, slopes: Tensor | None) -> Tensor | None:
        """A difference has a slope where both of its runs have."""
        rows, partners = self._pairing.rows[level], self._pairing.partners[level]
        if slopes is None or not rows:
            return None
        below = self.rho[..., level - 1, None, None] * slopes[..., partners, :] if level else 0.0
        return (slopes[..., rows, :] - below).unsqueeze(-2)

    def refine(self, level: int) -> bool:
        """One step of generalised least squares for an estimated rho. Returns whether to fit the part again."""
        if self._rho_rounds is None or level == 0 or not self._pairing.rows[level]:
            return False
        core = self.parts[level].conditioned()
        rows = [
            whiten(core.solved.factor, core.sites.average(y.double()).unsqueeze(-2)) for y in self._pair_values(level)
        ]
        trend = core.solved.trend_rows
        upper, lower = ((row - row @ trend.mT @ trend).squeeze(-2) for row in rows)
        rho = (((upper * lower).sum(dim=-1) + 1) / (lower.square().sum(dim=-1) + 1)).to(self.rho)  # A N(1, 1) prior.
        moved = bool(((rho - self.rho[..., level - 1]).abs() > 1e-3).any())
        self.rho[..., level - 1] = rho
        self.parts[level].set_runs(self._part_runs(level))
        self._rho_rounds[level] = (self._rho_rounds[level] + 1) % _RHO_ROUNDS if moved else 0
        return self._rho_rounds[level] > 0

    def belief(self) -> LevelSum:
        rho = self.rho.to(torch.float64, copy=True)
        return LevelSum(
            [part.belief() for part in self.parts],
            rho.unsqueeze(-2) if self._is_ensemble else rho,
            self.noise_model.levels.double(),
            self.fidelity_dim,
            self.noise_model.bind(frozen),
        )

    def with_runs(self, runs: Runs) -> Self:
        model = copy.deepcopy(
            self, {id(t): t for t in (*self.runs, *self.train_inputs, self.train_targets, *self.parts)}
        )
        model.extend(runs)
        return model

    def extend(self, runs: Runs) -> None:
        """Add runs in place. The parts are replaced and not changed, so a copy may share them."""
        before, count = self._pairing, self.runs.X.shape[-2]
        self.set_runs(self.runs.join(runs))
        self._pairing = self._paired()
        if lone := sorted(set(self.unpaired) - set(before.unpaired)):
            raise ValueError(
                f"Rows {[row - count for row in lone]} of X have no run at the same inputs one level "
                "down. Condition on both together, or use AutoregressiveGP, which needs no pairs."
            )
        for level, part in enumerate(self.parts):
            old, own = before.rows[level], self._part_runs(level)
            if old and self._pairing.rows[level][: len(old)] == old:
                new = Runs(own.X[..., len(old) :, :], *(t[..., len(old) :] for t in own[1:]))
                self.parts[level] = part.with_runs(new)
            else:
                self.parts[level] = copy.deepcopy(part, {id(t): t for t in (*part.runs, *part.train_inputs)})
                self.parts[level].set_runs(own)

    def left_out(self, observation_noise: bool) -> LeaveOneOut:
        belief = self.belief()
        inputs, weights = belief.split(self._with_sample_dim(self.runs.X).double())
        mean = variance = torch.zeros_like(weights[..., 0])
        for level, (part, rows) in enumerate(zip(self.parts, self._pairing.rows, strict=True)):
            own = belief.parts[level].project(inputs)
            part_mean, part_variance = own.mean.clone(), own.variance.clone()
            if rows:
                part_mean[..., rows], part_variance[..., rows] = (t.squeeze(-1) for t in part.left_out(False))
            mean = mean + weights[..., level] * part_mean
            variance = variance + weights[..., level].square() * part_variance
        noise = self._with_sample_dim(self.runs.known.unsqueeze(-1))
        return LeaveOneOut(mean.unsqueeze(-1), variance.unsqueeze(-1) + noise * observation_noise)


def _checked_rho(rho: Any, count: int) -> list[float]:
    values = (
        list(rho) if isinstance(rho, Sequence) or getattr(rho, "ndim", 0) > 0 else [1.0 if rho is None else rho] * count
    )
    if len(values) != count:
        raise ValueError(f"rho must be a number, None, or {count} numbers, one for each level after the first.")
    return [finite(value, "rho") for value in values]


def _slope(upper: Tensor, lower: Tensor) -> Tensor:
    """Least squares, drawn towards one where the runs are few."""
    pull = (upper - lower).square().mean(dim=-1) + torch.finfo(upper.dtype).tiny
    return ((upper * lower).sum(dim=-1) + pull) / (lower.square().sum(dim=-1) + pull)
