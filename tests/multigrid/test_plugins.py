"""MonotoneMultigrid and TruncatedMultigridPC in plain petsc4py."""

from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np
import pytest
import reference
import scipy.sparse
from cases import COMM, Dent, levels
from dolfinx import fem
from dolfinx.fem import petsc
from launch import run_python

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.algebra._petsc import temporary_options

Reason = PETSc.SNES.ConvergedReason


class System:
    """The dented box as a matrix, a load and bounds."""

    def __init__(self, cell="triangle", n=4, refinements=2):
        self.dent = dent = Dent(levels(cell, n, refinements))
        a = fem.form(dent.a)
        self.A = petsc.assemble_matrix(a, bcs=dent.bcs)
        self.A.assemble()
        self.b = petsc.assemble_vector(fem.form(dent.L))
        petsc.apply_lifting(self.b, [a], [dent.bcs])
        self.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self.b, dent.bcs)
        self.x, self.lower, self.upper = (self.A.createVecRight() for _ in range(3))
        self.lower.set(PETSc.NINFINITY)
        self.upper.set(PETSc.INFINITY)
        x = dent.V.tabulate_dof_coordinates()[: dent.V.dofmap.index_map.size_local]
        top = np.flatnonzero(np.isclose(x[:, dent.dim - 1], 1))
        self.upper.array[(top + 1) * dent.dim - 1] = dent.paraboloid(x[top].T)
        self.prolongations = dent.hierarchy.prolongations(dent.V)

    def function(self, snes, x, value):
        self.A.mult(x, value)
        value.axpy(-1.0, self.b)

    def attach(self, snes, bounds=True):
        snes.setFunction(self.function, self.A.createVecLeft())
        snes.setJacobian(lambda *_: None, self.A)
        if bounds:
            snes.setVariableBounds(self.lower, self.upper)
        return snes

    def monotone(self, bounds=True, **options):
        snes = PETSc.SNES().createPython(cmg.MonotoneMultigrid(self.prolongations), COMM)
        self.attach(snes, bounds).setOptionsPrefix("mine_")
        with temporary_options("mine_", options):
            snes.setFromOptions()
        return snes

    def error(self):
        """Return the distance of `x` from SciPy's solution."""
        lower, upper = (reference.gather(v.array_r) for v in (self.lower, self.upper))
        identity = scipy.sparse.eye_array(len(lower), format="csr")
        B, g = scipy.sparse.vstack([identity, -identity], format="csr"), np.r_[upper, -lower]
        A, b = reference.gather_matrix(self.A), reference.gather(self.b.array_r)
        kept = (g < 1e20) | (np.arange(len(g)) == 0)
        expected = reference.active_set(A, b, B[kept], g[kept])[0]
        return reference.distance(reference.gather(self.x.array_r), expected)


@pytest.mark.parallel(method="tnnmg")
@pytest.mark.parametrize("method", ["tnnmg", "truncated", "standard", "gs"])
@pytest.mark.parametrize("seed", range(3))
def test_iterates_are_feasible_and_the_energy_never_rises(seed, method):
    system, random = System(n=2), np.random.default_rng([seed, COMM.rank])
    size, iterates = system.x.getLocalSize(), []
    system.b.array[:] = 0.02 * random.normal(size=size)
    system.lower.array[:] = np.where(
        random.random(size) < 0.3, -0.02 * random.random(size), -np.inf
    )
    system.upper.array[:] = np.where(random.random(size) < 0.3, 0.02 * random.random(size), np.inf)
    snes = system.monotone(snes_mmg_type=method, snes_mmg_sweeps=1, snes_rtol=1e-11)
    snes.setMonitor(lambda s, *_: iterates.append(reference.gather(s.getSolution().array_r)))
    snes.solve(None, system.x)
    A, b = reference.gather_matrix(system.A), reference.gather(system.b.array_r)
    energies = np.array([x @ (A @ x / 2 - b) for x in iterates])
    assert len(energies) > 3 and np.diff(energies).max() <= 1e-14 * abs(energies[-1])
    assert (iterates >= reference.gather(system.lower.array_r)).all()
    assert (iterates <= reference.gather(system.upper.array_r)).all()
    assert system.error() < 1e-7


def test_without_bounds_and_with_a_right_hand_side():
    system = System()
    snes, load = system.monotone(bounds=False, snes_rtol=1e-11), system.b.copy()
    system.b.set(0.0)
    snes.solve(load, system.x)
    load.copy(system.b)
    system.upper.set(PETSc.INFINITY)
    assert system.error() < 1e-8


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, Reason.CONVERGED_FNORM_RELATIVE),
        ({"snes_atol": 1e-5}, Reason.CONVERGED_FNORM_ABS),
        ({"snes_max_it": 1}, Reason.DIVERGED_MAX_IT),
    ],
)
def test_converged_reasons(options, reason):
    system = System()
    snes = system.monotone(**options)
    snes.solve(None, system.x)
    assert snes.getConvergedReason() == reason
    assert 0 < snes.getIterationNumber() <= options.get("snes_max_it", 13)


@pytest.mark.parallel
def test_nonlinear_function():
    system = System()
    stiffness, cubic = system.A.copy(), 50.0

    def function(snes, x, value):
        stiffness.mult(x, value)
        value.array[:] += cubic * x.array_r**3 - system.b.array_r

    def jacobian(snes, x, matrix, _):
        stiffness.copy(matrix)
        matrix.setDiagonal(3 * cubic * x * x, PETSc.InsertMode.ADD)

    snes, value = system.monotone(snes_rtol=1e-10), system.x.duplicate()
    snes.setFunction(function, value.duplicate())
    snes.setJacobian(jacobian, system.A)
    snes.solve(None, system.x)
    function(snes, system.x, value)
    optimality = np.minimum(system.upper.array_r - system.x.array_r, -value.array_r)
    assert snes.getConvergedReason() > 0 and np.abs(optimality).max() < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("outer", ["nrichardson", "ngmres", "anderson"])
def test_as_nonlinear_preconditioner(outer):
    system, snes = System(), PETSc.SNES().create(COMM)
    system.attach(snes, bounds=False).setType(outer)
    snes.setTolerances(rtol=1e-10, stol=0.0)
    snes.setNPCSide(PETSc.PC.Side.LEFT)
    inner = snes.getNPC()
    inner.setType("python")
    inner.setPythonContext(cmg.MonotoneMultigrid(system.prolongations))
    system.attach(inner)
    with temporary_options("", {"snes_function_type": "preconditioned", "npc_snes_max_it": 1}):
        snes.setFromOptions()
        snes.solve(None, system.x)
    assert snes.getConvergedReason() > 0 and system.error() < 1e-7
    assert 1 < snes.getIterationNumber() <= 15


@pytest.mark.slow(size=("tetrahedron", 5, 2))
@pytest.mark.slow(size=("tetrahedron", 5, 1))
@pytest.mark.parallel(size=("triangle", 8, 1))
@pytest.mark.parametrize(
    "size", [("triangle", 8, 1), ("triangle", 8, 4), ("tetrahedron", 5, 1), ("tetrahedron", 5, 2)]
)
def test_preconditioner_under_vinewtonrsls(size):
    system, steps = System(*size), []
    snes = system.attach(PETSc.SNES().create(COMM))
    snes.setType("vinewtonrsls")
    snes.ksp.setType("cg")
    snes.ksp.pc.setType("python")
    snes.ksp.pc.setPythonContext(cmg.TruncatedMultigridPC(system.prolongations, snes=snes))
    snes.setMonitor(lambda s, *_: steps.append(s.ksp.getIterationNumber()))
    snes.setTolerances(rtol=1e-10, stol=0.0, max_it=100)
    snes.solve(None, system.x)
    assert snes.getConvergedReason() > 0 and 0 < max(steps) <= 10
    if size[2] == 1:
        assert system.error() < 1e-6
    snes.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize("geometric", [True, False])
def test_preconditioner_alone_is_symmetric_and_solves(geometric):
    system, ksp = System(refinements=3), PETSc.KSP().create(COMM)
    ksp.setOperators(system.A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-11)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(cmg.TruncatedMultigridPC(system.prolongations if geometric else None))
    ksp.solve(system.b, system.x)
    system.upper.set(PETSc.INFINITY)
    assert system.error() < 1e-8 and ksp.getIterationNumber() <= (12 if geometric else 30)
    x, y, Mx, My = (system.A.createVecRight() for _ in range(4))
    x.array[:], y.array[:] = np.random.default_rng(COMM.rank).normal(size=(2, x.getLocalSize()))
    ksp.pc.apply(x, Mx)
    ksp.pc.apply(y, My)
    assert y.dot(Mx) == pytest.approx(x.dot(My), rel=1e-9)


def test_bad_input_is_refused():
    system = System()
    with pytest.raises((ValueError, PETSc.Error)) as error:
        system.monotone(snes_mmg_type="fast")
    assert "must be one of" in str(error.value.__cause__ or error.value)
    system.prolongations.reverse()
    with pytest.raises((ValueError, PETSc.Error)) as error:
        system.monotone().solve(None, system.x)
    assert "from coarse to fine" in str(error.value.__cause__ or error.value)


@pytest.mark.mpiexec
def test_view_monitor_and_log():
    script = (
        "import sys; sys.path.append('tests'); import cases; "
        "cases.Dent(cases.levels()).problem(petsc_options_prefix='dent_').solve()"
    )
    options = "-dent_snes_view -dent_snes_monitor -dent_snes_converged_reason -log_view"
    output = run_python("-c", script, ranks=2, environment={"PETSC_OPTIONS": options})
    for text in ("level 2: 578 dofs", "1 SNES Function norm", "CONVERGED_FNORM_REL", "MMGCycle"):
        assert text in output


@pytest.mark.parallel
def test_newton_steps_that_would_overshoot_are_damped():
    system = System()
    stiffness = system.A.copy()
    stiffness.scale(1e-4)
    goal = system.x.duplicate()
    goal.array[:] = 3.0 * (system.A.getDiagonal().array != 1)  # It is zero at the Dirichlet dofs.

    def function(snes, x, value):
        stiffness.mult(x, value)
        value.array[:] += np.arctan(x.array_r - goal.array_r)

    def jacobian(snes, x, matrix, _):
        stiffness.copy(matrix)
        matrix.setDiagonal(1 / (1 + (x - goal) * (x - goal)), PETSc.InsertMode.ADD)

    snes, value = system.monotone(bounds=False), system.x.duplicate()
    snes.setFunction(function, value.duplicate())
    snes.setJacobian(jacobian, system.A)
    snes.solve(None, system.x)
    function(snes, system.x, value)
    assert snes.getConvergedReason() > 0 and value.norm(PETSc.NormType.INFINITY) < 1e-7


@pytest.mark.parallel
def test_a_matrix_free_jacobian_of_another_block_size():
    system = System()
    action = SimpleNamespace(mult=lambda _, x, y: system.A.mult(x, y))
    snes = system.monotone()
    snes.setJacobian(lambda *_: None, PETSc.Mat().createPython(system.A.sizes, action), system.A)
    snes.solve(None, system.x)
    assert system.error() < 1e-6


@pytest.mark.parallel
def test_the_update_function_and_a_forced_iteration():
    system, calls = System(), []
    snes = system.monotone()
    snes.setUpdate(lambda _, step: calls.append(step))
    snes.solve(None, system.x)
    assert calls == list(range(snes.getIterationNumber())) != []
    for forced in (False, True):
        snes = system.monotone(snes_atol=1e3, snes_force_iteration=forced)
        snes.solve(None, system.x)
        assert snes.getIterationNumber() == forced


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["snes", "ksp"])
def test_error_if_not_converged(kind):
    dent, options = Dent(levels()), {f"{kind}_error_if_not_converged": True}

    def solve(**more):
        if kind == "snes":
            return dent.problem(options=options | more).solve()
        given = {"bcs": dent.bcs, "hierarchy": dent.hierarchy, "petsc_options": options | more}
        return cmg.LinearProblem(dent.a, dent.L, **given).solve()

    assert reference.values(solve()).max() == pytest.approx(0.01, rel=0.05)
    with pytest.raises(cmg.ConvergenceError):
        solve(**{f"{kind}_max_it": 1})
