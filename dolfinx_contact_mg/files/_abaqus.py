"""The mesh, the sets and the surfaces of an Abaqus or CalculiX deck, with its parts placed.

meshio's parser knows no surfaces, no instances, and few types of element.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from ._keywords import Keyword, fields, read_keywords
from ._listing import BadFile, Block, Group, Labels, Listing, by_value, damaged
from ._text import decoded, lines, numbers, whole

_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= {5: "pyramid", 6: "prism", 15: "prism", 27: "hexahedron"}
_FLAT = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_FAMILIES = {
    r"D?C3D(\d+)": _SOLIDS,
    r"(?:CPS|CPE|CAX|DC2D|DCAX|S?F?M3D|R3D|DS|S)(\d)": _FLAT,
    r"STRI(\d)": _FLAT,
    r"(?:T[23]D|R2D|RAX)(\d)": {2: "interval", 3: "interval"},
}
# Where Abaqus orders nodes in another way than VTK.
_TO_VTK = {("interval", 3): [0, 2, 1], ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}
# These join or weigh nodes, and are no part of the body.
_IGNORED = re.compile(r"B[23]\d|SPRING|DASHPOT|MASS|ROTARYI|CONN|DCOUP|GAP")
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
# The vertices of the faces S1, S2 and so on.
_FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1]),
        *([1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]),
    ],
}
# Each instance numbers its nodes and elements anew, so it gets a range of this length.
_RANGE = 2**40
_NONE = np.empty(0, np.int64)


def read_abaqus(path: Path) -> Listing:
    deck, keywords = _Deck(), iter(read_keywords(path))
    parts: dict[str, list[Keyword]] = {}

    def until(end: str, opener: Keyword) -> list[Keyword]:
        result: list[Keyword] = []
        for keyword in keywords:
            if keyword.name == end:
                return result
            result.append(keyword)
        raise damaged(f"*{opener.name} has no *END {opener.name}")

    assemblies = 0
    for keyword in keywords:
        assemblies += (keyword.name == "ASSEMBLY") - (keyword.name == "ENDASSEMBLY")
        if keyword.name == "PART":
            parts[keyword.required("NAME").upper()] = until("ENDPART", keyword)
        elif keyword.name == "INSTANCE":
            if (part := keyword.required("PART").upper()) not in parts:
                raise damaged(f"It has an instance of the part {part}, which it does not define")
            deck.place(keyword, parts[part] + until("ENDINSTANCE", keyword))
        else:
            deck.add(keyword, "")
    if assemblies > 0:
        raise damaged("*ASSEMBLY has no *END ASSEMBLY")
    if not deck.instances:
        for name, contents in parts.items():
            deck.place(Keyword("INSTANCE", {"NAME": name}, []), contents)
    return deck.listing()


class _Deck:
    """What the keywords have defined so far. Names are kept in upper case, as Abaqus does."""

    def __init__(self) -> None:
        self.instances: dict[str, int] = {}
        self._spelling: dict[str, str] = {}
        self._labels, self._points = [_NONE], [np.empty((0, 3))]
        self._blocks: list[tuple[NDArray, Block]] = []
        self._sets: dict[str, dict[str, NDArray]] = {"NSET": {}, "ELSET": {}}
        self._surfaces: dict[str, list[tuple[str, NDArray]]] = defaultdict(list)
        self._size = 0

    def place(self, instance: Keyword, contents: list[Keyword]) -> None:
        """Add a part, moved and then turned."""
        name = instance.required("NAME")
        if name.upper() in self.instances:
            raise damaged(f"Two instances have the name {name}")
        self.instances[name.upper()] = (len(self.instances) + 1) * _RANGE
        points, blocks = len(self._points), len(self._blocks)
        for keyword in contents:
            self.add(keyword, name)
        self._extend("ELSET", name, "", [labels for labels, _ in self._blocks[blocks:]])
        values, _, lengths = lines(_spaced(instance.data), np.float64, "*INSTANCE")
        if lengths.tolist() not in ([], [2], [3], [3, 7], [2, 7]):
            raise damaged(f"The position of the instance {name} is incomplete")
        for x in self._points[points:] if len(values) else []:
            x[:, : lengths[0]] += values[: lengths[0]]
            if len(lengths) == 2 and values[-1]:
                start, axis = values[-7:-4], values[-4:-1] - values[-7:-4]
                turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[-1], degrees=True)
                x[:] = start + turn.apply(x - start)

    def add(self, keyword: Keyword, scope: str) -> None:
        """Take in a keyword of the instance `scope`, or of the whole model if that is empty."""
        name, options = keyword.name, keyword.options
        if (name in _GENERATORS and (keyword.data.strip() or name.endswith("COPY"))) or (
            name == "NODE" and options.get("SYSTEM", "R").upper() != "R"
        ):
            raise BadFile(
                f"*{name} generates or maps nodes or elements, which is not supported. Export a "
                "deck that lists them all, in Cartesian coordinates."
            )
        if name == "NODE":
            self._add_nodes(keyword, scope)
        elif name == "ELEMENT":
            self._add_elements(keyword, scope)
        elif name in self._sets:
            self._add_set(keyword, scope)
        elif name == "SURFACE":
            self._add_surface(keyword, scope)

    def _add_nodes(self, keyword: Keyword, scope: str) -> None:
        # An empty field is a zero, and Fortran writes exponents with a D.
        text = re.sub(rb",(?=[ \t]*,)", b",0", keyword.data).replace(b"D", b"e").replace(b"d", b"e")
        values, starts, lengths = lines(_spaced(text), np.float64, "*NODE")
        if (lengths < 2).any():
            raise damaged("A node has no coordinates")
        x = np.zeros((len(starts), 3))
        for axis in range(3):
            x[lengths > axis + 1, axis] = values[starts[lengths > axis + 1] + axis + 1]
        self._labels.append(self._scoped(whole(values[starts], "*NODE"), scope))
        self._points.append(x)
        self._size += len(x)
        self._extend("NSET", keyword.options.get("NSET"), scope, self._labels[-1:])

    def _add_elements(self, keyword: Keyword, scope: str) -> None:
        kind, labels = keyword.required("TYPE").upper(), _NONE
        if not _IGNORED.match(kind):
            shape, nodes = _element_type(kind)
            values, starts, _ = lines(_spaced(keyword.data), np.int64, "*ELEMENT")
            # An element may take several lines, but each begins a line.
            if np.count_nonzero(starts % (1 + nodes) == 0) != len(values) / (1 + nodes):
                raise damaged(f"An element of type {kind} does not have {nodes} nodes")
            rows = self._scoped(values, scope).reshape(-1, 1 + nodes)
            labels = rows[:, 0]
            block = Block(shape, rows[:, 1:][:, _TO_VTK.get((shape, nodes), range(nodes))])
            self._blocks.append((labels, block))
            self._size += len(rows)
        self._extend("ELSET", keyword.options.get("ELSET"), scope, [labels])

    def _add_set(self, keyword: Keyword, scope: str) -> None:
        kind, data = keyword.name, keyword.data
        source = keyword.options.get("INSTANCE", scope)
        if kind == "NSET" and "ELSET" in keyword.options:
            chosen = self._members("ELSET", [keyword.required("ELSET")], source)
            found = [block.nodes[np.isin(labels, chosen)].ravel() for labels, block in self._blocks]
        elif "GENERATE" in keyword.options:
            values, starts, lengths = lines(_spaced(data), np.int64, f"*{kind}")
            found = []
            for start, length in zip(starts, lengths, strict=True):
                first, last, step = [*values[start : start + length].tolist(), 1, 1][:3]
                if length not in (2, 3) or step < 1 or not 0 <= first <= last < _RANGE:
                    raise damaged(f"*{kind}, GENERATE has a line that is not first, last, step")
                found.append(self._range(kind, first, last, step, source))
        elif re.search(rb"[^\d\s,]", data):
            found = [self._members(kind, fields(decoded(data).replace("\n", ",")), source)]
        else:
            found = [self._scoped(numbers(_spaced(data), np.int64, f"*{kind}"), source)]
        self._extend(kind, keyword.required(kind), scope, found)

    def _range(self, kind: str, first: int, last: int, step: int, scope: str) -> NDArray:
        """Return a range of numbers. Of one far longer than the mesh, keep those that are used."""
        if (last - first) // step <= self._size + 1000:
            return self._scoped(np.arange(first, last + 1, step), scope)
        first, last = self._scoped(np.array([first, last]), scope)
        used = self._labels if kind == "NSET" else [_NONE, *(labels for labels, _ in self._blocks)]
        labels = np.concatenate(used)
        return labels[(first <= labels) & (labels <= last) & ((labels - first) % step == 0)]

    def _add_surface(self, keyword: Keyword, scope: str) -> None:
        kind, name = keyword.options.get("TYPE", "ELEMENT").upper(), keyword.required("NAME")
        if kind not in ("NODE", "ELEMENT") or {"COMBINE", "CROP"} & set(keyword.options):
            return
        by_face = defaultdict(list)
        for row in filter(None, map(fields, decoded(keyword.data).split("\n"))):
            by_face[row[1].upper() if kind == "ELEMENT" and row[1:] else ""].append(row[0])
        for face, words in by_face.items():
            if kind == "NODE":
                self._extend("NSET", name, scope, [self._members("NSET", words, scope)])
            else:
                self._surfaces[self._key(name, scope)].append(
                    (face, self._members("ELSET", words, scope))
                )

    def _members(self, kind: str, words: list[str], scope: str) -> NDArray:
        """Return what the words stand for: numbers and sets, either perhaps of an instance."""
        found, singles = [], defaultdict(list)
        for word in dict.fromkeys(words):
            instance, _, label = word.rpartition(".")
            if (key := (f"{scope}.{word}" if scope else word).upper()) in self._sets[kind]:
                found.append(self._sets[kind][key])
            elif label.isdecimal() and len(label) < 13:
                singles[instance or scope].append(int(label))
            else:
                raise damaged(f"It uses the {kind} {word[:80]!r} before it defines it")
        found += [self._scoped(np.array(labels), source) for source, labels in singles.items()]
        return np.concatenate([_NONE, *found])

    def _scoped(self, labels: NDArray, scope: str) -> NDArray:
        if scope and scope.upper() not in self.instances:
            raise damaged(f"It refers to the instance {scope[:80]!r}, which it does not define")
        if labels.min(initial=0) < 0 or labels.max(initial=0) >= _RANGE:
            raise damaged("The number of a node or an element is negative or huge")
        return labels + self.instances[scope.upper()] if scope else labels

    def _key(self, name: str, scope: str) -> str:
        name = f"{scope}.{name}" if scope else name
        self._spelling.setdefault(name.upper(), name)
        return name.upper()

    def _extend(self, kind: str, name: str | None, scope: str, found: list[NDArray]) -> None:
        if name:
            key = self._key(name, scope)
            labels = np.sort(np.concatenate([self._sets[kind].get(key, _NONE), *found]))
            self._sets[kind][key] = labels[np.diff(labels, prepend=-1) > 0]

    def _names(self, key: str) -> list[str]:
        """Return a set's name, and that without its instance unless the assembly uses it."""
        name = self._spelling[key]
        taken: list[dict] = [self._surfaces, *self._sets.values()]
        instance, _, short = name.partition(".")
        if short.startswith("_") or name.startswith("_"):  # Abaqus/CAE's own, for its surfaces.
            return []
        if (
            short
            and instance.upper() in self.instances
            and all(short.upper() not in t for t in taken)
        ):
            return [name, short]
        return [name]

    def listing(self) -> Listing:
        nodes = Labels(np.concatenate(self._labels), "node")
        elements = Labels(np.concatenate([_NONE, *(own for own, _ in self._blocks)]), "element")
        blocks = [Block(block.shape, nodes[block.nodes]) for _, block in self._blocks]
        result = Listing(np.concatenate(self._points), cell_perm_vtk, list(blocks))
        starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        node_sets = defaultdict(list)
        for key, labels in self._sets["ELSET"].items():
            places = elements.find(labels)
            result.groups += [Group(name, None, places[places >= 0]) for name in self._names(key)]
        for key, labels in self._sets["NSET"].items():
            places = nodes.find(labels)
            for name in self._names(key):
                node_sets[name].append(places[places >= 0])
        result.node_sets = {name: np.concatenate(found) for name, found in node_sets.items()}
        for key, faces in self._surfaces.items():
            members = [_NONE]
            for face, labels in faces:
                places = elements[labels]
                for index, rows in by_value(np.searchsorted(starts, places, side="right") - 1):
                    if blocks[index].dim < result.dim:
                        members.append(places[rows])
                        continue
                    first = result.size
                    result.blocks += _faces(blocks, index, places[rows] - starts[index], face)
                    members.append(np.arange(first, result.size))
            result.groups += [Group(n, None, np.concatenate(members)) for n in self._names(key)]
        return result


def _faces(blocks: list[Block], index: int, rows: NDArray, face: str) -> list[Block]:
    """Return one face of some elements, or without a label those that no other element shares."""
    shape, cells = blocks[index].shape, blocks[index].nodes[rows]
    if shape not in _FACES:
        return []
    table = np.array(_FACES[shape])
    kind = {2: "interval", 3: "triangle", 4: "quadrilateral"}[table.shape[1]]
    if not face:
        own = cells[:, table].reshape(-1, table.shape[1])
        every = [b.nodes[:, table].reshape(-1, table.shape[1]) for b in blocks if b.shape == shape]
        _, same = np.unique(np.sort(np.concatenate([own, *every])), axis=0, return_inverse=True)
        same = same.ravel()
        return [Block(kind, own[np.bincount(same[len(own) :])[same[: len(own)]] == 1])]
    if not re.fullmatch(f"[SE][1-{len(table)}]", face):
        raise BadFile(
            f"A surface uses the face {face[:20]!r} of a {shape}. Use S1 to S{len(table)}; shells "
            "are not supported."
        )
    return [Block(kind, cells[:, table[int(face[1]) - 1]])]


def _element_type(kind: str) -> tuple[str, int]:
    for pattern, shapes in _FAMILIES.items():
        if (found := re.match(pattern, kind)) and int(found[1]) in shapes:
            return shapes[int(found[1])], int(found[1])
    raise BadFile(
        f"Elements of type {kind[:20]} are not supported. Use the families C3D, CPE, CPS or CAX."
    )


def _spaced(data: bytes) -> bytes:
    return data.replace(b",", b" ")
