"""The No-U-Turn sampler, through Pyro."""

import math

import torch
from torch import Tensor

from mfbo.inference.bfgs import Objective
from mfbo.inference.particles import Gaussian
from mfbo.numerics.random import Seed, forked, on_cpu

_WARM_UP = 120
_THINNING = 2


@on_cpu
def sample(target: Objective, shape: Gaussian, count: int, seed: Seed) -> tuple[Tensor, dict[str, float]]:
    """`count x batch x P` draws from one chain, and diagnostics.

    The chain runs in coordinates in which `shape` is standard, so a short warm-up is enough.
    """
    from pyro.infer.mcmc import MCMC, NUTS
    from pyro.ops import stats

    def potential(state: dict[str, Tensor]) -> Tensor:
        value = -target(shape.color(state["z"].to(shape.mean).unsqueeze(0))).sum().cpu()
        return value.where(value.isfinite(), math.inf)

    kernel = NUTS(potential_fn=potential, step_size=0.4, adapt_mass_matrix=False, max_tree_depth=6)
    start = {"z": torch.zeros_like(shape.mean, device="cpu")}
    chain = MCMC(kernel, _THINNING * count, _WARM_UP, initial_params=start, disable_progbar=True)
    with forked(seed), torch.enable_grad():
        chain.run()
    z = chain.get_samples()["z"].detach()
    diagnostics = {
        "r_hat": float(stats.split_gelman_rubin(z.unsqueeze(0)).max()),
        "effective_size": float(stats.effective_sample_size(z.unsqueeze(0)).abs().min()),
        "divergent_share": len(chain.diagnostics()["divergences"]["chain 0"]) / len(z),
    }
    return shape.color(z[::_THINNING].to(shape.mean)), diagnostics
