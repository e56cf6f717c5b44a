"""What a mesh file lists, in a form that is the same for all formats."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from dolfinx.mesh import CellType
from numpy.typing import NDArray

# The dimension of each shape, and the numbers of nodes that are supported, by rising order.
SHAPES: dict[str, tuple[int, tuple[int, ...]]] = {
    "point": (0, (1,)),
    "interval": (1, (2, 3)),
    "triangle": (2, (3, 6)),
    "quadrilateral": (2, (4, 8, 9)),
    "tetrahedron": (3, (4, 10)),
    "hexahedron": (3, (8, 20, 27)),
    "prism": (3, (6, 15, 18)),
    "pyramid": (3, (5, 13, 14)),
}


class BadFile(ValueError):
    """A cause and its cure. `read_mesh` adds the file's name."""


def damaged(cause: str) -> BadFile:
    return BadFile(f"{cause}. The file is truncated or damaged: export or copy it again.")


@dataclass
class Block:
    """Elements of one type: rows of indices of points, in the order of the file's format."""

    shape: str
    nodes: NDArray

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0]


@dataclass
class Group:
    """Some elements, cells or facets, with a name, a tag number, or both."""

    name: str | None
    number: int | None
    members: NDArray


@dataclass
class Listing:
    """A file's points and elements. Groups count the elements through all blocks.

    `order` gives the permutation from the format's nodes to those of a DOLFINx cell. `warnings`
    tell the user what the reader left out.
    """

    points: NDArray
    order: Callable[[CellType, int], NDArray]
    blocks: list[Block] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    node_sets: dict[str, NDArray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(len(block.nodes) for block in self.blocks)

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


class Labels:
    """The places of the numbers by which a file refers to its nodes or elements."""

    def __init__(self, labels: NDArray, what: str) -> None:
        self._what = what
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        steps = np.diff(self._sorted)
        if (steps == 0).any():
            raise damaged(f"Two {what}s have the number {self._sorted[steps.argmin()] % 2**40}")
        self._table = None
        if len(labels) and self._sorted[0] >= 0 and self._sorted[-1] < 8 * len(labels):
            self._table = np.full(self._sorted[-1] + 2, -1)
            self._table[labels] = np.arange(len(labels))

    def find(self, labels: NDArray) -> NDArray:
        """Return the places, with -1 for the numbers that the file does not define."""
        if self._table is not None:
            return self._table[np.clip(labels, -1, len(self._table) - 1)]
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        places = np.minimum(np.searchsorted(self._sorted, labels), len(self._sorted) - 1)
        return np.where(self._sorted[places] == labels, self._order[places], -1)

    def __getitem__(self, labels: NDArray) -> NDArray:
        places = self.find(labels)
        if places.min(initial=0) < 0:
            missing = labels[places < 0][0] % 2**40
            raise damaged(f"It refers to {self._what} {missing}, which it does not define")
        return places


def by_value(values: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Yield each integer that occurs, with its places."""
    order = np.argsort(values, kind="stable")
    if len(order):
        for places in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
            yield int(values[places[0]]), places


def leading_rows(values: NDArray, width: int, head: int) -> NDArray:
    """Return the rows at the start of a stream whose first `head` values equal the first row's."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    if not len(rows):
        raise damaged("The last element is incomplete")
    count = 1
    while count < len(rows):  # Doubling keeps the work in proportion to the rows returned.
        differs = (rows[count : 2 * count + 64, :head] != rows[0, :head]).any(axis=1)
        if differs.any():
            return rows[: count + differs.argmax()]
        count += len(differs)
    return rows
