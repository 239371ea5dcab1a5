import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

from mfbo.designs import maximin_lhs, nested_lhs, nested_sobol


def is_latin(design):
    return all(len((column * len(design)).floor().unique()) == len(design) for column in design.T)


def test_a_maximin_design_is_latin_and_better_spread_than_the_best_of_200_random_ones():
    design = maximin_lhs(30, 3, seed=0)
    best = max(torch.pdist(torch.tensor(qmc.LatinHypercube(3, seed=s).random(30))).min() for s in range(200))
    assert is_latin(design) and torch.pdist(design).min() > 1.2 * best


def test_sizes_that_divide_give_a_latin_hypercube_at_every_level():
    assert all(map(is_latin, nested_lhs([60, 20, 10, 5], 2, seed=1)))


@pytest.mark.parametrize("make", [nested_lhs, nested_sobol])
@given(sizes=st.lists(st.integers(0, 12), min_size=1, max_size=4), d=st.integers(1, 3))
def test_any_sizes_give_nested_distinct_points_in_the_cube(make, sizes, d):
    designs = make(sizes, d, seed=0)
    assert [tuple(x.shape) for x in designs] == [(n, d) for n in sorted(sizes, reverse=True)]
    assert all(torch.equal(x, designs[0][: len(x)]) for x in designs)
    assert ((designs[0] >= 0) & (designs[0] <= 1)).all() and (torch.pdist(designs[0]) > 0).all()


def test_a_seed_fixes_the_design():
    assert torch.equal(maximin_lhs(8, 2, 3), maximin_lhs(8, 2, 3)) and not torch.equal(
        maximin_lhs(8, 2, 3), maximin_lhs(8, 2, 4)
    )


def test_a_huge_design_is_refused():
    with pytest.raises(ValueError, match="limited to 5,000"):
        maximin_lhs(10**6, 2)
