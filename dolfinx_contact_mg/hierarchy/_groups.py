"""Finding facets and cells by name, tag number, side or function."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, entities_to_geometry, exterior_facet_indices
from numpy.typing import ArrayLike, NDArray

from ..algebra._parallel import allreduce, any_rank, persistent_comm, shared_errors
from ..spaces._entities import cells_of_facets, entity_mask
from ._refinement import Refinement
from ._tags import refined_tags, tag_values

type Where = str | int | Callable[[NDArray], ArrayLike] | ArrayLike

SIDES = [axis + end for axis in "xyz" for end in ("min", "max")]
# A facet lies on a side if its nodes are nearer to it than this share of the facet's own size.
_FLAT = 1e-4


@dataclass(frozen=True)
class Groups:
    """Groups of facets or of cells, which may overlap.

    A tag has one value for each entity. So entities that are in the same groups share a value of
    `classes`, and `members` lists the classes of each name and number. `numbers` gives the number
    of each name that has one. Both mappings are equal on all ranks.
    """

    classes: MeshTags
    members: Mapping[str | int, NDArray]
    numbers: Mapping[str, int]

    @property
    def names(self) -> list[str]:
        return [key for key in self.members if isinstance(key, str)]

    def refined(self, refinement: Refinement) -> "Groups":
        return replace(self, classes=refined_tags(refinement, self.classes))

    def find(self, key: str | int) -> NDArray | None:
        """Return a group's local entities. Letter case counts only where it tells names apart."""
        if isinstance(key, str) and key not in self.members:
            alike = [name for name in self.names if name.casefold() == key.casefold()]
            key = alike[0] if len(alike) == 1 else key
        if key not in self.members:
            return None
        return self.classes.indices[np.isin(self.classes.values, self.members[key])]


def select(
    mesh: Mesh,
    dim: int,
    tags: MeshTags | None,
    groups: Groups | None,
    where: Iterable[Where],
    parts: Groups | None = None,
) -> NDArray:
    """Return the sorted local entities, ghosts included, that any item selects. Collective.

    A name that only the cells' `parts` have selects their boundary facets.
    """
    kind = "cell" if dim == mesh.topology.dim else "facet"
    mesh.topology.create_entities(dim)
    mask = entity_mask(mesh, dim, [], f"{kind}s")
    for item in _flattened(where):
        unknown = (
            isinstance(item, str)
            and item not in SIDES
            and not (groups and groups.find(item) is not None)
        )
        if unknown and parts and (cells := parts.find(item)) is not None:
            facets = _boundary(mesh)[0]
            item = facets[
                entity_mask(mesh, dim + 1, cells, "cells")[cells_of_facets(mesh, facets)[0]]
            ]
        elif isinstance(item, str | int | np.integer) and not isinstance(item, bool):
            item = _group(mesh, kind, tags, groups, item if isinstance(item, str) else int(item))
        elif callable(item) and kind == "facet":
            item = _marked_by(mesh, item)
        mask |= entity_mask(mesh, dim, item, f"{kind}s")
    return np.flatnonzero(mask).astype(np.int32)


def _flattened(where: Iterable[Any]) -> Iterator[Any]:
    """Open the lists that hold names or functions. A list of numbers is an array of indices."""
    for item in where:
        if isinstance(item, list | tuple) and any(isinstance(i, str) or callable(i) for i in item):
            yield from _flattened(item)
        else:
            yield item


def _group(
    mesh: Mesh, kind: str, tags: MeshTags | None, groups: Groups | None, key: str | int
) -> NDArray:
    if groups and (found := groups.find(key)) is not None:
        return found
    sides = SIDES[: 2 * mesh.geometry.dim] if kind == "facet" else []
    if isinstance(key, str) and key in sides:
        return _side(mesh, key)
    numbers = tag_values(mesh, tags)
    if tags is not None and key in numbers:
        return tags.find(key)
    names = []
    if groups:
        numbers = sorted({*numbers, *(n for n in groups.members if isinstance(n, int))})
        names = [
            f"{name!r} ({groups.numbers[name]})" if name in groups.numbers else repr(name)
            for name in groups.names
        ]
    raise ValueError(
        f"The mesh has no {kind} group {key!r}. Its names are: {', '.join(names) or 'none'}. "
        f"Its tag numbers are: {', '.join(map(str, numbers)) or 'none'}."
        + (f" Plane sides can be given as {', '.join(sides)}." if sides else "")
    )


def _boundary(mesh: Mesh) -> tuple[NDArray, NDArray]:
    """Return the owned boundary facets, and their nodes with the vertices first."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = exterior_facet_indices(mesh.topology)
    return facets, entities_to_geometry(mesh, dim - 1, facets)


def _marked_by(mesh: Mesh, marker: Callable[[NDArray], ArrayLike]) -> NDArray:
    """Return the boundary facets at all of whose vertices `marker` is true."""
    facets, nodes = _boundary(mesh)
    vertices = nodes[:, : 4 if mesh.topology.cell_name() == "hexahedron" else mesh.topology.dim]
    with shared_errors(persistent_comm(mesh.comm)):
        if len(facets):
            chosen = np.asarray(marker(mesh.geometry.x[vertices.ravel()].T.copy()))
            if chosen.shape != (vertices.size,) or chosen.dtype != bool:
                raise ValueError(
                    "A function that selects facets gets points as an array of shape (3, n), and "
                    "must return n booleans, as `lambda x: np.isclose(x[0], 1)` does."
                )
            facets = facets[chosen.reshape(vertices.shape).all(axis=1)]
    return facets


def _side(mesh: Mesh, side: str) -> NDArray:
    comm, (facets, nodes) = persistent_comm(mesh.comm), _boundary(mesh)
    points = mesh.geometry.x[nodes]
    heights = points[:, :, "xyz".index(side[0])] * (1 if side.endswith("max") else -1)
    top = allreduce(comm, heights.max(initial=-np.inf), MPI.MAX)
    # The shortest distance from the first node keeps out the narrow facets next to a side.
    sizes = np.linalg.norm(points[:, 1:] - points[:, :1], axis=2).min(axis=1, initial=np.inf)
    facets = facets[top - heights.min(axis=1, initial=np.inf) <= _FLAT * sizes]
    if not any_rank(comm, len(facets)):
        raise ValueError(
            f"The mesh has no plane side at {side}: only a corner, an edge or a curve reaches that "
            "far. Select the facets by name or by a function of x."
        )
    return facets
