"""Matrices between finite element spaces, put together from maps on the reference cell."""

from collections.abc import Callable
from typing import Protocol

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray

from ..algebra._sparse import Csr
from ._entities import cell_facets, marked, one_cell_per_node
from ._geometry import facet_planes, jacobians


class Parents(Protocol):
    """How the cells of a refined mesh lie in those of the coarse one."""

    @property
    def corners(self) -> NDArray: ...

    def from_parents(self, values: NDArray, cells: NDArray) -> NDArray: ...


def cell_kinds(mesh: Mesh) -> NDArray:
    """Return a number for each cell that tells how its dofs relate to the reference cell's.

    Bit 0 marks a mirrored cell, bits 1 to 4 its boundary facets; the rest is its permutation.
    """
    topology, facets = mesh.topology, cell_facets(mesh)
    topology.create_entity_permutations()
    outer = marked(mesh, topology.index_map(topology.dim - 1), exterior_facet_indices(topology))
    kinds = outer[facets] @ (2 << np.arange(facets.shape[1]))
    cells, centre = np.flatnonzero(kinds), np.full((1, topology.dim), 1 / (topology.dim + 1))
    kinds[cells] += np.linalg.det(jacobians(mesh, cells, centre)[:, 0]) < 0
    return kinds + (topology.get_cell_permutation_info().astype(np.int64) << 5)


def on_boundary(kinds: NDArray, dim: int) -> NDArray:
    """Return a mask of the boundary facets, as (cell, side)."""
    return (kinds[:, None] & (2 << np.arange(dim + 1))) > 0


class Field:
    """`width` components in a scalar or a vector-valued element. Its use is collective.

    A Raviart-Thomas field does not use Basix's dofs on the boundary. It has there the outward flux
    density times the area, at the facet's midpoint or at its vertices, which bounds can act on.
    """

    def __init__(self, mesh: Mesh, element: object, width: int, kinds: NDArray) -> None:
        self.space, self.block_size = fem.functionspace(mesh, element), width
        self.basis, self.nodes = self.space.element.basix_element, self.space.dofmap.list
        self.owned = self.space.dofmap.index_map.size_local
        self.is_flux = self.basis.map_type == basix.MapType.contravariantPiola
        self.kinds = kinds * self.space.element.needs_dof_transformations
        self.first_dofs = np.empty(0, np.int64)

    def number(self, first: int, fetch: Callable[[NDArray, NDArray], NDArray]) -> None:
        """Give the owned nodes the global dofs from `first` on, and find those of the ghosts."""
        owned = first + self.block_size * np.arange(self.owned)
        self.first_dofs = np.append(owned, fetch(owned, self.space.dofmap.index_map.ghosts))

    def to_reference(self, kind: int, *, tractions: bool = True) -> NDArray:
        """Return the matrix from a cell's dofs to those of the reference element."""
        result = np.eye(self.basis.dim)
        if kind >> 5:
            self.basis.T_apply(result.reshape(-1), self.basis.dim, kind >> 5)
            result = result.T
        mesh, cell = self.space.mesh, self.basis.cell_type
        for side, dofs in enumerate(self.basis.entity_dofs[-2]):
            if tractions and self.is_flux and kind & (2 << side):
                points = basix.geometry(cell)[basix.topology(cell)[-2][side]]
                points = points if len(dofs) > 1 else points.mean(axis=0, keepdims=True)
                normal = facet_planes(mesh)[0][side] * (-1) ** (kind & 1)
                area = np.linalg.norm(normal / np.abs(normal).max()) / (len(normal) - 1)
                fluxes = area * self.basis.tabulate(0, points)[0][:, dofs] @ normal
                result[np.ix_(dofs, dofs)] = np.linalg.inv(fluxes)
        return result

    def tables(self, kinds: NDArray) -> tuple[NDArray, NDArray]:
        """Return `to_reference` of the distinct `kinds`, and the place of each among them."""
        distinct, places = np.unique(kinds, return_inverse=True)
        table = np.array([self.to_reference(kind) for kind in distinct.tolist()])
        return table.reshape(len(distinct), self.basis.dim, self.basis.dim), places

    def prolongation(self, coarse: "Field", link: Parents, columns: int) -> Csr:
        """Return the owned rows of the map from the same field on the mesh before."""
        cells, places = one_cell_per_node(self.nodes, self.owned)
        cells, places = cells.astype(np.intp), places.astype(np.intp)
        corners = link.corners[cells].reshape(len(cells), np.prod(link.corners.shape[1:]))
        _, examples, shapes = np.unique(
            corners @ 3 ** np.arange(corners.shape[1]), return_index=True, return_inverse=True
        )
        blocks = [self._in_child(link.corners[cells[k]] / 2) for k in examples]
        sources = link.from_parents(coarse.first_dofs[coarse.nodes], cells)
        kinds = link.from_parents(coarse.kinds, cells)
        return self._rows(cells, places, blocks, shapes, coarse, kinds, sources, columns)

    def curl(self, potential: "Field", columns: int) -> Csr:
        """Return the owned rows of the map from potentials to their curls."""
        slopes = potential.basis.tabulate(1, self.basis.points)[1:]
        if len(slopes) == 2:
            values = [slopes[1, ..., 0], -slopes[0, ..., 0]]
        else:
            values = [slopes[a, ..., b] - slopes[b, ..., a] for a, b in ((1, 2), (2, 0), (0, 1))]
        block = self.basis.interpolation_matrix @ np.concatenate(values)
        cells, places = one_cell_per_node(self.nodes, self.owned)
        sources, kinds = potential.first_dofs[potential.nodes[cells]], potential.kinds[cells]
        return self._rows(cells, places, [block], 0 * cells, potential, kinds, sources, columns)

    def _in_child(self, corners: NDArray) -> NDArray:
        """Return the reference dofs, in the cell with these corners, of each of the parent's."""
        edges = corners[1:] - corners[0]
        values = self.basis.tabulate(0, corners[0] + self.basis.points @ edges)[0]
        if self.is_flux:
            values = np.linalg.det(edges) * values @ np.linalg.inv(edges)
        return self.basis.interpolation_matrix @ np.concatenate(values.transpose(2, 0, 1))

    def _rows(
        self,
        cells: NDArray,
        places: NDArray,
        blocks: list[NDArray],
        shapes: NDArray,
        source: "Field",
        kinds: NDArray,
        sources: NDArray,
        columns: int,
    ) -> Csr:
        """Few cells differ in kind, block and source's kind, so each such triple is done once."""
        if not len(cells):
            return scipy.sparse.csr_array((0, columns))
        (own, left), (others, right) = self.tables(self.kinds[cells]), source.tables(kinds)
        sizes = len(own), len(blocks), len(others)
        keys = np.ravel_multi_index((left, shapes, right), sizes)
        keys, which = np.unique(keys, return_inverse=True)
        left, shapes, right = np.unravel_index(keys, sizes)
        table = np.linalg.inv(own)[left] @ np.array(blocks)[shapes] @ others[right]
        table[np.abs(table) < 1e-12] = 0.0
        weights = np.repeat(table[which, places], self.block_size, axis=0)
        dofs = (sources[:, None] + np.arange(self.block_size)[:, None]).reshape(weights.shape)
        kept = weights != 0
        starts = np.append(0, np.cumsum(kept.sum(axis=1)))
        return scipy.sparse.csr_array((weights[kept], dofs[kept], starts), (len(kept), columns))
