"""A model to place an optimum with, that does not trust a few dear runs to rule an input out."""

import copy

from botorch.models.model import Model

from mfbo.kernels.priors import kriging_scales
from mfbo.models.autoregressive import AutoregressiveGP
from mfbo.space.columns import split_fidelity

_ENOUGH = 10  # Runs at a level, for each input.


def with_capped_lengthscales(model: Model, cap: float) -> Model:
    """The model, with a cap on the lengthscales of each difference between levels that has few runs.

    A few runs can make an input look irrelevant, and an answer would then be free to drift along it.
    The cap is in medians of the lengthscale's prior. The model passed in is left as it is.
    """
    keywords = getattr(model, "keywords", None) or {}
    is_plain_chain = keywords.get("ordered", True) and not (keywords.get("uses") or keywords.get("covar_module"))
    if not (isinstance(model, AutoregressiveGP) and is_plain_chain) or model.reverse or model.slopes is not None:
        return model
    side = split_fidelity(model.scales.side, model.fidelity_dim)[0]
    scales = kriging_scales(side, model.scales.output_range)
    longest = (cap * scales.reach * scales.side).unsqueeze(-2)
    result = model
    for i, level in enumerate(model.levels[1:], 1):
        few = (model.runs.X[..., model.fidelity_dim, None] == level).sum(dim=-2, keepdim=True) < _ENOUGH * side.shape[
            -1
        ]
        own = model.covar_module.kernels[i].base_kernel.lengthscale.detach()
        if (too_long := few & (own > longest)).any():
            result = copy.deepcopy(model) if result is model else result
            result.covar_module.kernels[i].base_kernel.lengthscale = longest.where(too_long, own)
    return result
