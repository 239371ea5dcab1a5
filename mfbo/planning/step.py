"""What a user's own surrogate and acquisition are told."""

from collections.abc import Callable
from dataclasses import dataclass

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor


@dataclass(frozen=True)
class Step:
    """The state of a study when the next run is to be chosen, as tensors that BoTorch takes.

    A study passes it to your own `surrogate` and `acquisition`. All tensors are in float64 on the study's device. In
    `run_lockstep`, `X`, `Y`, `Yvar` and `left` have a leading batch dimension.

    Attributes:
        X: The `n x d` finished runs, in the coordinates of `Study.model` and with any fidelity last.
        Y: Their `n x m` values as they were reported, in the order of the study's outputs. Curves are left out.
        Yvar: Their `n x m` noise variances, which are zero for exact runs. It is `None` if any variance is unknown.
        X_pending: The `p x d` runs that are under way, or `None`.
        bounds: The `2 x d` bounds.
        target_fidelities: The fidelity that the goal is about, as `{column: value}`.
        cost: A function from `... x d` points to their costs, of shape `...`.
        left: The part of the budget that is not yet spent or reserved.
        seed: A seed that is derived from the study's, and differs from step to step.
        dY: The `n x m x d` gradients in the form of `train_dY`, if the study has `gradients`.

    Examples:
        >>> def acquisition(model, step):
        ...     print(tuple(step.X.shape), round(step.left))
        ...     return mfbo.acquisition.PlugInExpectedImprovement(model, maximize=False, X_pending=step.X_pending)
        >>> study = mfbo.Study({"x": (0, 1)}, goal=mfbo.Minimize(), budget=9, initial=4, acquisition=acquisition)
        >>> for trial in study.ask(4):
        ...     study.tell(trial, (trial.params["x"] - 0.3) ** 2)
        >>> trials = study.ask()
        (4, 1) 5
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
