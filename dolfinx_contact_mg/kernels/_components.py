"""The connected parts of a graph, by union and find."""

import numpy as np
from numpy.typing import NDArray

from ._compile import kernel


def components(groups: NDArray, size: int) -> tuple[NDArray, int]:
    """Label `size` items so that those in a row of `groups` are alike. Also count the labels."""
    labels, groups = np.arange(size, dtype=np.int32), np.ascontiguousarray(groups, np.int32).view()
    groups.flags.writeable = False  # Like a dofmap, which spares a second compilation.
    return labels, _unite(groups, labels)


@kernel
def _unite(groups: NDArray, roots: NDArray) -> int:
    for g in range(len(groups)):
        first = -1
        for k in range(groups.shape[1]):
            item = groups[g, k]
            while roots[item] != item:
                roots[item] = roots[roots[item]]
                item = roots[item]
            if first >= 0:
                roots[max(first, item)] = item = min(first, item)
            first = item
    count = 0
    for item in range(len(roots)):  # A root comes before its items, so it already has its label.
        is_root = roots[item] == item
        roots[item] = count if is_root else roots[roots[item]]
        count += is_root
    return count
