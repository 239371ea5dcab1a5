"""Observation noise: known, zero, or inferred with one variance per level."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from gpytorch import Module
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from mfbo.checks import one_of
from mfbo.core.polynomials import Polynomial
from mfbo.core.sketch import Sketch
from mfbo.gp.runs import Runs
from mfbo.kernels.binding import Values, current, log_scale
from mfbo.kernels.priors import LOG_100, Prior, Scales
from mfbo.numerics.matern import correlation
from mfbo.numerics.random import sobol
from mfbo.space.columns import level_weights, split_fidelity

_STD = 1.5  # Of the log variance: a noise standard deviation may differ twentyfold across the box.


class NoiseField(Module):
    """A Matérn 5/2 process added to the log noise variance (Stroh et al., section 2.3).

    It is known through its values at fixed anchors, whose whitened form `weights` is fitted or
    sampled with the other hyperparameters. So it needs no replicates, and uses any there are.
    """

    box: Tensor
    anchors: Tensor

    def __init__(self, box: Tensor) -> None:
        super().__init__()
        batch_shape, d = box.shape[:-2], box.shape[-1]
        count = min(16 + 8 * d, 64)
        anchors = torch.linspace(0, 1, count).unsqueeze(-1) if d == 1 else sobol(count, d, 0)
        self.register_buffer("box", box.clone())
        self.register_buffer("anchors", anchors.to(box), persistent=False)
        self.register_parameter("weights", torch.nn.Parameter(box.new_zeros(*batch_shape, count)))
        self.register_parameter("raw_lengthscale", torch.nn.Parameter(box.new_zeros(*batch_shape, 1, d)))
        self.register_constraint("raw_lengthscale", log_scale())

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        yield Prior(self, "weights", 0.0, 1.0)
        yield Prior(self, "raw_lengthscale", math.log(self.box.shape[-1]) / 2 - 0.7, 0.7)

    def bind(self, values: Values) -> Callable[[Tensor], Tensor]:
        """The function from `... x n x d` inputs to `... x n` factors on the variance."""
        box, lengthscale = self.box.to(torch.float64, copy=True), values(self, "raw_lengthscale")
        anchors = self.anchors.double() / lengthscale
        jitter = 1e-6 * torch.eye(anchors.shape[-2], dtype=box.dtype, device=box.device)
        root = torch.linalg.cholesky_ex(correlation(anchors, anchors, 2.5) + jitter).L
        coefficients = _STD * torch.linalg.solve_triangular(root.mT, values(self, "weights").unsqueeze(-1), upper=True)
        low, scale = box[..., :1, :], box.diff(dim=-2) * lengthscale
        return lambda inputs: (correlation((inputs - low) / scale, anchors, 2.5) @ coefficients).squeeze(-1).exp()


class LevelNoise(Module):
    """The noise variance of a new run, as a function of its fidelity.

    Where all of a level's runs have known noise, it is their mean. Otherwise it is the parameter
    `noise`, which exists only if some run's noise is inferred. Without that parameter, a level
    that has no runs takes the nearest one's.

    Args:
        levels: The fidelity values that have a variance of their own.
        fidelity_dim: Their column, or `None` for a single fidelity.
        kind: "input" multiplies the inferred variances by a `NoiseField` over `box`.
        continuous: Interpolate between the levels, which must then increase.
        converging: The levels are step sizes, and the prior ties near ones more closely.
    """

    levels: Tensor

    def __init__(
        self,
        runs: Runs,
        levels: Tensor,
        fidelity_dim: int | None,
        batch_shape: torch.Size,
        kind: str = "level",
        box: Tensor | None = None,
        continuous: bool = False,
        converging: bool = False,
    ) -> None:
        super().__init__()
        one_of(kind, ("level", "input"), "noise")
        self.runs, self.fidelity_dim, self.continuous, self.converging = runs, fidelity_dim, continuous, converging
        self.register_buffer("levels", levels)
        self._known_cache: tuple[Runs, torch.dtype, tuple[Tensor, Tensor]] | None = None
        self.inferred = bool((runs.share > 0).any())
        if self.inferred:
            self.register_parameter("raw_noise", torch.nn.Parameter(levels.new_zeros(*batch_shape, len(levels))))
            self.register_constraint("raw_noise", log_scale())
        self.field = NoiseField(box) if self.inferred and kind == "input" and box is not None else None

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        self.runs = Runs(*map(fn, self.runs))
        return super()._apply(fn, *args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._known_cache = None
        super()._load_from_state_dict(*args, **kwargs)

    @property
    def noise(self) -> Tensor:
        """The variance at each level, `batch x levels`."""
        return self._per_level(current, self.levels)

    def initialize(self, **kwargs: Any) -> Any:
        if "noise" in kwargs:
            if not self.inferred:
                raise ValueError("This model's noise is known. Build it with train_Yvar=None to set or infer it.")
            kwargs["raw_noise"] = torch.as_tensor(kwargs.pop("noise"), dtype=self.levels.dtype).to(self.levels).log()
        return super().initialize(**kwargs)

    def resize(self, count: int) -> None:
        """Make room to load a state that has `count` levels."""
        if count != len(self.levels):
            self.levels, self._known_cache = self.levels.new_zeros(count), None
            if self.inferred:
                self.raw_noise.data = self.levels.new_zeros(*self.raw_noise.shape[:-1], count)

    def default_priors(self, scales: Scales) -> Iterator[Prior]:
        """The correlated log-normal prior, which is what gives a level with no runs a variance.

        A coarse level's "noise" includes whatever is too rough for the kernel. If all levels are
        equally correlated, that leaks into the target's. So for step sizes the correlation is 0.9
        at their typical distance, a third of the range, and tends to one as they approach.
        """
        correlation: Tensor | float = 0.9
        if self.converging:
            steps = self.levels.double() / self.levels.max().clamp_min(1e-30)
            correlation = 0.9 ** (3 * (steps - steps.unsqueeze(-1)).abs()).clamp_min(1e-9)
        yield Prior(
            self, "raw_noise", 2 * (scales.output_range / 100).log().unsqueeze(-1), LOG_100, correlation, wall=10.0
        )
        if self.field is not None:
            yield from self.field.default_priors(scales)

    def bind(self, values: Values) -> Callable[[Tensor], Tensor]:
        """The function from `... x n x d` points to `... x n` variances, in float64."""
        if not self.inferred and self.runs.known.is_cpu and not self.runs.known.any():
            return lambda X: X.new_zeros(X.shape[:-1])
        levels = self.levels.to(torch.float64, copy=True)
        variances = self._per_level(values, levels).unsqueeze(-2)
        if self.field is None:
            return lambda X: (self._weights(X, levels) * variances).sum(dim=-1)
        factor, known = self.field.bind(values), self._known_levels(levels)[1].unsqueeze(-2)

        def varying(X: Tensor) -> Tensor:
            inputs = X if self.fidelity_dim is None else split_fidelity(X, self.fidelity_dim)[0]
            return (self._weights(X, levels) * variances * torch.where(known, 1.0, factor(inputs)[..., None])).sum(-1)

        return varying

    @property
    def is_linear(self) -> bool:
        """Whether the variance at a point is linear in the parameters."""
        return self.field is None

    def describe(self, sketch: Sketch) -> list[Polynomial]:
        """The parameters, for the core."""
        return sketch.values(self, "raw_noise", 1) if self.inferred else []

    def is_inferred(self, X: Tensor) -> Tensor:
        """Whether a new run at each point would have its noise inferred, `... x n`."""
        free = self._known_levels(self.levels)[1].logical_not() & self.inferred
        return (self._weights(X, self.levels) * free.unsqueeze(-2)).sum(dim=-1) > 0

    def forward(self, *params: Any, shape: torch.Size | None = None, noise: Tensor | None = None) -> DiagLinearOperator:
        """GPyTorch's interface. Without points, or at the training points, this is the runs' own noise."""
        if noise is not None:
            return DiagLinearOperator(noise)
        runs = self.runs
        X = (params[0][0] if isinstance(params[0], list | tuple) else params[0]) if params else None
        if X is None and shape is not None and shape[-1] != runs.X.shape[-2]:
            if self.fidelity_dim is not None:
                raise ValueError("The noise depends on the level, so pass the points: likelihood(distribution, X).")
            X = runs.X.new_zeros(shape[-1], runs.X.shape[-1]) + runs.X.mean(dim=-2, keepdim=True)
        variance = self.bind(lambda module, name: current(module, name).double())
        if X is None or (X.shape == runs.X.shape and torch.equal(X, runs.X)):
            return DiagLinearOperator((runs.known + runs.share * variance(runs.X.double())).to(runs.X))
        return DiagLinearOperator(variance(X.double()).to(X))

    def _weights(self, X: Tensor, levels: Tensor) -> Tensor:
        return level_weights(X, levels, self.fidelity_dim, self.continuous)

    def _known_levels(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Each level's mean known variance, and whether it has runs, all with known noise."""
        cache = self._known_cache
        if cache is None or cache[0] is not self.runs or cache[1] != levels.dtype:
            cache = self._known_cache = (self.runs, levels.dtype, self._summarise_known(levels))
        return cache[2]

    def _summarise_known(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        X, _, known, share = (t.detach().to(levels) for t in self.runs)
        weights = self._weights(X, levels)
        weights = weights * (weights > 1e-5) * self.runs.present.to(levels).unsqueeze(-1)
        count = weights.sum(dim=-2)
        mean = (weights * known.unsqueeze(-1)).sum(dim=-2) / count.clamp_min(1e-5)
        return mean, (count > 0) & ((weights * share.unsqueeze(-1)).sum(dim=-2) == 0)

    def _per_level(self, values: Values, levels: Tensor) -> Tensor:
        mean, is_known = self._known_levels(levels)
        if self.inferred:
            return torch.where(is_known, mean, values(self, "raw_noise"))
        order = torch.arange(len(levels), device=levels.device)
        distance = torch.where(is_known.unsqueeze(-2), (order.unsqueeze(-1) - order).abs(), math.inf)
        mean, nearest = torch.broadcast_tensors(mean, distance.argmin(dim=-1))
        return mean.gather(-1, nearest)


class LevelLikelihood(GaussianLikelihood):
    """A Gaussian likelihood whose `noise` has one entry per level."""

    def __init__(self, noise: LevelNoise) -> None:
        super().__init__()
        self.noise_covar = noise
