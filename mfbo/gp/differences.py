"""Levels as sums of independent differences: which runs give those, and the belief about a sum."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfbo.gp.belief import Belief, Projection
from mfbo.gp.runs import label_rows, on_grid
from mfbo.numerics.linalg import broadcast_shapes
from mfbo.space.columns import nearest_level, split_fidelity


class Pairing:
    """Matches each run above the first level with one at the same inputs a level down.

    Attributes:
        rows: For each level, the runs that train its part.
        partners: For each level above the first, the partner of each of those.
        unpaired: The runs that are of no use.
    """

    def __init__(self, X: Tensor, dim: int, levels: Sequence[float], box: Tensor, share_partners: bool) -> None:
        inputs, fidelity = split_fidelity(X.detach().double(), dim)
        position = nearest_level(fidelity, fidelity.new_tensor(levels)).reshape(-1, X.shape[-2])
        if (position != position[0]).any():
            raise ValueError("In a batch, each row of a MultiLevelGP's runs must have the same level throughout.")
        point = label_rows([on_grid(inputs, box[..., 0, :], box.diff(dim=-2).squeeze(-2))])[1].tolist()
        keys = list(zip(point, position[0].tolist(), strict=True))
        first = {key: row for row, key in reversed(list(enumerate(keys)))}
        self.rows: list[list[int]] = [[] for _ in levels]
        self.partners: list[list[int]] = [[] for _ in levels]
        self.unpaired: list[int] = []
        for row, (x, level) in enumerate(keys):
            is_partner, partner = (x, level + 1) in first, first.get((x, level - 1))
            if level and partner is None:
                self.unpaired += [] if is_partner else [row]
            elif share_partners or not is_partner:
                self.rows[level].append(row)
                self.partners[level] += [] if partner is None else [partner]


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
