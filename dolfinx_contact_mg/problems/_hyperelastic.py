"""The large deformation of an `ElasticBody`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..forms._elasticity import Expr, work
from ..forms._hyperelasticity import (
    DENSITIES,
    cauchy_stress,
    deformation_gradient,
    follower_force,
    green_strain,
)
from ..solid._body import BodyOnMesh, ElasticBody
from ..solid._stresses import WithStresses
from ._nonlinear_problem import NonlinearContactProblem


class HyperelasticProblem(WithStresses, NonlinearContactProblem):
    """Solves for the large deformation of a body. Creation and `solve` are collective.

    `stress` is Cauchy's. Tractions and body forces are dead loads, per undeformed area and volume;
    pressures follow the surface.

    Args:
        body: The body, in 3D, in plane strain or axisymmetric. Its material must be compressible.
        energy: ``"neo_hooke"``, ``"st_venant"``, or a function from the deformation gradient to a
            UFL density. That gradient has three rows, also in 2D.
        degree: 1 or 2. By default it is that of `u`, or else 1.
        u: The Function for the displacement; by default a new one.
        constraints: Constraints beside the body's contacts.
        **keywords: Those of `ContactProblem`, from `initial_guess` on.
    """

    def __init__(
        self,
        body: ElasticBody,
        *,
        energy: str | Callable[[Expr], Expr] = "neo_hooke",
        degree: int | None = None,
        u: fem.Function | None = None,
        constraints: Sequence[Any] = (),
        **keywords: Any,
    ) -> None:
        self._body = data = BodyOnMesh.for_displacement(body, degree, u)
        lame, mesh, space = data.material.lame, data.mesh, data.space_of(u)
        if lame.plane_stress:
            raise ValueError("Large deformation has no plane_stress. Model a thin 3D slice.")
        if not callable(energy) and energy not in DENSITIES:
            raise ValueError(f"energy must be one of {', '.join(DENSITIES)}, or a function of F.")
        density = energy if callable(energy) else partial(DENSITIES[energy], material=lame)
        u = fem.Function(space, name="u") if u is None else u
        degree, simplices = space.ufl_element().degree, mesh.ufl_cell().is_simplex
        self._F = F = deformation_gradient(u, axisymmetric=body.axisymmetric)
        self._weight = weight = 1 if data.ring is None else data.ring
        order = 2 * degree - (simplices and degree == 1 and data.ring is None)
        dead = [(data.body_force, ufl.dx), *data.tractions[: len(body.tractions)]]
        functional = weight * density(F) * ufl.dx(degree=order) - work(weight * u, dead)
        super().__init__(functional, u, **data.conditions(space, constraints), **keywords)
        self._ring = None if data.ring is None else data.ring + 2 * np.pi * u[0]
        F = deformation_gradient(u, axisymmetric=body.axisymmetric, on_axis=True)
        stress, dim = cauchy_stress(F, density), 3 if body.axisymmetric else mesh.geometry.dim
        shown = ufl.as_matrix([[stress[a, b] for b in range(dim)] for a in range(dim)])
        self._stresses = data.stresses(shown, stress, green_strain(F))

    def solve(self) -> fem.Function:
        """Solve as `NonlinearContactProblem.solve` does, and compute the stresses."""
        self._body.read_compressible()
        super().solve()
        self._stresses.update()
        return self.u

    def _derivatives(
        self, energy: ufl.Form, u: fem.Function, v: Any, w: Any
    ) -> tuple[ufl.Form, ufl.Form]:
        """Add the pressures. They have no energy, and only the symmetric part of a tangent."""
        gradient, tangent = super()._derivatives(energy, u, v, w)
        normal, order = ufl.FacetNormal(self._body.mesh), 3 * u.ufl_element().degree
        for pressure, measure in self._body.pressures:
            force = self._weight * follower_force(self._F, pressure, normal)
            gradient -= ufl.inner(force, v) * measure(degree=order)
            halves = (ufl.derivative(ufl.inner(force, a), u, b) for a, b in ((v, w), (w, v)))
            tangent -= ufl.algorithms.expand_derivatives(sum(halves)) / 2 * measure(degree=order)
        return gradient, tangent
