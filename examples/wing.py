"""An airliner's wing in OpenAeroStruct: a vortex lattice coupled to a beam, with the gradients of its adjoint.

It needs `pip install openaerostruct`. The aircraft's figures are those of the Common Research Model at cruise.
"""

import functools

import numpy as np
import openmdao.api as om
from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
from openaerostruct.meshing.mesh_generator import generate_mesh

STATIONS = 5
TWISTS, WALLS = ([f"{name}{i}" for i in range(STATIONS)] for name in ("twist", "wall"))
# From the tip to the root: the twist in degrees, and the thickness of the spar's wall in metres.
INPUTS = dict.fromkeys(TWISTS, (-4.0, 14.0)) | dict.fromkeys(WALLS, (0.01, 0.15))
MESHES = {"coarse": (2, 11), "fine": (3, 31)}  # Nodes along the chord and along the span.
OUTPUTS = {"fuel": "point.fuelburn", "overstress": "point.wing_perf.failure", "sink": "point.L_equals_W"}
LIMITS = ["overstress <= 0", "sink <= 0"]

FLIGHT = {
    "v": (248.136, "m/s"), "alpha": (2.0, "deg"), "Mach_number": (0.84, None), "re": (1e6, "1/m"),
    "rho": (0.38, "kg/m**3"), "CT": (9.80665 * 17e-6, "1/s"), "R": (11.165e6, "m"), "W0": (1.2e5, "kg"),
    "speed_of_sound": (295.4, "m/s"), "load_factor": (1.0, None), "empty_cg": (np.zeros(3), "m"),
}  # fmt: skip
SURFACE = {
    "name": "wing", "symmetry": True, "S_ref_type": "wetted", "fem_model_type": "tube", "CL0": 0.0, "CD0": 0.015,
    "k_lam": 0.05, "t_over_c_cp": np.array([0.15]), "c_max_t": 0.303, "with_viscous": True, "with_wave": False,
    "E": 70e9, "G": 30e9, "yield": 500e6, "safety_factor": 2.5, "mrho": 3e3, "fem_origin": 0.35,
    "wing_weight_ratio": 2.0, "struct_weight_relief": False, "distributed_fuel_weight": False,
    "exact_failure_constraint": False,
}  # fmt: skip
LINKS = {
    "coupled.wing": ["local_stiff_transformed", "nodes", "mesh"],
    "wing_perf": ["radius", "thickness", "nodes", "t_over_c"],
}


@functools.cache
def assembled(mesh: str) -> om.Problem:
    along_chord, along_span = MESHES[mesh]
    shape = {"num_x": along_chord, "num_y": along_span, "wing_type": "CRM", "symmetry": True, "num_twist_cp": STATIONS}
    surface = SURFACE | {
        "mesh": generate_mesh(shape)[0],
        "twist_cp": np.zeros(STATIONS),
        "thickness_cp": np.ones(STATIONS),
    }
    problem = om.Problem(reports=False)
    model, flight = problem.model, om.IndepVarComp()
    for name, (value, unit) in FLIGHT.items():
        flight.add_output(name, value, units=unit)
    model.add_subsystem("flight", flight, promotes=["*"])
    model.add_subsystem("wing", AerostructGeometry(surface=surface))
    model.add_subsystem("point", AerostructPoint(surfaces=[surface]), promotes_inputs=list(FLIGHT))
    for group, names in LINKS.items():
        for name in names:
            model.connect(f"wing.{name}", f"point.{group}.{name}")
    for name in ("cg_location", "structural_mass"):
        model.connect(f"wing.{name}", f"point.total_perf.wing_{name}")
    problem.setup(mode="rev")
    problem.set_solver_print(-1)
    return problem


def simulate(mesh: str = "fine", **design: float) -> dict[str, object]:
    """The fuel in kilograms, by how much the stress exceeds the allowed, and by how much weight exceeds lift."""
    problem, variables = assembled(mesh), {"wing.twist_cp": TWISTS, "wing.thickness_cp": WALLS}
    for variable, names in variables.items():
        problem.set_val(variable, [design[name] for name in names])
    problem.run_model()
    slopes = problem.compute_totals(list(OUTPUTS.values()), list(variables), return_format="array")
    values = {name: problem.get_val(path).item() for name, path in OUTPUTS.items()}
    return values | {"gradient": dict(zip(OUTPUTS, slopes, strict=True))}
