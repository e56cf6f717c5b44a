"""Vector operations of the outer iteration, fused so that each reads its vectors once."""

import numpy as np
from numpy.typing import NDArray

from ._compile import kernel, summing_kernel

type Iterate = tuple[NDArray, NDArray]


@summing_kernel
def line_products(direction: NDArray, product: NDArray, residual: NDArray) -> tuple[float, float]:
    """Return the slope and the curvature of the energy along a direction."""
    slope = curvature = 0.0
    for i in range(len(direction)):
        slope += direction[i] * residual[i]
        curvature += direction[i] * product[i]
    return slope, curvature


@kernel
def advance(length: float, direction: NDArray, product: NDArray, point: Iterate) -> None:
    """Move a `point`, which is an iterate with its residual, along a direction."""
    x, residual = point
    for i in range(len(x)):
        x[i] += length * direction[i]
        residual[i] -= length * product[i]


@summing_kernel
def plane_products(point: Iterate, start: Iterate, previous: Iterate) -> tuple[float, ...]:
    """Return s.r, p.r, s.As, s.Ap and p.Ap, for s = point - start and `previous` = (p, Ap)."""
    (x, residual), (x0, residual0), (p, ap) = point, start, previous
    sr = pr = sas = sap = pap = 0.0
    for i in range(len(x)):
        s = x[i] - x0[i]
        sr += s * residual[i]
        pr += p[i] * residual[i]
        sas += s * (residual0[i] - residual[i])
        sap += s * ap[i]
        pap += p[i] * ap[i]
    return sr, pr, sas, sap, pap


@kernel
def advance_in_plane(a: float, b: float, point: Iterate, start: Iterate, previous: Iterate) -> None:
    """Add a s + b p to the `point`. The whole step becomes `previous`, and the point `start`."""
    (x, residual), (x0, residual0), (p, ap) = point, start, previous
    for i in range(len(x)):
        new = x[i] + (a * (x[i] - x0[i]) + b * p[i])
        p[i] = new - x0[i]
        x[i] = x0[i] = new
    for i in range(len(x)):
        new = residual[i] - (a * (residual0[i] - residual[i]) + b * ap[i])
        ap[i] = residual0[i] - new
        residual[i] = residual0[i] = new


@summing_kernel
def squared_norm(vector: NDArray, skipped: NDArray) -> float:
    """Return the sum of squares without the entries at the sorted indices `skipped`."""
    result, start = 0.0, np.uint64(0)
    for k in range(len(skipped) + 1):
        stop = np.uint64(skipped[k] if k < len(skipped) else len(vector))
        for i in range(start, stop):
            result += vector[i] * vector[i]
        start = stop + np.uint64(1)
    return result


@kernel
def checksum(words: NDArray) -> np.uint64:
    """Return the sum of a hash of each word and its place, with the constants of SplitMix64."""
    result = np.uint64(0)
    for i in range(len(words)):
        z = words[i] + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        result += z ^ (z >> np.uint64(27))
    return result
