import pytest
import scipy.stats
import torch

import mfbo
from mfbo.space.distributions import Measure
from mfbo.space.inputs import Inputs

INPUTS = Inputs({"a": (-9, 9), "b": (-9, 9)})
COVARIANCE = [[1.0, 1.2], [1.2, 4.0]]


def moments(source):
    X = Measure(source, INPUTS).sample(8192, 0)
    return X.mean(dim=0), torch.cov(X.T, correction=0)


@pytest.mark.parametrize(
    "source",
    [
        mfbo.Normal([1, 2], [1, 2], correlation=[[1, 0.6], [0.6, 1]]),
        {("b", "a"): mfbo.Normal([2, 1], [2, 1], correlation=[[1, 0.6], [0.6, 1]])},
        scipy.stats.multivariate_normal([1, 2], COVARIANCE),
        torch.distributions.MultivariateNormal(torch.tensor([1.0, 2.0]), torch.tensor(COVARIANCE)),
        scipy.stats.multivariate_normal([1, 2], COVARIANCE).rvs(50_000, random_state=0),
    ],
)
def test_each_way_to_give_a_correlated_normal_has_its_moments(source):
    mean, covariance = moments(source)
    assert mean.tolist() == pytest.approx([1, 2], abs=0.06)
    assert covariance.flatten().tolist() == pytest.approx([1, 1.2, 1.2, 4], rel=0.06)


@pytest.mark.parametrize(
    ("source", "mean", "variance"),
    [
        ({"a": scipy.stats.expon()}, [1, 0], [1, 27]),
        ({"a": 3.0, "b": torch.distributions.Beta(2.0, 2.0)}, [3, 0.5], [0, 0.05]),
        ([mfbo.Normal(0, 2), torch.distributions.Uniform(0.0, 6.0)], [0, 3], [4, 3]),
    ],
)
def test_inputs_can_be_independent_fixed_or_left_uniform(source, mean, variance):
    found = moments(source)
    assert found[0].tolist() == pytest.approx(mean, abs=0.03)
    assert found[1].diagonal().tolist() == pytest.approx(variance, rel=0.05, abs=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mfbo.Levels("l", [1, 2], [0, 1]), "cost at 1 must be positive"),
        (lambda: mfbo.Levels("l", [1, 2], [2, 1]), "cheapest first"),
        (lambda: mfbo.Levels("l", [1, 1], [1, 2]), "listed twice"),
        (lambda: mfbo.Levels("l", [1, 2], [1]), "2 fidelity values but 1 costs"),
        (lambda: mfbo.Discretization("h", [1, 0.5], [1, -1]), "must be positive"),
        (lambda: mfbo.Discretization("cells", [10.5, 100], [1, 50]), "Finer must be dearer"),
        (lambda: mfbo.Discretization("h", bounds=(1, 0.1), costs=abs), "increasing order"),
        (lambda: mfbo.Precision("n", law=lambda t: t, resumes=True), "must decrease"),
        (lambda: mfbo.Real(0, 1, log=True), "positive bounds"),
        (lambda: mfbo.Integer(0.5, 3), "whole number"),
        (lambda: Measure({"c": 1.0}, INPUTS), "'c', which is not among"),
        (lambda: Measure(mfbo.Normal([0, 0, 0], 1), INPUTS), "must have 2 dimensions"),
    ],
)
def test_a_bad_definition_is_refused_with_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
