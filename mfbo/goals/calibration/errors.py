"""The laws of a measurement's error.

Each gives a reading the precision of the normal error that would be as unlikely at the present prediction. So the
likelihood is exact where the emulator is, and the emulator's own doubt is still added by linear algebra.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfbo.space.measurements import Measured

DEGREES_OF_FREEDOM = 4.0  # Of Student's t.
_LEAST_SHARE = 0.01  # Of a positive reading. Below it, a prediction's deviance goes on as a parabola.
_LEAST_COUNT = 0.01
_CLOSE = 1e-4  # A relative difference that stands for zero, where a law's formula would be 0 / 0.


class Pooled(NamedTuple):
    """The readings at each of `... x G x C` cells, against a prediction.

    Attributes:
        residual, precision: Of their weighted mean. The precision is zero at a gap.
        scatter: `...`, their misfit about those means.
        log_volume: `...`, the sum of the logarithms of their deviations, up to a constant.
    """

    residual: Tensor
    precision: Tensor
    scatter: Tensor
    log_volume: Tensor


def _normal(y: Tensor, predicted: Tensor, weight: Tensor) -> Tensor:
    return weight


def _student(y: Tensor, predicted: Tensor, weight: Tensor) -> Tensor:
    square = (weight * (y - predicted).square()).clamp_min(_CLOSE**2)
    return weight * (DEGREES_OF_FREEDOM + 1) * (square / DEGREES_OF_FREEDOM).log1p() / square


def _lognormal(y: Tensor, predicted: Tensor, weight: Tensor) -> Tensor:
    y = y.where(y > 0, 1.0)
    excess = _apart((predicted / y).clamp_min(_LEAST_SHARE) - 1)
    return weight * (excess.log1p() / (excess * y)).square()


def _poisson(y: Tensor, predicted: Tensor, weight: Tensor) -> Tensor:
    rate = predicted.maximum(_LEAST_SHARE * y).clamp_min(_LEAST_COUNT)
    excess = _apart(y / rate - 1)
    return weight * 2 * (torch.xlogy(1 + excess, 1 + excess) - excess) / (rate * excess.square())


def _apart(difference: Tensor) -> Tensor:
    return difference.where(difference.abs() > _CLOSE, _CLOSE)


_PRECISIONS: dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    "normal": _normal,
    "student": _student,
    "lognormal": _lognormal,
    "poisson": _poisson,
}


class Errors:
    """One output's readings, in G groups of C cells.

    A curve has a group for each setting. A number has one group, with a cell for each setting.

    Args:
        least: The least deviation that a reading is given, in the output's units.

    Attributes:
        mean: `G x C`, of the readings at each cell.
        rotation: For correlated errors, `G x C x C`. It turns each group's cells into ones with independent errors.
    """

    def __init__(self, measured: Measured, least: float) -> None:
        self._measured, self._least = measured, least
        self.mean, self._weight = self.grouped(measured.mean), self.grouped(measured.weight)
        self._scatter = float((measured.weights * (measured.values - measured.mean[measured.which]).square()).sum())
        self.rotation: Tensor | None = None
        if measured.covariance is not None:
            self._decorrelate(measured.covariance)

    def grouped(self, by_setting: Tensor) -> Tensor:
        """From `... x E x size` to `... x G x C`, or back."""
        return by_setting if self._measured.is_a_curve else by_setting.mT

    def rotated(self, cells: Tensor) -> Tensor:
        """Of `... x G x k x C` values."""
        return cells if self.rotation is None else cells @ self.rotation

    def precisions(self, predicted: Tensor, noise: Tensor) -> Tensor:
        """Of each reading, `... x n x size`, from `... x G x C` predictions and the `...` factors on the noise."""
        measured = self._measured
        weights = measured.weights / noise[..., None, None].square()
        found = _PRECISIONS[measured.errors](measured.values, self.at_readings(predicted), weights)
        return found.clamp_max(self._least**-2)

    def at_readings(self, cells: Tensor) -> Tensor:
        """From `... x G x C` to `... x n x size`."""
        return self.grouped(cells)[..., self._measured.which, :]

    def pooled(self, predicted: Tensor, noise: Tensor, own: Tensor | None, shared: Tensor) -> Pooled:
        """With any `rotation` applied.

        Args:
            own, shared: Further variances at the cells: one that each reading has by itself, and one that they share.
        """
        if self.rotation is not None:
            residual = self.rotated((self.mean - predicted).unsqueeze(-2)).squeeze(-2)
            shared = ((shared if own is None else shared + own).unsqueeze(-2) @ self.rotation.square()).squeeze(-2)
            found = Pooled(residual, self._weight, self._scatter + 0 * noise, 0 * noise)
        elif own is None and self._measured.errors == "normal":
            precision = (self._weight / noise[..., None, None].square()).clamp_max(self._least**-2)
            log_volume = self._measured.total * noise.log()
            found = Pooled(self.mean - predicted, precision, self._scatter / noise.square(), log_volume)
        else:
            found = self._one_by_one(predicted, noise, own)
        widening = 1 + found.precision * shared
        log_volume = found.log_volume + widening.log().sum(dim=(-2, -1)) / 2
        return Pooled(found.residual.where(self._weight > 0, 0), found.precision / widening, found.scatter, log_volume)

    def _one_by_one(self, predicted: Tensor, noise: Tensor, own: Tensor | None) -> Pooled:
        measured, precisions = self._measured, self.precisions(predicted, noise)
        residuals, log_volume = measured.values - self.at_readings(predicted), measured.total * noise.log()
        if own is not None:
            widening = 1 + precisions * self.at_readings(own)
            precisions, log_volume = precisions / widening, log_volume + widening.log().sum(dim=(-2, -1)) / 2
        precision, pull = (
            measured.summed(each) for each in torch.broadcast_tensors(precisions, precisions * residuals)
        )
        residual = pull / precision.where(precision > 0, 1)
        scatter = (precisions * (residuals - residual[..., measured.which, :]).square()).sum(dim=(-2, -1))
        return Pooled(self.grouped(residual), self.grouped(precision), scatter, log_volume)

    def _decorrelate(self, covariance: Tensor) -> None:
        """Pool the readings by generalised least squares. A series is one curve, or all the readings of a number."""
        measured, (groups, count) = self._measured, self.mean.shape
        is_present = measured.weights > 0
        if measured.is_a_curve:
            cells = torch.arange(count)
            series = list(
                zip(measured.which.tolist(), [cells] * len(is_present), measured.values, is_present, strict=True)
            )
        else:
            series = [(0, measured.which, measured.values[:, 0], is_present[:, 0])]
        precision, pull, whitened = self.mean.new_zeros(groups, count, count), torch.zeros_like(self.mean), []
        for group, cells, values, kept in series:
            design = torch.nn.functional.one_hot(cells[kept], count).to(values)
            factor = torch.linalg.cholesky(covariance[kept][:, kept])
            both = torch.linalg.solve_triangular(factor, torch.column_stack([design, values[kept]]), upper=False)
            design, values = both[:, :-1], both[:, -1]
            precision[group] += design.T @ design
            pull[group] += design.T @ values
            whitened.append((group, design, values))
        gaps = (self._weight == 0).to(pull).diag_embed()
        self.mean = torch.linalg.solve(precision + gaps, pull)
        self._scatter = sum(float((y - design @ self.mean[group]).square().sum()) for group, design, y in whitened)
        weight, self.rotation = torch.linalg.eigh(precision)
        self._weight = weight.where(weight > 1e-14 * weight.amax(dim=-1, keepdim=True), 0)
