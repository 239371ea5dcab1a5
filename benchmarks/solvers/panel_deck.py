"""CalculiX's input for one bay of an aluminium panel with a T stiffener, pressed along its length. Sizes are in mm."""

import functools
import itertools

import numpy as np

LENGTH = 600
_CORNERS_THEN_SIDES = np.array([(0, 0), (2, 0), (2, 2), (0, 2), (1, 0), (2, 1), (1, 2), (0, 1)]) / 2


def deck(skin, web, flange, n):
    """Its buckling factor is a multiple of 10 kN."""
    sections = (
        f"*SHELL SECTION,ELSET={name},MATERIAL=AL\n{thickness:.9f}"
        for name, thickness in {"SKIN": skin, "WEB": web, "FLANGE": flange}.items()
    )
    supports = "*BOUNDARY\nROOT,1,3\nTIP,2,3\nSIDE,3,3"
    load = "*STEP\n*BUCKLE\n2,1e-4\n*CLOAD\nLOADED,1,-10000.\n*END STEP\n"
    return "\n".join([_mesh(n), "*MATERIAL,NAME=AL\n*ELASTIC\n70000.,0.33", *sections, supports, load])


@functools.cache
def _mesh(n):
    """Quadratic shells, 5 n along each strip. The loaded end stays plane."""
    strips = {
        "SKIN": ((-100, 0), (100, 0), 2 * n),
        "WEB": ((0, 0), (0, 40), 1 + (n > 2)),
        "FLANGE": ((-15, 40), (15, 40), 2),
    }
    nodes, lines, numbers = {}, [], itertools.count(1)
    for name, (start, end, across) in strips.items():
        lines.append(f"*ELEMENT,TYPE=S8R,ELSET={name}")
        for cell in itertools.product(range(5 * n), range(across)):
            shares = (cell + _CORNERS_THEN_SIDES) / (5 * n, across)
            points = np.column_stack([LENGTH * shares[:, 0], start + np.outer(shares[:, 1], np.subtract(end, start))])
            own = [nodes.setdefault(tuple(point), len(nodes) + 1) for point in (points.round(6) + 0.0).tolist()]
            lines.append(",".join(map(str, [next(numbers), *own])))
    loaded = nodes[LENGTH, 0, 0]
    sets = {
        "ROOT": [i for (x, _, _), i in nodes.items() if x == 0],
        "TIP": [i for (x, _, _), i in nodes.items() if x == LENGTH],
        "SIDE": [i for (x, y, _), i in nodes.items() if abs(y) == 100 and 0 < x < LENGTH],
        "LOADED": [loaded],
    }
    for name, members in sets.items():
        lines += [f"*NSET,NSET={name}", *map(str, members)]
    lines += ["*EQUATION", *(f"2\n{i},1,1.,{loaded},1,-1." for i in sets["TIP"] if i != loaded)]
    return "\n".join(["*NODE", *(f"{i},{x},{y},{z}" for (x, y, z), i in nodes.items()), *lines])
