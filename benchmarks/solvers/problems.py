"""Each needs its solver: neuralfoil, CalculiX's ccx, scikit-fem, ngspice or cantera.

`Amplifier` and `Burner` were not looked at while the optimiser was designed.
"""

import functools
import math
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import mfbo
import mfbo.problems
from benchmarks.solvers.panel_deck import deck


class Design:
    """Minimise the first output. `limits` has each other's least and greatest value."""

    allowed, levels = None, ("one", "all")

    @property
    def subject_to(self):
        sides = [(name, sign, end) for name, ends in self.limits.items() for sign, end in zip("><", ends, strict=True)]
        return [f"{name} {sign}= {end}" for name, sign, end in sides if end is not None]

    def __call__(self, **params):
        level = params.get(self.fidelity.name, self.fidelity.values[-1])
        return dict(zip(self.outputs, self.solve(tuple(params[name] for name in self.inputs), level), strict=True))

    def slacks(self, x, values):
        """At least zero where the limits hold, as shares of those limits."""
        return np.array(
            [
                sign * (values[name] - end) / abs(end)
                for name, ends in self.limits.items()
                for sign, end in zip((1, -1), ends, strict=True)
                if end is not None
            ]
        )


class Airfoil(Design):
    """The least drag, in counts, by NeuralFoil's smallest and largest networks (Sharpe and Hansman)."""

    inputs = {f"u{i}": (0.1, 0.35) for i in range(4)}
    inputs |= {"l0": (-0.25, -0.05), "l1": (-0.25, 0.1), "l2": (-0.15, 0.2), "l3": (-0.1, 0.25), "alpha": (0, 12)}
    outputs, limits = ["cd", "cl", "cm"], {"cl": (1, None), "cm": (-0.1, None)}
    fidelity, budget, best = mfbo.Levels("net", ["xxsmall", "xxxlarge"], [0.2, 1]), 56, 63.95
    thickness = np.round([math.comb(3, i) * 0.3 ** (i + 0.5) * 0.7 ** (4 - i) for i in range(4)], 6)
    allowed = [" + ".join(f"{weight} * (u{i} - l{i})" for i, weight in enumerate(thickness)) + " >= 0.12"]

    def solve(self, x, net):
        import neuralfoil

        upper, lower = np.reshape(x[:8], (2, 4))
        for degree in range(4, 8):  # NeuralFoil takes Bernstein polynomials of degree seven.
            share = np.arange(degree + 1) / degree
            upper, lower = (share * np.r_[0, side] + (1 - share) * np.r_[side, 0] for side in (upper, lower))
        shape = {"upper_weights": upper, "lower_weights": lower, "leading_edge_weight": 0.0, "TE_thickness": 0.0}
        found = neuralfoil.get_aero_from_kulfan_parameters(shape, alpha=x[8], Re=1e6, model_size=net)
        return 1e4 * found["CD"].item(), found["CL"].item(), found["CM"].item()

    def slacks(self, x, values):
        return np.append(super().slacks(x, values), self.thickness @ np.subtract(x[:4], x[4:8]) / 0.12 - 1)


class Panel(Design):
    """The least mass of a stiffened panel, in CalculiX. Two modes buckle together at the optimum, which is a kink."""

    inputs = {"skin": (1.2, 3.0), "web": (0.6, 2.4), "flange": (0.6, 3.0)}
    outputs, limits = ["mass", "buckle"], {"buckle": (150, None)}
    fidelity, budget, best = mfbo.Discretization("n", [1, 2, 3], [0.2, 0.45, 1], finer="larger"), 14, 1.0724

    def solve(self, x, n):
        report = _run(["ccx", "panel"], "panel.inp", deck(*x, n), "panel.dat")
        factor = float(re.search(r"^ +1 +(\S+E\S+) *$", report, re.MULTILINE)[1])
        return 2.7e-6 * 600 * np.dot(x, [200, 40, 30]), 10 * factor


class Cantilever(Design):
    """The least mass of a tapered beam under limits on its stress and its deflection, by scikit-fem."""

    inputs, outputs = mfbo.problems.Beam.inputs, mfbo.problems.Beam.outputs
    limits = {"stress": (None, 200), "deflection": (None, 2.5)}
    fidelity, budget, best = mfbo.problems.Beam.fidelity, 10, 1.398216

    def solve(self, x, mesh):
        return mfbo.problems.Beam().solve(*x, mesh).values()


class Amplifier(Design):
    """The least supply current of a two-stage amplifier, in microamperes, by ngspice.

    The cheap level has square-law transistors, and the dear one adds short-channel effects.
    """

    inputs = {"pair": (2, 60), "mirror": (2, 30), "driver": (10, 200), "tail": (5, 100), "load": (20, 400)}
    inputs |= {"miller": (0.5, 4)}
    outputs = ["current", "gain", "bandwidth", "margin"]
    limits = {"gain": (60, None), "bandwidth": (15, None), "margin": (60, None)}
    fidelity, budget, best = mfbo.Levels("model", [1, 3], [0.2, 1]), 30, 76.941

    def solve(self, x, model):
        pair, mirror, driver, tail, load, miller = x
        effects = "lambda=0.04" if model == 1 else "theta=0.12 vmax=1.5e5 kappa=0.2 eta=0.01 nsub=8e16 nfs=5e11 xj=0.2u"
        shared = f"level={model} tox=12n cgso=3e-10 cgdo=3e-10 {effects}"
        circuit = f"""amplifier
            .model n nmos vto=0.7 kp=110u {shared}
            .model p pmos vto=-0.7 kp=50u {shared}
            vdd vdd 0 5
            vin plus 0 dc 2.5 ac 1
            m1 a minus s s n w={pair}u l=1u
            m2 b plus s s n w={pair}u l=1u
            m3 a a vdd vdd p w={mirror}u l=1u
            m4 b a vdd vdd p w={mirror}u l=1u
            m5 out b vdd vdd p w={driver}u l=1u
            itail s 0 {tail}u
            iload out 0 {load}u
            rload out 0 500k
            cc b out {miller}p
            cl out 0 3p
            lf out minus 1e9
            cf minus 0 1
            .control
            ac dec 60 10 10g
            let phase = 180 + 180 / pi * cph(out)
            meas ac gain find vdb(out) at=10
            meas ac bandwidth when vdb(out)=0
            meas ac margin find phase when vdb(out)=0
            .endc
            .end
        """
        report = _run(["ngspice", "-b", "-o", "log", "circuit"], "circuit", re.sub(r"\n +", "\n", circuit), "log")
        gain, bandwidth, margin = (float(re.search(rf"{name} += +(\S+)", report)[1]) for name in self.outputs[1:])
        return tail + load + 5, gain, bandwidth / 1e6, margin


class Burner(Design):
    """The least preheating at which a blend of methane and hydrogen ignites quickly and burns cool, by Cantera.

    Pressure and hydrogen have a price, in kelvin. The dear level is GRI-Mech 3.0, and the cheap one keeps only its
    species with one carbon atom at most.
    """

    inputs = {"temperature": (900, 1400), "pressure": (1, 20), "phi": (0.3, 1.2), "hydrogen": (0, 0.6)}
    outputs, limits = ["inlet", "delay", "flame"], {"delay": (None, 1.0), "flame": (None, 2300)}
    fidelity, budget, best = mfbo.Levels("mechanism", ["c1", "gri"], [0.25, 1]), 16, 1192.45

    def solve(self, x, mechanism):
        import cantera

        temperature, pressure, phi, hydrogen = x
        gas = _mechanism(mechanism)
        gas.TP = temperature, pressure * cantera.one_atm
        gas.set_equivalence_ratio(phi, {"CH4": 1 - hydrogen, "H2": hydrogen}, {"O2": 1, "N2": 3.76})
        reactor = cantera.IdealGasConstPressureReactor(gas, clone=True)
        network, history = cantera.ReactorNet([reactor]), [(0.0, temperature)]
        while history[-1][1] < temperature + 400:
            history.append((network.step(), reactor.T))
        gas.equilibrate("HP")
        times, temperatures = np.transpose(history[-2:])
        delay = 1e3 * np.interp(temperature + 400, temperatures, times)
        return temperature + 4 * pressure + 300 * hydrogen**2, delay, gas.T


@functools.cache
def _mechanism(name):
    import cantera

    whole = cantera.Solution("gri30.yaml")
    if name == "gri":
        return whole
    species = [each for each in whole.species() if each.composition.get("C", 0) <= 1]
    species = [each for each in species if "N" not in each.composition or each.name == "N2"]
    names = {each.name for each in species}
    reactions = [each for each in whole.reactions() if {*each.reactants, *each.products} <= names]
    return cantera.Solution(thermo="ideal-gas", kinetics="gas", species=species, reactions=reactions)


def _run(command, name, text, result):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_text(text)
        subprocess.run(command, cwd=folder, capture_output=True, check=False)
        return Path(folder, result).read_text()


DESIGNS = {design.__name__: design for design in (Airfoil, Panel, Cantilever, Amplifier, Burner)}
