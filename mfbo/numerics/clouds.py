"""A search without slopes, for a batch of functions at once."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from torch import Tensor

from mfbo.numerics.linalg import concatenate, take_rows

Radius = TypeVar("Radius")


def shrinking_clouds(
    rate: Callable[[Tensor], Tensor],
    pool: Tensor,
    near: Callable[[Tensor, Radius], Tensor],
    radii: Iterable[Radius],
    leaders: int,
) -> tuple[Tensor, Tensor]:
    """`batch x n x d` points, with a cloud around the best so far for each radius, and the ratings of all.

    Args:
        rate: From points to `batch x n x k` ratings, of which the first is maximised.
        near: From so many `leaders` and a radius to a cloud.
    """
    ratings = rate(pool)
    for radius in radii:
        cloud = near(take_rows(pool, ratings[..., 0].topk(min(leaders, ratings.shape[-2])).indices), radius)
        pool, ratings = concatenate([pool, cloud], dim=-2), concatenate([ratings, rate(cloud)], dim=-2)
    return pool, ratings
