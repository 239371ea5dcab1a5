"""A process whose covariance the core computes, wherever that is the quicker way."""

import functools

import torch
from torch import Tensor

from mfbo.core.bridge import by_hand
from mfbo.core.place import is_on
from mfbo.core.prior import Prior
from mfbo.kernels.binding import Covariance, Features
from mfbo.numerics.arrays import as_array, as_tensor
from mfbo.numerics.threads import array_work


class Described:
    """A covariance in two forms, the core's and its `twin` in torch's operators.

    Its features are the points themselves, which carry any gradient, and the core's features, which may be empty.
    """

    def __init__(self, prior: Prior, twin: Covariance) -> None:
        self.prior, self.twin = prior, twin

    @property
    def covariance(self) -> Covariance:
        return Covariance(self._embed, self._cross, self._diagonal)

    def takes(self, X: Tensor, pairs: int = 0) -> bool:
        """Whether the core should compute so many covariances of points like these."""
        place = self.prior.place
        is_alike = X.dtype == torch.float64 and X.is_cpu == place.is_cpu and X.numel() > 0
        return is_alike and is_on() and place.suits(pairs * self.prior.shape.terms)

    def _embed(self, X: Tensor) -> Features:
        if not self.takes(X):
            return X, X[..., :0].detach()
        with array_work():
            return X, as_tensor(self.prior.features(as_array(X)))

    def _cross(self, left: Features, right: Features) -> Tensor:
        (X, a), (Z, b) = left, right
        pairs = max(a.shape[:-1].numel() * b.shape[-2], b.shape[:-1].numel() * a.shape[-2])
        if not (a.numel() and b.numel() and self.takes(X, pairs)):
            return self._twin_cross(X, Z)[0]
        formula = functools.partial(self.prior.between, as_array(a), as_array(b))
        return by_hand(formula, self._twin_cross, X, Z)[0]

    def _diagonal(self, features: Features) -> Tensor:
        X, a = features
        if not (a.numel() and self.takes(X)):
            return self._twin_diagonal(X)[0]
        return by_hand(functools.partial(self.prior.variances, as_array(a)), self._twin_diagonal, X)[0]

    def _twin_cross(self, X: Tensor, Z: Tensor) -> list[Tensor]:
        return [self.twin.cross(self.twin.embed(X), self.twin.embed(Z))]

    def _twin_diagonal(self, X: Tensor) -> list[Tensor]:
        return [self.twin.diagonal(self.twin.embed(X))]
