"""Finding the facets of a mesh by the facets and the node sets that its file lists."""

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import ranges
from ._listing import BadFile, Block
from ._shapes import entities, entity_keys, random_keys, sums, vertex_count


def listed_keys(keys: NDArray, block: Block) -> NDArray:
    """Return the keys of listed facets, and 0 for those that have collapsed to no area."""
    vertices = block.nodes[:, : vertex_count(block.shape)]
    ordered = np.sort(vertices)
    new = np.diff(ordered, prepend=-1) != 0
    return np.einsum("cv->c", keys[ordered] * new) * (new.sum(axis=1) > block.dim)


def _check_overlap(ordered: NDArray) -> None:
    if (ordered[2:] == ordered[:-2]).any():
        raise BadFile("Three cells share one facet, so cells overlap. Mesh the body again.")


class Facets:
    """The facets of all cells whose vertices are all `near`, found by their keys or their nodes."""

    def __init__(self, block: Block, keys: NDArray, near: NDArray) -> None:
        table, cells = np.array(entities(block.shape)[-2]), block.nodes
        corners = np.ascontiguousarray(cells[:, : table.max() + 1].T)
        corner_keys, corner_near = keys[corners], near[corners]
        own = np.stack([corner_keys[facet].sum(axis=0) for facet in table])
        facet, cell = np.nonzero(np.stack([corner_near[facet].all(axis=0) for facet in table]))
        order = np.argsort(own[facet, cell])
        facet, cell = facet[order], cell[order]
        self._keys, self._numbers = own[facet, cell], cell * len(table) + facet
        own = own.ravel()
        own.sort()
        _check_overlap(own)
        outer = np.ones(len(cell), bool)
        shared = np.flatnonzero(np.diff(self._keys) == 0)
        outer[shared] = outer[shared + 1] = False
        self._outer, self._points = self._numbers[outer], len(near)
        self._vertices = cells[cell[outer, None], table[facet[outer]]]

    def with_keys(self, keys: NDArray) -> NDArray:
        """Return the facets, from both sides of inner ones."""
        first, end = self._runs(keys)
        found = end > first
        return self._numbers[np.concatenate([first[found], end[found] - 1])]

    def lacks(self, keys: NDArray) -> NDArray:
        """Tell which keys are those of no facet."""
        return np.equal(*self._runs(keys))

    def _runs(self, keys: NDArray) -> tuple[NDArray, NDArray]:
        return self._keys.searchsorted(keys, "left"), self._keys.searchsorted(keys, "right")

    def within(self, nodes: NDArray) -> NDArray:
        """Return the boundary facets that have all their vertices among `nodes`."""
        chosen = np.zeros(self._points, bool)
        chosen[nodes] = True
        return self._outer[chosen[self._vertices].all(axis=1)]


class SplitFacets(Facets):
    """The facets of split cells, found by the keys or the nodes of the facets that they lie in.

    `origins` gives that facet of the `parents` for each facet of the `children`, or -1.
    """

    def __init__(
        self, parents: list[Block], children: Block, origins: NDArray, keys: NDArray
    ) -> None:
        table = entities(children.shape)[-2]
        own = entity_keys(random_keys(children.nodes.max() + 1), children.nodes, table).ravel()
        order = np.argsort(own)
        _check_overlap(own := own[order])
        shared, self._opposite = np.flatnonzero(np.diff(own) == 0), np.arange(len(own))
        left, right = order[shared], order[shared + 1]
        self._opposite[left], self._opposite[right] = right, left

        # One more point, with the key 0, fills the rows of facets with fewer than four vertices.
        self._points, rows = len(keys), []
        for block in parents:
            padded = np.pad(block.nodes, ((0, 0), (0, 1)), constant_values=len(keys))
            facets = [(*facet, -1, -1)[:4] for facet in entities(block.shape)[-2]]
            rows.append(padded[:, facets].reshape(-1, 4))
        vertices, numbers = np.concatenate(rows), np.flatnonzero(origins >= 0)
        found = sums(np.pad(keys, (0, 1)), vertices)[origins[numbers]]
        order = np.argsort(found)
        self._keys, self._numbers = found[order], numbers[order]
        self._outer = numbers[self._opposite[numbers] == numbers]
        vertices = vertices[origins[self._outer]]
        self._vertices = np.where(vertices == len(keys), vertices[:, :1], vertices)

    def with_keys(self, keys: NDArray) -> NDArray:
        first, end = self._runs(keys)
        found = self._numbers[ranges(first, end - first)]
        found = np.unique(np.minimum(found, self._opposite[found]))
        # Each facet counts twice, as in `Facets`, since the sizes of groups decide the tags.
        return np.concatenate([found, self._opposite[found]])
