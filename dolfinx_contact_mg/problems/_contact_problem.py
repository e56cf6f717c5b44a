"""Contact and obstacle problems in the user's own UFL."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import total
from ..analysis._elimination import NodalSolve, smooth
from ..assembly._initial_guess import prolonged
from ..constraints._bounds import Bounds
from ..constraints._nodal_frames import NodalConstraints
from ..contact._contact import Contact, HalfSpaces
from ..contact._sliding import Grip, Sliding
from ..contact.mortar._interface import Pair
from ..contact.surface._fields import Touch
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid._report import Report
from ..multigrid.bases._frames import Basis, Frames
from ..multigrid.levels._aggregation import orthonormal
from ..multigrid.levels._nodal_level import NodalCoarsening
from ..multigrid.methods._recipes import DISPLACEMENT, LINEAR_ROWS
from ..multigrid.petsc._solver import SnesSolver, System
from ..multigrid.terms._projection import Conditions
from ..spaces._entities import node_coordinates
from ._coupled_constraints import Constraint, is_paired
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
            self._guess = prolonged(initial_guess, space, meshes, levels[: len(meshes) - 1])
        self._coupled = len(self._constraints) > len(self._bounds) + len(self._contacts) + len(
            self._pairs
        ) or (bool(self._bounds) and len(self._spaces) > 1)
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
        if self._pairs and self.solver.getType() != "python":
            raise ValueError("PETSc's own solvers take no ties or pairs. Leave out snes_type.")
        self._check_friction()
        self._sliding = Sliding(self._pressure.function_space)

    @property
    def shear(self) -> fem.Function:
        """The tangential traction on the body, a vector that is zero away from the contact."""
        return self._sliding.shear

    @property
    def slip(self) -> fem.Function:
        """How far the body has slid since the last `advance`, where it touches."""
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
        contacts, self._roughness = [], []
        if self._contacts:
            contacts = self._half_spaces(x := node_coordinates(self._spaces[0]))
            self._roughness = self._sliding.read(self._surface, self._contacts, contacts, x)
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

    def _solve_with_bounds(self, rigid: list[HalfSpaces]) -> None:
        fixed, prescribed = self._prescribed()
        loading = self._assembler.load(self.bcs, fixed, prescribed)
        solve, solution = (
            self._constrained(rigid, fixed, prescribed),
            self._start(self._guess, fixed, prescribed),
        )
        result = self._solve_nodal(solve, fixed, lambda: loading, solution)
        self._store_nodal(rigid, fixed, result, solution, solution)

    def _constrained(
        self,
        rigid: list[HalfSpaces],
        fixed: NDArray,
        prescribed: NDArray,
        adjust: Callable[[list[HalfSpaces]], list[HalfSpaces]] = list,
    ) -> NodalSolve:
        """Gather the conditions of the `rigid` contacts, the pairs and the bounds."""
        bounds, pairs, x = self._evaluate_bounds(fixed.shape), self._pairs, self._coordinates()
        contacts, roughness = rigid, self._roughness
        if pairs:
            taken = (np.isfinite(bounds[0]) | np.isfinite(bounds[1])).any(axis=1)
            taken[np.concatenate([np.empty(0, int), *(part.nodes for part in rigid)])] = True
            matrix = self._matrix_in(Frames.none(fixed.shape[1]), fixed, x)
            self._read_pairs(matrix, (fixed, prescribed), taken)
            pairs.tie(*bounds)
            parts, rough = pairs.conditions(self._sliding.accepted)
            contacts, roughness = rigid + parts, roughness + rough
        contacts = adjust(contacts)
        constraints = NodalConstraints(self._comm, contacts, bounds, fixed, prescribed, x)
        return NodalSolve(self._solver, constraints, contacts, roughness, self._size(x))

    def _coordinates(self) -> NDArray:
        return self._spaces.coordinates()

    def _read_pairs(
        self, matrix: PETSc.Mat, dirichlet: tuple[NDArray, NDArray], taken: NDArray
    ) -> None:
        self._pairs.read(node_coordinates(self._spaces[0]), matrix, dirichlet, taken, self._ring)

    def _solve_nodal(
        self,
        solve: NodalSolve,
        fixed: NDArray,
        loading: Callable[[], tuple[NDArray, float]],
        solution: NDArray,
    ) -> tuple[list[Grip], NDArray]:
        """Improve `solution` in place. `loading` gives the load, once the matrix is assembled."""
        for _ in self._choices():
            basis, matrix, bodies = self._in_basis(
                solve.constraints.frames, fixed, self._coordinates()
            )
            load, offset = loading()
            result = solve.run(basis, matrix, bodies, (load, fixed, offset), solution)
            if not solve.constraints.reconsider(solution.reshape(fixed.shape)):
                break
        return result

    def _store_nodal(
        self,
        rigid: list[HalfSpaces],
        fixed: NDArray,
        result: tuple[list[Grip], NDArray],
        solution: NDArray,
        unknown: NDArray,
    ) -> None:
        """Keep the results. The last matrix acts on `unknown`: the solution, or its last step."""
        (grips, residual), pairs = result, self._pairs
        on_jumps = dict(
            zip(pairs.contacts, map(Pair.forces, pairs.contacts, grips[len(rigid) :]), strict=True)
        )
        on_jumps |= {
            tie: -(residual.reshape(fixed.shape) * ~fixed)[tie.mortar.nodes] for tie in pairs.ties
        }
        pushes = list(map(_pushes, rigid, grips))
        on_obstacles = (part.reshape(-1, fixed.shape[1]).sum(axis=0) for _, part in pushes)
        on_pairs = (pair.sign * on_jumps[pair].sum(axis=0) for pair in pairs)
        forces = [next(on_pairs if is_paired(c) else on_obstacles) for c in self._with_forces]
        self._forces = total(self._comm, np.reshape(forces, (len(forces), fixed.shape[1]))) + 0.0
        self._pressure.x.array[:] = 0.0
        self._store_pressure(rigid, [grip.pressing for grip in grips[: len(rigid)]])
        self._spaces.write(solution, self._functions)
        pushes += [pairs.pushes(pair, on_jumps[pair]) for pair in pairs]
        self._store_results(
            rigid, fixed, unknown, pushes, self._store_sliding(rigid, grips, solution)
        )

    def _in_basis(
        self, frames: Frames, fixed: NDArray, x: NDArray
    ) -> tuple[Basis, PETSc.Mat, list[NDArray]]:
        """Return the solver's basis and, in it, the matrix and the motions of floating bodies."""
        matrix = self._matrix_in(Frames.none(fixed.shape[1]) if self._pairs else frames, fixed, x)
        bodies, self._levels.basis = self._rigid.motions(self._comm, fixed.size), frames
        if not self._pairs:
            return frames, matrix, bodies
        self._levels.basis = basis = self._pairs.basis(matrix, self._assembler.version, frames)
        if bodies:  # They may rest on each other, so they are supported together.
            for motion in (motions := np.concatenate(bodies)):
                basis.from_cartesian(motion)
            bodies = [orthonormal(self._comm, motions)]
        return basis, basis.matrix, bodies

    def _store_rows(self, contacts: list[HalfSpaces], fixed: NDArray, solution: NDArray) -> None:
        pairs = zip(self._pairs, self._rows.of_pairs(), strict=True)
        sizes = self._rows.of_facets() + [part for pair, part in pairs if pair.contact]
        grips = smooth(contacts + [pair.conditions for pair in self._pairs.contacts], sizes)
        paired = self._store_sliding(contacts, grips, solution)
        self._store_results(contacts, fixed, solution, self._rows.nodal_forces, paired)

    def _store_sliding(
        self, rigid: list[HalfSpaces], grips: list[Grip], solution: NDArray
    ) -> list[Touch]:
        """Keep the results of the `grips`: those of the `rigid` contacts, then those of pairs."""
        u, sliding = solution.reshape(-1, self._spaces.width), self._sliding
        sliding.begin(u)
        if rigid:
            sliding.store(self._surface, rigid, self._roughness, grips[: len(rigid)], u)
        pairs = zip(self._pairs.contacts, grips[len(rigid) :], strict=True)
        return [pair.store(grip, u, self._pressure, sliding) for pair, grip in pairs]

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
        if any(isinstance(item, Contact) and item._is_rough for item in self._constraints):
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
