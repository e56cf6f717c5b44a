"""The least-squares and the dual formulation, in which the stress is an unknown.

Both take a function `target` on the boundary: the prescribed displacement, and on the contact
facets a point of the obstacle's surface, relative to the body's. With it, neither matrix depends
on the obstacle.
"""

from typing import NamedTuple

import ufl

from ._elasticity import Expr, Lame, Loads, strain


class Unknowns(NamedTuple):
    """The parts of a function in a mixed space. Only the dual formulation has a `rotation`."""

    stress: Expr
    displacement: Expr
    rotation: Expr | None

    @classmethod
    def of(cls, function: Expr) -> "Unknowns":
        parts = ufl.split(function)
        dim = len(parts[0])
        rotation = parts[dim + 1] if len(parts) > dim + 1 else None
        return cls(ufl.as_tensor(parts[:dim]), parts[dim], rotation)

    @property
    def traction(self) -> Expr:
        return self.stress * ufl.FacetNormal(ufl.domain.extract_unique_domain(self.stress))

    @property
    def facet_values(self) -> Expr:
        """The boundary function whose values at the nodes of each facet are the stress's dofs."""
        mesh = ufl.domain.extract_unique_domain(self.stress)
        area = abs(ufl.geometry.FacetJacobianDeterminant(mesh)) / (len(self.displacement) - 1)
        return area * self.traction


class Weights(NamedTuple):
    """The weights of the least-squares functional, which have no units, and the body's size."""

    constitutive: Expr
    equilibrium: Expr
    complementarity: Expr
    size: Expr


def least_squares_defects(w: Unknowns, material: Lame, force: Expr, weights: Weights) -> Expr:
    """Return the density of the weighted squares of the material law and of equilibrium."""
    law = material.compliance(w.stress) - strain(w.displacement)
    balance = ufl.div(w.stress) + force
    return weights.constitutive * material.mu * ufl.inner(law, law) + (
        weights.equilibrium * weights.size**2 / material.mu * ufl.inner(balance, balance)
    )


def complementarity(w: Unknowns, target: Expr, applied: Expr) -> Expr:
    """Return the gap times the pressure. No admissible pair makes it negative."""
    return ufl.inner(w.displacement - target, w.traction - applied)


def quadratic_forms(functional: ufl.Form, function: Expr) -> tuple[ufl.Form, ufl.Form]:
    """Return the a and L for which a(w, w) / 2 - L(w) is the functional, up to a constant."""
    space = function.ufl_function_space()
    slope = ufl.algorithms.expand_derivatives(
        ufl.derivative(functional, function, ufl.TestFunction(space))
    )
    return ufl.system(ufl.replace(slope, {function: ufl.TrialFunction(space)}))


def dual_bilinear_form(w: Unknowns, z: Unknowns, material: Lame) -> ufl.Form:
    """Return the form of the complementary energy, under equilibrium and weak symmetry."""

    def constraints(stress: Expr, multipliers: Unknowns) -> Expr:
        twist = [stress[a, b] - stress[b, a] for a in range(stress.ufl_shape[0]) for b in range(a)]
        asymmetry = ufl.as_vector(twist) if len(twist) > 1 else twist[0]
        balance = ufl.inner(ufl.div(stress), multipliers.displacement)
        return balance + ufl.inner(asymmetry, multipliers.rotation)

    energy = ufl.inner(material.compliance(w.stress), z.stress)
    return (energy + constraints(w.stress, z) + constraints(z.stress, w)) * ufl.dx


def dual_linear_form(z: Unknowns, force: Expr, target: Expr) -> ufl.Form:
    return ufl.inner(target, z.traction) * ufl.ds - ufl.inner(force, z.displacement) * ufl.dx


def traction_moments(z: Unknowns, tractions: Loads) -> ufl.Form:
    """Return the form whose entries are the forces of the `tractions` at each facet's nodes."""
    return sum(ufl.inner(traction, z.facet_values) * ds for traction, ds in tractions)
