"""One solve in a basis in which all conditions act on single nodes."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import anywhere, total
from ..algebra._petsc import communicator
from ..constraints._nodal_frames import NodalConstraints
from ..constraints._rigid_body_modes import support
from ..contact._contact import HalfSpaces
from ..contact._friction_laws import Roughness, RoughObstacles
from ..contact._sliding import Grip
from ..multigrid._box import Box
from ..multigrid.bases._frames import Basis
from ..multigrid.levels._aggregation import null_space
from ..multigrid.petsc._solver import SnesSolver, System
from ..multigrid.terms._friction import SLIDES, Friction

# A floating body that slips this many times its own size will not stop.
_RUNAWAY = 1e4


@dataclass
class NodalSolve:
    """Solves under `constraints`, made of `contacts` with their `roughness`. Collective.

    `size` is that of the body. If there is an `origin`, the matrix and the load are those of the
    step from it.
    """

    solver: SnesSolver
    constraints: NodalConstraints
    contacts: Sequence[HalfSpaces]
    roughness: Sequence[Roughness]
    size: float
    origin: NDArray | None = None

    def run(
        self,
        basis: Basis,
        matrix: PETSc.Mat,
        bodies: Sequence[NDArray],
        loading: tuple[NDArray, NDArray, float],
        solution: NDArray,
    ) -> tuple[list[Grip], NDArray]:
        """Improve the Cartesian `solution` in place. Return the contacts' forces, and the residual.

        The `matrix` and the motions of the floating `bodies` are given in the `basis`. `loading` is
        the Cartesian load, the mask of the Dirichlet dofs, and their energy.
        """
        (load, fixed, offset), constraints, comm = loading, self.constraints, communicator(matrix)
        basis.transform_load(rhs := load.copy())
        basis.from_cartesian(solution)
        box = near = Box(constraints.lower.ravel(), constraints.upper.ravel(), fixed.shape[1])
        rough, rest = self._rough(comm), np.zeros(len(rhs))
        matrix.setNullSpace(null_space(matrix, np.concatenate([np.empty((0, len(rhs))), *bodies])))
        if bodies:
            # A body may fall much farther than it deforms, which would cost digits.
            rest = self._support(comm, rhs, rough, bodies)
        if self.origin is not None:
            basis.from_cartesian(rest := self.origin.copy())
        if shifted := bool(bodies) or self.origin is not None:
            offset -= float(total(comm, rhs @ rest))
            near = Box(box.limits.lower - rest, box.limits.upper - rest, fixed.shape[1])
            if self.origin is not None or anywhere(comm, solution[~fixed.ravel()].any()):
                solution -= rest
        runaway = _RUNAWAY * self.size if bodies else np.inf
        friction = Friction(near, rough.nodes, rough.laws(rest), runaway) if rough else None
        residual = self.solver.solve(solution, System(matrix, rhs, friction or near, fixed, offset))
        grips = smooth(self.contacts, [np.empty(0)] * len(self.contacts))
        if rough and friction:
            residual.reshape(fixed.shape)[rough.nodes] -= friction.shear.sum(axis=1)
            shears = rough.by_contact(friction.shear, friction.stuck(solution))
            grips = [Grip(np.empty(0), *pair) for pair in shears]
        if shifted:
            on_lower, on_upper = solution <= near.limits.lower, solution >= near.limits.upper
            solution[:] = np.select([on_lower, on_upper], box.limits[1:], solution + rest)
            box.project(solution)
        forces = constraints.normal_forces(solution, residual)
        basis.to_cartesian(solution)
        pairs = zip(grips, forces, strict=True)
        return [grip._replace(pressing=force) for grip, force in pairs], residual

    def _rough(self, comm: MPI.Intracomm) -> RoughObstacles | None:
        pairs = zip(self.contacts, self.roughness, strict=True)
        nodes = [part.nodes[(r.friction > 0) & (r.limits > 0)] for part, r in pairs]
        counts = np.unique(np.concatenate([np.empty(0, int), *nodes]), return_counts=True)[1]
        if most := int(total(comm, counts.max(initial=0), MPI.MAX)):
            return RoughObstacles(self.constraints, self.contacts, self.roughness, most)
        return None

    def _support(
        self,
        comm: MPI.Intracomm,
        rhs: NDArray,
        rough: RoughObstacles | None,
        bodies: Sequence[NDArray],
    ) -> NDArray:
        if rough is None:
            return support(comm, rhs, self.constraints, bodies)
        try:
            return support(comm, rhs, rough, bodies)
        except ValueError:
            raise ValueError(f"{SLIDES} Or the load pulls the body off its only support.") from None


def smooth(contacts: Sequence[HalfSpaces], forces: Sequence[NDArray]) -> list[Grip]:
    """Return the grips of contacts that have these normal forces, and no friction."""
    return [
        Grip(force, np.zeros(part.normals.shape), np.zeros(len(part.nodes), bool))
        for part, force in zip(contacts, forces, strict=True)
    ]
