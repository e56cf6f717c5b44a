"""A submesh that knows where it came from."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh, create_submesh
from numpy.typing import NDArray

from ..algebra._parallel import Layout
from ..algebra._sparse import Csr, compress_columns, select_rows
from ..hierarchy._hierarchy import MeshHierarchy
from ..spaces._entities import global_indices, layout_of, one_cell_per_node
from ..spaces._lagrange import lagrange


class Submesh(Mesh):
    """The cells of a hierarchy's finest mesh that `mask` marks. Its use is collective.

    `parents` has the background cell of each local cell, and the first `owned` are this rank's.
    `cut` marks the background's cut cells, and `is_cut` these ones. `source` refers weakly to the
    `Cut` whose side this is, since that holds the submesh.
    """

    source: Callable[[], Any]

    def __init__(self, hierarchy: MeshHierarchy, mask: NDArray, cut: NDArray) -> None:
        dim, cells = hierarchy.mesh.topology.dim, np.flatnonzero(mask).astype(np.int32)
        part, self.entity_map = create_submesh(hierarchy.mesh, dim, cells)[:2]
        self.__dict__.update(vars(part))  # The constructor of `Mesh` takes only a C++ mesh.
        self.ufl_domain()._origin = self.entity_map, mask
        self.hierarchy, self.owned = hierarchy, self.topology.index_map(dim).size_local
        everything = np.arange(len(cells), dtype=np.int32)
        self.parents = self.entity_map.sub_topology_to_topology(everything, False)
        self.is_cut = cut[self.parents]

    def background_nodes(self, space: fem.FunctionSpace) -> tuple[NDArray, fem.FunctionSpace]:
        """Return the background's local node at each owned one of `space`, and its space."""
        whole = lagrange(self.hierarchy.mesh, space.element.basix_element.degree)
        cells, places = one_cell_per_node(space.dofmap.list, space.dofmap.index_map.size_local)
        return whole.dofmap.list[self.parents[cells], places], whole

    def prolongations(
        self, space: fem.FunctionSpace, hierarchy: MeshHierarchy
    ) -> list[tuple[Csr, int]]:
        """Return the owned rows and the number of owned columns of each level's prolongation.

        A coarse node is kept if its function does not vanish at the kept nodes above it.
        """
        nodes, whole = self.background_nodes(space)
        wanted = global_indices(whole.dofmap.index_map)[nodes]
        layout, result = layout_of(whole.mesh, whole.dofmap.index_map), []
        for rows, owned in reversed(hierarchy._nodal_prolongations(whole)):
            distinct, places = np.unique(wanted, return_inverse=True)
            rows, layout = select_rows(rows, layout, distinct)[places], Layout(layout.comm, owned)
            rows, kept, _ = compress_columns(rows, layout)
            result.append((rows, len(kept)))
            wanted = kept + layout.first
        return result[::-1]


def submeshes_in(terminals: Iterable[Any]) -> list[tuple[EntityMap, NDArray]]:
    """Return the entity map and the mask of each `Submesh` that some UFL functions live on."""
    domains = {t.ufl_function_space().ufl_domain(): None for t in terminals}
    return [domain._origin for domain in domains if hasattr(domain, "_origin")]
