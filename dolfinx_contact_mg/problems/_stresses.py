"""The stress fields that the problems of an `ElasticBody` give back."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..spaces._lagrange import lagrange


class Stresses:
    """The `tensor` and `von_mises` of a stress, as discontinuous Functions. Collective."""

    def __init__(
        self, mesh: Mesh, stress: ufl.core.expr.Expr, von_mises: ufl.core.expr.Expr, degree: int
    ) -> None:
        self.tensor, self.von_mises = (
            fem.Function(lagrange(mesh, degree, shape, "DG"), name=name)
            for shape, name in ((stress.ufl_shape, "stress"), ((), "von_mises"))
        )
        both = ufl.as_vector([*(stress[k] for k in np.ndindex(stress.ufl_shape)), von_mises])
        points = self.von_mises.function_space.element.interpolation_points
        self._expression = fem.Expression(both, points, mesh.comm)

    def update(self) -> None:
        space = self.von_mises.function_space
        nodes = space.dofmap.list
        tensors = self.tensor.x.array.reshape(-1, self.tensor.function_space.dofmap.bs)
        values = self._expression.eval(space.mesh, np.arange(len(nodes), dtype=np.int32))
        values = values.reshape(*nodes.shape, 1 + tensors.shape[1])
        tensors[nodes], self.von_mises.x.array[nodes] = values[..., :-1], values[..., -1]
        for function in (self.tensor, self.von_mises):
            function.x.scatter_forward()


class WithStresses:
    """The stress results of a problem."""

    _stresses: Stresses

    @property
    def stress(self) -> fem.Function:
        """The stress tensor, as a discontinuous Function. If axisymmetric, it has a hoop stress."""
        return self._stresses.tensor

    @property
    def von_mises(self) -> fem.Function:
        """The von Mises stress. Under plane strain it includes the stress across the plane."""
        return self._stresses.von_mises
