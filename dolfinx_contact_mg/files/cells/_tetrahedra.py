"""How hexahedra, wedges and pyramids are split into tetrahedra.

Each quadrilateral is cut into triangles, alike for both of its cells. Each cell is then a cone from
one of its vertices, or from its centre, over the triangles that do not touch that apex.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ._listing import BadFile, Block
from ._shapes import (
    Entity,
    element,
    entities,
    entity_keys,
    mapped,
    middles,
    node_entities,
    place,
    vertex_count,
)
from ._volumes import determinants

# A quadrilateral is cut along the diagonal from its vertex 0 or 1, or into four about its centre.
_FAN = 2
# A face is warped, or a cell curved, if a node is out of line by this share of its size.
_FLAT = 1e-6
# A diagonal is preferred if it is shorter than this share of the other.
_SHORTER = 0.8
# The quality of a split is the least det J in it, as a share of the cell's mean. Below the first
# value the centre is tried as the apex, and below the second the faces get centres too.
_GOOD, _POOR = 0.25, 0.05


def covered_diagonals(blocks: list[Block], keys: NDArray) -> list[NDArray]:
    """Return, by (cell, quadrilateral), the diagonal along which it meets triangles, or -1."""
    triangles = [
        entity_keys(keys, block.nodes, faces).ravel()
        for block in blocks
        if (faces := [face for face in entities(block.shape)[2] if len(face) == 3])
    ]
    known, result = np.concatenate([keys[:0], *triangles]), []
    for block in blocks:
        corners = keys[block.nodes[:, _quadrilaterals(block.shape)]]
        met = np.isin(corners.sum(axis=2, keepdims=True) - corners, known)
        result.append(np.select([met[..., 1] | met[..., 2], met[..., 0] | met[..., 3]], [0, 1], -1))
    return result


def into_tetrahedra(
    points: NDArray, blocks: list[Block], keys: NDArray, regions: NDArray
) -> list[list[tuple[list[Entity], NDArray]]]:
    """List each block's children: their corners, and the rows of the cells that have that child.

    Cells with different `regions` are in different groups, whose volumes are kept.
    """
    x = [points[block.nodes] for block in blocks]
    faces, cuts, fans, fixed = _cuts(x, blocks, keys, regions)
    apexes = [np.zeros(len(block.nodes), int) for block in blocks]
    qualities = [np.ones(len(block.nodes)) for block in blocks]
    changed = np.ones(len(fans), bool)
    while changed.any():
        poor = np.zeros(len(fans), bool)
        for k, block in enumerate(blocks):
            cuts[k][fans[faces[k]]] = _FAN
            if len(rows := np.flatnonzero(changed[faces[k]].any(axis=1))):
                found = _best_apexes(block.shape, x[k][rows], cuts[k][rows])
                apexes[k][rows], qualities[k][rows] = found
                poor[faces[k][qualities[k] < _POOR]] = True
        changed = poor & ~fixed & ~fans
        fans |= changed
    result = []
    for k, block in enumerate(blocks):
        if not qualities[k].min() > 0:
            raise BadFile(
                f"The cell at {place(x[k][qualities[k].argmin()])} is too distorted to be split "
                "into tetrahedra. Mesh that region again, or use one type of cell."
            )
        result.append(
            [
                child
                for apex in np.unique(apexes[k]).tolist()
                for child in _cone(block.shape, apex, cuts[k], apexes[k] == apex)
            ]
        )
    return result


def tetrahedron_nodes(shape: str, x: NDArray, corners: list[Entity]) -> NDArray:
    """Return the nodes of one child of each cell. Straight cells get straight children."""
    count, reference = vertex_count(shape), middles(shape, corners)
    if x.shape[1] == count:
        return mapped(shape, x, reference)
    weights = element("tetrahedron", 1).tabulate(0, element("tetrahedron", 2).points)[0, :, :, 0]
    result = mapped(shape, x, weights @ reference)
    if shape != "tetrahedron":
        linear = element(shape, 1).tabulate(0, element(shape, 2).points)[0, :, :, 0]
        offsets = x - x[:, :1]
        bulges = abs(linear @ offsets[:, :count] - offsets).max(axis=(1, 2))
        straight = bulges <= _FLAT * abs(offsets).max(axis=(1, 2))
        ends = result[straight][:, entities("tetrahedron")[1]]
        result[straight, 4:] = ends.mean(axis=2)
    return result


def _quadrilaterals(shape: str) -> NDArray:
    return np.array([face for face in entities(shape)[2] if len(face) == 4], int).reshape(-1, 4)


def _cuts(
    x: list[NDArray], blocks: list[Block], keys: NDArray, regions: NDArray
) -> tuple[list[NDArray], list[NDArray], NDArray, NDArray]:
    """Return the number and the diagonal of each block's quadrilaterals, by (cell, face).

    Then, by number: which need a centre, and which meet triangles and so must keep their diagonal.
    """
    tables = [_quadrilaterals(block.shape) for block in blocks]
    vertices = np.concatenate(
        [b.nodes[:, table].reshape(-1, 4) for b, table in zip(blocks, tables, strict=True)]
    )
    _, first, faces, counts = np.unique(keys[vertices].sum(axis=1), True, True, True)
    found = [_measured(b.shape, own) for b, own in zip(blocks, x, strict=True)]
    ratios, warped = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
    covered = np.concatenate([rows.ravel() for rows in covered_diagonals(blocks, keys)])
    # Diagonals through the lowest node leave each cell a vertex that can be its apex.
    lowest = np.isin(vertices.argmin(axis=1), (1, 2))
    cuts = np.select(
        [covered >= 0, ratios < _SHORTER, ratios > 1 / _SHORTER], [covered, 0, 1], lowest
    )
    # The first cell at a face decides for both, which rounding could otherwise set at odds.
    end = vertices[first, cuts[first]][faces]
    cuts = ((vertices[:, 1] == end) | (vertices[:, 2] == end)).astype(int)

    # Four triangles about the centre enclose the same volume as a warped face, and two do not.
    widths = np.repeat([len(table) for table in tables], [len(own) for own in x])
    sides, bounding, fixed = np.repeat(regions, widths), counts == 1, covered[first] >= 0
    bounding[faces[sides != sides[first][faces]]] = True
    ends = np.cumsum([len(own) * len(table) for own, table in zip(x, tables, strict=True)])

    def by_block(values: NDArray) -> list[NDArray]:
        runs = np.split(values, ends[:-1])
        return [run.reshape(len(own), -1) for run, own in zip(runs, x, strict=True)]

    return by_block(faces), by_block(cuts), bounding & warped[first] & ~fixed, fixed


def _measured(shape: str, x: NDArray) -> tuple[NDArray, NDArray]:
    """Return the ratio of the diagonals of each quadrilateral, and whether it is warped."""
    table, nodes = _quadrilaterals(shape), node_entities(shape, 2)[: x.shape[1]]
    ratios, warped = np.empty((len(x), len(table))), np.empty((len(x), len(table)), bool)
    for k, face in enumerate(table):
        own = x[:, [n for n, entity in enumerate(nodes) if {*entity} <= {*face}]]
        own = own - own[:, :1]
        own /= abs(own).max(axis=(1, 2), keepdims=True)
        first, second = own[:, 3], own[:, 2] - own[:, 1]
        normals = np.cross(first, second)
        ratios[:, k] = np.linalg.norm(first, axis=1) / np.linalg.norm(second, axis=1)
        heights = abs(np.einsum("cna,ca->cn", own, normals)).max(axis=1)
        warped[:, k] = heights > _FLAT * np.linalg.norm(normals, axis=1)
    return ratios.ravel(), warped.ravel()


def _best_apexes(shape: str, x: NDArray, cuts: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell's apex and its quality. The centre is numbered after the vertices."""
    count, x = vertex_count(shape), x - x[:, :1]
    x /= abs(x).max(axis=(1, 2), keepdims=True)
    means = determinants(shape, x).mean(axis=0)
    apexes, best = np.full(len(x), count), np.full(len(x), -np.inf)
    for apex in range(count + 1):
        allowed = best < _GOOD
        for k, face in enumerate(_quadrilaterals(shape).tolist()):
            if apex in face:
                allowed &= cuts[:, k] == (face.index(apex) in (1, 2))
        quality = np.where(allowed, np.inf, -np.inf)
        for corners, rows in _cone(shape, apex, cuts, allowed):
            reference = middles(shape, corners)
            volumes = determinants("tetrahedron", tetrahedron_nodes(shape, x[rows], corners))
            shares = volumes / (means[rows] * np.linalg.det(reference[1:] - reference[0]))
            quality[rows] = np.minimum(quality[rows], shares.min(axis=0))
        better = quality > best
        apexes[better], best[better] = apex, quality[better]
    return apexes, best


def _cone(
    shape: str, apex: int, cuts: NDArray, chosen: NDArray
) -> Iterator[tuple[list[Entity], NDArray]]:
    """Yield the corners of the children with this apex, each with the chosen cells that have it."""
    vertices, _, faces, (interior,) = entities(shape)
    top, columns = (*vertices, interior)[apex], iter(cuts.T)
    for face in faces:
        corners: list[Entity] = [(vertex,) for vertex in face]
        if len(face) == 3:
            options = [(chosen, [corners])]
        else:
            (a, b, c, d), cut = corners, next(columns)
            options = [
                (chosen & (cut == 0), [[a, b, d], [a, d, c]]),
                (chosen & (cut == 1), [[a, b, c], [b, d, c]]),
                (chosen & (cut == _FAN), [[a, b, face], [b, d, face], [d, c, face], [c, a, face]]),
            ]
        for having, triangles in options:
            if apex not in face and len(rows := np.flatnonzero(having)):
                yield from (([top, *triangle], rows) for triangle in triangles)
