import numpy as np
import pytest

from mfbo.gp.slope_checks import short_step, wrong_slopes

SIDE = np.array([1.0, 10.0, 1.0, 2.0])


def runs(n=10, seed=0, has_a_short_step=True):
    rng = np.random.default_rng(seed)
    unit, frequencies = rng.random((n, 4)), rng.normal(0, 1.2, (4, 3))
    unit[2] = unit[0] + short_step(4) if has_a_short_step else unit[2]
    return unit * SIDE, np.sin(unit @ frequencies).sum(axis=-1), np.cos(unit @ frequencies) @ frequencies.T / SIDE


@pytest.mark.parametrize(
    ("spoil", "inputs", "slip"),
    [
        (lambda dY: dY * [1, -1, 1, 1], (1,), "sign"),
        (lambda dY: dY * [-1, 1, 1, -1], (0, 3), "sign"),
        (lambda dY: dY * [1, 0, 1, 1], (1,), "zero"),
        (lambda dY: -dY, (0, 1, 2, 3), "sign"),
        (lambda dY: dY * [1, 1, 57.3, 1], (2,), "unit"),
        (lambda dY: dY / 1000, (0, 1, 2, 3), "unit"),
        (lambda dY: dY[:, [2, 1, 0, 3]], (0, 2), "order"),
        (lambda dY: dY[:, ::-1], (0, 1, 2, 3), "order"),
    ],
)
def test_a_slip_is_named_from_ten_runs_and_stays_named(spoil, inputs, slip):
    X, y, dY = runs(50)
    for n in (10, 50):
        assert [each[:2] for each in wrong_slopes(X[:n], y[:n], spoil(dY)[:n], SIDE, True)] == [(inputs, slip)]


def test_an_input_that_does_not_matter_may_have_a_slope_of_zero():
    X, y, dY = runs()
    wider = np.column_stack([X, np.random.default_rng(1).random(10)]), y, np.pad(dY, ((0, 0), (0, 1)))
    assert wrong_slopes(*wider, np.append(SIDE, 1), True) == []


def test_the_factor_of_a_unit_is_found():
    X, y, dY = runs()
    assert wrong_slopes(X, y, dY * [1, 1, 57.3, 1], SIDE, True)[0].factor == pytest.approx(57.3, rel=0.05)


def test_the_slopes_of_another_response_are_all_distrusted():
    X = 0.5 + 0.02 * np.random.default_rng(0).random((20, 4))
    found = wrong_slopes(X, X @ [1, -2, 0.5, 1], np.tile([-0.3, 1.1, 2.3, -2.2], (20, 1)), np.ones(4), True)
    assert {i for each in found for i in each.inputs} == {0, 1, 2, 3}


@pytest.mark.parametrize("has_a_short_step", [True, False])
def test_right_slopes_are_not_accused_even_if_inexact_or_partly_unknown(has_a_short_step):
    for seed in range(10):
        X, y, dY = runs(25, seed, has_a_short_step)
        rng = np.random.default_rng(seed)
        for told in (dY, dY * rng.normal(1, 0.03, dY.shape), np.where(rng.random(dY.shape) < 0.2, np.nan, dY)):
            assert wrong_slopes(X, y, told, SIDE, True) == []


def test_a_search_that_closes_in_on_a_flat_minimum_is_not_accused():
    X = np.outer(0.67 ** np.arange(30), [1.0, -0.6, 0.8, 0.5])
    for offset in (0.0, -1.0):
        assert wrong_slopes(X, (X**4).sum(axis=-1) + offset, 4 * X**3, np.ones(4), True) == []
