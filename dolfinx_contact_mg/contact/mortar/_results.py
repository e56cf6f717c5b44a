"""The fields and the interfaces of contacts between surfaces, from the forces of their rows."""

from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ...algebra._keys import FewKeys
from ...algebra._parallel import allreduce
from ...algebra._small import products
from ...algebra._sparse import Csr, times
from ...constraints._condition import (
    Configuration,
    ContactState,
    Coverage,
    Faceting,
    Interface,
    Reaction,
    Tractions,
)
from ...files.output._pictures import Scene
from ...hierarchy._hierarchy import MeshHierarchy
from .._contact import Contact
from .._names import distinct
from .._sliding import STUCK, states
from ..search._skin import dot
from ..surface._area import closed_areas
from ..surface._fields import ContactFields, Sliding
from ..surface._polygons import kept_angle
from ..surface._zigzag import without_zigzag
from ._normals import lies_flat
from ._operators import Mortar
from ._slaves import Slaves
from ._watch import Watch

# Facets that sag by more than this share of the overlap and of the compression spoil the pressure.
_HARMFUL_SAG = 0.02
# A contact is compressed by about its pressure, times its width, over this share of the stiffness.
_MODULUS = 0.5
_PASSES = 3


class PairResults:
    """The `reactions` of each contact, whose rows have some `places` in a `mortar`. Collective."""

    def __init__(
        self,
        mortar: Mortar,
        slaves: Slaves,
        watch: Watch,
        reactions: Sequence[Reaction],
        places: Sequence[NDArray],
        at: Configuration,
    ) -> None:
        self._mortar, self._slaves, self._watch, self._at = mortar, slaves, watch, at
        self._surface, self._comm, count = slaves.surface, mortar.skin.comm, len(mortar.nodes)
        if at.finite_sliding:
            slaves.follow()
        self._kinds, self._jump = slaves.kinds[mortar.patches], mortar.jump_of(at.u)
        self._normals, self._shear, self._slip = np.zeros((3, *self._jump.shape))
        self._pressing, self._status, self._gaps = np.zeros((3, count))
        self._near = np.isin(range(count), np.concatenate(places))
        for own, (rows, forces, _) in zip(places, reactions, strict=True):
            self._normals[own], self._gaps[own] = rows.normals, rows.upper
            self._pressing[own], self._shear[own] = forces.multipliers, forces.shear
            free = ~at.fixed[rows.nodes]
            self._status[own], self._slip[own] = states(rows, forces, self._jump[own], free)
        self._loaded = self._pressing > 0
        integrals, of = mortar.integrals, mortar.integrals.piece_of
        back, own = mortar.shares.swapaxes(1, 2), integrals.slave_nodes
        across = products(integrals.bernstein.T, integrals.moments.mixed.swapaxes(1, 2), back[of])
        self._to_sides = (
            self._within_patches(own, mortar.heirs, mortar.covers[:, :, None] * back),
            self._within_patches(integrals.master_nodes, mortar.heirs[of], across),
        )

    def tractions(
        self,
        contacts: Mapping[str, Contact],
        part_names: Mapping[int, str],
        where: NDArray,
        fields: ContactFields,
        meshes: MeshHierarchy | Mesh,
        stiffness: NDArray,
    ) -> Tractions:
        """Fill the `fields`. `where` marks each contact's first side on the skin."""
        mortar, surface, skin = self._mortar, self._surface, self._mortar.skin
        rough = np.array([contact._has_friction for contact in contacts.values()])
        pressure = self._fill(fields, filtered=not rough.any())
        names, kinds, labels, signs = self._interfaces(contacts, part_names)
        self._labels, self._count = labels, len(names)
        self._nodal_labels = self._label_nodes()
        on_slave = self._shear - self._pressing[:, None] * self._normals
        forces = np.column_stack([self._total(signs * part) for part in on_slave.T])
        slips = self._loaded & ~((self._status == STUCK) & rough[self._kinds])
        normal, covered, sliding, loaded, near = map(
            self._total,
            (
                self._pressing,
                mortar.areas * self._loaded,
                mortar.areas * slips,
                self._loaded,
                self._near,
            ),
        )
        areas = self._areas(pressure, covered, near > loaded)
        shown = pressure if rough.any() else without_zigzag(surface, pressure)
        peaks = self._largest(shown, self._nodal_labels)
        table = np.array([normal, peaks, areas, sliding / np.where(covered > 0, covered, 1)]).T
        interfaces: list[list[Interface]] = [[] for _ in contacts]
        for name, kind, force, row in zip(names, kinds, forces, table.tolist(), strict=True):
            interfaces[kind].append(Interface(name, force, *row))
        oriented = mortar.pairing.oriented[mortar.patches]
        resultants = [
            (signs * oriented * (self._kinds == k)) @ on_slave for k in range(len(contacts))
        ]
        by_facet = surface.spread(self._nodal_labels)
        on_surface = np.searchsorted(skin.facets, surface.facets)

        def draw(scene: Scene) -> None:
            for label, (name, kind) in enumerate(zip(names, kinds, strict=True)):
                facets = surface.members[kind] & (by_facet == label).any(axis=1)
                facets &= (by_facet == label).sum(axis=1) > 1
                facets = facets if near[label] else where[kind, on_surface]
                fields.draw_panel(scene, name, surface, facets)

        extents, compressions = self._compressions(normal, covered, stiffness)
        faceting = self._faceting(names, kinds, compressions, pressure > 0, meshes)
        cover, left = (
            self._spread(np.ones(len(labels)))[:, 0],
            self._gaps - dot(self._jump, self._normals),
        )
        left = np.divide(self._spread(left)[:, 0], cover, out=cover + np.inf, where=cover > 0)
        left, sleeping = surface.spread(left), self._watch.sleeping_gaps(self._at.u)[on_surface]
        left = np.where(left < np.inf, left, sleeping[:, None])
        nodes, counts = surface.dofs(fields.space).ravel(), np.column_stack([loaded, near - loaded])
        state = ContactState(nodes, left.ravel(), float(areas.sum()), counts, draw, names, faceting)
        total = np.sum(resultants, axis=0)
        return Tractions(resultants, total, state, interfaces, self._coverage(names, extents))

    def _within_patches(self, rows: NDArray, columns: NDArray, blocks: NDArray) -> Csr:
        """Return the weights with which the surface's nodes take the values of their own patch."""
        mortar, nodes = self._mortar, self._surface.nodes
        matrix, owners = mortar.matrix(rows, columns, blocks)[nodes], mortar.pairing.owners
        patches = np.repeat(owners[nodes], np.diff(matrix.indptr))
        matrix.data *= mortar.skin.node_layout.fetch(owners, matrix.indices) == patches
        return matrix

    def _spread(self, values: NDArray, sign: float = 1.0) -> NDArray:
        """Take values from the rows to the nodes of both sides, times `sign` on the master."""
        layout, size = self._mortar.skin.node_layout, int(np.prod(values.shape[1:]))
        whole, result = np.zeros((layout.owned, size)), np.zeros((len(self._surface.nodes), size))
        whole[self._mortar.nodes] = values.reshape(-1, size) * self._near[:, None]
        for factor, matrix in zip((1.0, sign), self._to_sides, strict=True):
            weights = matrix.sum(axis=1)
            sums = np.column_stack([times(matrix, part, layout) for part in whole.T])
            result += factor * sums / np.where(weights > 0, weights, np.inf)[:, None]
        # A node on both sides, such as the tip of a crack, takes their mean.
        return result / np.maximum(sum(m.sum(axis=1) > 0 for m in self._to_sides), 1)[:, None]

    def _fill(self, fields: ContactFields, *, filtered: bool) -> NDArray:
        tractions = np.column_stack([self._pressing, self._shear]) / self._mortar.areas[:, None]
        tractions = self._smoothed(tractions)
        pressure, (closed, stuck) = (
            self._spread(tractions[:, 0])[:, 0],
            self._spread(np.column_stack([self._status > 0, self._status == STUCK])).T,
        )
        status = np.where(closed > 0, 1 + (stuck > closed / 2), 0.0)
        sliding = Sliding(
            self._spread(tractions[:, 1:], -1.0), self._spread(self._slip, -1.0), status
        )
        fields.add(self._surface, pressure, sliding, filtered=filtered)
        return pressure

    def _smoothed(self, values: NDArray) -> NDArray:
        """Average the loaded rows of a curved pair of degree 2, as the master's side does anyway.

        Two curved meshes differ a little within each facet, which the nodal forces magnify. Rows
        only exchange force, so its sum stays.
        """
        mortar, layout = self._mortar, self._mortar.skin.node_layout
        if self._surface.basis.degree == 1:
            return values
        curved = (mortar.pairing.pieces.sags[:, :, 0] > 0).all(axis=1)
        shares = mortar.shares * (mortar.at_heirs(self._loaded) * curved[:, None])[:, :, None]
        mass = shares @ mortar.integrals.moments.own @ shares.swapaxes(1, 2)
        mass = mortar.matrix(mortar.heirs, mortar.heirs, mass)[mortar.nodes]
        whole = np.zeros((layout.owned, values.shape[1]))
        for _ in range(_PASSES):
            whole[mortar.nodes] = values
            gains = np.column_stack([times(mass, part, layout) for part in whole.T])
            values = values + (gains - mass.sum(axis=1)[:, None] * values) / mortar.areas[:, None]
        return values

    def _interfaces(
        self, contacts: Mapping[str, Contact], part_names: Mapping[int, str]
    ) -> tuple[list[str], list[int], NDArray, NDArray]:
        """Return the interfaces' names and contacts, and each row's interface and side.

        A row's side is 1 if its slave is the interface's first, -1 if its second, and else 0.
        """
        mortar, parts = self._mortar, self._mortar.pairing.pieces.parts
        numbers, size = np.array([-1, *sorted(part_names)]), len(part_names) + 1
        codes = np.searchsorted(numbers, parts) @ [size, 1] % size**2
        codes = mortar.least(codes[:, None] + np.zeros(mortar.heirs.shape)).astype(int)
        first, second = np.divmod(codes, size)
        codes = np.minimum(first, second) * size + np.maximum(first, second)
        anywhere = np.array([contact._is_everywhere for contact in contacts.values()])
        keys = self._kinds * size**2 + codes * anywhere[self._kinds]
        touching = FewKeys(self._comm, keys[self._loaded]).keys
        known = np.union1d(touching, np.flatnonzero(~anywhere) * size**2)
        names, (kinds, codes) = list(contacts), np.divmod(known, size**2)
        titles = [
            " on ".join(part_names[numbers[k]] for k in divmod(code, size)) if code else names[kind]
            for kind, code in zip(kinds.tolist(), codes.tolist(), strict=True)
        ]
        oriented = mortar.pairing.oriented[mortar.patches]
        signs = np.where(anywhere[self._kinds], np.sign(second - first), oriented)
        labels = np.where(np.isin(keys, known), np.searchsorted(known, keys), len(known))
        titles = distinct([*names, *titles])[len(names) :]
        titles = [
            title if code else names[kind]
            for title, kind, code in zip(titles, kinds, codes, strict=True)
        ]
        return (
            titles,
            kinds.tolist(),
            labels,
            signs * (1 - 2 * mortar.pairing.slaves[mortar.patches]),
        )

    def _label_nodes(self) -> NDArray:
        """Give each of the surface's nodes the interface of a row that it takes its values from."""
        layout, result = (
            self._mortar.skin.node_layout,
            np.full(len(self._surface.nodes), self._count),
        )
        whole = np.full(layout.owned, self._count)
        whole[self._mortar.nodes] = self._labels
        for entries in (matrix.tocoo() for matrix in self._to_sides):
            used = entries.data != 0
            np.minimum.at(result, entries.row[used], layout.fetch(whole, entries.col[used]))
        return result

    def _total(self, values: NDArray, labels: NDArray | None = None) -> NDArray:
        sums = np.bincount(self._labels if labels is None else labels, values, self._count + 1)
        return allreduce(self._comm, sums[:-1])

    def _largest(
        self, values: NDArray, labels: NDArray | None = None, start: float = 0.0
    ) -> NDArray:
        result = np.full((self._count + 1, *values.shape[1:]), start)
        np.maximum.at(result, self._labels if labels is None else labels, values)
        return allreduce(self._comm, result[:-1], MPI.MAX)

    def _areas(self, pressure: NDArray, covered: NDArray, has_edge: NDArray) -> NDArray:
        """Find the areas on the slaves' side, and count only what the masters cover."""
        surface, labels = self._surface, self._nodal_labels
        kinds = np.append(self._slaves.kinds, -1)[self._mortar.pairing.owners[surface.nodes]]
        shares = np.array([surface.shares(k) * (kinds == k) for k in range(len(surface.members))])
        by_facet = surface.spread(np.where(pressure > 0, labels, self._count)).min(axis=1)
        areas = self._total(closed_areas(surface, shares * pressure).sum(axis=0), by_facet)
        if surface.basis.degree == 1:
            around = self._total(shares.sum(axis=0) * (pressure > 0), labels)
            areas *= np.minimum(covered / np.where(around > 0, around, 1.0), 1.0)
        return np.where(has_edge, areas.clip(0), covered)

    def _compressions(
        self, forces: NDArray, areas: NDArray, stiffness: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the extent of each interface's loaded zone, and about how far it is compressed."""
        mortar = self._mortar
        x, labels = (
            self._at.reference[mortar.nodes],
            np.where(self._loaded, self._labels, self._count),
        )
        extents = self._largest(np.hstack([x, -x]), labels, -np.inf).reshape(-1, 2, 3).sum(axis=1)
        sizes = mortar.least(
            mortar.skin.sizes[mortar.pairing.pieces.facets, None] + 0 * mortar.heirs
        )
        extents = np.maximum(np.linalg.norm(extents.clip(0), axis=1), self._largest(sizes, labels))
        dim, degree = mortar.skin.dim, self._surface.basis.degree
        widths = self._total((sizes / degree) ** (dim - 1) * self._loaded) ** (1 / (dim - 1))
        moduli = self._total(stiffness[mortar.nodes] * sizes / degree**dim * self._loaded)
        moduli = _MODULUS * np.where(moduli > 0, moduli, np.inf)
        return extents, forces * np.minimum(widths, extents / 2) / moduli

    def _faceting(
        self,
        names: Sequence[str],
        kinds: Sequence[int],
        compressions: NDArray,
        pressed: NDArray,
        meshes: MeshHierarchy | Mesh,
    ) -> list[Faceting]:
        """Compare the facets' sag with the overlap and the compression."""
        mortar, loaded, result = self._mortar, self._loaded, []
        given = self._largest(self._watch.given[mortar.pairing.order][mortar.patches] * loaded)
        # The slave's nodes lie on its true surface, so its facets need a curved master to matter.
        sags = mortar.pairing.pieces.sags
        sags = sags.max(axis=1) * np.column_stack([sags[:, 1, 0] > 0, sags[:, :, 1].all(axis=1)])
        # Flats that lie on each other do harm only once they ride up on their corners.
        ways = np.linalg.norm(self._slip, axis=1) / mortar.at_least_gap(mortar.pairing.pieces.sizes)
        shares = np.where(
            mortar.at_least_gap(1.0 * lies_flat(mortar)) > 0, 8 * _HARMFUL_SAG * ways, 1
        )
        smooth, creased = self._largest(mortar.at_least_gap(sags) * (shares * loaded)[:, None]).T
        # Gentle creases are true edges, unless they make the gaps uneven.
        ends, labels = np.outer(self._gaps, [1, -1]), np.where(loaded, self._labels, self._count)
        uneven = self._largest(ends * (not self._at.finite_sliding), labels, -np.inf).sum(axis=1)
        self._sags = sags = np.maximum(smooth, np.minimum(creased, uneven))
        slid = self._largest(np.linalg.norm(self._slip, axis=1))
        overlaps = self._largest(-self._gaps * loaded * (not self._at.finite_sliding))
        scales, order = (
            np.maximum(overlaps, compressions),
            self._surface.mesh.geometry.cmaps[0].degree,
        )
        for k in np.flatnonzero(
            (given == 0) & (sags > _HARMFUL_SAG * scales) & (scales > 0)
        ).tolist():
            result.append(
                Faceting("pair" if order == 1 else "arcs", sags[k], scales[k], 0.0, names[k])
            )
        if isinstance(meshes, MeshHierarchy) and len(meshes.meshes) > 1:
            for k in np.flatnonzero(given).tolist():
                angle = kept_angle(
                    meshes, self._slaves.whole, 0, pressed & (self._nodal_labels == k)
                )
                if slid[k] * angle > _HARMFUL_SAG * max(scales[k], slid[k]):
                    result.append(Faceting("corners", sags[k], scales[k], angle, names[k]))
        return result

    def _coverage(self, names: Sequence[str], extents: NDArray) -> Coverage:
        mortar, watch, skin, loaded = self._mortar, self._watch, self._mortar.skin, self._loaded
        given, labels = watch.given[watch.patches.groups.places], np.full(len(skin.ids), len(names))
        by_facet = self._surface.spread(self._nodal_labels).min(axis=1)
        labels[np.searchsorted(skin.facets, self._surface.facets)] = by_facet
        pressed = mortar.at_heirs(loaded) * mortar.usable > 0
        piece, node = np.nonzero(
            pressed & ~watch.given[mortar.pairing.order][mortar.pairing.pieces.patches, None]
        )
        sizes = self._largest(mortar.at_least_gap(mortar.pairing.pieces.sizes) * loaded)
        along = self._jump - self._normals * dot(self._jump, self._normals)[:, None]
        slid = np.linalg.norm(along, axis=1) * ~watch.given[mortar.pairing.order][mortar.patches]
        return Coverage(
            watch.patches.marked(given),
            names,
            labels,
            (mortar.pairing.pieces.facets[piece], node, mortar.at_heirs(slid)[piece, node]),
            float(np.maximum(sizes, extents / 10).max(initial=0)),
            float(self._sags.max(initial=0)),
        )
