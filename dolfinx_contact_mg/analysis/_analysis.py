"""The one loop. Read this file first.

    read all parts -> increments -> Newton -> linearise -> multigrid -> recover -> check

A linear problem goes round once. The public classes only choose the parts.
"""

from dataclasses import replace
from typing import cast

from numpy.typing import NDArray

from ..algebra._petsc import unwrapped_errors
from ..algebra._warn import warn
from ..multigrid._report import Report
from ..results._checks import CHECKS
from ..results._result import Result
from ._formulation import Formulation
from ._primal import PrimalFormulation
from .nonlinear._continuation import Continuation
from .nonlinear._linearisations import Linearisations


class Analysis:
    """Solves a `formulation`, and keeps the `result` of the last success. Its use is collective."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation
        self.result: Result | None = None
        self._accepted: list[NDArray] = []
        self._nonlinear = (
            None if formulation.is_linear else Linearisations(cast(PrimalFormulation, formulation))
        )

    def solve(self) -> Result:
        """Solve with the parts' present values. After an error, the unknown is as it was."""
        formulation, solver, before = self.formulation, self.formulation.solver, self._values()
        solver.report = Report()
        try:
            with unwrapped_errors(), solver.status.shown():
                for part in formulation.parts:
                    part.begin()
                x = formulation.first_iterate()
                if self._nonlinear is None:
                    x = formulation.solve_linearised(x)
                else:
                    x = Continuation(self._nonlinear, x).solve()
                result = formulation.recover(x)
        except BaseException:
            self._restore(before)
            raise
        self._accepted = self._accepted or before
        self.result, solver.report = result, replace(solver.report, summary=result.summary())
        for check in CHECKS:
            for message in check(result):
                warn(message)
        return result

    def commit(self) -> None:
        """Accept the last solution as the state from which the next increment starts."""
        self._accepted = self._values()
        for part in self.formulation.parts:
            part.commit()

    def rollback(self) -> None:
        """Return to the last accepted state. There is no result until the next solve."""
        if self._accepted:
            self._restore(self._accepted)
        self.result = None
        for part in self.formulation.parts:
            part.rollback()

    def _values(self) -> list[NDArray]:
        return [function.x.array.copy() for function in self.formulation.functions]

    def _restore(self, values: list[NDArray]) -> None:
        for function, array in zip(self.formulation.functions, values, strict=True):
            function.x.array[:] = array
