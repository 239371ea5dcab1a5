"""A transient heat equation, by finite elements and implicit steps."""

import math

import numpy as np
import torch
from scipy.sparse.linalg import factorized
from torch import Tensor

from mfbo.extras import import_extra
from mfbo.fidelities import Discretization, Fidelities

_END, _POWER, _WIDTH = 0.2, 2000.0, 0.03
_SENSOR = np.array([[0.75], [0.5]])
_COUNTS = (4, 8, 16, 32)


class HeatedPlate:
    """A unit square that is heated at a spot, cooled on its faces and held cold at one edge. Needs the `fem` extra.

    Its inputs are the conductivity `k`, the cooling `c` and the spot's position `x0`. Its value is a sensor's last
    temperature, whose error is of second order in the mesh and of first order in the time step. The target of its
    `fidelity` is the exact solution. The costs stand for a solver with some fixed overhead.
    """

    inputs = {"k": (0.2, 1.0), "c": (1.0, 10.0), "x0": (0.3, 0.7)}
    fidelity = Fidelities(
        [
            Discretization("cells", _COUNTS, [0.08, 0.15, 0.35, 1], target=math.inf),
            Discretization("steps", _COUNTS, [0.25, 0.35, 0.55, 1], target=math.inf),
        ]
    )

    def __call__(self, k: float, c: float, x0: float, cells: int, steps: int) -> float:
        return float(self.readings(k, c, x0, cells, steps)[-1])

    def readings(self, k: float, c: float, x0: float, cells: int, steps: int) -> np.ndarray:
        """The sensor's temperature after each step."""
        fem, forms = import_extra("skfem", "fem"), import_extra("skfem.models.poisson", "fem")
        ticks = np.linspace(0, 1, cells + 1)
        basis = fem.Basis(fem.MeshTri.init_tensor(ticks, ticks), fem.ElementTriP1(), intorder=6)
        x, y = basis.global_coordinates()
        heat = _POWER * np.exp(-((x - x0) ** 2 + (y - 0.5) ** 2) / _WIDTH)
        warm = np.flatnonzero(basis.doflocs[0] > 0)
        load = fem.LinearForm(lambda v, w: w.heat * v).assemble(basis, heat=heat)[warm]
        stiffness, mass = (form.assemble(basis)[warm][:, warm] for form in (forms.laplace, forms.mass))
        step, sensor = _END / steps, basis.probes(_SENSOR).tocsr()[:, warm]
        advance = factorized(((1 + step * c) * mass + step * k * stiffness).tocsc())
        states = [np.zeros(len(warm))]
        for _ in range(steps):
            states.append(advance(mass @ states[-1] + step * load))
        return np.ravel(sensor @ np.transpose(states[1:]))

    def truth(self, X: Tensor) -> Tensor:
        """The exact solution at `n x 3` inputs, by Richardson's extrapolation in each parameter."""

        def exact(k: float, c: float, x0: float) -> float:
            coarse, fine = (2 * self(k, c, x0, cells, 256) - self(k, c, x0, cells, 128) for cells in (16, 32))
            return (4 * fine - coarse) / 3

        return torch.tensor([exact(*row) for row in X.tolist()], dtype=X.dtype, device=X.device)
