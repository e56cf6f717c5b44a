"""Contact and obstacle problems in the user's own UFL."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import anywhere, total
from ..constraints._bounds import Bounds
from ..constraints._contact import HalfSpaces
from ..constraints._nodal import NodalConstraints
from ..constraints._rigid import support
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid._report import Report
from ..multigrid._solver import SnesSolver, System
from ..multigrid.levels._aggregation import null_space
from ..multigrid.levels._nodal import NodalCoarsening
from ..multigrid.methods._recipes import DISPLACEMENT, LINEAR_ROWS
from ..multigrid.terms._box import Box
from ..multigrid.terms._projection import Conditions
from ..spaces._entities import global_indices, layout_of, matching_nodes, node_coordinates
from ._coupled_constraints import Constraint
from ._form_problem import FormProblem


class ContactProblem(FormProblem):
    """Minimises ``a(u, u) / 2 - L(u)`` under contact conditions and bounds.

    Creation and `solve` are collective. PETSc objects are freed with the problem.

    Args:
        a: A symmetric positive semidefinite bilinear form, on a scalar or vector Lagrange space of
            degree 1 or 2, fitted or cut, or on a ``ufl.MixedFunctionSpace`` of such.
        L: The linear form, or None for no load.
        constraints: Any number of `Contact`, `Bounds`, `Equality` and `LinearConstraint`.
        bcs: Dirichlet conditions, also on single components and on contact nodes.
        hierarchy: The meshes, whose finest is that of the forms. With None, those of a
            `CutDomain` serve, or GAMG makes the levels.
        u: The Function for the solution, or a list for a mixed space; by default new ones. Each
            solve starts from its values.
        initial_guess: A solution on this or a coarser mesh of the hierarchy, to start the first
            solve from.
        petsc_options_prefix: The prefix of the solver's options, by default ``contact_``.
        petsc_options: Options for the solver, without the prefix.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`.
        entity_maps: Passed to `dolfinx.fem.form`. Those of a `CutDomain` are found by themselves.

    Raises:
        ValueError: On all ranks, if the input is wrong.
    """

    _solver: SnesSolver

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        *,
        constraints: Sequence[Constraint] = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        hierarchy: MeshHierarchy | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        initial_guess: fem.Function | None = None,
        petsc_options_prefix: str = "contact_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(
            a,
            L,
            constraints,
            bcs,
            hierarchy,
            u,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        self._bounds = [item for item in self._constraints if isinstance(item, Bounds)]
        space, levels, self._guess = self._spaces[0], self._prolongations, None
        if initial_guess is not None:
            meshes = hierarchy.meshes if hierarchy and not self._spaces.hierarchy else [space.mesh]
            if len(self._spaces) > 1:
                raise ValueError("initial_guess is for one space. Give the first values in u.")
            self._guess = _prolong(initial_guess, space, meshes, levels[: len(meshes) - 1])
        self._coupled = len(self._constraints) > len(self._bounds) + len(self._contacts) or (
            bool(self._bounds) and len(self._spaces) > 1
        )
        hard_nodes = self._spaces.near_cut() if self._coupled else None
        self._levels = NodalCoarsening(levels, seldom_changes=self._coupled, hard_nodes=hard_nodes)
        self._solver = SnesSolver(
            self._assembler.matrix,
            self._levels,
            LINEAR_ROWS if self._coupled else DISPLACEMENT,
            petsc_options_prefix,
            petsc_options,
            self._levels,
        )
        if self._coupled and self.solver.getType() != "python":
            raise ValueError("PETSc's own solvers take only bounds. Leave out snes_type.")

    def solve(self) -> Any:
        """Solve with the present values of all coefficients and constraints.

        Returns:
            The solution `u`, a list for a mixed space. If an error is raised, it is as it was.

        Raises:
            ValueError: If the input is wrong, or no solution exists.
            ConvergenceError: If the solver does not converge.
        """
        self._solver.report = Report()
        contacts = self._half_spaces(node_coordinates(self._spaces[0])) if self._contacts else []
        if self._coupled:
            self._solve_with_rows(self._guess, contacts)
        else:
            self._solve_with_bounds(contacts)
        self._guess = None
        self._warn_of_polygons(self._hierarchy)
        return self._u

    def _minimise(self, x: NDArray, system: System, conditions: Conditions) -> NDArray:
        term = self._term_of(system.matrix, conditions, self._solver.options.prefix)
        self._solver.solve(x, system._replace(term=term))
        return term.multipliers

    def _solve_with_bounds(self, contacts: list[HalfSpaces]) -> None:
        (fixed, prescribed), x = self._prescribed(), self._spaces.coordinates()
        bounds = self._evaluate_bounds(fixed.shape)
        constraints = NodalConstraints(self._comm, contacts, bounds, fixed, prescribed, x)
        load, offset = self._assembler.load(self.bcs, fixed, prescribed)
        solution = self._start(self._guess, fixed, prescribed)
        for _ in self._choices():
            multipliers = self._solve_in_frames(constraints, x, fixed, load, offset, solution)
            if not constraints.reconsider(solution.reshape(fixed.shape)):
                break
        forces = [-size @ part.normals for part, size in zip(contacts, multipliers, strict=True)]
        self._forces = total(self._comm, np.reshape(forces, (len(forces), fixed.shape[1]))) + 0.0
        self._store_pressure(contacts, multipliers)
        self._spaces.write(solution, self._functions)
        self._store_results(contacts, fixed, solution, list(map(_pushes, contacts, multipliers)))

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
        self._levels.basis = frames = constraints.frames
        matrix, rhs = self._matrix_in(frames, fixed, x), load.copy()
        frames.transform_load(rhs)
        frames.from_cartesian(solution)
        box = Box(constraints.lower.ravel(), constraints.upper.ravel(), fixed.shape[1])
        if bodies := self._rigid.motions(self._comm, len(rhs)):
            matrix.setNullSpace(null_space(matrix, np.concatenate(bodies)))
            # A body may fall much farther than it deforms, which would cost digits.
            rest = support(self._comm, rhs, constraints, bodies)
            offset -= float(total(self._comm, rhs @ rest))
            near = Box(box.limits.lower - rest, box.limits.upper - rest, fixed.shape[1])
            if anywhere(self._comm, solution[~fixed.ravel()].any()):
                solution -= rest
            residual = self._solver.solve(solution, System(matrix, rhs, near, fixed, offset))
            on_lower, on_upper = solution <= near.limits.lower, solution >= near.limits.upper
            solution[:] = np.select([on_lower, on_upper], box.limits[1:], solution + rest)
            box.project(solution)
        else:
            matrix.setNullSpace(PETSc.NullSpace())
            residual = self._solver.solve(solution, System(matrix, rhs, box, fixed, offset))
        multipliers = constraints.normal_forces(solution, residual)
        frames.to_cartesian(solution)
        return multipliers

    def _evaluate_bounds(self, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for bounds in self._bounds:
            below, above = bounds._evaluate(self._spaces[0])
            np.maximum(lower, below, out=lower)
            np.minimum(upper, above, out=upper)
        return lower, upper


def _pushes(contact: HalfSpaces, sizes: NDArray) -> tuple[NDArray, NDArray]:
    """Return the dofs of a contact, and its forces on them."""
    dim = contact.normals.shape[1]
    dofs = contact.nodes[:, None] * dim + np.arange(dim)
    return dofs.ravel(), -(sizes[:, None] * contact.normals).ravel()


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
    # A collapsed space numbers its nodes in a way of its own.
    plain = (
        space if source.mesh is space.mesh else fem.functionspace(source.mesh, space.ufl_element())
    )
    nodes = matching_nodes(plain, source)[: plain.dofmap.index_map.size_local]
    index_map = source.dofmap.index_map
    owned = function.x.array.reshape(-1, source.dofmap.bs)[: index_map.size_local]
    values = (
        layout_of(source.mesh, index_map).fetch(owned, global_indices(index_map)[nodes]).ravel()
    )
    for prolongation in prolongations[levels[-1] :]:
        coarse, fine = prolongation.createVecs()
        coarse.array[:] = values
        prolongation.mult(coarse, fine)
        values = fine.array_r.copy()
    return values
