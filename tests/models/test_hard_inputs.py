"""Inputs that break libraries of this kind."""

import pytest
import torch

import mfbo
from mfbo.acquisition import ExceedanceSUR, MaxRateSUR, VarianceSUR
from mfbo.errors import DataWarning
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP
from mfbo.optim import choose_runs
from tests.support import at, close, column, grid, rand, randn, tensor


def curve(X):
    return (8 * X[..., :1]).sin() + X[..., 1:] * (X[..., :1] - 0.3).square()


def exact(X, Y, levels):
    return mfbo.fit(AutoregressiveGP(X, Y, torch.zeros_like(Y), levels=levels, bounds=tensor([[0], [1]])))


def next_run(model, levels):
    gain = VarianceSUR(model, at(grid(20), levels[-1]).to(model.bounds))
    (run,) = choose_runs(MaxRateSUR(gain, lambda X: 1 + X[..., -1]), model.bounds, levels=levels, seed=0)
    assert run.isfinite().all() and gain(run.view(1, 1, -1)).isfinite()
    return run


@pytest.mark.parametrize("additive", [False, True])
def test_no_variance_is_negative_and_no_criterion_is_nan_at_the_data(additive):
    levels = [1.0, 0.5, 0.25]
    X = torch.cat([at(column([0, 0.25, 0.5, 1]), level) for level in levels])
    model = mfbo.fit(AdditiveFidelityGP(X, curve(X), 0 * curve(X))) if additive else exact(X, curve(X), levels)
    everywhere = torch.cat([at(column([i / 20 for i in range(21)]), level) for level in levels])
    assert (model.posterior(everywhere).variance >= 0).all()
    targets = everywhere[-21:]
    for gain in (ExceedanceSUR(model, curve(X)[-1].item(), targets), VarianceSUR(model, targets, X_pending=X[:2])):
        for q in (1, 2):
            candidates = everywhere.unsqueeze(-2).repeat(1, q, 1).requires_grad_()
            value = gain(candidates)
            assert value.isfinite().all() and torch.autograd.grad(value.sum(), candidates)[0].isfinite().all()


def test_repeated_points_fit_and_unequal_exact_repeats_get_a_message():
    X, zeros = column([0.3, 0.3, 0.3 + 1e-10, 0.8]), column([0] * 4)
    close(mfbo.fit(KrigingGP(X, column([1, 1, 1, 2]), zeros)).posterior(X).mean, column([1, 1, 1, 2]))
    with pytest.warns(DataWarning, match=r"Rows \[0, 1, 2\].*deterministic"):
        model = KrigingGP(X, column([1, 1.3, 0.7, 2]), zeros)
    close(mfbo.fit(model).posterior(X).mean, column([1, 1, 1, 2]))


@pytest.mark.parametrize("noise", [0.0, None])
@pytest.mark.parametrize("outputs", [[3, 3, 3, 3, 3], [3, 3, 3, 1, 5], [3]])
def test_equal_outputs_or_a_single_run_give_a_model_and_a_next_run(outputs, noise):
    X, Y = tensor([[0.1, 0], [0.5, 0], [0.9, 0], [0.2, 1], [0.7, 1]])[: len(outputs)], column(outputs)
    model = AutoregressiveGP(X, Y, None if noise is None else 0 * Y, levels=[0, 1], bounds=tensor([[0], [1]]))
    close(mfbo.fit(model).posterior(X).mean, Y, atol=0.1)
    assert 0 <= next_run(model, [0, 1])[0] <= 1


def test_two_dear_runs_do_not_give_narrow_error_bars():
    def response(X):
        return (8 * X[:, :1]).sin() + X[:, 1:] * 3 * (X[:, :1] - 0.5).square()

    X, test = torch.cat([at(grid(40), 0), at(column([0.2, 0.8]), 1)]), at(grid(50), 1)
    posterior = exact(X, response(X), [0, 1]).posterior(test)
    assert ((posterior.mean - response(test)).abs() < 1.96 * posterior.variance.sqrt()).double().mean() >= 0.9


def test_levels_that_share_no_point_each_interpolate_their_runs():
    X = torch.cat([at(rand(n, 1, seed=n), level) for level, n in enumerate((30, 12, 6))])
    close(exact(X, curve(X), [0, 1, 2]).posterior(X).mean, curve(X), atol=1e-4)


def test_a_level_with_no_runs_has_wide_error_bars_and_gets_the_next_run():
    X = at(grid(12), 0)
    model = exact(X, curve(X), [0, 1])
    assert model.posterior(at(grid(12), 1)).variance.sqrt().min() > curve(X).std()
    assert next_run(model, [0, 1])[1] == 1


def test_each_level_has_its_own_noise_in_look_ahead_too():
    X = torch.cat([at(grid(60), 0), at(grid(10).repeat(3, 1), 1)])
    model = mfbo.fit(AutoregressiveGP(X, curve(X) + (0.5 - 0.499 * X[:, 1:]) * randn(90, 1), levels=[0, 1]))
    close(model.likelihood.noise.sqrt(), [0.5, 0.001], rtol=0.4)
    for level, noise in enumerate(model.likelihood.noise):
        x = tensor([[1.2, level]])
        variance = model.posterior(x).variance.squeeze()
        close(VarianceSUR(model, x, log=False)(x[None])[0], variance**2 / (variance + noise), rtol=1e-5)


def test_the_labels_of_the_levels_do_not_matter():
    X = torch.cat([at(rand(n, 1, seed=n), level) for level, n in enumerate((9, 6, 4))])
    means = []
    for labels in ([0, 0.5, 1], [16, 64, 256]):
        relabelled = torch.stack([X[:, 0], tensor(labels)[X[:, 1].long()]], dim=-1)
        means.append(exact(relabelled, curve(X), labels).posterior(at(grid(9), labels[-1])).mean)
    close(*means, atol=1e-9)


def test_the_variance_collapses_at_a_new_exact_run_far_from_the_origin():
    X, new = column([200, 220, 245, 300]), column([270])
    model = mfbo.fit(KrigingGP(X, (X / 20).sin(), 0 * X))
    after = model.condition_on_observations(new, (new / 20).sin())
    assert after.posterior(new).variance < 1e-8 * model.posterior(new).variance


def test_float32_levels_are_recognised_and_come_back_as_given():
    levels = [0.1, 0.3, 0.7]
    X = torch.cat([at(rand(5, 1, seed=i), level) for i, level in enumerate(levels)]).float()
    model = exact(X, curve(X), levels)
    close(model.posterior(X).mean, curve(X), atol=1e-3)
    assert model.levels == levels and next_run(model, levels)[1] in X[:, 1]


@pytest.mark.parametrize(
    ("X", "Y", "message"),
    [
        ([[0, 1], [1, 1.5]], [[0], [1]], "Row 1 of train_X has the fidelity 1.5"),
        ([[0, 1], [1, 2]], [[0], [float("nan")]], "Row 1 of train_Y holds nan"),
        ([[float("inf"), 1], [1, 2]], [[0], [1]], "Row 0 of train_X holds inf"),
        ([[0, 1], [1, 2]], [[0], [1], [2]], r"train_Y must have shape 2 x 1.*\(3, 1\)"),
        ([[0, 1], [1, 2]], [0, 1], "train_Y must have shape 2 x 1"),
    ],
)
def test_bad_data_get_an_error_that_names_the_value_or_row(X, Y, message):
    with pytest.raises(ValueError, match=message):
        AutoregressiveGP(tensor(X), tensor(Y), levels=[1, 2])


def test_predicting_between_levels_is_refused():
    with pytest.raises(ValueError, match="fidelity 1.5"):
        AutoregressiveGP(tensor([[0, 1], [1, 2]]), column([0, 1]), levels=[1, 2]).posterior(tensor([[0, 1.5]]))


def test_the_additive_model_extrapolates_to_a_step_of_zero():
    def response(X):
        return (4 * X[:, :1]).sin() + X[:, 1:].square() * (1 + X[:, :1])

    X, test = torch.cat([at(grid(8), h) for h in (0.8, 0.4, 0.2, 0.1)]), at(grid(15), 0)
    posterior = mfbo.fit(AdditiveFidelityGP(X, response(X), 0 * X[:, :1])).posterior(test)
    assert ((posterior.mean - response(test)).abs() < 3 * posterior.variance.sqrt()).all()
    close(posterior.mean, response(test), atol=0.03)
