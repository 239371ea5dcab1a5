"""The next (input, fidelity) pairs from an acquisition, through BoTorch's optimisers."""

from mfbo.optim.allocation import OnlineAllocation
from mfbo.optim.choose import choose_runs
from mfbo.optim.stacking import stacking_runs

__all__ = ["OnlineAllocation", "choose_runs", "stacking_runs"]
