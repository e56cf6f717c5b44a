"""The nodes that cells lack to be Lagrange cells of second order, and the order of a wedge's."""

import numpy as np
from numpy.typing import NDArray

from ._listing import BadFile, Block
from ._shapes import Entity, entity_keys, node_entities

# The places of VTK's nodes of a wedge among gmsh's, and the vertices around gmsh's middle nodes.
_FROM_GMSH = [0, 1, 2, 3, 4, 5, 6, 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16]
_AROUND = "01 02 03 12 14 25 34 35 45 0134 0235 1245"


def in_vtk_order(block: Block, x: NDArray) -> Block:
    """Reorder wedges of 18 nodes that have gmsh's order, as meshio and gmsh's decks leave it.

    The wrong order puts middle nodes at other edges, much further off than any curvature does.
    """
    nodes = block.nodes
    if nodes.shape[1] != 18 or not nodes.size or nodes.min() < 0 or nodes.max() >= len(x):
        return block
    as_gmsh = as_vtk = 0.0
    for k, vertices in enumerate(_AROUND.split(), 6):
        middle = x[nodes[:, list(map(int, vertices))]].mean(axis=1)
        as_gmsh += np.square(x[nodes[:, k]] - middle).sum()
        as_vtk += np.square(x[nodes[:, _FROM_GMSH.index(k)]] - middle).sum()
    if as_gmsh < 2 * as_vtk and as_vtk < 2 * as_gmsh:
        raise BadFile(
            "Its wedges of 18 nodes are in neither VTK's order nor gmsh's. Read gmsh's own .msh "
            "file, or export wedges of 15 nodes."
        )
    return Block(block.shape, nodes[:, _FROM_GMSH]) if as_gmsh < as_vtk else block


def completed(x: NDArray, blocks: list[Block], keys: NDArray) -> tuple[NDArray, list[Block]]:
    """Add the missing nodes of edges, faces and interiors, and return all points and the blocks.

    A cell takes the node that a neighbour has. Any other node leaves its shape as it is.
    """
    for size in (2, 4, 8):
        tables = [node_entities(block.shape, 2) for block in blocks]
        chosen = [[entity for entity in table if len(entity) == size] for table in tables]
        having: list[int] = []
        lacking: list[int] = []
        for k, block in enumerate(blocks):
            if chosen[k]:
                has = tables[k].index(chosen[k][0]) < block.nodes.shape[1]
                (having if has else lacking).append(k)
        if not lacking:
            continue
        sums = [entity_keys(keys, blocks[k].nodes, chosen[k]).ravel() for k in having + lacking]
        _, first, inverse = np.unique(np.concatenate(sums), return_index=True, return_inverse=True)
        given = [blocks[k].nodes[:, list(map(tables[k].index, chosen[k]))].ravel() for k in having]
        start, blocks = sum(map(len, given)), list(blocks)
        new = first >= start
        numbers = len(x) + np.cumsum(new) - 1
        if given:
            numbers[~new] = np.concatenate(given)[first[~new]]
        added, at = [], start
        for k in lacking:
            shape, nodes = blocks[k].shape, blocks[k].nodes
            weights = _weights(tables[k][: nodes.shape[1]], chosen[k])
            added.append((weights @ x[nodes[:, : weights.shape[1]]]).reshape(-1, x.shape[1]))
            columns = numbers[inverse[at : at + len(added[-1])]].reshape(len(nodes), -1)
            blocks[k], at = Block(shape, np.hstack([nodes, columns])), at + columns.size
        x = np.concatenate([x, np.concatenate(added)[first[new] - start]])
    return x, blocks


def _weights(given: list[Entity], wanted: list[Entity]) -> NDArray:
    """Return the serendipity element's weights of vertices and edges in the `wanted` middles."""
    given = [entity for entity in given if len(entity) <= 2]
    by_size = {2: (1 / 2, 0), 4: (-1 / 4, 1 / 2), 8: (-1 / 4, 1 / 4)}
    return np.array(
        [[by_size[len(w)][len(g) - 1] if {*g} <= {*w} else 0 for g in given] for w in wanted]
    )
