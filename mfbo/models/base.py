"""What makes a belief a BoTorch model."""

import inspect
from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo.fitting.fit import fit
from mfbo.gp.belief import Belief
from mfbo.gp.conditioning import LeaveOneOut
from mfbo.gp.noise import LevelLikelihood, LevelNoise
from mfbo.gp.runs import Runs, check_finite, column
from mfbo.gp.scales import DataScales
from mfbo.gp.warp import Warp
from mfbo.kernels.binding import frozen
from mfbo.models.distribution import distribution, in_output_units, posterior_of, warped_noise
from mfbo.models.look_ahead import refuse_look_ahead_over_ensemble
from mfbo.models.outputs.multi_output import by_output, has_several_outputs

_DATA = ("train_X", "train_Y", "train_Yvar", "noise_scale", "input_transform")


class BeliefModel(ExactGP, GPyTorchModel, FantasizeMixin):
    """The base of mfbo's models. All that it takes and gives is in the caller's units, so it has no transforms.

    The members from `runs` on are how mfbo's other layers use a model. They are not part of the public interface,
    and their outputs are on the warped scale.

    Attributes:
        fit_diagnostics: What the last sampler reported. Empty for a point estimate.
        warp: From the output to the scale on which it is Gaussian.
        wild_runs: The rows of its data that `select_model` left out.
        is_screened: Whether its data were searched for such rows.
        keywords: Its constructor's arguments but for the data, if it `can_be_stacked` with others into a batch.
    """

    _num_outputs = 1
    can_be_stacked = False
    fidelity_dim: int | None = None
    target: float

    keywords: dict[str, Any] | None = None

    def __new__(cls, *args: Any, **options: Any) -> Any:
        """Data with several outputs give a `MultiOutputGP`, which has a model of this class for each."""
        model = super().__new__(cls)
        if not (args or options):  # It is being copied.
            return model
        arguments = inspect.signature(cls).bind(*args, **options).arguments
        if has_several_outputs(arguments.get("train_Y")):
            return by_output(cls, arguments)
        if cls.can_be_stacked:
            model.__dict__["keywords"] = {name: value for name, value in arguments.items() if name not in _DATA}
        return model

    def __init__(self, runs: Runs, scales: DataScales, noise: LevelNoise, warp: Warp | None = None) -> None:
        super().__init__(runs.X, runs.y, LevelLikelihood(noise))
        self.scales = scales
        self.warp = warp or Warp()
        self.wild_runs: list[int] = []
        self.is_screened = False
        self.fit_diagnostics: dict[str, float] = {}

    @property
    def num_mcmc_samples(self) -> int:
        """The number of hyperparameter samples, or 0 for a point estimate."""
        raise NotImplementedError

    @property
    def batch_shape(self) -> torch.Size:
        """The data's batch shape, followed in an ensemble by the number of samples."""
        own = (*self.scales.output_range.shape, *([self.num_mcmc_samples] if self._is_ensemble else []))
        if self._is_ensemble and len(own) > 1:
            return torch.Size(own)
        return torch.broadcast_shapes(self.runs.X.shape[:-2], self.runs.y.shape[:-1], own)

    @property
    def bounds(self) -> Tensor:
        """The box that the priors are scaled to, `2 x d`, with the fidelity column if there is one."""
        return self.scales.bounds

    @property
    def target_fidelities(self) -> dict[int, float]:
        """`{column: value}` of the fidelity that questions are about; empty for a single fidelity."""
        return {} if self.fidelity_dim is None else {self.fidelity_dim: self.target}

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """The Gaussian posterior at `batch x q x d` points, at any fidelity.

        `observation_noise=True` adds each point's own level's noise; a `batch x q x 1` tensor is added as it is.
        With a warp, the samples are exact, `mean` is their median, and `variance` gives the 95% interval's width.
        """
        if output_indices not in (None, [0]):
            raise UnsupportedError(f"This model has one output; got output_indices={output_indices}.")
        if self._is_ensemble:
            refuse_look_ahead_over_ensemble()
        if self.training:
            self.eval()
        X = X.unsqueeze(0) if X.dim() == 1 and len(X) == self.runs.X.shape[-1] else X
        normal = self._predict(self._with_sample_dim(X), observation_noise)
        posterior = posterior_of(normal, self.warp, self._is_ensemble)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        X = inputs[0].unsqueeze(-1) if inputs[0].dim() == 1 else inputs[0]
        return self.forward(X) if self.training else in_output_units(self._predict(X, False), self.warp)

    def leave_one_out(self, *, observation_noise: bool = False) -> LeaveOneOut:
        """Predict each run from the others, in closed form and at the present hyperparameters.

        Returns:
            `.mean` and `.variance`, each `batch x n x 1`. As with `posterior`, the variance
            includes the run's noise only if `observation_noise` is set.
        """
        mean, variance = self.left_out(observation_noise)
        result = (self.warp.inverse(mean), variance * self.warp.secant(mean, variance).square())
        return LeaveOneOut(*(t.to(self.runs.X) for t in result))

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """A new model with the runs `batch x q x d` and `batch x q x 1` added, and the same hyperparameters.

        Nothing is factorised again. Without `noise`, each run has its level's.
        """
        if self._is_ensemble and self.scales.output_range.dim():
            raise UnsupportedError("A batch of ensembles cannot be conditioned. Build it again with the new runs.")
        self.check_points(X, "X")
        check_finite(X, "X")
        if self._is_ensemble and Y.dim() == X.dim():
            Y, noise = self._with_sample_dim(Y), None if noise is None else self._with_sample_dim(noise)
        X = self._with_sample_dim(X).to(self.runs.X)
        y = column(Y, X, "Y")
        if noise is None:
            self.warp.check(y, "Y")
            return self.with_runs(self.at_their_levels_noise(X, self.warp(y))).eval()
        known = column(noise.expand(*noise.shape[:-2], X.shape[-2], 1), X, "noise", variance=True)
        return self.with_runs(self.warp.warped(Runs(X, y, known, torch.zeros_like(known)), "Y")).eval()

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Self:
        """GPyTorch's name for `condition_on_observations`, without the output dimension."""
        X = inputs[0] if isinstance(inputs, list | tuple) else inputs
        return self.condition_on_observations(X, targets.unsqueeze(-1), None if noise is None else noise.unsqueeze(-1))

    def fantasize(  # type: ignore[override]
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, propagate_grads: bool = True
    ) -> Self:
        """Condition on outcomes drawn at X by `sampler`, each with its own level's noise unless given."""
        if X.shape[-2] == 0:
            batch = torch.broadcast_shapes(self._with_sample_dim(X).shape[:-2], self.batch_shape)
            return self.condition_on_observations(X, X.new_empty(*sampler.sample_shape, *batch, 0, 1))
        Y = sampler(self.posterior(X, observation_noise=True if observation_noise is None else observation_noise))
        noise = None if observation_noise is None else self._with_sample_dim(observation_noise)
        return self.condition_on_observations(X, Y, noise)

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """The hook through which `fit_gpytorch_mll` runs `mfbo.fit`. Given an `optimizer`, it runs that."""
        if (optimizer := options.get("optimizer")) is not None:
            optimizer(mll.train(), closure=options.get("closure"), **(options.get("optimizer_kwargs") or {}))
        else:
            fit(self)
        return mll.eval()

    def load_state_dict(  # type: ignore[override]
        self, state_dict: Any, strict: bool = True, keep_transforms: bool = True, assign: bool = False
    ) -> Any:
        """Load hyperparameters, their samples and the scales. The training data are not part of the state."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **kwargs: Any) -> dict[str, Any]:
        """The constructor's arguments from a BoTorch dataset, as Ax asks for them."""
        if not kwargs.get("categorical_features"):
            kwargs.pop("categorical_features", None)
        elif "categorical_features" not in inspect.signature(cls).parameters:
            raise UnsupportedError(f"{cls.__name__} does not model categorical features.")
        features = kwargs.pop("fidelity_features", None) or []
        if len(features) > 1:
            raise UnsupportedError(f"{cls.__name__} takes at most one fidelity feature; got {features}.")
        column = {"fidelity_dim": features[0]} if features else {}
        return {**GPyTorchModel.construct_inputs(training_data), **column, **kwargs}

    @property
    def _is_ensemble(self) -> bool:  # type: ignore[override]
        return self.num_mcmc_samples > 0

    _is_fully_bayesian = _is_ensemble

    @property
    def _supports_cache_root(self) -> bool:
        return self.warp.name is None

    @property
    def runs(self) -> Runs:
        """The training data."""
        return self.noise_model.runs

    @property
    def noise_model(self) -> LevelNoise:
        return self.likelihood.noise_covar

    @property
    def has_fantasies(self) -> bool:
        """Whether conditioning gave the runs batch dimensions that the hyperparameters lack."""
        return self.train_targets.shape[:-1] != self.scales.output_range.shape

    def belief(self) -> Belief:
        """The posterior at the present hyperparameters."""
        raise NotImplementedError

    def parts_to_fit(self) -> Sequence[Any]:
        """The processes that are fitted separately."""
        raise NotImplementedError

    def prepare_fit(self) -> None:
        """Bring what the likelihoods hold fixed up to date with the runs and the starting values."""

    def refine(self, index: int, /) -> bool:
        """Update what a part's likelihood holds fixed, and say whether to fit that part again."""
        return False

    def left_out(self, observation_noise: bool) -> LeaveOneOut:
        """`leave_one_out`, in float64."""
        raise NotImplementedError

    def with_runs(self, runs: Runs) -> Self:
        """A copy that has these runs too."""
        raise NotImplementedError

    def set_runs(self, runs: Runs) -> None:
        """Replace the training data."""
        self.noise_model.runs = runs
        shape = torch.broadcast_shapes(runs.X.shape[:-1], runs.y.shape)
        self.train_inputs = (runs.X.expand(*shape, -1),)
        self.train_targets = runs.y.expand(shape)

    def at_their_levels_noise(self, X: Tensor, y: Tensor) -> Runs:
        """New runs, each with the noise that its level has."""
        share = self.noise_model.is_inferred(X).to(X)
        return Runs(X, y, self.noise_model.bind(frozen)(X.double()).to(X) * (1 - share), share)

    def check_points(self, X: Tensor, what: str) -> None:
        """Raise an error that names `what` unless the model can predict at X."""
        d = self.runs.X.shape[-1]
        if X.dim() < 2 or X.shape[-1] != d:
            raise ValueError(f"{what} must be q x {d}, with the same columns as train_X; got shape {tuple(X.shape)}.")

    def _with_sample_dim(self, X: Tensor) -> Tensor:
        return X.unsqueeze(-3) if self._is_ensemble and X.dim() > 2 else X

    def _predict(self, X: Tensor, observation_noise: bool | Tensor) -> MultivariateNormal:
        self.check_points(X, "X")
        belief, points = self.belief(), X.double()
        noise: Tensor | None
        if isinstance(observation_noise, Tensor):
            noise = self._with_sample_dim(observation_noise).squeeze(-1).double()
            noise = warped_noise(belief, self.warp, points, noise)
        else:
            noise = belief.noise(points) if observation_noise else None
        return distribution(belief, points, noise, self.runs.X.dtype)
