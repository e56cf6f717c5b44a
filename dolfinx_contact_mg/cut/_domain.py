"""A region of a background mesh, described by a level set."""

import copy
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap, Mesh

from ..algebra._parallel import any_rank
from ..algebra._petsc import require_real_scalars
from ..hierarchy._hierarchy import MeshHierarchy
from ..spaces._lagrange import lagrange
from ..spaces._values import Value, at_nodes
from ._clipped import Clipped
from ._cut import INSIDE, Cut
from ._measures import CutMeasure


class CutDomain:
    """The region where a level set is negative. It never changes; all its use is collective.

    To move the surface, make a new domain, with new spaces and forms. These are not compiled again.

    Args:
        hierarchy: The background meshes, or one mesh.
        level_set: A function of x with shape (3, n), a Function or a UFL expression. It is read
            once. The surface is where its linear interpolant on the finest mesh is zero.
    """

    def __init__(self, hierarchy: MeshHierarchy | Mesh, level_set: Value) -> None:
        require_real_scalars()
        if not isinstance(hierarchy, MeshHierarchy):
            hierarchy = MeshHierarchy([hierarchy])
        space = lagrange(hierarchy.mesh, 1)
        function, nodes = fem.Function(space), np.arange(space.dofmap.index_map.size_local)
        function.x.array[nodes] = at_nodes(level_set, space, nodes, "level set")()[:, 0]
        function.x.scatter_forward()
        self._cut = Cut(hierarchy, function)
        self._clipped: Clipped | None = None
        self._take_side(INSIDE)

    def complement(self) -> Self:
        """Return the region on the other side of the same surface."""
        result = copy.copy(self)
        result._take_side(-self._sign)
        return result

    def functionspace(self, element: Any) -> fem.FunctionSpace:
        """Return a space on the cells that reach into the region, so that no dof is dead.

        Args:
            element: As for `dolfinx.fem.functionspace`, such as ``("Lagrange", 1, (2,))``.
        """
        return fem.functionspace(self._part, element)

    def clip(self, field: ufl.core.expr.Expr, name: str | None = None) -> fem.Function:
        """Return a field on a mesh of simplices that ends at the surface, for ParaView or a plot.

        Args:
            field: A Function of this region or of the background, or a UFL expression of such.
            name: The name of the result, by default that of the Function.
        """
        field[(0,) * len(field.ufl_shape)] * self.dx  # Refuses a field of the other side.
        self._clipped = self._clipped or Clipped(self._cut, self._sign)
        return self._clipped.sample(field, name or str(getattr(field, "name", "field")))

    @property
    def mesh(self) -> Mesh:
        """The background mesh, which is the domain of all measures."""
        return self._cut.mesh

    @property
    def entity_maps(self) -> list[EntityMap]:
        """What `dolfinx.fem.form` needs for forms on this region and on its complement."""
        return list(self._cut.entity_maps)

    @property
    def normal(self) -> ufl.core.expr.Expr:
        """The unit normal that points out of the region, for use with `dgamma`."""
        return self._cut.normal if self._sign == INSIDE else -self._cut.normal

    @property
    def dx(self) -> CutMeasure:
        """The measure of the region."""
        return CutMeasure(self._cut, self._sign, "dx")

    @property
    def dgamma(self) -> CutMeasure:
        """The measure of the zero level set."""
        return CutMeasure(self._cut, self._sign, "dgamma")

    @property
    def ds(self) -> CutMeasure:
        """The measure of the mesh's own boundary within the region."""
        return CutMeasure(self._cut, self._sign, "ds")

    @property
    def dS(self) -> CutMeasure:
        """The measure of the ghost penalty, over the whole inner facets of the cut cells."""
        return CutMeasure(self._cut, self._sign, "dS")

    def _take_side(self, sign: int) -> None:
        self._clipped = None
        if not any_rank(self._cut.comm, not self._cut.whole[-sign].all()):
            raise ValueError(
                f"The domain is empty: the level set is < 0 at {'no' if sign > 0 else 'every'} "
                "vertex of the finest mesh. Check its sign and its position, or refine."
            )
        self._sign, self._part = sign, self._cut.part(sign)
