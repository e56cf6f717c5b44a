"""Unfitted elements: the cost of cutting, and the solvers on Kothari's levels."""

import sys
from pathlib import Path

from measure import table, time_within, timed

import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_contact_mg as cmg

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import _unfitted as examples

LEVELS = range(1, 6)


def assemble(V, dx, terms=(0, 0), bcs=(), entity_maps=None):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forms = [ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + terms[0], v * dx + terms[1]]
    a, L = fem.form(forms, entity_maps=entity_maps)
    petsc.assemble_matrix(a, bcs=list(bcs)).assemble()
    fem.assemble_vector(L)


def uncut(hierarchy):
    V = fem.functionspace(hierarchy.mesh, ("Lagrange", 1))
    V.mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    assemble(V, ufl.dx, bcs=[fem.dirichletbc(0.0, dofs, V)])


def cut(hierarchy):
    domain = cmg.CutDomain(hierarchy, examples.circle)
    V = domain.functionspace(("Lagrange", 1))
    terms = cmg.nitsche(domain, ufl.TrialFunction(V), ufl.TestFunction(V), 1.0)
    assemble(V, domain.dx, terms, entity_maps=domain.entity_maps)


def cutting(_):
    """Each run gets new meshes, so that none finds its facets already built."""
    rows = []
    for cell in ("triangle", "quadrilateral"):
        times = []
        for task in (uncut, cut):
            meshes = (examples.background(cell, level) for level in (0, 4, 4))
            times.append(min([timed(lambda h=h, task=task: task(h))[0] for h in meshes][1:]))
        rows.append([cell, *times, times[1] / times[0]])
    table("Poisson's problem at level 4", ["Cells", "Uncut, s", "Cut, s", "Ratio"], rows)


def cut_contact(_):
    rows = []
    for level in (1, 4, 4):
        arguments, (domain,), _ = examples.contact_example("1-SC", level)
        contact = cmg.ContactProblem(**arguments)
        weight = -arguments["a"].arguments()[0][1] * domain.dx
        linear = cmg.LinearProblem(arguments["a"], weight, bcs=arguments["bcs"])
        times = [
            time_within(p.solve, (p._primal.enforcement.projection, "_minimise"))[1]
            for p in (contact, linear)
        ]
        assert abs(contact.pressure.x.array.max() / 0.674 - 1) < 0.02
        rows.append([contact.report.cycles, times[0], linear.report.cycles, times[1]])
    heading = ["Cycles", "Contact, s", "CG steps", "Linear, s", "Ratio"]
    best = [min(column) for column in zip(*rows[1:], strict=True)]
    table("Example 1-SC at level 4", heading, [[*best, best[1] / best[3]]])


def cut_levels(_):
    rows = []
    for name, method in (("2-FD", "ghost"), ("2-IF", "eigenvalue"), ("3-IF", "lifting")):
        rows.append([f"{name}, {method}"])
        for level in LEVELS:
            example = examples.scalar_example(name, level, method, 1e9)
            problem = cmg.LinearProblem(**example.arguments, petsc_options={"ksp_rtol": 1e-12})
            assert example.errors(problem.solve())[0] < 0.03 / 4**level
            rows[-1].append(problem.solver.getIterationNumber())
    for name in ("1-SC", "2-SC", "1-TC", "2-TC"):
        rows.append([name])
        for level in LEVELS:
            arguments = examples.contact_example(name, level).arguments
            problem = cmg.ContactProblem(**arguments, petsc_options={"snes_rtol": 1e-10})
            problem.solve()
            rows[-1].append(problem.report.cycles)
    table("CG steps to 1e-12, cycles to 1e-10", ["Example", *(f"L{k}" for k in LEVELS)], rows)
