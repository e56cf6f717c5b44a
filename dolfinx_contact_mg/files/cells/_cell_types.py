"""The types of cell that a file has, and the one type that a mesh of such files gets."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from ._collapsed import true_shapes
from ._listing import SHAPES, BadFile, Block, Listing, damaged
from ._shapes import random_keys, vertex_count
from ._tetrahedra import covered_diagonals

# A tetrahedron makes four poor hexahedra. If more than this share of the cells are tetrahedra,
# the other cells are split into tetrahedra instead.
_MANY = 0.25
_PLURALS = {"tetrahedron": "tetrahedra", "hexahedron": "hexahedra", "prism": "wedges"}


@dataclass
class Cells:
    """A file's cells by their true shapes, with their nodes in DOLFINx's order.

    `rows` gives their places among the cells of the file, and `collapsed` counts those that the
    file lists as another shape.
    """

    blocks: list[Block]
    rows: NDArray
    collapsed: int


def cells_of(listing: Listing) -> Cells:
    if (dim := listing.dim) < 2:
        raise BadFile(
            "It has no cells of two or three dimensions. gmsh saves only the elements in physical "
            "groups, if there are any: add one for the body. A file of facets goes after its "
            "mesh, in a list."
        )
    types, first = defaultdict(list), 0
    for block in listing.blocks:
        if block.nodes.min(initial=0) < 0 or block.nodes.max(initial=-1) >= len(listing.points):
            raise damaged("An element refers to a node that the file does not define")
        if block.dim == dim and (count := len(block.nodes)):
            types[block.shape, block.nodes.shape[1]].append((block.nodes, first + np.arange(count)))
            first += count
    found, collapsed = [], 0
    for (shape, width), runs in types.items():
        if width not in (counts := SHAPES[shape][1]):
            raise BadFile(
                f"It has unsupported cells: {shape} with {width} nodes. Mesh it with cells of "
                "first or second order."
            )
        order = np.array(listing.order(CellType[shape], counts[-1 if width > counts[0] else 0]))
        nodes, rows = (np.concatenate(arrays) for arrays in zip(*runs, strict=True))
        for block, own in true_shapes(Block(shape, nodes.take(order[:width], 1)), listing.points):
            found.append((block, rows[own]))
            collapsed += len(own) * (block.shape != shape)
    # Tetrahedra come first, so that they keep the nodes that they share with split cells.
    found.sort(key=lambda item: vertex_count(item[0].shape))
    return Cells([block for block, _ in found], np.concatenate([r for _, r in found]), collapsed)


def common_type(files: list[Cells], dim: int) -> tuple[str, int]:
    """Return the shape and the degree for the files whose cells have this dimension."""
    files = [cells for cells in files if cells.blocks[0].dim == dim]
    counts: Counter[str] = Counter()
    degree = 1
    for block in (block for cells in files for block in cells.blocks):
        counts[block.shape] += len(block.nodes)
        degree = max(degree, degree_of(block))
    if dim == 2:
        return "quadrilateral" if counts["quadrilateral"] else "triangle", degree
    many = counts["tetrahedron"] > _MANY * counts.total()
    if many or counts["pyramid"] or any(map(_has_covered_faces, files)):
        return "tetrahedron", degree
    return "hexahedron", degree


def degree_of(block: Block) -> int:
    return 1 + (block.nodes.shape[1] > vertex_count(block.shape))


def _has_covered_faces(cells: Cells) -> bool:
    """Tell whether a quadrilateral meets two triangles, which only tetrahedra can join."""
    if all(block.shape == "hexahedron" for block in cells.blocks):
        return False
    keys = random_keys(1 + max(block.nodes.max() for block in cells.blocks))
    return any((cuts >= 0).any() for cuts in covered_diagonals(cells.blocks, keys))


def changes(cells: Cells, before: list[Block], after: Block) -> list[str]:
    """Return the warning that tells how a file's cells became those of the mesh, if they differ."""
    sentences = []
    if cells.collapsed:
        sentences.append(
            f"{counted(cells.collapsed, 'cell')} with repeated nodes had a simpler shape than the "
            "file says, and got that shape."
        )
    if any(block.shape != after.shape for block in before):
        *others, last = [counted(len(block.nodes), block.shape) for block in before]
        found = f"{', '.join(others)} and {last}" if others else last
        sentences.append(
            f"Its cells are split so that the mesh has one supported type: {found} became "
            f"{counted(len(after.nodes), after.shape)}. Names and tags are kept."
        )
        if after.shape == "tetrahedron":
            sentences.append("Tetrahedra of degree 1 are stiff in bending: prefer degree=2.")
    if count := sum(len(b.nodes) for b in cells.blocks if degree_of(b) < degree_of(after)):
        sentences.append(
            f"A mesh has one order, so {counted(count, 'cell')} of first order got the middle "
            "nodes of second order."
        )
    return [" ".join(sentences)] if sentences else []


def counted(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun.replace('prism', 'wedge')}"
    return f"{count} {_PLURALS.get(noun, noun + 's')}"
