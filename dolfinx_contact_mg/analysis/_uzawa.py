"""Uzawa's iteration on a pressure, around contact solves that see a compressible body."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._anderson import Anderson
from ..algebra._parallel import allreduce
from ..assembly._pressure_blocks import Blocks
from ..multigrid._report import ConvergenceError
from ..multigrid.bases._frames import Basis
from ..multigrid.petsc._solver import SnesSolver, System
import os
_DEPTH = int(os.environ.get("DEPTH", 20))
# Each step on the way cuts the residual of its contact problem to this share.
_REDUCTION = float(os.environ.get("RED", 0.3))
_MOST_STEPS = 400
DEBUG = os.environ.get("DBG")


class Uzawa:
    """Solves ``rows u + own p = load`` for `p`, in place, while a solver improves u. Collective."""

    def __init__(self, blocks: Blocks, load: NDArray, p: NDArray, origin: NDArray, fixed: NDArray) -> None:
        self._blocks, self._load, self.p, self.origin = blocks, load, p, origin
        self._comm = blocks.rows.layout.comm

    def forces(self) -> NDArray:
        return self._blocks.forces.transposed(self.p)

    def solve(self, solver: SnesSolver, x: NDArray, system: System, basis: Basis) -> NDArray:
        blocks, p, comm = self._blocks, self.p, self._comm
        anderson, reduction = Anderson(comm, _DEPTH), _REDUCTION
        tolerance = 10 * solver.petsc.rtol
        vector, product = system.matrix.createVecs()
        diagonal = np.where(blocks.free, blocks.schur.rows.diagonal(blocks.schur.layout.first), np.inf)
        for count in range(_MOST_STEPS):
            forces = blocks.forces.transposed(p) * ~system.fixed.ravel()
            basis.transform_load(forces)
            before = x.copy()
            residual = solver.solve(x, system._replace(rhs=system.rhs - forces, reduction=reduction))
            basis.to_cartesian(u := x.copy())
            defect = blocks.product(u, p) - self._load
            defect *= blocks.scales * blocks.free
            change = self._inverse(defect, diagonal)
            vector.array[:] = step = x - before
            system.matrix.mult(vector, product)
            mixed = anderson.mix(np.append(x, p + change), np.append(step, change), np.append(product.array_r, defect))
            new_x, new_p = np.split(mixed, [len(x)])
            floor = 1e-3 * blocks.forces.times(np.abs(u), absolute=True) / diagonal
            sizes = allreduce(comm, [np.abs(v).max(initial=0) for v in (new_x - x, x, new_p - p, p, floor, change)], MPI.MAX)
            size = max(sizes[0] / (sizes[1] or 1), sizes[2] / (max(sizes[3:5]) or 1))
            if DEBUG: print(count, solver.report.cycles, f"{sizes[0]/sizes[1]:.1e} {size:.1e} plain {sizes[5]/max(sizes[3:5]):.1e} en {step@product.array_r:.1e} {change@defect:.1e}", solver.report.remedies)
            if size <= tolerance:
                if not reduction:
                    return residual
                reduction = 0.0
            x[:], p[:] = new_x, new_p
        raise ConvergenceError("The pressure did not converge.")

    def _inverse(self, defect, diagonal):
        schur, comm = self._blocks.schur, self._comm
        x, r, d, last = np.zeros_like(defect), defect.copy(), np.zeros_like(defect), np.inf
        for k in range(50):
            z = r / diagonal
            size = float(allreduce(comm, z @ r))
            first = size if not k else first
            if size <= 1e-6 * first:
                break
            d, last = z + size / last * d, size
            q = schur.times(d)
            a = size / float(allreduce(comm, d @ q))
            x += a * d
            r -= a * q
        return x
