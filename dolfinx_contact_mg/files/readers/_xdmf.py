"""XDMF files, as DOLFINx and meshio write them, with their numbers inline or in HDF5.

No reference is followed out of the file, except to HDF5 files in its folder.
"""

import os
import re
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import NDArray

from ..cells._listing import BadFile, Block, Group, Listing, by_value, damaged
from ..cells._middle_nodes import in_vtk_order
from ._h5py import import_h5py
from ._text import beside, chain, decoded, numbers, text_of, whole
from ._xdmf_tags import Tags, add_tags

# The names of each type, by its code in a mixed topology.
_TYPES = {
    1: ("point", 1, "polyvertex"),
    2: ("interval", 2, "polyline"),
    4: ("triangle", 3, "triangle"),
    5: ("quadrilateral", 4, "quadrilateral"),
    6: ("tetrahedron", 4, "tetrahedron"),
    7: ("pyramid", 5, "pyramid"),
    8: ("prism", 6, "wedge"),
    9: ("hexahedron", 8, "hexahedron"),
    34: ("interval", 3, "edge_3"),
    35: ("quadrilateral", 9, "quadrilateral_9 quad_9"),
    36: ("triangle", 6, "triangle_6 tri_6"),
    37: ("quadrilateral", 8, "quadrilateral_8 quad_8"),
    38: ("tetrahedron", 10, "tetrahedron_10 tet_10"),
    39: ("pyramid", 13, "pyramid_13"),
    40: ("prism", 15, "wedge_15"),
    41: ("prism", 18, "wedge_18"),
    48: ("hexahedron", 20, "hexahedron_20 hex_20"),
    50: ("hexahedron", 27, "hexahedron_27 hex_27"),
}
# In a mixed topology, points, lines and polygons also give their number of nodes.
_POLYGON = 3
_INCLUDE = "{*}include"
# HDF5's compression shrinks data by less than this factor.
_COMPRESSION = 1100


def read_xdmf(path: Path) -> Listing:
    document = _Document(path)
    grids = document.top.findall(".//Grid[Topology]")
    if not grids:
        raise BadFile("It has no cells, as no grid has a Topology. Write the mesh into it.")
    geometry = document.geometry(grids[0])
    result, seen = Listing(document.points(geometry), cell_perm_vtk), set()
    tags: list[Tags] = []
    named = []
    for grid in grids:
        # The steps of a time series repeat the mesh, which may also move.
        if (name := grid.get("Name")) in seen and grid.find("Time") is not None:
            continue
        seen.add(name)
        own = document.geometry(grid)
        if own is not geometry and not np.array_equal(document.points(own), result.points):
            raise BadFile(
                f"The grids {grids[0].get('Name')!r} and {name!r} have different points. Write "
                "each mesh to a file of its own, and pass the list of the files."
            )
        first = result.size
        blocks, order = document.blocks(grid.findall("Topology")[0])
        result.blocks += [in_vtk_order(block, result.points) for block in blocks]
        tags += [Tags(n, first, values[order]) for n, values in document.scalars(grid, len(order))]
        if name and grid is not grids[0] and blocks:
            named.append((max(block.dim for block in blocks), name, np.arange(first, result.size)))
    add_tags(result, tags)
    result.groups += [Group(name, None, own) for dim, name, own in named if dim < result.dim]
    return result


class _Document:
    def __init__(self, path: Path) -> None:
        self._path, self.top = path, Element("top")
        text = decoded(text_of(path)).lstrip()
        if "<!ENTITY" in text or "\0" in text:
            raise BadFile(
                "It declares XML entities, which are not expanded, or it is not text. Write the "
                "entities' values in their places, or export the mesh again."
            )
        try:
            self.top.append(ElementTree.fromstring(text))
        except ElementTree.ParseError as error:
            raise damaged(f"It is not valid XML ({error})") from None
        if any(link.get("href") for link in self.top.iterfind(f".//{_INCLUDE}")):
            raise BadFile(
                "It includes another file by xi:include, which is not followed. Write the mesh "
                "and its tags into one file, or pass the list of the files."
            )

    def geometry(self, grid: Element) -> Element:
        if (own := grid.find("Geometry")) is not None:
            return self._resolved(own)
        for link in grid.iterfind(_INCLUDE):
            pointer = link.get("xpointer", "").strip().removeprefix("xpointer(").removesuffix(")")
            for target in self._at(re.sub(r"\*\[self::[^]]*]$", "Geometry", pointer)):
                if target.tag == "Geometry":
                    return self._resolved(target)
        raise damaged(f"The grid {grid.get('Name')!r} has no Geometry")

    def points(self, geometry: Element) -> NDArray:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind in ("X_Y", "X_Y_Z"):
            x = np.column_stack(
                [self._array(item).ravel() for item in geometry.findall("DataItem")]
            )
        elif kind in ("XY", "XYZ"):
            x = self._values(geometry)
            x = x if x.ndim == 2 and x.shape[1] in (2, 3) else x.reshape(-1, len(kind))
        else:
            raise BadFile(f"The geometry type {kind} is not supported. List the points as XYZ.")
        return np.pad(x.astype(float), ((0, 0), (0, 3 - x.shape[1])))

    def blocks(self, topology: Element) -> tuple[list[Block], NDArray]:
        """Return the elements by type, and the place of each in the file."""
        topology = self._resolved(topology)
        kind = topology.get("TopologyType", topology.get("Type", "")).strip().lower()
        count = topology.get("NodesPerElement", "").strip()
        if kind == "polygon":
            kind = {"3": "triangle", "4": "quadrilateral"}.get(count, kind)
        known = [entry for entry in _TYPES.values() if kind in entry[2].split()]
        if not known and kind != "mixed":
            raise _unsupported(repr(kind))
        if topology.get("Order"):
            raise _unsupported(f"{kind!r} with an Order of its own")
        values = whole(self._values(topology, np.int64), "A Topology")
        base = int(topology.get("BaseOffset", 0))
        if not known:
            return _mixed(values.ravel(), base)
        shape, nodes, _ = known[0]
        if values.size % nodes or (values.ndim == 2 and values.shape[1] not in (1, nodes)):
            if count.isdecimal() and values.shape[1:] == (int(count),):
                raise _unsupported(f"{kind!r} with {count} nodes")
            raise damaged(f"A Topology of type {kind} does not have {nodes} nodes a cell")
        return [Block(shape, values.reshape(-1, nodes) - base)], np.arange(values.size // nodes)

    def scalars(self, grid: Element, count: int) -> list[tuple[str, NDArray]]:
        """Return the attributes that have one number a cell, with their names."""
        result: list[tuple[str, NDArray]] = []
        for attribute in grid.findall("Attribute"):
            name = attribute.get("Name", "tags")
            kind = attribute.get("AttributeType", attribute.get("Type", "Scalar"))
            if attribute.get("Center", "").lower() != "cell" or kind.lower() != "scalar":
                continue
            item = attribute.find("DataItem")
            # Results in a form that is not read must not hide tags that have been found.
            if name == "gmsh:geometrical" or (result and item is not None and not _is_plain(item)):
                continue
            values = self._values(attribute).ravel()
            if len(values) == count:
                result.append((name, values))
            elif not count or len(values) % count:
                raise damaged(f"The attribute {name!r} has {len(values)} values for {count} cells")
        return result

    def _at(self, pointer: str) -> list[Element]:
        # Each further search through all descendants would multiply the work.
        if not pointer.startswith("/") or "//" in pointer[1:] or ".." in pointer:
            return []
        try:
            return self.top.findall("." + pointer)
        except (SyntaxError, TypeError, KeyError):
            return []

    def _resolved(self, element: Element) -> Element:
        seen = [element]
        while pointer := element.get("Reference"):
            targets = self._at((element.text or "").strip() if pointer == "XML" else pointer)
            if not targets or targets[0] in seen:
                raise BadFile(
                    f"The reference of a {element.tag} leads to no data. Put the data in its place."
                )
            seen.append(element := targets[0])
        return element

    def _values(self, parent: Element, dtype: type | None = None) -> NDArray:
        if (item := parent.find("DataItem")) is None:
            raise damaged(f"A {parent.tag} has no DataItem")
        return self._array(item, dtype)

    def _array(self, item: Element, dtype: type | None = None) -> NDArray:
        item = self._resolved(item)
        text = "".join(item.itertext()).strip()
        if not _is_plain(item):
            raise BadFile("Its data are neither plain text nor plain HDF5. Write them as either.")
        if item.get("Format", "XML").upper() != "XML":
            name, _, dataset = text.rpartition(":")
            values = _from_hdf5(beside(self._path, name.strip()), dataset.strip())
        else:
            integer = "int" in item.get("DataType", item.get("NumberType", "")).lower()
            dtype = dtype or (np.int64 if integer else np.float64)
            values = numbers(text.encode(), dtype, "A DataItem")
        shape = numbers(item.get("Dimensions", "").encode(), np.int64, "Dimensions").tolist()
        if shape and (min(shape) < 0 or prod(shape) != values.size):
            raise damaged(f"A DataItem has {values.size} numbers, but the dimensions {shape}")
        return values.reshape(shape) if shape else values


def _is_plain(item: Element) -> bool:
    form, kind = item.get("Format", "XML").upper(), item.get("ItemType", "Uniform").lower()
    return form in ("XML", "HDF", "HDF5") and kind == "uniform"


def _unsupported(kind: str) -> BadFile:
    return BadFile(
        f"The topology type {kind} is not supported. Use triangles, quadrilaterals, tetrahedra, "
        "pyramids, wedges or hexahedra, of first or second order."
    )


def _mixed(values: NDArray, base: int) -> tuple[list[Block], NDArray]:
    """Split a stream in which each element begins with the code of its type."""
    if not len(values):
        return [], np.empty(0, np.int64)
    # Find where the next element would begin after each value that may be a code.
    sizes = np.zeros(max(_TYPES) + 1, np.int64)
    sizes[list(_TYPES)] = [1 + entry[1] for entry in _TYPES.values()]
    starts = np.union1d([0], np.flatnonzero((values > 0) & (values < len(sizes))))
    codes, counts = values[starts], values.take(starts + 1, mode="clip").clip(0, len(values))
    ends = starts + np.where(codes <= _POLYGON, 2 + counts, sizes.take(codes, mode="clip").clip(1))
    chosen = chain(np.searchsorted(starts, ends))
    starts, ends, codes, counts = starts[chosen], ends[chosen], codes[chosen], counts[chosen]
    heads = np.where(codes <= _POLYGON, 2, 1)
    codes = np.where((codes == _POLYGON) & np.isin(counts, (3, 4)), counts + 1, codes)
    sound = np.isin(codes, list(_TYPES))
    sound &= ends - starts - heads == sizes.take(codes, mode="clip") - 1
    if (bad := ~sound | (ends != np.append(starts[1:], len(values)))).any():
        at = bad.argmax()
        if ends[at] > len(values):
            raise damaged("The last element is incomplete")
        raise _unsupported(f"{values[ends[at] if sound[at] else starts[at]]} in a mixed topology")
    blocks = []
    for code, rows in by_value(codes):
        shape, nodes, _ = _TYPES[code]
        blocks.append(Block(shape, values[ends[rows, None] + np.arange(-nodes, 0)] - base))
    return blocks, np.argsort(codes, kind="stable")


def _opened(path: Path) -> Any:
    """Open an HDF5 file without a lock, or with the lock that this process already has on it."""
    h5py = import_h5py()
    for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        name = os.fsdecode(file.name)
        if file.get_intent() and os.path.exists(name) and path.samefile(name):
            raise BadFile(f"{path.name} is open for writing. Close it first.")
    for locking in (False, "best-effort"):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking)
    try:
        return h5py.File(path, "r", locking=True)
    except PermissionError:
        raise BadFile(f"{path.name} is not readable. Check its permissions.") from None
    except BlockingIOError:
        raise BadFile(f"{path.name} is locked. Close it first.") from None


def _from_hdf5(path: Path, name: str) -> NDArray:
    h5py = import_h5py()
    try:
        with _opened(path) as file:
            item, elsewhere = file, False
            for step in filter(None, name.split("/")):
                link = item.get(step, getlink=True)
                if elsewhere := isinstance(link, h5py.SoftLink | h5py.ExternalLink):
                    break
                item = item[step]
            if elsewhere or item.is_virtual or item.external:
                raise BadFile(
                    f"{name} in {path.name} is a link, which is not followed. Store the data there."
                )
            if item.dtype.kind not in "iuf" or item.nbytes > _COMPRESSION * path.stat().st_size:
                raise damaged(f"{path.name} does not hold the numbers of {name}")
            pipeline = item.id.get_create_plist()
            for index in range(pipeline.get_nfilters()):
                if not h5py.h5z.filter_avail(code := pipeline.get_filter(index)[0]):
                    raise BadFile(
                        f"{path.name} is compressed by the HDF5 filter {code}, which h5py lacks. "
                        "Write it with gzip's compression, or with none."
                    )
            return np.asarray(item[()])
    except (OSError, KeyError, AttributeError, RuntimeError, TypeError) as error:
        raise damaged(f"{name} cannot be read from {path.name} ({error})") from None
