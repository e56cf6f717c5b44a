"""The stress-based formulations beside active sets with MUMPS, on the same system."""

import math

from petsc4py import PETSc

from measure import COMM, table, time_within, timed

import numpy as np
from dolfinx import mesh

import dolfinx_contact_mg as cmg


def unit_box(dim, n):
    return (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(COMM, *[n] * dim)


def dented_box(dim, n, refinements):
    return dented(cmg.MeshHierarchy.uniform(unit_box(dim, n), refinements))


def dented(hierarchy):
    """The incompressible square of Rovi (2021), section 8.10.1, or a cube like it."""
    dim = hierarchy.mesh.topology.dim
    bottom, top = (
        mesh.locate_entities_boundary(hierarchy.mesh, dim - 1, lambda x, e=e: x[dim - 1] == e)
        for e in (0, 1)
    )

    def gap(x):
        return 0.5 - np.sqrt(np.maximum(0.25 - ((x[: dim - 1] - 0.5) ** 2).sum(axis=0), 0))

    return cmg.ElasticBody(
        hierarchy,
        cmg.Material(1.0, math.inf),
        displacements=[(bottom, (0.01 if dim == 2 else 0.05) * np.eye(dim)[-1])],
        contacts=[cmg.Contact(top, gap=gap)],
    )


def active_sets(A, b, lower, upper, most_steps=100):
    """Factor by Cholesky for each active set, with one analysis. Return x and the steps."""
    ksp, reduced = PETSc.KSP().create(COMM), A.copy()
    reduced.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    diagonal = PETSc.Mat().createConstantDiagonal(A.getSizes(), 1e-300, COMM)
    reduced.axpy(1.0, diagonal.convert("aij"))  # The pattern needs a whole diagonal.
    pattern, definite = reduced.copy(), A.getDiagonal().min()[1] > 0
    reduced.setOption(PETSc.Mat.Option.SPD, definite)
    ksp.setType("preonly")
    ksp.setErrorIfNotConverged(True)
    ksp.pc.setType("cholesky")
    ksp.pc.setFactorSolverType("mumps")
    ksp.setOperators(reduced)
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(14, 300)
    ksp.pc.getFactorMatrix().setMumpsCntl(1, 1e-4)  # Fewer delayed pivots.
    x, rhs = A.createVecs()
    active = (upper <= 0) | (lower == upper)
    for step in range(1, most_steps):
        pattern.copy(reduced, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        x.array[:], rhs.array[:] = np.where(active, upper, 0), b.array_r
        reduced.zeroRowsColumns(np.flatnonzero(active).astype(PETSc.IntType), 1.0, x, rhs)
        reduced.setOption(PETSc.Mat.Option.SPD, definite)
        ksp.solve(rhs, x)
        A.mult(x, rhs)
        wanted = (x.array_r + b.array_r - rhs.array_r > upper) | (lower == upper)
        if np.array_equal(wanted, active):
            return x.array_r.copy(), step
        active = wanted
    raise RuntimeError("The active sets cycle.")


def smoother_bytes(problem):
    levels = [level for level in problem._formulation._levels.finest if level.below]
    families = [family for level in levels for family in level.smoother._families]
    parts = [part for f in families for part in (*f._factors, *f._patches, *f._global)]
    return sum({id(part): part.nbytes for part in parts}.values())


def compare(kind, sizes):
    rows = []
    for dim, (n, refinements) in sizes.items():
        kind(dented_box(dim, 2, 1 if dim == 3 else 2)).solve()
        problem = kind(dented_box(dim, n, refinements))
        solver = problem._formulation.solver
        whole, ours = time_within(problem.solve, (solver, "solve"))
        bounds = solver._terms[0][0].box.limits[1:]
        system = *solver._operands, *bounds
        peer, (x, steps) = timed(lambda system=system: active_sets(*system))
        np.testing.assert_allclose(solver._x.array_r, x, atol=1e-4 * np.abs(x).max())
        memory = smoother_bytes(problem) / len(x)
        rows.append([f"{dim}D", len(x), problem.report.cycles, ours, steps, peer, peer / ours])
        rows[-1] += [whole, round(memory)]
    heading = [
        "",
        "Dofs",
        "Cycles",
        "Ours, s",
        "Steps",
        "MUMPS, s",
        "Gain",
        "solve(), s",
        "Smoother, B/dof",
    ]
    table(f"{kind.__name__}, from the assembled system on", heading, rows)


def unrelated(_):
    """Meshes whose sizes do not divide each other, beside the direct solve on the finest alone."""
    rows = []
    for kind, dim, sizes in [
        (cmg.LeastSquaresProblem, 2, (13, 27, 55, 111)),
        (cmg.LeastSquaresProblem, 3, (4, 7, 15)),
        (cmg.DualProblem, 2, (8, 17, 35, 71)),
        (cmg.DualProblem, 3, (2, 4, 7)),
    ]:
        meshes = [unit_box(dim, n) for n in sizes]
        kind(dented(cmg.MeshHierarchy([unit_box(dim, 2), unit_box(dim, 3)]))).solve()
        ours, direct = (kind(dented(cmg.MeshHierarchy(some))) for some in (meshes, meshes[-1:]))
        seconds, peer = timed(ours.solve)[0], timed(direct.solve)[0]
        np.testing.assert_allclose(ours.force[-1], direct.force[-1], rtol=1e-4)
        dofs = ours.solver.getSolution().getSize()
        rows.append([kind.__name__, f"{dim}D", dofs, ours.report.cycles, seconds, peer / seconds])
    table("Unrelated meshes", ["", "", "Dofs", "Cycles", "solve(), s", "Gain"], rows)


def least_squares(_):
    compare(cmg.LeastSquaresProblem, {2: (4, 6), 3: (2, 3)})


def dual(_):
    compare(cmg.DualProblem, {2: (4, 5), 3: (2, 2)})
