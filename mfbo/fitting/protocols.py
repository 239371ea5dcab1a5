"""What `fit` needs of a model."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.nn import Parameter

from mfbo.core.description import Description
from mfbo.fitting.hyperparameters import Hyperparameters
from mfbo.gp.conditioning import Process
from mfbo.gp.noise import LevelNoise
from mfbo.gp.runs import Runs, Sites
from mfbo.gp.scales import DataScales
from mfbo.kernels.binding import Values


class Part(Protocol):
    """One Gaussian process, whose hyperparameters are fitted together.

    Attributes:
        samples: An ensemble's raw parameters, `samples x batch x P`, or `None` for a point estimate.
        fit_state: What one fit leaves for the next: the curvature, which is on the CPU, the number of points
            that it was learned on, and the particles.
    """

    samples: Tensor | None
    fit_state: dict[str, Any]
    fit_diagnostics: dict[str, float]
    scales: DataScales

    @property
    def runs(self) -> Runs: ...

    @property
    def noise_model(self) -> LevelNoise: ...

    def set_runs(self, runs: Runs) -> None: ...

    def sites(self) -> Sites: ...

    def hyperparameters(self) -> Hyperparameters: ...

    def process_family(self) -> Callable[[Values], Process]: ...

    def description(self) -> Description | None: ...

    def named_parameters(self) -> Iterator[tuple[str, Parameter]]: ...

    def to(self, like: Tensor, /) -> Any: ...


@runtime_checkable
class Fittable(Protocol):
    """A model made of one or more parts, which are fitted in turn."""

    fit_diagnostics: dict[str, float]

    @property
    def has_fantasies(self) -> bool: ...

    def parts_to_fit(self) -> Sequence[Part]: ...

    def prepare_fit(self) -> None:
        """Bring what the likelihoods hold fixed up to date with the runs and the starting values."""

    def refine(self, index: int, /) -> bool | Tensor:
        """Update what a part's likelihood holds fixed, and say whether to fit that part again, or which of a batch."""

    def eval(self) -> Any: ...

    def to(self, device: torch.device, /) -> Any: ...


@runtime_checkable
class SeveralOutputs(Protocol):
    """A model that has a `Fittable` one for each output."""

    def fit_outputs(self, *args: Any, **options: Any) -> None:
        """Fit each, with the arguments of `fit`."""
