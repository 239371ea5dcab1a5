"""What the models with a fidelity column share."""

from typing import Any

from botorch.exceptions import UnsupportedError
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from mfbo.models.base import CoreGP


def checked_fidelity_dim(fidelity_dim: int, X: Tensor) -> int:
    """The fidelity column's position, counted from the left."""
    d = X.shape[-1]
    if d < 2:
        raise ValueError(f"train_X needs at least one input beside its fidelity column; got shape {tuple(X.shape)}.")
    if not -d <= fidelity_dim < d:
        raise ValueError(f"fidelity_dim={fidelity_dim} is not one of the {d} columns of train_X.")
    return fidelity_dim % d


class MultiFidelityGP(CoreGP):
    """A model with one fidelity column, `fidelity_dim`, and a `target` value in it."""

    fidelity_dim: int
    target: float

    @property
    def target_fidelities(self) -> dict[int, float]:
        return {self.fidelity_dim: self.target}

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **kwargs: Any) -> dict[str, Any]:
        features = kwargs.pop("fidelity_features", None) or []
        if len(features) > 1:
            raise UnsupportedError(f"{cls.__name__} takes one fidelity feature; got {features}.")
        return super().construct_inputs(training_data, **({"fidelity_dim": features[0]} if features else {}) | kwargs)
