"""What makes the conditioning core a BoTorch model."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import AffineInputTransform, ChainedInputTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from linear_operator.operators import DenseLinearOperator
from torch import Tensor
from torch.nn import Module

from mfbo.kernels.binding import Values, bind, current, frozen
from mfbo.models.belief import Belief, Updated
from mfbo.models.core import Conditioned, LeaveOneOut, Process, Trend
from mfbo.models.distribution import UnflooredNormal, distribution
from mfbo.models.hyperparameters import Hyperparameters
from mfbo.models.noise import LevelLikelihood, LevelNoise
from mfbo.models.priors import kernel_priors, noise_priors
from mfbo.models.runs import Runs, Sites, check_finite, column
from mfbo.models.scales import DataScales
from mfbo.models.trend import TrendBasis

_DEEPEST_UPDATE = 8  # Each update slows predictions a little, so a long chain is factorised afresh.
_LONGEST_UPDATE = 64
_WIDE = 1e6  # How much wider than its posterior the trend's prior is, where a flat one cannot be written.


class CoreGP(ExactGP, GPyTorchModel, FantasizeMixin):
    """The base of mfbo's models. It works in the caller's units throughout, so it has no transforms."""

    _num_outputs = 1
    fidelity_dim: int | None = None

    def __init__(
        self,
        runs: Runs,
        scales: DataScales,
        kernel: Kernel,
        trend: TrendBasis,
        noise: LevelNoise,
        input_transform: Module | None,
        initialize_kernel: bool,
    ) -> None:
        _check_input_transform(input_transform)
        super().__init__(runs.X, runs.y, LevelLikelihood(noise))
        self.scales, self.covar_module, self.trend = scales, kernel, trend
        self.to(runs.X)
        self._cache: tuple[Tensor, Runs, Belief] | None = None
        self._fit_state: dict[str, Any] = {}
        self._sites_cache: tuple[Runs, Sites] | None = None
        self._sites().warn_if_inconsistent(scales.output_range)
        hyperparameters = self._hyperparameters(self if initialize_kernel else self.likelihood)
        hyperparameters.write(runs.X.new_zeros(hyperparameters.size, dtype=torch.float64))

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self._runs.X.shape[:-2], self._runs.y.shape[:-1], self.covar_module.batch_shape)

    @property
    def bounds(self) -> Tensor:
        """The box that the priors are scaled to, `2 x d`, with the fidelity column if there is one."""
        return self.scales.bounds

    @property
    def target_fidelities(self) -> dict[int, float]:
        """`{column: value}` of the fidelity that questions are about; empty for a single fidelity."""
        return {}

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The Gaussian posterior at `batch x q x d` points, at any fidelity.

        `observation_noise=True` adds each point's own level's noise; a `batch x q x 1` tensor is added as it is.
        """
        if output_indices not in (None, [0]):
            raise UnsupportedError(f"This model has one output; got output_indices={output_indices}.")
        if self.training:
            self.eval()
        X = X.unsqueeze(0) if X.dim() == 1 and len(X) == self._runs.X.shape[-1] else X
        normal = self._predict(self._with_sample_dim(X), observation_noise)
        posterior = (GaussianMixturePosterior if self._is_ensemble else GPyTorchPosterior)(normal)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        X = inputs[0].unsqueeze(-1) if inputs[0].dim() == 1 else inputs[0]
        return self.forward(X) if self.training else self._predict(X, False)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior at X, around the estimated trend, for GPyTorch's and BoTorch's own tools.

        In evaluation mode the trend has a very wide prior too, so that tools which condition this
        distribution themselves, such as `loo_cv`, agree with `posterior`.
        """
        core, points = self._conditioned(), X.double()
        basis = core.process.trend.basis(points)
        mean = core.process.trend.center + (basis @ core.solved.beta.mT).squeeze(-1)
        matrix = self._process(lambda module, name: current(module, name).double(), core.process.trend).covariance.gram(
            points
        )
        matrix = matrix + torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1) * core.solved.nugget.unsqueeze(-1))
        if not self.training:
            mean, matrix = core.with_wide_trend(basis, matrix, _WIDE if X.dtype == torch.float64 else 1e2)
        return UnflooredNormal(mean.to(X), DenseLinearOperator(matrix.expand(*mean.shape, -1).to(X)))

    def leave_one_out(self, *, observation_noise: bool = False) -> LeaveOneOut:
        """Predict each run from the others, in closed form and at the present hyperparameters.

        Returns:
            `.mean` and `.variance`, each `batch x n x 1`. As with `posterior`, the variance
            includes the run's noise only if `observation_noise` is set.
        """
        return LeaveOneOut(*(t.to(self._runs.X) for t in self._conditioned().leave_one_out(observation_noise)))

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A new model with the runs `batch x q x d` and `batch x q x 1` added, and the same hyperparameters.

        Nothing is factorised again. Without `noise`, each run has its level's.
        """
        self._check_points(X, "X")
        check_finite(X, "X")
        if self._is_ensemble and Y.dim() == X.dim():
            Y, noise = self._with_sample_dim(Y), None if noise is None else self._with_sample_dim(noise)
        X = self._with_sample_dim(X).to(self._runs.X)
        y, belief = column(Y, X, "Y"), self._belief()
        if noise is None:
            variance, share = belief.noise(X.double()).to(X), self._noise.is_inferred(X).to(X)
            known = variance * (1 - share)
        else:
            variance = known = column(noise.expand(*noise.shape[:-2], X.shape[-2], 1), X, "noise", variance=True)
            share = torch.zeros_like(known)
        model = copy.deepcopy(self, {id(t): t for t in (*self._runs, *self.train_inputs, self.train_targets)})
        model._set_runs(self._runs.join(Runs(X, y, known, share)))
        model.eval()
        if 0 < X.shape[-2] <= _LONGEST_UPDATE and getattr(belief, "depth", 0) < _DEEPEST_UPDATE:
            updated = Updated(belief, X.double(), y.double(), variance.double(), model._noise.bind(frozen))
            model._cache = (model._fingerprint(), model._runs, updated)
        if not self.batch_shape and y.dim() == 1:
            model._sites().warn_if_inconsistent(self.scales.output_range)
        return model

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Self:
        """GPyTorch's name for `condition_on_observations`, without the output dimension."""
        X = inputs[0] if isinstance(inputs, list | tuple) else inputs
        return self.condition_on_observations(X, targets.unsqueeze(-1), None if noise is None else noise.unsqueeze(-1))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, propagate_grads: bool = True
    ) -> Self:
        """Condition on outcomes drawn at X by `sampler`, each with its own level's noise unless given."""
        if X.shape[-2] == 0:
            batch = torch.broadcast_shapes(self._with_sample_dim(X).shape[:-2], self.batch_shape)
            return self.condition_on_observations(X, X.new_empty(*sampler.sample_shape, *batch, 0, 1))
        Y = sampler(self.posterior(X, observation_noise=True if observation_noise is None else observation_noise))
        noise = None if observation_noise is None else self._with_sample_dim(observation_noise)
        return self.condition_on_observations(X, Y, noise)

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the runs, keeping the hyperparameters. A new number of runs gets its levels' noise."""
        X = self._runs.X if inputs is None else inputs if isinstance(inputs, Tensor) else inputs[0]
        y = column((self._runs.y if targets is None else targets).unsqueeze(-1), X, "targets")
        self._check_points(X, "inputs")
        if X.shape == self._runs.X.shape:
            self._set_runs(self._runs._replace(X=X, y=y))
        elif strict:
            raise ValueError(f"The inputs' shape would change to {tuple(X.shape)}. Pass strict=False to allow it.")
        else:
            share = self._noise.is_inferred(X).to(X)
            self._set_runs(Runs(X, y, self._noise.bind(frozen)(X.double()).to(X) * (1 - share), share))

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """The hook through which `fit_gpytorch_mll` runs `mfbo.fit`. Given an `optimizer`, it runs that."""
        from mfbo.models.fitting import fit_for_botorch

        return fit_for_botorch(self, mll, **options)

    def compute_custom_loss(self, mll: Any = None) -> Tensor:
        """Minus the log posterior per run, which BoTorch's own optimisers minimise."""
        from mfbo.models.fitting import LogPosterior

        target = LogPosterior(self, "map")
        return -target(target.hyperparameters.read()) / self._runs.X.shape[-2]

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, keep_transforms: bool = True, assign: bool = False
    ) -> Any:
        """Load hyperparameters and scales. The training data are not part of the state."""
        levels = state_dict.get("likelihood.noise_covar.levels")
        if levels is not None and self._noise.continuous:
            self._noise.resize(len(levels))
        self._sites_cache = None
        return Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **kwargs: Any) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch dataset, as Ax asks for them."""
        if kwargs.pop("categorical_features", None):
            raise UnsupportedError(f"{cls.__name__} does not model categorical features.")
        return {**GPyTorchModel.construct_inputs(training_data), **kwargs}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None, "_sites_cache": None}

    @property
    def _noise(self) -> LevelNoise:
        return self.likelihood.noise_covar

    @property
    def _runs(self) -> Runs:
        return self._noise.runs

    def _set_runs(self, runs: Runs) -> None:
        self._noise.runs = runs
        shape = torch.broadcast_shapes(runs.X.shape[:-1], runs.y.shape)
        self.train_inputs, self.train_targets = (runs.X.expand(*shape, -1),), runs.y.expand(shape)

    def _check_points(self, X: Tensor, what: str) -> None:
        d = self._runs.X.shape[-1]
        if X.dim() < 2 or X.shape[-1] != d:
            raise ValueError(f"{what} must be q x {d}, with the same columns as train_X; got shape {tuple(X.shape)}.")

    def _with_sample_dim(self, X: Tensor) -> Tensor:
        return X.unsqueeze(-3) if self._is_ensemble and X.dim() > 2 else X

    def _predict(self, X: Tensor, observation_noise: bool | Tensor) -> MultivariateNormal:
        self._check_points(X, "X")
        belief, points = self._belief(), X.double()
        if isinstance(observation_noise, Tensor):
            noise = self._with_sample_dim(observation_noise).squeeze(-1).double()
        else:
            noise = belief.noise(points) if observation_noise else None
        return distribution(belief, points, noise, self._runs.X.dtype)

    def _hyperparameters(self, part: Module | None = None) -> Hyperparameters:
        side, output_range = self.scales.side.double(), self.scales.output_range.double()
        priors = [
            *kernel_priors(self.covar_module, self._sites().merged.X, side, output_range),
            *noise_priors(self._noise, output_range),
        ]
        return Hyperparameters(self if part is None else part, priors, self.scales.output_range.shape, side)

    def _sites(self) -> Sites:
        if self._sites_cache is None or self._sites_cache[0] is not self._runs:
            self._sites_cache = (self._runs, Sites(self._runs, self.scales.bounds[..., 0, :], self.scales.side))
        return self._sites_cache[1]

    def _trend(self) -> Trend:
        scales = self.scales
        box, center, size = (
            t.to(torch.float64, copy=True) for t in (scales.box, scales.output_center, scales.output_range)
        )
        return self.trend.bind(self._sites().merged.X, box, center, size)

    def _process(self, values: Values, trend: Trend) -> Process:
        origin = self.scales.bounds.double().mean(dim=-2, keepdim=True)
        return Process(bind(self.covar_module, values, origin), trend, self._noise.bind(values))

    def _fingerprint(self) -> Tensor:
        # GPyTorch's setters write through `.data`, which no version counter sees, so values are compared.
        return torch.cat([t.detach().reshape(-1).double() for t in (*self.parameters(), *self.buffers())])

    def _belief(self) -> Belief:
        fingerprint, cache = self._fingerprint(), self._cache
        if cache is None or cache[1] is not self._runs or not torch.equal(cache[0], fingerprint):
            cache = self._cache = (
                fingerprint,
                self._runs,
                Conditioned(self._process(frozen, self._trend()), self._sites()),
            )
        return cache[2]

    def _conditioned(self) -> Conditioned:
        belief = self._belief()
        return (
            belief
            if isinstance(belief, Conditioned)
            else Conditioned(self._process(frozen, self._trend()), self._sites())
        )


def _check_input_transform(transform: Module | None) -> None:
    """Ax passes `Normalize`. The priors already scale to the data, so it has nothing to do."""
    parts = transform.values() if isinstance(transform, ChainedInputTransform) else [transform]
    for part in parts:
        if part is not None and not isinstance(part, AffineInputTransform):
            raise UnsupportedError(
                f"mfbo's models take no {type(part).__name__}: transform the inputs before building the model."
            )
