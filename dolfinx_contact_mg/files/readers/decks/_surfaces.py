"""A deck's surfaces, as faces of its elements or as nodes."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ...cells._listing import BadFile, by_value
from .._text import decoded
from ._facets import LOST, SLOTS, Topology
from ._keywords import Keyword, fields, key, spelled
from ._sets import NONE, Name, Scopes, Sets, undefined, union

# The first two fields of each line that is not blank.
_LINE = re.compile(r'(?m)^[ \t]*(?=\S)((?:"[^"\n]*"|[^,\n])*),?([^,\n]*)')
_COMBINE: dict[str, Callable] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


@dataclass
class Surface:
    """The codes of faces, and nodes. CalculiX lets a name have both, as two surfaces."""

    spelling: str
    faces: NDArray = field(default_factory=NONE.copy)
    nodes: NDArray = field(default_factory=NONE.copy)
    unsupported: str = ""


def read_surfaces(
    keywords: list[tuple[Keyword, str]], nsets: Sets, elsets: Sets, scopes: Scopes, mesh: Topology
) -> dict[Name, Surface]:
    """Return the surfaces of keywords, each given with its scope. The sets must be complete."""
    result: dict[Name, Surface] = {}
    for keyword, scope in sorted(keywords, key=lambda pair: "COMBINE" in pair[0].options):
        name, text = keyword.required("NAME"), decoded(keyword.data)
        surface = result.setdefault((scope, key(name)), Surface(spelled(name)))
        kind = (
            "analytical" if keyword.name != "SURFACE" else keyword.choice("TYPE", "ELEMENT", "NODE")
        )
        if "COMBINE" in keyword.options:
            if not (combine := _COMBINE.get(keyword.choice("COMBINE", *_COMBINE))):
                raise BadFile(f"The surface {spelled(name)!r} has an unknown COMBINE=. Use UNION.")
            parts = []
            for word in fields(text):
                if not (known := [n for n in scopes.meanings(word, scope) if n in result]):
                    raise undefined("surface", word)
                parts.append(result[known[0]])
            surface.unsupported = max((part.unsupported for part in parts), default="")
            if parts and not surface.unsupported:
                surface.faces = reduce(combine, [part.faces for part in parts])
                surface.nodes = reduce(combine, [part.nodes for part in parts])
        elif "CROP" in keyword.options or kind not in ("ELEMENT", "NODE"):
            surface.unsupported = "CROP" if "CROP" in keyword.options else f"type {kind[:20]}"
        elif rows := _LINE.findall(text):
            words, labels = np.char.strip(np.array(rows)).T
            if kind == "NODE":  # The second field is an area.
                found = nsets.listed(words[words != ""].tolist(), scope)
                surface.nodes = union([surface.nodes, found])
            else:
                surface.faces = union([surface.faces, *_faces(words, labels, scope, elsets, mesh)])
    return result


def _faces(
    words: NDArray, labels: NDArray, scope: str, elsets: Sets, mesh: Topology
) -> list[NDArray]:
    if not scope and (words == "").all():  # Abaqus's short form for the whole model's boundary.
        return [mesh.codes(np.flatnonzero(mesh.is_cell), "")]
    words, labels = words[words != ""], labels[words != ""]
    faces, which = np.unique(labels, return_inverse=True)
    return [
        mesh.codes(elsets.listed(words[rows].tolist(), scope), key(faces[index]))
        for index, rows in by_value(which)
    ]


def loss(surface: Surface, mesh: Topology) -> str:
    """Say how much of a surface is lost and why, or nothing if none is."""
    lost = np.count_nonzero(surface.faces % SLOTS == LOST)
    if surface.unsupported:
        return f"is lost, as a surface of {surface.unsupported} is not supported"
    if lost:
        share = "is lost" if lost == len(surface.faces) else "is partly lost"
        return f"{share}, as {lost} of its {len(surface.faces)} faces are not facets of the cells"
    if len(surface.faces):
        return ""
    if not mesh.has_facet(surface.nodes):
        return "is lost, as it holds no whole facet on the boundary of the cells"
    if stray := np.count_nonzero(~mesh.in_cell[surface.nodes]):
        return f"is partly lost, as {stray} of its nodes belong to no cell"
    return ""
