"""The distribution of one input, as an increasing map from its normal score, and correlated ones."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import optimize, special, stats
from torch import Tensor
from torch import distributions as td

FARTHEST_SCORE = 8.5
"""Beyond it lies a probability of 1e-17, which no question here can see."""

_COARSE_STEP, _SUBDIVISIONS = 0.5, 32
_LEAST_REACH = 6.0  # Beyond it lies a probability of 1e-9.

# SciPy finds these families' quantiles by adding up every term, so a far one would fill the memory, or never be found.
_SUMMED, _MOST_TERMS, _SUMMED_REACH = ("zipf", "betanbinom", "logser"), 1e4, 7.0

# Torch has no quantile function for some of these, and for others it loses the tails to rounding.
_SCIPY_TWINS: dict[type, Callable[[Any], Any]] = {
    td.Normal: lambda p: stats.norm(p("loc"), p("scale")),
    td.LogNormal: lambda p: stats.lognorm(p("scale"), scale=np.exp(p("loc"))),
    td.Uniform: lambda p: stats.uniform(p("low"), p("high") - p("low")),
    td.Gumbel: lambda p: stats.gumbel_r(p("loc"), p("scale")),
    td.Weibull: lambda p: stats.weibull_min(p("concentration"), scale=p("scale")),
    td.Exponential: lambda p: stats.expon(scale=1 / p("rate")),
    td.Gamma: lambda p: stats.gamma(p("concentration"), scale=1 / p("rate")),
    td.Chi2: lambda p: stats.chi2(p("df")),
    td.Beta: lambda p: stats.beta(p("concentration1"), p("concentration0")),
    td.StudentT: lambda p: stats.t(p("df"), p("loc"), p("scale")),
    td.Laplace: lambda p: stats.laplace(p("loc"), p("scale")),
    td.Cauchy: lambda p: stats.cauchy(p("loc"), p("scale")),
    td.HalfNormal: lambda p: stats.halfnorm(scale=p("scale")),
    td.Pareto: lambda p: stats.pareto(p("alpha"), scale=p("scale")),
    td.Poisson: lambda p: stats.poisson(p("rate")),
    td.Bernoulli: lambda p: stats.bernoulli(p("probs")),
}


def as_array(values: Any) -> np.ndarray:
    """Numbers, tensors on any device, or lists of either."""
    if isinstance(values, list | tuple):
        return np.array([as_array(value) for value in values])
    return np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values, dtype=float)


def cpu_copy(value: Any) -> Any:
    """A copy of a torch distribution, or of a part of one, with its tensors on the CPU and without gradients."""
    if isinstance(value, Tensor):
        return value.detach().cpu()
    if type(value) in (list, tuple):
        return type(value)(map(cpu_copy, value))
    if not isinstance(value, td.Distribution | td.Transform):
        return value
    twin = copy.copy(value)
    vars(twin).update({name: cpu_copy(part) for name, part in vars(twin).items()})
    return twin


class Normal:
    """A normal distribution over one input or several.

    Args:
        mean: The mean: a number, or one for each input.
        std: The standard deviation: a number, or one for each input.
        correlation: For several inputs, their `d x d` correlation matrix. By default they are independent.

    Examples:
        >>> study = mfbo.Study({"load": mfbo.Normal(100, 15)}, goal=mfbo.Exceedance(250.0), budget=20)
        >>> pair = mfbo.Normal([10, 20], 2, correlation=[[1, 0.8], [0.8, 1]])
        >>> pair.std.tolist()
        [2.0, 2.0]
    """

    def __init__(self, mean: Any, std: Any, *, correlation: Any = None) -> None:
        pair = np.broadcast_arrays(np.atleast_1d(as_array(mean)), np.atleast_1d(as_array(std)))
        self.mean, self.std = map(np.array, pair)
        if self.mean.ndim != 1 or not np.isfinite([self.mean, self.std]).all() or (self.std <= 0).any():
            raise ValueError(f"A Normal needs finite means and positive stds; got {mean!r} and {std!r}.")
        k = len(self.mean)
        self.correlation = np.eye(k) if correlation is None else as_array(correlation)
        c = self.correlation
        if c.shape != (k, k) or not np.allclose(c, c.T) or not np.allclose(c.diagonal(), 1):
            raise ValueError(f"correlation must be a symmetric {k} x {k} matrix with ones on its diagonal.")
        if np.linalg.eigvalsh(c)[0] <= 0:
            raise ValueError("correlation must be positive definite.")

    def __repr__(self) -> str:
        return f"Normal({self.mean.tolist()}, {self.std.tolist()}, correlation={self.correlation.tolist()})"


class Marginal:
    """One input's distribution. Each tail is computed from its own end, so that neither is lost to rounding.

    Args:
        source: Anything with SciPy's `ppf` and `cdf`, or `icdf` and `cdf`.

    Attributes:
        support: Its least and greatest value, which may be infinite.
        reach: The lowest and the highest score at which the source gives a quantile. Any beyond get that quantile.
    """

    def __init__(self, source: Any) -> None:
        self._lower_quantile = getattr(source, "ppf", None) or source.icdf
        self._upper_quantile = _method(source, "isf", "iccdf") or (lambda q: self._lower_quantile(1 - q.clip(1e-15)))
        self._below = getattr(source, "cdf", None)
        self.has_cdf = self._below is not None
        self._above = _method(source, "sf", "ccdf") or (lambda x: 1 - source.cdf(x))
        family = getattr(source, "dist", source)
        self.is_discrete = isinstance(family, stats.rv_discrete) or type(family).__name__ == "Binomial"
        self.is_log_normal = type(family) is type(stats.lognorm)
        self._is_summed = getattr(family, "name", None) in _SUMMED
        with np.errstate(all="ignore"):
            quartiles = self._source_quantile(np.array([-0.7, 0.0, 0.7]))
        if not np.isfinite(quartiles).all():
            raise ValueError("The distribution's parameters are not valid. A scale, for one, must be above zero.")
        self._median = quartiles[1]
        self.support = tuple(
            map(float, source.support() if callable(getattr(source, "support", None)) else (-math.inf, math.inf))
        )
        lower, upper = self._tail(-1), self._tail(1)
        self.reach = (-_COARSE_STEP * len(lower), _COARSE_STEP * len(upper))
        self._knots = np.unique([*lower, self._median, *upper])

    def check_tails(self) -> None:
        """Refuse a distribution whose quantiles give out at a probability that a study may be asked about."""
        for side, reach in zip(("lower", "upper"), map(abs, self.reach), strict=True):
            if reach < _LEAST_REACH:
                raise ValueError(
                    f"Its quantiles cannot be computed beyond a probability of {special.ndtr(-reach):.1g} in its "
                    f"{side} tail, and a study needs them to 1e-09. Truncate it, or give sample points to the goal."
                )

    def quantile(self, scores: np.ndarray) -> np.ndarray:
        """The values that have these normal scores."""
        return self._source_quantile(scores.clip(*self.reach))

    def _tail(self, sign: int) -> list[float]:
        """The quantiles at even steps of the score from the median, for as long as they are finite and in order."""
        values = [self._median]
        for score in sign * np.arange(_COARSE_STEP, FARTHEST_SCORE + 0.1, _COARSE_STEP):
            try:
                with np.errstate(all="ignore"):
                    (value,) = self._source_quantile(np.array([score]))
            except (ArithmeticError, RuntimeError, ValueError):
                break
            # A search for a quantile is only so exact, and near the end of a support that can put two out of order.
            slack = 1e-6 * abs(values[-1] - self._median)
            if not np.isfinite(value) or sign * (value - values[-1]) < -slack:
                break
            values.append(value)
            if self._is_summed and (value > _MOST_TERMS or score >= _SUMMED_REACH):
                break
        return values[1:]

    def _source_quantile(self, scores: np.ndarray) -> np.ndarray:
        tail = special.ndtr(-np.abs(scores))
        values, upper = np.empty(scores.shape), scores > 0
        values[upper] = self._upper_quantile(tail[upper])
        values[~upper] = self._lower_quantile(tail[~upper])
        return values

    def score(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `quantile`. It is infinite outside the support."""
        assert self._below is not None
        with np.errstate(all="ignore"):
            return np.where(
                values > self._median, -special.ndtri(self._above(values)), special.ndtri(self._below(values))
            )

    def quick_quantile(self, scores: np.ndarray) -> np.ndarray:
        """`quantile` from a table, since some distributions find each value by a search."""
        if self.is_discrete or not self.has_cdf:
            return self.quantile(scores)
        return np.interp(scores, *self._table)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """A few quantiles, and the scores of evenly spaced values between them."""
        knots = self._knots
        values = np.interp(np.arange((len(knots) - 1) * _SUBDIVISIONS + 1) / _SUBDIVISIONS, range(len(knots)), knots)
        scores = self.score(values)
        kept = np.isfinite(scores)
        return np.maximum.accumulate(scores[kept]), values[kept]


def _method(source: Any, *names: str) -> Any:
    return next((getattr(source, name) for name in names if hasattr(source, name)), None)


class _TorchColumn:
    """One entry of a torch distribution of independent entries, with SciPy's names."""

    def __init__(self, source: td.Distribution, column: int) -> None:
        self._source = source
        self._column = column

    def ppf(self, shares: np.ndarray) -> np.ndarray:
        return self._apply(self._source.icdf, shares.clip(1e-15))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        inside = self.ppf(np.array([0, 1 - 1e-15]))
        return self._apply(self._source.cdf, values.clip(*inside))

    def _apply(self, function: Callable[[Tensor], Tensor], values: np.ndarray) -> np.ndarray:
        shape = self._source.batch_shape
        given = torch.from_numpy(np.array(values, dtype=float)).reshape(-1, *[1] * len(shape)).expand(-1, *shape)
        return function(given).reshape(values.size, shape.numel())[:, self._column].numpy().reshape(values.shape)


def marginals_of(source: Any) -> list[Marginal] | None:
    """One for each dimension, if `source` is a distribution whose dimensions are independent and have quantiles."""
    while isinstance(source, td.Independent):
        source = source.base_dist
    if isinstance(source, Normal):
        is_independent = np.array_equal(source.correlation, np.eye(len(source.mean)))
        return marginals_of(stats.norm(source.mean, source.std)) if is_independent else None
    if type(source) in _SCIPY_TWINS:
        return marginals_of(_SCIPY_TWINS[type(source)](lambda name: as_array(getattr(source, name))))
    if isinstance(source, td.Distribution):
        try:
            columns = range(source.batch_shape.numel())
            return None if source.event_shape else [Marginal(_TorchColumn(cpu_copy(source), i)) for i in columns]
        except NotImplementedError:
            return None
    if isinstance(getattr(source, "dist", None), stats.rv_continuous | stats.rv_discrete):
        given = zip(*(a.ravel() for a in np.broadcast_arrays(0, *source.args, *source.kwds.values())), strict=True)
        count = len(source.args)
        return [
            Marginal(source.dist(*row[:count], **dict(zip(source.kwds, row[count:], strict=True)))) for _, *row in given
        ]
    return [Marginal(source)] if hasattr(source, "ppf") or hasattr(source, "icdf") else None


def with_moments(family: str, mean: float, std: float) -> Any:
    """The SciPy distribution of one of `MOMENT_FAMILIES` that has this mean and standard deviation."""
    if std <= 0 or (mean <= 0 and family not in ("normal", "gumbel")):
        raise ValueError(f"A {family} distribution cannot have the mean {mean:g} and the std {std:g}.")
    if family == "normal":
        return stats.norm(mean, std)
    if family == "gumbel":
        scale = std * math.sqrt(6) / math.pi
        return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
    if family == "gamma":
        return stats.gamma((mean / std) ** 2, scale=std**2 / mean)
    log_spread = math.log1p((std / mean) ** 2)
    if family == "lognormal":
        return stats.lognorm(math.sqrt(log_spread), scale=mean * math.exp(-log_spread / 2))
    shape = optimize.brentq(lambda k: math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k) - log_spread, 0.02, 1e7)
    return stats.weibull_min(shape, scale=mean / math.gamma(1 + 1 / shape))


MOMENT_FAMILIES = ("normal", "lognormal", "gumbel", "weibull", "gamma")


class Copula:
    """A Gaussian copula: each input has its own distribution, and their normal scores are correlated.

    Args:
        marginals: A univariate distribution for each input.
        correlation: The `d x d` correlation matrix of the normal scores. For two inputs, a number will do.

    Examples:
        >>> loads = mfbo.Copula([torch.distributions.LogNormal(0.0, 0.2), mfbo.Normal(5, 1)], 0.6)
        >>> goal = mfbo.Exceedance(9.0, distribution={("wind", "snow"): loads})
        >>> loads.correlation.tolist()
        [[1.0, 0.6], [0.6, 1.0]]
    """

    def __init__(self, marginals: Sequence[Any], correlation: Any) -> None:
        self.marginals = list(marginals)
        if np.ndim(correlation) == 0:
            correlation = [[1, correlation], [correlation, 1]]
        self.correlation = Normal(np.zeros(len(self.parts())), 1, correlation=correlation).correlation

    def __repr__(self) -> str:
        return f"Copula({self.marginals}, {self.correlation.tolist()})"

    def parts(self) -> list[Marginal]:
        """Each input's quantiles. Internal."""
        each = [marginals_of(marginal) or [] for marginal in self.marginals]
        if not each or any(len(own) != 1 for own in each):
            raise TypeError(f"A Copula takes a list of distributions of one variable each; got {self.marginals!r}.")
        return [own[0] for own in each]
