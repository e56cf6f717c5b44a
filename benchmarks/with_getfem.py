"""GetFEM's nodal contact on the models of `programs.py`. The system's Python runs this."""

import json
import sys
from itertools import product
from time import perf_counter

import getfem
import numpy as np
from memory import peak_megabytes

TOP, BOTTOM, FLOOR, BASE = 1, 2, 3, 4


def block(dim, cells, drop=0.0):
    axis = np.linspace(0, 1, cells + 1)
    return getfem.Mesh("cartesian Q1", *[axis] * (dim - 1), axis - drop)


def blocks(dim, cells, two):
    """The lower block lies 0.001 below the upper, which keeps their nodes apart."""
    mesh = block(dim, cells)
    if two:
        mesh.merge(block(dim, cells * 3 // 4, 1.001))
    for region, height in {TOP: 1, BOTTOM: 0, FLOOR: -0.001, BASE: -1.001}.items():
        corners = ([*[side] * (dim - 1), height + 1e-9 * side] for side in (-2, 2))
        if two or height >= 0:
            mesh.set_region(region, mesh.outer_faces_in_box(*corners))
    return mesh


def nodes_on(space, region):
    dofs = space.basic_dof_on_region(region).reshape(-1, space.qdim())
    return dofs, space.basic_dof_nodes(dofs[:, 0])


def below(x, space, cells):
    """Yield the dofs and the negated weights of the lower block's top at the points `x`."""
    dofs, y = nodes_on(space, FLOOR)
    table = np.empty([cells + 1] * (len(x) - 1), int)
    table[tuple(np.rint(y[:-1] * cells).astype(int))] = np.arange(len(dofs))
    first = np.minimum(x[:-1] * cells, cells - 1).astype(int)
    for corner in product((0, 1), repeat=len(first)):
        at = first + np.array(corner)[:, None]
        yield dofs[table[tuple(at)]], -(1 - np.abs(x[:-1] * cells - at)).prod(axis=0)


def rows(space, terms, components, sign):
    """Return the matrix that sums the `terms`, each dofs by node with their weights."""
    count = len(terms[0][1]) * len(range(space.qdim())[components])
    matrix = getfem.Spmat("empty", count, space.nbdof())
    for dofs, weights in terms:
        chosen = dofs[:, components]
        for row, column in enumerate(chosen.ravel()):
            matrix.add(row, int(column), sign * weights[row // chosen.shape[1]])
    return matrix


def solve(name, dim, size, friction):
    """Return the normal force. `size` is the cells a side, or the part's mesh file."""
    model, up = getfem.Model("real"), np.eye(dim)[-1]
    for key, value in {"lmbda": 1.5, "mu": 1.0, "f": friction, "alpha": 1.0}.items():
        model.add_initialized_data(key, [value])
    part = name == "part"
    mesh = getfem.Mesh("import", "gmsh", size) if part else blocks(dim, int(size), name == "two")
    space = getfem.MeshFem(mesh, dim)
    space.set_classical_fem(1 + part)
    model.add_fem_variable("u", space)
    model.add_isotropic_linearized_elasticity_brick(getfem.MeshIm(mesh, 2), "u", "lmbda", "mu")
    model.add_initialized_data("moved", 0.002 * np.eye(dim)[0] - 0.01 * up)
    model.add_Dirichlet_condition_with_simplification("u", TOP, "moved")
    dofs, x = nodes_on(space, BOTTOM)
    # The gap is measured vertically, so the conditions are given as matrices.
    gaps = x[-1] if part else ((x[:-1] - 0.5) ** 2).sum(axis=0) / 4
    model.add_initialized_data("gap", gaps)
    # With friction, Newton's method fails if the augmentation r is five times as large.
    model.add_initialized_data("r", [0.26 * len(dofs) ** ((2.0 - dim) / (dim - 1))])
    terms = [(dofs, np.ones(len(dofs)))]
    if name == "two":
        model.add_Dirichlet_condition_with_simplification("u", BASE)
        terms += below(x, space, int(size) * 3 // 4)
    normal, tangent = rows(space, terms, slice(-1, None), -1), rows(space, terms, slice(-1), 1)
    model.add_variable("normal", len(dofs))
    if friction:
        model.add_variable("shear", len(dofs) * (dim - 1))
        model.add_basic_contact_brick(
            "u", "normal", "shear", "r", normal, tangent, "f", "gap", "alpha"
        )
    else:
        model.add_basic_contact_brick("u", "normal", "r", normal, "gap", "alpha")
    if not model.solve("max_res", 1e-9, "max_iter", 100, "lsolver", "mumps")[1]:
        raise SystemExit("GetFEM did not converge.")
    return abs(model.variable("normal").sum())


getfem.util_trace_level(0)
getfem.util_warning_level(0)
start = perf_counter()
force = solve(sys.argv[1], int(sys.argv[2]), sys.argv[3], float(sys.argv[4]))
print(json.dumps([perf_counter() - start, force, peak_megabytes()]))
