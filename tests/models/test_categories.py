import pytest
import torch

import mfbo
from mfbo.models import AdditiveFidelityGP, AutoregressiveGP, KrigingGP, NonlinearGP
from tests.support import at, close, grid, rand, tensor


def data():
    """Categories 0 and 2 share one curve, and 1 and 3 another. Those from 2 on have few runs."""
    X = torch.cat([at(grid(n), category) for category, n in enumerate((10, 10, 3, 3))])
    return X, truth(X)


def truth(X):
    return torch.where(X[:, 1:] % 2 == 0, (9 * X[:, :1]).sin(), (7 * X[:, :1]).cos())


def test_the_kernel_learns_which_categories_are_alike_whatever_their_order():
    (X, Y), where, order = data(), at(grid(30), 2), tensor([3, 0, 1, 2])
    model = mfbo.fit(KrigingGP(X, Y, 0 * Y, categorical_features=[1]))
    assert (model.posterior(where).mean - truth(where)).abs().max() < 0.25

    def shuffled(X):
        return torch.stack([X[:, 0], order[X[:, 1].long()]], dim=-1)

    other = mfbo.fit(KrigingGP(shuffled(X), Y, 0 * Y, categorical_features=[1]))
    close(other.posterior(shuffled(where)).mean, model.posterior(where).mean, rtol=0, atol=0.03)


@pytest.mark.filterwarnings("ignore::mfbo.errors.FitWarning")
@pytest.mark.parametrize("cls", [AutoregressiveGP, NonlinearGP, AdditiveFidelityGP])
@pytest.mark.slow
def test_every_model_takes_them_with_gradients_samples_and_several_outputs(cls):
    X, Y = data()
    X = torch.cat([torch.arange(len(X)).to(X).unsqueeze(-1) % 2 + 1, X], dim=-1)
    model = cls(X, torch.cat([Y, -Y], dim=-1), 0 * Y, levels=[1, 2], fidelity_dim=0, categorical_features=[-1])
    mfbo.fit(model, "smc", samples=8, starts=1)
    assert torch.autograd.gradcheck(
        lambda u: model.posterior(torch.cat([X[:2, :1], u, X[:2, 2:]], dim=-1)).mean,
        rand(2, 1).requires_grad_(),
        atol=1e-4,
    )


def test_what_would_order_them_is_refused():
    X, Y = data()
    with pytest.raises(ValueError, match="in an order"):
        KrigingGP(X, Y, categorical_features=[1], trend="linear")
    with pytest.raises(ValueError, match="Column 0 is categorical"):
        KrigingGP(X, Y, categorical_features=[0])
