"""Lagrange spaces that share the numbering of their nodes, which is expensive to make."""

from typing import Any
from weakref import WeakKeyDictionary

import basix.ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ._compat import space_like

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
    return space_like(mesh, ufl_element, known[family, degree])
