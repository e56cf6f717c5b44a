"""The simplices that a level set cuts out of cells, in reference coordinates."""

from collections.abc import Iterator
from functools import cache
from math import factorial
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

_POINTS_AT_ONCE = 200_000
_SIMPLICES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def _prism(*corners: str) -> list[str]:
    return [" ".join(corners[k : k + 4]) for k in range(3)]


# By dimension and number of negative vertices, which come first: the simplices inside, and those
# of the surface. "02" is the root between vertices 0 and 2, and "11" is vertex 1.
_INSIDE = {
    (1, 1): ["00 01"],
    (1, 2): ["00 11"],
    (2, 1): ["00 01 02"],
    (2, 2): ["00 11 12", "00 12 02"],
    (2, 3): ["00 11 22"],
    (3, 1): ["00 01 02 03"],
    (3, 2): _prism("00", "02", "03", "11", "12", "13"),
    (3, 3): _prism("00", "11", "22", "03", "13", "23"),
    (3, 4): ["00 11 22 33"],
}
_SURFACE = {
    (2, 1): ["01 02"],
    (2, 2): ["02 12"],
    (3, 1): ["01 02 03"],
    (3, 2): ["02 03 12", "03 12 13"],
    (3, 3): ["03 13 23"],
}


class Pieces(NamedTuple):
    """Simplices with their `cells`, their `corners`, and the `parts` of the cell they lie in."""

    cells: NDArray
    corners: NDArray
    parts: NDArray

    def quadrature(self, degree: int) -> Iterator[tuple["Pieces", NDArray, NDArray]]:
        """Yield some pieces at a time, with points and weights as (piece, point, ...)."""
        dim = self.corners.shape[1] - 1
        points, weights = basix.make_quadrature(_SIMPLICES[dim], degree)
        step = _POINTS_AT_ONCE // len(weights)
        for start in range(0, len(self.cells), step):
            some = Pieces(*(part[start : start + step] for part in self))
            edges = some.corners[:, 1:] - some.corners[:, :1]
            sizes = factorial(dim) * some.sizes()
            yield some, some.corners[:, :1] + points @ edges, np.outer(sizes, weights)

    def sizes(self) -> NDArray:
        edges = self.corners[:, 1:] - self.corners[:, :1]
        if edges.shape[1] == edges.shape[2]:
            return np.abs(np.linalg.det(edges)) / factorial(edges.shape[1])
        spanned = edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1]) / 2
        return np.linalg.norm(spanned, axis=1)


@cache
def split(cell: basix.CellType, side: int | None = None) -> NDArray:
    """Return simplices that fill a cell or one of its sides, as (simplex, corner, vertex weight).

    Squares and cubes are split about their centres, so that neighbours agree on their faces.
    """
    topology = basix.topology(cell)
    unit = np.eye(len(topology[0]))

    def fill(dim: int, vertices: list[int]) -> list[list[NDArray]]:
        if len(vertices) == dim + 1:
            return [list(unit[vertices])]
        faces = [face for face in topology[dim - 1] if set(face) <= set(vertices)]
        centre = unit[vertices].mean(axis=0)
        return [[*simplex, centre] for face in faces for simplex in fill(dim - 1, face)]

    dim = len(topology) - (1 if side is None else 2)
    return np.array(fill(dim, topology[dim][side or 0]))


def inside(cell: basix.CellType, values: NDArray, side: int | None = None) -> Pieces:
    """Return where the level set is negative, given its `values` as (cell, vertex)."""
    return _clip(cell, split(cell, side), values, _INSIDE)


def surface(cell: basix.CellType, values: NDArray) -> Pieces:
    return _clip(cell, split(cell), values, _SURFACE)


def reference_normals(cell: basix.CellType, values: NDArray, pieces: Pieces) -> NDArray:
    """Return the unit vector along which the level set rises in each piece."""
    edges = split(cell)[:, 1:] - split(cell)[:, :1]
    slopes = np.linalg.solve(edges @ basix.geometry(cell), edges)
    own = values[pieces.cells] / np.abs(values[pieces.cells]).max(axis=1, keepdims=True)
    result = np.einsum("pav,pv->pa", slopes[pieces.parts], own)
    return result / np.linalg.norm(result, axis=1, keepdims=True)


def _clip(
    cell: basix.CellType,
    simplices: NDArray,
    values: NDArray,
    table: dict[tuple[int, int], list[str]],
) -> Pieces:
    heights = np.einsum("skv,cv->csk", simplices, values)
    order, counts = np.argsort(heights, axis=2), (heights < 0).sum(axis=2)
    points, results = simplices @ basix.geometry(cell), []
    for (dim, count), recipes in table.items():
        if dim != simplices.shape[1] - 1:
            continue
        cells, parts = np.nonzero(counts == count)
        ranked = order[cells, parts]
        x, h = points[parts[:, None], ranked], heights[cells[:, None], parts[:, None], ranked]
        for recipe in recipes:
            a, b = np.array([[int(digit) for digit in pair] for pair in recipe.split()]).T
            share = h[:, a] / np.where(a == b, 1.0, h[:, a] - h[:, b])
            results.append((cells, x[:, a] + share[:, :, None] * (x[:, b] - x[:, a]), parts))
    return Pieces(*map(np.concatenate, zip(*results, strict=True)))
