import pytest
import torch

import mfbo
from mfbo import acquisition as acq
from mfbo.models import KrigingGP
from mfbo.numerics.random import sobol
from mfbo.numerics.screening import is_screening, screened
from tests.support import DEVICE


def points(n, seed):
    return sobol(n, 3, seed).to(DEVICE)


@pytest.mark.parametrize(("waves", "scale"), [(9, 1), (9, 1e-30), (9, 1e30), (0.5, 1)], ids=str)
def test_the_same_candidate_is_chosen_at_any_scale_and_for_a_nearly_singular_model(waves, scale):
    X = points(60, 0)
    Y = scale * (waves * X).sin().prod(dim=-1, keepdim=True)
    model, candidates = mfbo.fit(KrigingGP(X, Y, 0 * Y), starts=1), points(400, 1).unsqueeze(-2)
    for gain in (acq.VarianceSUR(model, points(200, 2)), acq.ExceedanceSUR(model, Y.median(), points(200, 2))):
        with torch.no_grad():
            rough, exact = screened(gain, candidates), gain(candidates)
        assert rough.topk(4).indices.equal(exact.topk(4).indices)
        assert float(rough.max()) == pytest.approx(float(exact.max()), abs=1e-6)
        if (waves, scale) == (9, 1):
            assert 1e-9 < (rough - exact).abs().median() < 1e-3


def test_rough_values_that_mislead_are_all_replaced():
    X = torch.linspace(0, 1, 300).double()
    assert screened(lambda x: -x if is_screening() else x, X).equal(X)
