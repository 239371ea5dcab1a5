"""A model whose runs all condition one Gaussian process."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from linear_operator.operators import DenseLinearOperator
from torch import Tensor
from torch.nn import Module

from mfbo.fitting.hyperparameters import Hyperparameters
from mfbo.fitting.log_posterior import LogPosterior
from mfbo.gp.belief import Belief, SamplesLast, Updated
from mfbo.gp.censoring import Censoring
from mfbo.gp.conditioning import Conditioned, LeaveOneOut
from mfbo.gp.local_scale import LocallyScaled, locally_scaled
from mfbo.gp.runs import Runs, Sites, column
from mfbo.gp.sloped import Sloped
from mfbo.gp.vecchia import MANY_SITES, Refined, has_a_bulk
from mfbo.kernels.binding import Values, current, frozen
from mfbo.kernels.categorical import categorical_columns
from mfbo.kernels.priors import HasPriors, Scales, kernel_priors, kriging_scales
from mfbo.models.assembly import Assembly
from mfbo.models.custody import custody, forget, kept
from mfbo.models.distribution import UnflooredNormal
from mfbo.models.kernel_model import KernelModel
from mfbo.models.transforms import InputWarping, bends_inputs
from mfbo.numerics.derivatives import differentiable_once
from mfbo.numerics.devices import as_bytes
from mfbo.numerics.linalg import concatenate
from mfbo.space.columns import is_at

_DEEPEST_UPDATE = 8  # Each update slows predictions a little, so a long chain is factorised afresh.
_LONGEST_UPDATE = 64
_WIDE = 1e6  # How much wider than its posterior the trend's prior is, where a flat one cannot be written.


class JointGP(KernelModel):
    """A kernel, a trend and a noise model on the conditioning core, whose factor it caches.

    In an ensemble the buffer `samples` holds the raw parameters, `samples x batch x P`, and the
    parameters themselves hold the most probable sample.

    Attributes:
        is_unchanging: Set while nothing changes the hyperparameters, which then need not be checked.
    """

    samples: Tensor | None
    is_unchanging = False
    unlinked: Sequence[float] = ()

    def __init__(self, parts: Assembly, kernel: Kernel) -> None:
        runs, scales, jitter, shared = parts.runs, parts.scales, parts.jitter, parts.shared
        super().__init__(runs, scales, parts.noise, parts.warp)
        self.targets = parts.targets
        if parts.targets:
            self.fidelity_dim, self.target = next(iter(parts.targets.items()))
        self.covar_module = kernel
        self.trend = parts.trend
        self.jitter, self.powers, self.slopes = jitter, parts.powers, parts.slopes
        self.wide_priors = bool(shared.wide_priors)
        self.hedged = bool(shared.hedged)
        self.register_buffer("samples", None)
        _convert(self, runs.X)
        self._cache: tuple[tuple[bytes, ...], Runs, Belief] | None = None
        self.fit_state: dict[str, Any] = {}
        self.told_sites().warn_if_inconsistent(scales.output_range)
        if shared.hedged and not parts.noise.inferred and self.slopes is None:
            self.censoring = Censoring.found_in(runs, parts.targets)
        for part in [None] if shared.covar_module is None else filter(None, [self.likelihood, jitter, self.slopes]):
            hyperparameters = self.hyperparameters(part)
            hyperparameters.write(runs.X.new_zeros(hyperparameters.size, dtype=torch.float64))
        if self.powers is not None:
            self.powers.loosen()
        self._adopt(shared.input_transform)
        if bends_inputs(shared.input_transform):
            dim = scales.fidelity_dim
            straight = categorical_columns(kernel, dim) + list(parts.targets)
            self.input_warping = InputWarping(self.input_transform, straight)
            forget(self)

    @property
    def num_mcmc_samples(self) -> int:
        return 0 if self.samples is None else len(self.samples)

    @property
    def extrapolates(self) -> bool:
        """Whether its target is a limit of its fidelity, with no run there."""
        return bool(self.targets) and not hasattr(self, "levels") and not is_at(self.runs.X, self.targets).any()

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior at X, around the estimated trend and on the warped scale, for GPyTorch's and BoTorch's own tools.

        In evaluation mode the trend has a very wide prior too, so that tools which condition this
        distribution themselves, such as `loo_cv`, agree with `posterior`.
        """
        core = self.conditioned()
        trend, points = core.process.trend, core.process.augment(X.double())
        mean = trend.center(points) + (trend.basis(points) @ core.solved.beta.mT).squeeze(-1)
        live = self.covariance_family()(lambda module, name: current(module, name).double())
        matrix = (core.process.covariance if self._is_ensemble else live).gram(points)
        matrix = matrix + torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1) * core.solved.nugget.unsqueeze(-1))
        if not self.training:
            mean, matrix = core.with_wide_trend(points, matrix, _WIDE if X.dtype == torch.float64 else 1e2)
        return UnflooredNormal(mean.to(X), DenseLinearOperator(matrix.expand(*mean.shape, -1).to(X)))

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """Replace the runs, keeping the hyperparameters. A new number of runs gets its levels' noise."""
        if self.slopes is not None:
            raise UnsupportedError("The runs' slopes would stay as they are. Build a new model, with train_dY.")
        X = self.runs.X if inputs is None else inputs if isinstance(inputs, Tensor) else inputs[0]
        X = X.to(self.runs.X.device)
        y = column((self.warp.inverse(self.runs.y) if targets is None else targets).unsqueeze(-1), X, "targets")
        self.warp.check(y, "targets")
        y = self.warp(y)
        self.check_points(X, "inputs")
        if X.shape == self.runs.X.shape:
            self.set_runs(self.runs._replace(X=X, y=y))
        elif strict:
            raise ValueError(f"The inputs' shape would change to {tuple(X.shape)}. Pass strict=False to allow it.")
        else:
            self.set_runs(self.at_their_levels_noise(X, y))

    def compute_custom_loss(self, mll: Any = None) -> Tensor:
        """Minus the log posterior per run, which BoTorch's own optimisers minimise."""
        target = LogPosterior(self, "map")
        theta = differentiable_once(target.hyperparameters.read(), "The loss")
        return -target(theta) / self.runs.X.shape[-2]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None, "_sites_cache": None, "_description": None, "is_unchanging": False}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        samples, levels = (state_dict.get(prefix + key) for key in ("samples", "likelihood.noise_covar.levels"))
        self.samples = None if samples is None else torch.empty_like(samples).to(self.runs.X)
        if levels is not None and self.noise_model.continuous:
            self.noise_model.resize(len(levels))
        if self.jitter is not None and f"{prefix}jitter.levels" in state_dict:
            self.jitter.resize(len(state_dict[f"{prefix}jitter.levels"]))
        of_warp = f"{prefix}warp."
        if own := {key.removeprefix(of_warp): value for key, value in state_dict.items() if key.startswith(of_warp)}:
            runs = self.warp.unwarped(self.runs)
            self.warp.load_state_dict(own, strict=False)
            self.set_runs(self.warp.warped(runs, "train_Y"))
        self._sites_cache = None
        forget(self)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def with_runs(self, runs: Runs) -> Self:
        belief = self.belief()
        model = self._copy_with(runs)
        X, y, known, share = runs.double()
        if 0 < X.shape[-2] <= _LONGEST_UPDATE and getattr(belief, "depth", 0) < _DEEPEST_UPDATE:
            updated = Updated(belief, X, y, known + share * belief.noise(X), model.noise_model.bind(model.values()))
            model.cache_belief(updated)
        if model.runs.y.dim() == 1:
            model.told_sites().warn_if_inconsistent(self.scales.output_range)
        return model

    def extended(self, runs: Runs) -> Self:
        """`with_runs` for any number of runs, and with one factor for all, which predicts as quickly as a new one.

        The two models share their kernel, so neither may be fitted.
        """
        shared = [module for module in self.children() if module is not self.likelihood]
        model = self._copy_with(runs, shared)
        sites = model.sites()
        if self.slopes is not None or (sites.count > MANY_SITES and has_a_bulk(sites, list(self.targets))):
            return model
        head = self.conditioned()
        are_new_sites = sites.labels[len(head.sites.labels) :].min() >= head.sites.count
        model.cache_belief(Conditioned(model.process(model.values()), sites, head if are_new_sites else None))
        return model

    def _copy_with(self, runs: Runs, shared: Sequence[Module] = ()) -> Self:
        model = copy.deepcopy(self, {id(t): t for t in (*self.runs, *self.train_inputs, self.train_targets, *shared)})
        model.set_runs(self.runs.join(runs))
        return model

    def left_out(self, observation_noise: bool, latest: int | None = None) -> LeaveOneOut:
        result = self._solver().leave_one_out(observation_noise and self.censoring is None, latest)
        if self.censoring is not None:
            X = self.runs.X[..., -result.mean.shape[-2] :, :]
            result = result._replace(mean=self.censoring.observed(X, result.mean.squeeze(-1)).unsqueeze(-1))
        batch_dims = self.scales.output_range.dim() if self._is_ensemble else 0
        return LeaveOneOut(*(t.movedim(0, batch_dims) for t in result))

    def hyperparameters(self, part: Module | None = None) -> Hyperparameters:
        """The vector of the model's hyperparameters, or of one part's."""
        return self._hyperparameters_of(part) if part else kept(self, "vector", lambda: self._hyperparameters_of(self))

    def _hyperparameters_of(self, part: Module) -> Hyperparameters:
        scales = self.prior_scales()
        priors = list(kernel_priors(self.covar_module, scales))
        terms: list[HasPriors | None] = [self.noise_model, self.jitter, self.input_warping, self.powers, self.slopes]
        priors += [prior for term in terms if term is not None for prior in term.default_priors(scales)]
        return Hyperparameters(part, priors, scales.output_range.shape, scales.side)

    def prior_scales(self) -> Scales:
        """What the parts set their priors against."""
        side, output_range = self.scales.side.double(), self.scales.output_range.double()
        scales = kriging_scales(side, output_range, self.wide_priors, self.hedged)
        sites, slopes = self.told_sites().merged.X, self.told_sites().slopes
        if slopes is not None:  # A slope tells about as much as another run at its level would.
            sites = concatenate([sites, slopes.X.repeat_interleave(slopes.values.shape[-1], dim=-2)], dim=-2)
        return replace(scales, sites=sites)

    def values(self) -> Values:
        """The hyperparameters' present values, or an ensemble's samples of them."""
        if self.samples is None:
            return frozen
        hyperparameters = self.hyperparameters()
        return hyperparameters.values(hyperparameters.unpack(self.samples))

    def sites(self) -> Sites:
        """What the process is conditioned on: `told_sites`, with a stand-in for each run that is censored."""
        if self.censoring is None:
            return self.told_sites()
        return self.censoring.sites(lambda: self.process(frozen), self.told_sites(), self.scales)

    def cache_belief(self, belief: Belief) -> None:
        """Use `belief` until the runs or the hyperparameters change."""
        self._cache = (self._fingerprint(), self.runs, belief)

    def _fingerprint(self) -> tuple[bytes, ...]:
        # GPyTorch's setters write through `.data`, which no version counter sees, so values are compared.
        return as_bytes(list(self.buffers()), list(self.parameters()))

    def belief(self) -> Belief:
        belief, batch_dims = self._cached(), self.scales.output_range.dim()
        return SamplesLast(belief, batch_dims) if self._is_ensemble and batch_dims else belief

    def _cached(self) -> Belief:
        cache = self._cache if self._cache is not None and self._cache[1] is self.runs else None
        fingerprint = cache[0] if cache is not None and self.is_unchanging else self._fingerprint()
        if cache is not None and cache[0] == fingerprint:
            return cache[2]
        self._cache = cache = None  # The old factor is freed before the new one is made.
        with custody():
            self.description(fingerprint[0])
            belief: Belief = self._factorised()
        if self.hedged and self._is_ensemble and not self.has_fantasies:
            belief = locally_scaled(cast(Conditioned, belief), self.scales, self.target_fidelities)
        self._cache = (fingerprint, self.runs, belief)
        return belief

    def conditioned(self) -> Conditioned:
        """The belief as one factorisation of all the runs, or if they are too many, of those that are taken exactly."""
        solver = self._solver()
        return solver.core if isinstance(solver, Refined) else solver

    def _solver(self) -> Conditioned | Refined:
        belief = self._cached()
        belief = belief.base if isinstance(belief, LocallyScaled) else belief
        return belief if isinstance(belief, Conditioned | Refined) else self._factorised()

    def _factorised(self) -> Conditioned | Refined:
        """Each member of an ensemble has its own stand-ins for censored runs."""
        process = self.process(self.values())
        if self.slopes is not None:
            return Sloped(process, self.sites())
        if not self._is_ensemble and self.sites().count > MANY_SITES and has_a_bulk(self.sites(), list(self.targets)):
            return Refined(process, self.sites(), list(self.targets), self.scales.sites_of)
        if self.censoring is None or not self._is_ensemble:
            return Conditioned(process, self.sites())
        return Conditioned(process, self.censoring.propagated(process, self.told_sites(), self.scales).sites)


def _convert(model: Module, like: Tensor) -> None:
    """`model.to(like)`. Where only the precision of some tensors differs, that takes a fifth of the time."""
    parameters, buffers = list(model.parameters()), [t for t in model.buffers() if t.is_floating_point()]
    if not (like.is_cpu and all(t.is_cpu and t.grad is None for t in (*parameters, *buffers))):
        model.to(like)
    for tensor in (*parameters, *buffers):
        if tensor.dtype != like.dtype:
            tensor.data = tensor.data.to(like.dtype)
