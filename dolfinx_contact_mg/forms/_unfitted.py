"""Ghost penalty and Nitsche's method, for any linear law between a gradient and a flux."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import ufl

from ._elasticity import Expr

type Law = Callable[[Expr], Expr]


class Side(NamedTuple):
    """The trial and the test function on one side of a surface, and their `law`."""

    u: Expr
    v: Expr
    law: Law

    @property
    def modulus(self) -> Expr:
        """The mean stiffness along the axes: the diffusivity, or 2 mu + lambda."""
        dim = ufl.grad(self.v).ufl_shape[-1]
        axes = [ufl.unit_vector(a, dim) for a in range(dim)]
        units = [ufl.outer(axis, axis) for axis in axes] if self.v.ufl_shape == (dim,) else axes
        if self.v.ufl_shape not in ((), (dim,)):
            units = [ufl.outer(ufl.unit_vector(0, len(self.v)), axis) for axis in axes]
        return sum(ufl.inner(self.law(unit), unit) for unit in units) / dim


def ghost_penalty(side: Side, degree: int, mesh: ufl.Mesh) -> Expr:
    """Return the density, on facets, of the squared jumps in the normal derivatives."""
    n, h = ufl.FacetNormal(mesh)("+"), ufl.avg(ufl.CellDiameter(mesh))
    slopes, result = [side.u, side.v], 0
    for order in range(1, degree + 1):
        slopes = [ufl.grad(slope) for slope in slopes]
        jumps = [ufl.jump(slope) for slope in slopes]
        for _ in range(order):
            jumps = [ufl.dot(jump, n) for jump in jumps]
        result += h ** (2 * order - 1) / order**4 * ufl.inner(*jumps)
    return ufl.avg(side.modulus) * result


def jump(functions: Sequence[Expr]) -> Expr:
    return functions[0] - functions[1] if len(functions) > 1 else functions[0]


def shares(resistances: Sequence[Expr]) -> list[Expr]:
    """Return the weights of an average that trusts the side that gives way more."""
    return [part / sum(resistances) for part in resistances] if len(resistances) > 1 else [1]


def mean_flux(sides: Sequence[Side], weights: Sequence[Expr], n: Expr, name: str) -> Expr:
    """Return the weighted normal flux of the trial ("u") or the test ("v") functions."""
    return sum(
        weight * ufl.dot(side.law(ufl.grad(getattr(side, name))), n)
        for side, weight in zip(sides, weights, strict=True)
    )


def lifting(
    sides: Sequence[Side], factors: Sequence[Expr], n: Expr, offset: Expr, w: Expr, z: Expr
) -> Expr:
    """Return the density, on the surface, of twice the energy of the jumps' linear liftings.

    A lifting depends only on the jump's mean, its value at the centroid, which is `offset` away.
    """
    w, z = (f if _is_uniform(f) else f + ufl.dot(ufl.grad(f), offset) for f in (w, z))
    slopes = [ufl.outer(f, n) if f.ufl_shape else f * n for f in (w, z)]
    return 2 * sum(
        factor * ufl.inner(side.law(slopes[0]), slopes[1])
        for side, factor in zip(sides, factors, strict=True)
    )


def _is_uniform(f: Expr) -> bool:
    return ufl.checks.is_cellwise_constant(f) or not ufl.domain.extract_domains(f)
