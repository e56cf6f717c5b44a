"""Many small matrices at once. NumPy's own routines call BLAS for each, at many times the cost."""

import numpy as np
from numpy.typing import NDArray


def products(*factors: NDArray) -> NDArray:
    """Multiply stacks of matrices. The first may be a single matrix."""
    result, *rest = factors
    for factor in rest:
        if result.ndim == 2:
            result = np.moveaxis(np.tensordot(factor, result, (-2, 1)), -1, -2)
        else:
            result = np.einsum("...ab,...bc->...ac", result, factor)
    return np.ascontiguousarray(result)


def inverses(matrices: NDArray) -> NDArray:
    """Invert matrices of size 2 or 3."""
    if matrices.shape[-1] == 2:
        cofactors = matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        cofactors = np.cross(np.roll(matrices, -1, axis=-2), np.roll(matrices, -2, axis=-2))
    determinants = (cofactors[..., :1, :] * matrices[..., :1, :]).sum(axis=-1, keepdims=True)
    return cofactors.swapaxes(-1, -2) / determinants
