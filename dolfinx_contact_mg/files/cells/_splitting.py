"""Splitting cells of several shapes into one, so that neighbours still share whole facets."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from . import _shapes
from ._listing import SHAPES, Block
from ._shapes import Entity, element, entities, entity_keys, node_entities, vertex_count
from ._tetrahedra import into_tetrahedra, tetrahedron_nodes


@dataclass
class Split:
    """The new cells with their parents, and the parent's facet that each facet lies in, or -1.

    The parents, and their facets, are counted through all blocks.
    """

    points: NDArray
    cells: Block
    parents: NDArray
    origins: NDArray


def split(
    points: NDArray, blocks: list[Block], keys: NDArray, shape: str, regions: NDArray
) -> Split:
    """Split blocks of Lagrange cells of one order into cells of the given shape and that order.

    Every new vertex is the middle of one of its parent's entities, whose key identifies it.
    """
    degree = 1 + (blocks[0].nodes.shape[1] > vertex_count(blocks[0].shape))
    if shape == "tetrahedron":
        children = into_tetrahedra(points, blocks, keys, regions)
    else:
        children = [[(c, np.arange(len(b.nodes))) for c in _at_vertices(b.shape)] for b in blocks]
    weights = element(shape, 1).tabulate(0, element(shape, degree).points)[0, :, :, 0]
    found, first_cell, first_facet = [], 0, 0
    for block, own in zip(blocks, children, strict=True):
        facets = entities(block.shape)[-2]
        for corners, rows in own:
            nodes, corners = block.nodes[rows], _upright(block.shape, corners)
            if shape == "tetrahedron":
                x = tetrahedron_nodes(block.shape, points[nodes], corners)
            else:
                x = _shapes.mapped(
                    block.shape, points[nodes], weights @ _shapes.middles(block.shape, corners)
                )
            local = np.array([_facet_of(facets, corners, facet) for facet in entities(shape)[-2]])
            origins = np.where(local < 0, -1, first_facet + len(facets) * rows[:, None] + local)
            found.append((entity_keys(keys, nodes, corners), x, first_cell + rows, origins))
        first_cell += len(block.nodes)
        first_facet += len(block.nodes) * len(facets)
    sums, x, parents, origins = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    del found
    if degree == 2:
        distinct, vertices = np.unique(sums, return_inverse=True)
        vertices = vertices.reshape(sums.shape)
        sums = entity_keys(_shapes.random_keys(len(distinct)), vertices, node_entities(shape, 2))
    _, first, nodes = np.unique(sums.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(parents, kind="stable")
    cells = Block(shape, nodes.reshape(sums.shape)[order])
    return Split(x.reshape(-1, x.shape[2])[first], cells, parents[order], origins[order].ravel())


def _at_vertices(shape: str) -> list[list[Entity]]:
    """Return the corners of the quadrilateral or hexahedron from each vertex to the centre."""
    every, result = [entity for row in entities(shape) for entity in row], []
    for vertex in range(vertex_count(shape)):
        edges = [edge for edge in entities(shape)[1] if vertex in edge]
        spans = [
            {vertex}.union(*(edge for edge, step in zip(edges, steps[::-1], strict=True) if step))
            for steps in product((0, 1), repeat=SHAPES[shape][0])
        ]
        result.append([next(entity for entity in every if span <= {*entity}) for span in spans])
    return result


def _upright(shape: str, corners: list[Entity]) -> list[Entity]:
    """Order a child's corners so that it has its parent's orientation."""
    x = _shapes.middles(shape, corners)
    axes = [1, 2, 4] if len(corners) == 8 else [1, 2, 3][: x.shape[1]]
    if np.linalg.det(x[axes] - x[0]) > 0:
        return corners
    return [corners[k] for k in (0, 2, 1, 3, 4, 6, 5, 7)[: len(corners)]]


def _facet_of(facets: list[Entity], corners: list[Entity], facet: Entity) -> int:
    vertices = {vertex for k in facet for vertex in corners[k]}
    return next((k for k, own in enumerate(facets) if vertices <= {*own}), -1)
