"""The dual mixed formulation of an `ElasticBody`."""

import ufl
from numpy.typing import NDArray

from ..algebra._parallel import total
from ..forms._stress_based import Unknowns, dual_bilinear_form, dual_linear_form
from ..multigrid.methods._recipes import DUAL
from ._formulation import StressProblem


class DualProblem(StressProblem):
    """Solves for a stress in exact equilibrium, on triangles or tetrahedra. Collective.

    The stress rows are Raviart-Thomas elements with linear tractions. The displacement is linear
    and discontinuous, and a continuous linear rotation imposes symmetry weakly.

    Args:
        body: The body. Its material may be incompressible.
        u: The Function for the displacement, a vector of ``("DG", 1)``; by default a new one.
        initial_guess: Where the first solve starts: a solved problem of the same class, or a
            displacement Function, on this or a coarser mesh of the hierarchy. Only a problem
            brings a stress along.
        petsc_options_prefix: The prefix of the solver's options, by default ``contact_``.
        petsc_options: Options for the solver, without the prefix.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`.
    """

    _degree = 2
    _recipe = DUAL

    def forms(self) -> tuple[ufl.Form, ufl.Form]:
        """Return the bilinear and the linear form. A subclass may add terms to them.

        ``ufl.split`` of ``a.arguments()`` gives the stress rows, displacement and rotation.
        """
        w, z = (Unknowns.of(kind(self._space)) for kind in (ufl.TrialFunction, ufl.TestFunction))
        data, target = self._body, Unknowns.of(self._target).facet_values
        return dual_bilinear_form(w, z, data.material.lame), dual_linear_form(
            z, data.body_force, target
        )

    def _body_load(self, tractions: NDArray) -> NDArray:
        """The load's work along each unit translation is the force, with the opposite sign."""
        basis = self._top.fields[1].basis
        one = basis.interpolation_matrix.sum(axis=1)
        cells = self._body.mesh.topology.index_map(self._dim).size_local
        dofs = self._space.sub(self._dim).dofmap.list[:cells]
        return -total(self._comm, one @ self._load[dofs].sum(axis=0).reshape(-1, self._dim))
