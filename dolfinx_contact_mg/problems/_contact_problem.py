"""Contact and obstacle problems in the user's own UFL."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from .._parallel import anywhere, total
from ..constraints._bounds import Bounds
from ..constraints._contact import Contact, HalfSpaces
from ..constraints._nodal import NodalConstraints
from ..constraints._rigid import RigidMotions
from ..hierarchy._entities import node_coordinates
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid._aggregation import null_space
from ..multigrid._box import Box
from ..multigrid._pc import TruncatedMultigridPC
from ..multigrid._snes import MonotoneMultigrid
from ._assembly import Assembler, prescribed_values
from ._problem import Problem
from ._report import Report
from ._solver import BoundedSolver


class ContactProblem(Problem):
    """Minimises ``a(u, u) / 2 - L(u)`` under contact conditions and bounds.

    Creation and `solve` are collective. PETSc objects are freed with the problem.

    Args:
        a: A symmetric positive semidefinite bilinear form, on a scalar or vector Lagrange space of
            degree 1 or 2.
        L: The linear form, or None for no load.
        constraints: Any number of `Contact` and `Bounds`.
        bcs: Dirichlet conditions, also on single components and on contact nodes.
        hierarchy: The meshes, whose finest is that of the forms. With None, GAMG makes the levels.
        u: The Function for the solution; by default a new one. Each solve starts from its values.
        initial_guess: A solution on this or a coarser mesh of the hierarchy, to start the first
            solve from.
        petsc_options_prefix: The prefix of the solver's options, by default ``contact_``.
        petsc_options: Options for the solver, without the prefix.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`.
        entity_maps: Passed to `dolfinx.fem.form`.

    Raises:
        ValueError: On all ranks, if the input is wrong.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        *,
        constraints: Sequence[Contact | Bounds] = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        hierarchy: MeshHierarchy | None = None,
        u: fem.Function | None = None,
        initial_guess: fem.Function | None = None,
        petsc_options_prefix: str = "contact_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        constraints = [constraints] if isinstance(constraints, Contact | Bounds) else constraints
        contacts = [item for item in constraints or () if isinstance(item, Contact)]
        self._bounds = [item for item in constraints or () if isinstance(item, Bounds)]
        if len(contacts) + len(self._bounds) != len(constraints or ()):
            raise ValueError("Each constraint must be a Contact or Bounds.")
        if not isinstance(hierarchy, MeshHierarchy | None):
            raise ValueError("hierarchy must be a MeshHierarchy, or None for algebraic levels.")
        self.bcs = list(bcs or ())
        self._assembler = Assembler(
            a,
            L,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        space = self._assembler.space
        super().__init__(space, contacts)
        prolongations = hierarchy.prolongations(space) if hierarchy else []
        if u is not None and u.function_space != space:
            raise ValueError("u belongs to another function space than the forms.")
        self._u = fem.Function(space, name="u") if u is None else u
        self._guess = None
        if initial_guess is not None:
            meshes = hierarchy.meshes if hierarchy else [space.mesh]
            self._guess = _prolong(initial_guess, space, meshes, prolongations)
        self._rigid = RigidMotions(space)
        self._solver = BoundedSolver(
            self._assembler.matrix,
            MonotoneMultigrid(prolongations),
            TruncatedMultigridPC(prolongations),
            petsc_options_prefix,
            petsc_options,
            "type damped coarse_bounds",
        )

    def solve(self) -> fem.Function:
        """Solve with the present values of all coefficients and constraints.

        Returns:
            The solution `u`. If an error is raised, it is as it was.

        Raises:
            ValueError: If the input is wrong, or no solution exists.
            ConvergenceError: If the solver does not converge.
        """
        assembler, space = self._assembler, self._assembler.space
        self._solver.report = Report()
        coordinates = node_coordinates(space)
        fixed, prescribed = prescribed_values(space, self.bcs)
        x = coordinates[: len(fixed), : space.mesh.geometry.dim]
        contacts = self._half_spaces(coordinates)
        bounds = self._evaluate_bounds(fixed.shape)
        constraints = NodalConstraints(self._comm, contacts, bounds, fixed, prescribed, x)
        load, offset = assembler.load(self.bcs, fixed, prescribed)
        solution = (self._u.x.array[: fixed.size] if self._guess is None else self._guess).copy()
        if anywhere(self._comm, not np.isfinite(solution).all()):
            solution.fill(0.0)
        np.copyto(solution, prescribed.ravel(), where=fixed.ravel())
        for _ in self._choices():
            multipliers = self._solve_in_frames(constraints, x, fixed, load, offset, solution)
            if not constraints.reconsider(solution.reshape(fixed.shape)):
                break
        self._store_contact_results(contacts, multipliers)
        self._u.x.array[: fixed.size], self._guess = solution, None
        self._u.x.scatter_forward()
        return self._u

    def _solve_in_frames(
        self,
        constraints: NodalConstraints,
        x: NDArray,
        fixed: NDArray,
        load: NDArray,
        offset: float,
        solution: NDArray,
    ) -> list[NDArray]:
        """Improve the Cartesian `solution` in place, and return each contact's nodal forces."""
        assembler, matrix = self._assembler, self._assembler.matrix
        if assembler.update_matrix(self.bcs, fixed, constraints.frames, x):
            modes = self._rigid.analyse(self._comm, matrix, x, fixed, constraints.frames)
            matrix.setNearNullSpace(null_space(matrix, modes))
        frames, rhs = assembler.frames, load.copy()
        assert frames is not None
        frames.transform_load(rhs)
        frames.from_cartesian(solution)
        box = Box(constraints.lower.ravel(), constraints.upper.ravel(), fixed.shape[1])
        motions, rest = self._rigid.support(self._comm, rhs, constraints)
        matrix.setNullSpace(null_space(matrix, motions))
        if len(motions):
            # A body may fall much farther than it deforms, which would cost digits.
            offset -= float(total(self._comm, rhs @ rest))
            near = Box(box.limits.lower - rest, box.limits.upper - rest, fixed.shape[1])
            if anywhere(self._comm, solution[~fixed.ravel()].any()):
                solution -= rest
            residual = self._solver.solve(solution, rhs, near, fixed, frames, offset)
            on_lower, on_upper = solution <= near.limits.lower, solution >= near.limits.upper
            solution[:] = np.select([on_lower, on_upper], box.limits[1:], solution + rest)
            box.project(solution)
        else:
            residual = self._solver.solve(solution, rhs, box, fixed, frames, offset)
        multipliers = constraints.normal_forces(solution, residual)
        frames.to_cartesian(solution)
        return multipliers

    def _evaluate_bounds(self, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for bounds in self._bounds:
            below, above = bounds._evaluate(self._assembler.space)
            np.maximum(lower, below, out=lower)
            np.minimum(upper, above, out=upper)
        return lower, upper

    def _store_contact_results(
        self, contacts: list[HalfSpaces], multipliers: list[NDArray]
    ) -> None:
        space = self._assembler.space
        forces = [-size @ part.normals for part, size in zip(contacts, multipliers, strict=True)]
        self._forces = total(self._comm, np.reshape(forces, (len(forces), space.dofmap.bs))) + 0.0
        if contacts:
            surface = self._surface
            nodal = np.zeros((len(contacts), len(surface.nodes)))
            for row, part, size in zip(nodal, contacts, multipliers, strict=True):
                row[np.searchsorted(surface.nodes, part.nodes)] = size
            surface.write(surface.pressure(nodal), self._pressure)


def _prolong(
    function: fem.Function,
    space: fem.FunctionSpace,
    meshes: Sequence[Any],
    prolongations: Sequence[PETSc.Mat],
) -> NDArray:
    """Return the owned values, in `space`, of a function on one of the `meshes`."""
    source = function.function_space
    levels = [index for index, mesh in enumerate(meshes) if mesh is source.mesh]
    if not levels or source.ufl_element() != space.ufl_element():
        raise ValueError(
            "initial_guess must have the element of the forms, on a mesh of their hierarchy."
        )
    values = function.x.array[: source.dofmap.index_map.size_local * source.dofmap.bs].copy()
    for prolongation in prolongations[levels[-1] :]:
        coarse, fine = prolongation.createVecs()
        coarse.array[:] = values
        prolongation.mult(coarse, fine)
        values = fine.array_r.copy()
    return values
