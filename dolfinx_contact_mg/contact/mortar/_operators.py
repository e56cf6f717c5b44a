"""The jump between two surfaces at each node of one of them, by dual mortar functions."""

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import Layout, allreduce
from ...algebra._sparse import Csr, gather_entries, scaled_rows, times
from ..surface._surface import Surface
from ._search import SMOOTH, Overlaps

# Less of a facet than this, to the power of one over the degree, is too thin for a dual basis.
_SLIVER = 1e-5
# A node with less than this of its best neighbour's cover would extrapolate far, and is left out.
# One that was in use before needs less, or it might come and go for ever as the bodies move.
_THINLY_COVERED, _STILL_COVERED = 0.15, 0.04
_MOST_LOST = 0.1


class Mortar:
    """The jump at the `nodes` of the part `slave` is `rows` times the nodal values. Collective.

    It is a weighted mean of the slave's values less those of the part `master`. Each of the nodes
    has a normal, a gap, an area, and the `sag` of the flat facets around it. Nodes that
    are `blocked` (a mask of the surface's), or whose normal is a `fixed` direction, give their
    share to their neighbours. `touched` marks the surface's nodes that take part. The nodes in use
    `before` the surfaces moved are kept if they can be.
    """

    def __init__(
        self,
        surface: Surface,
        slave: int,
        master: int,
        weight: NDArray,
        blocked: NDArray,
        fixed: NDArray | None,
        before: NDArray,
    ) -> None:
        self._surface, self._layout = surface, surface.layout
        self._least_cover = np.where(
            np.isin(surface.nodes, before), _STILL_COVERED, _THINLY_COVERED
        )
        overlaps = Overlaps(surface, slave, master, surface.spread(weight))
        self._facets, (mass, gaps, mixed) = overlaps.facets, overlaps.moments
        whole = surface.areas[self._facets] * surface.spread(weight)[self._facets].mean(axis=1)
        areas = mass.sum(axis=2)
        areas *= (areas.sum(axis=1) > _SLIVER ** (1 / surface.basis.degree) * whole)[:, None]
        covered, normals = (
            self._sum(areas),
            self._sum(areas[..., None] * surface.normals[self._facets]),
        )
        if not allreduce(surface.comm, covered.sum()) > 0:
            raise ValueError(
                "The two surfaces of a contact or a tie face each other nowhere. Check that they "
                "are the sides that meet, and that both parts lie where they belong."
            )
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        free = True if fixed is None else ~fixed
        blocked = blocked | (np.linalg.norm(normals * free, axis=1) < 0.7)
        shares = self._shares(areas, whole, covered, blocked)
        scale = np.maximum(areas, 1e-300) ** -0.5 * (areas > 0)
        inverse = np.linalg.pinv(scale[:, :, None] * mass * scale[:, None], 1e-15, hermitian=True)
        tests = shares @ ((areas * scale)[:, :, None] * inverse * scale[:, None])
        node_areas = self._sum((shares * areas[:, None]).sum(axis=2))
        self._kept = kept = np.flatnonzero(node_areas > 0)
        self.nodes, self.areas = surface.nodes[kept], node_areas[kept]
        opposite = np.zeros((*areas.shape, normals.shape[1]))
        np.add.at(
            opposite, overlaps.slave_of, tests[overlaps.slave_of] @ mixed @ overlaps.master_normals
        )
        # The normal lies midway between the two surfaces', and within any plane of symmetry.
        between = ((normals * node_areas[:, None] - self._sum(opposite)) * free)[kept]
        self.normals = between / np.linalg.norm(between, axis=1, keepdims=True)
        self.gaps = self._sum(np.einsum("fab,fb->fa", tests, gaps))[kept] / self.areas
        self.gaps *= (self.normals * normals[kept]).sum(axis=1) / np.linalg.norm(
            (normals * free)[kept], axis=1
        )
        own, masters, of = overlaps.slave_nodes, overlaps.master_nodes, overlaps.slave_of
        on_slave = (shares * areas[:, None]) @ np.linalg.inv(overlaps.bernstein)
        self._means = scaled_rows(1 / self.areas, self._matrix(own, own, on_slave)[self.nodes])
        on_master = self._matrix(own[of], masters, tests[of] @ mixed)[self.nodes]
        self.rows: Csr = (self._means - scaled_rows(1 / self.areas, on_master)).tocsr()
        back = shares.swapaxes(1, 2)
        self._to_slave = self._matrix(own, own, areas[:, :, None] * back)[surface.nodes]
        across = (mixed @ overlaps.bernstein).swapaxes(1, 2) @ back[of]
        self._to_master = self._matrix(masters, own[of], across)[surface.nodes]
        self.touched = (covered > 0) | (self._to_master.sum(axis=1) > 0)
        cosines = (surface.spread(normals) * surface.normals).sum(axis=2)[self._facets]
        tilts = np.sqrt(np.maximum(1 - cosines**2, 0)) * (cosines > SMOOTH) * (cosines < 1 - 1e-12)
        sizes = surface.areas[self._facets, None] ** (1 / (normals.shape[1] - 1))
        self.sag = (self._sum(areas * tilts * sizes / 4) / np.maximum(covered, 1e-300))[kept]

    def at_nodes(self, values: NDArray) -> NDArray:
        """Pick from values at the surface's nodes."""
        return values[self._kept]

    def mean(self, values: NDArray) -> NDArray:
        """Weigh values at the surface's nodes as the jump does. They may be infinite."""
        with np.errstate(invalid="ignore"):
            result = times(self._means, self._everywhere(values, self._surface.nodes), self._layout)
        return np.where(np.isfinite(result), result, np.inf)

    def on_surfaces(self, values: NDArray, sign: float = 1.0) -> NDArray:
        """Spread values at the `nodes` over both surfaces, times `sign` on the master."""
        whole, parts = self._everywhere(values, self.nodes), []
        for matrix in (self._to_slave, self._to_master):
            weights = matrix.sum(axis=1)
            parts.append(
                times(matrix, whole, self._layout) / np.where(weights > 0, weights, np.inf)
            )
        return parts[0] + sign * parts[1]

    def _shares(
        self, areas: NDArray, whole: NDArray, covered: NDArray, blocked: NDArray
    ) -> NDArray:
        """Return on each facet what share of each node's dual function each node takes."""
        surface, used = self._surface, areas.any(axis=1)
        full = self._sum(np.broadcast_to((whole * used)[:, None], areas.shape))
        cover = surface.spread(np.where(blocked, 0.0, covered / np.maximum(full, 1e-300)))[
            self._facets
        ]
        partly = used & (areas.sum(axis=1) < 0.99 * whole)
        least = surface.spread(self._least_cover)[self._facets] * cover.max(axis=1, keepdims=True)
        thin = self._sum(used[:, None] & ~(partly[:, None] & (cover < least))) == 0
        kept = ~surface.spread(blocked | thin)[self._facets] & used[:, None]
        lost, all_ = allreduce(surface.comm, [areas[~kept.any(axis=1)].sum(), areas.sum()])
        if lost > _MOST_LOST * all_:
            raise ValueError(
                "Both surfaces of a contact or a tie are largely taken by supports, bounds or "
                "other contacts. Leave those facets out of one of them."
            )
        portions = areas * kept / np.maximum((areas * kept).sum(axis=1, keepdims=True), 1e-300)
        return kept[:, :, None] * np.eye(areas.shape[1]) + portions[:, :, None] * ~kept[:, None]

    def _sum(self, by_facet: NDArray) -> NDArray:
        """Add up values on the slave's facets around each of the surface's nodes."""
        whole = np.zeros((len(self._surface.facets), *by_facet.shape[1:]))
        whole[self._facets] = by_facet
        return self._surface.sum(whole)

    def _matrix(self, rows: NDArray, columns: NDArray, blocks: NDArray) -> Csr:
        rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None])
        used = np.abs(blocks) > 1e-14 * np.abs(blocks).max(axis=2, keepdims=True, initial=0)
        layout: Layout = self._layout
        return gather_entries(layout, rows[used], columns[used], blocks[used], layout.size)

    def _everywhere(self, values: NDArray, nodes: NDArray) -> NDArray:
        whole = np.zeros(self._layout.owned)
        whole[nodes] = values
        return whole
