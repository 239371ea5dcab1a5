"""What makes a belief a BoTorch model."""

import copy
import inspect
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import torch
from botorch import settings
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.utils import fantasize as fantasizing
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise import draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.nn import Module

from mfbo.fitting.fit import fit
from mfbo.gp.conditioning import LeaveOneOut
from mfbo.gp.runs import Runs, check_finite, column
from mfbo.models.core import ModelCore
from mfbo.models.distribution import distribution, in_output_units, moved, posterior_of, warped_noise
from mfbo.models.log_levels import levels_on_data_scale
from mfbo.models.outputs.multi_output import by_output, has_several_outputs
from mfbo.models.paths import PosteriorPaths, spread_anchors
from mfbo.models.transforms import adopted, bends_inputs, queried, warp_for
from mfbo.numerics.derivatives import check_reverse_mode

_DATA = ("train_X", "train_Y", "train_Yvar", "train_dY", "noise_scale", "input_transform", "outcome_transform")
_signature_of = lru_cache(maxsize=64)(inspect.signature)


class _Fantasies(NamedTuple):
    """How an ensemble's fantasies were asked for. `shape` is their batch shape, without the members."""

    shape: torch.Size
    propagate_grads: bool


class BeliefModel(ModelCore, FantasizeMixin):
    """The base of mfbo's models. All that it takes, keeps and gives is in the caller's units.

    Attributes:
        keywords: Its constructor's arguments but for the data, if it `can_be_stacked` with others into a batch.
    """

    can_be_stacked = False
    _drawn: _Fantasies | None = None
    keywords: dict[str, Any] | None = None

    def __new__(cls, *args: Any, **options: Any) -> Any:
        """Data with several outputs give a `MultiOutputGP`, which has a model of this class for each."""
        model = super().__new__(cls)
        if not (args or options):  # It is being copied.
            return model
        arguments = _signature_of(cls).bind(*args, **options).arguments
        if has_several_outputs(arguments.get("train_Y")):
            return by_output(cls, arguments)
        if (transform := arguments.get("outcome_transform")) is not None:
            arguments["warp"] = warp_for(transform, arguments.get("warp"))
        if cls.can_be_stacked:
            model.__dict__["keywords"] = {name: value for name, value in arguments.items() if name not in _DATA}
        return model

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """Return the Gaussian posterior at points of any fidelity.

        With a warp, the samples are exact, `mean` is their median, and `variance` is that of a normal distribution
        whose 95% interval is equally wide.

        Args:
            X: The `batch x q x d` points.
            output_indices: `None` or `[0]`, since the model has one output.
            observation_noise: `True` adds the noise of each point's own level. A `batch x q x 1` tensor of variances is
                added as it is.
            posterior_transform: A BoTorch transform to apply to the posterior.

        Returns:
            The posterior, on the same device as X.
        """
        if output_indices not in (None, [0]):
            raise UnsupportedError(f"This model has one output; got output_indices={output_indices}.")
        self._refuse_one_shot_look_ahead(X)
        if self.training:
            self.eval()
        X = X.unsqueeze(0) if X.dim() == 1 and len(X) == self.runs.X.shape[-1] else X
        posterior = self._posterior(self.transform_inputs(X), observation_noise)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def __call__(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        X = inputs[0].unsqueeze(-1) if inputs[0].dim() == 1 else inputs[0]
        if self.training:
            return moved(self.forward(X.to(self.runs.X.device)), X.device)
        return in_output_units(self._predict(X, False), self.warp_at(X))

    def leave_one_out(self, *, observation_noise: bool = False) -> LeaveOneOut:
        """Predict each run from the others, in closed form and at the current hyperparameters.

        Args:
            observation_noise: Whether the variance includes the run's noise.

        Returns:
            An object with `mean` and `variance`, each `batch x n x 1`.
        """
        mean, variance = self.left_out(observation_noise)
        result = (self.warp.inverse(mean), variance * self.warp.secant(mean, variance).square())
        return LeaveOneOut(*(t.to(self.runs.X) for t in result))

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:  # type: ignore[override]
        """Add runs to the model, and keep its hyperparameters. Nothing is factorised again.

        Args:
            X: The `batch x q x d` runs.
            Y: Their `batch x q x 1` values.
            noise: Their `batch x q x 1` noise variances. By default each run has the noise of its level.

        Returns:
            A new model.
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
        """Condition the model on outcomes that are drawn from its posterior.

        Args:
            X: The `batch x q x d` points at which to draw the outcomes.
            sampler: The BoTorch sampler that draws them.
            observation_noise: Their `batch x q x 1` noise variances. By default each has the noise of its level.
            propagate_grads: The flag that BoTorch's look-ahead acquisition functions pass. It serves only to recognise
                them, since an ensemble does not support them.

        Returns:
            A new model, with a leading batch dimension for the draws.
        """
        with fantasizing():
            X = self.transform_inputs(X)
        if X.shape[-2] == 0:
            batch = torch.broadcast_shapes(self._with_sample_dim(X).shape[:-2], self.batch_shape)
            return self.condition_on_observations(X, X.new_empty(*sampler.sample_shape, *batch, 0, 1))
        Y = sampler(self._posterior(X, True if observation_noise is None else observation_noise))
        noise = None if observation_noise is None else self._with_sample_dim(observation_noise)
        fantasies = self.condition_on_observations(X, Y, noise)
        if self._is_ensemble:
            fantasies._drawn = _Fantasies(Y.shape[:-3], propagate_grads)
        return fantasies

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
        elif "categorical_features" not in _signature_of(cls).parameters:
            raise UnsupportedError(f"{cls.__name__} does not model categorical features.")
        features = kwargs.pop("fidelity_features", None) or []
        is_step = "target" in _signature_of(cls).parameters
        if len(features) > 1 and not is_step:
            raise UnsupportedError(f"{cls.__name__} takes at most one fidelity feature; got {features}.")
        column = {"fidelity_dim": features if features[1:] else features[0]} if features else {}
        if len(features) == 1 and "levels" in _signature_of(cls).parameters:
            kwargs |= levels_on_data_scale(training_data.X[..., features[0]], kwargs, is_step)
        return {**GPyTorchModel.construct_inputs(training_data), **column, **kwargs}

    def transform_inputs(self, X: Tensor, input_transform: Module | None = None) -> Tensor:
        """The points that X stands for, in the runs' units. Such a transform as `Warp` belongs to the kernel."""
        return queried(input_transform or getattr(self, "input_transform", None), X)

    def _set_transformed_inputs(self) -> None:
        """BoTorch would replace the runs by transformed ones."""

    def _adopt(self, input_transform: Module | None) -> None:
        if (transform := adopted(input_transform, self.runs.X, self.bounds)) is not None:
            self.input_transform, self.keywords = transform, None

    def _refuse_one_shot_look_ahead(self, X: Tensor) -> None:
        """BoTorch's knowledge gradients ask each fantasy about its own points, and average over an ensemble twice.

        They also say how gradients are to propagate, which sets them apart from other uses of fantasies.
        """
        drawn = self._drawn
        if drawn and X.shape[:-2] == drawn.shape and (settings.propagate_grads.on() or not drawn.propagate_grads):
            raise UnsupportedError(
                "BoTorch's look-ahead criteria cannot average over an ensemble. Use "
                "mfbo.acquisition.KnowledgeGradientSUR, which does, or a point estimate: "
                'mfbo.fit(copy.deepcopy(model)), or a Study with inference="map".'
            )

    def _posterior(self, X: Tensor, observation_noise: bool | Tensor) -> GPyTorchPosterior:
        X = self._with_sample_dim(X)
        return posterior_of(self._predict(X, observation_noise), self.warp_at(X), self._is_ensemble)

    def _predict(self, X: Tensor, observation_noise: bool | Tensor) -> MultivariateNormal:
        check_reverse_mode(X, "The posterior")
        self.check_points(X, "X")
        belief, points = self.belief(), X.to(self.runs.X.device, torch.float64)
        noise: Tensor | None
        if isinstance(observation_noise, Tensor):
            noise = self._with_sample_dim(observation_noise).squeeze(-1).to(points)
            noise = warped_noise(belief, self.warp, points, noise)
        else:
            noise = belief.noise(points) if observation_noise else None
        return distribution(belief, points, noise, self.runs.X.dtype, X.device)


@DrawMatheronPaths.register(BeliefModel)
@torch.no_grad()
def _draw_paths(
    model: BeliefModel, *, sample_shape: torch.Size, prior_sampler: object, update_strategy: object
) -> PosteriorPaths:
    """What `draw_matheron_paths` does with mfbo's models. As in BoTorch, torch's global generator seeds it."""
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise UnsupportedError("mfbo draws paths from the posterior itself, with no prior_sampler or update_strategy.")
    seed, belief, box = int(torch.randint(2**31, (), device="cpu")), model.belief(), model.bounds.double()
    is_ensemble, transform = model.num_mcmc_samples > 0, copy.deepcopy(getattr(model, "input_transform", None))
    box = box.unsqueeze(-3) if is_ensemble and box.dim() > 2 else box
    members, levels = belief.batch_shape.numel(), model.noise_model.levels
    if len(levels) == 1 and model.fidelity_dim is not None:  # All its fidelities share one noise variance.
        own = model.runs.X[..., model.fidelity_dim].unique()
        levels = own[torch.linspace(0, len(own) - 1, min(len(own), 4), device=own.device).long()]
    anchors = spread_anchors(box, members, model.target_fidelities, levels, not bends_inputs(transform), seed)
    warp = copy.deepcopy(model.warp)
    return PosteriorPaths(belief, anchors, box, sample_shape, seed, warp, is_ensemble, partial(queried, transform))
