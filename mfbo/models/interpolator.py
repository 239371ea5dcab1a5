"""One level of the multi-level interpolator (Sung et al. 2024), and its error bound."""

import copy
from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mfbo.fitting.fit import find_mode
from mfbo.models.kriging import KrigingGP
from mfbo.models.moments import predicted
from mfbo.models.multi_level import MultiLevelGP
from mfbo.numerics.linalg import cholesky_with_nugget, whiten
from mfbo.numerics.resampling import running_sum

SMOOTHNESSES = (1.5, 2.5, 3.5, 7.5)
_CHOSEN_ON = 80  # Runs for each input. The first ones fill the space, and the search costs the cube of their number.


class Interpolator:
    """The Matérn interpolant whose smoothness and lengthscales give the least leave-one-out error.

    The lengthscales' prior breaks ties, of which a handful of runs leave many.

    Args:
        earlier: The same level with fewer runs, whose kernel is kept if it was chosen on the same ones.

    Attributes:
        model: The same function as a `KrigingGP`, with its variance at the most likely value.
        kernel, chosen_on: The correlation, and the values that it was chosen on.
    """

    def __init__(self, X: Tensor, y: Tensor, bounds: Tensor, earlier: "Interpolator | None" = None) -> None:
        first = _CHOSEN_ON * X.shape[-1]
        self.chosen_on: Tensor = y[:first]
        if earlier is not None and earlier.chosen_on.equal(self.chosen_on):
            self.kernel: Kernel = earlier.kernel
        else:
            self.kernel = _cross_validated(X[:first], y[:first], bounds)
        self.nu = self.kernel.base_kernel.nu
        Y = y.unsqueeze(-1)
        self.model = KrigingGP(X, Y, torch.zeros_like(Y), copy.deepcopy(self.kernel), bounds=bounds).eval()
        kernel, count = self.model.covar_module, max(len(self.model.sites().merged.X) - 1, 1)
        misfit = self.model.conditioned().solved.residual.square().sum()
        kernel.outputscale = kernel.outputscale.detach() * (misfit / count).clamp_min(1e-30)
        self._core = self.model.conditioned()
        # At that variance, the interpolant's squared norm in the kernel's own space.
        self.squared_norm = count

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The interpolant at `m x d` points, and its bound: the power function times the norm estimate."""
        mean, variance = predicted(self.model, points)
        return mean, (variance * self.squared_norm).sqrt()

    def bounds_after(self, new: Tensor, points: Tensor) -> Tensor:
        """The bound at `m x d` points after the first 0, 1, ... k of `k x d` new runs, `m x (k + 1)`."""
        core = self._core
        runs, targets = (core.project(X.to(self.model.bounds)) for X in (new, points))
        factor = cholesky_with_nugget(core.joint(runs), 100 * runs.nugget)[0]
        drops = running_sum(whiten(factor, core.covariance(targets, runs)).nan_to_num(0.0).square())
        variance = targets.variance.unsqueeze(-1) - torch.nn.functional.pad(drops, (1, 0))
        return (variance.clamp_min(0) * self.squared_norm).sqrt().to(points.device)


def interpolated(model: MultiLevelGP, earlier: Sequence[Interpolator] = ()) -> list[Interpolator]:
    """Make each part of a model an interpolant, and return those. The `earlier` ones are kept where they can be."""
    levels = []
    for i, part in enumerate(model.parts):
        (X, y, *_), before = part.runs, earlier[i] if i < len(earlier) else None
        is_same = before is not None and all(map(torch.equal, before.model.runs[:2], (X, y)))
        levels.append(before if before and is_same else Interpolator(X, y, part.bounds, before))
        model.parts[i] = levels[-1].model
    model.__dict__["interpolators"] = levels
    return levels


def interpolators_of(model: MultiLevelGP) -> list[Interpolator]:
    """The interpolants of a model's first level and of its differences. The model is left as it is."""
    own: list[Interpolator] = getattr(model, "interpolators", [])
    is_current = len(own) == len(model.parts) and all(a.model is b for a, b in zip(own, model.parts, strict=True))
    return own if is_current else [Interpolator(part.runs.X, part.runs.y, part.bounds) for part in model.parts]


def _cross_validated(X: Tensor, y: Tensor, bounds: Tensor) -> Kernel:
    Y = y.unsqueeze(-1)
    models = [KrigingGP(X, Y, torch.zeros_like(Y), bounds=bounds, nu=nu) for nu in SMOOTHNESSES]
    if len(y) < 3 or y.max() - y.min() <= 1e-14 * y.abs().max():
        return models[-1].covar_module
    return max(models, key=lambda model: float(find_mode(model, "loo", 0, 1, tolerance=0.05))).covar_module
