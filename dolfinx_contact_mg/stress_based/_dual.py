"""The dual mixed formulation of an `ElasticBody`."""

import ufl
from numpy.typing import NDArray

from ..algebra._parallel import allreduce
from ..forms._stress_based import Unknowns, dual_bilinear_form, dual_linear_form
from ..multigrid.methods._recipes import DUAL
from ._formulation import StressFormulation


class DualFormulation(StressFormulation):
    name, _degree = "DualProblem", 2
    _recipe = DUAL

    def forms(self) -> tuple[ufl.Form, ufl.Form]:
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
        return -allreduce(self._comm, one @ self._load[dofs].sum(axis=0).reshape(-1, self._dim))
