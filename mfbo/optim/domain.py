"""The runs that may be chosen."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfbo.numerics.random import sobol
from mfbo.space.columns import with_fidelity

_SAME_POINT = 1e-6  # As a share of the box.


class Domain:
    """A box whose fidelity column may be limited to `levels`, and some of whose columns are integers."""

    def __init__(
        self, bounds: Tensor, levels: Sequence[float] | Tensor | None, fidelity_dim: int, integer_dims: Sequence[int]
    ) -> None:
        if not isinstance(bounds, Tensor) or bounds.dim() != 2 or len(bounds) != 2:
            raise ValueError("bounds must be a 2 x d tensor, with the fidelity column.")
        if not (bounds.isfinite().all() and (bounds[0] <= bounds[1]).all()):
            raise ValueError(f"bounds must be finite, with the lower ones in the first row; got {bounds.tolist()}.")
        self.bounds = bounds.double()
        d = bounds.shape[1]
        self.dim = fidelity_dim % d
        self.levels = None if levels is None else torch.as_tensor(levels, dtype=torch.float64, device=bounds.device)
        self.integers = [i % d for i in integer_dims]
        self.free = [i for i in range(d) if levels is None or i != self.dim]
        side = self.bounds[1] - self.bounds[0]
        self.side = torch.where(side > 0, side, 1.0)

    def spread(self, n: int, seed: int) -> Tensor:
        """n points over the free columns, each at every level."""
        low, high = self.bounds[:, self.free]
        unit = sobol(n, len(self.free), seed).to(low)
        X = low + unit * (high - low)
        if self.levels is None:
            # Costs and gains change over decades of a step size, so half the points are spread by ratio.
            least, most = low[self.dim], high[self.dim]
            if least > 0 and self.dim not in self.integers:
                X[n // 2 :, self.dim] = least * (most / least) ** unit[n // 2 :, self.dim]
            X[: n // 16, self.dim], X[n // 16 : n // 8, self.dim] = least, most
        return self.rounded(self.at_every_level(X))

    def at_every_level(self, X: Tensor) -> Tensor:
        """Repeat `n x free` points at each level."""
        if self.levels is None:
            return X
        return with_fidelity(X.expand(len(self.levels), -1, -1), self.levels.unsqueeze(-1), self.dim).flatten(0, 1)

    def rounded(self, X: Tensor) -> Tensor:
        """The nearest points whose integer columns are whole."""
        if self.integers:
            X = X.clone()
            X[..., self.integers] = X[..., self.integers].round()
        return X

    def repeats(self, X: Tensor, earlier: Tensor) -> Tensor:
        """Which of `N x batch x d` points are among the `batch x m x d` earlier ones."""
        if earlier.shape[-2] == 0:
            return X.new_zeros(X.shape[:-1], dtype=torch.bool)
        parts = (X / self.side).movedim(0, -2).split(4096, dim=-2)
        nearest = [torch.cdist(part, earlier / self.side, p=float("inf")).amin(dim=-1) for part in parts]
        return torch.cat(nearest, dim=-1).movedim(-1, 0) < _SAME_POINT
