"""What a contact and a tie between two surfaces of one mesh share: a slave and its jump."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ...algebra._cache import Cached
from ...algebra._parallel import allreduce, any_rank, raise_if_any
from ...constraints._condition import Claims, Condition, Configuration, Reaction, Tractions
from ...constraints._linear import Equality
from ...constraints._rows import Jump, Rows, dofs_of
from ...hierarchy._hierarchy import MeshHierarchy
from ...hierarchy._where import facets_of
from ...spaces._values import Value
from .._contact import Contact
from ..surface._surface import Surface
from ._operators import Mortar

# A side must be this many times as soft as the other for that to decide which is the slave.
_SOFTER = 3.0


class MortarInterface:
    """Pairs the two sides of a `constraint`. Its use is collective.

    `slave` is 0 for the side `where`, and 1 for `against`. It is None until it is chosen.
    """

    def __init__(
        self, constraint: Contact | Equality, space: fem.FunctionSpace, meshes: MeshHierarchy | Mesh
    ) -> None:
        parts = [facets_of(meshes, side) for side in (constraint._where, constraint._against)]
        self.surface, self._block_size = Surface(space, parts), space.dofmap.bs
        self.slave: int | None = None
        self._x = self._weights = np.empty(0)
        raise_if_any(
            self.surface.comm,
            self.surface.members.all(axis=0).any(),
            "The two surfaces of a contact or a tie share facets. Give each body's own side.",
        )

    @property
    def sign(self) -> float:
        """The factor from a value on the slave to one on `where`."""
        return -1.0 if self.slave else 1.0

    def measure(self, x: NDArray, weight: Value, fixed: NDArray, claims: Claims) -> None:
        """Read the surfaces, whose nodes lie at `x`, and choose the slave if there is none."""
        surface, self._x = self.surface, x
        surface.measure()
        self._weights = weights = np.ones(len(surface.nodes))
        for part in (0, 1):
            surface.weigh(part, weight)
            if weight is not None:
                own = surface.holds(part)
                weights[own] = self.evaluate(weight, 1, "weight", part)[own, 0]
        if self.slave is None:
            diagonal = (claims.diagonal().reshape(fixed.shape) * ~fixed)[surface.nodes].max(axis=1)
            stiffness = diagonal / np.where(weights > 0, weights, np.inf)
            self.slave = self._choose(self._blocked(fixed, claims.taken), stiffness)

    def pair(
        self, cache: Cached[Mortar], fixed: NDArray, taken: NDArray, before: NDArray | None = None
    ) -> Mortar:
        """Return the operators. A contact gives the slave's nodes that were in use `before`."""
        surface, slave, weights = self.surface, self.slave or 0, self._weights
        blocked, own = self._blocked(fixed, taken), fixed[surface.nodes]
        contact = (None, np.empty(0, int)) if before is None else (own, before)
        return cache.get(
            surface.comm,
            [self._x[surface.nodes], weights, blocked, own, slave],
            lambda: Mortar(surface, slave, 1 - slave, weights, blocked, *contact),
        )

    def jump(self, mortar: Mortar) -> Jump:
        n = self._block_size
        matrix = scipy.sparse.kron(mortar.rows, scipy.sparse.eye_array(n), "csr")
        return Jump(dofs_of(mortar.nodes, n).ravel(), matrix)

    def evaluate(self, value: Value, size: int, name: str, part: int | None = None) -> NDArray:
        """Return a value at the surface's nodes of one side, by default the slave's."""
        surface, part = self.surface, (self.slave or 0) if part is None else part
        own = surface.holds(part)
        result = np.zeros((len(own), size))
        result[own] = surface.evaluate(part, value, self._x[surface.nodes[own]], size, name)
        return result

    def _blocked(self, fixed: NDArray, taken: NDArray) -> NDArray:
        surface = self.surface
        on_both = surface.holds(0) & surface.holds(1)
        return fixed[surface.nodes].all(axis=1) | taken[surface.nodes] | on_both

    def _choose(self, blocked: NDArray, stiffness: NDArray) -> int:
        """Return the slave: the side that is free, or else softer, or else finer."""
        surface, dim, measures = self.surface, self.surface.mesh.geometry.dim, []
        for part in (0, 1):
            own, sizes = surface.holds(part), surface.sizes(part)
            usable, x = stiffness[own] > 0, self._x[surface.nodes[own], :dim]
            moduli = np.log(stiffness[own][usable] / sizes[usable] ** (dim - 2))
            sums = [moduli.sum(), blocked[own].sum(), np.log(sizes).sum(), *x.sum(axis=0)]
            count, free, modulus, *sums = allreduce(surface.comm, [own.sum(), usable.sum(), *sums])
            taken, size, *centre = np.array(sums) / count
            place = np.divide(centre, np.exp(size))
            measures.append([taken > 0.6, modulus / max(free, 1), size, np.log(count), *place])
        differences = np.subtract(measures[0], measures[1])
        margins = [0.5, np.log(_SOFTER), 0.05, 1e-9, *[0.2] * dim]
        return int(np.append(differences[np.abs(differences) > margins], 0.0)[0] > 0)


class Tie(Condition):
    """An `Equality` between two surfaces, which stay paired as they lie undeformed."""

    couples_nodes = True

    def __init__(
        self, tie: Equality, space: fem.FunctionSpace, meshes: MeshHierarchy | Mesh
    ) -> None:
        self._tie, self._interface = tie, MortarInterface(tie, space, meshes)
        self._avoiding, self._sharing = Cached[Mortar](), Cached[Mortar]()

    def begin(self) -> None:
        self._interface.slave = None

    def linearise(self, at: Configuration, claims: Claims) -> list[Rows]:
        interface, surface, taken = self._interface, self._interface.surface, claims.taken
        interface.measure(at.reference, at.weight, at.fixed, claims)
        if shares := claims.may_share and any_rank(surface.comm, taken[surface.nodes].any()):
            mortar = interface.pair(self._sharing, at.fixed, np.zeros_like(taken))
            # Only matching nodes can be tied one to one. Each weight then has its negative.
            shares = not any_rank(
                surface.comm, (abs(mortar.rows.power(3).sum(axis=1)) > 1e-8).any()
            )
        if not shares:
            mortar = interface.pair(self._avoiding, at.fixed, taken)
        taken[surface.nodes[mortar.touched]] = True
        given = interface.evaluate(self._tie.value, at.u.shape[1], "value")
        raise_if_any(surface.comm, not np.isfinite(given).all(), "The value of a tie is NaN.")
        values = interface.sign * np.column_stack([mortar.mean(part) for part in given.T]).ravel()
        dofs, matrix = interface.jump(mortar)
        free = np.flatnonzero(~at.fixed.ravel()[dofs])
        dofs, values, matrix = dofs[free], values[free], matrix[free]
        if shares:
            return [Rows(values, values, dofs, matrix=matrix, families=free % at.u.shape[1])]
        jump = Jump(dofs, matrix)
        return [Rows(values, values, dofs, jump=jump, families=free % at.u.shape[1])]

    def recover(self, reactions: Sequence[Reaction], at: Configuration) -> Tractions:
        ((rows, forces, _),) = reactions
        resultant = self._interface.sign * rows.forces_at_pivots(forces).resultant(at.u.shape[1])
        return Tractions([resultant], np.zeros_like(resultant))
