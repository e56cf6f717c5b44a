"""Integrals of Legendre polynomials over the pieces of cells."""

from itertools import product

import basix
import numpy as np
from numpy.typing import NDArray

from ..kernels._compile import allocating_kernel


class Moments:
    """Sums, for each of `count` cells, `width` weighted integrals of an orthonormal `basis`."""

    def __init__(self, basis: basix.finite_element.FiniteElement, count: int, width: int) -> None:
        cell, degree = basis.cell_type, basis.degree
        vertices = basix.geometry(cell)
        self._centre, dim = vertices.mean(axis=0), vertices.shape[1]
        powers = np.array(list(product(range(degree + 1), repeat=dim)))
        simplex = len(vertices) == dim + 1
        self._powers = powers[powers.sum(axis=1) <= degree] if simplex else powers
        points = self._powers / degree
        monomials = ((2 * (points - self._centre))[:, None] ** self._powers).prod(axis=2)
        self._to_basis = np.linalg.solve(monomials, basis.tabulate(0, points)[0, :, :, 0])
        self._sums = np.zeros((count, width, len(points)))
        # A rule of higher degree costs much, and gains nothing beside the geometry's error.
        self.rule = min(degree if simplex else dim * degree, 8)

    def add(self, cells: NDArray, points: NDArray, weights: NDArray) -> None:
        """Add a quadrature, whose `weights` have the shape (piece, point, component)."""
        offsets = 2 * (points - self._centre)
        _add_monomials(cells, offsets, np.ascontiguousarray(weights), self._powers, self._sums)

    def result(self) -> NDArray:
        """Return the moments, as (cell, polynomial, component)."""
        return (self._sums @ self._to_basis).transpose(0, 2, 1)


@allocating_kernel
def _add_monomials(
    cells: NDArray, points: NDArray, weights: NDArray, powers: NDArray, sums: NDArray
) -> None:
    dim, highest = points.shape[2], powers.max()
    table, monomials = np.ones((3, highest + 1)), np.empty(len(powers))
    first, second = powers[:, 0].astype(np.uint8), powers[:, 1].astype(np.uint8)
    third = powers[:, dim - 1].astype(np.uint8)
    for p in range(len(cells)):
        for q in range(points.shape[1]):
            for a in range(dim):
                for k in range(highest):
                    table[a, k + 1] = table[a, k] * points[p, q, a]
            for m in range(len(powers)):
                monomials[m] = table[0, first[m]] * table[1, second[m]] * table[2, third[m]]
            for c in range(weights.shape[2]):
                for m in range(len(powers)):
                    sums[cells[p], c, m] += weights[p, q, c] * monomials[m]
