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
    maximised: int = 1,
) -> tuple[Tensor, Tensor]:
    """`batch x n x d` points, with a cloud around the best so far for each radius, and the ratings of all.

    Args:
        rate: From points to `batch x n x k` ratings, of which the first few are each `maximised`.
        near: From so many `leaders` of each, in turns, and a radius to a cloud.
    """
    ratings = rate(pool)
    for radius in radii:
        rows = ratings[..., :maximised].topk(min(leaders, ratings.shape[-2]), dim=-2).indices
        cloud = near(take_rows(pool, rows.flatten(-2)), radius)
        pool, ratings = concatenate([pool, cloud], dim=-2), concatenate([ratings, rate(cloud)], dim=-2)
    return pool, ratings
