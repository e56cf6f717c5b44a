"""Cells that repeat nodes to stand for a simpler shape, as decks have them."""

from functools import cache
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from ._listing import SHAPES, BadFile, Block, by_value
from ._shapes import entities, node_entities, place, vertex_count

_BY_VERTICES = {(2, 3): "triangle", (3, 4): "tetrahedron", (3, 5): "pyramid", (3, 6): "prism"}


def true_shapes(block: Block, points: NDArray) -> list[tuple[Block, NDArray]]:
    """Return blocks whose cells repeat no vertex, each with its rows in `block`."""
    count, width = vertex_count(block.shape), block.nodes.shape[1]
    vertices, whole = block.nodes[:, :count], [(block, np.arange(len(block.nodes)))]
    # A straight simplex that repeats a vertex is refused later, as it has no volume.
    if width == block.dim + 1 or np.diff(np.sort(vertices)).all():
        return whole
    firsts = (vertices[:, :, None] == vertices[:, None, :]).argmax(axis=2)
    result = []
    for _, rows in by_value(firsts @ count ** np.arange(count)):
        found = _reduced(block.shape, width, tuple(firsts[rows[0]].tolist()))
        if not found:
            raise BadFile(
                f"A cell has the same node twice, at {place(points[vertices[rows[0]]])}, and has "
                "no volume or is no wedge, pyramid, tetrahedron or triangle. Mesh it again."
            )
        result.append((Block(found[0], block.nodes[rows][:, found[1]]), rows))
    return result


@cache
def _reduced(shape: str, width: int, firsts: tuple[int, ...]) -> tuple[str, list[int]] | None:
    """Return the true shape and its columns, given the first vertex that equals each vertex."""
    distinct, dim = sorted(set(firsts)), SHAPES[shape][0]
    if len(distinct) == len(firsts):
        return shape, list(range(width))
    if not (target := _BY_VERTICES.get((dim, len(distinct)))):
        return None
    if width == 8 and firsts == (0, 1, 2, 3, 2, 2, 2, 2):
        return target, [0, 1, 3, 2]  # Some programs repeat only a tetrahedron's last node.
    edges, facets = (
        {image for e in entities(shape)[d] if len(image := frozenset(firsts[v] for v in e)) > d}
        for d in (1, dim - 1)
    )
    nodes = [frozenset(firsts[v] for v in e) for e in node_entities(shape, 2)[:width]]
    for order in permutations(distinct):
        own = [{frozenset(order[v] for v in e) for e in entities(target)[d]} for d in (1, dim - 1)]
        if own == [edges, facets]:
            wanted = [frozenset(order[v] for v in e) for e in node_entities(target, 2)]
            count = SHAPES[target][1][: SHAPES[shape][1].index(width) + 1][-1]
            return target, [nodes.index(entity) for entity in wanted[:count]]
    return None
