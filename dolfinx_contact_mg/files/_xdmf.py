"""XDMF files, as DOLFINx and meshio write them, with their numbers inline or in HDF5.

No reference is followed out of the file, except to HDF5 files in its folder.
"""

import re
from math import prod
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import NDArray

from ._h5py import h5py
from ._listing import BadFile, Block, Group, Listing, by_value, damaged, leading_rows
from ._text import beside, decoded, numbers, plain, whole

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
    48: ("hexahedron", 20, "hexahedron_20 hex_20"),
    50: ("hexahedron", 27, "hexahedron_27 hex_27"),
}
_INCLUDE = "{*}include"
# Floats are taken for tags only if they are whole, with at most this many values.
_MOST_TAGS = 1000
# HDF5's compression shrinks data by less than this factor.
_COMPRESSION = 1100


def read_xdmf(path: Path) -> Listing:
    document = _Document(path)
    grids = document.top.findall(".//Grid[Topology]")
    if not grids:
        raise BadFile("It has no cells, as no grid has a Topology. Write the mesh into it.")
    geometry = document.geometry(grids[0])
    result, seen = Listing(document.points(geometry), cell_perm_vtk), set()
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
        result.blocks += document.blocks(grid.findall("Topology")[0])
        for number, members in by_value(document.tags(grid, result.size - first)):
            result.groups.append(Group(None, number, first + members))
        if name and grid is not grids[0] and result.blocks[-1].dim < result.dim:
            result.groups.append(Group(name, None, np.arange(first, result.size)))
    return result


class _Document:
    def __init__(self, path: Path) -> None:
        self._path, self.top = path, Element("top")
        text = decoded(plain(path.read_bytes())).lstrip()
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

    def blocks(self, topology: Element) -> list[Block]:
        topology = self._resolved(topology)
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        known = [entry for entry in _TYPES.values() if kind in entry[2].split()]
        if not known and kind != "mixed":
            raise BadFile(
                f"The topology type {kind!r} is not supported. Use triangles, quadrilaterals, "
                "tetrahedra or hexahedra, of first or second order."
            )
        values = whole(self._values(topology, np.int64), "A Topology")
        base = int(topology.get("BaseOffset", 0))
        if known:
            shape, nodes, _ = known[0]
            if values.size % nodes or (values.ndim == 2 and values.shape[1] not in (1, nodes)):
                raise damaged(f"A Topology of type {kind} does not have {nodes} nodes a cell")
            return [Block(shape, values.reshape(-1, nodes) - base)]
        values, result = values.ravel(), []
        while len(values):
            if (code := int(values[0])) not in _TYPES:
                raise damaged(f"A mixed Topology has the unknown type {code}")
            head = 2 if code <= 2 else 1  # Points and lines also give their number of nodes.
            rows = leading_rows(values, head + _TYPES[code][1], head)
            result.append(Block(_TYPES[code][0], rows[:, head:] - base))
            values = values[rows.size :]
        return result

    def tags(self, grid: Element, count: int) -> NDArray:
        """Return the first attribute that has one integer a cell, or none."""
        attributes = [a for a in grid.findall("Attribute") if a.get("Center", "").lower() == "cell"]
        attributes.sort(key=lambda attribute: attribute.get("Name") != "gmsh:physical")
        for attribute in attributes:
            name, kind = attribute.get("Name"), attribute.get("AttributeType", "Scalar")
            if name == "gmsh:geometrical" or kind.lower() != "scalar":
                continue
            values = self._values(attribute).ravel()
            if len(values) != count:
                raise damaged(f"The attribute {name!r} has {len(values)} values for {count} cells")
            if values.dtype.kind != "f" or (
                ((abs(values) < 2**31) & (values == values.round())).all()
                and len(np.unique(values)) <= _MOST_TAGS
            ):
                return values.astype(np.int64)
        return np.empty(0, np.int64)

    def _at(self, pointer: str) -> list[Element]:
        # Each further search through all descendants would multiply the work.
        if not pointer.startswith("/") or "//" in pointer[1:] or ".." in pointer:
            return []
        try:
            return self.top.findall("." + pointer)
        except (SyntaxError, TypeError, KeyError):
            return []

    def _resolved(self, element: Element) -> Element:
        if not (pointer := element.get("Reference")):
            return element
        targets = self._at((element.text or "").strip() if pointer == "XML" else pointer)
        if not targets or targets[0].get("Reference"):
            raise damaged(f"The reference of a {element.tag} leads to no data")
        return targets[0]

    def _values(self, parent: Element, dtype: type | None = None) -> NDArray:
        if (item := parent.find("DataItem")) is None:
            raise damaged(f"A {parent.tag} has no DataItem")
        return self._array(item, dtype)

    def _array(self, item: Element, dtype: type | None = None) -> NDArray:
        item = self._resolved(item)
        form, text = item.get("Format", "XML").upper(), "".join(item.itertext()).strip()
        if form not in ("XML", "HDF") or item.get("ItemType", "Uniform").lower() != "uniform":
            raise BadFile("Its data are neither plain text nor plain HDF5. Write them as either.")
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            values = _from_hdf5(beside(self._path, name), dataset)
        else:
            integer = "int" in item.get("DataType", item.get("NumberType", "")).lower()
            dtype = dtype or (np.int64 if integer else np.float64)
            values = numbers(text.encode(), dtype, "A DataItem")
        shape = numbers(item.get("Dimensions", "").encode(), np.int64, "Dimensions").tolist()
        if shape and (min(shape) < 0 or prod(shape) != values.size):
            raise damaged(f"A DataItem has {values.size} numbers, but the dimensions {shape}")
        return values.reshape(shape) if shape else values


def _from_hdf5(path: Path, name: str) -> NDArray:
    try:
        with h5py.File(path, "r", locking=False) as file:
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
            return np.asarray(item[()])
    except (OSError, KeyError, AttributeError, RuntimeError, TypeError) as error:
        raise damaged(f"{name} cannot be read from {path.name} ({error})") from None
