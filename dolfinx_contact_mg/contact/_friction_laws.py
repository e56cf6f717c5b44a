"""The friction of contacts, turned into laws in the basis of each node."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..constraints._householder import householder
from ..constraints._nodal_frames import NodalConstraints
from ..constraints._rows import FrictionData, HalfSpaces
from ..kernels._friction import Laws

# A disc of friction is held by a polygon with this many sides, which is 0.1 % wider.
_SIDES = 72
# Where no coefficient bounds the shear, the statics take this one.
_UNBOUNDED = 1e6


class FrictionLaws:
    """The conditions of `contacts` that have friction, as `laws` at some `nodes`.

    Its arrays have a row for each such condition, in the order of the contacts.
    """

    def __init__(
        self,
        constraints: NodalConstraints,
        contacts: Sequence[HalfSpaces],
        roughness: Sequence[FrictionData],
        most_per_node: int,
    ) -> None:
        self._constraints, self._sizes = constraints, [len(part.nodes) for part in contacts]
        nodes, normals, gaps = map(np.concatenate, zip(*contacts, strict=True))
        friction, limits, anchors = map(np.concatenate, zip(*roughness, strict=True))
        slots, signs, shares = constraints.placements()
        self._rows = rows = np.flatnonzero((slots >= 0) & (friction > 0) & (limits > 0))
        self.nodes, places = np.unique(nodes[rows], return_inverse=True)
        order, turns = np.argsort(places, kind="stable"), np.empty_like(places)
        turns[order] = np.arange(len(rows)) - np.searchsorted(places[order], places[order])
        self._where, self._normals, self._gaps = (places, turns), normals[rows], gaps[rows]
        self._friction, slots, frames = friction[rows], slots[rows], constraints.frames
        self._bases = bases = frames.bases[np.searchsorted(frames.nodes, nodes[rows])]
        normals, own = self._normals[:, :, None], np.arange(len(rows))
        # These are the slips that a unit of each dof makes.
        slips = bases - normals * (normals * bases).sum(axis=1, keepdims=True)
        weights, pushed = np.linalg.norm(slips, axis=1), slips[own, :, slots]
        weights[own, slots] = 0.0
        weights[weights < 1e-9] = 0.0
        self._directions = slips / np.where(weights > 0, weights, np.inf)[:, None] ** 2
        leans = np.einsum("na,nab->nb", pushed, self._directions)
        leans[np.abs(leans) < 1e-13] = 0.0
        lift = gaps[rows] - (anchors[rows] * self._normals).sum(axis=1)
        # Only a skew basis mixes the way to the obstacle into the slip.
        anchors = anchors[rows] + (lift * leans.any(axis=1))[:, None] * self._normals
        origins = np.linalg.solve(bases, anchors[..., None])[..., 0]
        coulomb = np.where(np.isinf(self._friction), 1.0, shares[rows]) * self._friction
        self._parts = slots, signs[rows], coulomb, limits[rows], weights, origins, leans
        self._most = most_per_node

    def laws(self, rest: NDArray) -> Laws:
        """Return the laws for displacements that are measured from `rest`, given in the frames."""
        tables = [
            np.zeros((len(self.nodes), self._most, *p.shape[1:]), p.dtype) for p in self._parts
        ]
        for table, part in zip(tables, self._parts, strict=True):
            table[self._where] = part
        laws = Laws(*tables)
        laws.origins[:] -= rest.reshape(-1, laws.origins.shape[2])[self.nodes, None]
        return laws

    def approach(self, motions: NDArray) -> tuple[NDArray, NDArray]:
        """Add the edges of the cones of friction to the normals along which obstacles push."""
        rates, gaps = self._constraints.approach(motions)
        normals, dim = self._normals, self._normals.shape[1]
        own = motions.reshape(len(motions), -1, dim)[:, self.nodes[self._where[0]]]
        own = np.einsum("nab,mnb->mna", self._bases, own)
        angles = 2 * np.pi * np.arange(2 if dim == 2 else _SIDES) / (2 if dim == 2 else _SIDES)
        rim = np.array([np.cos(angles), np.sin(angles)][: dim - 1])
        rim /= 1.0 if dim == 2 else np.cos(np.pi / _SIDES)
        tangents = householder(normals, np.zeros(len(normals), int))[:, :, 1:] @ rim
        friction = np.minimum(self._friction, _UNBOUNDED)[:, None, None]
        edges = (normals[:, :, None] + friction * tangents) / np.maximum(friction, 1)
        cones = np.einsum("mna,nak->mnk", own, edges).reshape(len(motions), -1)
        room = np.repeat(np.maximum(self._gaps, 0), len(angles))
        return np.hstack([rates, cones]), np.append(gaps, room)

    def by_contact(self, shear: NDArray, stuck: NDArray) -> list[tuple[NDArray, NDArray]]:
        """Return each contact's Cartesian forces on the body, and a mask of its stuck nodes."""
        count, ends = sum(self._sizes), np.cumsum(self._sizes)[:-1]
        forces, sticks = np.zeros((count, shear.shape[2])), np.zeros(count, bool)
        forces[self._rows] = -np.einsum("nab,nb->na", self._directions, shear[self._where])
        sticks[self._rows] = stuck[self._where]
        return list(zip(np.split(forces, ends), np.split(sticks, ends), strict=True))
