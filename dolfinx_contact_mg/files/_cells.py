"""From what a file lists to checked cells, with their groups of cells and of facets."""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.mesh import CellType
from numpy.typing import NDArray

from ._listing import SHAPES, BadFile, Group, Listing, damaged

# A mesh is flat if it is thinner than this share of its width. Single precision must pass.
_THIN = 1e-6
# A cell has collapsed if its volume is below this share of the product of its edges.
_COLLAPSED = 1e-13
# This many cells at a time keep the temporary arrays in the cache.
_CHUNK = 8192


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


def part_of(listing: Listing) -> Part:
    shape, cells = _cells(listing)
    vertices, dim = SHAPES[shape][1][0], listing.dim
    # Sums of random integers tell sets of vertices apart, whatever their order. Among ten million
    # sets, two are equal by chance in fewer than one mesh of 100,000.
    keys = np.random.default_rng(0).integers(2**64, size=len(listing.points), dtype=np.uint64)
    cells, merged = _without_repeats(cells, vertices, keys)
    used = np.zeros(len(listing.points), bool)
    used[cells] = True
    points = _in_own_dimension(listing.points[used], dim)
    compact = cells if used.all() else (np.cumsum(used) - 1)[cells]
    points, compact = _completed(shape, points, compact, keys[used])
    part = Part(shape, 1 + (cells.shape[1] > vertices), points, compact, [], [], [])
    _check_volumes(part)

    # For each element of the file: its dimension, and its place among the cells or its key.
    dims = np.repeat([b.dim for b in listing.blocks], [len(b.nodes) for b in listing.blocks])
    places, facet_keys = np.zeros(len(dims), np.int64), np.zeros(len(dims), np.uint64)
    places[dims == dim] = merged
    near = np.zeros(len(used), bool)
    facets = [b.nodes[:, : SHAPES[b.shape][1][0]] for b in listing.blocks if b.dim == dim - 1]
    if facets:
        facet_keys[dims == dim - 1] = np.concatenate([_sums(keys, rows) for rows in facets])
    for nodes in [*facets, *listing.node_sets.values()]:
        near[nodes] = True
    finder = _Facets(shape, cells, keys, near)
    for group in listing.groups:
        kinds = dims[group.members]
        if len(members := group.members[kinds == dim]):
            part.cell_groups.append(Group(group.name, group.number, places[members]))
        if len(members := group.members[kinds == dim - 1]):
            found, missing = finder.with_keys(facet_keys[members])
            if len(found):
                part.facet_groups.append(Group(group.name, group.number, found))
            if missing:
                part.warnings.append(
                    f"{missing} facets of the group {group.name or group.number!r} belong to no "
                    "cell, and are left out. Save the cells behind them too, if they matter."
                )
    taken = {group.name.casefold() for group in part.facet_groups if group.name}
    for name, nodes in listing.node_sets.items():
        if name.casefold() not in taken and len(found := finder.within(nodes)):
            part.facet_groups.append(Group(name, None, found))
    return part


def _cells(listing: Listing) -> tuple[str, NDArray]:
    if (dim := listing.dim) < 2:
        raise BadFile(
            "It has no cells of two or three dimensions. gmsh saves only the elements in physical "
            "groups, if there are any: add one for the body. A file of facets goes after its "
            "mesh, in a list."
        )
    for block in listing.blocks:
        if block.nodes.min(initial=0) < 0 or block.nodes.max(initial=-1) >= len(listing.points):
            raise damaged("An element refers to a node that the file does not define")
    blocks = [block for block in listing.blocks if block.dim == dim and len(block.nodes)]
    types = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    shape, nodes = types[0]
    if len(types) > 1 or nodes not in SHAPES[shape][1]:
        found = ", ".join(f"{name} with {count} nodes" for name, count in types)
        raise BadFile(
            f"It {'mixes cell types' if len(types) > 1 else 'has unsupported cells'}: {found}. "
            "Mesh it with only triangles, quadrilaterals, tetrahedra or hexahedra, of one order."
        )
    counts = SHAPES[shape][1]
    order = np.array(listing.order(CellType[shape], nodes if nodes == counts[0] else counts[-1]))
    return shape, np.concatenate([block.nodes for block in blocks]).take(order[:nodes], axis=1)


def _sums(keys: NDArray, rows: NDArray) -> NDArray:
    return np.einsum("cv->c", keys[rows])


def _without_repeats(cells: NDArray, vertices: int, keys: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell once, and the new places. Some formats repeat a cell for each group."""
    sums = _sums(keys, cells[:, :vertices])
    if np.diff(np.sort(sums)).all():
        return cells, np.arange(len(cells))
    order = np.argsort(sums)
    new = np.concatenate([[True], np.diff(sums[order]) != 0])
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


def _completed(shape: str, x: NDArray, cells: NDArray, keys: NDArray) -> tuple[NDArray, NDArray]:
    """Add the middle nodes that cells of 8 or 20 nodes lack, which leaves their shape as it is."""
    counts, topology = SHAPES[shape][1], basix.topology(basix.CellType[shape])
    if cells.shape[1] in (counts[0], counts[-1]):
        return x, cells
    columns, points, given = [cells], [x], cells.shape[1]
    for dim in range(2, len(topology)):
        weights = np.zeros((len(topology[dim]), given))
        for row, corners in zip(weights, topology[dim], strict=True):
            edges = [counts[0] + e for e, ends in enumerate(topology[1]) if {*ends} <= {*corners}]
            row[corners], row[edges] = -1 / 4, 1 / 2 ** (dim - 1)
        sums = keys[cells[:, np.array(topology[dim])]].sum(axis=2).ravel()
        _, first, nodes = np.unique(sums, return_index=True, return_inverse=True)
        columns.append(sum(map(len, points)) + nodes.reshape(len(cells), -1))
        points.append((weights @ x[cells]).reshape(len(sums), -1)[first])
    return np.concatenate(points), np.concatenate(columns, axis=1)


def _check_volumes(part: Part) -> None:
    """Refuse collapsed and tangled cells. Mirrored ones are sound: integrals take |det J|."""
    cell, dim = basix.CellType[part.shape], part.points.shape[1]
    element = basix.create_element(
        basix.ElementFamily.P, cell, part.degree, basix.LagrangeVariant.equispaced
    )
    samples, _ = basix.make_quadrature(cell, 1 if element.dim == dim + 1 else 2)
    slopes = element.tabulate(1, samples)[1:, :, :, 0]
    axes = np.ascontiguousarray((part.points - part.points[0]).T)
    axes /= abs(axes).max() or 1
    for start in range(0, len(part.cells), _CHUNK):
        nodes = np.ascontiguousarray(part.cells[start : start + _CHUNK].T)
        a, b, *c = (slopes @ axis[nodes] for axis in axes)
        if dim == 2:
            volumes = a[0] * b[1] - a[1] * b[0]
        else:
            volumes = sum(c[0][i] * (a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2]) for i in range(3))
        least = _COLLAPSED * np.abs([a, b, *c]).sum(axis=0).prod(axis=0)
        if (bad := ~((volumes > least).all(axis=0) | (volumes < -least).all(axis=0))).any():
            place = ", ".join(f"{v:.6g}" for v in part.points[nodes[:, bad.argmax()]].mean(axis=0))
            raise BadFile(
                f"The cell at ({place}) has no volume, or is tangled. Mesh that region again; for "
                "curved cells, use gmsh's Mesh.HighOrderOptimize."
            )
    ordered = np.sort(part.cells[:, : SHAPES[part.shape][1][0]]) if len(samples) > 1 else None
    if ordered is not None and not np.diff(ordered).all():
        raise BadFile("A cell has the same node twice. Mesh the body without collapsed cells.")


class _Facets:
    """The facets of all cells whose vertices are all `near`, found by their keys or their nodes."""

    def __init__(self, shape: str, cells: NDArray, keys: NDArray, near: NDArray) -> None:
        table = np.array(basix.topology(basix.CellType[shape])[-2])
        corners = np.ascontiguousarray(cells[:, : table.max() + 1].T)
        corner_keys, corner_near = keys[corners], near[corners]
        sums = np.stack([corner_keys[facet].sum(axis=0) for facet in table])
        facet, cell = np.nonzero(np.stack([corner_near[facet].all(axis=0) for facet in table]))
        order = np.argsort(sums[facet, cell])
        facet, cell = facet[order], cell[order]
        self._keys, self._numbers = sums[facet, cell], cell * len(table) + facet
        sums = sums.ravel()
        sums.sort()
        if (sums[2:] == sums[:-2]).any():
            raise BadFile("Three cells share one facet, so cells overlap. Mesh the body again.")
        outer = np.ones(len(cell), bool)
        twins = np.flatnonzero(np.diff(self._keys) == 0)
        outer[twins] = outer[twins + 1] = False
        self._outer, self._points = self._numbers[outer], len(near)
        self._vertices = cells[cell[outer, None], table[facet[outer]]]

    def with_keys(self, keys: NDArray) -> tuple[NDArray, int]:
        """Return the facets, from both sides of inner ones, and how many keys match none."""
        first, end = (np.searchsorted(self._keys, keys, side) for side in ("left", "right"))
        found = end > first
        return self._numbers[np.concatenate([first[found], end[found] - 1])], int((~found).sum())

    def within(self, nodes: NDArray) -> NDArray:
        """Return the boundary facets that have all their vertices among `nodes`."""
        chosen = np.zeros(self._points, bool)
        chosen[nodes] = True
        return self._outer[chosen[self._vertices].all(axis=1)]
