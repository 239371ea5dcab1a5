"""A described covariance at fixed values, before any run. Each result comes with its way back."""

from collections.abc import Sequence

from mfbo.core.bridge import Pull
from mfbo.core.description import Description
from mfbo.core.terms import Part, Wanted
from mfbo.numerics.arrays import Array
from mfbo.numerics.threads import array_work

_IN_COLUMNS = Wanted(columns=True)


class Prior:
    """Points come with their features, and gradients are in the points."""

    def __init__(self, description: Description, values: Array) -> None:
        self.description, self.place, self.shape = description, description.place, description.shape
        self.values = values
        with array_work():
            self.tables = description.tables(values)

    def features(self, X: Array) -> Array:
        return self.description.features(self.tables, *self.description.read(X))

    def between(self, a: Array, b: Array, X: Array, Z: Array) -> tuple[Sequence[Array], Pull]:
        """The covariances of the points X and Z, whose features are a and b."""
        routines, arguments = self.place.routines, (self.shape, self.tables.sizes, a, b, Part.WHOLE)

        def pull(grads: Sequence[Array | None], wanted: Sequence[bool]) -> Sequence[Array | None]:
            assert grads[0] is not None
            by = routines.gradients(*arguments, grads[0], Wanted(rows=wanted[0], columns=wanted[1]))
            by_X = self.by_points(X, a, by.rows) if wanted[0] else None
            return by_X, self.by_points(Z, b, by.columns) if wanted[1] else None

        return [routines.covariances(*arguments)], pull

    def variances(self, a: Array, X: Array) -> tuple[Sequence[Array], Pull]:
        def pull(grads: Sequence[Array | None], _: Sequence[bool]) -> Sequence[Array | None]:
            assert grads[0] is not None
            return [self.by_points(X, a, self.by_variances(a, grads[0]))]

        return [self.place.routines.covariances(self.shape, self.tables.sizes, a, a, Part.DIAGONAL)[..., 0, :]], pull

    def by_variances(self, a: Array, grad: Array) -> Array:
        """From a gradient in points' variances to that in their features."""
        arguments = (self.shape, self.tables.sizes, a, a, Part.DIAGONAL, 2 * grad[..., None, :], _IN_COLUMNS)
        return self.place.routines.gradients(*arguments).columns

    def by_points(self, X: Array, features: Array, by_features: Array) -> Array:
        return self.description.by_points(self.tables, X, features, by_features)
