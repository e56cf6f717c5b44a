"""The spaces of stress and displacement on each level, as the mixed multigrid needs them."""

from collections.abc import Sequence
from functools import cached_property

import basix
import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..algebra._parallel import Layout, persistent_comm, ranges, send
from ..algebra._sparse import Csr
from ..kernels._patches import Patches
from ..multigrid.bases._frames import replaced_blocks
from ..spaces._entities import layout_of
from ..spaces._geometry import facet_planes
from ..spaces._lagrange import lagrange
from ..spaces._stress_dofs import Field, cell_kinds, on_boundary
from ._hierarchy import MeshHierarchy
from ._overlap import Overlap, locator_of, summing_to_one
from ._refinement import Refinement
from ._stress_overlap import keeping_divergence, sampled

# The order of a patch's dofs, in which elimination needs no pivoting and fills in little.
_BUBBLE, _SLOPE, _RIM, _OUTER, _SPOKE, _MEAN, _VERTEX = range(7)


def stress_spaces(hierarchy: MeshHierarchy, degree: int) -> list["StressSpace"]:
    """Return the spaces on the meshes above the last that is not of simplices. Collective."""
    links, meshes = hierarchy._links, hierarchy.meshes
    if not hierarchy.mesh.ufl_cell().is_simplex:
        raise ValueError(
            "Stress elements need triangles or tetrahedra. Use PrimalProblem on a "
            f"{hierarchy.mesh.topology.cell_name()} mesh."
        )
    first = max((k + 1 for k, m in enumerate(meshes) if not m.ufl_cell().is_simplex), default=0)
    spaces = [StressSpace(meshes[first], degree)]
    for mesh, link in zip(meshes[first + 1 :], links[first:], strict=True):
        spaces.append(StressSpace(mesh, degree, (spaces[-1], link)))
    return spaces


class StressSpace:
    """Stress rows of `degree` 1 with a continuous displacement, or of degree 2 with a
    discontinuous one and a rotation. Its use is collective.

    Each rank numbers its dofs field by field, and within a field node by node.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        below: tuple["StressSpace", Refinement | Overlap] | None = None,
    ) -> None:
        self.mesh, self.dim, self._below = mesh, mesh.topology.dim, below
        self._degree = degree
        self.is_nested = below is None or isinstance(below[1], Refinement)
        self._kinds, dim, cell = cell_kinds(mesh), mesh.topology.dim, mesh.basix_cell()
        linear = basix.ufl.element("Lagrange", cell, 1)
        parts = [(basix.ufl.element("RT", cell, degree), dim), (linear, dim)]
        if degree == 2:
            broken = basix.ufl.element("DG", cell, 1, basix.LagrangeVariant.legendre)
            parts[1:] = [(broken, dim), (linear, dim * (dim - 1) // 2)]
        self.fields = [Field(mesh, element, width, self._kinds) for element, width in parts]
        self.layout = _number(mesh, self.fields)
        self._owned_cells = mesh.topology.index_map(dim).size_local

    def function_space(self) -> fem.FunctionSpace:
        """Return DOLFINx's space: the stress rows, the displacement and any rotation."""
        stress, *others = (field.space.ufl_element() for field in self.fields)
        vectors = [
            basix.ufl.blocked_element(element, (field.block_size,))
            if field.block_size > 1
            else element
            for element, field in zip(others, self.fields[1:], strict=True)
        ]
        return fem.functionspace(self.mesh, basix.ufl.mixed_element([stress] * self.dim + vectors))

    def traction_nodes(self, cells: NDArray, sides: NDArray) -> NDArray:
        """Return the local stress nodes of some facets, as (facet, node of the facet)."""
        stress = self.fields[0]
        return stress.nodes[cells[:, None], np.array(stress.basis.entity_dofs[-2])[sides]]

    def basis_in(self, space: fem.FunctionSpace, cells: NDArray, sides: NDArray) -> Csr:
        """Return the matrix from the owned dofs to those of `function_space`.

        `cells` and `sides` list the owned boundary facets.
        """
        first, (stress, *others) = self.layout.first, self.fields
        columns = [stress.first_dofs[stress.nodes] + row for row in range(self.dim)]
        for field in others:
            dofs = field.first_dofs[field.nodes][:, :, None] + np.arange(field.block_size)
            columns.append(dofs.reshape(len(dofs), field.basis.dim * field.block_size))
        order = np.empty(space.dofmap.list.max(initial=-1) + 1, np.int64)
        order[space.dofmap.list] = np.hstack(columns) - first
        kinds, which = np.unique(stress.kinds[cells], return_inverse=True)
        table = np.empty((len(kinds), stress.basis.dim, stress.basis.dim))
        for block, kind in zip(table, kinds.tolist(), strict=True):
            usual = stress.to_reference(kind, tractions=False)
            block[:] = np.linalg.solve(usual, stress.to_reference(kind))
        places = np.array(stress.basis.entity_dofs[-2])[sides]
        blocks = table[which[:, None, None], places[:, :, None], places[:, None, :]]
        dofs = self.dim * self.traction_nodes(cells, sides)[:, None] + np.arange(self.dim)[:, None]
        blocks, dofs = np.repeat(blocks, self.dim, axis=0), dofs.reshape(-1, places.shape[1])
        return replaced_blocks(self.layout.owned, dofs, blocks)[order[: self.layout.owned]]

    @cached_property
    def boundary(self) -> NDArray:
        """A mask of the owned dofs on the boundary."""
        cells, sides = np.nonzero(on_boundary(self._kinds[: self._owned_cells], self.dim))
        result = np.zeros(self.layout.owned, bool)
        for field in self.fields[:2]:
            places = np.array(field.basis.entity_closure_dofs[-2], int)[sides]
            dofs = field.first_dofs[field.nodes[cells[:, None], places]].ravel()
            (dofs,) = send(self.layout.comm, self.layout.owners(dofs), dofs)
            result[dofs[:, None] - self.layout.first + np.arange(field.block_size)] = True
        return result

    @cached_property
    def prolongation(self) -> Csr:
        assert self._below
        coarse, link = self._below
        if not isinstance(link, Refinement):
            return self._from_unrelated(coarse)
        pairs = zip(self.fields, coarse.fields, strict=True)
        parts = [fine.prolongation(field, link, coarse.layout.size) for fine, field in pairs]
        return scipy.sparse.vstack(parts, format="csr")

    def _from_unrelated(self, coarse: "StressSpace") -> Csr:
        """Only the coarse boundary moves the fine one, even where the two are apart."""
        locator, parts = locator_of(lagrange(coarse.mesh, 1), lagrange(self.mesh, 1))[0], []
        for field, source in zip(self.fields, coarse.fields, strict=True):
            nodes = layout_of(coarse.mesh, source.space.dofmap.index_map)
            rows = sampled(field, source, locator)
            outer = np.repeat(self._on_boundary(field), np.diff(rows.indptr))
            rows.data[outer & ~nodes.fetch(coarse._on_boundary(source), rows.indices)] = 0.0
            rows.eliminate_zeros()
            if self._degree == 1 and field.is_flux:
                rows = keeping_divergence(rows, field, source, locator)
            elif self._degree == 1:
                rows = summing_to_one(rows)
            columns = nodes.fetch(source.first_dofs[: source.owned], rows.indices)
            rows = Csr((rows.data, columns, rows.indptr), (field.owned, coarse.layout.size))
            rows = rows[np.repeat(np.arange(field.owned), field.block_size)]
            rows.indices += np.repeat(
                np.arange(rows.shape[0]) % field.block_size, np.diff(rows.indptr)
            )
            parts.append(rows)
        return scipy.sparse.vstack(parts, format="csr")

    def _on_boundary(self, field: Field) -> NDArray:
        return self.boundary[field.first_dofs[: field.owned] - self.layout.first]

    @cached_property
    def vertex_patches(self) -> Patches:
        """For each owned vertex, its own dofs and the stresses around it."""
        linear, count = self.fields[-1], self._owned_cells
        vertices = linear.first_dofs[linear.nodes[:count]]
        outer, entries = on_boundary(self._kinds[:count], self.dim), []

        def add(corner: int, field: Field, places: Sequence[int], role: NDArray | int) -> None:
            dofs = field.first_dofs[field.nodes[:count, places]]
            codes = (np.reshape(role, (-1, 1)) * self.layout.size + dofs).ravel()
            entries.append((np.repeat(vertices[:, corner], len(places)), codes))

        stress = self.fields[0]
        for corner in range(self.dim + 1):
            add(corner, linear, [corner], _VERTEX)
            for side, places in enumerate(stress.basis.entity_dofs[-2]):
                if side != corner:  # A facet has the number of the vertex that it faces.
                    add(corner, stress, places, _SPOKE)
                elif self._degree == 2:
                    add(corner, stress, places, np.where(outer[:, side], _OUTER, _RIM))
                    add(corner, stress, stress.basis.entity_dofs[-1][0], _BUBBLE)
                    add(corner, self.fields[1], list(range(1, self.dim + 1)), _SLOPE)
                    add(corner, self.fields[1], [0], _MEAN)
        centres, codes = map(np.concatenate, zip(*entries, strict=True))
        centres, codes = _grouped(self.layout, centres, codes, (_VERTEX + 1) * self.layout.size)
        roles, dofs = np.divmod(codes, self.layout.size)
        widths = np.where(roles == _VERTEX, linear.block_size, self.dim)
        return _patches(centres, dofs, widths, roles == _RIM)

    @cached_property
    def boundary_cells(self) -> tuple[NDArray, Patches]:
        """Each coarser boundary facet's local dofs, and the stress dofs on it and in its cell."""
        assert self._below
        (coarse, link), dim = self._below, self.dim
        if isinstance(link, Refinement):
            facets, dofs = self._in_boundary_cells(coarse, link)
        else:
            entries = self.prolongation[: self.fields[0].owned * dim : dim].tocoo()
            outer = coarse.layout.fetch(coarse.boundary, entries.col)
            rows, facets = (part[outer].astype(np.int64) for part in entries.coords)
            dofs = self.layout.first + dim * rows
        facets, dofs = _grouped(coarse.layout, facets, dofs, self.layout.size)
        patches = _patches(facets, dofs, np.full(len(dofs), dim), np.zeros(len(dofs), bool))
        return np.unique(facets)[:, None] + np.arange(dim), patches

    def _in_boundary_cells(
        self, coarse: "StressSpace", link: Refinement
    ) -> tuple[NDArray, NDArray]:
        dim, stress = self.dim, self.fields[0]
        outer = link.from_parents(on_boundary(coarse._kinds, dim), slice(self._owned_cells))
        cells, sides = np.nonzero(outer)
        parents = coarse.fields[0]
        facets = link.from_parents(parents.first_dofs[parents.nodes], cells)
        facets = facets[np.arange(len(cells)), sides]
        vertices = np.array(basix.topology(self.mesh.basix_cell())[-2])
        normals, offsets = facet_planes(self.mesh)
        midpoints = link.corners[cells][:, vertices].mean(axis=2) / 2
        within = np.abs(midpoints @ normals.T - offsets) < 1e-9
        which, child = np.nonzero(~within.any(axis=2) | within[np.arange(len(cells)), :, sides])
        return facets[which], stress.first_dofs[stress.nodes[cells[which], child]]

    @cached_property
    def curl(self) -> tuple[Csr, Layout]:
        element = ("Lagrange", 1) if self.dim == 2 else ("N1curl", 1)
        potential = Field(self.mesh, element, self.dim, self._kinds >> 5 << 5)
        layout = _number(self.mesh, [potential])
        rows = self.fields[0].curl(potential, layout.size)
        rows.resize(self.layout.owned, layout.size)
        return rows, layout


def _number(mesh: Mesh, fields: Sequence[Field]) -> Layout:
    sizes = np.cumsum([0, *(field.owned * field.block_size for field in fields)])
    layout = Layout(persistent_comm(mesh.comm), int(sizes[-1]))
    for field, start in zip(fields, sizes, strict=False):
        field.number(layout.first + start, layout_of(mesh, field.space.dofmap.index_map).fetch)
    return layout


def _grouped(layout: Layout, groups: NDArray, items: NDArray, most: int) -> tuple[NDArray, NDArray]:
    """Send pairs to the owner of the group. Return them sorted and once each, with local groups."""
    if layout.comm.size > 1:
        groups, items = send(layout.comm, layout.owners(groups), groups, items)
    keys = np.sort((groups - layout.first) * most + items)
    return np.divmod(keys[np.diff(keys, prepend=-1) > 0], most)


def _patches(groups: NDArray, first_dofs: NDArray, widths: NDArray, rim: NDArray) -> Patches:
    ends = np.append(0, np.cumsum(widths))
    starts = ends[np.append(np.flatnonzero(np.diff(groups, prepend=-1)), len(groups))]
    return Patches(starts, ranges(first_dofs, widths), np.repeat(rim, widths), np.empty(0))
