"""Contact between two surfaces of one mesh, as a condition."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ...algebra._cache import Cached
from ...algebra._parallel import allreduce, raise_if_any, shared_errors
from ...algebra._sparse import times
from ...constraints._condition import (
    Claims,
    Condition,
    Configuration,
    ContactState,
    Faceting,
    Interface,
    Reaction,
    Tractions,
)
from ...constraints._rows import FrictionData, HalfSpaces, Rows
from ...files.output._pictures import Scene
from ...hierarchy._hierarchy import MeshHierarchy
from .._contact import Contact, checked_half_spaces, require_displacement
from .._sliding import STUCK, coefficients, states
from ..surface._area import closed_area
from ..surface._fields import ContactFields, Sliding
from ..surface._polygons import kept_angle
from ._interface import MortarInterface
from ._operators import Mortar

# Facets that sag by more than this share of the displacements or the overlap spoil the pressure.
_HARMFUL_SAG = 0.02


class _State(NamedTuple):
    """The displacement at the owned nodes, and under finite sliding the surface's rotations."""

    u: NDArray
    rotations: NDArray | None


class MortarContact(Condition):
    """Bounds the jump at the slave's nodes. Under finite sliding it pairs the deformed sides."""

    couples_nodes = True

    def __init__(
        self,
        contact: Contact,
        name: str,
        space: fem.FunctionSpace,
        meshes: MeshHierarchy | Mesh,
        fields: ContactFields,
    ) -> None:
        require_displacement(space)
        self._contact, self._meshes, self._fields = contact, meshes, fields
        self._name = name
        self._interface, self._cache = MortarInterface(contact, space, meshes), Cached[Mortar]()
        self._surface, self._near = self._interface.surface, np.empty(0, bool)
        self._rotations: NDArray | None = None

    @property
    def has_friction(self) -> bool:
        return self._contact._has_friction

    @property
    def _mortar(self) -> Mortar:
        assert self._cache.value
        return self._cache.value

    def begin(self) -> None:
        self._contact._check()
        if self._surface.displacement is None:  # A deformed state keeps its sides.
            self._interface.slave = None

    def linearise(self, at: Configuration, claims: Claims) -> list[Rows]:
        contact, interface, surface, dim = (
            self._contact,
            self._interface,
            self._surface,
            at.u.shape[1],
        )
        if at.finite_sliding and not (contact.gap is None and contact.normal is None):
            raise ValueError(
                "Under large deformation a gap between bodies is measured. "
                "Leave out gap and normal."
            )
        surface.displacement = at.functions[0] if at.finite_sliding else None
        weight = at.weight if contact.weight is None else contact.weight
        interface.measure(at.positions, weight, at.fixed, claims)
        before = self._mortar.nodes if at.finite_sliding and self._cache.value else np.empty(0, int)
        mortar = interface.pair(self._cache, at.fixed, claims.taken, before)
        claims.taken[surface.nodes[mortar.touched]] = True
        gaps, normals = mortar.gaps, mortar.normals
        if at.finite_sliding:
            gaps = gaps + (normals * self._jump(at.u)).sum(axis=1)
        if contact.gap is not None:
            given = interface.evaluate(contact.gap, 1, "gap")[:, 0]
            raise_if_any(surface.comm, not (given > -np.inf).all(), "The gap is NaN or -inf.")
            gaps = mortar.mean(given)
        if contact.normal is not None:
            given = interface.evaluate(contact.normal, dim, "normal")
            normals = interface.sign * mortar.at_nodes(given) * ~at.fixed[mortar.nodes]
        self._near = near = gaps < np.inf
        with shared_errors(surface.comm):
            normals = checked_half_spaces(
                at.positions[mortar.nodes[near]], gaps[near], normals[near]
            )
        half_spaces = HalfSpaces(mortar.nodes[near], normals, gaps[near])
        return [Rows.along_normals(half_spaces, self._friction(at), jump=interface.jump(mortar))]

    def recover(self, reactions: Sequence[Reaction], at: Configuration) -> Tractions:
        ((rows, forces, _),), surface, mortar = reactions, self._surface, self._mortar
        (nodes, normals, gaps), slave = rows.half_spaces, self._interface.slave or 0
        jump, areas = self._jump(at.u)[self._near], mortar.areas[self._near]
        status, slip = states(rows, forces, jump, ~at.fixed[nodes])
        pressure, closed = (
            self._spread(forces.multipliers / areas)[:, 0],
            self._spread(status > 0)[:, 0],
        )
        shown = np.where(closed > 0, 1 + (self._spread(status == STUCK)[:, 0] > closed / 2), 0.0)
        shear = self._spread(forces.shear / areas[:, None], -1.0)
        sliding = Sliding(shear, self._spread(slip, -1.0), shown)
        self._fields.add(surface, pressure, sliding, filtered=not self.has_friction)
        cover = self._spread(np.ones(len(gaps)))[:, 0]
        left = self._spread(gaps - (jump * normals).sum(axis=1))[:, 0]
        left = np.divide(left, cover, out=np.full(len(left), np.inf), where=cover > 0)
        # The area is found on the slave's side, and counts only what the master covers.
        nodal, loaded = np.zeros((2, len(surface.nodes))), forces.multipliers > 0
        nodal[slave] = pressure * surface.shares(slave) * surface.holds(slave)
        around = surface.shares(slave, 0.0) @ (nodal[slave] > 0)
        area, around, covered, *counts = allreduce(
            surface.comm,
            [closed_area(surface, nodal), around, areas @ loaded, loaded.sum(), (~loaded).sum()],
        )
        if not counts[1] or surface.basis.degree == 1:
            area = area * min(covered / (around or 1.0), 1.0) if counts[1] else covered
        lengths = np.linalg.norm(slip, axis=1), -gaps[loaded], abs(at.u[nodes[loaded]])
        faceting = [] if at.finite_sliding else self._faceting(loaded, gaps, lengths, pressure > 0)
        places, left = surface.dofs(self._fields.space).ravel(), surface.spread(left).ravel()
        state = ContactState(places, left, float(area), np.array([counts]), self._draw, faceting)
        self.solved = _State(at.u, self._rotations)
        force = self._interface.sign * rows.forces_at_pivots(forces).resultant(at.u.shape[1])
        slips = loaded & ~((status == STUCK) & self.has_friction)
        *whole, normal, slid = allreduce(
            surface.comm, [*force, forces.multipliers.sum(), areas @ slips]
        ).tolist()
        peak = self._fields.pressure.x.array[places].max(
            initial=0, where=surface.spread(pressure).ravel() > 0
        )
        peak = float(allreduce(surface.comm, peak, MPI.MAX))
        numbers = normal, peak, max(float(area), 0.0), float(slid / (covered or 1.0))
        return Tractions(
            [force], force, state, [[Interface(self._name, np.array(whole), *numbers)]]
        )

    def _draw(self, scene: Scene) -> None:
        facets = self._surface.members[self._interface.slave or 0]
        self._fields.draw_panel(scene, self._name, self._surface, facets)

    def _jump(self, u: NDArray) -> NDArray:
        """Return the jump of values that have a row for each owned node."""
        return np.column_stack(
            [times(self._mortar.rows, part, self._surface.layout) for part in u.T]
        )

    def _spread(self, values: NDArray, sign: float = 1.0) -> NDArray:
        """Take values from the rows to the nodes of both sides, times `sign` on the master."""
        whole = np.zeros((len(self._near), int(np.prod(values.shape[1:]))))
        whole[self._near] = values.reshape(-1, whole.shape[1])
        return np.column_stack([self._mortar.on_surfaces(part, sign) for part in whole.T])

    def _friction(self, at: Configuration) -> FrictionData:
        mortar, near, accepted = self._mortar, self._near, self.accepted
        values = coefficients(
            self._surface, self._interface.slave or 0, self._contact, at.positions
        )
        friction, limit = (mortar.at_nodes(part)[near] for part in values[:2])
        np.multiply(limit, mortar.areas[near], out=limit, where=limit < np.inf)
        before = accepted.u if accepted else np.zeros(at.u.shape)
        if not at.finite_sliding:
            return FrictionData(friction, limit, self._jump(before)[near])
        # The points that are paired now lay this far apart then, along the surface as it was.
        undeformed = at.reference[: len(before), : before.shape[1]]
        self._rotations = turn = self._surface.rotations()
        if accepted:
            turn = turn @ accepted.rotations.swapaxes(1, 2)
        apart = np.einsum("nab,nb->na", mortar.at_nodes(turn), self._jump(undeformed + before))
        return FrictionData(friction, limit, (apart - self._jump(undeformed))[near])

    def _faceting(
        self, loaded: NDArray, gaps: NDArray, lengths: Sequence[NDArray], pressed: NDArray
    ) -> list[Faceting]:
        """Compare the facets' sag with the `lengths`: slip, overlap and displacement."""
        sag, meshes = self._mortar.sag[self._near], self._meshes
        largest = [part.max(initial=0) for part in (sag[loaded | (gaps < 10 * sag)], *lengths)]
        sag, slid, *scales = allreduce(self._surface.comm, largest, MPI.MAX)
        if not (scale := max(scales)) > 0:
            return []
        if self._contact.gap is None:
            return [Faceting("pair", sag, scale)] if sag > _HARMFUL_SAG * scale else []
        if not isinstance(meshes, MeshHierarchy) or len(meshes.meshes) == 1:
            return []
        angle = max(kept_angle(meshes, self._surface, part, pressed) for part in (0, 1))
        return (
            [Faceting("corners", sag, scale, angle)] if slid * angle > _HARMFUL_SAG * scale else []
        )
