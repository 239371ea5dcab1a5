"""Ever larger subsets of a model's points. A search on few is quick, and leaves the next little to do."""

import numpy as np
from torch import Tensor

from mfbo.fitting.protocols import Part
from mfbo.gp.runs import Sites
from mfbo.space.columns import level_weights

MANY_POINTS = 400
"""With more points than this, a fit begins on a subset."""

FIRST_STAGE = 160
_GROWTH = 2.8
FOR_VALUES = 5  # Beside slopes, one in so many rows is kept for values.
_FOR_EACH_COLUMN = 10


def stage_sizes(count: int, reached: int | None) -> list[int]:
    """How many points each stage has, up to `count`, after a fit that has `reached` so many."""
    if count <= MANY_POINTS:
        return [count]
    least, sizes = reached or FIRST_STAGE, [count]
    while sizes[0] > _GROWTH * least * 1.3:
        sizes.insert(0, round(sizes[0] / _GROWTH))
    return sizes if reached else [FIRST_STAGE, *sizes]


def balanced_size(model: Part) -> int:
    """How many points a search from several starts should see, where one mesh has nearly all and the target has none.

    To fit that mesh a little better, a search would lend its error a part of the response, which the target then lacks.
    The other meshes are too few to object, unless the search sees them in proportion.
    """
    sites = model.sites()
    if not getattr(model, "extrapolates", False) or sites.merged.X.dim() > 2 or sites.slopes is not None:
        return sites.rows
    rest = sites.count - int(_levels(model, sites).bincount().max())
    size = 2 * rest + _FOR_EACH_COLUMN * sites.merged.X.shape[-1]
    return size if rest and sites.count > _GROWTH * size else sites.count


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
    """About so many of a model's sites, shared between its levels, each with all its replicates.

    Any slopes take most of that number. They are those of the runs that matter most, whose values are kept too.
    """
    sites = model.sites()
    if count >= sites.rows:
        return sites
    slopes, sloped = sites.slopes and sites.slopes.first(count - min(sites.count, count // FOR_VALUES)), []
    if slopes is not None:
        sloped, count = sites.labels[slopes.runs].tolist(), max(0, count - slopes.values.shape[-2:].numel())
    rows = np.flatnonzero(np.isin(sites.labels, thinned(_levels(model, sites).cpu().numpy(), count) + sloped))
    return model.scales.sites_of(sites.runs.rows(rows.tolist()), slopes)


def _levels(model: Part, sites: Sites) -> Tensor:
    """The position of each site's level."""
    X, noise = sites.merged.X.reshape(-1, *sites.merged.X.shape[-2:])[0], model.noise_model
    return level_weights(X, noise.levels.to(X), noise.fidelity_dim, False).argmax(dim=-1)
