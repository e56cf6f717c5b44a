"""GetFEM's nodal contact on the sheared block. The system's Python runs this, with no DOLFINx."""

import json
import resource
import sys
from time import perf_counter

import getfem
import numpy as np

dim, cells, friction = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
getfem.util_trace_level(0)
getfem.util_warning_level(0)
start, up = perf_counter(), np.eye(dim)[-1]
mesh = getfem.Mesh("cartesian Q1", *[np.linspace(0, 1, cells + 1)] * dim)
TOP, BOTTOM = 1, 2
mesh.set_region(TOP, mesh.outer_faces_with_direction(up, 0.01))
mesh.set_region(BOTTOM, mesh.outer_faces_with_direction(-up, 0.01))
space = getfem.MeshFem(mesh, dim)
space.set_classical_fem(1)
rule, model = getfem.MeshIm(mesh, 2), getfem.Model("real")
model.add_fem_variable("u", space)
# With friction, Newton's method fails if the augmentation r is five times as large.
data = {
    "lmbda": 1.5,
    "mu": 1.0,
    "r": 0.26 * cells ** (2.0 - dim),
    "f": friction,
    "moved": 0.002 * np.eye(dim)[0] - 0.01 * up,
}
for name, value in data.items():
    model.add_initialized_data(name, np.atleast_1d(value))
model.add_isotropic_linearized_elasticity_brick(rule, "u", "lmbda", "mu")
model.add_Dirichlet_condition_with_simplification("u", TOP, "moved")

# The gap is measured vertically, so the conditions are given as matrices.
dofs = space.basic_dof_on_region(BOTTOM).reshape(-1, dim)
x = space.basic_dof_nodes(dofs[:, 0])
model.add_initialized_data("gap", ((x[:-1] - 0.5) ** 2).sum(axis=0) / 4)
model.add_initialized_data("alpha", [1.0])


def rows(columns, sign):
    matrix = getfem.Spmat("empty", len(columns), space.nbdof())
    for row, column in enumerate(columns):
        matrix.add(row, int(column), sign)
    return matrix


model.add_variable("normal", len(dofs))
normal, tangent = rows(dofs[:, -1], -1.0), rows(dofs[:, :-1].ravel(), 1.0)
if friction:
    model.add_variable("shear", len(dofs) * (dim - 1))
    model.add_basic_contact_brick("u", "normal", "shear", "r", normal, tangent, "f", "gap", "alpha")
else:
    model.add_basic_contact_brick("u", "normal", "r", normal, "gap", "alpha")
steps, converged = model.solve("max_res", 1e-9, "max_iter", 100, "lsolver", "mumps")
if not converged:
    raise SystemExit("GetFEM did not converge.")
force, seconds = abs(model.variable("normal").sum()), perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(json.dumps({"force": force, "seconds": seconds, "megabytes": peak, "steps": steps}))
