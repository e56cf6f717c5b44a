"""The normal and the gap at each node of a slave."""

import numpy as np
from numpy.typing import NDArray

from ...algebra._small import products
from ...kernels._segments import Shapes
from ..search._bending import common_normal
from ..search._skin import dot, unit
from ._approach import PARALLEL
from ._edges import pin_edges
from ._operators import Mortar


def normals_and_gaps(mortar: Mortar, facets: Shapes, fixed: NDArray) -> tuple[NDArray, ...]:
    """Return the normals within the directions that are not `fixed`, and the gaps. Collective.

    The third array is to be added to the gaps. Where the master ends or bends off, a weighted gap
    overshoots and would push before anything touches. That keeps it above the least true gap.
    """
    integrals, pieces, of = mortar.integrals, mortar.pairing.pieces, mortar.integrals.piece_of
    own, each = integrals.slave_normals, np.zeros(mortar.heirs.shape)
    seen, weighted = np.zeros(own.shape), mortar.shares @ (mortar.covers[..., None] * own)
    np.add.at(
        seen, of, products(mortar.tests[of], integrals.moments.mixed, integrals.master_normals)
    )
    slave, master = unit(mortar.sum(weighted)), -unit(mortar.sum(seen))
    normals = common_normal(slave, master, mortar.at_least_gap(pieces.bending))
    # The gaps were measured along the viewer's normals.
    viewer = np.where(mortar.pairing.views_from_master[mortar.patches, None], master, slave)
    cosines, moments = dot(normals, viewer), dot(mortar.tests, integrals.moments.gaps[:, None])
    gaps = mortar.sum(moments) / mortar.areas
    # Where a flat lies on a flat, a chamfer or a fillet beside them must change nothing.
    flat = pieces.parallel & (np.abs(own - own[:, :1]).max(axis=(1, 2)) < PARALLEL)
    flat = flat[:, None] & mortar.has_least_gap()
    bent = mortar.least(each - pieces.sags[:, :, 1].max(axis=1, keepdims=True)) < 0
    on_flat = bent & (flat_normals := mortar.sum(weighted * flat[..., None])).any(axis=1)
    normals[on_flat], cosines[on_flat] = unit(flat_normals[on_flat]), 1.0
    wholly = (flat & ~pieces.tilted[:, None]) * mortar.usable
    areas = mortar.sum(dot(mortar.shares, mortar.covers[:, None]) * wholly)
    np.divide(mortar.sum(moments * wholly), areas, out=gaps, where=on_flat & (areas > 0))
    uneven = pieces.on_edge | mortar.partly | (pieces.sags[:, 1, 1] > pieces.sags[:, 1, 0])
    uneven = on_flat | (mortar.least(each - uneven[:, None]) < 0)
    shifts = uneven * np.maximum(mortar.least(each + pieces.gaps[:, None]) - gaps, 0)
    pinned, ways = pin_edges(mortar, facets)
    gaps, shifts = np.where(pinned, dot(normals, ways), cosines * gaps), cosines * shifts * ~pinned
    normals = normals[:, : fixed.shape[1]] * ~fixed[mortar.nodes]
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    return normals / lengths[:, None], gaps / lengths, shifts / lengths
