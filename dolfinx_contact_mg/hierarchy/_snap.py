"""Moving the new boundary points of a refined mesh to the body's true shape."""

from collections.abc import Callable, Mapping

import numpy as np
from dolfinx.mesh import MeshTags, entities_to_geometry
from numpy.typing import NDArray

from ..algebra._parallel import persistent_comm, raise_if_any, shared_errors
from ..spaces._entities import marked, one_cell_per_node
from ..spaces._geometry import coordinate_basis, jacobians, lagrange_basis
from ._refinement import Refinement

type Snap = Mapping[int, Callable[[NDArray], NDArray]]


def snap_boundary(refinement: Refinement, tags: MeshTags, snap: Snap) -> None:
    """Move the fine mesh's nodes on tagged facets, except the coarse vertices. Collective."""
    mesh = refinement.fine
    geometry, comm = mesh.geometry, persistent_comm(mesh.comm)
    cell_of, place = one_cell_per_node(geometry.dofmaps[0], len(geometry.x))
    snapped = geometry.x.copy()
    for tag, function in snap.items():
        on_facets = entities_to_geometry(mesh, tags.dim, tags.find(tag)).ravel()
        nodes = np.flatnonzero(marked(mesh, geometry.index_map(), on_facets))
        places = refinement.in_parent(cell_of[nodes], coordinate_basis(mesh).points, place[nodes])
        nodes = nodes[np.abs(places - np.rint(places)).max(axis=1) > 1e-9]
        with shared_errors(comm):
            if len(nodes):
                snapped[nodes, : geometry.dim] = _call(function, snapped[nodes], geometry.dim, tag)
    moved = (snapped != geometry.x).any(axis=1)
    cells = np.flatnonzero(moved[geometry.dofmaps[0]].any(axis=1))
    samples = lagrange_basis(mesh, 2 * geometry.cmaps[0].degree - 1).points
    before = np.linalg.det(jacobians(mesh, cells, samples))
    geometry.x[:] = snapped
    raise_if_any(
        comm,
        (np.linalg.det(jacobians(mesh, cells, samples)) / before <= 1e-8).any(),
        "Snapping to the boundary would invert a cell. Start from a coarse mesh that follows the "
        "shape more closely, and check that each snap function moves points only a little.",
    )


def _call(function: Callable[[NDArray], NDArray], points: NDArray, dim: int, tag: int) -> NDArray:
    result = np.asarray(function(points.T.copy()), float)
    if result.shape not in ((dim, len(points)), (3, len(points))):
        raise ValueError(
            f"The snap function of tag {tag} returned shape {result.shape}. It gets points as an "
            "array of shape (3, n), and must return them in that shape."
        )
    if not np.isfinite(result).all():
        raise ValueError(f"The snap function of tag {tag} returned NaN or infinite coordinates.")
    return result[:dim].T
