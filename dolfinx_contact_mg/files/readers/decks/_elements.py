"""A deck's types of element, their data lines, and the numbers of their faces."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...cells._listing import SHAPES, BadFile, damaged
from .._text import chain, numbers
from ._keywords import Keyword

_3D = {n: shape for shape, (dim, counts) in SHAPES.items() if dim == 3 for n in counts}
_2D = {n: shape for shape, (dim, counts) in SHAPES.items() if dim == 2 for n in counts}
# The shapes by their number of nodes, and whether they are solid. The others may mark facets.
# gmsh writes a plane quadrilateral of 9 nodes as M3D9, since there is no CPS9.
_FAMILIES = {
    r"(?:C3D|DCC?3D|Q3D|CSS)(\d+)": (_3D, True),
    r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|M3D(?=9))(\d)": (_2D, True),
    r"(?:S?F?M3D|R3D|DS|STRI|S)(\d)": (_2D, False),
    r"(?:T[23]D|R2D|RAX)(\d)": ({2: "interval", 3: "interval"}, False),
}
# Beams, springs, masses, couplings, gaskets, other shells, fluids and user elements.
_DROPPED = re.compile(
    r"B[23]\d|PIPE|ELBOW|FRAME|RB[23]D|SPRING|DASHPOT|JOINT|MASS|ROTARYI|HEATCAP|CONN|DCOUP|D?GAP|"
    r"ITT|ISL|IRS|DRAG|PSI|COH|GK|CIN|SC[68]|D?SAX|S?F?MG?AX|S?F?MCL|DCC?1D|DCOH|F[23]D|FAX|"
    r"FC3D|FP|EC3D|AC[123A]|ASI|PC3D|PD3D|V?U|D$"
)
# Where Abaqus orders nodes in another way than VTK.
_TO_VTK = {("interval", 3): [0, 2, 1], ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}
# The vertices of the faces S1, S2 and so on. A triangle among solid faces repeats its last.
FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2, 2], [0, 3, 1, 1], [1, 3, 2, 2], [2, 3, 0, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1, 1], [1, 4, 2, 2], [2, 4, 3, 3], [3, 4, 0, 0]],
    "prism": [[0, 1, 2, 2], [3, 5, 4, 4], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1]),
        *([1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]),
    ],
}


@dataclass
class Elements:
    """Elements of one type, with nodes in VTK's order. Beams and the like have no shape here."""

    type: str
    shape: str | None
    solid: bool
    labels: NDArray
    nodes: NDArray

    @property
    def dim(self) -> int:
        return SHAPES[self.shape][0] if self.shape else 0

    def face(self, label: str) -> int | None:
        """Return the index in `FACES` of a face, or None for one that is not a facet."""
        count = len(FACES[self.shape or ""])
        if self.dim == 3:
            label = {"SNEG": "S1", "SPOS": "S2"}.get(label, label)
        # CalculiX counts the two sides of a shell before its edges, and those of a plane after.
        elif re.fullmatch("SPOS|SNEG|SP|SN|" + ("S[56]" if self.solid else "S[12]"), label):
            return None
        if found := re.fullmatch(r"([SE])(\d)", label):
            index = int(found[2]) - (1 if self.solid or found[1] == "E" else 3)
            if 0 <= index < count:
                return index
        if label in ("INTERIOR", "EDGE"):
            return None
        letter = "S" if self.solid else "E"
        raise BadFile(
            f"A surface uses the face {label[:20]!r} of a {self.type}. Use {letter}1 to "
            f"{letter}{count}."
        )


def read_elements(keyword: Keyword, kind: str, warnings: list[str]) -> Elements:
    if _DROPPED.match(kind):
        # Only their numbers matter, and their nodes may be written as instance.number.
        data = re.sub(rb"(?m)^((?:[^,\n]*,){16})[ \t]*\n", rb"\1", keyword.data)
        labels = numbers(b" ".join(re.findall(rb"(?m)^[ \t]*(\d+)", data)), np.int64, "*ELEMENT")
        return Elements(kind, None, False, labels, np.empty((len(labels), 0), np.int64))
    for pattern, (shapes, solid) in _FAMILIES.items():
        if (found := re.match(pattern, kind)) and (count := int(found[1])) in shapes:
            rows, shape = _rows(keyword, kind, count, warnings), shapes[count]
            kind = kind if rows.shape[1] == 1 + count else "C3D18"
            nodes = rows[:, 1:][:, _TO_VTK.get((shape, count), slice(None))]
            return Elements(kind, shape, solid, rows[:, 0], nodes)
    raise BadFile(
        f"Elements of type {kind[:20]} are not supported. Use the families C3D, CPE, CPS or CAX."
    )


def _rows(keyword: Keyword, kind: str, count: int, warnings: list[str]) -> NDArray:
    """Return each element's number and nodes. It begins a line, and takes as many as it needs."""
    values, starts, lengths = keyword.numbers(np.int64)
    width = 1 + count

    def fits(size: int) -> bool:
        return np.count_nonzero(starts % size == 0) * size == len(values)

    if fits(width):
        rows = values.reshape(-1, width)
    elif kind == "C3D6" and fits(19) and values.all():
        # gmsh has no other name for a wedge of 18 nodes, and CalculiX has no element with so many.
        rows = values.reshape(-1, 19)
    else:
        rows = values[_starts(keyword, kind, width, starts, lengths)[:, None] + np.arange(width)]
        warnings.append(
            f"Elements of type {kind} list more than {count} nodes. The others are ignored, as "
            "CalculiX ignores them, so curved cells become straight. Check the type. From gmsh, "
            "write a .msh file, or set Mesh.SecondOrderIncomplete = 1."
        )
    if not rows[:, 21:].all():
        raise _incomplete(kind, count)
    return rows


def _starts(keyword: Keyword, kind: str, width: int, starts: NDArray, lengths: NDArray) -> NDArray:
    """Return where the elements begin, if some have more nodes than their type."""
    comma = np.array(re.findall(rb"(?m)\d[ \t]*(,?)[ \t,]*$", keyword.data)) == b","
    following = np.searchsorted(starts, starts + width)
    # A full line of 16 fields that ends with a comma goes on, even if only with surplus nodes.
    short = np.append(lengths < width, False)
    following += (comma & (lengths == 16))[following - 1] & short[following]
    first = chain(following)
    sizes = np.diff(starts[first], append=starts[-1] + lengths[-1])
    # An element that lacks a node must not pass for a long one by swallowing the next.
    last = following[first] - 1
    unmarked = ~comma[first] & (lengths[first] < 16)
    swallows = (last > first) & (sizes > width) & (unmarked | (lengths[last] >= width - 1))
    if (sizes < width).any() or swallows.any():
        raise _incomplete(kind, width - 1)
    return starts[first]


def _incomplete(kind: str, count: int) -> BadFile:
    if kind.startswith("C3D27"):
        return BadFile(f"An element of type {kind} omits nodes. List all 27, or use C3D20.")
    return damaged(f"An element of type {kind} does not have {count} nodes")
