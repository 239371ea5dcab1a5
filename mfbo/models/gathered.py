"""Models of different forms, side by side as one batch."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from mfbo.models.adapter import target_fidelities_of
from mfbo.models.distribution import UnflooredNormal


class GatheredModel(Model):
    """Its only batch dimension runs over the rows of its parts.

    Attributes:
        rows, parts: For each part, the rows that it stands for, and its model. One for a single row may have no batch.
    """

    def __init__(self, parts: Sequence[tuple[list[int], Model]]) -> None:
        super().__init__()
        self.rows = [rows for rows, _ in parts]
        self.parts = torch.nn.ModuleList(model for _, model in parts)
        self._models = [model for _, model in parts]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size([sum(map(len, self.rows))])

    @property
    def num_outputs(self) -> int:
        return self._models[0].num_outputs

    @property
    def bounds(self) -> Tensor:
        """`batch x 2 x d`, if its parts are mfbo's."""
        first = cast(Tensor, self._models[0].bounds)
        return first.reshape(-1, *first.shape[-2:])[0].expand(*self.batch_shape, -1, -1)

    @property
    def target_fidelities(self) -> dict[int, float]:
        return target_fidelities_of(self._models[0])

    def subset_output(self, idcs: list[int]) -> "GatheredModel":
        return GatheredModel(
            [(rows, own.subset_output(idcs)) for rows, own in zip(self.rows, self._models, strict=True)]
        )

    def posterior(self, X: Tensor, *args: Any, **options: Any) -> Posterior:
        """At `q x d` points for all the models, or at `... x batch x q x d`."""
        X = X.expand(*X.shape[:-3], *self.batch_shape, -1, -1)
        each = [
            own.posterior(X[..., rows, :, :], *args, **options)
            for rows, own in zip(self.rows, self._models, strict=True)
        ]
        return _GatheredPosterior(
            each, torch.tensor([row for rows in self.rows for row in rows], device="cpu").argsort()
        )


class _GatheredPosterior(Posterior):
    def __init__(self, parts: Sequence[Posterior], order: Tensor) -> None:
        self._parts, self._order = cast(Sequence[GPyTorchPosterior], parts), order

    @property
    def device(self) -> torch.device:
        return self._parts[0].device

    @property
    def dtype(self) -> torch.dtype:
        return self._parts[0].dtype

    @property
    def mean(self) -> Tensor:
        return self._joined(lambda part: part.mean)

    @property
    def variance(self) -> Tensor:
        return self._joined(lambda part: part.variance)

    @cached_property
    def distribution(self) -> UnflooredNormal:
        """Of a single output."""
        covariance = self._joined(lambda part: part.distribution.covariance_matrix)
        return UnflooredNormal(self.mean.squeeze(-1), DenseLinearOperator(covariance))

    def quantile(self, value: Tensor) -> Tensor:
        return self._joined(lambda part: part.quantile(value))

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._joined(lambda part: part.rsample(sample_shape))

    def _joined(self, field: Callable[[GPyTorchPosterior], Tensor]) -> Tensor:
        return torch.cat([field(part) for part in self._parts], dim=-3)[..., self._order, :, :]
