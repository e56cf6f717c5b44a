"""Isotropic hyperelasticity. A 2D body is in plane strain, or axisymmetric."""

import ufl

from ._elasticity import Expr, Lame


def green_strain(F: Expr) -> Expr:
    return (F.T * F - ufl.Identity(3)) / 2


def neo_hooke(F: Expr, material: Lame) -> Expr:
    swelling = ufl.ln(ufl.det(F))
    return material.mu * ((ufl.inner(F, F) - 3) / 2 - swelling) + material.lmbda / 2 * swelling**2


def st_venant(F: Expr, material: Lame) -> Expr:
    strain = green_strain(F)
    return material.mu * ufl.inner(strain, strain) + material.lmbda / 2 * ufl.tr(strain) ** 2


DENSITIES = {"neo_hooke": neo_hooke, "st_venant": st_venant}


def follower_force(F: Expr, pressure: Expr, normal: Expr) -> Expr:
    """Return the force per undeformed area of a pressure on the deformed surface."""
    turned = ufl.cofac(F) * ufl.as_vector([*normal, 0][:3])
    return -pressure * ufl.as_vector([turned[k] for k in range(len(normal))])
