"""Larger patches, for where the direction of the contact force turns from facet to facet."""

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import Layout, any_rank, ranges, send
from ...kernels._patches import Patches
from ..bases._frames import Frames

# Frames that differ by less than this are those of one plane.
_SAME = 1e-6


def facet_patches(vertices: Patches, frames: Frames, layout: Layout) -> list[Patches]:
    """Join the patches of the `vertices` of each facet at which the `frames` turn. Collective.

    A force that enters through one facet cannot leave through the next if their directions differ.
    A stress free of divergence then spans more than one vertex's patch, and the weight of
    equilibrium keeps those patches from smoothing it. The list is empty if no frames turn.
    """
    n, (starts, dofs, _, _) = frames.bases.shape[1], vertices
    marks = np.full(layout.owned, np.nan)
    marks[frames.nodes * n] = frames.bases.reshape(-1, n * n) @ np.sqrt(np.arange(2, n * n + 2))
    marks = layout.fetch(marks, dofs)
    marks[starts[1:] - n] = np.nan  # The displacement comes last in each patch.
    entries = np.flatnonzero(~np.isnan(marks))
    patches = np.searchsorted(starts, entries, side="right") - 1
    lowest = np.full(len(starts), np.inf)
    np.minimum.at(lowest, patches, marks[entries])
    turning = np.isin(patches, patches[marks[entries] > lowest[patches] + _SAME])
    if not any_rank(layout.comm, turning.any()):
        return []
    entries, patches = entries[turning], patches[turning]
    lengths = np.diff(starts)[patches]
    return [
        _grouped(layout, np.repeat(dofs[entries], lengths), dofs[ranges(starts[patches], lengths)])
    ]


def _grouped(layout: Layout, facets: NDArray, dofs: NDArray) -> Patches:
    facets, dofs = send(layout.comm, layout.owners(facets), facets, dofs)
    facets, dofs = np.divmod(np.unique((facets - layout.first) * layout.size + dofs), layout.size)
    starts = np.append(np.flatnonzero(np.diff(facets, prepend=-1)), len(facets))
    return Patches(starts, dofs, np.zeros(len(dofs), bool), np.empty(0))
