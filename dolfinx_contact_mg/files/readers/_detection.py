"""The format of a mesh file, told from its content."""

import re
from collections.abc import Callable
from pathlib import Path

from ..cells._listing import BadFile, Listing, damaged
from ._gmsh import read_gmsh
from ._text import GZIP, text_of
from ._xdmf import read_xdmf
from .decks._abaqus import read_abaqus

_MARKS = {
    read_gmsh: rb"^[ \t]*\$MeshFormat\b",
    read_xdmf: rb"\A\s*(?=<)(?s:.*?)<Xdmf\b",
    read_abaqus: rb"(?i)^[ \t]*\*[ \t]*(nodes?|elements?|heading|include|part)[ \t]*(,|$)",
}
# The reader that a suffix suggests can best say what an unmarked file lacks.
_SUFFIXES = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".inp": read_abaqus}
# Other formats that have those suffixes, or lines like a deck's.
_FOREIGN = {
    "HDF5 data (an XDMF mesh is read from its .xdmf file)": rb"\A\x89HDF",
    "an LS-DYNA deck": rb"(?i)^\*KEYWORD\b",
    "a Fluent mesh": rb"\A\s*\(\d+ ",
    "a VTK file": rb"\A\s*(# vtk DataFile|(<\?xml[^>]*>\s*)?<VTKFile)",
}
_HEAD = 2**18


def reader_of(path: Path) -> Callable[[Path], Listing]:
    with path.open("rb") as file:
        start = file.read(2)
    if not start:
        raise damaged("It is empty")
    cure = "Convert the mesh to .msh, .xdmf or .inp, with gmsh or meshio."
    try:
        head = text_of(path, _HEAD)
    except BadFile:
        if start == GZIP:
            raise
        head = b""  # Binary data may begin as UTF-16 does.
    marked = [reader for reader, mark in _MARKS.items() if re.search(mark, head, re.MULTILINE)]
    if marked[:1] == [read_gmsh]:
        if start == GZIP:
            raise BadFile("It is a gmsh mesh that gzip has packed. Unpack it.")
        return read_gmsh
    for name, mark in _FOREIGN.items():
        if re.search(mark, head, re.MULTILINE):
            raise BadFile(f"It is {name}, which is not supported. {cure}")
    if marked:
        return marked[0]
    if head.lstrip().startswith(b"**"):  # A deck's opening comments may be of any length.
        return read_abaqus
    if path.suffix.lower() not in _SUFFIXES:
        raise BadFile(
            f"Its content, like its suffix {path.suffix!r}, is not that of a known format. {cure}"
        )
    return _SUFFIXES[path.suffix.lower()]
