"""Create, solve and drop problems of all kinds, and print what is held.

The arguments are a file for PETSc's log, and the two numbers of rounds after which to print. A
round has one problem of each kind. A last line follows a deliberate leak, to prove the counts.
"""

import gc
import re
import sys
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from cases import BOTTOM, Dent, sides_of
from dolfinx import mesh

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.hierarchy._refinement import _stay

COMM = MPI.COMM_WORLD


def levels():
    """Refine a new square. It is shared out here, since DOLFINx leaks on each call of ParMETIS."""
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 3)
    cells = np.array_split(square.geometry.dofmaps[0], COMM.size)[COMM.rank]
    x = np.array_split(square.geometry.x[:, :2], COMM.size)[COMM.rank]
    partitioner = mesh.create_cell_partitioner(_stay, mesh.GhostMode.shared_facet, 2)
    element = square.ufl_domain().ufl_coordinate_element()
    coarse = mesh.create_mesh(COMM, cells, element, x, partitioner)
    return cmg.MeshHierarchy.uniform(coarse, 1, facet_tags=sides_of(coarse))


def fitted(kind, algebraic=False, **options):
    dent = Dent(levels())
    body = cmg.ElasticBody(
        dent.hierarchy.mesh if algebraic else dent.hierarchy,
        cmg.Material(1.0, 1.0),
        displacements=[(dent.hierarchy.facet_tags.find(BOTTOM), (0, 0.05))],
        contacts=[cmg.Contact(dent.top, gap=dent.paraboloid)],
    )
    return kind(body, petsc_options={"snes_rtol": 1e-6} | options)


def unfitted(kind, constraint=None, **options):
    domain = cmg.CutDomain(levels(), lambda x: x[1] - 0.6)
    V = domain.functionspace(("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * domain.dx
    a += cmg.ghost_penalty(domain, u, v, 1.0)
    constraints = [constraint(domain)] if constraint else []
    return kind(a, v[1] * domain.dx, constraints=constraints, petsc_options=options)


def interface():
    inside = cmg.CutDomain(levels(), lambda x: x[1] - 0.6)
    sides = inside, inside.complement()
    W = ufl.MixedFunctionSpace(*(side.functionspace(("Lagrange", 1)) for side in sides))
    us, vs = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = cmg.nitsche(inside, us, vs, 1.0, 1.0)
    for side, u, v in zip(sides, us, vs, strict=True):
        a += ufl.inner(ufl.grad(u), ufl.grad(v)) * side.dx
    return cmg.LinearProblem(a, L)


MAKERS = [
    lambda: fitted(cmg.PrimalProblem),
    lambda: fitted(cmg.PrimalProblem, algebraic=True),
    lambda: fitted(cmg.PrimalProblem, snes_type="vinewtonrsls"),
    lambda: fitted(cmg.LeastSquaresProblem),
    lambda: fitted(cmg.DualProblem),
    lambda: unfitted(cmg.LinearProblem, ksp_rtol=1e-6),
    lambda: unfitted(cmg.LinearProblem, cmg.Equality),
    lambda: unfitted(cmg.LinearProblem, cmg.Equality, ksp_mmg_type="schur"),
    lambda: unfitted(cmg.ContactProblem, lambda domain: cmg.Contact(domain, gap=0)),
    interface,
]


def held():
    """Return the kinds and the number of PETSc objects, the options, an MPI handle, the bytes."""
    gc.collect()
    for comm in (PETSc.COMM_SELF, *cmg.algebra._parallel._communicators):
        PETSc.garbage_cleanup(comm)
    viewer = PETSc.Viewer().createASCII(sys.argv[1], comm=COMM)
    PETSc.Log.view(viewer)
    viewer.destroy()
    table = COMM.bcast(Path(sys.argv[1]).read_text() if COMM.rank == 0 else None)
    counts = re.findall(r"^ *[A-Za-z][A-Za-z ]* (\d+) +(\d+)$", table.split("Object Type")[1], re.M)
    objects = sum(int(made) - int(destroyed) for made, destroyed in counts)
    # Freed handles are used again. Once the probes have taken them all, the highest handle rises
    # with each communicator that is still alive.
    probes = [MPI.COMM_SELF.Dup() for _ in range(1000)]
    handle = max(probe.py2f() for probe in probes)
    for probe in probes:
        probe.Free()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return [len(counts), objects, len(PETSc.Options().getAll()), handle, 4096 * pages]


def report():
    for figures in COMM.gather(held()) or []:
        print("Held:", *figures)


PETSc.Log.begin()
early, late = map(int, sys.argv[2:])
for rounds in (early, late - early):
    for make in MAKERS * rounds:
        make().solve()
    report()
leaked = COMM.Dup(), PETSc.Vec().createSeq(1, comm=PETSc.COMM_SELF)
report()
