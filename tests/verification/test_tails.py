"""The stratified estimator, on a normal variable whose tails are known."""

import numpy as np
import pytest
from scipy.stats import norm

from mfbo.verification.tails import quantile_interval, share_above_zero, strata


def drawn(tail, correlation, offset, seed):
    """The weights, and the model's and the true values, which are both normal."""
    rng, ends = np.random.default_rng(seed), strata(tail, 50)
    predicted = norm.isf(rng.uniform(ends[:-1], ends[1:]))
    return (
        np.diff(ends),
        predicted,
        offset + correlation * predicted + (1 - correlation**2) ** 0.5 * rng.normal(size=50),
    )


@pytest.mark.parametrize("tail", [1e-12, 1e-3, 0.6])
@pytest.mark.parametrize("count", [4, 50, 2000])
def test_the_strata_cover_everything_and_one_ends_at_the_models_boundary(tail, count):
    ends = strata(tail, count)
    assert len(ends) == count + 1 and (np.diff(ends) > 0).all() and tail in ends
    assert ends[[0, -1]] == pytest.approx([0, 1])


@pytest.mark.parametrize("tail", [1e-6, 0.1])
@pytest.mark.parametrize(("correlation", "offset"), [(1, 0), (0.999, 0), (1, 0.5), (1, -0.5), (0.9, 0), (0, 0)])
def test_the_interval_holds_however_wrong_the_model_is(tail, correlation, offset):
    level = norm.isf(tail)
    truth, each = norm.sf(level - offset), (drawn(tail, correlation, offset, seed) for seed in range(300))
    found = [share_above_zero(weights, predicted - level, observed - level) for weights, predicted, observed in each]
    assert np.mean([own.interval[0] <= truth <= own.interval[1] for own in found]) >= 0.93
    if correlation > 0.99 or tail == 0.1:
        assert np.mean([own.value for own in found]) == pytest.approx(truth, rel=0.15)


def test_a_good_model_gives_a_narrow_interval_and_a_missing_run_widens_it():
    weights, predicted, observed = drawn(1e-6, 1, 0, 0)
    level = norm.isf(1e-6)
    whole = share_above_zero(weights, predicted - level, observed - level)
    assert whole.value == pytest.approx(1e-6) and 0.75e-6 < whole.interval[0] < whole.interval[1] < 1.3e-6
    observed[:5] = np.nan
    assert share_above_zero(weights, predicted - level, observed - level).interval[0] < whole.interval[0] - 0.2e-6


@pytest.mark.parametrize(("correlation", "offset"), [(1, 0.5), (0.9, 0), (0, 0)])
def test_a_quantiles_interval_holds(correlation, offset):
    intervals = [quantile_interval(*drawn(0.01, correlation, offset, seed), 0.01)[0] for seed in range(15)]
    assert sum(lower <= norm.isf(0.01) + offset <= upper for lower, upper in intervals) >= 14
