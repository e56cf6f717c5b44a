"""A ball pressed deep into a neo-Hookean block, beside vinewtonrsls with MUMPS and load steps."""

from measure import table, timed

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from hard_models import block

import dolfinx_contact_mg as cmg

DEPTH = 0.3


def gap(x, depth=DEPTH):
    return 0.5 - np.sqrt(np.maximum(0.25 - (x[0] - 0.5) ** 2, 0)) - depth


def model(hierarchy):
    V = fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (2,)))
    u = fem.Function(V)
    F = ufl.Identity(2) + ufl.grad(u)
    swelling = ufl.ln(ufl.det(F))
    energy = ((ufl.inner(F, F) - 2) / 2 - swelling + 0.75 * swelling**2) * ufl.dx(degree=1)
    base = fem.locate_dofs_topological(V, 1, hierarchy.facets("ymin"))
    return u, energy, [fem.dirichletbc(np.zeros(2), base, V)]


def ours(hierarchy):
    u, energy, bcs = model(hierarchy)
    problem = cmg.NonlinearContactProblem(
        energy, u, constraints=[cmg.Contact("ymax", gap=gap)], bcs=bcs, hierarchy=hierarchy
    )
    return problem.solve().x.array, problem.report.linearisations


def peer(hierarchy, steps):
    """Each load step starts from the last, squeezed evenly so that it is feasible."""
    u, energy, bcs = model(hierarchy)
    options = {
        "snes_type": "vinewtonrsls",
        "snes_rtol": 1e-8,
        "snes_max_it": 100,
        "ksp_type": "preonly",
    }
    options |= {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    problem = NonlinearProblem(
        ufl.derivative(energy, u), u, bcs=bcs, petsc_options_prefix="peer_", petsc_options=options
    )
    lower, upper, count = fem.Function(u.function_space), fem.Function(u.function_space), 0
    x = u.function_space.tabulate_dof_coordinates()
    lower.x.array[:], upper.x.array[:], top = -1e20, 1e20, np.flatnonzero(x[:, 1] > 1 - 1e-9)
    for depth in np.linspace(0, DEPTH, steps + 1)[1:]:
        upper.x.array[2 * top + 1] = gap(x[top].T, depth)
        u.x.array[1::2] -= DEPTH / steps * x[:, 1]
        problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
        problem.solve()
        count += problem.solver.getIterationNumber()
        if problem.solver.getConvergedReason() <= 0:
            return None
    return u.x.array, count


def nonlinear(_):
    small, hierarchy = (block("triangle", (7, 7), refinements, 1.0) for refinements in (1, 5))
    ours(small), peer(small, 2)
    seconds, (u, count) = timed(lambda: ours(hierarchy))
    for steps in (1, 2, 4, 8):  # The peer gets the fewest steps that work.
        theirs, result = timed(lambda steps=steps: peer(hierarchy, steps))
        if result:
            break
    np.testing.assert_allclose(u, result[0], atol=1e-5)
    heading = [
        "Dofs",
        "Linearisations",
        "s",
        "Peer's load steps",
        "Newton steps",
        "s",
        "Times as fast",
    ]
    table(
        "Large deformation",
        heading,
        [[len(u), count, seconds, steps, result[1], theirs, theirs / seconds]],
    )
