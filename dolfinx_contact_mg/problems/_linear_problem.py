"""Linear problems in the user's own UFL."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import anywhere, refuse
from ..constraints._linear import Equality, LinearConstraint
from ..hierarchy._hierarchy import MeshHierarchy
from ..multigrid._report import Report
from ..multigrid.levels._nodal_level import NodalCoarsening
from ..multigrid.petsc._ksp import KspSolver
from ..multigrid.petsc._solver import System
from ..multigrid.terms._projection import Conditions
from ._form_problem import FormProblem

_ONLY_EQUALITIES = (
    "LinearProblem takes only equalities. Use ContactProblem for contact, bounds and other "
    "inequalities."
)


class LinearProblem(FormProblem):
    """Solves ``a(u, v) = L(v)`` by CG with multigrid, on fitted or cut spaces. Collective.

    Its `solver` is a KSP, and the residuals in its `report` are the KSP's own.

    Args:
        a: A symmetric positive semidefinite bilinear form, on a Lagrange space of degree 1 or 2 or
            on a ``ufl.MixedFunctionSpace`` of such.
        L: The linear form, or None for no load.
        constraints: Any number of `Equality`, and of `LinearConstraint` with equal bounds.
        bcs: Dirichlet conditions.
        hierarchy: The meshes. With None, those of a `CutDomain` serve, or GAMG makes the levels.
        u: The Function for the solution, or a list for a mixed space; by default new ones.
        petsc_options_prefix: The prefix of the solver's options, by default ``linear_``.
        petsc_options: Options for the KSP, without the prefix.
        form_compiler_options: Passed to `dolfinx.fem.form`.
        jit_options: Passed to `dolfinx.fem.form`.
        entity_maps: Passed to `dolfinx.fem.form`. Those of a `CutDomain` are found by themselves.

    Raises:
        ValueError: On all ranks, if the input is wrong.
    """

    _solver: KspSolver

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form | None,
        *,
        constraints: Sequence[Equality | LinearConstraint] = (),
        bcs: Sequence[fem.DirichletBC] | None = None,
        hierarchy: MeshHierarchy | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        petsc_options_prefix: str = "linear_",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        super().__init__(
            a,
            L,
            constraints,
            bcs,
            hierarchy,
            u,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        if not all(isinstance(item, Equality | LinearConstraint) for item in self._constraints):
            raise ValueError(_ONLY_EQUALITIES)
        near_cut = self._spaces.near_cut()
        self._levels = NodalCoarsening(
            self._prolongations, seldom_changes=True, hard_nodes=near_cut
        )
        self._solver = KspSolver(
            self._assembler.matrix,
            self._levels,
            4 if anywhere(self._comm, near_cut.any()) else 3,
            petsc_options_prefix,
            petsc_options,
        )

    def solve(self) -> fem.Function | list[fem.Function]:
        """Solve with the present values of all coefficients and constraints.

        Returns:
            The solution `u`, a list for a mixed space. If an error is raised, it is as it was.

        Raises:
            ValueError: If the input is wrong, or no solution exists.
            ConvergenceError: If the solver does not converge.
        """
        self._solver.report = Report()
        self._solve_with_rows(None, [])
        return self._u

    def _minimise(self, x: NDArray, system: System, conditions: Conditions) -> NDArray:
        refuse(self._comm, not conditions.equal.all(), _ONLY_EQUALITIES + self._solver.objection)
        if anywhere(self._comm, len(conditions.limits)):
            return self._solver.solve_within(
                self._term_of(system.matrix, conditions, ""), x, system
            )
        self._solver.solve(x, system)
        return np.empty(0)
