"""One unstructured mesh, with algebraic levels, beside linear CG with GAMG."""

from functools import partial

from measure import COMM, fastest, table

import numpy as np
import solvers
from dent import Dent, System

import dolfinx_contact_mg as cmg


def gmsh_box(dim, size):
    import gmsh  # Only this needs OpenGL's libraries.
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    body = occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [body])
    for bound in ("Min", "Max"):
        gmsh.option.setNumber(f"Mesh.MeshSize{bound}", size)
    gmsh.model.mesh.generate(dim)
    result = model_to_mesh(gmsh.model, COMM, 0, gdim=dim).mesh
    gmsh.finalize()
    return result


def single_mesh(_):
    rows = []
    for dim, size in ((2, 1 / 300), (3, 1 / 44)):
        system = System(Dent(cmg.MeshHierarchy([gmsh_box(dim, size)])))
        system.attach_rigid_modes()
        runs = fastest(
            {name: partial(getattr(solvers, name), system) for name in ("ours", "linear")}, 3
        )
        (ours, (x, cycles)), (linear, (y, steps)) = runs.values()
        system.check(x)
        system.check(y, contact=False)
        rows.append([f"{dim}D", system.dent.dofs, cycles, ours, steps, linear, ours / linear])
    table(
        "One mesh from gmsh",
        ["", "Dofs", "Cycles", "Ours, s", "CG steps", "GAMG, s", "Ratio"],
        rows,
    )


def quadratic(_):
    """Quadratic tetrahedra, from the forms to the pressure. GAMG's time includes assembly too."""

    def ours(dent):
        (problem := dent.problem()).solve()
        return problem.force[-1], problem.report.cycles

    def linear(dent):
        (system := System(dent)).attach_rigid_modes()
        y, steps = solvers.linear(system)
        system.check(y, contact=False)
        return steps

    ours(Dent(cmg.MeshHierarchy([gmsh_box(3, 1 / 6)]), 2))
    dent = Dent(cmg.MeshHierarchy([gmsh_box(3, 1 / 22)]), 2)
    runs = fastest({task: partial(task, dent) for task in (ours, linear)}, 2)
    (seconds, (force, cycles)), (theirs, steps) = runs.values()
    np.testing.assert_allclose(force, -5.55e-3, rtol=0.01)
    table(
        "One quadratic mesh from gmsh",
        ["Dofs", "Cycles", "Ours, s", "CG steps", "GAMG, s", "Ratio"],
        [[dent.dofs, cycles, seconds, steps, theirs, seconds / theirs]],
    )
