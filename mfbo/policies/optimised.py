"""Criteria that BoTorch's own `optimize_acqf` maximises, before a study's search keeps the run within its limits."""

from typing import cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from mfbo.acquisition.rate import Wrapper

# As in BoTorch's tutorials on multi-fidelity optimisation. With listed levels, each has a search of its own.
_IN_A_BOX, _AT_EACH_LEVEL = (10, 512), (5, 128)
# The tutorials save memory by climbing from five starts at a time, which finds the same points in twice the time.
_OPTIONS: dict[str, bool | float | int | str] = {"batch_limit": 10, "init_batch_limit": 32, "maxiter": 200}


class ByBotorch(Wrapper):
    """Asks a study to maximise a criterion of single runs with BoTorch's tutorials' settings."""

    def forward(self, X: Tensor) -> Tensor:
        return self.gain(X)


class GivenFantasies(Wrapper):
    """A one-shot criterion as one of single runs. Its further points stay where they suited the best run."""

    def __init__(self, gain: OneShotAcquisitionFunction, further: Tensor) -> None:
        super().__init__(gain)
        self._further = further

    def forward(self, X: Tensor) -> Tensor:
        return self.gain(torch.cat([X, self._further.expand(*X.shape[:-2], -1, -1)], dim=-2))


def optimised(
    acquisition: AcquisitionFunction, bounds: Tensor, levels: list[float] | None
) -> tuple[AcquisitionFunction, Tensor]:
    """A criterion of single runs, and BoTorch's best runs for it, one for each of any levels of the last column."""
    inner = acquisition.gain if isinstance(acquisition, ByBotorch) else acquisition
    restarts, samples = _IN_A_BOX if levels is None or len(levels) == 1 else _AT_EACH_LEVEL
    found = [
        optimize_acqf(inner, bounds, 1, restarts, samples, dict(_OPTIONS), fixed_features=fixed, return_full_tree=True)
        for fixed in ([None] if levels is None else [{bounds.shape[-1] - 1: level} for level in levels])
    ]
    runs = torch.stack([points[0] for points, _ in found])
    if not isinstance(inner, OneShotAcquisitionFunction):
        return inner, runs
    best = max(found, key=lambda pair: float(cast(Tensor, pair[1])))[0]
    return GivenFantasies(inner, best[1:]), runs
