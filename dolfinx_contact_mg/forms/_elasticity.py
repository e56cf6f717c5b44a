"""Isotropic linear elasticity."""

from collections.abc import Sequence
from typing import NamedTuple

import ufl

type Expr = ufl.core.expr.Expr
type Loads = Sequence[tuple[Expr, ufl.Measure]]


class Lame(NamedTuple):
    """Lamé's parameters. `lmbda` is that of the three-dimensional material, and may be infinite."""

    mu: Expr
    lmbda: Expr
    plane_stress: bool = False

    @property
    def ratio(self) -> Expr:
        """Return 2 mu / lambda of the model's own dimension, which is 0 if it is incompressible."""
        return 2 * self.mu / self.lmbda + int(self.plane_stress)

    def stress(self, u: Expr) -> Expr:
        return self.of_gradient(ufl.grad(u))

    def of_gradient(self, slope: Expr) -> Expr:
        lmbda = 2 * self.mu / self.ratio if self.plane_stress else self.lmbda
        return 2 * self.mu * ufl.sym(slope) + lmbda * ufl.tr(slope) * ufl.Identity(
            slope.ufl_shape[0]
        )

    def compliance(self, stress: Expr) -> Expr:
        """Return the strain of a stress."""
        dim = stress.ufl_shape[0]
        return (stress - ufl.tr(stress) / (dim + self.ratio) * ufl.Identity(dim)) / (2 * self.mu)

    def across(self, stress: Expr) -> Expr:
        """Return the stress across the plane, given that in the plane or the whole one."""
        if stress.ufl_shape == (3, 3):
            return stress[2, 2]
        return 0 if self.plane_stress else ufl.tr(stress) / (2 + self.ratio)

    def whole_strain(self, gradient: Expr, stress: Expr) -> Expr:
        """Return the strain with three rows. A thin plate also changes its thickness."""
        e = ufl.sym(gradient)
        if e.ufl_shape == (3, 3):
            return e
        across = -ufl.tr(stress) / (2 * self.mu * (2 + self.ratio)) if self.plane_stress else 0
        return ufl.as_matrix([[*e[0, :], 0], [*e[1, :], 0], [0, 0, across]])

    def von_mises(self, stress: Expr) -> Expr:
        """Return the equivalent stress, counting the stress across the plane in plane strain."""
        stress, dim = ufl.sym(stress), stress.ufl_shape[0]
        across = self.across(stress) if dim == 2 else 0
        mean = (ufl.tr(stress) + across) / 3
        deviator = stress - mean * ufl.Identity(dim)
        return ufl.sqrt(1.5 * (ufl.inner(deviator, deviator) + (3 - dim) * (across - mean) ** 2))


def strain(u: Expr) -> Expr:
    return ufl.sym(ufl.grad(u))


def axisymmetric_gradient(u: Expr, *, on_axis: bool = False) -> Expr:
    """Return an axisymmetric displacement's gradient along the radius, the axis and the hoop."""
    mesh, slope = ufl.domain.extract_unique_domain(u), ufl.grad(u)
    radius, cell = ufl.SpatialCoordinate(mesh)[0], ufl.Jacobian(mesh)[0, :]
    hoop = u[0] / radius
    if on_axis:  # A result is also read there, where this is 0 / 0.
        hoop = ufl.conditional(ufl.lt(radius**2, 1e-14 * ufl.dot(cell, cell)), slope[0, 0], hoop)
    return ufl.as_matrix([[*slope[0, :], 0], [*slope[1, :], 0], [0, 0, hoop]])


def padded(tensor: Expr) -> Expr:
    """Return a tensor with three rows and columns, also in 2D."""
    if tensor.ufl_shape == (3, 3):
        return tensor
    return ufl.as_matrix([[*tensor[0, :], 0], [*tensor[1, :], 0], [0, 0, 0]])


def work(v: Expr, loads: Loads) -> ufl.Form:
    return sum(ufl.inner(load, v) * measure for load, measure in loads)
