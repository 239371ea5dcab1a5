import pytest
import torch

import mfbo
from mfbo.errors import DataWarning
from mfbo.models import AutoregressiveGP, MultiLevelGP
from mfbo.problems import Forrester
from tests.support import at, close, data, grid, points, rand


def test_nested_exact_runs_give_the_autoregressive_models_posterior():
    X, Y = data("multi-level")
    model = mfbo.fit(MultiLevelGP(X.flip(0), Y.flip(0), levels=[1, 2], rho=1.3), starts=1)
    kernel = mfbo.kernels.AutoregressiveKernel([part.covar_module for part in model.parts], [1, 2]).double()
    kernel.rho.data.fill_(1.3)
    test = torch.cat([points("multi-level", 3), points("multi-level", 3, level=0)])
    ours, joint = model.posterior(test), AutoregressiveGP(X, Y, 0 * Y, kernel, levels=[1, 2]).posterior(test)
    close(ours.mean, joint.mean, atol=1e-6)
    close(ours.covariance_matrix, joint.covariance_matrix, atol=1e-7)


def test_partners_can_be_kept_out_of_the_level_below():
    X, Y = data("multi-level")
    model = MultiLevelGP(X, Y, levels=[1, 2], share_partners=False)
    close(model.parts[0].train_targets, Y[7:14, 0])
    close(model.parts[1].train_targets, Y[14:, 0] - Y[:7, 0])


def test_rho_is_estimated():
    X = torch.cat([at(grid(21), 1), at(grid(21)[::4], 2)])
    close(mfbo.fit(MultiLevelGP(X, Forrester().evaluate(X)[:, None], levels=[1, 2], rho=None)).rho, [2], atol=0.02)


def test_a_lone_run_is_reported_and_a_pair_can_be_conditioned_on():
    (X, Y), new = data("multi-level"), rand(1, 2, seed=5)
    with pytest.warns(DataWarning, match=r"Rows \[13\]"):
        model = MultiLevelGP(X[1:], Y[1:], levels=[1, 2])
    with pytest.raises(ValueError, match=r"Rows \[0\] of X have no run"):
        model.condition_on_observations(at(new, 2), Y[:1])
    after = model.condition_on_observations(torch.cat([at(new, 2), at(new, 1), X[:1]]), torch.cat([Y[3:5], Y[:1]]))
    close(after.posterior(torch.cat([at(new, 2), X[14:15]])).mean, Y[[3, 14]], atol=1e-6)
    assert model.unpaired == [13] and after.unpaired == []


def test_a_level_with_no_pair_has_wide_error_bars():
    X, Y = data("multi-level")
    model = mfbo.fit(MultiLevelGP(X[:14], Y[:14], levels=[1, 2]), starts=1)
    assert model.posterior(X[14:]).variance.sqrt().min() > Y[:14].std()
