"""Lagrange spaces that share the numbering of their nodes, which is dear to make."""

from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, graph
from dolfinx.mesh import Mesh

_numberings: WeakKeyDictionary[Mesh, dict[tuple[str, int], Any]] = WeakKeyDictionary()


def lagrange(
    mesh: Mesh, degree: int, shape: tuple[int, ...] = (), family: str = "Lagrange"
) -> fem.FunctionSpace:
    """Return what `dolfinx.fem.functionspace` does, for this or the ``"DG"`` family. Collective."""
    known = _numberings.setdefault(mesh, {})
    if (family, degree) not in known:
        space = fem.functionspace(mesh, (family, degree, shape or None))
        known[family, degree] = space.dofmap
        return space
    ufl_element = basix.ufl.element(family, mesh.basix_cell(), degree, shape=shape or None)
    element = fem.finiteelement(mesh.topology.cell_type, ufl_element, np.float64)._cpp_object
    layout, n = cpp.fem.create_element_dof_layout(element, []), ufl_element.block_size
    index_map, nodes = known[family, degree].index_map, known[family, degree].list
    dofmap = cpp.fem.DofMap(layout, index_map, n, graph.adjacencylist(nodes)._cpp_object, n)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, element, dofmap)
    return fem.FunctionSpace(mesh, ufl_element, space)
