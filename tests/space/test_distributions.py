import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import mfbo
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs
from mfbo.space.marginals import MOMENT_FAMILIES, with_moments

SCORES = torch.tensor([[-6.0], [-2.3], [0.1], [3.3], [6.0]], dtype=torch.float64)


def quantiles(distribution):
    z = SCORES[:, 0].numpy()
    return np.where(z > 0, distribution.isf(stats.norm.sf(z)), distribution.ppf(stats.norm.cdf(z)))


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (mfbo.Normal(3, 2), stats.norm(3, 2)),
        (td.Gumbel(3.0, 2.0), stats.gumbel_r(3, 2)),
        (td.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (td.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
        (td.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (td.HalfCauchy(torch.tensor(2.0).double()), stats.halfcauchy(scale=2)),
        *([(stats.Normal(mu=3, sigma=2), stats.norm(3, 2))] if hasattr(stats, "Normal") else []),
        *[(each, each) for each in (stats.truncnorm(-1, np.inf), stats.uniform(2, 3), stats.t(3), stats.poisson(4))],
    ],
)
def test_both_tails_are_right_for_an_inputs_own_distribution_and_for_the_goals(given, same):
    own, box = Inputs({"x": given}), Inputs({"x": (-1, 1)})
    for inputs, source in ((own, None), (box, [given])):
        found = inputs.to_user(Measure(source, inputs).at(SCORES))[:, 0].numpy()
        assert found == pytest.approx(quantiles(same), rel=2e-3, abs=1e-6)
    x = own.decode(own.from_unit(torch.tensor([0.9], dtype=torch.float64)))
    assert own.decode(torch.tensor(own.encode(x), dtype=torch.float64)) == pytest.approx(x, rel=1e-9)


@pytest.mark.parametrize("family", MOMENT_FAMILIES)
def test_a_family_gets_the_moments_asked_for(family):
    assert with_moments(family, 7, 2).stats() == pytest.approx((7, 4))


def test_a_distribution_that_searches_for_each_quantile_is_asked_for_few(monkeypatch):
    source, asked = stats.vonmises(2), []
    original = type(source.dist)._ppf
    monkeypatch.setattr(
        type(source.dist), "_ppf", lambda self, q, *a: asked.append(np.size(q)) or original(self, q, *a)
    )
    X = Measure([source], Inputs({"x": (-4, 4)})).sample(4096, 0)
    assert 0 < sum(asked) < 100 and float(X.std()) == pytest.approx(stats.vonmises_line(2).std(), rel=0.01)


@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (37, 3)])
def test_each_sample_point_has_an_equal_share(shape):
    table = np.random.default_rng(0).random(shape)
    X = Measure(table, Inputs({f"x{i}": (0, 1) for i in range(shape[1])})).sample(2**14, 0)
    rows, counts = X.unique(dim=0, return_counts=True)
    assert np.array_equal(rows, np.unique(table, axis=0))
    assert (counts / 2**14 * shape[0]).tolist() == pytest.approx([1] * shape[0], abs=0.05)


@pytest.mark.parametrize("where", ["inputs", "goal"])
def test_a_distribution_with_no_spread_is_refused_before_any_run(where):
    broken = stats.norm(0.5, 0)
    inputs, distribution = ({"x": broken}, None) if where == "inputs" else ({"x": (0, 1)}, [broken])
    with pytest.raises(ValueError, match="'x'.*scale"):
        mfbo.Study(inputs, goal=mfbo.Exceedance(0, distribution=distribution), budget=9)


def test_a_singular_normal_lies_on_its_line():
    source = stats.multivariate_normal([0, 1], [[1, 2], [2, 4]], allow_singular=True)
    a, b = Measure(source, Inputs({"a": (-9, 9), "b": (-19, 19)})).sample(256, 0).T
    assert b.tolist() == pytest.approx((2 * a + 1).tolist(), abs=1e-6) and a.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("source", "is_data"),
    [
        (td.Normal(torch.tensor(0.5, requires_grad=True), 0.1), True),
        (td.RelaxedBernoulli(torch.tensor(1.0), probs=0.3), False),
        (stats.truncnorm(-1, np.inf, 0.3, 0.1), True),
    ],
)
def test_whatever_is_stored_can_be_loaded(tmp_path, source, is_data):
    first = mfbo.Study(
        {"x": (0, 1), "y": stats.gumbel_r(1, 2)},
        goal=mfbo.Exceedance(0.5, distribution={"x": source}),
        budget=9,
        path=tmp_path / "s.db",
    )
    (trial,) = first.ask()
    loaded = mfbo.Study.load(tmp_path / "s.db", **{} if is_data else {"distribution": first.goal.distribution})
    assert loaded.trials == [trial] and loaded.inputs["y"].mean() == stats.gumbel_r(1, 2).mean()
