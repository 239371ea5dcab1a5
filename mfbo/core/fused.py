"""The likelihood and the moments of small models, each in one call of C."""

import ctypes
import math
from typing import Self

import numpy as np

from mfbo.core.calls import LAPACK_FROM, Count, batch_of, call, counts_of, fresh, memory_of
from mfbo.core.compiled import Compiled
from mfbo.core.description import Description
from mfbo.core.likelihood import Data
from mfbo.core.points import PlainTrend, Points, Solved
from mfbo.core.prior import Prior
from mfbo.core.readings import InC, Keys
from mfbo.core.values import FreeValues
from mfbo.numerics.arrays import Array, side_by_side
from mfbo.numerics.linalg import LARGEST_NUGGET, NUGGET


def _code_for(description: Description, n: int) -> ctypes.CDLL | None:
    routines = description.place.routines
    return routines.code if isinstance(routines, Compiled) and n < LAPACK_FROM else None


def _filled(array: Array, shape: tuple[int, ...]) -> ctypes.c_double:
    """C trusts the arrays' sizes. Broadcasting to them is also the check."""
    return memory_of(array if array.shape == shape else np.broadcast_to(array, shape))


class FusedLikelihood:
    """`FreeValues` and then `Likelihood`, as likelihood.c takes them."""

    def __init__(self, code: ctypes.CDLL, description: Description, values: FreeValues, data: Data) -> None:
        (readings, keys), (n, p), polynomials = (
            description.read(data.points),
            data.sides.shape[-2:],
            description.listed(),
        )
        zero, P, extras = np.zeros(1), len(values.links), data.weights.shape[-1]
        of_models = [
            (values.mean, (P,)),
            (values.root, (P, P)),
            (values.offsets, (P,)),
            (values.scales, (P,)),
            (values.present, (description.count,)),
            (readings, readings.shape[-2:]),
            (zero if keys is None else keys, (n,)),
            (data.sides, (n, p)),
            (data.precision, (p - 1,)),
            *((column, (n,)) for column in (data.known, data.share, data.fixed)),
            (data.weights, (n, extras)) if extras else (zero, (1,)),
            *((column, (n,)) for column in data.replicates or (zero, zero)),
        ]
        self._code, self._batch, self._n = code, values.mean.shape[:-1], n
        self._kept = [_filled(array, self._batch + shape) for array, shape in of_models]
        self._kept += map(memory_of, (values.links, values.sources, *polynomials, np.array([NUGGET, LARGEST_NUGGET])))
        counts = (math.prod(self._batch), n, p - 1, readings.shape[-1])
        flags = (description.is_white_squared, description.has_moving_coordinates)
        stages = (P, description.count, extras, len(polynomials.variables), *polynomials.factors.shape[::-1])
        pointers = (ctypes.c_void_p * len(self._kept))(*map(ctypes.addressof, self._kept))
        self._given = (
            counts_of(*description.shape),
            counts_of(*counts, *flags, *stages, len(polynomials.sums)),
            pointers,
        )
        self._shape = (*self._batch, P)

    @classmethod
    def of(cls, description: Description, values: FreeValues, data: Data) -> Self | None:
        code = _code_for(description, data.sides.shape[-2])
        return None if code is None else cls(code, description, values, data)

    def __call__(
        self, theta: Array, integrated: bool, with_gradient: bool, wanted: Array | None
    ) -> tuple[Array, Array | None]:
        shape = theta.shape[: -len(self._shape)] + self._shape
        batch, value, gradient = batch_of(shape[:-1]), np.empty(shape[:-1]), np.zeros(shape) if with_gradient else None
        given = (None if wanted is None else _filled(wanted, shape[:-1]), _filled(theta, shape))
        results = (fresh(value), None if gradient is None else fresh(gradient))
        call(self._code.likelihoods, batch, batch.size * self._n**2, *self._given, integrated, *given, *results)
        return value, gradient


class _Layout(ctypes.Structure):
    _fields_ = [("counts", Count * 7), ("readings", ctypes.POINTER(Count)), ("multipliers", ctypes.POINTER(Count))]


class FusedModel:
    """A posterior as points.c takes it."""

    def __init__(self, code: ctypes.CDLL, prior: Prior, solved: Solved, trend: PlainTrend, readings: list[InC]) -> None:
        description, self.code, self.solved = prior.description, code, solved
        self.batch, self.n, p = solved.factor.shape[:-2], solved.factor.shape[-1], solved.of_basis.shape[-1]
        origin, self.shape = description.origin, description.shape
        self.d = origin.shape[-1]
        keys = description.keys or Keys(origin, origin, 1.0, np.zeros(self.d, dtype=np.int64))
        readings = [*readings, (trend.steps and trend.steps.in_c) or InC(0, -1, np.zeros(1))]
        if readings[-1].constants.shape[-1] != p or keys.multipliers.shape != (self.d,):
            raise ValueError("The trend or the jitter does not suit the points.")
        box = [corner[..., 0, :] for corner in (origin, keys.low, keys.side)]
        first = [solved.nugget, trend.center, np.array([keys.resolution])]
        constants = side_by_side([*first, *box, *(own.constants for own in readings)])
        arrays = (
            prior.tables.sizes,
            prior.tables.linear,
            solved.features,
            solved.factor,
            solved.of_runs,
            solved.of_basis,
        )
        self._kept = [_filled(constants, self.batch + constants.shape[-1:])]
        self._kept += [_filled(array, self.batch + array.shape[-2:]) for array in arrays]
        counts = (
            self.d,
            self.n,
            p,
            prior.tables.linear.shape[-2],
            len(readings) - 1,
            description.is_white_squared,
            constants.shape[-1],
        )
        kinds = [number for own in readings for number in (own.kind, own.column, own.constants.shape[-1])]
        layout = _Layout(counts_of(*counts), counts_of(*kinds), counts_of(*keys.multipliers.tolist()))
        pointers = (ctypes.c_void_p * len(self._kept))(*map(ctypes.addressof, self._kept))
        self.given = (counts_of(*self.shape), ctypes.pointer(layout), pointers)

    @classmethod
    def of(cls, prior: Prior, solved: Solved, trend: PlainTrend | None) -> Self | None:
        readings = [own.in_c for own in prior.description.readings if own.in_c is not None]
        code = _code_for(prior.description, solved.factor.shape[-1])
        if code is None or trend is None or len(readings) < len(prior.description.readings):
            return None
        return cls(code, prior, solved, trend, readings)

    def takes(self, X: Array) -> bool:
        """Whether the points add nothing to its batch."""
        return X.shape[-1] == self.d and batch_of(X.shape[:-2], self.batch).shape == self.batch


class FusedPoints(Points):
    """Without `is_whole`, its table lacks the explained rows until a gradient needs them."""

    def __init__(self, model: FusedModel, X: Array, is_whole: bool) -> None:
        super().__init__(model.solved)
        self._model, self._batch, (m, _) = model, batch_of(X.shape[:-2], model.batch), X.shape[-2:]
        self._X, self._is_whole, self._work = X, is_whole, self._batch.size * m * model.n
        self._counts, (self._points,) = (m, self._batch.entries[0]), self._batch.memory(X)
        self.features = np.empty((*model.batch, m, model.shape.features))
        self.table = np.empty((*model.batch, self.explained.start + model.n * is_whole, m))
        given = (*model.given, *self._counts, is_whole, self._points, fresh(self.features), fresh(self.table))
        call(model.code.project, self._batch, self._work, *given)

    def pull(self, by_table: Array, by_features: Array | None = None) -> list[Array]:
        model = self._model
        if not self._is_whole:
            whole = FusedPoints(model, self._X, True)
            by_whole = np.zeros(whole.table.shape)
            by_whole[..., : self.explained.start, :] = by_table
            return whole.pull(by_whole, by_features)
        out = np.empty((*self.features.shape[:-1], model.d))
        by = (
            _filled(by_table, self.table.shape),
            None if by_features is None else _filled(by_features, self.features.shape),
        )
        given = (*model.given, *self._counts, self._points, fresh(self.features), fresh(self.table), *by, fresh(out))
        call(model.code.pull_points, self._batch, self._work, *given)
        return [out]
