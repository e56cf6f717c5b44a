"""A contact or a tie between two surfaces of one mesh."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ...algebra._cache import Kept
from ...algebra._parallel import refuse, shared_errors, total
from ...algebra._sparse import Csr, times
from ...algebra._warn import warn
from ...constraints._linear import Equality
from ...hierarchy._hierarchy import MeshHierarchy
from ...hierarchy._where import facets_of
from ...spaces._values import Value
from .._contact import Contact, HalfSpaces, checked_half_spaces
from .._friction_laws import Roughness
from .._sliding import Grip, Sliding, State, coefficients, states
from ..surface._area import closed_area
from ..surface._fields import Touch
from ..surface._polygons import kept_angle
from ..surface._surface import Surface
from ..surface._zigzag import without_zigzag
from ._operators import Mortar

# A side must be this many times as soft as the other for that to decide which is the slave.
_SOFTER = 3.0
# Facets that sag by more than this share of the displacements or the overlap spoil the pressure.
_HARMFUL_SAG = 0.02


class Pair:
    """Reads a `constraint` between two surfaces, and finds its results. Its use is collective.

    Its arrays belong to the nodes of the side that it has made the slave. `sign` is 1 if that is
    the constraint's `where`, and else -1. Under large deformation the surfaces have `moved` by a
    displacement, and are paired there.
    """

    def __init__(
        self, constraint: Contact | Equality, space: fem.FunctionSpace, meshes: MeshHierarchy | Mesh
    ) -> None:
        self.constraint, self._width, self._meshes = constraint, space.dofmap.bs, meshes
        self.contact = constraint if isinstance(constraint, Contact) else None
        parts = [facets_of(meshes, side) for side in (constraint._where, constraint._against)]
        self.moved: NDArray | None = None
        self.mortar: Mortar
        self.surface, self._kept = Surface(space, parts), Kept[Mortar]()
        refuse(
            self.surface.comm,
            self.surface.members.all(axis=0).any(),
            "The two surfaces of a contact or a tie share facets. Give each body's own side.",
        )

    def read(
        self, x: NDArray, fixed: NDArray, diagonal: NDArray, taken: NDArray, weight: Value
    ) -> None:
        """Pair the surfaces, whose nodes lie at `x`, and mark their nodes as `taken`.

        The mask of the Dirichlet dofs and the matrix's `diagonal` have a row for each owned node.
        """
        surface, contact, self._x, self._fixed = self.surface, self.contact, x, fixed
        surface.measure()
        weight = weight if contact is None or contact.weight is None else contact.weight
        held, weights = [surface.holds(part) for part in (0, 1)], np.ones(len(surface.nodes))
        for part in (0, 1):
            surface.weigh(part, weight)
            if weight is not None:
                weights[held[part]] = self._evaluate(part, weight, 1, "weight")[held[part], 0]
        own = fixed[surface.nodes]
        blocked = own.all(axis=1) | taken[surface.nodes] | (held[0] & held[1])
        stiffness = (diagonal * ~fixed)[surface.nodes].max(axis=1) / np.where(
            weights > 0, weights, np.inf
        )
        before = np.empty(0, int)
        if self.moved is None or "mortar" not in vars(self):
            self._slave = self._choose(held, blocked, stiffness)
        else:  # A deformed state keeps its sides.
            before = self.mortar.nodes
        slave, fixed_parts = self._slave, own if contact else None
        self.sign = 1.0 - 2 * slave
        self.mortar = self._kept.get(
            surface.comm,
            [x[surface.nodes], weights, blocked, own, slave],
            lambda: Mortar(surface, slave, 1 - slave, weights, blocked, fixed_parts, before),
        )
        taken[surface.nodes[self.mortar.touched]] = True

    def half_spaces(self) -> HalfSpaces:
        """Return the conditions of a contact on the jump."""
        contact, mortar, dim = self.contact, self.mortar, self._width
        assert contact
        gaps, normals = mortar.gaps, mortar.normals
        if self.moved is not None:
            gaps = gaps + (normals * self.jump(self.moved)).sum(axis=1)
        if contact.gap is not None:
            given = self._evaluate(self._slave, contact.gap, 1, "gap")[:, 0]
            refuse(self.surface.comm, not (given > -np.inf).all(), "The gap is NaN or -inf.")
            gaps = mortar.mean(given)
        if contact.normal is not None:
            given = self._evaluate(self._slave, contact.normal, dim, "normal")
            normals = self.sign * mortar.at_nodes(given) * ~self._fixed[mortar.nodes]
        self._near = near = gaps < np.inf
        with shared_errors(self.surface.comm):
            normals = checked_half_spaces(self._x[mortar.nodes[near]], gaps[near], normals[near])
        self.conditions = HalfSpaces(mortar.nodes[near], normals, gaps[near])
        return self.conditions

    def roughness(self, accepted: State | None) -> Roughness:
        """Return the friction of a contact, whose slip starts at the `accepted` state."""
        assert self.contact
        values = coefficients(self.surface, self._slave, self.contact, self._x)
        friction, limit = (self.mortar.at_nodes(part)[self._near] for part in values[:2])
        limits = np.multiply(limit, self.mortar.areas[self._near], out=limit, where=limit < np.inf)
        before = accepted.u if accepted else np.zeros(self._fixed.shape)
        anchors = self.jump(before)
        if self.moved is not None:
            # The points that are paired now lay this far apart then, along the surface as it was.
            undeformed = self._x[: len(before), : self._width] - self.moved
            self._rotations = turn = self.surface.rotations()
            if accepted:
                turn = turn @ accepted.rotations[self.surface].swapaxes(1, 2)
            apart = np.einsum(
                "nab,nb->na", self.mortar.at_nodes(turn), self.jump(undeformed + before)
            )
            anchors = apart - self.jump(undeformed)
        self._roughness = Roughness(friction, limits, anchors[self._near])
        return self._roughness

    def values(self) -> NDArray:
        """Return the jump that a tie prescribes."""
        assert isinstance(self.constraint, Equality)
        given = self._evaluate(self._slave, self.constraint.value, self._width, "value")
        refuse(self.surface.comm, not np.isfinite(given).all(), "The value of a tie is NaN.")
        return self.sign * np.column_stack([self.mortar.mean(part) for part in given.T])

    def jump(self, u: NDArray) -> NDArray:
        """Return the jump of values that have a row for each owned node."""
        return np.column_stack([times(self.mortar.rows, part, self.surface.layout) for part in u.T])

    def rows(self) -> Csr:
        """Return a row of the jump for each component at each node."""
        return scipy.sparse.kron(self.mortar.rows, scipy.sparse.eye_array(self._width), "csr")

    def forces(self, grip: Grip) -> NDArray:
        """Return a contact's force on the slave at each node."""
        result = np.zeros((len(self._near), self._width))
        result[self._near] = grip.shear - grip.pressing[:, None] * self.conditions.normals
        return result

    def store(self, grip: Grip, u: NDArray, pressure: fem.Function, sliding: Sliding) -> Touch:
        """Add a contact's results on both surfaces to some Functions."""
        surface, mortar, (_, normals, gaps) = self.surface, self.mortar, self.conditions
        jump, areas = self.jump(u)[self._near], mortar.areas[self._near]
        free = ~self._fixed[self.conditions.nodes]
        status, slip = states(
            normals, self._roughness, grip, (jump - self._roughness.anchors) * free
        )

        def spread(values: NDArray, sign: float = 1.0) -> NDArray:
            whole = np.zeros((len(self._near), int(np.prod(values.shape[1:]))))
            whole[self._near] = values.reshape(-1, whole.shape[1])
            return np.column_stack([mortar.on_surfaces(part, sign) for part in whole.T])

        pressing, closed = spread(grip.pressing / areas)[:, 0], spread(status > 0)[:, 0]
        shown = np.where(closed > 0, 1 + (spread(status == 2)[:, 0] > closed / 2), 0.0)
        rough = self.contact and self.contact._is_rough
        surface.write(pressing if rough else without_zigzag(surface, pressing), pressure, add=True)
        surface.write(spread(grip.shear / areas[:, None], -1.0), sliding.shear, add=True)
        surface.write(spread(slip, -1.0), sliding.slip, add=True)
        surface.write(shown, sliding.status, add=True)
        cover = spread(np.ones(len(gaps)))[:, 0]
        left = spread(gaps - (jump * normals).sum(axis=1))[:, 0] / np.where(cover > 0, cover, 1.0)
        # The area is found on the slave's side, and counts only what the master covers.
        nodal = np.zeros((2, len(surface.nodes)))
        nodal[self._slave] = pressing * surface.shares(self._slave) * surface.holds(self._slave)
        loaded = grip.pressing > 0
        around = surface.shares(self._slave, 0.0) @ (nodal[self._slave] > 0)
        area, around, covered, *counts = total(
            surface.comm,
            [closed_area(surface, nodal), around, areas @ loaded, loaded.sum(), (~loaded).sum()],
        )
        if self.moved is None:
            self._warn_of_polygons(loaded, u, slip, pressing > 0)
        if self.moved is not None and sliding.solved:
            sliding.solved.rotations[surface] = self._rotations
        left = surface.spread(np.where(cover > 0, left, np.inf)).ravel()
        if not counts[1] or surface.basis.degree == 1:
            area = area * min(covered / (around or 1.0), 1.0) if counts[1] else covered
        return Touch(
            surface.dofs(pressure.function_space).ravel(), left, float(area), np.array([counts])
        )

    def _choose(self, held: list[NDArray], blocked: NDArray, stiffness: NDArray) -> int:
        """Return the slave: the side that is free, or else softer, or else finer."""
        surface, dim, measures = self.surface, self.surface.mesh.geometry.dim, []
        for part, own in enumerate(held):
            sizes, usable = surface.sizes(part), stiffness[own] > 0
            moduli = np.log(stiffness[own][usable] / sizes[usable] ** (dim - 2))
            sums = [
                blocked[own].sum(),
                np.log(sizes).sum(),
                *self._x[surface.nodes[own], :dim].sum(axis=0),
            ]
            count, free, modulus, *sums = total(
                surface.comm, [own.sum(), usable.sum(), moduli.sum(), *sums]
            )
            taken, size, *centre = np.array(sums) / count
            measures.append(
                [
                    taken > 0.6,
                    modulus / max(free, 1),
                    size,
                    np.log(count),
                    *np.divide(centre, np.exp(size)),
                ]
            )
        differences = np.subtract(measures[0], measures[1])
        margins = [0.5, np.log(_SOFTER), 0.05, 1e-9, *[0.2] * dim]
        return int(np.append(differences[np.abs(differences) > margins], 0.0)[0] > 0)

    def _evaluate(self, part: int, value: Value, width: int, name: str) -> NDArray:
        surface, held = self.surface, self.surface.holds(part)
        result = np.zeros((len(held), width))
        result[held] = surface.evaluate(part, value, self._x[surface.nodes[held]], width, name)
        return result

    def _warn_of_polygons(
        self, loaded: NDArray, u: NDArray, slip: NDArray, pressed: NDArray
    ) -> None:
        """`loaded` and `slip` belong to the conditions, and `pressed` to both surfaces' nodes."""
        assert self.contact
        sag, overlap = self.mortar.sag[self._near], -self.conditions.gaps[loaded]
        sag = sag[loaded | (self.conditions.gaps < 10 * sag)]
        lengths = sag, np.linalg.norm(slip, axis=1), overlap, abs(u[self.conditions.nodes[loaded]])
        sag, slid, *scales = total(self.surface.comm, [a.max(initial=0) for a in lengths], MPI.MAX)
        if not (scale := max(scales)) > 0:
            return
        if self.contact.gap is None:
            if sag > _HARMFUL_SAG * scale:
                warn(
                    f"Two curved surfaces meet as polygons, whose facets sag by {sag:.2g} beside "
                    f"an overlap or a displacement of {scale:.2g}, so the pressure may have false "
                    "peaks. Use a mesh of second order or finer facets with snap, or give the gap."
                )
        elif isinstance(self._meshes, MeshHierarchy) and len(self._meshes.meshes) > 1:
            angle = max(kept_angle(self._meshes, self.surface, part, pressed) for part in (0, 1))
            if slid * angle > _HARMFUL_SAG * scale:
                warn(
                    "Refinement has left polygons that slide over each other, so the pressure may "
                    f"have false peaks at their corners of {np.degrees(angle):.2g} degrees. Mesh "
                    "the curves finely instead, or use snap or a mesh of second order."
                )
