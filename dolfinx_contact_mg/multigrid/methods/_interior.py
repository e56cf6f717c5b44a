"""Mehrotra's interior-point method, which finds an active set where the cycles stagnate."""

from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ...algebra._operator import Indefinite
from ...algebra._parallel import allreduce
from ...algebra._sparse import CompactMatrix, short_rows, squares
from .._cycle import Cycle
from .._options import MethodOptions
from .._quadratic_problem import QuadraticProblem
from ._correction import Correction, Product
from ._mehrotra import mehrotra_step

_MOST_STEPS = 40
# It ends when slacks times multipliers have fallen to this share of the work that the load does.
_GAP = 1e-8
_REDUCTION, _MOST_CG_STEPS = 1e-2, 20


class InteriorStart:
    """One step follows the central path to its end, and then solves for that active set.

    If that does not lower the energy, the iterate stays as it was. Its use is collective.
    """

    rate = None

    def __init__(self, model: QuadraticProblem, options: MethodOptions) -> None:
        self._model, self._correction = model, Correction(model, Cycle(options.cycle))
        self._rows, self._limits = model.term.inequalities(model)
        self._B = CompactMatrix(self._rows, model.layout)
        self._count = float(allreduce(model.comm, len(self._limits)))

    @property
    def cycles(self) -> int:
        return self._correction.cycles

    def step(self) -> float:
        model, term, B = self._model, self._model.term, self._B
        if not self._count:
            return 0.0
        step, slack = np.zeros_like(model.x), self._limits - B.times(model.x[B.dofs])
        term.activate(model, model.x, np.zeros(len(slack), bool))
        if model.motions:
            model.motions.support_at(slice(None))
        active = self._follow_path(step, slack)
        term.activate(model, x := model.x + step, active)
        if model.motions:
            term.move_rigid_bodies(x, model.motions)
            term.truncate(model.level, x)
        x += self._solve(self._residual(x - model.x), model.matrix.multiply, _REDUCTION**2)
        term.project(x)
        residual = self._residual(x - model.x)
        gain = float(allreduce(model.comm, (x - model.x) @ (model.residual + residual))) / 2
        if not gain > 0:
            return 0.0
        model.x[:], model.residual[:] = x, residual
        return gain

    def _follow_path(self, step: NDArray, slack: NDArray) -> NDArray:
        """Move `step` to near the solution, and return a mask of the active inequalities."""
        model, B, comm = self._model, self._B, self._model.comm
        length, work = self._scales(slack)
        if not (length > 0 and work > 0):
            return slack <= 0
        pair = np.array([s := np.maximum(slack, length), work / self._count / s])
        forces, before = model.residual.copy(), pair[0] / pair[1]
        # The path also ends where its stiff rows defeat the factorisation by rounding.
        with model.level.restored() as restore, suppress(Indefinite):
            for _ in range(_MOST_STEPS):
                gap, done = allreduce(comm, [pair[0] @ pair[1], (model.x + step) @ model.rhs])
                if gap < _GAP * min(work, abs(done)):
                    break
                model.level.add(
                    squares(self._rows, pair[1] / pair[0], model.layout, model.block_size)
                )
                defect, before = slack - B.times(step[B.dofs]) - pair[0], pair[0] / pair[1]
                dx, change = mehrotra_step(comm, pair, partial(self._newton, forces, defect, pair))
                step += dx
                pair += change
                restore()
                forces = self._residual(step)
        # On the path's last leg the slack of an active row falls faster than its multiplier.
        return pair[0] / pair[1] < before

    def _scales(self, slack: NDArray) -> tuple[float, float]:
        """Return a length and an energy, from the solution without obstacles if there is one."""
        model, B = self._model, self._B
        step = np.zeros_like(model.x)
        if not model.motions:
            step = self._solve(model.residual, model.matrix.multiply, _REDUCTION)
        overlap = (B.times(step[B.dofs]) - slack).max(initial=0)
        size = np.abs(B.times(model.x[B.dofs])).max(initial=0) if model.motions else 0.0
        work = abs(allreduce(model.comm, model.x @ model.rhs)) if model.motions else 0.0
        length = allreduce(model.comm, max(overlap, size), MPI.MAX)
        return float(length), float(work + allreduce(model.comm, step @ model.residual))

    def _newton(
        self, forces: NDArray, defect: NDArray, pair: NDArray, products: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the changes of x and of the slacks that aim at these `products`."""
        B, weights, rhs = self._B, pair[1] / pair[0], forces.copy()
        rhs[B.dofs] -= B.transposed(products / pair[0] - weights * defect)
        left_out = weights * ~short_rows(self._rows)

        def multiply(x: NDArray, result: NDArray) -> None:
            self._model.level.matrix.multiply(x, result)
            result[B.dofs] += B.transposed(left_out * B.times(x[B.dofs]))

        dx = self._solve(rhs, multiply, _REDUCTION)
        return dx, defect - B.times(dx[B.dofs])

    def _solve(self, rhs: NDArray, multiply: Product, reduction: float) -> NDArray:
        return self._correction.by_cg(rhs, multiply, reduction, _MOST_CG_STEPS)

    def _residual(self, step: NDArray) -> NDArray:
        self._model.matrix.residual(self._model.residual, step, result := np.empty_like(step))
        return result
