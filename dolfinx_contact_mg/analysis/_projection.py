"""Rows without pivots stay rows, onto which the solver projects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..algebra._cache import Cached
from ..algebra._parallel import allreduce, any_rank, raise_if_any
from ..constraints._rigid_body_modes import support
from ..constraints._rows import RowForces, Rows
from ..constraints._stacked import StackedRows
from ..multigrid.bases._frames import Frames
from ..multigrid.levels._aggregation import null_space
from ..multigrid.petsc._ksp import KspSolver
from ..multigrid.petsc._solver import SnesSolver, System
from ..multigrid.terms._bounds import BoundsTerm
from ..multigrid.terms._linear_rows import LinearRows
from ..multigrid.terms._projection import OneSidedRows
from ..unfitted._round_bodies import freed
from ._discretisation import Discretisation, Linearisation

ONLY_EQUALITIES = (
    "LinearProblem takes only equalities. Use ContactProblem for contact, bounds and other "
    "inequalities."
)


class RowProjection:
    """Solves in the Cartesian basis, with no friction. Its use is collective."""

    def __init__(self, discretisation: Discretisation, solver: SnesSolver | KspSolver) -> None:
        self._discretisation, self._solver = discretisation, solver
        self._comm, self.term = discretisation.spaces.comm, Cached[LinearRows]()

    def solve(self, blocks: Sequence[Rows], problem: Linearisation, x: NDArray) -> list[RowForces]:
        """Improve `x` in place, and return the forces of the `blocks`."""
        discretisation, at, comm = self._discretisation, problem.at, self._comm
        discretisation.levels.basis, discretisation.levels.seldom_changes = None, True
        matrix, layout, fixed = discretisation.matrix(at), at.spaces.layout, at.fixed.ravel()
        load, offset = problem.load()
        motions = np.concatenate([np.empty((0, len(x))), *discretisation.floating_bodies()])
        blocks = [
            replace(rows, matrix=freed(rows.as_matrix(layout), motions, layout))
            if rows.is_approximate and len(motions)
            else rows
            for rows in blocks
        ]
        stacked = StackedRows(layout, blocks, fixed, at.prescribed.ravel())
        # Rows may couple the bodies, so these are supported together.
        rest = support(comm, load := load.copy(), stacked, [motions] * bool(len(motions)))
        rest = rest if problem.origin is None else problem.origin
        matrix.setNullSpace(null_space(matrix, motions))
        if problem.origin is not None or any_rank(comm, x[~fixed].any()):
            x -= rest
        free = BoundsTerm.on(np.empty(0, int), 0, 0, len(x), 1)
        system = System(matrix, load, free, at.fixed, offset - float(allreduce(comm, load @ rest)))
        multipliers = self._minimise(problem, x, system, stacked.shifted(rest))
        x += rest
        parts = stacked.by_block(stacked.shared(x, multipliers))
        return [rows.frictionless(part) for rows, part in zip(blocks, parts, strict=True)]

    def _minimise(
        self, problem: Linearisation, x: NDArray, system: System, conditions: OneSidedRows
    ) -> NDArray:
        """Improve `x` in place, and return the multipliers of the `conditions`."""
        if isinstance(solver := self._solver, SnesSolver):
            term = self._term_of(system, conditions, solver.options.prefix)
            problem.minimise(solver, x, system._replace(term=term), Frames.none(1))
            return term.multipliers
        raise_if_any(self._comm, not conditions.equal.all(), ONLY_EQUALITIES + solver.objection)
        if any_rank(self._comm, len(conditions.limits)):
            return solver.solve_within(self._term_of(system, conditions, ""), x, system)
        solver.solve(x, system)
        return np.empty(0)

    def _term_of(self, system: System, conditions: OneSidedRows, prefix: str) -> LinearRows:
        rows, version = conditions.rows, self._discretisation.assembler.version
        inputs = [version, rows.indptr, rows.indices, rows.data, conditions.equal]
        term = self.term.get(
            self._comm, inputs, lambda: LinearRows(system.matrix, conditions, prefix)
        )
        term.use(conditions)
        return term
