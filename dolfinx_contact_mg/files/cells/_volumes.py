"""The Jacobian determinants of cells, and the refusal of cells that are flat or tangled."""

from functools import cache

import basix
import numpy as np
from numpy.typing import NDArray

from ._listing import BadFile, Block
from ._shapes import element, place, vertex_count

# A cell has collapsed if its volume is below this share of the product of its edges.
_COLLAPSED = 1e-13
# This many cells at a time keep the temporary arrays in the cache.
_CHUNK = 8192


def check_volumes(points: NDArray, block: Block) -> None:
    """Refuse flat and tangled cells. Mirrored ones are sound: integrals take |det J|."""
    slopes = _slopes(block.shape, block.nodes.shape[1])
    axes = np.ascontiguousarray((points - points[0]).T)
    axes /= abs(axes).max() or 1
    for start in range(0, len(block.nodes), _CHUNK):
        nodes = np.ascontiguousarray(block.nodes[start : start + _CHUNK].T)
        rows = [slopes @ axis[nodes] for axis in axes]
        volumes, least = _determinant(*rows), _COLLAPSED * np.abs(rows).sum(axis=0).prod(axis=0)
        if (bad := ~((volumes > least).all(axis=0) | (volumes < -least).all(axis=0))).any():
            raise BadFile(
                f"The cell at {place(points[nodes[:, bad.argmax()]])} has no volume, or is "
                "tangled. Mesh that region again; for curved cells, use gmsh's "
                "Mesh.HighOrderOptimize."
            )


def folded_cells(points: NDArray, block: Block) -> list[str]:
    """Warn of curved cells whose det J changes its sign near their edges, if there are any."""
    count, signs = block.nodes.shape[1], [np.empty(0, bool)]
    for start in range(0, len(block.nodes) * (count > vertex_count(block.shape)), _CHUNK):
        volumes = determinants(block.shape, points[block.nodes[start : start + _CHUNK]], degree=6)
        signs.append(volumes.min(axis=0) * volumes.max(axis=0) <= 0)
    if not (folded := np.flatnonzero(np.concatenate(signs))).size:
        return []
    return [
        f"{len(folded)} curved cells are folded over in part, the first at "
        f"{place(points[block.nodes[folded[0]]])}, so results may be wrong. Mesh that region "
        "again, or use gmsh's Mesh.HighOrderOptimize."
    ]


def determinants(shape: str, x: NDArray, degree: int = 2) -> NDArray:
    """Return det J by (quadrature point, cell), for nodes `x` by (cell, node, axis)."""
    return _determinant(*(_slopes(shape, x.shape[1], degree) @ axis for axis in (x - x[:, :1]).T))


@cache
def _slopes(shape: str, nodes: int, degree: int = 2) -> NDArray:
    basis, cell = element(shape, 1 + (nodes > vertex_count(shape))), basix.CellType[shape]
    samples, _ = basix.make_quadrature(cell, 1 if nodes == basis.points.shape[1] + 1 else degree)
    return basis.tabulate(1, np.asarray(samples))[1:, :, :, 0]


def _determinant(a: NDArray, b: NDArray, c: NDArray | None = None) -> NDArray:
    if c is None:
        return a[0] * b[1] - a[1] * b[0]
    x, y, z = (c[i] * (a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2]) for i in range(3))
    return x + y + z
