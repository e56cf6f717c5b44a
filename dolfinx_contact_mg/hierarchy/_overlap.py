"""Prolongations between unrelated meshes of one body."""

from dataclasses import dataclass, field

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem
from numpy.typing import NDArray

from .._parallel import lasting, send, total
from ._entities import global_indices, layout_of, node_coordinates
from ._geometry import cell_points, coordinate_basis, jacobians, tabulate
from ._locate import Locator

_CELLS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Overlap:
    """Links two meshes by nodal interpolation or, if `projected`, by the pseudo-L2 projection."""

    projected: bool
    known: dict[int, tuple[scipy.sparse.csr_array, int]] = field(default_factory=dict)

    def interpolation(
        self, coarse: fem.FunctionSpace, fine: fem.FunctionSpace
    ) -> scipy.sparse.csr_array:
        """Return the owned rows of the prolongation between Lagrange nodes. Collective."""
        points = node_coordinates(fine)[:, : fine.mesh.geometry.dim]
        locator = Locator(coarse, points)
        result = locator.evaluate(points[: fine.dofmap.index_map.size_local])
        far = total(lasting(fine.mesh.comm), locator.far_points)
        if 2 * far > fine.dofmap.index_map.size_global:
            raise ValueError(
                "Most of a mesh lies far outside the coarser one before it. All meshes of a "
                "hierarchy must cover the same body, in the same units."
            )
        if self.projected:
            result = _project(locator, fine, result.shape)
        result.eliminate_zeros()
        return result


def _project(
    locator: Locator, fine: fem.FunctionSpace, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """Project onto each fine cell's polynomials, and average at the nodes by cell volume.

    That is the projection with biorthogonal test functions, whose mass matrix is diagonal.
    """
    mesh, basis = fine.mesh, fine.element.basix_element
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * basis.degree + 2)
    values = tabulate(basis, points)
    dual = np.linalg.solve(values.T * weights @ values, values.T * weights)
    nodes = global_indices(fine.dofmap.index_map)
    sums = scipy.sparse.csr_array((len(nodes), shape[1]))
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    for start in range(0, count, _CELLS_AT_ONCE):
        cells = np.arange(start, min(start + _CELLS_AT_ONCE, count))
        x = tabulate(coordinate_basis(mesh), points) @ cell_points(mesh, cells)
        volumes = np.abs(np.linalg.det(jacobians(mesh, cells, points))) @ weights
        samples = np.arange(x.shape[0] * x.shape[1]).reshape(len(cells), 1, -1)
        rows, columns = np.broadcast_arrays(fine.dofmap.list[cells][:, :, None], samples)
        entries = (volumes[:, None, None] * dual).ravel(), (rows.ravel(), columns.ravel())
        tests = scipy.sparse.csr_array(entries, shape=(len(nodes), samples.size))
        sums += tests @ locator.evaluate(x.reshape(samples.size, -1))
    layout, parts = layout_of(mesh, fine.dofmap.index_map), sums.tocoo()
    targets = nodes[parts.row]
    targets, columns, data = send(
        layout.comm, layout.owners(targets), targets, parts.col.astype(np.int64), parts.data
    )
    result = scipy.sparse.csr_array((data, (targets - layout.first, columns)), shape=shape)
    # The coarse basis sums to one, so a row sums to the volume of its node's cells.
    volume: NDArray = np.repeat(result.sum(axis=1), np.diff(result.indptr))
    result.data = np.round(result.data / volume, 13)
    return result
