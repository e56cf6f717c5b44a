"""From the cells and groups on the first rank to a hierarchy on all ranks."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from ..algebra._parallel import Layout, persistent_comm
from ..hierarchy._groups import Groups
from ..hierarchy._hierarchy import MeshHierarchy
from ..hierarchy._refinement import balanced
from ..spaces._entities import cell_facets
from .cells._cells import Part
from .cells._listing import Group


@dataclass
class _Classes:
    """The classes of `Groups`, and the tag of each. Class 0 is in no group."""

    members: dict[str | int, NDArray]
    numbers: dict[str, int]
    tags: NDArray
    tagged: NDArray

    def on(
        self, mesh: dmesh.Mesh, dim: int, classes: NDArray, name: str
    ) -> tuple[dmesh.MeshTags | None, Groups]:
        """Return the tags and the groups, given the class of each local entity."""
        entities, tags = np.flatnonzero(classes).astype(np.int32), None
        groups = dmesh.meshtags(mesh, dim, entities, classes[entities])
        if self.tagged.any():
            entities = entities[self.tagged[classes[entities]]]
            tags = dmesh.meshtags(mesh, dim, entities, self.tags[classes[entities]])
            tags.name = name
        return tags, Groups(groups, self.members, self.numbers)


def distribute(comm: MPI.Intracomm, part: Part | None) -> MeshHierarchy:
    """Return a hierarchy of one mesh. Only the first rank has the `part`. Collective."""
    shared, heading = persistent_comm(comm), None
    if part:
        count, facets = len(part.cells), len(basix.topology(basix.CellType[part.shape])[-2])
        of_cells, cell_classes = _classify(part.cell_groups, count)
        of_facets, facet_classes = _classify(part.facet_groups, count * facets)
        arrays = [part.cells, part.points, of_cells, of_facets.reshape(count, facets)]
        heading = part.shape, part.degree, cell_classes, facet_classes, [a[:0] for a in arrays]
    shape, degree, cell_classes, facet_classes, empty = shared.bcast(heading)
    cells, points, of_cells, of_facets = arrays if part else empty
    element = basix.ufl.element(
        "Lagrange", shape, degree, basix.LagrangeVariant.equispaced, shape=points.shape[1:]
    )
    partitioner = None
    if comm.size > 1:
        # Where ParMETIS would fail, each rank keeps the equal run of cells that it is given.
        partitioner = dmesh.create_cell_partitioner(balanced, dmesh.GhostMode.shared_facet, 2)
        cells, points = _share(shared, cells), _share(shared, points)
    mesh = dmesh.create_mesh(comm, cells, element, points, partitioner)
    dim, origins = mesh.topology.dim, mesh.topology.original_cell_index
    layout, result = Layout(shared, len(of_cells)), MeshHierarchy([mesh])
    if cell_classes.members:
        classes = layout.fetch(of_cells, origins)
        result._cell_tags, result._cell_groups = cell_classes.on(mesh, dim, classes, "cell_tags")
    if facet_classes.members:
        local = cell_facets(mesh)
        classes = np.zeros(local.max(initial=-1) + 1, np.int32)
        classes[local] = layout.fetch(of_facets, origins)
        found = facet_classes.on(mesh, dim - 1, classes, "facet_tags")
        result._facet_tags, result._facet_groups = found
    return result


def _share(comm: MPI.Intracomm, rows: NDArray) -> NDArray:
    """Give each rank an equal run of the first rank's rows."""
    layout = Layout(comm, len(rows))
    first, end = (layout.size * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return layout.fetch(rows, np.arange(first, end))


def _classify(groups: list[Group], count: int) -> tuple[NDArray, _Classes]:
    """Return the class of each entity. Where groups overlap, the smallest gives the tag."""
    classes = np.zeros(count, np.int32)
    keys: list[tuple[str | int, ...]] = [()]
    for group in sorted(groups, key=lambda group: -len(group.members)):
        before = classes[group.members]
        split = np.flatnonzero(np.bincount(before))
        classes[group.members] = len(keys) + np.searchsorted(split, before)
        own = [key for key in (group.name, group.number) if key is not None]
        keys += [(*keys[old], *own) for old in split]
    members: dict[str | int, list[int]]
    members = {key: [] for g in groups for key in (g.name, g.number) if key is not None}
    tags, tagged = np.zeros(len(keys), np.int32), np.zeros(len(keys), bool)
    for index, own_keys in enumerate(keys):
        for key in own_keys:
            members[key].append(index)
            if isinstance(key, int):
                tags[index], tagged[index] = key, True
    numbers = {g.name: g.number for g in groups if g.name and g.number is not None}
    return classes, _Classes({k: np.array(v) for k, v in members.items()}, numbers, tags, tagged)
