"""The energy that a cell delivers, by PyBaMM's three models: python -m benchmarks.battery

This writes the table that the benchmarks interpolate, so that they need no PyBaMM. PyBaMM is by Sulzer et al., and the
cell is its Chen2020 parameter set.
"""

import contextlib
from pathlib import Path

import numpy as np

TABLE = Path(__file__).with_name("battery.csv")
POROSITIES = np.linspace(0.15, 0.55, 33)
MODELS = ("SPM", "SPMe", "DFN")
AMPERES = 12.5


def energies(name):
    """Watt-hours at each pair of porosities, the negative electrode's first."""
    import pybamm

    values = pybamm.ParameterValues("Chen2020")
    values["Current function [A]"] = AMPERES
    for side in ("Negative", "Positive"):
        porosity = pybamm.InputParameter(side)
        values[f"{side} electrode porosity"] = porosity
        values[f"{side} electrode active material volume fraction"] = 1 - porosity
    simulations = [
        pybamm.Simulation(
            getattr(pybamm.lithium_ion, name)(), parameter_values=values, solver=pybamm.IDAKLUSolver(rtol)
        )
        for rtol in (1e-4, 1e-5, 1e-6, 1e-3)
    ]

    def solved(inputs):
        # The solver fails at a few points, and then another tolerance gets through.
        for simulation in simulations[:-1]:
            with contextlib.suppress(pybamm.SolverError):
                return simulation.solve([0, 3600], inputs=inputs)
        return simulations[-1].solve([0, 3600], inputs=inputs)

    for negative in POROSITIES:
        for positive in POROSITIES:
            solution = solved({"Negative": negative, "Positive": positive})
            seconds = np.linspace(0, solution["Time [s]"].entries[-1], 1000)
            yield AMPERES * np.trapezoid(solution["Voltage [V]"](seconds), seconds) / 3600


if __name__ == "__main__":
    table = np.column_stack([list(energies(name)) for name in MODELS])
    np.savetxt(TABLE, table, "%.6g", ",", header=",".join(MODELS), comments="")
