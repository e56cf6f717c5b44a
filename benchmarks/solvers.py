"""Our solver and its peers. Each does all of its set-up, and returns a solution and a count."""

from mpi4py import MPI  # noqa: F401  The pip build of PETSc finds MPI only after this.
from petsc4py import PETSc

import numpy as np
from dent import RTOL

import dolfinx_contact_mg as cmg

MULTIGRID = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
ONE_WAY = {
    "pc_mg_distinct_smoothup": None,
    "mg_levels_pc_sor_local_forward": None,
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_up_pc_type": "sor",
    "mg_levels_up_pc_sor_local_backward": None,
}
# The peers' fastest settings vary with the dimension and the machine, so each run tries these.
VARIANTS = {
    "symmetric": MULTIGRID,
    "one-way": MULTIGRID | ONE_WAY,
    "symmetric-rap": MULTIGRID,
    "one-way-rap": MULTIGRID | ONE_WAY,
}
GAMG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "pc_type": "gamg"}
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def configure(solver, prefix, options):
    solver.setOptionsPrefix(prefix)
    for key, value in options.items():
        PETSc.Options(prefix)[key] = value
    solver.setFromOptions()
    return solver


def bounded_snes(system, snes):
    def function(_, x, value):
        system.A.mult(x, value)
        value.axpy(-1.0, system.b)

    snes.setFunction(function, system.b.duplicate())
    snes.setJacobian(lambda *_: None, system.A)
    snes.setVariableBounds(system.lower, system.upper)
    snes.setTolerances(rtol=RTOL, stol=0.0, max_it=500)
    return snes


def ours(system):
    context = cmg.MonotoneMultigrid(system.prolongations or None)
    snes = bounded_snes(system, PETSc.SNES().createPython(context, system.A.comm))
    x = system.cold.copy()
    snes.solve(None, x)
    cycles = snes.getIterationNumber()
    snes.destroy()
    return x, cycles


def multigrid_cg(A, prolongations, variant):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setInitialGuessNonzero(True)
    if not prolongations:
        return configure(ksp, "gamg_", GAMG)
    PETSc.Options()["matptap_via"] = "rap" if variant.endswith("rap") else "scalable"
    ksp.setOptionsPrefix(f"{variant}_")  # The levels copy it when they are made.
    ksp.pc.setType("mg")
    ksp.pc.setMGLevels(len(prolongations) + 1)
    for level, prolongation in enumerate(prolongations, 1):
        ksp.pc.setMGInterpolation(level, prolongation)
    return configure(ksp, f"{variant}_", VARIANTS[variant])


def linear(system, variant="symmetric"):
    """Solve without the obstacle, by CG with PCMG or, on a single mesh, with GAMG."""
    ksp, x = multigrid_cg(system.A, system.prolongations, variant), system.cold.copy()
    ksp.setTolerances(rtol=0.0, atol=RTOL * system.reference)
    ksp.solve(system.b, x)
    steps = ksp.getIterationNumber()
    ksp.destroy()
    return x, steps


def expert(system, variant):
    """Nested iteration, with inexact primal-dual active sets around the linear peer."""
    rest = system.residual(system.cold)
    levels = [(system.A, rest, system.upper)]
    for P in reversed(system.prolongations):
        A, b, upper = levels[0]
        coarse_b, coarse_upper = P.createVecRight(), P.createVecRight()
        P.multTranspose(b, coarse_b)
        starts, columns, _ = P.getValuesCSR()
        twins = np.flatnonzero(np.diff(starts) == 1)
        coarse_upper.array[columns[starts[twins]]] = upper.array_r[twins]
        levels.insert(0, (A.ptap(P), coarse_b, coarse_upper))
    x = levels[0][1].duplicate()
    x.set(0.0)
    for index, (A, b, upper) in enumerate(levels):
        if index:
            x = system.prolongations[index - 1] @ x
        reduction = RTOL if A is system.A else 1e-4
        steps = _active_sets(
            A, b, upper, x, system.prolongations[:index], reduction * system.reference, variant
        )
    x.axpy(1.0, system.cold)
    return x, steps


def _active_sets(A, b, upper, x, prolongations, tolerance, variant):
    dofs = np.flatnonzero(upper.array_r < PETSc.INFINITY).astype(PETSc.IntType)
    gap, stiffness = upper.array_r[dofs], A.getDiagonal().array_r[dofs]
    reduced, r, step = A.duplicate(), b.duplicate(), b.duplicate()
    reduced.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    if prolongations:
        ksp = multigrid_cg(reduced, prolongations, variant)
    else:
        ksp = configure(
            PETSc.KSP().create(A.comm), "coarsest_", {"ksp_type": "preonly", "pc_type": "lu"}
        )
        ksp.setOperators(reduced)
    ksp.setInitialGuessNonzero(False)
    previous, steps = None, 0
    for _ in range(100):
        A.mult(x, r)
        r.aypx(-1.0, b)
        chosen = r.array_r[dofs] + stiffness * (x.array_r[dofs] - gap) > 0
        settled = np.array_equal(chosen, previous)
        if not settled:
            x.array[dofs[chosen]] = gap[chosen]
            A.mult(x, r)
            r.aypx(-1.0, b)
            A.copy(reduced, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            reduced.zeroRowsColumns(dofs[chosen], stiffness.mean())
        r.array[dofs[chosen]] = 0.0
        if settled and r.norm() <= tolerance:
            break
        ksp.setTolerances(rtol=0.0 if settled else 1e-2, atol=0.9 * tolerance)
        ksp.solve(r, step)
        step.array[dofs[chosen]] = 0.0
        x.axpy(1.0, step)
        previous, steps = chosen, steps + ksp.getIterationNumber()
    ksp.destroy()
    reduced.destroy()
    return steps


def stock(system):
    """PETSc's vinewtonrsls, with MUMPS in 2D and with CG and GAMG in 3D."""
    snes = PETSc.SNES().create(system.A.comm)
    snes.setType("vinewtonrsls")
    inner = MUMPS if system.dim == 2 else GAMG | {"ksp_rtol": 1e-3}
    options = {"snes_linesearch_type": "basic", "snes_vi_zero_tolerance": 1e-12} | inner
    system.attach_rigid_modes()
    configure(bounded_snes(system, snes), f"stock{system.dim}_", options)
    x = system.cold.copy()
    snes.solve(None, x)
    steps = snes.getIterationNumber()
    snes.destroy()
    return x, steps
