"""The constraints of a problem in which some couple several dofs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import refuse, total
from ..algebra._sparse import CompactMatrix, Csr
from ..assembly._block_spaces import Spaces
from ..constraints._bounds import Bounds
from ..constraints._linear import Equality, LinearConstraint, TwoSided
from ..constraints._stacked import StackedConditions
from ..contact._contact import Contact, HalfSpaces
from ..contact.surface._fields import Touch
from ..unfitted._cut_surface import CutSurfaceCondition
from ..unfitted._round_bodies import freed

type Constraint = Bounds | Contact | Equality | LinearConstraint


def is_unfitted(constraint: Constraint) -> bool:
    return isinstance(constraint, Contact | Equality) and constraint._is_unfitted


def is_paired(constraint: Constraint) -> bool:
    return isinstance(constraint, Contact | Equality) and constraint._is_paired


def is_rigid(constraint: Constraint) -> bool:
    """Tell whether a constraint is a contact of facets with an obstacle."""
    return isinstance(constraint, Contact) and not (
        is_unfitted(constraint) or is_paired(constraint)
    )


class CoupledConstraints:
    """Turns each of the `constraints` into rows, and their multipliers into results. Collective."""

    def __init__(self, constraints: Sequence[Constraint], spaces: Spaces, **compiler: Any) -> None:
        self._constraints, self._spaces = list(constraints), spaces
        self.surfaces = {
            index: CutSurfaceCondition(constraint, spaces, **compiler)
            for index, constraint in enumerate(constraints)
            if isinstance(constraint, Contact | Equality) and is_unfitted(constraint)
        }
        self.multipliers: list[NDArray] = []

    def assemble(
        self,
        fitted: Sequence[HalfSpaces],
        fixed: NDArray,
        values: NDArray,
        motions: NDArray,
        paired: Sequence[TwoSided],
    ) -> StackedConditions:
        """Read all constraints, given those of the `fitted` contacts and `paired` surfaces.

        `motions` are those of the floating bodies.
        """
        self._blocks, remaining, layout = [], iter(fitted), self._spaces.layout
        pairs = iter(paired)
        for index, constraint in enumerate(self._constraints):
            if is_paired(constraint):
                block = next(pairs)
            elif index in self.surfaces:
                block = self.surfaces[index].assemble(fixed)
                refuse(
                    layout.comm,
                    not np.isfinite(block.rows.data).all() or not (block.upper > -np.inf).all(),
                    "The gap or the normal is NaN on the surface. Make it finite.",
                )
                if len(motions) and isinstance(constraint, Contact):
                    block = block._replace(rows=freed(block.rows, motions, layout))
            elif isinstance(constraint, LinearConstraint):
                block = constraint._row_bounds(layout)
            elif isinstance(constraint, Bounds):
                block = self._of_bounds(constraint)
            else:
                block = self._of_nodes(next(remaining))
            self._blocks.append(block)
        return StackedConditions(layout, self._blocks, fixed, values)

    @property
    def may_share(self) -> bool:
        """Whether the user's own rows may make the conditions of a contact dependent."""
        kinds = Contact, LinearConstraint
        return all(any(isinstance(c, kind) for c in self._constraints) for kind in kinds)

    def costs(self, areas: Sequence[NDArray]) -> list[NDArray]:
        """Return what each squared multiplier adds to the integral of the squared pressure.

        `areas` belong to the nodes of the contacts on facets. The user's own rows cost nothing,
        and the other constraints get -1.
        """
        result, remaining = [], iter(areas)
        for index, constraint in enumerate(self._constraints):
            if is_paired(constraint) or not isinstance(constraint, Contact):
                cost = 0.0 if isinstance(constraint, LinearConstraint) else -1.0
                result.append(np.full(len(self._blocks[index].lower), cost))
            elif index in self.surfaces:
                result.append(self.surfaces[index].areas)
            else:
                area = next(remaining)
                result.append(1 / np.where(area > 0, area, -1.0))
        return result

    def store(self, multipliers: list[NDArray], pressure: fem.Function) -> NDArray:
        """Add the cut surfaces' pressures. Return the resultant of each constraint but `Bounds`."""
        self.multipliers, spaces, forces = multipliers, self._spaces, []
        starts = np.cumsum([0, *spaces.sizes])
        self.nodal_forces: list[tuple[NDArray, NDArray]] = []
        self._compact: dict[int, CompactMatrix] = {}
        for index, constraint in enumerate(self._constraints):
            body = 0
            if index in self.surfaces:
                self.surfaces[index].add_pressure(multipliers[index], pressure)
                body = self.surfaces[index]._indices[0]
            if not isinstance(constraint, Bounds):
                rows = CompactMatrix(self._blocks[index].rows, spaces.layout)
                own = (starts[body] <= rows.dofs) & (rows.dofs < starts[body + 1])
                nodal = -rows.transposed(multipliers[index])
                self._compact[index] = rows
                self.nodal_forces.append((rows.dofs, nodal))
                forces.append(np.bincount(rows.dofs % spaces.width, own * nodal, spaces.width))
        return total(spaces.comm, np.reshape(forces, (len(forces), spaces.width))) + 0.0

    def touches(self, solution: NDArray) -> list[Touch]:
        """Measure the contacts on cut surfaces, after `store`."""
        result = []
        for index, surface in self.surfaces.items():
            if isinstance(surface.constraint, Contact):
                rows = self._compact[index]
                slack = self._blocks[index].upper - rows.times(solution[rows.dofs])
                result.append(surface.touch(slack, self.multipliers[index]))
        return result

    def of_facets(self) -> list[NDArray]:
        """Return the multipliers of the contacts on facets."""
        pairs = zip(self._constraints, self.multipliers, strict=True)
        return [part for c, part in pairs if is_rigid(c)]

    def of_pairs(self) -> list[NDArray]:
        pairs = zip(self._constraints, self.multipliers, strict=True)
        return [part for constraint, part in pairs if is_paired(constraint)]

    def multipliers_of(self, constraint: LinearConstraint) -> NDArray:
        if not any(known is constraint for known in self._constraints):
            raise ValueError("That constraint is not one of this problem's.")
        return self.multipliers[self._constraints.index(constraint)].copy()

    def _of_bounds(self, bounds: Bounds) -> TwoSided:
        layout, parts = self._spaces.layout, [bounds._evaluate(space) for space in self._spaces]
        lower, upper = (np.concatenate([part[k].ravel() for part in parts]) for k in (0, 1))
        dofs = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
        rows = scipy.sparse.eye_array(layout.owned, layout.size, k=layout.first, format="csr")
        return TwoSided(rows[dofs], lower[dofs], upper[dofs], dofs % self._spaces.width)

    def _of_nodes(self, part: HalfSpaces) -> TwoSided:
        layout, (count, dim) = self._spaces.layout, part.normals.shape
        columns = layout.first + (part.nodes[:, None].astype(np.int64) * dim + np.arange(dim))
        arrays = part.normals.ravel(), columns.ravel(), dim * np.arange(count + 1)
        rows = Csr(arrays, (count, layout.size))
        return TwoSided(rows, np.full(count, -np.inf), part.gaps, np.zeros(count, int))
