"""What the problems in the user's own UFL share."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._cache import Kept
from ..algebra._parallel import anywhere, total
from ..assembly._assembler import Assembler, prescribed_values
from ..constraints._bounds import Bounds
from ..constraints._linear import Equality, LinearConstraint
from ..constraints._rigid_body_modes import RigidMotions, support
from ..constraints._stacked import StackedConditions
from ..contact._contact import Contact, HalfSpaces
from ..contact.mortar._interface import Pair
from ..contact.surface._fields import Touch, touch_on_facets
from ..contact.surface._surface import Surface
from ..contact.surface._zigzag import without_zigzag
from ..cut._submesh import Submesh
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid._box import Box
from ..multigrid.bases._frames import Frames
from ..multigrid.levels._aggregation import null_space
from ..multigrid.levels._nodal_level import NodalCoarsening
from ..multigrid.petsc._solver import System
from ..multigrid.terms._linear_rows import LinearRows
from ..multigrid.terms._projection import Conditions
from ..results._reactions import NodalReactions
from ..spaces._entities import lagrange_degree, node_coordinates
from ..spaces._lagrange import lagrange
from ._coupled_constraints import Constraint, CoupledConstraints, is_paired, is_rigid
from ._pairs import Pairs
from ._problem import Problem, require_displacement


class FormProblem(Problem):
    """Assembles forms on one space or several, under any constraints. Its use is collective."""

    _levels: NodalCoarsening

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        constraints: Sequence[Constraint],
        bcs: Sequence[fem.DirichletBC] | None,
        hierarchy: MeshHierarchy | None,
        u: fem.Function | Sequence[fem.Function] | None,
        **compiler: Any,
    ) -> None:
        kinds = Contact, Bounds, Equality, LinearConstraint
        constraints = [constraints] if isinstance(constraints, kinds) else list(constraints or ())
        if not all(isinstance(item, kinds) for item in constraints):
            raise ValueError(
                "Each constraint must be a Contact, Bounds, Equality or LinearConstraint."
            )
        if not isinstance(hierarchy, MeshHierarchy | None):
            raise ValueError("hierarchy must be a MeshHierarchy, or None for algebraic levels.")
        self.bcs, self._constraints = list(bcs or ()), constraints
        self._assembler = Assembler(a, L, **compiler)
        self._spaces = spaces = self._assembler.spaces
        fitted = [item for item in constraints if isinstance(item, Contact) and is_rigid(item)]
        paired = [
            item for item in constraints if isinstance(item, Contact | Equality) and is_paired(item)
        ]
        if (fitted or paired) and (spaces.hierarchy or len(spaces) > 1):
            raise ValueError(
                "Contact on facets needs one space on a fitted mesh. For a cut body, give the "
                "Contact its CutDomain."
            )
        for space in spaces:
            lagrange_degree(space)
        self._rows = CoupledConstraints(constraints, spaces, **compiler)
        super().__init__(
            lagrange(spaces.hierarchy.mesh, 1) if spaces.hierarchy else spaces[0], fitted, hierarchy
        )
        if any(isinstance(item, Contact) for item in paired):
            require_displacement(spaces[0])
        self._pairs = Pairs([Pair(item, spaces[0], self._named) for item in paired], spaces.layout)
        self._hierarchy = hierarchy or spaces.hierarchy
        self._prolongations = spaces.prolongations(self._hierarchy)
        given = [u] if isinstance(u, fem.Function) else u
        if given is not None and [getattr(f, "function_space", None) for f in given] != spaces:
            raise ValueError("u belongs to another function space than the forms.")
        self._functions = list(given or (fem.Function(space, name="u") for space in spaces))
        self._u = self._functions if self._assembler.is_mixed else self._functions[0]
        self._rigid = RigidMotions(*spaces.bodies(self._assembler.coupled), spaces.width)
        self._cuts = {id(V.mesh): V.mesh.source() for V in spaces if isinstance(V.mesh, Submesh)}
        self._term = Kept[LinearRows]()

    @property
    def force(self) -> NDArray:
        """The resultant of all contacts, equal on all ranks. Of two bodies, it acts on `where`."""
        ties = [isinstance(item, Equality) and is_paired(item) for item in self._with_forces]
        return self.forces[~np.array(ties, bool)].sum(axis=0)

    @property
    def _with_forces(self) -> list[Constraint]:
        return [item for item in self._constraints if not isinstance(item, Bounds)]

    def multipliers(self, constraint: LinearConstraint) -> NDArray:
        """Return the multipliers l of this rank's rows, for which ``A u + B^T l`` is the load.

        They are positive at an upper bound. Of dependent rows, only the sum is fixed; where they
        depend on a contact, they take the share that makes its pressure smallest.
        """
        if self._forces is None:
            raise RuntimeError("There is no force yet: call solve() first.")
        return self._rows.multipliers_of(constraint)

    def _prescribed(self) -> tuple[NDArray, NDArray]:
        """Return a mask of the Dirichlet dofs, and their values, as (owned node, component)."""
        parts = map(prescribed_values, self._spaces, self._assembler.by_space(self.bcs))
        fixed, values = (
            np.concatenate([a.ravel() for a in arrays]).reshape(-1, self._spaces.width)
            for arrays in zip(*parts, strict=True)
        )
        return fixed, values

    def _start(self, guess: NDArray | None, fixed: NDArray, prescribed: NDArray) -> NDArray:
        solution = self._spaces.read(self._functions) if guess is None else guess.copy()
        if anywhere(self._comm, not np.isfinite(solution).all()):
            solution.fill(0.0)
        np.copyto(solution, prescribed.ravel(), where=fixed.ravel())
        return solution

    def _matrix_in(self, basis: Frames, fixed: NDArray, x: NDArray) -> PETSc.Mat:
        version, self._levels.points = self._assembler.version, x[: len(fixed)]
        self._levels.degree = max(map(lagrange_degree, self._spaces))
        matrix = self._assembler.matrix_in(basis, self.bcs, fixed, x)
        if self._assembler.version != version:
            modes = self._rigid.analyse(self._comm, matrix, x, fixed, basis)
            matrix.setNearNullSpace(null_space(matrix, modes))
        return matrix

    def _solve_with_rows(self, guess: NDArray | None, contacts: list[HalfSpaces]) -> None:
        fixed, prescribed = self._prescribed()
        load, offset = self._assembler.load(self.bcs, fixed, prescribed)
        frames = Frames.none(self._spaces.width)
        matrix = self._matrix_in(frames, fixed, self._spaces.coordinates())
        motions = np.concatenate(
            [np.empty((0, len(load))), *self._rigid.motions(self._comm, len(load))]
        )
        if self._pairs:
            taken, x = np.zeros(len(fixed), bool), node_coordinates(self._spaces[0])
            self._pairs.read(x, matrix, (fixed, prescribed), taken, self._ring)
        paired = [self._pairs.as_rows(pair) for pair in self._pairs]
        stacked = self._rows.assemble(contacts, fixed.ravel(), prescribed.ravel(), motions, paired)
        solution = self._start(guess, fixed, prescribed)
        # Rows may couple the bodies, so these are supported together.
        rest = support(self._comm, load, stacked, [motions] * bool(len(motions)))
        matrix.setNullSpace(null_space(matrix, motions))
        if anywhere(self._comm, solution[~fixed.ravel()].any()):
            solution -= rest
        offset -= float(total(self._comm, load @ rest))
        conditions, free = stacked.shifted(rest), Box.on(np.empty(0, int), 0, 0, len(load), 1)
        system = System(matrix, load, free, fixed, offset)
        multipliers = self._minimise(solution, system, conditions)
        if self._rows.may_share:
            areas = [
                self._surface.shares(k)[np.searchsorted(self._surface.nodes, part.nodes)]
                for k, part in enumerate(contacts)
            ]
            multipliers = stacked.shared(solution + rest, multipliers, self._rows.costs(areas))
        self._store(stacked, multipliers, contacts)
        self._spaces.write(solution + rest, self._functions)
        self._store_rows(contacts, fixed, solution + rest)

    def _store_rows(self, contacts: list[HalfSpaces], fixed: NDArray, solution: NDArray) -> None:
        self._store_results(contacts, fixed, solution, self._rows.nodal_forces)

    def _minimise(self, x: NDArray, system: System, conditions: Conditions) -> NDArray:
        """Improve `x` in place, and return the multipliers of the `conditions`."""
        raise NotImplementedError

    def _term_of(self, matrix: PETSc.Mat, conditions: Conditions, prefix: str) -> LinearRows:
        rows = conditions.rows
        inputs = [self._assembler.version, rows.indptr, rows.indices, rows.data, conditions.equal]
        term = self._term.get(self._comm, inputs, lambda: LinearRows(matrix, conditions, prefix))
        term.use(conditions)
        return term

    def _store(
        self, stacked: StackedConditions, multipliers: NDArray, contacts: list[HalfSpaces]
    ) -> None:
        self._pressure.x.array[:] = 0.0
        self._forces = forces = self._rows.store(stacked.by_block(multipliers), self._pressure)
        places = [k for k, item in enumerate(self._with_forces) if is_paired(item)]
        for place, pair, sizes in zip(places, self._pairs, self._rows.of_pairs(), strict=True):
            forces[place] = pair.sign * total(self._comm, self._pairs.resultant(pair, sizes))
        self._store_pressure(contacts, self._rows.of_facets())

    def _store_pressure(self, contacts: list[HalfSpaces], multipliers: list[NDArray]) -> None:
        if contacts:
            surface = self._surface
            nodal = np.zeros((len(contacts), len(surface.nodes)))
            for row, part, size in zip(nodal, contacts, multipliers, strict=True):
                row[np.searchsorted(surface.nodes, part.nodes)] = size
            pressure = surface.pressure(nodal)
            if not any(contact._is_rough for contact in self._contacts):  # The shear must match.
                pressure = without_zigzag(surface, pressure)
            surface.write(pressure, self._pressure)
            self._normal_forces = nodal

    def _paired_surfaces(self) -> list[Surface]:
        return [pair.surface for pair in self._pairs.contacts]

    def _cut_surfaces(self) -> list[Any]:
        surfaces = self._rows.surfaces.values()
        return [part for part in surfaces if isinstance(part.constraint, Contact)]

    def _store_results(
        self,
        contacts: list[HalfSpaces],
        fixed: NDArray,
        solution: NDArray,
        pushes: Sequence[tuple[NDArray, NDArray]],
        paired: Sequence[Touch] = (),
    ) -> None:
        """Measure the results, given each constraint's owned dofs and its forces on them."""
        spaces, held, scalars = self._spaces, np.flatnonzero(fixed), self._pressure.function_space
        reactions, pushed = self._assembler.held_forces(solution), np.zeros(spaces.width)
        for dofs, forces in pushes:
            shared = fixed.ravel()[dofs]
            reactions[np.searchsorted(held, dofs[shared])] -= forces[shared]
            pushed += np.bincount(dofs % spaces.width, forces, spaces.width)
        self._reactions = NodalReactions(spaces, spaces.width, held, reactions)
        self._conditions, touches = contacts, [*self._rows.touches(solution), *paired]
        if contacts:
            state = contacts, self._normal_forces, self._functions[0]
            touches.append(touch_on_facets(self._surface, *state, scalars))
        supports = np.bincount(held % spaces.width, reactions, spaces.width)
        sums = total(self._comm, [self._assembler.applied[0], supports, pushed])
        only_contacts = all(
            isinstance(item, Contact | Bounds) or is_paired(item) for item in self._constraints
        )
        names = "Loads", "Supports", "Contacts" if only_contacts else "Constraints"
        named = dict(zip(names, sums, strict=True)) if spaces.width > 1 else {}
        bounded = any(isinstance(item, Bounds) for item in self._constraints)
        self._record(touches, named, complete=not bounded)
