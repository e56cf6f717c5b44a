"""Material laws, in UFL alone."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import ufl

from ..forms._elasticity import Expr, Lame, padded


class Response(NamedTuple):
    """What a material does at a displacement gradient. Tensors are 3 by 3.

    Attributes:
        stress: The stress that does work on the gradient: under finite strain, Piola's first.
        state: The new value of each of the law's state variables.
        energy: The energy density whose derivative the stress is, if there is one.
        strain: The strain to report, if it is not that of the gradient.
    """

    stress: Expr
    state: Mapping[str, Expr] = {}
    energy: Expr | None = None
    strain: Expr | None = None


class MaterialLaw:
    """Gives the stress and the new state from the gradient and the old state.

    Attributes:
        state: The shape of each state variable. They live at quadrature points, and start at zero.
        is_linear: Whether the stress is linear in the gradient alone.
    """

    state: Mapping[str, tuple[int, ...]] = {}
    is_linear = False

    def response(self, gradient: Expr, old: Mapping[str, Expr]) -> Response:
        raise NotImplementedError


class Hooke(MaterialLaw):
    is_linear = True

    def __init__(self, lame: Lame) -> None:
        self._lame = lame

    def response(self, gradient: Expr, old: Mapping[str, Expr]) -> Response:
        if not self._lame.plane_stress:
            return Response(self._lame.of_gradient(gradient))
        in_plane = ufl.as_matrix([[gradient[a, b] for b in (0, 1)] for a in (0, 1)])
        stress = self._lame.of_gradient(in_plane)
        return Response(padded(stress), strain=self._lame.whole_strain(in_plane, stress))


class Hyperelastic(MaterialLaw):
    """A material with an energy `density` of the deformation gradient."""

    def __init__(self, density: Callable[[Expr], Expr]) -> None:
        self._density = density

    def response(self, gradient: Expr, old: Mapping[str, Expr]) -> Response:
        F = ufl.variable(ufl.Identity(3) + gradient)
        energy = self._density(ufl.Identity(3) + gradient)
        return Response(ufl.diff(self._density(F), F), energy=energy)
