"""A belief about each level as a weighted sum of independent ones."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfbo.gp.belief import Belief, Projection
from mfbo.numerics.linalg import broadcast_shapes
from mfbo.space.columns import nearest_level, split_fidelity


class LevelSum(Belief):
    """`f_l = sum_j P_lj Z_j`, where `P_lj` is the product of the rhos from level j to l (Kimpton et al., eq. 1).

    Attributes:
        weights: P, `batch x levels x levels`, lower triangular.
    """

    def __init__(
        self, parts: Sequence[Belief], rho: Tensor, levels: Tensor, dim: int, noise: Callable[[Tensor], Tensor]
    ) -> None:
        self.parts, self._levels, self._dim, self._noise = parts, levels, dim, noise
        self.batch_shape = broadcast_shapes(*(part.batch_shape for part in parts))
        identity = torch.eye(len(parts), dtype=rho.dtype, device=rho.device)
        recursion = identity - torch.diag_embed(rho, offset=-1)
        self.weights = torch.linalg.solve_triangular(recursion, identity, upper=False)

    def split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs of `... x m x d` points, and each part's weight in them, `... x m x levels`."""
        inputs, fidelity = split_fidelity(X, self._dim)
        level = nearest_level(fidelity, self._levels).unsqueeze(-1)
        return inputs, (level == torch.arange(len(self.parts), device=X.device)).to(X) @ self.weights

    def project(self, X: Tensor) -> Projection:
        inputs, weights = self.split(X)
        own = [part.project(inputs) for part in self.parts]

        def total(field: str, power: int) -> Tensor:
            terms = torch.stack(torch.broadcast_tensors(*(getattr(points, field) for points in own)), dim=-1)
            return (terms * weights**power).sum(dim=-1)

        parts = (weights, *(points.parts for points in own))
        return Projection(X, total("mean", 1), total("variance", 2), total("nugget", 2), parts)

    def covariance(self, left: Projection, right: Projection) -> Tensor:
        terms = [
            part.covariance(left._replace(parts=left.parts[j + 1]), right._replace(parts=right.parts[j + 1]))
            * (left.parts[0][..., j, None] * right.parts[0][..., None, :, j])
            for j, part in enumerate(self.parts)
        ]
        return sum(terms[1:], terms[0])

    def noise(self, X: Tensor) -> Tensor:
        return self._noise(X)
