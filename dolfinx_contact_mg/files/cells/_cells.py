"""From what a file lists to checked cells of one type, with their groups of cells and facets."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import ranges
from ._cell_types import Cells, changes, counted
from ._facets import Facets, SplitFacets, listed_keys
from ._listing import BadFile, Block, Group, Listing, damaged
from ._middle_nodes import completed
from ._shapes import entities, entity_keys, random_keys, sums, vertex_count
from ._splitting import split
from ._volumes import check_volumes, folded_cells

# A mesh is flat if it is thinner than this share of its width. Single precision must pass.
_THIN = 1e-6


@dataclass
class Part:
    """A mesh in DOLFINx's order of nodes. Facet f of cell c has the number c * facets + f."""

    shape: str
    degree: int
    points: NDArray
    cells: NDArray
    cell_groups: list[Group]
    facet_groups: list[Group]
    warnings: list[str]


def part_of(listing: Listing, cells: Cells, shape: str, degree: int) -> Part:
    """Return the `cells` of a file as cells of the given shape and degree."""
    keys, dim = random_keys(len(listing.points)), listing.dim
    used = np.zeros(len(keys), bool)
    for block in cells.blocks:
        used[block.nodes] = True
    points, blocks = _in_own_dimension(listing.points[used], dim), cells.blocks
    numbers, own_keys = np.cumsum(used) - 1, keys[used]
    if not used.all():
        blocks = [Block(block.shape, numbers[block.nodes]) for block in blocks]
    if degree == 2:
        points, blocks = completed(points, blocks, own_keys)
    blocks, merged = _by_shape(blocks, own_keys)
    for block in blocks:
        check_volumes(points, block)

    # For each element of the file: its dimension, and its place among the cells or its key.
    dims = np.repeat([b.dim for b in listing.blocks], [len(b.nodes) for b in listing.blocks])
    places, facet_keys = np.zeros(len(dims), np.int64), np.zeros(len(dims), np.uint64)
    places[np.flatnonzero(dims == dim)[cells.rows]] = merged
    if facets := [block for block in listing.blocks if block.dim == dim - 1]:
        facet_keys[dims == dim - 1] = np.concatenate([listed_keys(keys, b) for b in facets])
    groups = [
        Group(group.name, group.number, places[members])
        for group in listing.groups
        if len(members := group.members[dims[group.members] == dim])
    ]
    if [block.shape for block in blocks] == [shape]:
        near = np.zeros(len(used), bool)
        for nodes in [*(block.nodes for block in facets), *listing.node_sets.values()]:
            near[nodes] = True
        result, finder = blocks[0], Facets(blocks[0], own_keys, near[used])
    else:
        children = split(points, blocks, own_keys, shape, _regions(groups, merged.max() + 1))
        points, result = children.points, children.cells
        check_volumes(points, result)
        finder = SplitFacets(blocks, result, children.origins, own_keys)
        counts = np.bincount(children.parents)
        starts = np.cumsum(counts) - counts
        for group in groups:
            group.members = ranges(starts[group.members], counts[group.members])
    warnings = [*listing.warnings, *changes(cells, blocks, result), *folded_cells(points, result)]
    part = Part(shape, degree, points, result.nodes, groups, [], warnings)
    _add_facet_groups(part, listing, finder, dims == dim - 1, facet_keys)
    taken = {group.name.casefold() for group in part.facet_groups if group.name}
    for name, nodes in listing.node_sets.items():
        if name.casefold() not in taken and len(
            found := finder.within(numbers[nodes[used[nodes]]])
        ):
            part.facet_groups.append(Group(name, None, found))
    if dim == 3 and (count := _count_beams(listing, cells, keys)):
        part.warnings.append(
            f"It has {counted(count, 'line element')} beside the cells. Beams and springs are not "
            "supported, and are left out."
        )
    return part


def _add_facet_groups(
    part: Part, listing: Listing, finder: Facets, listed: NDArray, keys: NDArray
) -> None:
    """Add the groups of the `listed` facets, and warn of those facets that no cell has."""
    stray, grouped = keys != 0, np.zeros(len(keys), bool)
    stray[stray] = finder.lacks(keys[stray])
    kind = "Shells" if listing.dim == 3 else "Beams and springs"
    for group in listing.groups:
        if not len(members := group.members[listed[group.members]]):
            continue
        grouped[members], label = True, repr(group.name or group.number)
        if len(found := finder.with_keys(keys[members])):
            part.facet_groups.append(Group(group.name, group.number, found))
        if missing := stray[members].sum():
            part.warnings.append(
                f"{missing} facets of the group {label} belong to no cell, and are left out"
                f"{'' if len(found) else ', so this surface is lost'}. {kind} are not supported. "
                "Save the cells behind the facets too, if they matter."
            )
        elif not len(found):
            part.warnings.append(f"The surface {label} is lost, as its facets have no area.")
    if missing := (stray & ~grouped).sum():
        extra = counted(missing, "surface element" if listing.dim == 3 else "line element")
        part.warnings.append(
            f"It has {extra} beside the cells. {kind} are not supported, and are left out."
        )


def _count_beams(listing: Listing, cells: Cells, keys: NDArray) -> int:
    """Count the line elements that are not edges of the cells."""
    if not (lines := [block.nodes[:, :2] for block in listing.blocks if block.dim == 1]):
        return 0
    ends, near = np.concatenate(lines), np.zeros(len(keys), bool)
    near[ends] = True
    edges = []
    for block in cells.blocks:
        touching = np.einsum("cv->c", near.view(np.int8)[block.nodes]) > 1
        edges.append(entity_keys(keys, block.nodes[touching], entities(block.shape)[1]).ravel())
    # gmsh gives the pole of a sphere a line of no length.
    ends = ends[ends[:, 0] != ends[:, 1]]
    return int(np.isin(sums(keys, ends), np.concatenate(edges), invert=True).sum())


def _regions(groups: list[Group], count: int) -> NDArray:
    """Return numbers that are equal for the cells that are in the same groups."""
    result = np.zeros(count, np.uint64)
    for group, key in zip(groups, random_keys(len(groups)), strict=True):
        result[group.members] += key
    return result


def _by_shape(blocks: list[Block], keys: NDArray) -> tuple[list[Block], NDArray]:
    """Join the blocks of each shape, which are adjacent. Return also the new place of each cell."""
    result: list[Block] = []
    places = []
    for shape in dict.fromkeys(block.shape for block in blocks):
        own = [block.nodes for block in blocks if block.shape == shape]
        cells = np.concatenate(own) if len(own) > 1 else own[0]
        cells, merged = _without_repeats(cells, vertex_count(shape), keys)
        places.append(merged + sum(len(block.nodes) for block in result))
        result.append(Block(shape, cells))
    return result, np.concatenate(places)


def _without_repeats(cells: NDArray, vertices: int, keys: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell once, and the new places. Some formats repeat a cell for each group."""
    own = sums(keys, cells[:, :vertices])
    if np.diff(np.sort(own)).all():
        return cells, np.arange(len(cells))
    order = np.argsort(own)
    new = np.concatenate([[True], np.diff(own[order]) != 0])
    first = np.empty(len(cells), np.int64)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(new))[np.cumsum(new) - 1]
    kept = first == np.arange(len(cells))
    return cells[kept], (np.cumsum(kept) - 1)[first]


def _in_own_dimension(points: NDArray, dim: int) -> NDArray:
    if not (abs(points) < 1e100).all():
        raise damaged("A node has an infinite coordinate, or one that is not a number")
    if dim == 3:
        return points.astype(float, copy=False)
    extents = np.array([np.ptp(column) for column in points.T])
    thinnest = 2 - extents[::-1].argmin()
    if extents[thinnest] > _THIN * extents.max():
        raise BadFile(
            "Its cells are 2D, but do not lie in a plane of two coordinate axes, and shells are "
            "not supported. For a solid, mesh the volume, and in gmsh give it a physical group."
        )
    return np.delete(points, thinnest, axis=1).astype(float, copy=False)
