"""What a user's own surrogate and acquisition are told."""

from collections.abc import Callable
from dataclasses import dataclass

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor


@dataclass(frozen=True)
class Step:
    """A study's runs and budget when the next run is to be chosen, as BoTorch takes them.

    All tensors are in float64 on the study's device. In lockstep, `X`, `Y`, `Yvar` and `left` have a batch dimension.

    Attributes:
        X: `n x d`, the finished runs in the coordinates of `Study.model`, with any fidelity last.
        Y: `n x m`, their values as they were told, in the order of the study's outputs. Curves are left out.
        Yvar: Their noise variances, which are zero for exact runs. It is `None` if any is unknown.
        X_pending: `p x d` runs under way, or `None`.
        bounds: `2 x d`.
        target_fidelities: `{column: value}` of the fidelity that the question is about.
        cost: From `... x d` points to their `...` costs.
        left: The budget that is not yet spent or reserved.
        seed: Differs from step to step, and follows from the study's.
        dY: `n x m x d`, the slopes as `train_dY` takes them, if the study has `gradients`.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    X_pending: Tensor | None
    bounds: Tensor
    target_fidelities: dict[int, float]
    cost: Callable[[Tensor], Tensor]
    left: float | Tensor
    seed: int
    dY: Tensor | None = None


OwnSurrogate = Callable[[Step], Model]
OwnAcquisition = Callable[[Model, Step], AcquisitionFunction] | str
