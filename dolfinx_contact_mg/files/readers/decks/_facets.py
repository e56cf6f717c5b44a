"""Which of a deck's elements are cells, which mark facets, and which are dropped."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...cells._listing import SHAPES, Block, by_value
from ._elements import FACES, Elements
from ._sets import NONE, union

# Face f of element e has the code SLOTS * e + f. The last two slots are for an element that is a
# facet itself, and for a face that the mesh does not have.
SLOTS, ITSELF, LOST = 8, 6, 7


class Topology:
    """All elements of a deck, counted through its types. Their nodes are indices of points."""

    def __init__(self, types: list[Elements], points: int) -> None:
        self.types = types
        self.starts = np.cumsum([0, *(len(own.labels) for own in types)])
        solid, self.dim = max((own.solid, own.dim) for own in types)
        self._cells = {i: o for i, o in enumerate(types) if (o.solid, o.dim) == (solid, self.dim)}
        # Sums of random integers tell sets of vertices apart, whatever their order.
        self._random = np.random.default_rng(0).integers(2**64, size=points, dtype=np.uint64)
        self.is_cell, self.is_facet = np.zeros((2, self.starts[-1]), bool)
        self.in_cell = np.zeros(points, bool)
        for own in self._cells.values():
            self.in_cell[own.nodes] = True
        for index, own in enumerate(types):
            span = slice(*self.starts[index : index + 2])
            self.is_cell[span] = index in self._cells
            if own.shape and own.dim == self.dim - 1:
                vertices = own.nodes[:, : SHAPES[own.shape][1][0]]
                self.is_facet[span] = np.isin(self._keys(vertices), self._faces(vertices)[1])

    def by_type(self, places: NDArray) -> list[tuple[int, NDArray]]:
        """Return the index of each type among some elements, with their rows in it."""
        indices = np.searchsorted(self.starts, places, side="right") - 1
        return [(index, places[rows] - self.starts[index]) for index, rows in by_value(indices)]

    def nodes(self, places: NDArray) -> NDArray:
        return union([self.types[i].nodes[rows].ravel() for i, rows in self.by_type(places)])

    def codes(self, places: NDArray, label: str) -> NDArray:
        """Return one face of some elements, or without a label those that no other cell shares."""
        others, cells = places[~self.is_cell[places]], places[self.is_cell[places]]
        # An edge of a shell that covers a facet is not that facet.
        covers = self.is_facet[others] & (label in ("", "S1", "S2", "SPOS", "SNEG", "SP", "SN"))
        found = [SLOTS * others + np.where(covers, ITSELF, LOST)]
        if not label:
            return union([*found, self._boundary[np.isin(self._boundary // SLOTS, cells)]])
        for index, rows in self.by_type(cells):
            face = self.types[index].face(label)
            found.append(SLOTS * (self.starts[index] + rows) + (LOST if face is None else face))
        return union(found)

    def blocks(self, codes: NDArray) -> list[Block]:
        """Return faces of cells by their vertices. A collapsed face has fewer, or is left out."""
        found = [np.empty((0, 4 if self.dim == 3 else 2), np.int64)]
        for face, chosen in by_value(codes % SLOTS):
            for index, rows in self.by_type(codes[chosen] // SLOTS):
                own = self.types[index]
                found.append(own.nodes[rows][:, FACES[own.shape or ""][face]])
        faces = np.concatenate(found)
        new = faces != np.roll(faces, 1, axis=1)
        shapes = {3: "triangle", 4: "quadrilateral"} if self.dim == 3 else {2: "interval"}
        return [
            Block(shapes[count], faces[rows][new[rows]].reshape(-1, count))
            for count, rows in by_value(new.sum(axis=1))
            if count in shapes
        ]

    def has_facet(self, nodes: NDArray) -> bool:
        """Tell whether some nodes include all vertices of a facet on the boundary."""
        return bool(len(self._unshared(*self._faces(nodes))))

    @cached_property
    def _boundary(self) -> NDArray:
        return self._unshared(*self._faces(np.arange(len(self._random))))

    @staticmethod
    def _unshared(codes: NDArray, keys: NDArray) -> NDArray:
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        return codes[first[counts == 1]]

    def _faces(self, nodes: NDArray) -> tuple[NDArray, NDArray]:
        """Return the codes and the keys of the faces whose vertices are all among `nodes`."""
        chosen = np.zeros(len(self._random), bool)
        chosen[nodes] = True
        codes, keys = [NONE], [np.empty(0, np.uint64)]
        for index, own in self._cells.items():
            inside = chosen[own.nodes[:, :8]]
            for face, vertices in enumerate(FACES.get(own.shape or "", [])):
                rows = np.flatnonzero(inside[:, vertices].all(axis=1))
                codes.append(SLOTS * (self.starts[index] + rows) + face)
                keys.append(self._keys(own.nodes[rows[:, None], vertices]))
        return np.concatenate(codes), np.concatenate(keys)

    def _keys(self, vertices: NDArray) -> NDArray:
        return (self._random[vertices] * (vertices != np.roll(vertices, 1, axis=1))).sum(axis=1)
