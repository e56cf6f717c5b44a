"""What Nitsche's method needs to know of each cut cell, by direct quadrature on its pieces."""

import basix
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..spaces._geometry import cell_points, coordinate_basis, tabulate
from ._cut import Cut, gradients

# Modes with less than this share of a cell's greatest energy are left to the ghost penalty.
_RIGID = 1e-11


def thickness(cut: Cut, sign: int) -> NDArray:
    """Return one side's volume over the surface's area."""
    volumes, areas = np.zeros((2, len(cut.cells)))
    for sums, rule in ((volumes, cut.volume_rule(sign, 2)), (areas, cut.surface_rule(2))):
        for cells, _, weights, *_ in rule:
            sums += np.bincount(cells, weights.sum(axis=1), len(sums))
    return volumes / areas


def centroids(cut: Cut) -> NDArray:
    sums = np.zeros((len(cut.cells), cut.mesh.geometry.dim + 1))
    for cells, points, weights, *_ in cut.surface_rule(2):
        maps = tabulate(coordinate_basis(cut.mesh), points.reshape(weights.size, -1))
        x = maps.reshape(*weights.shape, -1) @ cell_points(cut.mesh, cut.cells[cells])
        _add(sums, cells, weights[:, None] @ np.insert(x, 0, 1.0, axis=2))
    return sums[:, 1:] / sums[:, :1]


def trace_constants(
    cut: Cut, sign: int, basis: basix.finite_element.FiniteElement, law: NDArray, *, rest: bool
) -> NDArray:
    """Return the greatest squared flux through the surface over the energy of one side.

    `law` takes a gradient to a flux, as (cell, component, axis, component, axis). With `rest`, the
    gradients lose their mean.
    """
    count, width, dim = law.shape[:3]
    degree = min(2 * basis.degree * (1 if cut.mesh.ufl_cell().is_simplex else dim) - 2, 6)
    n, size = basis.dim * dim, basis.dim * width
    gram, squares = np.zeros((count, n + 1, n + 1)), np.zeros((count, size, size))
    for cells, points, weights, maps in cut.volume_rule(sign, degree):
        slopes = (gradients(basis, points) @ np.linalg.inv(maps)).reshape(*weights.shape, n)
        slopes = np.insert(slopes, n, 1.0, axis=2)
        _add(gram, cells, (slopes * weights[:, :, None]).swapaxes(1, 2) @ slopes)
    means = rest * (gram[:, n, :n] / gram[:, n, n:]).reshape(count, 1, basis.dim, dim)
    for cells, points, weights, maps, normals in cut.surface_rule(degree):
        slopes = gradients(basis, points) @ np.linalg.inv(maps) - means[cells]
        fluxes = np.einsum("prasb,pqa,pqib->pqris", law[cells], normals, slopes, optimize=True)
        fluxes = (fluxes * np.sqrt(weights)[:, :, None, None, None]).reshape(len(cells), -1, size)
        _add(squares, cells, fluxes.swapaxes(1, 2) @ fluxes)
    products = gram[:, :n, :n].reshape(count, basis.dim, dim, basis.dim, dim)
    energies = np.einsum("crasb,ciajb->cirjs", law, products, optimize=True)
    values, modes = np.linalg.eigh(energies.reshape(count, size, size))
    modes /= np.sqrt(np.where(values > _RIGID * values[:, -1:], values, np.inf))[:, None]
    return np.linalg.eigvalsh(modes.swapaxes(1, 2) @ squares @ modes)[:, -1]


def _add(sums: NDArray, cells: NDArray, terms: NDArray) -> None:
    rows, places = np.unique(cells, return_inverse=True)
    adding = scipy.sparse.csr_array((np.ones(len(cells)), (places, np.arange(len(cells)))))
    sums[rows] += (adding @ terms.reshape(len(cells), -1)).reshape(-1, *sums.shape[1:])
