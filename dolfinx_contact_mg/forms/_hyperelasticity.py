"""Isotropic hyperelasticity. A 2D body is in plane strain, or axisymmetric."""

from collections.abc import Callable
from typing import NamedTuple

import ufl

from ._elasticity import Expr


class Energy(NamedTuple):
    """The density ``shear + lmbda / 2 * dilatation**2``, as functions of the deformation gradient.

    In small strain the first term has no Lamé's lmbda of its own, and the dilatation is div u.
    """

    shear: Callable[[Expr], Expr]
    dilatation: Callable[[Expr], Expr]


class Rubber(NamedTuple):
    """The constants of the terms beyond neo-Hooke's. `share` is 1 in rubber, and 0 elsewhere."""

    share: Expr
    C01: Expr
    C20: Expr
    C30: Expr


def green_strain(F: Expr) -> Expr:
    return (F.T * F - ufl.Identity(3)) / 2


def neo_hooke(mu: Expr) -> Energy:
    def swelling(F: Expr) -> Expr:
        return ufl.ln(ufl.det(F))

    return Energy(lambda F: mu * ((ufl.inner(F, F) - 3) / 2 - swelling(F)), swelling)


def keeping_the_volume(lmbda: Expr, energy: Energy) -> Energy:
    """Use J - 1 where lmbda is infinite. Unlike another dilatation's, its integral is a volume."""
    infinite = ufl.gt(lmbda, 1e300)
    return energy._replace(
        dilatation=lambda F: ufl.conditional(infinite, ufl.det(F) - 1, energy.dilatation(F))
    )


def st_venant(mu: Expr) -> Energy:
    return Energy(
        lambda F: mu * ufl.inner(green_strain(F), green_strain(F)),
        lambda F: ufl.tr(green_strain(F)),
    )


ENERGIES = {"neo_hooke": neo_hooke, "st_venant": st_venant}


def polynomial_rubber(mu: Expr, rubber: Rubber) -> Energy:
    """Return Mooney and Rivlin's energy with Yeoh's terms. Its bulk modulus is lmbda + 2 mu / 3."""

    def shear(F: Expr) -> Expr:
        J, cofactor = ufl.det(F), ufl.cofac(F)
        scale = J ** (-2 / 3)
        first, second = scale * ufl.inner(F, F) - 3, scale**2 * ufl.inner(cofactor, cofactor) - 3
        yeoh = first**2 * (rubber.C20 + rubber.C30 * first)
        return (mu / 2 - rubber.C01) * first + rubber.C01 * second + yeoh + mu / 3 * (J - 1) ** 2

    return Energy(shear, lambda F: ufl.det(F) - 1)


def by_part(share: Expr, inside: Energy, outside: Energy) -> Energy:
    """Return one energy where the `share` is 1, and another where it is 0."""

    def chosen(a: Callable[[Expr], Expr], b: Callable[[Expr], Expr]) -> Callable[[Expr], Expr]:
        return lambda F: ufl.conditional(ufl.gt(share, 0.5), a(F), b(F))

    return Energy(*map(chosen, inside, outside))


def follower_force(F: Expr, pressure: Expr, normal: Expr) -> Expr:
    """Return the force per undeformed area of a pressure on the deformed surface."""
    turned = ufl.cofac(F) * ufl.as_vector([*normal, 0][:3])
    return -pressure * ufl.as_vector([turned[k] for k in range(len(normal))])
