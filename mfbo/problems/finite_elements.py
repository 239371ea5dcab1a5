"""Small solvers by finite elements: a tapered steel cantilever, and a transient heat equation."""

import math
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import factorized
from torch import Tensor

from mfbo.extras import import_extra
from mfbo.fidelities import Discretization, Fidelities
from mfbo.problems.base import Problem

_LENGTH, _THICKNESS = 400.0, 10.0  # mm
_DENSITY, _POISSON = 7.85e-6, 0.3  # kg / mm^3
_CELLS_ALONG = 6  # For each one across.

_END, _POWER, _WIDTH = 0.2, 2000.0, 0.03
_SENSOR = np.array([[0.75], [0.5]])
_COUNTS = (4, 8, 16, 32)


class Beam(Problem):
    """A steel cantilever in plane stress, 400 mm long, with a load at its tip. It needs the `fem` extra.

    Its height is a parabola through the inputs `root`, `middle` and `tip`, in mm. The outputs are `mass`, `stress` and
    `deflection`. The mesh has `1 / mesh` bilinear elements across the height. A coarse mesh is too stiff, and misses
    the stress at the surface.

    Args:
        seed: Has no effect, because the simulator is deterministic.

    Examples:
        >>> problem = mfbo.problems.Beam()
        >>> coarse, fine = (problem(root=50, middle=50, tip=50, mesh=mesh) for mesh in (1 / 2, 1 / 8))
        >>> round(fine["mass"], 2), coarse["deflection"] < fine["deflection"]
        (1.57, True)
    """

    inputs = {"root": (30.0, 80.0), "middle": (25.0, 70.0), "tip": (15.0, 50.0)}
    outputs = ["mass", "stress", "deflection"]
    fidelity: Discretization = Discretization("mesh", [1 / 2, 1 / 4, 1 / 8], [1 / 16, 1 / 4, 1])

    def evaluate(self, X: Tensor) -> Tensor:
        values = [list(self.solve(*run).values()) for run in X.reshape(-1, 4).tolist()]
        return torch.tensor(values, dtype=X.dtype, device=X.device).reshape(*X.shape[:-1], -1)

    def solve(
        self, root: float, middle: float, tip: float, mesh: float, load: float = 3000.0, modulus: float = 210e3
    ) -> dict[str, float]:
        """Solve for one design, under any load and for any stiffness.

        Args:
            root: The height at the wall, in mm.
            middle: The height half-way along, in mm.
            tip: The height at the tip, in mm.
            mesh: The reciprocal of the number of elements across the height.
            load: The load at the tip, in N.
            modulus: Young's modulus, in MPa.

        Returns:
            A dict of the "mass" in kg, the largest bending "stress" in MPa and the tip's "deflection" in mm.
        """
        fem = import_extra("skfem", "fem")
        elasticity = import_extra("skfem.models.elasticity", "fem")
        across = 2 * max(1, round(0.5 / mesh))
        unit = fem.MeshQuad.init_tensor(
            np.linspace(0, 1, _CELLS_ALONG * across + 1), np.linspace(-0.5, 0.5, across + 1)
        )
        along, depth = unit.p
        height = np.polyval(np.polyfit([0, 0.5, 1], [root, middle, tip], 2), along)
        basis = fem.Basis(
            fem.MeshQuad(np.array([_LENGTH * along, height * depth]), unit.t),
            fem.ElementVector(fem.ElementQuad1()),
            intorder=2,
        )
        shear = modulus / (2 * (1 + _POISSON))
        stiffness = elasticity.linear_elasticity(modulus * _POISSON / (1 - _POISSON**2), shear).assemble(basis)

        # The wall holds the root upright, and bears the load as a parabolic shear, so that no stress is singular.
        horizontal, vertical = basis.nodal_dofs
        parabola = (1 - 4 * depth**2) / (1 - 4 * depth[along == 0] ** 2).sum()
        force = basis.zeros()
        force[vertical] = load / _THICKNESS * parabola * ((along == 1).astype(float) - (along == 0))
        held = np.concatenate([horizontal[along == 0], vertical[(along == 0) & np.isclose(depth, 0)]])
        displacement: Any = fem.solve(*fem.condense(stiffness, force, D=held))

        strain = basis.interpolate(displacement).grad
        stress = modulus / (1 - _POISSON**2) * (strain[0, 0] + _POISSON * strain[1, 1])
        return {
            "mass": _DENSITY * _THICKNESS * _LENGTH * (root + 4 * middle + tip) / 6,
            "stress": float(np.abs(stress).max()),
            "deflection": float(displacement[vertical[along == 1]].mean()),
        }


class HeatedPlate:
    """A unit square that is heated at a spot, cooled on its faces and held cold at one edge. It needs the `fem` extra.

    Call it with the conductivity `k`, the cooling rate `c`, the spot's position `x0`, and the numbers of `cells` and of
    time `steps`. It returns the final temperature at a sensor. The error of that value is of second order in the mesh
    size and of first order in the time step. It is not a `Problem`, and has no `evaluate`.

    Attributes:
        inputs: The bounds of `k`, `c` and `x0`.
        fidelity: The two parameters `cells` and `steps`, whose target is the exact solution. The costs represent a
            solver with some fixed overhead.

    Examples:
        >>> plate = mfbo.problems.HeatedPlate()
        >>> readings = plate.readings(k=0.5, c=5, x0=0.5, cells=8, steps=4)
        >>> readings.shape, plate(k=0.5, c=5, x0=0.5, cells=8, steps=4) == float(readings[-1])
        ((4,), True)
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
        """Return an array of the sensor's temperature after each time step. The arguments are those of a call."""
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
