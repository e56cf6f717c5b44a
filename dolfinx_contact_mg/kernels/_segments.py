"""The overlap of two facets, the integrals over it, and the point where a line meets a facet.

A facet's position and its basis functions are polynomials of degree 2 in each of two reference
coordinates, given by their nine coefficients. A segment in 2D is drawn out into a strip.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._compile import allocating_kernel, inner_kernel

_NEWTON_STEPS = 12
# An overlap of less than this share of a facet is rounding.
_SPECK = 1e-11


class Shapes(NamedTuple):
    """Facets as polynomials, their corners in order, and frames that end in their normals."""

    shapes: NDArray
    outlines: NDArray
    axes: NDArray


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
    facets: Shapes,
    bases: tuple[NDArray, NDArray],
    weights: NDArray,
    rule: tuple[NDArray, NDArray],
    out: Moments,
) -> None:
    """Add `shares` of the moments of `pairs` of a slave facet, a master facet and a viewer.

    Both are seen along the normal of the viewer, which is 0 for the slave and 1 for the master.
    `weights` is a polynomial factor on each slave facet, and `rule` one for triangles.
    """
    count, flat = bases[0].shape[1], np.empty((4, 12, 2))
    local, powers, values = np.empty((2, 9, 3)), np.empty((2, 9)), np.empty((2, count))
    places, heights, normal = np.empty((2, 2)), np.empty(2), np.empty(2)
    for pair in range(len(pairs)):
        s, viewer = pairs[pair, 0], pairs[pair, 2]
        for side in range(2):
            _turn(facets, pairs[pair, side], pairs[pair, viewer], local[side], flat[side])
        polygon = flat[2]
        size, places[:] = _clip(flat, viewer, facets.outlines.shape[1], 0.0), 0.4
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
                if normal[0] * normal[1] == 0:  # A curved facet does not fill its outline.
                    continue
                for k in range(9):
                    weight += powers[0, k] * weights[s, k]
                weight *= shares[pair] * rule[1][q] * abs(x1 * y2 - x2 * y1) / max(normal[0], 0.05)
                gap = (heights[1 - viewer] - heights[viewer]) * normal[viewer]
                for a in range(count):
                    out.gaps[s, a] += weight * values[0, a] * gap
                    for b in range(count):
                        out.own[s, a, b] += weight * values[0, a] * values[0, b]
                        out.mixed[pair, a, b] += weight * values[0, a] * values[1, b]


@allocating_kernel
def overlap(pairs: NDArray, facets: Shapes, margin: float, out: NDArray) -> None:
    """Measure how the second facet of each pair looks from the first, along its normal.

    A row of `out` gets the area; the gap at the centre and the least gap; and the reference
    coordinates of the centre and of the least gap, each on both facets. Facets that overlap
    only if the first grows by a `margin` get no area, and others that do not keep their row.
    """
    flat, local = np.empty((4, 12, 2)), np.empty((2, 9, 3))
    powers, places, polygon = np.empty((2, 9)), np.empty((2, 2)), flat[2]
    for pair in range(len(pairs)):
        for side in range(2):
            _turn(facets, pairs[pair, side], pairs[pair, 0], local[side], flat[side])
        least = _SPECK * abs(flat[0, 1, 0] * flat[0, 2, 1])
        for grown in range(1 + (margin > 0)):
            size, area, x, y = (
                _clip(flat, 0, facets.outlines.shape[1], grown * margin),
                0.0,
                0.0,
                0.0,
            )
            for t in range(1, size - 1):
                x1, y1 = polygon[t, 0] - polygon[0, 0], polygon[t, 1] - polygon[0, 1]
                x2, y2 = polygon[t + 1, 0] - polygon[0, 0], polygon[t + 1, 1] - polygon[0, 1]
                part = abs(x1 * y2 - x2 * y1) / 2
                area, x, y = area + part, x + part * (x1 + x2) / 3, y + part * (y1 + y2) / 3
            if not area > least:
                continue
            polygon[size, 0], polygon[size, 1] = polygon[0, 0] + x / area, polygon[0, 1] + y / area
            places[:], out[pair, 0], out[pair, 2] = 0.4, area * (1 - grown), np.inf
            for k in range(size + 1):
                gap = _find(local, 1, polygon[k, 0], polygon[k, 1], places, powers)[0]
                gap -= _find(local, 0, polygon[k, 0], polygon[k, 1], places, powers)[0]
                out[pair, 1] = gap
                for j in range(4):
                    out[pair, 3 + j] = places[j // 2, j % 2]
                    if gap < out[pair, 2]:
                        out[pair, 7 + j] = places[j // 2, j % 2]
                if gap < out[pair, 2]:
                    out[pair, 2] = gap
            break


@allocating_kernel
def pierce(shapes: NDArray, points: NDArray, axes: NDArray, out: NDArray) -> None:
    """Follow the last of the `axes` from each point to a facet, or to its extension.

    A row of `out` gets the way, the cosine of the slope, and the reference coordinates. It stays as
    it is if the line misses.
    """
    local, powers, places = np.empty((1, 9, 3)), np.empty((1, 9)), np.empty((1, 2))
    for ray in range(len(points)):
        _in_frame(shapes[ray], points[ray], axes[ray], local[0])
        places[:] = 0.4
        way, cosine = _find(local, 0, 0.0, 0.0, places, powers)
        if cosine > 1e-6:
            out[ray, 0], out[ray, 1] = way, cosine
            out[ray, 2], out[ray, 3] = places[0, 0], places[0, 1]


@inner_kernel
def _in_frame(shape: NDArray, origin: NDArray, axes: NDArray, local: NDArray) -> None:
    for k in range(9):
        for a in range(3):
            local[k, a] = 0.0
            for b in range(3):
                local[k, a] += axes[a, b] * (shape[k, b] - origin[b] * (k == 0))


@inner_kernel
def _turn(facets: Shapes, facet: int, viewer: int, local: NDArray, flat: NDArray) -> None:
    """Give a facet's shape and its outline in the frame of a `viewer`."""
    origin, axes = facets.outlines[viewer, 0], facets.axes[viewer]
    _in_frame(facets.shapes[facet], origin, axes, local)
    for k in range(facets.outlines.shape[1]):
        for a in range(2):
            flat[k, a] = 0.0
            for b in range(3):
                flat[k, a] += axes[a, b] * (facets.outlines[facet, k, b] - origin[b])


@inner_kernel
def _clip(flat: NDArray, viewer: int, corners: int, margin: float) -> int:
    """Cut one of two outlines down to the viewer's, grown by a `margin`, as the third of `flat`.

    Return how many corners that has.
    """
    window, polygon, spare, size = flat[viewer], flat[2], flat[3, :-1], corners
    for k in range(corners):
        polygon[k, 0], polygon[k, 1] = flat[1 - viewer, k, 0], flat[1 - viewer, k, 1]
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
        far, count = (edge + 2) % corners, 0
        room = margin * (nx * (window[far, 0] - x) + ny * (window[far, 1] - y))
        for k in range(size):
            following = (k + 1) % size
            here = nx * (polygon[k, 0] - x) + ny * (polygon[k, 1] - y) + room
            there = nx * (polygon[following, 0] - x) + ny * (polygon[following, 1] - y) + room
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

    Return its height and the cosine of the facet's slope, or NaN and 0 if there is none.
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
    if not abs(du) + abs(dv) < 1e-6:
        places[side, 0], places[side, 1] = 0.4, 0.4
        return np.nan, 0.0
    places[side, 0], places[side, 1] = u, v
    return pz, abs(area) / np.sqrt(area**2 + (uy * vz - uz * vy) ** 2 + (uz * vx - ux * vz) ** 2)
