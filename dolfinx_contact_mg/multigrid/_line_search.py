"""Searches that lower the energy and keep the iterate between its bounds."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from .._parallel import total
from ._box import Box
from ._levels import BaseLevel
from ._operator import INDEFINITE
from .kernels import _vectors
from .kernels._vectors import Pair

# A projected correction that allows only a shorter step than this is mostly a kink.
_SPOILED = 0.5
_TRIAL_LENGTHS = 0.5 ** np.arange(0, 64, 0.5)


def search_line(level: BaseLevel, box: Box, point: Pair, correction: NDArray) -> None:
    """Project a `correction` onto the bounds, and move `point` to the lowest energy along it."""
    (x, residual), comm, product = point, level.matrix.comm, level.work
    wanted = correction[box.dofs]
    below, above = box.room(x)
    projected = np.clip(wanted, below, above)
    correction[box.dofs] = projected
    slope, curvature, clipped = _measure(level, residual, correction, (projected != wanted).any())
    if clipped and slope < _SPOILED * curvature:
        correction[box.dofs] = wanted
        correction *= _best_scale(level, box, point, correction)
        correction[box.dofs] = projected = np.clip(correction[box.dofs], below, above)
        slope, curvature, _ = _measure(level, residual, correction, True)
    if slope > 0:
        longest = float(total(comm, box.longest_step(x, projected), MPI.MIN))
        length = min(slope / curvature if curvature > 0 else 1.0, longest)
        _vectors.advance(length, correction, product, point)
        box.project(x)


def _measure(level: BaseLevel, residual: NDArray, direction: NDArray, flag: object) -> NDArray:
    """Return slope, curvature and whether `flag` holds anywhere. The product goes to `work`."""
    level.matrix.multiply(direction, level.work)
    products = _vectors.line_products(direction, level.work, residual)
    result = total(level.matrix.comm, [*products, flag])
    _require_convexity(level, direction, result[1])
    return result


def _require_convexity(level: BaseLevel, direction: NDArray, curvature: float) -> None:
    if curvature < 0 and level.must_be_convex:
        scale = total(level.matrix.comm, level.magnitudes @ direction**2)
        if curvature < -1e-10 * scale:
            raise ValueError(INDEFINITE)


def _best_scale(level: BaseLevel, box: Box, point: Pair, correction: NDArray) -> float:
    """Return the factor for `correction` after which its projection has about the least energy.

    Shortening it before the projection lets nodes reach the obstacle; shortening it after does
    not. A floating body needs this, as its correction is a huge rigid motion.
    """
    x, residual = point
    slope, curvature, _ = _measure(level, residual, correction, False)
    wanted, (below, above) = correction[box.dofs], box.room(x)
    blocked = (wanted < below) | (wanted > above)
    dofs, reach = box.dofs[blocked], np.clip(wanted, below, above)[blocked] / wanted[blocked]
    order = np.argsort(reach)
    dofs, reach = dofs[order], reach[order]
    # A dof that reaches its bound at length s loses (t - s) c at length t. Each loss is taken to
    # act alone, so the energy it costs is a quadratic in t, summed over the dofs with s < t.
    c = correction[dofs]
    force, push, spring = (
        residual[dofs] * c,
        level.work[dofs] * c,
        level.magnitudes[dofs] * c**2 / 2,
    )
    terms = [(spring * reach - force) * reach, force + (push - 2 * spring) * reach, spring - push]
    sums = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))
    t = _TRIAL_LENGTHS
    constant, linear, quadratic = total(level.matrix.comm, sums[:, np.searchsorted(reach, t)])
    energies = constant + t * (linear - slope) + t**2 * (quadratic + max(curvature, 0) / 2)
    return float(t[np.argmin(energies)])


class PlaneSearch:
    """Minimises over the last two steps, as conjugate gradients would, and follows the energy."""

    def __init__(self, level: BaseLevel, box: Box, point: Pair) -> None:
        self._level, self._box, self._point = level, box, point
        self._start = point[0].copy(), point[1].copy()
        self._previous = np.zeros_like(point[0]), np.zeros_like(point[0])

    def finish_step(self, *, search: bool) -> float:
        """Close the step that led to the present point. Return how much it lowered the energy."""
        box, comm, x = self._box, self._level.matrix.comm, self._point[0]
        steps = np.array([x[box.dofs] - self._start[0][box.dofs], self._previous[0][box.dofs]])
        below, above = box.room(x)
        moves_active = (steps[:, (below >= 0) | (above <= 0)] != 0).any(axis=1)
        products = _vectors.plane_products(self._point, self._start, self._previous)
        sr, pr, sas, sap, pap, *blocked = total(comm, [*products, *moves_active])
        if sas < 0:
            self._level.matrix.multiply(step := x - self._start[0], self._level.work)
            _require_convexity(self._level, step, float(total(comm, step @ self._level.work)))
        a = b = 0.0
        if search and not blocked[0] and sas > 0:
            a = sr / sas
            if (
                not blocked[1]
                and pap > 0
                and (determinant := sas * pap - sap**2) > 1e-6 * sas * pap
            ):
                a, b = (sr * pap - pr * sap) / determinant, (pr * sas - sr * sap) / determinant
            longest = total(comm, box.longest_step(x, a * steps[0] + b * steps[1]), MPI.MIN)
            a, b = (float(factor * np.minimum(longest, 1.0)) for factor in (a, b))
        _vectors.advance_in_plane(a, b, self._point, self._start, self._previous)
        box.project(x)
        self._start[0][box.dofs] = x[box.dofs]
        gain = a * sr + b * pr - (a * a * sas + 2 * a * b * sap + b * b * pap) / 2
        return float(sr + sas / 2 + gain)
