"""The reflection that makes a normal one of the coordinate axes."""

import numpy as np
from numpy.typing import NDArray


def householder(normals: NDArray, axes: NDArray) -> NDArray:
    """Return symmetric orthogonal matrices that swap each unit normal with its coordinate axis.

    Any other axis along which the normal has no component stays exactly as it is.
    """
    rows = np.arange(len(normals))
    along, mirrors = normals[rows, axes], normals.copy()
    mirrors[rows, axes] = 0.0
    # n - e loses its digits near the axis, where -|rest|^2 / (1 + along) is the same and exact.
    rest = np.einsum("na,na->n", mirrors, mirrors)
    mirrors[rows, axes] = np.where(along > 0, -rest / (1 + np.abs(along)), along - 1)
    largest = np.abs(mirrors).max(axis=1, keepdims=True)
    mirrors /= np.where(largest > 0, largest, 1.0)
    scale = 2 / np.maximum(np.einsum("na,na->n", mirrors, mirrors), 1.0)
    return np.eye(normals.shape[1]) - np.einsum("n,na,nb->nab", scale, mirrors, mirrors)
