"""Levels under Ax, which puts a choice such as [1, 2, 4] on a logarithmic scale without telling the model."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from mfbo.kernels.autoregressive import checked_levels


def levels_on_data_scale(
    fidelity: Tensor, options: Mapping[str, Sequence[float]], is_step: bool
) -> dict[str, list[float]]:
    """The options that name levels, as base-10 logarithms if the runs' fidelities are those, and otherwise none.

    Args:
        options: The model's keyword arguments.
        is_step: Whether the fidelity is a step size. Its logarithm would be read as another step, so it is refused.
    """
    levels = [] if options.get("levels") is None else checked_levels(options["levels"])
    logarithms = [math.log10(level) for level in levels if level > 0]
    is_logged = len(logarithms) == len(levels) and _all_among(fidelity, logarithms) and not _all_among(fidelity, levels)
    if is_step and (is_logged or (fidelity < 0).any()):
        raise ValueError(
            "The fidelity must be a step size, but it is negative or the logarithm of one. In Ax, give its parameter "
            "log_scale=False."
        )
    if not is_logged:
        return {}
    unlinked = {"unlinked": [math.log10(level) for level in options["unlinked"]]} if "unlinked" in options else {}
    return {"levels": logarithms, **unlinked}


def _all_among(values: Tensor, levels: Sequence[float]) -> bool:
    return bool(torch.isclose(values.unsqueeze(-1), values.new_tensor(levels), rtol=1e-6).any(dim=-1).all())
