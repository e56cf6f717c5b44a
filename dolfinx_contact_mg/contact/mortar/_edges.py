"""Conditions at single points, where an edge of the master comes between the slave's nodes."""

import numpy as np
from numpy.typing import NDArray

from ...algebra._sparse import Csr, scaled_rows
from ...kernels._segments import Shapes
from ..search._skin import points_on, powers
from ._operators import NEAR_EDGE, Mortar

# The other nodes whose rows are no longer their own values may have this share of a pivot's weight,
# so that all jumps can be solved for.
_DOMINANT = 0.6


def pin_edges(mortar: Mortar, facets: Shapes) -> tuple[NDArray, NDArray]:
    """Make the row of the nearest node the jump at each such point. Collective.

    A weighted jump would let the edge sink in. Return a mask of those rows, and for each the way
    from the slave to the master.
    """
    skin, pieces, integrals = mortar.skin, mortar.pairing.pieces, mortar.integrals
    values = powers(pieces.places) @ integrals.lagrange
    own, rows = values[:, 0], np.arange(len(values))
    # A node of another patch has its own condition for this edge.
    pivots = np.where(mortar.usable | (mortar.owners != pieces.patches[:, None]), own, 0).argmax(1)
    chosen = (np.arange(own.shape[1]) == pivots[:, None]) & mortar.usable & (own >= NEAR_EDGE)
    chosen &= mortar.has_least_gap() & pieces.on_edge[:, None]
    for keys in (-own.round(6), skin.ids[pieces.facets, None] + 0 * own):
        chosen &= keys <= mortar.at_heirs(mortar.least(np.where(chosen, keys, np.inf)))
    others = (mortar.at_heirs(mortar.sum(1.0 * chosen)) > 0) & ~chosen
    # The row at the middle of an edge has a quarter of each end's value.
    middles = (skin.node_places % 1).any(axis=1)
    leaning = np.abs(own) * np.where(others, 1.0, 0.25 * middles * ~middles[pivots, None] * ~chosen)
    chosen &= (leaning.sum(axis=1) <= _DOMINANT * own[rows, pivots])[:, None]
    pinned, used = mortar.sum(1.0 * chosen) > 0, chosen.any(axis=1)
    masters, ways = pieces.masters[used], np.zeros((*own.shape, 3))
    nodes = np.hstack([integrals.slave_nodes[used], skin.layout.fetch(skin.nodes, masters)])
    shapes = np.stack(
        [facets.shapes[pieces.facets[used]], skin.layout.fetch(facets.shapes, masters)], 1
    )
    points = points_on(shapes, pieces.places[used])
    ways[chosen] = points[:, 1] - points[:, 0]
    weights = np.hstack([values[used, 0], -values[used, 1]])[:, None]
    new = mortar.matrix(integrals.slave_nodes[chosen][:, None], nodes, weights)[mortar.nodes]
    mortar.rows = Csr(scaled_rows(1.0 * ~pinned, mortar.rows) + new)
    return pinned, mortar.sum(ways)
