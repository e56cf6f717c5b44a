"""The displacement formulation of an `ElasticBody`."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from ..algebra._warn import warn
from ..forms._elasticity import displacement_forms, ring_gradient
from ..solid._body import BodyOnMesh, ElasticBody
from ..solid._stresses import WithStresses
from ..spaces._geometry import is_affine
from ._contact_problem import ContactProblem


class PrimalProblem(WithStresses, ContactProblem):
    """Solves for the displacement of a body, with Lagrange elements. Collective.

    Args:
        body: The body. Its material must be compressible.
        degree: 1 or 2. By default it is that of `u`, or else 1.
        u: The Function for the displacement; by default a new one.
        constraints: Constraints beside the body's contacts.
        **keywords: Those of `ContactProblem`, from `initial_guess` on.
    """

    def __init__(
        self,
        body: ElasticBody,
        *,
        degree: int | None = None,
        u: fem.Function | None = None,
        constraints: Sequence[Any] = (),
        **keywords: Any,
    ) -> None:
        self._body = data = BodyOnMesh.for_displacement(body, degree, u)
        self._space = data.space_of(u)
        a, L = self.forms()
        super().__init__(a, L, u=u, **data.conditions(self._space, constraints), **keywords)
        self._ring = data.ring
        slope = ufl.grad(self.u) if data.ring is None else ring_gradient(self.u, on_axis=True)
        stress = data.material.lame.of_gradient(slope)
        self._stresses = data.stresses(
            stress, stress, data.material.lame.whole_strain(slope, stress)
        )

    def forms(self) -> tuple[ufl.Form, ufl.Form]:
        """Return the bilinear and the linear form. A subclass may add terms to them.

        The test and the trial function are ``a.arguments()``.
        """
        data = self._body
        u, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        loads = [(data.body_force, ufl.dx), *data.tractions]
        dx, boxes = ufl.dx, not data.mesh.ufl_cell().is_simplex
        if boxes and data.ring is None and data.material.is_cellwise and is_affine(data.mesh):
            # This rule is exact there. UFL allows for distorted cells, at three times the cost.
            dx = dx(degree=2 * self._space.ufl_element().degree)
        return displacement_forms(u, v, data.material.lame, loads, data.ring, dx)

    def solve(self) -> fem.Function:
        """Solve as `ContactProblem.solve` does, and compute the stresses."""
        self._body.read_compressible()
        if self._space.ufl_element().degree == 1 and self._body.material.locks():
            warn(
                "Elements of degree 1 suffer from locking where nu is above 0.49: the body comes "
                "out too stiff, and the pressure too high. Use degree=2, or DualProblem."
            )
        super().solve()
        self._stresses.update()
        return self.u
