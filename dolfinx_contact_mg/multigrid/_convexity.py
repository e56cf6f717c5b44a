"""Least eigenvalues: how much of one matrix another can take, and whether a state is stable."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import allreduce
from ..algebra._sparse import ScalarMatrix
from ._cycle import Cycle
from ._options import CycleOptions
from .levels._level import Level
from .levels._stress import StressLevel

_MOST_STEPS = 60
# The change at which an eigenvalue has settled, and that at which its sign has.
_SETTLED, _SIGNED = 2e-3, 0.1
# A smaller eigenvalue against the diagonal may be rounding error.
_ROUNDING = 1e-13

type Product = Callable[[NDArray, NDArray], None]


def convexity_limit(top: StressLevel, B: PETSc.Mat, fixed: NDArray, *, finest: bool) -> float:
    """Return the c at which F + c B turns indefinite, where F is the finest matrix. Collective.

    It is -1 over the lowest eigenvalue of B against F, found from level to level. Unless `finest`,
    the last level is extrapolated to.
    """
    top.truncate(fixed)
    levels, matrices = [top], [B]
    while below := levels[0].below:
        levels[0].build_below()
        matrices.insert(0, levels[0].project(matrices[0]))
        levels.insert(0, below)
    values, x = [], np.zeros(levels[0].matrix.dofs)
    for index, level in enumerate(levels if finest else levels[:-1]):
        if index:
            level.transfer.prolong(x, x := np.empty(level.matrix.dofs))
        # A coarse level may lack the lowest mode altogether.
        noise = np.random.default_rng(level.matrix.comm.rank).normal(size=len(x))
        noise /= np.sqrt(
            level.matrix.layout.size * np.where(level.magnitudes > 0, level.magnitudes, np.inf)
        )
        x = np.where(level.mask, 0.0, x + 0.01 * noise)
        value, x = _lowest(level, level.matrix.multiply, ScalarMatrix(matrices[index]).multiply, x)
        values.append(-value)
    if not finest:
        values.append(values[-1] * max(1.0, values[-1] / max(values[-2], 0.5 * values[-1], 1e-300)))
    return 1 / values[-1] if values[-1] > 0 else np.inf


def negative_mode(
    level: Level, multiply: Product, held: NDArray, start: NDArray | None = None
) -> NDArray | None:
    """Return a direction in which a matrix curves down, if there is one. Collective.

    It is zero at the mask `held`. The levels hold that matrix or a stiffer one, or else one whose
    own such direction is the `start`.
    """

    def weigh(vector: NDArray, result: NDArray) -> None:
        np.multiply(level.magnitudes, vector, out=result)

    level.truncate(np.flatnonzero(held))
    value = -np.inf
    if start is None:
        noise = np.random.default_rng(level.matrix.comm.rank).normal(size=len(held))
        noise *= ~held * np.sqrt(level.magnitudes)
        start = Cycle(CycleOptions(2)).precondition(level, noise)
        value, start = _lowest(level, weigh, multiply, start, _SIGNED)
    if value < -_ROUNDING:  # A rough mode has stiff parts, which would cut short a step along it.
        value, start = _lowest(level, weigh, multiply, start)
    return start if value < -_ROUNDING else None


def _lowest(
    level: Level, F: Product, B: Product, x: NDArray, tolerance: float = _SETTLED
) -> tuple[float, NDArray]:
    """Run the locally optimal preconditioned conjugate gradient method for one eigenvalue."""
    cycle, comm = Cycle(CycleOptions(2)), level.matrix.comm

    def with_products(vector: NDArray) -> NDArray:
        result = np.array([vector] * 3)
        F(vector, result[1])
        B(vector, result[2])
        return result

    basis, value, calm = np.array([with_products(x)]), 0.0, 0
    for _ in range(_MOST_STEPS):
        grams = allreduce(comm, [basis[:, 0] @ basis[:, k].T for k in (1, 2)])
        scale = np.maximum(grams[0].diagonal(), 1e-300) ** -0.5
        sizes, axes = np.linalg.eigh(scale[:, None] * grams[0] * scale)
        axes = scale[:, None] * axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
        if not axes.size:
            break
        lowest, mixtures = np.linalg.eigh(axes.T @ grams[1] @ axes)
        weights = axes @ mixtures[:, 0]
        best, step = np.tensordot(weights, basis, 1), np.tensordot(weights[1:], basis[1:], 1)
        calm = calm + 1 if abs(lowest[0] - value) <= tolerance * abs(lowest[0]) else 0
        value, x = float(lowest[0]), best[0]
        if calm == 2:
            break
        defect = np.where(level.mask[: len(x)], 0.0, best[2] - value * best[1])
        basis = np.array([best, with_products(cycle.precondition(level, defect)), step])
    return value, x
