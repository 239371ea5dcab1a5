"""BFGS on many problems at once.

Each problem has its own line search, but one round of all of them is a single batched evaluation.
The inverse Hessian is returned, so that a refit after one more run takes a few steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfbo.numerics.arrays import Array, as_array, as_tensor, module_of
from mfbo.numerics.threads import array_work

Objective = Callable[[Tensor], Tensor]
"""From `K x batch x P` parameters, for any K, to `K x batch` values.

It may have a method `with_gradient(points, patient, wanted)` that gives both as arrays, with no autograd. Unless it is
told to be `patient`, that never waits for the device, and may give NaN where a second try would not. It may also pass
over the `K x batch` entries that are not `wanted`.
"""

CURVATURE = 10.0
"""What is assumed in every direction, until steps show otherwise."""

_LONGEST_STEP = 1.0
_RACE_EVERY = 8


class Optimum(NamedTuple):
    """The best start of each batch entry. `value` is `-inf` where none could be evaluated.

    All but `point` are on the CPU.
    """

    point: Tensor
    value: Tensor
    inverse_hessian: Tensor
    converged: Tensor

    def or_higher(self, other: "Optimum") -> "Optimum":
        """For each batch entry, the higher of the two."""
        stays = self.value >= other.value
        masks = (stays.to(own.device).reshape(stays.shape + (1,) * (own.dim() - stays.dim())) for own in self)
        return Optimum(*map(torch.where, masks, self, other))


def by_autograd(objective: Objective, points: Array) -> tuple[Array, Array]:
    with torch.enable_grad():
        point = as_tensor(points).requires_grad_()
        value = objective(point)
        (gradient,) = torch.autograd.grad(value, point, torch.ones_like(value))
    return as_array(value), as_array(gradient)


def value_and_gradient(objective: Objective, point: Tensor, patient: bool = True) -> tuple[Tensor, Tensor]:
    """The objective and its gradient, with `-inf` and zero where either is not finite."""
    with array_work():
        value, gradient = _evaluated(objective, as_array(point), patient)
    return as_tensor(value), as_tensor(gradient)


def _evaluated(objective: Objective, points: Array, patient: bool, wanted: Array | None = None) -> tuple[Array, Array]:
    own, xp = getattr(objective, "with_gradient", None), module_of(points)
    value, gradient = own(points, patient, wanted) if own else by_autograd(objective, points)
    sound = xp.isfinite(value + gradient.sum(-1))
    return xp.where(sound, value, -np.inf), xp.where(sound[..., None], gradient, 0.0)


def maximize(
    objective: Objective,
    starts: Tensor,
    inverse_hessian: Tensor | None = None,
    tolerance: float = 1e-4,
    max_rounds: int = 400,
    held: Tensor | None = None,
) -> Optimum:
    """Maximise from `K x batch x P` starts, whose coordinates should have scales near one.

    Args:
        inverse_hessian: `K x batch x P x P`, a first guess for each start.
        tolerance: A start stops when it expects to gain less than this.
        held: The entries of the batch that stay at their starts.
    """

    def evaluate(points: np.ndarray, wanted: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        if starts.is_cpu:
            return _evaluated(objective, points, True, wanted)
        point = torch.from_numpy(points).to(starts)
        for patient in [False, True]:
            value, gradient = value_and_gradient(objective, point, patient)
            both = torch.cat([value.unsqueeze(-1), gradient], dim=-1).cpu().numpy()
            if np.isfinite(both).all():
                break
        return both[..., 0], both[..., 1:]

    x = starts.cpu().numpy().copy()
    h = np.eye(x.shape[-1]) / CURVATURE if inverse_hessian is None else inverse_hessian.cpu().numpy()
    h = np.broadcast_to(h, (*x.shape, x.shape[-1])).copy()
    with array_work():
        f, g = evaluate(x)
        step, active, lap = np.ones_like(f), np.isfinite(f) & (held is None or ~held.cpu().numpy()), f.copy()
        for count in range(1, max_rounds + 1):
            direction = (h @ g[..., None])[..., 0]
            length = step / np.maximum(1, np.abs(direction).max(axis=-1, initial=0) / _LONGEST_STEP)
            s = direction * length[..., None]
            expected = (s * g).sum(axis=-1)
            active &= expected > tolerance * np.where(step < 1, 0.1, 1)
            if count % _RACE_EVERY == 0:
                # A start that cannot catch the leader at four times its present pace is dropped.
                active &= f + 4 * (f - lap) + 0.5 > f.max(axis=0)
                lap = f.copy()
            if not active.any():
                break
            rows = active.reshape(len(x), -1).any(axis=1)
            new_f, new_g = f.copy(), g.copy()
            new_f[rows], new_g[rows] = evaluate(
                (x + s * active[..., None])[rows], None if x.ndim == 2 else active[rows]
            )
            accept = active & (new_f >= f + 1e-4 * expected)
            h[accept] = _updated(h[accept], s[accept], (g - new_g)[accept])
            parabola = 0.5 * expected / (expected + f - new_f)
            step = np.where(accept, 1.0, step * np.minimum(np.fmax(parabola, 0.1), 0.5))
            x, g = np.where(accept[..., None], x + s, x), np.where(accept[..., None], new_g, g)
            f = np.where(accept, new_f, f)
    best = (f.argmax(axis=0), *np.indices(f.shape[1:]))
    return Optimum(
        starts.new_tensor(x[best]), *(torch.as_tensor(np.asarray(a[best]), device="cpu") for a in (f, h, ~active))
    )


def _updated(h: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The BFGS update. Where the step showed no curvature, the next is made longer instead."""
    s, y = s[..., None], y[..., None]
    hy, st = h @ y, s.swapaxes(-1, -2)
    sy, yhy = st @ y, y.swapaxes(-1, -2) @ hy
    mixed = hy @ st
    new = h + ((1 + yhy / sy) * (s @ st) - mixed - mixed.swapaxes(-1, -2)) / sy
    curved = sy > 1e-8 * np.sqrt((st @ s) * (y.swapaxes(-1, -2) @ y))
    if curved.all():
        return new
    return np.where(
        curved,
        new,
        h + 2 * (s @ st) / np.maximum(st @ s, 1e-300) * np.minimum(np.abs(h).max(axis=(-2, -1), keepdims=True), 1),
    )
