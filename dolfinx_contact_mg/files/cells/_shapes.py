"""Reference cells, and keys that tell the edges, faces and cells of a mesh apart."""

from collections.abc import Sequence
from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from ._listing import SHAPES

# A vertex, an edge, a face or the interior of a reference cell, by its sorted vertices.
type Entity = tuple[int, ...]


@cache
def entities(shape: str) -> list[list[Entity]]:
    """Return the entities of each dimension."""
    return [[tuple(e) for e in row] for row in basix.topology(basix.CellType[shape])]


@cache
def node_entities(shape: str, degree: int) -> list[Entity]:
    """Return the entity in whose middle each node lies, in DOLFINx's order of nodes."""
    vertices, edges, *others = entities(shape)
    inner = [e for dim, row in enumerate(others, 2) for e in row if len(e) == 2**dim]
    return vertices if degree == 1 else [*vertices, *edges, *inner]


def vertex_count(shape: str) -> int:
    return SHAPES[shape][1][0]


@cache
def element(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant.equispaced
    )


def middles(shape: str, chosen: list[Entity]) -> NDArray:
    """Return the reference coordinates of the entities' middles."""
    vertices = np.asarray(basix.geometry(basix.CellType[shape]))
    return np.array([vertices[list(entity)].mean(axis=0) for entity in chosen])


def mapped(shape: str, x: NDArray, points: NDArray) -> NDArray:
    """Map reference points into the cells whose nodes are `x`, by (cell, node, axis)."""
    degree = 1 + (x.shape[1] > vertex_count(shape))
    weights = element(shape, degree).tabulate(0, points)[0, :, :, 0]
    weights[abs(weights) < 1e-12] = 0
    # Offsets from the nearest node leave old nodes, and flat sides, exactly where they are.
    nearest = weights.argmax(axis=1)
    images = [x[:, k] + row @ (x - x[:, k, None]) for row, k in zip(weights, nearest, strict=True)]
    return np.stack(images, axis=1)


def random_keys(count: int) -> NDArray:
    """Return an integer for each point. Their sums tell sets of points apart, in any order.

    Among ten million sets, two have equal sums by chance in fewer than one mesh of 100,000.
    """
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)


def sums(keys: NDArray, rows: NDArray) -> NDArray:
    return np.einsum("cv->c", keys[rows])


def entity_keys(keys: NDArray, cells: NDArray, chosen: Sequence[Entity]) -> NDArray:
    """Return the keys of some entities of each cell, by (cell, entity)."""
    return np.stack([sums(keys, cells[:, entity]) for entity in chosen], axis=1)


def place(points: NDArray) -> str:
    """Return the middle of some points, for a message."""
    return f"({', '.join(f'{v:.6g}' for v in points.mean(axis=0))})"
