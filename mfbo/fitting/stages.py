"""Ever larger subsets of a model's points. A search on few is quick, and leaves the next little to do."""

import numpy as np

from mfbo.fitting.protocols import Part
from mfbo.gp.runs import Sites
from mfbo.space.columns import level_weights

MANY_POINTS = 400
"""With more points than this, a fit begins on a subset."""

FIRST_STAGE = 160
_GROWTH = 2.8


def stage_sizes(count: int, reached: int | None) -> list[int]:
    """How many points each stage has, up to `count`, after a fit that has `reached` so many."""
    if count <= MANY_POINTS:
        return [count]
    least, sizes = reached or FIRST_STAGE, [count]
    while sizes[0] > _GROWTH * least * 1.3:
        sizes.insert(0, round(sizes[0] / _GROWTH))
    return sizes if reached else [FIRST_STAGE, *sizes]


def thinned(groups: np.ndarray, count: int) -> list[int]:
    """About `count` rows, given each row's group. The groups that have few rows keep them all."""
    members = sorted((np.flatnonzero(groups == group) for group in np.unique(groups)), key=len)
    rows: list[int] = []
    for index, own in enumerate(members):
        share = min(len(own), (count - len(rows)) // (len(members) - index))
        # At random, since every k-th point of a Sobol sequence or a grid can miss most of the box.
        rows += np.random.default_rng(0).permutation(own)[:share].tolist()
    return sorted(rows)


def some_sites(model: Part, count: int) -> Sites:
    """About so many of a model's sites, shared between its levels, each with all its replicates."""
    sites, noise = model.sites(), model.noise_model
    if count >= sites.count:
        return sites
    X = sites.merged.X.reshape(-1, *sites.merged.X.shape[-2:])[0]
    levels = level_weights(X, noise.levels.to(X), noise.fidelity_dim, False).argmax(dim=-1)
    rows = np.flatnonzero(np.isin(sites.labels, thinned(levels.cpu().numpy(), count)))
    return model.scales.sites_of(sites.runs.rows(rows.tolist()))
