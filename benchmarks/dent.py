"""The benchmark problem: a unit square or cube, pushed up by 0.01 against a paraboloid."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc

import dolfinx_contact_mg as cmg

RTOL = 1e-8


def box(dim, cells=None):
    if dim == 2:
        return mesh.create_unit_square(MPI.COMM_WORLD, *[cells or 8] * 2)
    return mesh.create_unit_cube(MPI.COMM_WORLD, *[cells or 5] * 3)


class Dent:
    """The forms and conditions, on the finest mesh of a hierarchy."""

    def __init__(self, hierarchy, degree=1):
        self.hierarchy, domain = hierarchy, hierarchy.mesh
        self.dim = dim = domain.topology.dim
        self.V = fem.functionspace(domain, ("Lagrange", degree, (dim,)))
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        self.a = (2 * strains + 1.5 * ufl.div(u) * ufl.div(v)) * ufl.dx
        self.L = ufl.inner(fem.Constant(domain, np.zeros(dim)), v) * ufl.dx
        bottom, self.top = (
            mesh.locate_entities_boundary(domain, dim - 1, lambda x, y=y: np.isclose(x[dim - 1], y))
            for y in (0, 1)
        )
        self.lift = fem.Constant(domain, 0.01 * np.eye(dim)[-1])
        self.bc = fem.dirichletbc(
            self.lift, fem.locate_dofs_topological(self.V, dim - 1, bottom), self.V
        )
        self.dofs = self.V.dofmap.index_map.size_global * dim

    def gap(self, x):
        return ((x[: self.dim - 1] - 0.5) ** 2).sum(axis=0) / 4

    def problem(self):
        contact = cmg.Contact(self.top, gap=self.gap)
        return cmg.ContactProblem(
            self.a, self.L, constraints=[contact], bcs=[self.bc], hierarchy=self.hierarchy
        )

    def assemble(self):
        a = fem.form(self.a)
        A = petsc.assemble_matrix(a, bcs=[self.bc])
        A.assemble()
        b = fem.assemble_vector(fem.form(self.L))
        fem.apply_lifting(b.array, [a], bcs=[[self.bc]])
        b.scatter_reverse(la.InsertMode.add)
        self.bc.set(b.array)
        rhs = A.createVecLeft()
        rhs.array[:] = b.array[: rhs.getLocalSize()]
        return A, rhs


class System:
    """The matrix, load, bounds and prolongations that every solver is given."""

    def __init__(self, dent):
        self.dent, self.dim, V = dent, dent.dim, dent.V  # The matrix must not outlive its mesh.
        self.A, self.b = dent.assemble()
        self.prolongations = dent.hierarchy.prolongations(V)
        self.lower, self.upper, self.cold = (self.b.duplicate() for _ in range(3))
        self.lower.set(PETSc.NINFINITY)
        self.upper.set(PETSc.INFINITY)
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : self.dim]
        top = np.flatnonzero(np.isclose(x[:, -1], 1))
        self.contact = (top + 1) * self.dim - 1
        self.upper.array[self.contact] = dent.gap(x[top].T)
        self.cold.set(0.0)
        dent.bc.set(start := fem.Function(V).x.array)
        self.cold.array[:] = start[: self.cold.getLocalSize()]
        self.reference = self.residual(self.cold).norm()
        self.A.setOption(PETSc.Mat.Option.SPD, True)
        self._x = x

    def attach_rigid_modes(self):
        coordinates = self.b.duplicate()
        coordinates.array[:] = self._x.ravel()
        self.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))

    def residual(self, x):
        r = self.b.duplicate()
        self.A.mult(x, r)
        r.aypx(-1.0, self.b)
        return r

    def check(self, x, *, contact=True):
        """Raise unless `x` is feasible and optimal. Return the contact force."""
        r, force = self.residual(x), 0.0
        if contact:
            room = (self.upper.array_r - x.array_r)[self.contact]
            if MPI.COMM_WORLD.allreduce(room.min(initial=0), MPI.MIN) < -1e-12:
                raise AssertionError("The answer penetrates the obstacle.")
            pressing = self.contact[(room <= 1e-12) & (r.array_r[self.contact] > 0)]
            force = MPI.COMM_WORLD.allreduce(r.array_r[pressing].sum())
            r.array[pressing] = 0.0
        if not r.norm() <= 1.01 * RTOL * self.reference:
            raise AssertionError(f"The residual fell only to {r.norm() / self.reference:.1e}.")
        return force
