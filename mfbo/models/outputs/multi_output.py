"""A model of several outputs."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import torch
from botorch.models import ModelListGP
from botorch.models.model import Model, ModelList
from gpytorch.likelihoods import GaussianLikelihood, LikelihoodList
from torch import Tensor

from mfbo.fitting.fit import copy_values
from mfbo.fitting.protocols import Fittable
from mfbo.models.outputs.stacking import fit_together
from mfbo.models.transforms import warp_for
from mfbo.space.outputs import MAX_OUTPUTS

_MODULES = ("covar_module", "kernels", "input_transform")  # The arguments of which each output gets a copy.


class _Likelihoods(LikelihoodList, GaussianLikelihood):
    """Gaussian too, so that `ExactMarginalLogLikelihood` takes it, as it does a `SingleTaskGP`'s of several outputs."""

    def __init__(self, *likelihoods: Any) -> None:
        super().__init__(*likelihoods)
        del self.noise_covar


class MultiOutputGP(ModelListGP):
    """A model of several independent outputs, each of which has one of mfbo's models.

    The constructors of those models return a `MultiOutputGP` when `train_Y` is `n x m` with m above one. A NaN in
    `train_Y` then means that the run lacks that output, and `warp` may be a list with an entry for each output. Outputs
    that have the same form of model and the same runs are fitted as one batch.

    Args:
        *models: The single-output models, in the order of the outputs.

    Attributes:
        models: The model of each output.

    Examples:
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64).unsqueeze(-1)
        >>> model = mfbo.fit(mfbo.models.KrigingGP(X, torch.cat([X.sin(), X.cos()], dim=-1)))
        >>> isinstance(model, mfbo.models.MultiOutputGP), model.posterior(X[:3]).mean.shape
        (True, torch.Size([3, 2]))
    """

    models: Any

    def __init__(self, *models: Any) -> None:
        super().__init__(*models)
        self.likelihood = _Likelihoods(*(model.likelihood for model in models))

    @property
    def bounds(self) -> Tensor:
        return self.models[0].bounds

    @property
    def target_fidelities(self) -> dict[int, float]:
        return self.models[0].target_fidelities

    @property
    def fit_diagnostics(self) -> dict[str, float]:
        """The sampler's report on the model of the first output."""
        return self.models[0].fit_diagnostics

    def posterior(self, X: Tensor, *args: Any, **options: Any) -> Any:
        """Return the posterior at `batch x q x d` points, whose mean and samples end in `q x m`."""
        # BoTorch would join warped outputs as Gaussians, whose samples can leave the output's range.
        if any(model.warp.name for model in self.models):
            return ModelList.posterior(self, X, *args, **options)
        return super().posterior(X, *args, **options)

    def leave_one_out(self, *, observation_noise: bool = False) -> Any:
        """Predict each run from the others. Every run must have every output.

        Args:
            observation_noise: Whether the variance includes the run's noise.

        Returns:
            An object with `mean` and `variance`, each `n x m`.
        """
        each = [model.leave_one_out(observation_noise=observation_noise) for model in self.models]
        if len({result.mean.shape for result in each}) > 1:
            raise ValueError("The outputs have different runs, so ask each of model.models for its own.")
        return type(each[0])(*(torch.cat(parts, dim=-1) for parts in zip(*each, strict=True)))

    def condition_on_observations(self, X: Any, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Self:
        """Add runs to the model, and keep its hyperparameters.

        Args:
            X: The `batch x q x d` runs, or a list with such a tensor for each output.
            Y: Their `batch x q x m` values.
            noise: Their noise variances, with the shape of `Y`. By default each run has the noise of its level.

        Returns:
            A new model.
        """
        if Y.shape[-1] != len(self.models):
            raise ValueError(f"Y must have a column for each of the {len(self.models)} outputs; got {tuple(Y.shape)}.")
        return type(self)(
            *(
                model.condition_on_observations(
                    X[i] if isinstance(X, list) else X, Y[..., i, None], None if noise is None else noise[..., i, None]
                )
                for i, model in enumerate(self.models)
            )
        )

    def fit_outputs(self, *args: Any, warm_start: Any = None, **options: Any) -> None:
        """Fit the model of each output. `mfbo.fit` calls this method."""
        if warm_start is not None:
            for earlier, model in zip(warm_start.models, self.models, strict=True):
                for source, part in zip(earlier.parts_to_fit(), model.parts_to_fit(), strict=True):
                    copy_values(source, part)
            options["starts"] = options["starts"] or 1
        fit_together(list(self.models), *args, **options)
        self.eval()

    def custom_fit(self, mll: Any, **_: Any) -> Any:
        """The hook through which `fit_gpytorch_mll` runs `mfbo.fit`."""
        self.fit_outputs()
        return mll.eval()

    def load_state_dict(self, state_dict: Any, strict: bool = True, *_: Any, **__: Any) -> Any:
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict)


def members_of(model: Model) -> list[Model]:
    """A model of each output of any BoTorch model."""
    if isinstance(model, MultiOutputGP):
        return list(model.models)
    return [model] if model.num_outputs == 1 else [model.subset_output([i]) for i in range(model.num_outputs)]


def joined(members: Sequence[Model]) -> Model:
    """The inverse of `members_of`."""
    if len(members) == 1:
        return members[0]
    return MultiOutputGP(*members) if all(isinstance(member, Fittable) for member in members) else ModelList(*members)


def has_several_outputs(train_Y: Any) -> bool:
    return isinstance(train_Y, Tensor) and train_Y.dim() > 1 and train_Y.shape[-1] > 1


def by_output(build: Callable[..., Any], arguments: Mapping[str, Any]) -> MultiOutputGP:
    """The model whose outputs come from `build`, called with each one's share of a constructor's arguments."""
    return MultiOutputGP(*(build(**own) for own in _shares(arguments)))


def _shares(arguments: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    X, Y = arguments["train_X"], arguments["train_Y"]
    count = Y.shape[-1]
    if not isinstance(X, Tensor) or X.dim() < 2 or X.shape[-2] != Y.shape[-2] or count > MAX_OUTPUTS:
        raise ValueError(
            f"train_Y must be n x m, with a row for each point and at most {MAX_OUTPUTS} outputs; got "
            f"{tuple(Y.shape)} beside points of shape {tuple(getattr(X, 'shape', ()))}."
        )
    warps = arguments.get("warp")
    if isinstance(warps, list | tuple) and len(warps) != count:
        raise ValueError(f"warp must be one name, or a list of {count}; got {warps!r}.")
    for i in range(count):
        rows = ~Y[..., i].isnan().reshape(-1, Y.shape[-2]).all(dim=0)
        if not rows.any():
            raise ValueError(f"Column {i} of train_Y has no values.")
        own = {**arguments, "train_X": X[..., rows, :]}
        for name in ("train_Y", "train_Yvar", "noise_scale"):
            if (column := arguments.get(name)) is not None:
                if not isinstance(column, Tensor) or column.shape[-2:] not in (Y.shape[-2:], (Y.shape[-2], 1)):
                    raise ValueError(f"{name} must be a tensor with the shape of train_Y, {tuple(Y.shape)}.")
                own[name] = column[..., rows, min(i, column.shape[-1] - 1), None]
        if (slopes := arguments.get("train_dY")) is not None:
            if not isinstance(slopes, Tensor) or slopes.shape[-3:-1] != Y.shape[-2:]:
                raise ValueError(
                    f"train_dY must be n x m x d, and so begin with the shape of train_Y, {tuple(Y.shape)}."
                )
            own["train_dY"] = slopes[..., rows, i, None, :]
        own |= {name: copy.deepcopy(own[name]) for name in _MODULES if name in own}
        warp = warps[i] if isinstance(warps, list | tuple) else warps
        if (warp := warp_for(own.pop("outcome_transform", None), warp, i, count)) is not None or "warp" in own:
            own["warp"] = warp
        yield own
