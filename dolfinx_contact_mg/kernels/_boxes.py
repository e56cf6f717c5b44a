"""A tree of bounding boxes, and the boxes that a moving box meets."""

import numpy as np
from numpy.typing import NDArray

from ._compile import inlined_kernel, kernel


def tree_order(points: NDArray) -> NDArray:
    """Order points so that each half, quarter and so on of a power of two lies close together."""
    order, width = np.arange(len(points)), 1 << max(len(points) - 1, 0).bit_length()
    while width > 2:
        x, starts = points[order], np.arange(0, len(points), width)
        low, groups = np.minimum.reduceat(x, starts), np.arange(len(points)) // width
        extents = np.maximum.reduceat(x, starts) - low + np.finfo(float).tiny
        axes = extents.argmax(axis=1)[groups]
        along = (x[np.arange(len(x)), axes] - low[groups, axes]) / extents[groups, axes]
        order, width = order[np.argsort(groups + along / 2)], width // 2
    return order


class BoxTree:
    """Holds `boxes`, as (box, lower or upper corner, axis), in a `tree_order`.

    Node k has the children 2k and 2k + 1. A box may have a normal.
    """

    def __init__(self, boxes: NDArray, order: NDArray, normals: NDArray | None = None) -> None:
        width, self._order = 1 << max(len(boxes) - 1, 0).bit_length(), order
        self.nodes = nodes = np.tile([[np.inf], [-np.inf]], (2 * width, 1, 3))
        nodes[width : width + len(boxes)] = boxes[order]
        self._normals = np.zeros((len(boxes), 3)) if normals is None else normals[order]
        while width := width // 2:
            left, right = nodes[2 * width : 4 * width : 2], nodes[2 * width + 1 : 4 * width : 2]
            nodes[width : 2 * width, 0] = np.minimum(left[:, 0], right[:, 0])
            nodes[width : 2 * width, 1] = np.maximum(left[:, 1], right[:, 1])

    def met_by(self, sweeps: NDArray, facing: float = np.inf) -> tuple[NDArray, NDArray]:
        """Return the pairs of a sweep and a box that it meets.

        A sweep is a row of a centre, half the sides, a direction, and the two ends of the way. The
        product of a box's normal and that direction must be below `facing`.
        """
        found = np.empty((8 * len(sweeps), 2), np.int64)
        while (count := _descend(self.nodes, self._normals, sweeps, facing, found)) > len(found):
            found = np.empty((count, 2), np.int64)
        return found[:count, 0], self._order[found[:count, 1]]


@kernel
def _descend(
    nodes: NDArray, normals: NDArray, sweeps: NDArray, facing: float, found: NDArray
) -> int:
    count, width = 0, len(nodes) // 2
    for s in range(len(sweeps)):
        node = 1
        while node > 0:
            meets = _meets(nodes[node], sweeps[s])
            if meets and node >= width:
                cosine = 0.0
                for a in range(3):
                    cosine += normals[node - width, a] * sweeps[s, 6 + a]
                if cosine < facing and count < len(found):
                    found[count, 0], found[count, 1] = s, node - width
                count += cosine < facing
            node = 2 * node if meets and node < width else _next(node)
    return count


@inlined_kernel
def _next(node: int) -> int:
    """Return the next sibling of a node or of an ancestor, or else 0."""
    while node & 1:
        node >>= 1
    return node + (node > 0)


@inlined_kernel
def _meets(box: NDArray, sweep: NDArray) -> bool:
    first, last = sweep[9], sweep[10]
    for a in range(3):
        low, high = box[0, a] - sweep[a] - sweep[3 + a], box[1, a] - sweep[a] + sweep[3 + a]
        if sweep[6 + a] > 0:
            first, last = max(first, low / sweep[6 + a]), min(last, high / sweep[6 + a])
        elif sweep[6 + a] < 0:
            first, last = max(first, high / sweep[6 + a]), min(last, low / sweep[6 + a])
        elif low > 0 or high < 0:
            return False
    return first <= last
