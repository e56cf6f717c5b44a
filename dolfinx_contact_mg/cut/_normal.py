"""A normal without the kinks of the cut pieces, which shake the pressure of a body that slides."""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..spaces._entities import global_indices, layout_of, marked
from ..spaces._geometry import jacobians, lagrange_basis
from ._cut import Cut

# The cosine of the angle beyond which a cell lies at a corner, and keeps its own normal.
_SMOOTH = 0.98


def smooth_normal(cut: Cut) -> fem.Function:
    """Return the direction of the level set's gradient, averaged at the vertices. Collective."""
    mesh, dofmap, dim = cut.mesh, cut.level_set.function_space.dofmap, cut.mesh.topology.dim
    owned = dofmap.list[: mesh.topology.index_map(dim).size_local]
    cells = np.flatnonzero(
        marked(mesh, dofmap.index_map, owned[cut.cells].ravel())[owned.T].any(axis=0)
    )
    slopes, volumes = _slopes(cut, cells, cut.level_set.x.array[owned[cells]])
    halo = layout_of(mesh, dofmap.index_map).halo_for(dofmap.index_map.ghosts)
    numbers, sums = global_indices(dofmap.index_map), np.zeros((halo.size, dim))
    np.add.at(sums, halo.to_local(numbers[owned[cells]]), (slopes * volumes[:, None])[:, None])
    normals = halo.extend(halo.reduce(sums))[halo.to_local(numbers[owned[cut.cells]])]
    normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
    own = cut.mean_normals[:, None]
    corner = ((normals * own).sum(axis=2) < _SMOOTH).any(axis=1)
    normals[corner] = own[corner]
    element = basix.ufl.element("Lagrange", cut.cell, 1, discontinuous=True)
    return cut.field(normals, element)


def _slopes(cut: Cut, cells: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    """Return the gradient of vertex `values`, and the map's determinant, at the midpoints."""
    midpoint = basix.geometry(cut.cell).mean(axis=0, keepdims=True)
    maps = jacobians(cut.mesh, cells, midpoint)[:, 0]
    slopes = values @ lagrange_basis(cut.mesh, 1).tabulate(1, midpoint)[1:, 0, :, 0].T
    return (slopes[:, None] @ np.linalg.inv(maps))[:, 0], np.abs(np.linalg.det(maps))
