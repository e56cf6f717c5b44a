"""Integrals over the overlap of two facets.

A facet's position and its basis functions are polynomials of degree 2 in each of two reference
coordinates, given by their nine coefficients. A segment in 2D is drawn out into a strip.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._compile import allocating_kernel, inner_kernel

_NEWTON_STEPS = 12


class Moments(NamedTuple):
    """The integrals of slave functions times slave functions and times the gap, by slave facet,
    and times master functions, by pair."""

    own: NDArray
    gaps: NDArray
    mixed: NDArray


@allocating_kernel
def integrate(
    pairs: NDArray,
    shares: NDArray,
    shapes: tuple[NDArray, NDArray],
    outlines: tuple[NDArray, NDArray],
    axes: NDArray,
    bases: tuple[NDArray, NDArray],
    weights: NDArray,
    rule: tuple[NDArray, NDArray],
    out: Moments,
) -> None:
    """Add `shares` of the moments of `pairs` of facets. Each tuple has the slave's first.

    Both are seen along the last of the slave's `axes`, and the master's outline is clipped to the
    slave's. `weights` is a polynomial factor on each slave facet, and `rule` one for triangles.
    """
    corners, count = outlines[0].shape[1], bases[0].shape[1]
    window, polygon, spare = np.empty((corners, 2)), np.empty((12, 2)), np.empty((12, 2))
    local, powers, values = np.empty((2, 9, 3)), np.empty((2, 9)), np.empty((2, count))
    places, heights, normal = np.empty((2, 2)), np.empty(2), np.empty(2)
    for pair in range(len(pairs)):
        s = pairs[pair, 0]
        local[:], window[:], polygon[:] = 0.0, 0.0, 0.0
        for side in range(2):
            facet, flat = pairs[pair, side], polygon if side else window
            for a in range(3):
                for b in range(3):
                    origin = outlines[0][s, 0, b]
                    for k in range(9):
                        local[side, k, a] += axes[s, a, b] * (
                            shapes[side][facet, k, b] - origin * (k == 0)
                        )
                    for k in range(corners if a < 2 else 0):
                        flat[k, a] += axes[s, a, b] * (outlines[side][facet, k, b] - origin)
        size, places[:] = _clip(window, polygon, spare), 0.4
        for t in range(1, size - 1):
            x1, y1 = polygon[t, 0] - polygon[0, 0], polygon[t, 1] - polygon[0, 1]
            x2, y2 = polygon[t + 1, 0] - polygon[0, 0], polygon[t + 1, 1] - polygon[0, 1]
            for q in range(len(rule[1]) if x1 * y2 != x2 * y1 else 0):
                x = polygon[0, 0] + rule[0][q, 0] * x1 + rule[0][q, 1] * x2
                y = polygon[0, 1] + rule[0][q, 0] * y1 + rule[0][q, 1] * y2
                values[:], weight = 0.0, 0.0
                for side in range(2):
                    heights[side], normal[side] = _find(local, side, x, y, places, powers)
                    for k in range(9):
                        for a in range(count):
                            values[side, a] += powers[side, k] * bases[side][k, a]
                for k in range(9):
                    weight += powers[0, k] * weights[s, k]
                weight *= shares[pair] * rule[1][q] * abs(x1 * y2 - x2 * y1) / normal[0]
                for a in range(count):
                    out.gaps[s, a] += weight * values[0, a] * (heights[1] - heights[0]) * normal[0]
                    for b in range(count):
                        out.own[s, a, b] += weight * values[0, a] * values[0, b]
                        out.mixed[pair, a, b] += weight * values[0, a] * values[1, b]


@inner_kernel
def _clip(window: NDArray, polygon: NDArray, spare: NDArray) -> int:
    """Cut a polygon down to a convex `window` of as many corners. Return how many it then has."""
    size = corners = len(window)
    turn = np.sign(
        (window[1, 0] - window[0, 0]) * (window[2, 1] - window[0, 1])
        - (window[1, 1] - window[0, 1]) * (window[2, 0] - window[0, 0])
    )
    for edge in range(corners):
        x, y = window[edge, 0], window[edge, 1]
        nx, ny = (
            turn * (y - window[(edge + 1) % corners, 1]),
            turn * (window[(edge + 1) % corners, 0] - x),
        )
        count = 0
        for k in range(size):
            following = (k + 1) % size
            here = nx * (polygon[k, 0] - x) + ny * (polygon[k, 1] - y)
            there = nx * (polygon[following, 0] - x) + ny * (polygon[following, 1] - y)
            if here >= 0 and count < len(spare):
                spare[count, 0], spare[count, 1] = polygon[k, 0], polygon[k, 1]
                count += 1
            if here * there < 0 and count < len(spare):
                for a in range(2):
                    step = polygon[following, a] - polygon[k, a]
                    spare[count, a] = polygon[k, a] + here / (here - there) * step
                count += 1
        size = count
        for k in range(size):
            polygon[k, 0], polygon[k, 1] = spare[k, 0], spare[k, 1]
    return size


@inner_kernel
def _find(
    shapes: NDArray, side: int, x: float, y: float, places: NDArray, powers: NDArray
) -> tuple[float, float]:
    """Move `places[side]` to the point of a facet above (x, y), and set the `powers` there.

    Return its height, and the cosine of the facet's slope.
    """
    u, v = places[side, 0], places[side, 1]
    for _ in range(_NEWTON_STEPS):
        px = py = pz = ux = uy = uz = vx = vy = vz = 0.0
        us, vs, dus, dvs = (1.0, u, u * u), (1.0, v, v * v), (0.0, 1.0, 2 * u), (0.0, 1.0, 2 * v)
        for i in range(3):
            for j in range(3):
                k = 3 * i + j
                cx, cy, cz = shapes[side, k, 0], shapes[side, k, 1], shapes[side, k, 2]
                powers[side, k], du, dv = us[i] * vs[j], dus[i] * vs[j], us[i] * dvs[j]
                px, py, pz = (
                    px + powers[side, k] * cx,
                    py + powers[side, k] * cy,
                    pz + powers[side, k] * cz,
                )
                ux, uy, uz = ux + du * cx, uy + du * cy, uz + du * cz
                vx, vy, vz = vx + dv * cx, vy + dv * cy, vz + dv * cz
        area = ux * vy - uy * vx
        du, dv = ((x - px) * vy - (y - py) * vx) / area, ((y - py) * ux - (x - px) * uy) / area
        if not abs(du) + abs(dv) > 1e-13:
            break
        u, v = min(max(u + du, -0.5), 1.5), min(max(v + dv, -0.5), 1.5)
    places[side, 0], places[side, 1] = u, v
    return pz, abs(area) / np.sqrt(area**2 + (uy * vz - uz * vy) ** 2 + (uz * vx - ux * vz) ** 2)
