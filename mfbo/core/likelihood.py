"""The likelihood of the runs under a described covariance, and its gradient `tr((a a' - Q) dK) / 2`."""

import math
from typing import NamedTuple

from mfbo.core.description import Description, Tables
from mfbo.core.terms import Part, Wanted
from mfbo.numerics.arrays import Array, in_double, side_by_side, transposed

_WANTED = Wanted(sizes=True, columns=True, coordinates=False)


class Data(NamedTuple):
    """n sites. The inferred noise variance at each is `fixed + weights @ extras`, with the description's extras.

    Attributes:
        points, sides: `batch x n x d`, and `batch x n x (p + 1)`: the trend's basis, and then the centred values.
        precision: `batch x p`, of the trend's prior.
        known, share: As in `Runs`.
        replicates: The `spare` and the `scatter` of `Sites`, if there are any.
    """

    points: Array
    sides: Array
    precision: Array
    known: Array
    share: Array
    fixed: Array
    weights: Array
    replicates: tuple[Array, Array] | None


class Likelihood:
    """From `... x batch x count` values to the log likelihood, up to the constant of `gp.likelihood.log_likelihood`."""

    def __init__(self, description: Description, data: Data) -> None:
        self._description, self._data = description, data
        self._readings, self._keys = description.read(data.points)
        self._wanted = _WANTED._replace(coordinates=description.has_moving_coordinates)
        self._noise = data.known + data.share * data.fixed

    def __call__(
        self, values: Array, integrated: bool, with_gradient: bool, patient: bool = True
    ) -> tuple[Array, Array | None]:
        """The value is NaN where the covariance cannot be factorised. The other arguments are that function's."""
        data, xp, tables = self._data, self._description.place.xp, self._description.tables(values)
        noise, inferred, is_inferred = self._noise, data.fixed, data.weights.shape[-1] > 0
        if is_inferred:
            inferred = data.fixed + (data.weights @ tables.extras[..., None])[..., 0]
            noise = data.known + data.share * inferred
        value, *gradients = self._of_tables(tables, noise, integrated, with_gradient, patient)
        if data.replicates is not None:
            spare, scatter = data.replicates
            variance = xp.where(spare > 0, inferred, 1.0)
            value = value - (spare * xp.log(variance) + scatter / variance).sum(-1) / 2
        if not with_gradient:
            return value, None
        (by_sizes, by_linear, by_noise), by_extras = gradients, tables.extras
        if is_inferred:
            by_inferred = by_noise * data.share
            if data.replicates is not None:
                by_inferred = by_inferred + (scatter / variance - spare) / (2 * variance)
            by_extras = (by_inferred[..., None, :] @ data.weights)[..., 0, :]
        return value, self._description.by_values(values, tables, by_sizes, by_linear, by_extras)

    def _of_tables(
        self, tables: Tables, noise: Array, integrated: bool, with_gradient: bool, patient: bool
    ) -> list[Array]:
        """That of the sites' means, and then its gradients in the sizes, the linear table and the noise."""
        description, place = self._description, self._description.place
        routines, features = place.routines, description.features(tables, self._readings, self._keys)
        arguments = (description.shape, tables.sizes, features, features, Part.UPPER)
        factor, nugget = routines.factor(routines.covariances(*arguments), noise, patient)
        value, spanning = self._least_squares(factor, integrated, patient)
        if not with_gradient:
            return [value]
        columns = routines.solve(factor, spanning, is_back=True)
        pulls = routines.inverse(factor)
        del factor  # It is as large as the matrix.
        pulls -= columns @ transposed(columns)
        pulls *= -0.5
        diagonal = place.xp.einsum("...ii->...i", pulls)
        by_noise = in_double(diagonal)
        diagonal *= 1 + nugget[..., None]
        by = routines.gradients(*arguments, pulls, self._wanted)
        return [value, by.sizes, transposed(self._readings) @ description.before_links(features, by.columns), by_noise]

    def _least_squares(self, factor: Array, integrated: bool, patient: bool) -> tuple[Array, Array]:
        """The value, and whitened columns Z for which `a a' - Q` is `inverse(U) (Z Z' - I) inverse(U')`."""
        data, place = self._data, self._description.place
        xp, routines = place.xp, place.routines
        whitened = routines.solve(factor, data.sides)
        basis, y = transposed(whitened[..., :-1]), whitened[..., -1:]
        trend_factor, _ = routines.factor(basis @ transposed(basis), data.precision, patient)
        rows = routines.solve(trend_factor, basis)
        explained = rows @ y
        beta = routines.solve(trend_factor, explained, is_back=True)[..., 0]
        residual = y - transposed(rows) @ explained
        misfit = (residual * residual).sum((-2, -1)) + (beta * beta * data.precision).sum(-1)
        value = -(misfit + y.shape[-2] * math.log(2 * math.pi)) / 2 - xp.log(factor.diagonal(0, -2, -1)).sum(-1)
        if not integrated:
            return value, residual
        return value - xp.log(trend_factor.diagonal(0, -2, -1)).sum(-1), side_by_side([residual, transposed(rows)])
