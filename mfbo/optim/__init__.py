"""The next (input, fidelity) pairs from an acquisition, through BoTorch's optimisers."""

from mfbo.optim.choose import choose_runs

__all__ = ["choose_runs"]
