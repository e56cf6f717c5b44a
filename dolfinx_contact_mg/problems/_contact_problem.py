"""Contact and obstacle problems in the user's own UFL."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import total
from ..constraints._bounds import Bounds
from ..constraints._contact import Contact, HalfSpaces
from ..constraints._nodal import NodalConstraints
from ..constraints._roughness import Roughness
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid._report import Report
from ..multigrid._solver import SnesSolver, System
from ..multigrid.levels._nodal import NodalCoarsening
from ..multigrid.methods._recipes import DISPLACEMENT, LINEAR_ROWS
from ..multigrid.terms._projection import Conditions
from ..spaces._entities import global_indices, layout_of, matching_nodes, node_coordinates
from ._coupled_constraints import Constraint
from ._form_problem import FormProblem
from ._nodal_solve import NodalSolve, smooth
from ._sliding import Grip, Sliding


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
        self._check_friction()
        self._sliding = Sliding(self._pressure.function_space)

    @property
    def shear(self) -> fem.Function:
        """The tangential traction on the body, a vector that is zero away from the contact."""
        return self._sliding.shear

    @property
    def slip(self) -> fem.Function:
        """How far the body has slid along its obstacles since the last `advance`, where it touches."""
        return self._sliding.slip

    @property
    def status(self) -> fem.Function:
        """0 where the contact is open, 1 where it slips and 2 where it sticks."""
        return self._sliding.status

    def advance(self) -> None:
        """Accept the last solution as the state from which the next slip is measured."""
        self._require_solution("state to accept")
        self._sliding.accepted = self._sliding.solved

    def solve(self) -> Any:
        """Solve with the present values of all coefficients and constraints.

        Returns:
            The solution `u`, a list for a mixed space. If an error is raised, it is as it was.

        Raises:
            ValueError: If the input is wrong, or no solution exists.
            ConvergenceError: If the solver does not converge.
        """
        self._solver.report = Report()
        self._check_friction()
        contacts, roughness = [], []
        if self._contacts:
            contacts = self._half_spaces(x := node_coordinates(self._spaces[0]))
            roughness = self._sliding.read(self._surface, self._contacts, contacts, x)
        if self._coupled:
            self._solve_with_rows(self._guess, contacts)
            self._store_sliding(contacts, roughness, smooth(contacts, self._rows.of_facets()))
        else:
            self._solve_with_bounds(contacts, roughness)
        self._guess = None
        self._warn_of_polygons(self._hierarchy)
        return self._u

    def _minimise(self, x: NDArray, system: System, conditions: Conditions) -> NDArray:
        term = self._term_of(system.matrix, conditions, self._solver.options.prefix)
        self._solver.solve(x, system._replace(term=term))
        return term.multipliers

    def _solve_with_bounds(self, contacts: list[HalfSpaces], roughness: list[Roughness]) -> None:
        (fixed, prescribed), x = self._prescribed(), self._spaces.coordinates()
        bounds = self._evaluate_bounds(fixed.shape)
        constraints = NodalConstraints(self._comm, contacts, bounds, fixed, prescribed, x)
        solution = self._start(self._guess, fixed, prescribed)
        load, offset = self._assembler.load(self.bcs, fixed, prescribed)
        for _ in self._choices():
            self._levels.basis = frames = constraints.frames
            matrix = self._matrix_in(frames, fixed, x)
            solve = NodalSolve(self._solver, constraints, contacts, roughness, self._size(x))
            bodies = self._rigid.motions(self._comm, len(load))
            grips = solve.run(frames, matrix, bodies, (load, fixed, offset), solution)
            if not constraints.reconsider(solution.reshape(fixed.shape)):
                break
        pushes = list(map(_pushes, contacts, grips))
        forces = [part.reshape(-1, fixed.shape[1]).sum(axis=0) for _, part in pushes]
        self._forces = total(self._comm, np.reshape(forces, (len(forces), fixed.shape[1]))) + 0.0
        self._store_pressure(contacts, [grip.pressing for grip in grips])
        self._spaces.write(solution, self._functions)
        self._store_sliding(contacts, roughness, grips)
        self._store_results(contacts, fixed, solution, pushes)

    def _store_sliding(
        self, contacts: list[HalfSpaces], roughness: list[Roughness], grips: list[Grip]
    ) -> None:
        if contacts:
            u = self._spaces.read(self._functions).reshape(-1, self._spaces.width)
            self._sliding.store(self._surface, contacts, roughness, grips, u)

    def _size(self, x: NDArray) -> float:
        return float(total(self._comm, np.ptp(x, axis=0).max() if len(x) else 0.0, MPI.MAX))

    def _check_friction(self) -> None:
        for contact in self._constraints:
            if isinstance(contact, Contact):
                contact._check()
                if self._coupled:
                    contact._require_smooth(
                        "A problem with a LinearConstraint or a cut surface", "Leave these out."
                    )
                if self._solver.options.method != "tnnmg" or self.solver.getType() != "python":
                    contact._require_smooth(
                        "The papers' methods and PETSc's own solvers",
                        "Leave out snes_mmg_type and snes_type.",
                    )

    def _result_fields(self) -> dict[str, Any]:
        fields = super()._result_fields()
        if any(contact._is_rough for contact in self._contacts):
            fields |= {"shear": self.shear, "slip": self.slip, "status": self.status}
        return fields

    def _evaluate_bounds(self, shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for bounds in self._bounds:
            below, above = bounds._evaluate(self._spaces[0])
            np.maximum(lower, below, out=lower)
            np.minimum(upper, above, out=upper)
        return lower, upper


def _pushes(contact: HalfSpaces, grip: Grip) -> tuple[NDArray, NDArray]:
    """Return the dofs of a contact, and its forces on them."""
    dim = contact.normals.shape[1]
    dofs = contact.nodes[:, None] * dim + np.arange(dim)
    return dofs.ravel(), (grip.shear - grip.pressing[:, None] * contact.normals).ravel()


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
