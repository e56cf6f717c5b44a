"""The check of the deformed surfaces by their true distances. It knows no condition's rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..algebra._cache import Cached
from ..algebra._parallel import allreduce, any_rank
from ..constraints._condition import Coverage
from ..contact.search._bending import Bending
from ..contact.search._queries import Finder
from ..contact.search._skin import OFF_CENTRE, Skin, is_searchable, points_on
from ..files.output._cell_parts import named_parts
from ..hierarchy._hierarchy import MeshHierarchy

# Surfaces in contact cross by up to the strain times a facet. Strain counts up to this much.
_MOST_STRAIN = 0.2
# Sliding is small up to this share of a body.
_SMALL = 0.1
# So many of the points that lie too deep are measured, to tell where it is worst.
_MOST_MEASURED = 20
_FINITE = "use HyperelasticProblem, or a NonlinearContactProblem with finite sliding"


class DeformedSkin:
    """Measures the `skin`, which is made on first use, under the displacement `u`. Collective."""

    def __init__(
        self,
        skin: Callable[[], Skin],
        u: fem.Function,
        meshes: MeshHierarchy | Mesh,
        finite_sliding: bool,
    ) -> None:
        self._make, self._u, self._meshes, self._finite = skin, u, meshes, finite_sliding
        self._bending = Cached[Bending]()

    def warnings(self, coverages: Sequence[Coverage]) -> Iterator[str]:
        if not is_searchable(self._u.function_space.mesh):
            return
        self._skin.follow_mesh()
        if not self._finite and self._skin.is_convex:
            return
        finder, none = Finder(self._skin, self._skin.deformed(self._u)), 0 * self._skin.ids
        exempt = np.any([none, *(each.exempt for each in coverages)], axis=0)
        pairs = next((each for each in coverages if each.labels is not None), None)
        slid = pairs and not self._finite and self._sliding(finder, pairs)
        if message := slid or self._overlap(finder, pairs or Coverage(exempt, (), none), exempt):
            yield message

    @property
    def _skin(self) -> Skin:
        return self._make()

    def _sliding(self, finder: Finder, pairs: Coverage) -> str:
        """Find loaded nodes that have slid far, or have nothing opposite any more."""
        skin, (facets, nodes, slips) = self._skin, pairs.loaded
        places, own = skin.node_places[nodes], skin.diameters[skin.bodies[facets]]
        far = slips > _SMALL * np.maximum(skin.diameters.min(), own / 10)
        reach = 2 * np.maximum(skin.sizes[facets], pairs.length)
        some = np.flatnonzero(slips > reach / 2)
        points = points_on(finder.facets.shapes[facets[some]], places[some])
        far[some] |= (
            finder.distances(facets[some], points, 0 * some - 1, reach[some]) >= reach[some]
        )
        if not (worst := self._worst(slips * far, facets, places, pairs)):
            return ""
        return (
            f"The surfaces of {worst[2]!r} slide by {worst[0]:.2g} near x = {worst[1]}, but stay "
            "paired as they lay, so the force acts in the wrong place. Hold the parts, or "
            f"{_FINITE}."
        )

    def _overlap(self, finder: Finder, pairs: Coverage, exempt: NDArray) -> str:
        """Find points that lie deeper in a body than the contact conditions allow."""
        skin, (facets, places) = self._skin, self._samples()
        points = points_on(finder.facets.shapes[facets], places)
        (depths, bodies), strain = finder.depths(facets, points), self._strain(finder)
        if not any_rank(skin.comm, depths.any()):
            return ""
        allowed = np.minimum(strain * skin.sizes, skin.heights / 4).clip(strain * pairs.length)
        bending = self._bending.get(
            skin.comm, [skin.version], lambda: Bending(skin, skin.undeformed)
        )
        allowed = (allowed + 2 * (bending.sags[:, 0] + pairs.sag) + 1e-9 * skin.diameters.max())[
            facets
        ]
        # Where the mesh does not stand for the true gap, two bodies may overlap as those facets do.
        own, meant = skin.bodies[facets], np.zeros(len(skin.diameters))
        central = exempt[facets] & (places == skin.centre + OFF_CENTRE).all(axis=1)
        np.maximum.at(meant, own[central], depths[central])
        meant = allreduce(skin.comm, meant, MPI.MAX)
        allowed += 1.5 * np.minimum(meant[own], meant[bodies])
        deep = np.flatnonzero((depths > allowed) & ~exempt[facets])
        ways = finder.distances(facets[deep], points[deep], bodies[deep], allowed[deep])
        deep = deep[ways >= allowed[deep]]
        deep = deep[np.argsort(-depths[deep])[:: 1 + len(deep) // _MOST_MEASURED]]
        facets, bodies = facets[deep], bodies[deep]
        depths = finder.distances(facets, points[deep], bodies, depths[deep])
        labels = skin.cells[facets], skin.bodies[facets], bodies
        if not (worst := self._worst(depths, facets, places[deep], pairs, *labels)):
            return ""
        (depth, place, name, rank, cell, body, other), comm = worst, skin.comm
        numbers, names = named_parts(self._meshes)
        part = names[comm.bcast(numbers[cell] if comm.rank == rank else None, rank)]
        beyond = allreduce(comm, numbers[skin.cells[skin.bodies == other]].max(initial=0), MPI.MAX)
        cure = "No contact acts there. Add a Contact between them, or Contact.everywhere()."
        if name:
            cure = f"The contact {name!r} misses that. Name all facets that touch, or refine there."
            cure += f" If the parts slide or turn much, {_FINITE}." * (not self._finite)
        return (
            f"The deformed surfaces overlap by {depth:.2g} near x = {place}: {part!r} has passed "
            f"into {'itself' if body == other else repr(names[int(beyond)])}. {cure}"
        )

    def _samples(self) -> tuple[NDArray, NDArray]:
        """Return the middle of each facet, and the corners of those at a sharp edge."""
        skin = self._skin
        corners = skin.corners if skin.dim == 3 else np.array([[0, 0.5], [1, 0.5]])
        places = np.vstack(
            [skin.centre + 0.999 * (corners - skin.centre), skin.centre + OFF_CENTRE]
        )
        used = np.ones((len(skin.ids), len(places)), bool)
        used[:, :-1] = skin.sharp.any(axis=1, keepdims=True)
        facets, which = np.nonzero(used)
        return facets, places[which]

    def _strain(self, finder: Finder) -> float:
        """Return the largest change of an edge over its length. A finite turn does not count."""
        outlines = finder.facets.outlines, self._skin.undeformed.outlines
        new, old = (x - np.roll(x, 1, axis=1) for x in outlines)
        lengths, changes = np.linalg.norm(old, axis=2), np.linalg.norm(new - old, axis=2)
        if self._finite:  # The surface stretches less than it shears.
            changes = 3 * np.abs(np.linalg.norm(new, axis=2) - lengths)
        largest = allreduce(self._skin.comm, (changes / lengths).max(initial=0), MPI.MAX)
        return min(float(largest), _MOST_STRAIN)

    def _worst(
        self, values: NDArray, facets: NDArray, places: NDArray, pairs: Coverage, *more: NDArray
    ) -> tuple:
        """Return the largest positive value, its place, its interface, its rank, and `more`."""
        skin, own = self._skin, tuple[Any, ...]()
        if (values > 0).any():
            assert pairs.labels is not None
            facet = facets[k := values.argmax()]
            x = points_on(skin.undeformed.shapes[facet], places[k])[: skin.dim]
            place = ", ".join(f"{a:.4g}" for a in x * (abs(x) > 1e-9 * skin.sizes[facet]) + 0.0)
            name = [*pairs.names, ""][pairs.labels[facet]]
            own = float(values[k]), f"({place})", name, skin.comm.rank, *(a[k] for a in more)
        return max(skin.comm.allgather(own))
