"""Deterministic simulators that converge as their mesh is refined (Sung et al. 2024)."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfbo.extras import import_extra
from mfbo.fidelities.discretization import Discretization
from mfbo.problems.base import Problem, unit_inputs
from mfbo.problems.two_level import currin


class MultiLevelCurrin(Problem):
    """Currin's function of two inputs, plus an error of first order in a step size `h` (Sung et al. 2024).

    Level l, from 1 to 8, has `h = 2^-l` and costs `4^l`. The target is `h = 0`.

    Args:
        seed: Has no effect, because the simulator is deterministic.

    Examples:
        >>> problem = mfbo.problems.MultiLevelCurrin()
        >>> exact = problem(x1=0, x2=0, h=0)
        >>> [round(problem(x1=0, x2=0, h=h) - exact, 6) for h in (0.5, 0.25, 0.125)]
        [8.0, 4.0, 2.0]
    """

    inputs = unit_inputs(2)
    fidelity: Discretization = Discretization("h", [2.0**-level for level in range(1, 9)], lambda h: h**-2, target=0)

    def truth(self, X: Tensor) -> Tensor:
        """Return the limit as `h` goes to zero, at `... x 2` inputs."""
        return currin(X)

    def evaluate(self, X: Tensor) -> Tensor:
        x1, x2, h = X.unbind(-1)
        return currin(X[..., :2]) + 16 * h * (-1.4 * x1).exp() * (3.5 * math.pi * x2).cos()


class Poisson(Problem):
    """The integral of a finite-element solution of Poisson's equation. It needs the `fem` extra.

    The domain is the unit square, and the source term makes the exact solution `exp(x z1) sin(pi z1) sin(pi z2)`, where
    `x` is the input. The mesh has linear triangles of size `h`, and a run costs its number of squares, `1 / h^2`. The
    target is `h = 0`.

    Args:
        seed: Has no effect, because the simulator is deterministic.

    Examples:
        >>> problem = mfbo.problems.Poisson()
        >>> exact = problem.truth(torch.zeros(1)).item()
        >>> round(exact, 3), abs(problem(x=0, h=1 / 32) - exact) < 0.002
        (0.405, True)
    """

    inputs = {"x": (-1.0, 1.0)}
    fidelity: Discretization = Discretization("h", [2.0**-level for level in range(2, 9)], lambda h: h**-2, target=0)

    def truth(self, X: Tensor) -> Tensor:
        """The exact integral at `... x 1` points."""
        x = X[..., 0]
        return 2 * (x.exp() + 1) / (x.square() + math.pi**2)

    def evaluate(self, X: Tensor) -> Tensor:
        values = [_solve(x, round(1 / h)) for x, h in X.reshape(-1, 2).tolist()]
        return torch.tensor(values, dtype=X.dtype, device=X.device).reshape(X.shape[:-1])


@functools.lru_cache(maxsize=8)
def _mesh(cells: int) -> tuple[Any, Any, np.ndarray]:
    """The basis, the stiffness matrix and each basis function's integral."""
    fem = import_extra("skfem", "fem")
    forms = import_extra("skfem.models.poisson", "fem")
    edge = np.linspace(0, 1, cells + 1)
    basis = fem.Basis(fem.MeshTri.init_tensor(edge, edge), fem.ElementTriP1())
    return basis, forms.laplace.assemble(basis), forms.unit_load.assemble(basis)


def _solve(x: float, cells: int) -> float:
    fem = import_extra("skfem", "fem")
    basis, stiffness, integrals = _mesh(cells)

    def source(v: Any, w: Any) -> Any:
        z1, z2 = np.pi * w.x
        across = (2 * np.pi**2 - x**2) * np.sin(z1) - 2 * np.pi * x * np.cos(z1)
        return np.exp(x * w.x[0]) * across * np.sin(z2) * v

    load = fem.LinearForm(source).assemble(basis)
    return float(integrals @ fem.solve(*fem.condense(stiffness, load, D=basis.get_dofs())))
