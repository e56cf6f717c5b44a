"""The stress fields that the problems of an `ElasticBody` give back."""

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh


class Stresses:
    """The `tensor` and `von_mises` of a stress, as discontinuous Functions. Collective."""

    def __init__(
        self, mesh: Mesh, stress: ufl.core.expr.Expr, von_mises: ufl.core.expr.Expr, degree: int
    ) -> None:
        self.tensor, self.von_mises = (
            fem.Function(fem.functionspace(mesh, ("DG", degree, shape)), name=name)
            for shape, name in ((stress.ufl_shape, "stress"), ((), "von_mises"))
        )
        points = self.von_mises.function_space.element.interpolation_points
        self._expressions = [
            fem.Expression(value, points, mesh.comm) for value in (stress, von_mises)
        ]

    def update(self) -> None:
        for function, expression in zip(
            (self.tensor, self.von_mises), self._expressions, strict=True
        ):
            function.interpolate(expression)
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
