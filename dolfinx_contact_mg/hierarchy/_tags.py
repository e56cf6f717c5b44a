"""Carrying cell and facet tags to a refined mesh."""

import basix
import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags
from numpy.typing import NDArray

from ..algebra._parallel import persistent_comm
from ..spaces._compat import tags_belong
from ..spaces._entities import cell_facets, marked, spread
from ..spaces._geometry import facet_planes
from ._refinement import Refinement


class Subdomains(list[tuple[int, NDArray]]):
    """Numbered lists of entities, as DOLFINx takes them for a measure's subdomain data."""

    def ufl_id(self) -> int:
        return id(self)


def check_tags(mesh: Mesh, tags: MeshTags | None, codimension: int, name: str) -> None:
    if tags is None:
        return
    if tags.dim != mesh.topology.dim - codimension:
        raise ValueError(f"{name} has entities of dimension {tags.dim}. Are the tags swapped?")
    if not tags_belong(tags, mesh):
        raise ValueError(f"{name} belongs to another mesh. Pass the tags of the mesh they go with.")


def tag_values(mesh: Mesh, tags: MeshTags | None) -> list[int]:
    """Return the values that occur on any rank. Collective."""
    values = [] if tags is None else np.unique(tags.values).tolist()
    return sorted(set().union(*persistent_comm(mesh.comm).allgather(values)))


def refined_tags(refinement: Refinement, tags: MeshTags | None) -> MeshTags | None:
    """Tag the fine entities, ghosts included, that lie in tagged coarse ones. Collective."""
    if tags is None:
        return None
    coarse, fine = refinement.coarse, refinement.fine
    index_map = coarse.topology.index_map(tags.dim)
    tagged = marked(coarse, index_map, tags.indices)
    values = spread(coarse, index_map, tags.indices, tags.values)
    if tags.dim == coarse.topology.dim:
        entities = np.flatnonzero(refinement.from_parents(tagged))
        values = refinement.from_parents(values, entities)
    else:
        entities, values = _child_facets(refinement, tagged, values)
    result = meshtags(fine, tags.dim, entities.astype(np.int32), values)
    result.name = tags.name
    return result


def _child_facets(refinement: Refinement, tagged: NDArray, values: NDArray) -> tuple[NDArray, ...]:
    coarse_facets, fine_facets = cell_facets(refinement.coarse), cell_facets(refinement.fine)
    cells = np.flatnonzero(refinement.from_parents(tagged[coarse_facets].any(axis=1)))
    tagged, values = (refinement.from_parents(a[coarse_facets], cells) for a in (tagged, values))
    vertices = np.array(basix.topology(refinement.fine.basix_cell())[-2])
    midpoints = refinement.corners[cells][:, vertices].mean(axis=2) / 2
    normals, offsets = facet_planes(refinement.fine)
    within = np.abs(midpoints @ normals.T - offsets) < 1e-9
    cell, child, parent = np.nonzero(within & tagged[:, None, :])
    facets, first = np.unique(fine_facets[cells[cell], child], return_index=True)
    return facets, values[cell, parent][first]
