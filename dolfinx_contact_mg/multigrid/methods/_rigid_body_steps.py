"""How the load moves a floating body in a mixed system, until its obstacles stop it."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import allreduce
from .._null_space import unresisted
from .._quadratic_problem import Method, QuadraticProblem
from ..levels._aggregation import orthonormal

# A smaller share of a force, or of a motion, is rounding error.
_NEGLIGIBLE = 1e-9


class RigidBodyLoad(NamedTuple):
    """The `force` along each free rigid motion, and the `rates` at which it closes gaps.

    `rates` has a row for each motion. If `direct`, the gaps are the room of displacement dofs, and
    the rows are the motions themselves. Else the gaps are the multipliers of traction dofs.
    """

    force: NDArray
    rates: NDArray
    direct: bool


def follow_load(
    comm: MPI.Intracomm, force: NDArray, rates: NDArray, room: NDArray, active: NDArray
) -> tuple[NDArray, NDArray]:
    """Follow `force` without moving the `active` values, until those it meets can carry it.

    `room` has the lower and upper bounds on the change of each value. Return the motion, and 1 or
    -1 for the values that have met their upper or lower bound. Collective.
    """
    motion, met = np.zeros_like(force), np.zeros(len(active), int)
    # The dofs are scaled by the stiffness, which must not decide what holds the body.
    lengths = np.linalg.norm(rates, axis=0)
    moved = lengths > 1e-13 * allreduce(comm, lengths.max(initial=0), MPI.MAX)
    units = rates / np.where(moved, lengths, np.inf)
    for _ in force:
        free = unresisted(comm, units[:, active | (met != 0)])
        direction = free @ force @ free
        if (size := np.linalg.norm(direction)) <= _NEGLIGIBLE * np.linalg.norm(force):
            break
        speeds = direction @ rates
        moving = ~active & (met == 0) & (np.abs(direction @ units) > _NEGLIGIBLE * size)
        times = np.full(len(active), np.inf)
        left = np.where(speeds > 0, room[1], room[0]) - motion @ rates
        times[moving] = np.maximum(left[moving] / speeds[moving], 0.0)
        if (time := float(allreduce(comm, times.min(initial=np.inf), MPI.MIN))) == np.inf:
            break
        motion += time * direction
        first = times <= (1 + _NEGLIGIBLE) * time
        met[first] = np.sign(speeds[first])
    return motion, met


class RigidBodySteps:
    """Lets a floating body fall before each step of a `method`. Its use is collective.

    The least-squares functional is linear along a rigid motion, so a cycle, which goes by
    curvature, only stagnates along it.
    """

    rate = None

    def __init__(self, model: QuadraticProblem, method: Method, motions: NDArray) -> None:
        self._model, self._method, self._motions = model, method, motions
        self.cycles, rates = method.cycles, motions[:, model.term.box.dofs]
        self._sliding = orthonormal(model.comm, unresisted(model.comm, rates) @ motions)

    def step(self) -> float:
        model, box, motions = self._model, self._model.term.box, self._motions
        (x, residual), room = model.point, np.array(box.room(model.x))
        # The searches would follow the rounding errors for ever where nothing resists them.
        residual -= allreduce(model.comm, self._sliding @ residual) @ self._sliding
        force, active = allreduce(model.comm, motions @ residual), (room == 0).any(axis=0)
        motion, met = follow_load(model.comm, force, motions[:, box.dofs], room, active)
        if motion.any():
            start = x.copy()
            x += motion @ motions
            x[box.dofs] = np.select(
                [active, met > 0, met < 0], [start[box.dofs], box.upper, box.lower], x[box.dofs]
            )
            box.project(x)
            model.matrix.residual(residual.copy(), x - start, residual)
        # The method measures its gain from the end of its last step, so it counts the fall too.
        gain = self._method.step()
        self.cycles = self._method.cycles
        return gain
