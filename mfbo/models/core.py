"""What mfbo's other layers use of a model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.models import ExactGP
from torch import Tensor

from mfbo.gp.belief import Belief
from mfbo.gp.censoring import Censoring, Clipped
from mfbo.gp.conditioning import LeaveOneOut
from mfbo.gp.noise import LevelLikelihood, LevelNoise
from mfbo.gp.runs import Runs, Sites
from mfbo.gp.scales import DataScales
from mfbo.gp.slope_checks import WrongSlopes
from mfbo.gp.slopes import Slopes
from mfbo.gp.warp import Warp
from mfbo.kernels.binding import frozen

MOST_ROUNDS = 4
"""Of fitting, where the likelihood holds something fixed that depends on the hyperparameters."""


class ModelCore(ExactGP, GPyTorchModel):
    """A model's runs, its scales and its belief.

    The members from `runs` on are not part of the public interface, and their outputs are on the warped scale.

    Attributes:
        fit_diagnostics: What the last sampler reported. Empty for a point estimate.
        warp: From the output to the scale on which it is Gaussian.
        censoring: The floor and the ceiling that a hedged model has found in its runs, if any.
        slopes: Those that were observed, if any.
        wrong_slopes: Those that `select_model` left out because they disagree with the values.
        wild_runs: The rows of its data that `select_model` left out as outliers.
        far_runs: Those that it left out because they are outside the bounds, and unlike the runs within them.
        is_screened: Whether its data were searched for such rows.
        targets: `target_fidelities`, if it has several fidelity columns. `fidelity_dim` and `target` are the first's.
        rounds: Those that the present fit has finished.
    """

    _num_outputs = 1
    fidelity_dim: int | None = None
    target: float
    targets: Mapping[int, float] = {}
    default_target = 0.0
    rounds = 0

    def __init__(self, runs: Runs, scales: DataScales, noise: LevelNoise, warp: Warp | None = None) -> None:
        super().__init__(runs.X, runs.y, LevelLikelihood(noise))
        self.scales = scales
        self.warp = warp or Warp()
        self.censoring: Censoring | None = None
        self.slopes: Slopes | None = None
        self.wrong_slopes: Sequence[WrongSlopes] = ()
        self.wild_runs: list[int] = []
        self.far_runs: list[int] = []
        self.is_screened = False
        self.fit_diagnostics: dict[str, float] = {}
        self._sites_cache: tuple[Runs, Sites] | None = None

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
        return {} if self.fidelity_dim is None else {**self.targets, self.fidelity_dim: self.target}

    @property
    def _is_ensemble(self) -> bool:  # type: ignore[override]
        return self.num_mcmc_samples > 0

    _is_fully_bayesian = _is_ensemble

    @property
    def _supports_cache_root(self) -> bool:
        return self.warp.name is None and self.censoring is None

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

    def warp_at(self, X: Tensor) -> Warp:
        """The warp whose inverse gives the output at `... x n x d` points, with any floor or ceiling."""
        return self.warp if self.censoring is None else Clipped(self.warp, self.censoring, X)

    def parts_to_fit(self) -> Sequence[Any]:
        """The processes that are fitted separately."""
        return [self]

    def prepare_fit(self) -> None:
        """Bring what the likelihoods hold fixed up to date with the runs and the starting values."""
        self.rounds = 0
        if self.censoring is not None:
            self.censoring.forget()

    def refine(self, index: int, /) -> bool | Tensor:
        """Update what a part's likelihood holds fixed, and say whether to fit that part again, or which of a batch."""
        self.rounds += 1
        if self.censoring is None:
            return False
        self.censoring.forget()
        return self.rounds < MOST_ROUNDS

    def told_sites(self) -> Sites:
        """The runs, with replicates merged."""
        if self._sites_cache is None or self._sites_cache[0] is not self.runs:
            slopes = None if self.slopes is None else self.slopes.observed(self.warp)
            self._sites_cache = (self.runs, self.scales.sites_of(self.runs, slopes))
        return self._sites_cache[1]

    def keep_slopes(self, rows: Sequence[int]) -> None:
        """Use the slopes of these runs alone. A fit on fewer takes the first of them."""
        assert self.slopes is not None
        self.slopes.rows, self._sites_cache = list(rows), None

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
