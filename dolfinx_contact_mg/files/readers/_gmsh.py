"""gmsh's .msh files, of versions 2, 4.0 and 4.1, as text or binary.

gmsh's own parser needs OpenGL. meshio's keeps one tag number of groups that overlap, and fails if
only some elements are in groups.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh
from numpy.typing import NDArray

from ..cells._listing import BadFile, Block, Group, Labels, Listing, by_value, damaged, leading_rows
from ._text import decoded, lines, numbers, plain, whole

_TYPES = {
    number: (shape, nodes)
    for shape, types in {
        "point": {15: 1},
        "interval": {1: 2, 8: 3},
        "triangle": {2: 3, 9: 6},
        "quadrilateral": {3: 4, 16: 8, 10: 9},
        "tetrahedron": {4: 4, 11: 10},
        "hexahedron": {5: 8, 17: 20, 12: 27},
        "prism": {6: 6, 18: 15, 13: 18},
        "pyramid": {7: 5, 19: 13, 14: 14},
    }.items()
    for number, nodes in types.items()
}
_HEADER = re.compile(rb"\$MeshFormat\s+(\d(?:\.\d+)?)\s+([01])\s+([48])[ \t]*\r?\n")
_SECTION = re.compile(rb"\$(\w+)[ \t]*\r?\n")

# Elements with their nodes' numbers, and for each physical tag the rows that have it.
type _Tagged = list[tuple[Block, dict[int, NDArray]]]


class _Stream:
    """The numbers of one section, in turn. `endian` is None for text."""

    def __init__(self, name: str, data: bytes, endian: str | None, size: int) -> None:
        self.name, self.endian, self._at = f"${name}", endian, 0
        self._types = {"int": "i4", "size": f"i{size}", "float": "f8"}
        self._data = data
        if not endian:
            self._values = numbers(data, np.int64 if name == "Elements" else np.float64, self.name)

    def take(self, kind: str, count: int) -> NDArray:
        if self.endian:
            values = self._records(np.dtype(self.endian + self._types[kind]), count)
        else:
            values = self._values[self._advance(count, len(self._values)) : self._at]
        return values if kind == "float" else whole(values, self.name)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def labelled_points(self, count: int, width: int) -> tuple[NDArray, NDArray]:
        """Return the numbers and the coordinates of nodes that have `width` floats each."""
        if self.endian:
            record = np.dtype([("label", self.endian + "i4"), ("x", self.endian + "f8", width)])
            rows = self._records(record, count)
            return rows["label"].astype(np.int64), rows["x"][:, :3]
        rows = self.take("float", count * (1 + width)).reshape(count, 1 + width)
        return whole(rows[:, 0], self.name), rows[:, 1:4]

    def finish(self) -> None:
        if self._data[self._at :].strip() if self.endian else self._at < len(self._values):
            raise damaged(f"{self.name} holds more than it announces")

    def _records(self, dtype: np.dtype, count: int) -> NDArray:
        start = self._advance(count * dtype.itemsize, len(self._data))
        return np.frombuffer(self._data, dtype, count, start)

    def _advance(self, step: int, end: int) -> int:
        if not 0 <= step <= end - self._at:
            raise damaged(f"{self.name} holds less than it announces")
        self._at += step
        return self._at - step


def read_gmsh(path: Path) -> Listing:
    data = path.read_bytes()
    header = _HEADER.search(data)
    if not header or header[2] == b"0":
        header = _HEADER.search(data := plain(data))
    if not header:
        raise BadFile(
            "It has no $MeshFormat section. Save it from gmsh, in version 2.2 or 4.1; other "
            "programs use the suffix .msh for other formats."
        )
    version, endian, size = float(header[1]), None, int(header[3])
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise BadFile(f"Version {version:g} of the format is not supported. Save it in 2.2 or 4.1.")
    if header[2] == b"1":
        endian = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[header.end() : header.end() + 4])
        if not endian or data[header.end() - 2] == ord("\r"):
            raise damaged("It is binary, but was saved or sent as text")
    sections = _sections(data, header.start())
    if version < 3:
        labels, points = _nodes_2(sections["Nodes"], endian)
        tagged = _elements_2(sections["Elements"], endian)
    else:
        streams = {
            name: _Stream(name, sections[name], endian, size)
            for name in ("Entities", "Nodes", "Elements")
            if name in sections
        }
        old = version == 4
        physical = _entities(streams["Entities"], old) if "Entities" in streams else {}
        labels, points = _nodes_4(streams["Nodes"], old)
        tagged = _elements_4(streams["Elements"], old, physical)
        for stream in streams.values():
            stream.finish()
    result, places = Listing(points, cell_perm_gmsh), Labels(labels, "node")
    members, first = defaultdict(list), 0
    for block, tags in tagged:
        result.blocks.append(Block(block.shape, places[block.nodes]))
        for tag, rows in tags.items():
            members[block.dim, abs(tag)].append(first + rows)  # A sign is only an orientation.
        first += len(block.nodes)
    names = _names(sections.get("PhysicalNames", b"0"))
    for key in sorted(members):
        if key[1]:
            result.groups.append(Group(names.get(key), key[1], np.concatenate(members[key])))
    # Groups of points, and of edges in 3D, give no names in any case.
    lost = [repr(n) for key, n in names.items() if key not in members and key[0] >= result.dim - 1]
    if lost:
        cure = "Mesh their surfaces or volumes before you save."
        if version < 3 and not result.groups:
            cure = (
                "With Mesh.SaveAll = 1, version 2.2 gives no element a group: set that to 0, "
                "or save in version 4.1."
            )
        result.warnings.append(
            f"These physical groups have no elements, and are lost: {', '.join(lost)}. {cure}"
        )
    return result


def _sections(data: bytes, at: int) -> dict[str, bytes]:
    result = {}
    while start := _SECTION.search(data, at):
        name, end = start[1].decode(), data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise damaged(f"${name} has no $End{name}")
        if name in result and name in ("Nodes", "Elements"):
            raise BadFile(f"It has two ${name} sections. Save it again from gmsh, as one mesh.")
        result[name], at = data[start.end() : end], end + 4
    if "PartitionedEntities" in result or "ParametricNodes" in result:
        raise BadFile(
            "The mesh is partitioned, or has parametric nodes in version 2. Save it whole, with "
            "Mesh.SaveParametric = 0; it is partitioned as it is read."
        )
    for name in ("Nodes", "Elements"):
        if name not in result:
            raise BadFile(
                f"It has no cells, as there is no ${name} section. Generate the mesh before you "
                "save it, or copy the file again if it is truncated."
            )
    return result


def _names(text: bytes) -> dict[tuple[int, int], str]:
    count, *rows = [line.strip() for line in decoded(text).split("\n") if line.strip()] or [""]
    found = [re.fullmatch(r'(\d)\s+-?(\d{1,10})\s+"?(.*?)"?', row) for row in rows]
    if count != str(len(rows)) or not all(found):
        raise damaged("$PhysicalNames does not hold the names that it announces")
    return {(int(row[1]), int(row[2])): row[3] for row in found if row and row[3]}


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise BadFile(
            f"Elements of gmsh's type {number} are not supported. Mesh with Mesh.ElementOrder = 1 "
            "or 2."
        )
    return _TYPES[number]


def _counted(data: bytes, where: str) -> tuple[int, bytes]:
    """Split off the line with the count, which version 2 writes as text in binary files too."""
    if not (count := re.match(rb"\s*(\d{1,18})[ \t]*\n", data)):
        raise damaged(f"{where} does not begin with a count")
    return int(count[1]), data[count.end() :]


def _nodes_2(data: bytes, endian: str | None) -> tuple[NDArray, NDArray]:
    count, data = _counted(data, "$Nodes")
    stream = _Stream("Nodes", data, endian, 8)
    result = stream.labelled_points(count, 3)
    stream.finish()
    return result


def _elements_2(data: bytes, endian: str | None) -> _Tagged:
    count, data = _counted(data, "$Elements")
    tables = _binary_tables(data, endian) if endian else _text_tables(data)
    if sum(len(rows) for *_, rows in tables) != count:
        raise damaged("$Elements does not hold as many elements as it announces")
    return [
        (Block(_type(kind)[0], rows[:, tags:]), dict(by_value(rows[:, 0])) if tags else {})
        for kind, tags, rows in tables
    ]


def _text_tables(data: bytes) -> list[tuple[int, int, NDArray]]:
    """Return types, numbers of tags, and rows of tags and nodes."""
    values, starts, lengths = lines(data, np.int64, "$Elements")
    if (lengths < 4).any():
        raise damaged("An element is incomplete")
    result = []
    for kind, chosen in by_value(values[starts + 1]):
        for tags, rows in by_value(values[starts[chosen] + 2]):
            width, rows = tags + _type(kind)[1], chosen[rows]
            if tags < 0 or (lengths[rows] - 3 != width).any():
                raise damaged("An element has the wrong number of nodes")
            windows = np.lib.stride_tricks.sliding_window_view(values, width)
            result.append((kind, tags, windows[starts[rows] + 3]))
    return result


def _binary_tables(data: bytes, endian: str) -> list[tuple[int, int, NDArray]]:
    """Return the same as `_text_tables`."""
    values, result = np.frombuffer(data, endian + "i4", len(data) // 4), []
    while len(values) >= 3:
        kind, count, tags = values[:3].tolist()
        width = 1 + tags + _type(kind)[1]
        if count < 1 or tags < 0 or 3 + count * width > len(values):
            raise damaged("$Elements holds less than it announces")
        # gmsh repeats the heading for every element, and other programs write it once.
        rows = leading_rows(values, 3 + count * width, 3)
        result.append((kind, tags, rows[:, 3:].reshape(-1, width)[:, 1:].astype(np.int64)))
        values = values[rows.size :]
    return result


def _entities(stream: _Stream, old: bool) -> dict[tuple[int, int], list[int]]:
    """Return the physical tags of each entity of the geometry, by its dimension and number."""
    result = {}
    for dim, count in enumerate(stream.integers("size", 4)):
        for _ in range(count):
            (entity,) = stream.integers("int", 1)
            stream.take("float", 6 if dim or old else 3)
            result[dim, entity] = stream.integers("int", *stream.integers("size", 1))
            if dim:
                stream.take("int", *stream.integers("size", 1))
    return result


def _heading(stream: _Stream, old: bool) -> tuple[int, int, int, int]:
    """Return a block's dimension, entity, kind and length."""
    (first, second, kind), (count,) = stream.integers("int", 3), stream.integers("size", 1)
    dim, entity = (second, first) if old else (first, second)
    if not 0 <= dim <= 3:
        raise damaged(f"{stream.name} has a block of dimension {dim}")
    return dim, entity, kind, count


def _nodes_4(stream: _Stream, old: bool) -> tuple[NDArray, NDArray]:
    found = [(np.empty(0, np.int64), np.empty((0, 3)))]
    for _ in range(stream.integers("size", 2 if old else 4)[0]):
        dim, _, parametric, count = _heading(stream, old)
        width = 3 + dim * bool(parametric)
        if old:
            found.append(stream.labelled_points(count, width))
        else:
            labels = stream.take("size", count)
            found.append((labels, stream.take("float", count * width).reshape(-1, width)[:, :3]))
    return np.concatenate([labels for labels, _ in found]), np.concatenate([x for _, x in found])


def _elements_4(stream: _Stream, old: bool, physical: dict[tuple[int, int], list[int]]) -> _Tagged:
    result = []
    for _ in range(stream.integers("size", 2 if old else 4)[0]):
        dim, entity, kind, count = _heading(stream, old)
        shape, nodes = _type(kind)
        rows = stream.take("int" if old else "size", count * (1 + nodes)).reshape(-1, 1 + nodes)
        tags = dict.fromkeys(physical.get((dim, entity), []), np.arange(count))
        result.append((Block(shape, rows[:, 1:]), tags))
    return result
