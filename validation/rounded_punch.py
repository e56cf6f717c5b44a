"""A rounded punch (NAFEMS contact benchmark 2)

A steel punch of radius 50 mm, with a fillet of 10 mm, stands on an aluminium cylinder of radius 100
mm and height 200 mm. 100 MPa press on it, and only the contact holds it up. The model is
axisymmetric, in biquadratic cells, with Green-Lagrange strain. The values are at the centre of the
cylinder's top, for the friction f.

Reference: code_aster's SSNA122, with the dimensions of solids4foam's model. It states no tolerance,
and calls its uncertainty large. Ours is 2 %.
"""

from _cases import Blocks, Value, along, graded, solved

import numpy as np

import dolfinx_contact_mg as cmg

# By friction, the displacement and the pressure.
REFERENCES = {0.0: (-0.130734, 91.10), 0.1: (-0.128580, 88.67)}
CAUSE = (
    "Our values have converged with the mesh. The reference equals code_aster's own result to five "
    "digits, so it probably holds the error of that one mesh."
)


def punch(s, t):
    r = np.where(s < 0.6, 40 * s / 0.6, 40 + 10 * np.sin((s - 0.6) / 0.4 * 1.4) / np.sin(1.4))
    lift = 10 - np.sqrt(np.maximum(100 - np.maximum(r - 40, 0) ** 2, 0))
    return r, lift + (100 - lift) * graded(t, 3)


def foundation(s, t):
    return np.interp(s, [0, 0.4, 0.7, 1], [0, 36, 45, 100]), -200 * graded(t, 5)


def run(level, frictions=REFERENCES):
    n, values = level + 1, []
    blocks = Blocks([((40 * n, 12 * n), punch), ((30 * n, 16 * n), foundation)])
    under, top = (blocks.side(k, 1, 0) for k in (0, 1))
    for f in frictions:
        body = cmg.ElasticBody(
            blocks.hierarchy,
            cmg.Material.from_young({0: 210e3, 1: 70e3}, 0.3),
            displacements=[("ymin", (0, 0))],
            pressures=[("ymax", 100.0)],
            contacts=[cmg.Contact(under, against=top, friction=f)],
            axisymmetric=True,
        )
        problem = solved(cmg.HyperelasticProblem(body, energy="st_venant", degree=2))
        (sink, load), u = REFERENCES[f], along(problem.u, top)[1][0, 1]
        pressure, cause = along(problem.pressure, top)[1][0], "" if f else CAUSE
        values.append(Value(f"u_y, mm; f = {f}", u, sink, 0.02, cause=CAUSE))
        values.append(Value(f"Pressure, MPa; f = {f}", pressure, load, 0.02, cause=cause))
    return problem, values
