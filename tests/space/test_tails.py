"""Distributions are tried before any run, and compared when a study is resumed."""

import contextlib
import json
import sqlite3
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import mfbo
from mfbo.errors import StudyError

needs_new_scipy = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="SciPy has these classes from 1.15")


def study_of(distribution, where, **options):
    inputs = {"x": distribution if where == "inputs" else (-1e3, 1e3), "y": (0, 1)}
    goal = mfbo.Exceedance(7, distribution=None if where == "inputs" else {"x": distribution})
    return mfbo.Study(inputs, goal=goal, budget=30, seed=0, inference="map", **options)


class Shifted:
    def __init__(self, mean):
        self.ppf, self.cdf = stats.norm(mean).ppf, stats.norm(mean).cdf


class Sampled:
    """It ignores the seed, as another release of a library in effect may."""

    def __init__(self, mean):
        self._mean, self._generator = mean, np.random.default_rng(next(SEEDS))

    def rvs(self, size, random_state):
        return self._generator.poisson(self._mean, size)


SEEDS = iter(range(1000))
WITH_QUANTILES = [
    pytest.param(lambda m: stats.Normal(mu=m), marks=needs_new_scipy),
    pytest.param(lambda m: stats.truncate(2 * stats.Normal() + m, lb=0), marks=needs_new_scipy),
    lambda m: stats.rv_histogram(([1, 2], [0, 1, m]), density=False),
    lambda m: stats.rv_discrete(values=([0, m], [0.5, 0.5]))(),
    lambda m: td.TransformedDistribution(td.Normal(torch.tensor(0.0).double(), 1.0), td.AffineTransform(m, 1.0)),
    Shifted,
]
SAMPLED = [
    Sampled,
    lambda m: td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Normal(torch.tensor([0.0, m]), 1.0)),
]


@pytest.mark.parametrize(
    ("make", "where"),
    [
        pytest.param(getattr(make, "values", [make])[0], where, marks=getattr(make, "marks", ()))
        for where, makers in (("inputs", WITH_QUANTILES), ("goal", WITH_QUANTILES + SAMPLED))
        for make in makers
    ],
)
def test_resuming_with_another_distribution_is_refused(tmp_path, make, where):
    path = tmp_path / "s.db"
    study_of(make(5), where, path=path).add({"x": 0 if where == "goal" else 5, "y": 0.5}, 1.0)
    assert len(study_of(make(5), where, path=path).trials) == 1
    for other in (make(6), make(50)):
        with pytest.raises(StudyError, match="(?s)different study.*x: stored a distribution"):
            study_of(other, where, path=path)


def test_the_dependence_between_sampled_inputs_is_compared(tmp_path):
    def study(correlation):
        joint = stats.multivariate_t([0, 0], [[1, correlation], [correlation, 1]], df=5)
        goal = mfbo.Exceedance(7, distribution=joint)
        return mfbo.Study({"x": (-9, 9), "y": (-9, 9)}, goal=goal, budget=30, path=tmp_path / "s.db")

    assert study(0.5).budget == study(0.5).budget
    with pytest.raises(StudyError, match="different study"):
        study(0.2)


def test_the_inputs_beside_such_a_distribution_are_compared_too(tmp_path):
    study_of(Shifted(5), "inputs", path=tmp_path / "s.db")
    assert mfbo.Study.load(tmp_path / "s.db", inputs={"x": Shifted(5), "y": (0, 1)}).budget == 30
    with pytest.raises(StudyError, match="inputs.y.high: stored 1.0, given 2.0"):
        mfbo.Study.load(tmp_path / "s.db", inputs={"x": Shifted(5), "y": (0, 2)})


def test_a_file_that_records_no_quantiles_opens_and_an_amendment_records_them(tmp_path):
    path = tmp_path / "s.db"
    study_of(Shifted(5), "inputs", path=path)
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        definition = json.loads(db.execute("SELECT definition FROM study").fetchone()[0])
        definition["inputs"] = {"kind": "supplied", "name": "inputs"}
        db.execute("UPDATE study SET definition = ?", (json.dumps(definition),))
    study_of(Shifted(5), "inputs", path=path).amend()
    with pytest.raises(StudyError, match="different study"):
        study_of(Shifted(50), "inputs", path=path)


class Faulty:
    def __init__(self, side, fault):
        self._side, self._fault, self.cdf = side, fault, stats.norm.cdf

    def ppf(self, shares):
        values = stats.norm.ppf(shares)
        is_far = self._side * values > 4
        if self._fault is None and is_far.any():
            raise RuntimeError("No convergence")
        return np.where(is_far, self._fault or 0, values)


@pytest.mark.parametrize("where", ["inputs", "goal"])
@pytest.mark.parametrize("fault", [np.nan, np.inf, 0.0, None])
@pytest.mark.parametrize(("side", "tail"), [(-1, "lower"), (1, "upper")])
def test_a_tail_that_gives_out_is_refused_before_a_file_is_made(tmp_path, side, tail, fault, where):
    with pytest.raises(ValueError, match=f"distribution of 'x'.*{tail} tail"):
        study_of(Faulty(side, fault), where, path=tmp_path / "s.db")
    assert not (tmp_path / "s.db").exists()


@pytest.mark.parametrize("where", ["inputs", "goal"])
@pytest.mark.parametrize("count", [stats.poisson(2), stats.geom(0.2), stats.zipf(6.6), stats.logser(0.6)])
def test_a_count_whose_farthest_quantiles_fail_is_accepted(count, where):
    assert all(np.isfinite(trial.params["x"]) for trial in study_of(count, where).ask(3))


def test_a_heavy_tail_with_no_cdf_is_refused_by_name():
    with pytest.raises(ValueError, match="'x'.*needs a cdf"):
        study_of(SimpleNamespace(ppf=stats.cauchy.ppf), "inputs")


def test_an_amendment_to_such_a_tail_is_refused():
    study = study_of(stats.norm(), "inputs")
    with pytest.raises(ValueError, match="distribution of 'x'.*upper tail"):
        study.amend(inputs={"x": stats.zipf(2), "y": (0, 1)})


@pytest.mark.slow
@pytest.mark.parametrize("count", [stats.poisson(2), td.Poisson(2.0), stats.geom(0.6)])
def test_a_count_and_a_normal_give_the_exact_probability(count):
    exact = stats.poisson(2) if isinstance(count, td.Poisson) else count
    truth = exact.pmf(np.arange(60)) @ stats.norm.sf(7 - np.arange(60))
    study = mfbo.Study({"a": count, "b": stats.norm()}, goal=mfbo.Exceedance(7), budget=23, seed=0)
    assert study.run(lambda a, b: a + b, progress=False).value == pytest.approx(truth, rel=0.03)
