"""Algebraic levels from PETSc's GAMG."""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .._parallel import Layout, total
from ._matrix import SymmetricMatrix
from ._petsc import as_aij, communicator, from_scipy, logged, shell_matrix, temporary_options
from ._transfer import Transfer

_DEFAULTS = {
    "pc_gamg_coarse_eq_limit": 400,
    # Only GAMG's prolongations are used, so its solvers should cost nothing to set up.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class Aggregation:
    """Coarsens the matrix `fine`, or a Galerkin operator of it, keeping its near null space."""

    def __init__(self, fine: PETSc.Mat, prefix: str) -> None:
        self._fine, self._prefix = fine, prefix

    def prolongations(
        self, matrix: SymmetricMatrix, transfers: Sequence[Transfer]
    ) -> list[PETSc.Mat]:
        """Return levels below `matrix`, which `transfers` reach from the finest. Collective."""
        with logged("MMGAggregate"):
            operator = self._coarse_operator(matrix, transfers) if transfers else as_aij(self._fine)
            pc = PETSc.PC().create(operator.getComm())
            pc.setOptionsPrefix(self._prefix)
            pc.setType("gamg")
            pc.setOperators(operator)
            with temporary_options(self._prefix, _DEFAULTS, override=False):
                pc.setFromOptions()
                pc.setUp()
            result = [pc.getMGInterpolation(index) for index in range(1, pc.getMGLevels())]
            pc.destroy()
            return result

    def _coarse_operator(self, matrix: SymmetricMatrix, transfers: Sequence[Transfer]) -> PETSc.Mat:
        operator = from_scipy(matrix.comm, matrix.to_scipy(), matrix.dofs, matrix.block_size)
        diagonal = operator.getDiagonal()
        diagonal.array[diagonal.array <= 0] = diagonal.max()[1]  # GAMG divides by it.
        operator.setDiagonal(diagonal)
        near = self._fine.getNearNullSpace()
        if near.handle and near.getVecs():
            modes = np.array([vector.array_r for vector in near.getVecs()])
            for transfer in transfers:
                modes = np.array([_fit(transfer, mode) for mode in modes])
            operator.setNearNullSpace(null_space(operator, modes))
        return operator


def orthonormal(comm: MPI.Intracomm, modes: NDArray) -> NDArray:
    """Return an orthonormal basis of the independent rows of `modes`. Collective."""
    for _ in range(2):  # The second pass removes the rounding of the first.
        modes = np.linalg.inv(np.linalg.cholesky(total(comm, modes @ modes.T))) @ modes
    return modes


def null_space(matrix: PETSc.Mat, modes: NDArray) -> PETSc.NullSpace:
    """Return the span of the independent rows of `modes`, in PETSc's form. Collective."""
    if not len(modes):
        return PETSc.NullSpace()
    comm, modes = matrix.getComm(), orthonormal(communicator(matrix), modes)
    vectors = [matrix.createVecRight() for _ in modes]
    for vector, mode in zip(vectors, modes, strict=True):
        vector.array[:] = mode
    return PETSc.NullSpace().create(vectors=vectors, comm=comm)


def _fit(transfer: Transfer, fine: NDArray) -> NDArray:
    """Return the coarse vector whose prolongation is closest to `fine`, by conjugate gradients."""
    comm, work = transfer.halo.layout.comm, np.empty_like(fine)

    def there_and_back(coarse: NDArray) -> NDArray:
        transfer.prolong(result := coarse.copy(), work)
        transfer.restrict(work, result)
        return result

    normal = shell_matrix(Layout(comm, transfer.halo.layout.owned * transfer.width), there_and_back)
    solver = PETSc.KSP().create(comm)
    solver.setOperators(normal)
    solver.setType("cg")
    solver.getPC().setType("none")
    solver.setTolerances(rtol=1e-8, max_it=40)
    result, rhs = normal.createVecs()
    transfer.restrict(fine, rhs.array)
    solver.solve(rhs, result)
    return result.array.copy()
