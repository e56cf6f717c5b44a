"""All contacts and ties between meshed surfaces, as conditions on the unknowns of one basis."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..algebra._cache import Kept
from ..algebra._parallel import Layout
from ..algebra._sparse import CompactMatrix, Csr, combine
from ..constraints._linear import TwoSided
from ..contact._contact import HalfSpaces
from ..contact._friction_laws import Roughness
from ..contact._sliding import State
from ..contact.mortar._interface import Pair
from ..multigrid.bases._frames import Frames
from ..multigrid.bases._jumps import JumpBasis
from ..spaces._values import Value


class Pairs(list[Pair]):
    """The unknown at a slave's node is its jump, less what the Dirichlet dofs add to that.

    A Dirichlet dof of a slave's node stays an unknown as it is. The use of this is collective.
    """

    def __init__(self, pairs: Sequence[Pair], layout: Layout) -> None:
        super().__init__(pairs)
        self.contacts, self.ties = (
            [p for p in pairs if p.contact],
            [p for p in pairs if not p.contact],
        )
        self._layout, self._basis = layout, Kept[JumpBasis]()

    def read(
        self,
        x: NDArray,
        matrix: PETSc.Mat,
        dirichlet: tuple[NDArray, NDArray],
        taken: NDArray,
        weight: Value,
        deformed: NDArray | None = None,
    ) -> None:
        """Pair all surfaces, given the Cartesian `matrix`. The `taken` nodes cannot be slaves.

        Contacts may be paired at `deformed` positions; ties always are at `x`.
        """
        self._fixed, self._prescribed = fixed, _ = dirichlet
        diagonal = matrix.getDiagonal().array_r.reshape(fixed.shape).copy()
        for pair in self:
            pair.read(
                x if deformed is None or not pair.contact else deformed,
                fixed,
                diagonal,
                taken,
                weight,
            )

    def conditions(self, accepted: State | None) -> tuple[list[HalfSpaces], list[Roughness]]:
        """Return the contacts as conditions on the unknowns, and their friction."""
        parts, roughness = [], []
        for pair in self.contacts:
            part, rough = pair.half_spaces(), pair.roughness(accepted)
            shift = self._shift(pair)[np.searchsorted(pair.mortar.nodes, part.nodes)]
            parts.append(part._replace(gaps=part.gaps - (part.normals * shift).sum(axis=1)))
            fixed, values = self._fixed[part.nodes], self._prescribed[part.nodes]
            roughness.append(rough._replace(anchors=np.where(fixed, values, rough.anchors - shift)))
        return parts, roughness

    def unknowns(self, u: NDArray) -> list[NDArray]:
        """Return the unknowns at each contact's nodes, for the displacement `u`."""
        jumps = [pair.jump(u) - self._shift(pair) for pair in self.contacts]
        places = [np.searchsorted(p.mortar.nodes, p.conditions.nodes) for p in self.contacts]
        return [jump[rows] for jump, rows in zip(jumps, places, strict=True)]

    def tie(self, lower: NDArray, upper: NDArray) -> None:
        """Give the ties' unknowns equal bounds."""
        for pair in self.ties:
            nodes, values = pair.mortar.nodes, pair.values() - self._shift(pair)
            lower[nodes] = np.where(self._fixed[nodes], -np.inf, values)
            upper[nodes] = np.where(self._fixed[nodes], np.inf, values)

    def basis(self, matrix: PETSc.Mat, version: int, frames: Frames) -> JumpBasis:
        """Return the basis of the unknowns, for a `version` of the Cartesian `matrix`."""
        width, fixed = self._fixed.shape[1], self._fixed.ravel()
        dofs = (
            np.concatenate([p.mortar.nodes for p in self])[:, None] * width + np.arange(width)
        ).ravel()
        rows = scipy.sparse.vstack([pair.rows() for pair in self], format="csr")[~fixed[dofs]]
        rows.data *= ~self._layout.fetch(fixed, rows.indices)
        rows.eliminate_zeros()
        dofs = dofs[~fixed[dofs]]
        inputs = [version, dofs, rows.indices, rows.data, frames.nodes, frames.bases]
        return self._basis.get(
            self._layout.comm, inputs, lambda: JumpBasis(matrix, dofs, rows, frames)
        )

    def as_rows(self, pair: Pair) -> TwoSided:
        """Return a pair as linear constraints on the Cartesian dofs."""
        nodes, rows, width = pair.mortar.nodes, pair.rows(), self._fixed.shape[1]
        if not pair.contact:
            free, values = np.flatnonzero(~self._fixed[nodes]), pair.values().ravel()
            return TwoSided(rows[free], values[free], values[free], free % width)
        (near, normals, gaps), _ = pair.half_spaces(), pair.roughness(None)
        columns = (np.searchsorted(nodes, near)[:, None] * width + np.arange(width)).ravel()
        arrays = normals.ravel(), columns, width * np.arange(len(near) + 1)
        along = Csr(arrays, (len(near), rows.shape[0]))
        return TwoSided(
            combine(along, rows), np.full(len(near), -np.inf), gaps, np.zeros(len(near), int)
        )

    def resultant(self, pair: Pair, multipliers: NDArray) -> NDArray:
        """Return this rank's share of the force on the slave, given multipliers of `as_rows`."""
        if pair.contact:
            return -multipliers @ pair.conditions.normals
        free, width = np.flatnonzero(~self._fixed[pair.mortar.nodes]), self._fixed.shape[1]
        return -np.bincount(free % width, multipliers, width)

    def pushes(self, pair: Pair, forces: NDArray) -> tuple[NDArray, NDArray]:
        """Return the dofs of both surfaces, and what the `forces` on a pair's jump exert there."""
        rows = CompactMatrix(pair.rows(), self._layout)
        return rows.dofs, rows.transposed(forces.ravel())

    def _shift(self, pair: Pair) -> NDArray:
        return pair.jump(self._prescribed * self._fixed) * ~self._fixed[pair.mortar.nodes]
