"""The one driver: linearise, start, step, stop."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import anywhere, refuse
from ..algebra._petsc import logged, modes_of
from ..algebra._sparse import ScalarMatrix
from ._model import Model
from ._parts import Coarsening, Energy, Method, Term
from ._report import Report
from ._start import start
from ._stopping import Stopping
from .methods._recipes import Recipe

# A nonlinear function's model is worth solving no further than this.
_NEWTON_REDUCTION = 1e-2


class Driver:
    """Solves by a `recipe`'s methods, on the levels of a `coarsening`. Its use is collective."""

    def __init__(self, coarsening: Coarsening, recipe: Recipe) -> None:
        self.coarsening, self.recipe, self.options = coarsening, recipe, recipe.options
        self.report = Report()

    def solve(self, energy: Energy, term: Term, stopping: Stopping) -> None:
        """Move `energy.x` to the minimum of the energy plus the term, and fill the `report`."""
        self.report = Report()
        term.project(energy.x)
        if (residual := energy.residual()) is None:
            return
        model = self._linearise(energy, term, residual)
        nested = self.options.start == "nested"
        stopping.reference = reference = start(model, self._rough if nested else None)
        method = self.recipe.method(model, self.options, stopping.tolerance)
        cycles, residuals, energies, target = 0, [], [model.measure()[1]], 0.0
        while True:
            norm, rounding = model.norm(), False
            # The model's residual is updated, not computed, so only the energy's own may stop.
            if checked := (
                norm <= target or stopping.is_near(norm) or stopping.is_rounding(model, norm)
            ):
                if (residual := energy.residual()) is None:
                    return
                norm = model.norm(residual)
                rounding = not stopping.is_near(norm) and stopping.is_rounding(model, norm)
                if not (rounding or stopping.is_near(norm)):
                    target = _NEWTON_REDUCTION * norm * min(1.0, norm / (reference or norm))
                    model = self._linearise(energy, term, residual)
                    method = self.recipe.method(model, self.options, stopping.tolerance)
            residuals.append(norm / reference if reference else 0.0)
            last = stopping.record(norm, rounding=rounding)
            self.report = Report(stopping.converged, cycles, residuals, energies)
            if last:
                break
            with logged("MMGCycle"):
                before = method.cycles
                energies.append(energies[-1] - method.step())
                cycles += method.cycles - before
        if not checked:  # A user's test ended the solve.
            energy.residual()

    def _rough(self, model: Model) -> Method:
        return self.recipe.method(model, self.options, None)

    def _linearise(self, energy: Energy, term: Term, residual: NDArray) -> Model:
        source, x = energy.matrix(), energy.x
        stiffened = term.stiffened(source)
        level = self.coarsening.levels_of(stiffened, self.options)
        matrix, isolated = level.matrix, level.isolated
        if stiffened is not source:
            matrix, isolated = ScalarMatrix(source), np.setdiff1d(isolated, term.dofs)
        model = Model(
            level, term, np.empty_like(x), x, matrix=matrix, isolated=isolated, residual=residual
        )
        _solve_isolated(model, source)
        matrix.multiply(x, model.rhs)
        model.rhs += residual
        model.rhs[isolated] = 0.0
        model.let_float(modes_of(source, source.getNullSpace()))
        return model


def _solve_isolated(model: Model, source: PETSc.Mat) -> None:
    """Move the dofs whose rows hold only a diagonal, such as Dirichlet dofs, to their values."""
    (x, residual), dofs, limits = model.point, model.isolated, model.term.box.limits
    with np.errstate(divide="ignore", invalid="ignore"):
        step = np.where(residual[dofs] == 0, 0.0, residual[dofs] / model.level.diagonal[dofs])
    values = np.clip(x[dofs] + step, limits.lower[dofs], limits.upper[dofs])
    refuse(
        model.comm,
        not np.isfinite(values).all(),
        "A dof has a load but neither stiffness nor a bound. Check that the bilinear form covers "
        "the whole mesh.",
    )
    if anywhere(model.comm, (values != x[dofs]).any()):
        change = np.zeros_like(x)
        change[dofs], x[dofs] = values - x[dofs], values
        ScalarMatrix(source).residual(residual.copy(), change, residual)
    residual[dofs] = 0.0
